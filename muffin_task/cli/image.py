"""``muffin image``"""

from pathlib import Path
from typing import Any

import click

from muffin_task.cli.help import GroupedCommand
from muffin_task.cli.options import given, options_of, quiet_option, settings_from
from muffin_task.options.imaging import Imaging
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings


@click.command(cls=GroupedCommand, first=("dry_run", "out", "imsize", "cell", "nchan", "robust"))
@click.argument("sets", metavar="MS [MS ...]", nargs=-1, required=True)
@click.option(
    "--out",
    metavar="PREFIX",
    help="Start of the output files' names. If not given, the first set's name, in this folder.",
)
@click.option(
    "--dry-run",
    is_flag=True,
    help="Only print what the data hold, the image that would be made, and the memory it needs.",
)
@quiet_option
def image(
    sets: tuple[str, ...], out: str | None, dry_run: bool, quiet: bool, **options: Any
) -> None:
    """Image Measurement Sets, with major cycles.

    The restored cube is PREFIX.image.fits. Beside it go the model, the residual, the dirty cube,
    the PSF and a list of compact sources. There is no mask, threshold or scale to set.

    \b
    Examples:
      muffin image obs.ms
      muffin image obs.ms --imsize 2048 --cell 1.5arcsec --robust -0.5 --alpha --report
    """
    out = _named_after(sets[0]) if out is None else out
    settings, outputs = settings_from(options, out), OutputOptions(**given(OutputOptions, options))
    imaging = Imaging(**given(Imaging, options))

    from muffin_task.cli.running import importing, run_job

    with importing():
        from muffin_task.jobs.from_visibilities import ImageJob
        from muffin_task.jobs.planning import DryRun, Planned

    job = Planned(ImageJob(sets, out, imaging, settings, outputs), options["imsize"] is not None)
    if not dry_run:
        run_job(job, settings, quiet)
    elif lines := run_job(DryRun(job), settings, quiet=True):
        click.echo("\n".join(lines))


def _named_after(source: str) -> str:
    path = Path(source).expanduser().absolute()
    return path.stem if path.suffix.lower() in (".ms", ".mms") else path.name


image.params += options_of(Imaging, OutputOptions, Settings, without=["boundary"])

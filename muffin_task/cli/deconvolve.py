"""``muffin deconvolve``"""

from typing import Any

import click

from muffin_task.cli.help import GroupedCommand
from muffin_task.cli.options import given, options_of, prefix_option, quiet_option, settings_from
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings


@click.command(
    cls=GroupedCommand,
    first=("out", "mask", "beam", "alpha", "errors", "report"),
    context_settings={"allow_extra_args": True},
)
@click.argument("dirty")
@click.argument("psf")
@prefix_option
@quiet_option
@click.pass_context
def deconvolve(
    context: click.Context, dirty: str, psf: str, out: str, quiet: bool, **options: Any
) -> None:
    """Deconvolve a dirty cube.

    DIRTY and PSF are FITS files, CASA images, or WSClean's files given as a quoted pattern such as
    'name-*-dirty.fits'. Writes PREFIX.model.fits, .residual.fits, .image.fits, .diffuse.fits,
    .components.ecsv and .summary.json.

    \b
    Example:
      muffin deconvolve 'name-*-dirty.fits' 'name-*-psf.fits' --out name --report
    """
    check_two_files(2 + len(context.args))
    settings, outputs = settings_from(options, out), OutputOptions(**given(OutputOptions, options))

    from muffin_task.cli.running import importing, run_job

    with importing():
        from muffin_task.jobs.from_files import FileJob

    run_job(FileJob(dirty, psf, out, settings, outputs), settings, quiet)


def check_two_files(count: int) -> None:
    if count != 2:
        raise click.UsageError(
            f"got {count} file{'s' * (count > 1)} in place of DIRTY and PSF; "
            "put a pattern in quotes, as in 'name-*-dirty.fits'"
        )


deconvolve.params += options_of(OutputOptions, Settings)

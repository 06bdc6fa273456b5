"""``muffin image``"""

from typing import Any

import click

from muffin_task.cli.options import given, options_of, prefix_option, quiet_option, settings_from
from muffin_task.options.imaging import Imaging
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings


@click.command()
@click.argument("sets", metavar="MS [MS ...]", nargs=-1, required=True)
@prefix_option
@quiet_option
def image(sets: tuple[str, ...], out: str, quiet: bool, **options: Any) -> None:
    """Image Measurement Sets, with major cycles.

    Writes the files of 'muffin deconvolve', and PREFIX.dirty.fits and .psf.fits.
    """
    settings, outputs = settings_from(options, out), OutputOptions(**given(OutputOptions, options))
    imaging = Imaging(**given(Imaging, options))

    from muffin_task.cli.running import run_job
    from muffin_task.jobs.from_visibilities import ImageJob

    run_job(ImageJob(sets, out, imaging, settings, outputs), settings, quiet)


image.params += options_of(Imaging, OutputOptions, Settings, without=["boundary"])

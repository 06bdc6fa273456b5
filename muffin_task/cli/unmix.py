"""``muffin unmix``"""

import click

from muffin_task.cli.options import PIXEL, overwrite_option, prefix_option, quiet_option


@click.command()
@click.argument("cube")
@prefix_option
@click.option(
    "--pixel",
    "pixels",
    type=PIXEL,
    multiple=True,
    help="Take an endmember from this pixel, counted from 0. Repeatable.",
)
@click.option(
    "--endmembers",
    metavar="TABLE",
    help="Or read them: a row for each band, and a column for each endmember.",
)
@overwrite_option
@quiet_option
def unmix(
    cube: str,
    out: str,
    pixels: tuple[tuple[int, int], ...],
    endmembers: str | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Separate sources by their spectra.

    Fits each pixel of CUBE with a non-negative sum of the endmember spectra. Writes
    PREFIX.abundances.fits and .endmembers.csv.
    """
    from muffin_task.cli.reporting import reporting
    from muffin_task.jobs.unmix import unmix_files

    with reporting(None, quiet):
        unmix_files(cube, out, pixels, endmembers, overwrite)

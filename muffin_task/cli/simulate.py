"""``muffin simulate``"""

from typing import Any

import click

from muffin_task.cli.options import given, options_of, overwrite_option, prefix_option, quiet_option
from muffin_task.options.simulation import Simulation


@click.command()
@click.argument("kind", type=click.Choice(["galaxy-hi", "halo"], case_sensitive=False))
@prefix_option
@click.option(
    "--sky",
    "skies",
    multiple=True,
    metavar="FITS",
    help="An image to use in place of the built-in one. For halo give up to three: two galaxies "
    "and the halo.",
)
@overwrite_option
@quiet_option
def simulate(
    kind: str, out: str, skies: tuple[str, ...], overwrite: bool, quiet: bool, **options: Any
) -> None:
    """Make one of the paper's data sets.

    Writes PREFIX.sky.fits, .dirty.fits and .psf.fits, and for halo the true .abundances.fits and
    .endmembers.csv.
    """
    simulation = Simulation(**given(Simulation, options))

    from muffin_task.cli.reporting import reporting
    from muffin_task.jobs import simulate as job

    with reporting(None, quiet):
        job.simulate(kind, out, simulation, skies, overwrite)


simulate.params += options_of(Simulation)

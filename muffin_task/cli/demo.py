"""``muffin demo``"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from muffin_task.cli.compare import run_contest
from muffin_task.cli.options import overwrite_option, quiet_option
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings
from muffin_task.options.simulation import Simulation

_SIMULATION = Simulation(
    imsize=96, nchan=8, points=5, snr=30, noise_model="interferometer", steps=16
)


@click.command()
@click.option(
    "--out",
    default="muffin-demo",
    show_default=True,
    metavar="FOLDER",
    help="Where the results go.",
)
@overwrite_option
@quiet_option
def demo(out: str, overwrite: bool, quiet: bool) -> None:
    """Simulate a small cube, and compare MUFFIN with MS-MFS on it."""
    from muffin_task.runtime.launch import launch

    with ThreadPoolExecutor(1) as pool:
        # Should this fail, the run compiles for itself and reports the cause.
        pool.submit(launch, _compile, 1, None)
        _run(Path(out).expanduser(), overwrite, quiet)


def _compile(*_: object) -> None:
    from muffin_task.jobs.compare import compile_iteration

    compile_iteration()


def _run(folder: Path, overwrite: bool, quiet: bool) -> None:
    from muffin_task.cli.reporting import reporting
    from muffin_task.jobs.compare import Contest
    from muffin_task.jobs.from_files import FileJob
    from muffin_task.jobs.simulate import simulate

    with reporting(None, quiet):
        simulate("galaxy-hi", str(folder / "galaxy"), _SIMULATION, overwrite=overwrite)
    dirty, psf, sky = (str(folder / f"galaxy.{kind}.fits") for kind in ("dirty", "psf", "sky"))
    job = FileJob(dirty, psf, str(folder), Settings(), OutputOptions(overwrite=overwrite))
    run_contest(Contest(job, folder, ("muffin", "msmfs"), {}, sky, apart=False), quiet)

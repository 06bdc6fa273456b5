"""``muffin compare``"""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from muffin_task.cli.deconvolve import check_two_files
from muffin_task.cli.help import GroupedCommand
from muffin_task.cli.options import PIXEL, given, options_of, quiet_option
from muffin_task.errors import InputError
from muffin_task.options.imaging import Imaging
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import DECONVOLVERS, Settings
from muffin_task.options.spelling import split_list

if TYPE_CHECKING:
    from muffin_task.jobs.compare import Contest


@click.command(cls=GroupedCommand, first=("out", "truth", "deconvolvers", "add", "pixel"))
@click.argument("files", metavar="DIRTY PSF | MS [MS ...]", nargs=-1, required=True)
@click.option("--out", required=True, metavar="FOLDER", help="Where the results go.")
@click.option("--truth", metavar="SKY", help="The true sky in flux per pixel, for SNR and WMSE.")
@click.option(
    "--deconvolvers",
    metavar="NAME[,NAME...]|none",
    help="Those to run. If not given, muffin, msmfs and, where it is installed, radler.",
)
@click.option(
    "--add",
    "others",
    nargs=3,
    multiple=True,
    metavar="NAME MODEL RESIDUAL",
    help="Include another program's result. Repeatable.",
)
@click.option(
    "--pixel", "pixels", type=PIXEL, multiple=True, help="Plot its spectrum; from 0. Repeatable."
)
@quiet_option
def compare(
    files: tuple[str, ...],
    out: str,
    truth: str | None,
    deconvolvers: str | None,
    others: Sequence[tuple[str, str, str]],
    pixels: Sequence[tuple[int, int]],
    quiet: bool,
    **options: Any,
) -> None:
    """Run several deconvolvers on the same data.

    Prints their figures, and writes metrics.json, report.html and each one's cubes. An option that
    only one deconvolver has goes to that one.
    """
    from muffin_task.formats.measurement_set.main_table import is_measurement_set
    from muffin_task.jobs.compare import Contest
    from muffin_task.jobs.from_files import FileJob
    from muffin_task.jobs.from_visibilities import ImageJob
    from muffin_task.jobs.planning import Planned
    from muffin_task.runtime.ranks import ALONE

    outputs, imaging = OutputOptions(**given(OutputOptions, options)), given(Imaging, options)
    job: FileJob | ImageJob
    if not any(map(is_measurement_set, files)) and not files[0].lower().endswith(".ms"):
        check_two_files(len(files))
        for name in imaging:
            raise InputError(f"{name} needs Measurement Sets")
        job = FileJob(files[0], files[1], out, Settings(), outputs)
    else:
        job = ImageJob(files, None, Imaging(**imaging), Settings(), outputs)
        job = Planned(job, "imsize" in imaging).chosen(ALONE)[0]
    names = _names(deconvolvers)
    run_contest(
        Contest(
            job, Path(out).expanduser(), names, given(Settings, options), truth, others, pixels
        ),
        quiet,
    )


def run_contest(contest: "Contest", quiet: bool) -> None:
    from muffin_task.analysis.metrics_table import as_text
    from muffin_task.cli.reporting import reporting

    with reporting(None, quiet) as progress:
        metrics = contest.run(progress)
    click.echo(f"\n{as_text(metrics)}\n\nThe report is {contest.folder / 'report.html'}")


def _names(text: str | None) -> list[str]:
    if text is None:
        return [name for name in DECONVOLVERS if name != "radler" or find_spec("radler")]
    return [] if (names := split_list(text.lower())) == ["none"] else names


_LEFT_OUT = (
    "deconvolver",
    "truth",
    "report",
    "lines",
    "save_mask",
    "save_model",
    "save_corrected",
    "checkpoint",
    "checkpoint_every",
    "resume",
)
compare.params += options_of(Imaging, OutputOptions, Settings, without=_LEFT_OUT)

"""The bare command on random observations: how often it fails in silence, or warns wrongly."""

import json
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

from benchmarks.common import heading, row
from benchmarks.contests import scratch, tool
from tests.random_observations import Drawn, draw_observation

CONSULTED, UNSEEN = range(100, 200), range(200, 300)  # seeds, in choosing the defaults
WRONG, RIGHT = 0.10, 0.03  # errors of the total flux
SLOW = 10  # times the median


class Run(NamedTuple):
    seed: int
    drawn: Drawn
    error: float  # of the flux
    seconds: float
    warnings: list[str]

    @property
    def is_faultless(self) -> bool:
        drawn = self.drawn
        return not (drawn.phase_error or drawn.has_absorption or drawn.has_interference)

    def says(self, *phrases: str) -> bool:
        return any(phrase in warning for phrase in phrases for warning in self.warnings)


class Kind(NamedTuple):
    """Of warning. Between being due and being false it may come or not."""

    phrases: tuple[str, ...]
    is_due: Callable[[Run], bool]
    is_false: Callable[[Run], bool]


KINDS = {
    "Calibration": Kind(
        ("Errors of calibration of about", "usual cause is calibration"),
        lambda run: run.drawn.gain_noise > 3 or run.drawn.phase_error > 15,
        lambda run: not run.drawn.phase_error,
    ),
    "Interference": Kind(
        ("interference",),
        lambda run: run.drawn.has_interference,
        lambda run: not run.drawn.has_interference,
    ),
    "Negative emission": Kind(
        ("negative emission",),
        lambda run: run.drawn.has_absorption,
        lambda run: not run.drawn.has_absorption,
    ),
    "Total flux": Kind(
        ("total flux", "model is empty"),
        lambda run: run.is_faultless and abs(run.error) > WRONG,
        lambda run: abs(run.error) < RIGHT,
    ),
    "Noise or structure of unknown cause": Kind(
        ("usual causes are", "explains little", "where the model has little"),
        lambda _: False,
        lambda run: run.is_faultless and abs(run.error) < RIGHT,
    ),
}


def run_one(seed: int) -> Run:
    with scratch() as folder:
        drawn = draw_observation(folder / "a.ms", seed)
        command = "muffin", "image", "a.ms", *drawn.options, "--threads", 1, "--quiet"
        cost = tool("contest").measured(*command)
        summary = json.loads((folder / "a.summary.json").read_text())
    error = statistics.mean(summary["flux"]) / drawn.flux - 1
    return Run(seed, drawn, error, cost["cpu"], summary["warnings"])


def report(runs: Sequence[Run]) -> None:
    median = statistics.median(run.seconds for run in runs)
    wrong = [run for run in runs if abs(run.error) > WRONG]
    silent = [run for run in wrong if not run.warnings]
    slow = [run for run in runs if run.seconds > SLOW * median]
    heading("Runs", "Flux wrong", "In silence", "Slow", "Median seconds", "Most seconds")
    row(len(runs), len(wrong), len(silent), len(slow), median, max(run.seconds for run in runs))
    heading("Warning", "Right", "Missing", "Missing, with no other", "False")
    for name, kind in KINDS.items():
        raised = [run for run in runs if run.says(*kind.phrases)]
        false = sum(map(kind.is_false, raised))
        missing = [run for run in runs if kind.is_due(run) and not run.says(*kind.phrases)]
        row(name, len(raised) - false, len(missing), sum(not r.warnings for r in missing), false)
    for run in silent + slow:
        print(f"\nseed {run.seed}: {run.drawn.label}: {run.error:+.0%} in {run.seconds} s")


def main() -> None:
    for seeds in (CONSULTED, UNSEEN):
        report([run_one(seed) for seed in seeds])

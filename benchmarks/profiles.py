"""Where the time goes in the runs that miss their targets.

Run as a program, it is the ``muffin`` command, and prints its seconds by kind of work as JSON.
"""

import json
import pkgutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

OTHER = "All else"
WORK = {
    "Gridding": ("visibilities.imager:Imager.first_cycle", "visibilities.imager:Imager.residual"),
    "FFTs of the whole image": ("solver.components.fit:ComponentFit.leave",),
    "Searching": ("solver.detection.survey:Survey._inspect",),
    "FFTs on the atlas": ("solver.data_terms.linear:_ToeplitzFit.proximal",),
    "Wavelets": ("operators.dictionary:Dictionary.step_dual",),
}


@contextmanager
def timing() -> Iterator[dict[str, float]]:
    """The main thread's elapsed seconds, each counted under the innermost kind of work."""
    spent = dict.fromkeys(("Importing", *WORK, OTHER), 0.0)
    current, since = "Importing", time.perf_counter()

    def switch(kind: str) -> str:
        nonlocal current, since
        before, now = current, time.perf_counter()
        spent[before] += now - since
        current, since = kind, now
        return before

    def counted(kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*given: Any, **named: Any) -> Any:
            if threading.current_thread() is not threading.main_thread():
                return function(*given, **named)
            outer = switch(kind)
            try:
                return function(*given, **named)
            finally:
                switch(outer)

        return call

    with ExitStack() as patches:
        with pkgutil.resolve_name("muffin_task.cli.running:importing")():
            pkgutil.resolve_name("muffin_task.jobs.planning")
        for kind, names in WORK.items():
            for name in names:
                owner, method = f"muffin_task.{name}".rsplit(".", 1)
                cls = pkgutil.resolve_name(owner)
                patches.enter_context(
                    mock.patch.object(cls, method, counted(kind, getattr(cls, method)))
                )
        switch(OTHER)
        yield spent
        switch(OTHER)


def profile(*arguments: object) -> dict[str, float]:
    command = [sys.executable, __file__, "image", *map(str, arguments), "--out=m", "--overwrite"]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def main() -> None:
    # Not at the top, where the profiled command would import them before its clock starts.
    from benchmarks.big_fields import make
    from benchmarks.common import SHARED, heading, row
    from benchmarks.contests import HOLD_OUT_SEED, OBSERVATIONS, scratch, tool
    from benchmarks.parallel import ONE_BAND, THREADS
    from tests.scenarios import unpack

    runs = {}
    with scratch() as folder:
        size, cell, robust, bands, _ = OBSERVATIONS["hd142527_b9"]
        (source,) = unpack(SHARED / "data/observed", ["hd142527_b9"], folder)
        tool("holdout").split(source, "train.ms", HOLD_OUT_SEED)
        grid = {"imsize": size, "cell": f"{cell}arcsec", "robust": robust, "nchan": bands}
        runs["HD 142527"] = profile(
            "train.ms", THREADS[0], *(f"--{k}={v}" for k, v in grid.items())
        )
        options = [f"--{name}={value}" for name, value in make(ONE_BAND).items()]
        for threads in THREADS:
            runs[f"One band, `{threads}`"] = profile("field.ms", threads, *options)
    heading("Seconds", *runs)
    for kind in runs["HD 142527"]:
        row(kind, *(f"{run[kind]:.1f}" for run in runs.values()))


if __name__ == "__main__":
    with timing() as seconds:
        from muffin_task.cli import main as muffin

        muffin(standalone_mode=False)
    print(json.dumps(seconds))

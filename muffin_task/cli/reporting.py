"""Progress and log messages on standard error: a bar on a terminal, plain lines elsewhere."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from muffin_task.runtime.progress import PASSES, Progress

logger = logging.getLogger(__name__)

_UNITS = {"errors": "trials"} | dict.fromkeys(PASSES, "million samples")
_LINE_INTERVAL = 10  # seconds


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)


class _Bar:
    def __init__(self, niter: int | None) -> None:
        self._niter, self._stage = niter, ""
        self._bar: tqdm | None = None

    def __call__(self, stage: str, iterations: int) -> None:
        if self._bar is None or stage != self._stage:
            self.close()
            # A run usually stops long before niter, so a time to go would mislead.
            counted = f"{{desc}}: {{n}} {_UNITS.get(stage, 'iterations')} [{{elapsed}}]"
            bounded = "{desc}: |{bar}| {n} of at most {total} [{elapsed}]"
            self._stage, is_open = stage, stage in ("survey", *_UNITS) or self._niter is None
            self._bar = tqdm(
                desc=stage,
                initial=iterations,
                total=None if is_open else self._niter,
                bar_format=counted if is_open else bounded,
                leave=False,
            )
        self._bar.update(iterations - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class _Lines:
    def __init__(self) -> None:
        self._stage, self._due = "", 0.0

    def __call__(self, stage: str, iterations: int) -> None:
        if stage != self._stage or time.monotonic() > self._due:
            self._stage, self._due = stage, time.monotonic() + _LINE_INTERVAL
            if stage in PASSES:
                logger.info("%s: %d %s", stage, iterations, _UNITS[stage])
            else:
                step = "trial" if stage == "errors" else "iteration"
                logger.info("%s: %s %d", stage, step, iterations)


@contextmanager
def reporting(niter: int | None, quiet: bool) -> Iterator[Progress]:
    package, handler, bar = logging.getLogger("muffin_task"), _Handler(), _Bar(niter)
    level = package.level
    package.addHandler(handler)
    package.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield bar if sys.stderr.isatty() and not quiet else _Lines()
    finally:
        bar.close()
        package.removeHandler(handler)
        package.setLevel(level)

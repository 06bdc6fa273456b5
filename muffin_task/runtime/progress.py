"""How a run tells its caller that it is getting on."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with the stage ("survey", "tuning", "solving" or "errors") and the steps done so far.
Progress = Callable[[str, int], None]
# The stages of long passes over the visibilities, whose steps are millions of samples.
PASSES = ("reading", "weighting", "calibrating", "averaging", "gridding")


def ignore_progress(stage: str, iterations: int) -> None:
    """Progress that nobody watches."""


@contextmanager
def quietly() -> Iterator[None]:
    """For work on trial data, about which the usual remarks would only confuse."""
    package = logging.getLogger("muffin_task")
    level = package.level
    package.setLevel(max(level, logging.ERROR))
    try:
        yield
    finally:
        package.setLevel(level)

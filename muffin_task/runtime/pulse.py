"""How a long pass over the visibilities shows that it gets on, and gives way to Ctrl-C."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from muffin_task.runtime.progress import Progress, ignore_progress
from muffin_task.runtime.team import Team

Item = TypeVar("Item")
Value = TypeVar("Value")

_QUIET = 2.0  # seconds; a shorter pass is not worth a line


class Pulse:
    """It is called between batches, on any thread."""

    def __init__(
        self, progress: Progress = ignore_progress, check: Callable[[], None] = lambda: None
    ) -> None:
        """``check`` raises an error if the run is to stop."""
        self._progress = progress
        self._check = check
        self._thread = threading.current_thread()
        self._stage = ""
        self._samples = 0
        self._started = time.monotonic()
        self._error: BaseException | None = None

    def __call__(self, samples: int) -> None:
        if self._error is not None:
            raise self._error
        self._check()
        self._samples += samples
        is_long = time.monotonic() - self._started > _QUIET
        if self._stage and is_long and threading.current_thread() is self._thread:
            self._progress(self._stage, self._samples // 1_000_000)

    @contextmanager
    def passing(self, stage: str) -> Iterator[None]:
        self._stage = stage
        self._samples = 0
        self._started = time.monotonic()
        with self._shared_errors():
            yield
        self._stage = ""

    def map(
        self, stage: str, team: Team, function: Callable[[Item], Value], items: Sequence[Item]
    ) -> list[Value]:
        def guarded(item: Item) -> Value:
            with self._shared_errors():
                return function(item)

        with self.passing(stage):
            return team.map(guarded, items)

    @contextmanager
    def _shared_errors(self) -> Iterator[None]:
        """One thread's error ends the others' work at their next batch."""
        try:
            yield
        except BaseException as error:
            self._error = self._error or error
            raise

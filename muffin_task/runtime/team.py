"""The threads that share the bands, or the blocks of pixels, of one deconvolution."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from muffin_task.runtime.limits import available_cores

Item = TypeVar("Item")
Value = TypeVar("Value")

WORTH_THREADS = 1 << 20  # pixels, over which a pass takes some milliseconds
# Below this, threads have spent their time waking up or waiting for the interpreter's lock.
_WORTHWHILE = 1.3  # processor time over elapsed time
_SHORT = 0.005  # seconds for an item; with longer ones the cause is only their imbalance
_REST = 0.25  # seconds of such work that are then done alone, before they get another try


class _Spare(threading.local):
    threads = 1
    team: "Team | None" = None


_spare = _Spare()


def spare_threads() -> int:
    """How many the item at hand may use: more than one if `Team.map` has too few items."""
    return _spare.threads


def on_spare_threads(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """For the parts of the item at hand."""
    if _spare.team is None or _spare.threads == 1:
        return list(map(function, items))
    return _spare.team.map(function, items, _spare.threads)


def by_rows(function: Callable[[slice], object], rows: int, pixels: int) -> None:
    """For the strips of an image with so many pixels, one for each spare thread if it is large."""
    count = _spare.threads if pixels >= WORTH_THREADS else 1
    on_spare_threads(
        function, [slice(rows * n // count, rows * (n + 1) // count) for n in range(count)]
    )


class Team:
    """Python threads over kernels that release the GIL.

    Unlike Numba's own thread pools they are safe under ``fork`` and inside a threaded host.
    Items never depend on the thread that runs them, so neither does any result.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_cores()
        self._pool = ThreadPoolExecutor(max(1, self.threads - 1), thread_name_prefix="muffin")
        self._rests: dict[object, float] = {}  # by the code of a function

    def __enter__(self) -> "Team":
        """Until its end, `on_spare_threads` has them all."""
        self._outer = _spare.threads, _spare.team
        _spare.threads, _spare.team = self.threads, self
        return self

    def __exit__(self, *exception: object) -> None:
        _spare.threads, _spare.team = self._outer
        self._pool.shutdown()

    def stream(self, function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        """Like `map`, holding only one value for each thread at a time."""
        for first in range(0, len(items), self.threads):
            yield from self.map(function, items[first : first + self.threads])

    def map(
        self, function: Callable[[Item], Value], items: Sequence[Item], threads: int = 0
    ) -> list[Value]:
        """``function`` of every item, in order. The calling thread takes its share."""
        values: list[Any] = [None] * len(items)
        waiting, threads = list(reversed(range(len(items)))), threads or self.threads
        kind = getattr(getattr(function, "func", function), "__code__", None)
        started, wanted = time.perf_counter(), min(threads, len(items)) - 1

        def work(until: float = np.inf) -> float:
            clock, before = time.thread_time(), (_spare.threads, _spare.team)
            _spare.threads, _spare.team = max(threads // max(len(items), 1), 1), self
            try:
                # Overflow is reported once, as divergence, and not by every operation.
                with np.errstate(over="ignore", invalid="ignore"):
                    while time.perf_counter() < until and (index := _take(waiting)) is not None:
                        values[index] = function(items[index])
            except BaseException:
                waiting.clear()
                raise
            finally:
                _spare.threads, _spare.team = before
            return time.thread_time() - clock

        if (rest := self._rests.get(kind, 0) if wanted > 0 else np.inf) > 0:
            work(started + rest)
            if wanted > 0:
                self._rests[kind] = rest + started - (started := time.perf_counter())
        if not waiting:
            return values
        helpers = [self._pool.submit(work) for _ in range(wanted)]
        try:
            busy = work()
        finally:
            # One that has not woken yet would find nothing left.
            wait(helpers := [helper for helper in helpers if not helper.cancel()])
        busy += sum(helper.result() for helper in helpers)
        elapsed = time.perf_counter() - started
        self._rests[kind] = _REST * (busy < _WORTHWHILE * elapsed and elapsed < _SHORT * len(items))
        return values


def _take(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None

"""The threads that share the bands, or the blocks of pixels, of one deconvolution."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Value = TypeVar("Value")


def usable_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def available_cores() -> int:
    return len(usable_cores())


class Team:
    """Python threads over kernels that release the GIL.

    Unlike Numba's own thread pools they are safe under ``fork`` and inside a threaded host.
    Items never depend on the thread that runs them, so neither does any result.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_cores()
        self._pool = ThreadPoolExecutor(max(1, self.threads - 1), thread_name_prefix="muffin")

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.shutdown()

    def stream(self, function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        """Like `map`, holding only one value for each thread at a time."""
        for first in range(0, len(items), self.threads):
            yield from self.map(function, items[first : first + self.threads])

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """``function`` of every item, in order. The calling thread takes its share."""
        values: list[Any] = [None] * len(items)
        waiting = list(reversed(range(len(items))))

        def work() -> None:
            try:
                # Overflow is reported once, as divergence, and not by every operation.
                with np.errstate(over="ignore", invalid="ignore"):
                    while (index := _take(waiting)) is not None:
                        values[index] = function(items[index])
            finally:
                waiting.clear()

        helpers = [self._pool.submit(work) for _ in range(min(self.threads, len(items)) - 1)]
        try:
            work()
        finally:
            wait(helpers)
        for helper in helpers:
            helper.result()
        return values


def _take(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None

"""Large cubes that are used a band at a time, and wait in a temporary file in between."""

import math
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

LARGE = 100e6  # bytes; a smaller cube stays in memory
_IN_USE = 2  # cubes whose last bands stay too

_by_use: list[weakref.ref] = []  # the pages of all cold cubes, the latest first
_lock = threading.Lock()


class _Cold(np.ndarray):
    """Taking a band frees the memory of the others, and of cubes that are not in use."""

    pages: mmap.mmap | None = None

    def __getitem__(self, index: Any) -> Any:
        return self._released()[index]

    def __setitem__(self, index: Any, values: Any) -> None:
        self._released()[index] = values

    def __iter__(self) -> Iterator[np.ndarray]:
        yield from (self[band] for band in range(len(self)))
        self._released()

    def __array_wrap__(self, result: np.ndarray, *_: Any) -> Any:
        plain = result.view(np.ndarray)
        return result if result is self else plain if plain.ndim else plain[()]

    def _released(self) -> np.ndarray:
        if self.pages is not None:
            _turn_to(self.pages)
        return self.view(np.ndarray)


def _turn_to(pages: mmap.mmap) -> None:
    """The idle ones too, since a band that was taken earlier may have been read since."""
    with _lock:
        others = [other for known in _by_use if (other := known()) not in (None, pages)]
        _by_use[:] = map(weakref.ref, [pages, *others])
    for each in (pages, *others[_IN_USE - 1 :]):
        each.madvise(mmap.MADV_DONTNEED)


def release_bands() -> None:
    """For a loop over bands that were all taken beforehand."""
    for known in tuple(_by_use):
        if (pages := known()) is not None:
            pages.madvise(mmap.MADV_DONTNEED)


def resident(size: float) -> float:
    """The bytes in memory of a cold cube of that size, but for the bands in use."""
    return size * (size < LARGE)


def cold_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """In memory after all if there is no room for the file. It has no name, so none is left."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < LARGE or not hasattr(os, "posix_fallocate"):
        return np.zeros(shape, dtype)
    try:
        with tempfile.TemporaryFile() as file:
            # A disk that filled up later would kill the process.
            os.posix_fallocate(file.fileno(), 0, size)
            pages = mmap.mmap(file.fileno(), size)
    except OSError:
        return np.zeros(shape, dtype)
    cube = _Cold(shape, dtype, pages)
    cube.pages = pages
    return cube

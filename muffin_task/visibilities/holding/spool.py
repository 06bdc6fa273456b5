"""Arrays that are kept in memory up to a limit, and in a temporary file beyond it."""

import os
import tempfile
import threading
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from muffin_task.errors import ScratchError


class _OnDisk(NamedTuple):
    place: range
    dtype: np.dtype
    shape: tuple[int, ...]


Kept = np.ndarray | _OnDisk


class Spool:
    """Several threads may use it at once."""

    def __init__(self, limit: float, folder: Path | None) -> None:
        """``limit`` is in bytes. The file has no name, so not even kill -9 leaves it behind."""
        self._room = limit
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._end = 0  # of the file
        self._lock = threading.Lock()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def beside(self) -> "Spool":
        """Another, with the room that this one has left."""
        return Spool(self._room, self._folder)

    def keep(self, array: np.ndarray) -> Kept:
        """The caller must not change it afterwards."""
        array = np.ascontiguousarray(array)
        with self._lock:
            if array.nbytes <= self._room:
                self._room -= array.nbytes
                return array
            place = range(self._end, self._end + array.nbytes)
            self._write(place, array)
            self._end = place.stop
        return _OnDisk(place, array.dtype, array.shape)

    def fetch(self, kept: Kept) -> np.ndarray:
        """The caller must not change it."""
        if isinstance(kept, np.ndarray):
            return kept
        assert self._file is not None
        stored = os.pread(self._file.fileno(), len(kept.place), kept.place.start)
        return np.frombuffer(stored, kept.dtype).reshape(kept.shape)

    def _write(self, place: range, array: np.ndarray) -> None:
        """Without a buffer, which would fail a second time when the file is closed."""
        left = array.reshape(-1).view(np.uint8)
        try:
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            # A disk that is filling up takes a part, and only the next call tells why.
            while len(left):
                written = os.pwrite(self._file.fileno(), left.data, place.stop - len(left))
                left = left[written:]
        except OSError as error:
            folder = Path(self._folder or tempfile.gettempdir()).absolute()
            raise ScratchError(
                f"cannot keep the visibilities in {folder}: {error.strerror}; "
                "make room there, or raise cache"
            ) from error

"""Samples sorted by a key: in memory up to a limit, and in a temporary file beyond it."""

import os
import tempfile
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from muffin_task.errors import ScratchError

# uvw is in wavelengths, offset is ν / ν_band − 1, and "imaging" is the weight in the image.
SAMPLE = np.dtype(
    [("uvw", "f8", 3), ("value", "c8"), ("weight", "f8"), ("offset", "f8"), ("imaging", "f8")]
)
BATCH = 1 << 18  # samples gridded at once, unless the image has more pixels


class Spool:
    def __init__(self, limit: float, folder: Path | None) -> None:
        """``limit`` is in bytes. The file has no name, so not even kill -9 leaves it behind."""
        self._room, self._folder = limit, folder
        self._pieces: dict[Hashable, list[np.ndarray | range]] = {}
        self._file: IO[bytes] | None = None
        self._end = 0  # of the file

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def append(self, key: Hashable, samples: np.ndarray) -> None:
        if not len(samples):
            return
        if samples.nbytes <= self._room:
            self._room -= samples.nbytes
            self._pieces.setdefault(key, []).append(samples)
            return
        place = range(self._end, self._end + samples.nbytes)
        self._write(place, samples)
        self._end = place.stop
        self._pieces.setdefault(key, []).append(place)

    def pieces(self, key: Hashable) -> Iterator[np.ndarray]:
        """Several threads may read at once."""
        for piece in self._pieces.get(key, ()):
            if isinstance(piece, range):
                assert self._file is not None
                piece = np.frombuffer(
                    os.pread(self._file.fileno(), len(piece), piece.start), SAMPLE
                )
            yield piece

    def update(self, key: Hashable, change: Callable[[np.ndarray], None]) -> None:
        for place, samples in zip(self._pieces.get(key, ()), self.pieces(key), strict=True):
            change(samples := samples.copy() if isinstance(place, range) else samples)
            if isinstance(place, range):
                self._write(place, samples)

    def batches(self, key: Hashable, pixels: int) -> Iterator[np.ndarray]:
        """For an image of that many pixels, whose FFTs each batch needs anew."""
        waiting: list[np.ndarray] = []
        for piece in self.pieces(key):
            waiting.append(piece)
            if sum(map(len, waiting)) >= max(BATCH, pixels // 4):
                batch, waiting = _joined(waiting), []
                yield batch
        if waiting:
            yield _joined(waiting)

    def _write(self, place: range, samples: np.ndarray) -> None:
        """Without a buffer, which would fail a second time when the file is closed."""
        left = samples.view(np.uint8)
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


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    """As bytes, since records are copied field by field."""
    return np.concatenate([piece.view(np.uint8) for piece in pieces]).view(SAMPLE)

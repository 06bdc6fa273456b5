"""The all-to-all exchange that gives each rank whole spectra of its share of the pixels."""

from collections.abc import Callable

import numpy as np

from muffin_task.runtime.share import Share, split

# The exchange goes in rounds of about this many values a rank, which bounds its buffer.
ROUND_VALUES = 1 << 20
_LEAST_ROUND_PIXELS = 4096  # a message is one band of a round, and short ones are slow


class SpectraExchange:
    """Pixels are shared out in whole blocks, so the blocks are the same on any number of ranks."""

    def __init__(self, share: Share, pixels: int, block: int) -> None:
        self._share = share
        self._runs = [
            range(min(run.start * block, pixels), min(run.stop * block, pixels))
            for run in split(-(-pixels // block), share.ranks.size)
        ]
        self.own = self._runs[share.ranks.rank]
        self._longest = max(map(len, self._runs))
        wanted = max(ROUND_VALUES // share.bands, _LEAST_ROUND_PIXELS)
        self._width = min(-(-wanted // block) * block, self._longest)
        self._buffer = np.empty((0, 0, 0))

    def update(self, cube: np.ndarray, function: Callable[[np.ndarray, range], None]) -> None:
        """Let ``function`` change the spectra of ``cube``, which is ``(track, own band, pixel)``.

        It gets runs of this rank's pixels, each with an array ``(track, band, pixel)`` that starts
        at the run's first pixel.
        """
        share, ranks = self._share, self._share.ranks
        if ranks.size == 1:
            function(cube, self.own)
            return
        if len(self._buffer) != len(cube):
            self._buffer = np.empty((len(cube), share.bands, self._width), cube.dtype)
        peers = [(ranks.rank + offset) % ranks.size for offset in range(1, ranks.size)]
        for start in range(0, self._longest, self._width):
            runs = [run[start : start + self._width] for run in self._runs]
            own = runs[ranks.rank]
            spectra = self._buffer[..., : len(own)]
            # Rows are contiguous on both sides, so nothing needs packing.
            theirs = [
                (peer, row)
                for peer in peers
                for track in cube[..., runs[peer].start : runs[peer].stop]
                for row in track
            ]
            ours = [
                (peer, track[band])
                for peer in peers
                for track in spectra
                for band in share.runs[peer]
            ]
            ranks.exchange(theirs, ours)
            spectra[:, share.slice] = cube[..., own.start : own.stop]
            function(self._buffer, own)
            cube[..., own.start : own.stop] = spectra[:, share.slice]
            ranks.exchange(ours, theirs)

    def to_bands(self, spectra: np.ndarray) -> np.ndarray:
        """From ``(track, band, own pixel)`` to ``(track, own band, pixel)``."""
        if self._share.ranks.size == 1:
            return spectra
        cube = np.zeros((len(spectra), len(self._share.own), self._runs[-1].stop), spectra.dtype)

        def put(buffer: np.ndarray, run: range) -> None:
            buffer[..., : len(run)] = spectra[..., run.start - self.own.start :][..., : len(run)]

        self.update(cube, put)
        return cube

    def to_pixels(self, cube: np.ndarray) -> np.ndarray:
        """The inverse of `to_bands`."""
        spectra = np.empty((len(cube), self._share.bands, len(self.own)), cube.dtype)

        def take(buffer: np.ndarray, run: range) -> None:
            spectra[..., run.start - self.own.start :][..., : len(run)] = buffer[..., : len(run)]

        self.update(cube, take)
        return spectra

"""Convolutions whose responses are worked out once and kept."""

from collections.abc import Sequence

import numpy as np

from muffin_task.operators.convolution import Box, Convolution, Psf, shape_of
from muffin_task.runtime.cold import cold_zeros


class Kept:
    """One convolution, for all bands. Threads may share it if they take different bands."""

    def __init__(self, convolution: Convolution, bands: int, is_real: bool) -> None:
        self.convolution, self._is_real, grid = convolution, is_real, convolution.grid
        dtype = grid.dtype if is_real else grid.complex
        self._responses = cold_zeros((bands, *grid.spectrum_shape), dtype)
        self._known = [False] * bands

    def response(self, band: int) -> np.ndarray:
        if not self._known[band]:
            response = self.convolution.response(band)
            self._responses[band] = response.real if self._is_real else response
            self._known[band] = True
        return self._responses[band]

    def forward(self, band: int, image: np.ndarray) -> np.ndarray:
        return self.convolution.forward(image, self.response(band))


class Responses:
    """It keeps those that were last asked for."""

    def __init__(self, psf: Psf, periodic: bool, dtype: np.dtype, is_even: bool) -> None:
        """Of a PSF that ``is_even``, or is to be taken so, only the symmetric part counts."""
        self._psf, self._periodic, self._dtype, self._is_even = psf, periodic, dtype, is_even
        self._kept: dict[tuple[int, ...], Kept] = {}

    def between(self, pairs: Sequence[tuple[Box, Box]]) -> list[Kept]:
        """From each source to its target. Pairs that differ only in their place share one."""
        keys = [
            (*shape_of(s), *shape_of(t), s[0].start - t[0].start, s[1].start - t[1].start)
            for s, t in pairs
        ]
        self._kept = {key: self._kept[key] for key in keys if key in self._kept}
        for key, (source, target) in zip(keys, pairs, strict=True):
            if key not in self._kept:
                convolution = Convolution(self._psf, source, target, self._periodic, self._dtype)
                is_real = self._is_even and source == target
                self._kept[key] = Kept(convolution, len(self._psf.peaks), is_real)
        return [self._kept[key] for key in keys]

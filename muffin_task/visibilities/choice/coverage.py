"""Where the unflagged data lie, in baseline and in frequency, from a sample of the rows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.options.imaging import Imaging
from muffin_task.options.imaging_kinds import parse_taper
from muffin_task.sky import Beam, fit_beams
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.fourier.gridding import ARCSEC, Gridder
from muffin_task.visibilities.holding.weighting import Weighting
from muffin_task.visibilities.spectral.bands import (
    DEFAULT_COUNT,
    Bands,
    distinct_channels,
    group_channels,
)
from muffin_task.visibilities.spectral.spectral_frame import channels_of

_MOST_SAMPLES = 1 << 18  # that are read
_PSF_SIDE = 64  # pixels, which hold any main lobe worth sampling


class Sampled(NamedTuple):
    """The unflagged samples of some rows."""

    frequencies: np.ndarray
    uvw: np.ndarray  # in wavelengths
    weights: np.ndarray
    counts: np.ndarray  # how many samples of the whole data each stands for


class Coverage:
    def __init__(self, dataset: Dataset) -> None:
        self._channels = channels_of(dataset.sets)
        self._sampled = Sampled(*map(np.concatenate, zip(*_sample(dataset), strict=True)))

    @property
    def is_empty(self) -> bool:
        return not len(self._sampled.weights)

    @property
    def frequencies(self) -> np.ndarray:
        """Those of the channels that have data."""
        return np.unique(self._sampled.frequencies)

    @property
    def longest(self) -> float:
        """In wavelengths."""
        return float(np.hypot(*self._sampled.uvw[:, :2].T).max())

    @property
    def shortest(self) -> float:
        """In wavelengths."""
        return float(np.hypot(*self._sampled.uvw[:, :2].T).min())

    def samples_in(self, bands: Bands) -> np.ndarray:
        frequencies, index = np.unique(self._sampled.frequencies, return_inverse=True)
        counts = np.bincount(index, self._sampled.counts)
        shares = [bands.shares(n, frequencies, frequencies) for n in range(len(bands.lower))]
        return np.array(shares) @ counts

    def filled_cells(self, size: int, cell: float) -> int:
        """Of the Fourier transform of that image, at least. Each fixes two numbers of a model."""
        u, v = np.rint(self._sampled.uvw[:, :2].T * (size * cell * ARCSEC)).astype(np.int64)
        keys = np.abs(u * (4 * size) + v)  # a sample stands for its mirror image too
        return len(np.unique(keys))

    def beams(self, imaging: Imaging, cell: float) -> list[Beam]:
        """In pixels of ``cell`` arcseconds, for its bands or, if they are many, the usual."""
        count = imaging.nchan if (imaging.nchan or 0) < DEFAULT_COUNT else None
        channels = len(distinct_channels(*self._channels)[0])
        bands = group_channels(*self._channels, count and min(count, channels))
        sampled = self._sampled
        bandwidth = 2 * np.ptp(self._channels[0]) / (bands.lower[0] + bands.upper[-1])
        taper = parse_taper(imaging.taper) if imaging.taper else None
        gridder = Gridder((_PSF_SIDE, _PSF_SIDE), cell * ARCSEC, np.dtype("float32"))
        fits_grid = np.abs(sampled.uvw[:, :2]).max(axis=1) * cell * ARCSEC < 0.5
        psfs = []
        for band in range(len(bands.lower)):
            chosen = fits_grid & (bands.shares(band, sampled.frequencies, sampled.frequencies) > 0)
            if not chosen.any():
                continue
            uvw = sampled.uvw[chosen] * [1, 1, 0]
            natural = sampled.weights[chosen] * sampled.counts[chosen]
            # Coarser cells hold as many of these samples as the image's own do of all.
            thinning = math.sqrt(sampled.counts[chosen].mean())
            height, width = (math.ceil(side / thinning) for side in imaging.shape)
            weighting = Weighting(
                imaging.weighting, imaging.robust or 0.0, (height, width), cell * ARCSEC, taper,
                bandwidth,
            )  # fmt: skip
            weighting.count(uvw, natural)
            weights = weighting.apply(uvw, natural)
            psfs.append(gridder.image(uvw, weights / (weights.sum() or 1), slack=10))
        return [beam for psf in psfs for beam in fit_beams(psf[None]) if beam]


def _sample(dataset: Dataset) -> Iterator[Sampled]:
    yield Sampled(np.empty(0), np.empty((0, 3)), np.empty(0), np.empty(0))
    windows = [(ms, window) for ms in dataset.sets for window in ms.windows.values()]
    for ms, window in windows:
        part = dataset.sampled_part(ms, window, _MOST_SAMPLES)
        for chunk in ms.preview(window, dataset.stokes[0], part):
            rows, channels = np.nonzero(chunk.weights)
            frequencies = window.frequencies[channels]
            uvw = chunk.uvw[rows] * (frequencies / speed_of_light)[:, None]
            counts = np.full(len(rows), 1 / part)
            yield Sampled(frequencies, uvw, chunk.weights[rows, channels], counts)

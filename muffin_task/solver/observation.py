"""The dirty cube and its PSF, checked and brought to the solver's units."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from muffin_task.errors import InputError
from muffin_task.operators.convolution import Psf, Shape
from muffin_task.solver.psf_checks import inspect_psf, refuse_swapped

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Observation:
    """In the solver's units every PSF peaks at 1, and the brightest dirty pixel is 1.

    So single precision suffices whatever the caller's flux unit.
    """

    data: np.ndarray  # zero where missing
    valid: np.ndarray | None  # False where missing; None when nothing is
    psf: Psf  # a flagged band has a peak of 0
    flux_unit: float  # the model's unit, in the caller's

    @property
    def bands(self) -> int:
        return len(self.data)

    @property
    def shape(self) -> Shape:
        return self.data.shape[1], self.data.shape[2]

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def live(self) -> np.ndarray:
        """Which bands are not flagged."""
        return self.psf.peaks > 0

    @property
    def live_bands(self) -> list[int]:
        return np.flatnonzero(self.live).tolist()

    @property
    def seen(self) -> np.ndarray | None:
        """The pixels that are valid in any band, or None when all are."""
        return None if self.valid is None else np.logical_or.reduce(self.valid)

    @property
    def valid_count(self) -> int:
        return int(self.live.sum() * self.data[0].size if self.valid is None else self.valid.sum())

    @cached_property
    def beam(self) -> float:
        """The FWHM, in pixels, of a round beam with the area of a typical band's main lobe."""
        live, areas = self.live_bands, []
        for band in live[:: 1 + len(live) // 16]:
            window = self.psf.central(band, self.shape, self.dtype)
            labels, _ = ndimage.label(window >= 0.5)
            areas.append(np.sum(labels == labels.flat[window.argmax()]))
        return float(np.sqrt(4 / np.pi * np.median(areas)))

    @property
    def dirty_units(self) -> np.ndarray:
        """Each band's unit of dirty image, in the caller's."""
        return self.psf.peaks * self.flux_unit


def as_cube(values: Any, name: str) -> np.ndarray:
    """A real ``(band, y, x)`` view; an image is one band, and masked values are NaN."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} is not an array: {error}") from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"the {name} must hold real numbers, not {array.dtype}")
    if array.ndim not in (2, 3) or array.size == 0:
        raise InputError(f"the {name} must have the axes (band, y, x), not shape {array.shape}")
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.float32(np.nan), array)
    return array if array.ndim == 3 else array[None]


def observe(dirty: np.ndarray, psf: np.ndarray, dtype: np.dtype) -> Observation:
    if len(dirty) != len(psf):
        raise InputError(f"the dirty cube has {len(dirty)} bands, but the PSF has {len(psf)}")
    refuse_swapped(dirty, psf)
    kernel = inspect_psf(psf)
    valid = _valid_pixels(dirty)
    peaks = np.where(valid.any(axis=(1, 2)), kernel.peaks, 0.0)
    if not peaks.any():
        raise InputError("every band is flagged: its PSF is zero or NaN, or its dirty image blank")
    if not peaks.all():
        logger.warning(
            "flagged bands get no weight; their model follows from the others: %s (counted from 0)",
            ", ".join(map(str, np.flatnonzero(peaks == 0))),
        )
    live = np.flatnonzero(peaks)
    valid[peaks == 0] = False
    brightest = max(float(np.abs(dirty[b][valid[b]], dtype=float).max()) / peaks[b] for b in live)
    flux_unit = float(brightest) or 1.0
    data = np.zeros(dirty.shape, dtype)
    for band in live:
        data[band] = np.where(valid[band], dirty[band], 0) / np.float64(peaks[band] * flux_unit)
    complete = all(valid[band].all() for band in live)
    return Observation(data, None if complete else valid, Psf(psf, kernel.centre, peaks), flux_unit)


def _valid_pixels(dirty: np.ndarray) -> np.ndarray:
    valid = np.isfinite(dirty)
    for band, image in enumerate(dirty):
        valid[band] &= ~_zero_border(image, valid[band])
    if not valid.any():
        # Zeros everywhere are an empty sky, not a border.
        return np.isfinite(dirty)
    return valid


def _zero_border(image: np.ndarray, finite: np.ndarray) -> np.ndarray:
    """Runs of exact zeros that reach the image's edge, which imagers write for missing data."""
    blank = (image == 0) | ~finite
    if not (blank[[0, -1]].any() or blank[:, [0, -1]].any()):
        return blank & ~finite
    labels, _ = ndimage.label(blank)
    at_edge = np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()])
    border = np.bincount(at_edge, minlength=labels.max() + 1) > 0
    border &= np.bincount(labels.ravel()) > 2  # a lone zero is chance
    border[0] = False
    return border[labels]

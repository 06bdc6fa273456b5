"""The dirty cube and its PSF, checked and scaled, and the residual that a model leaves."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.noise import NOISE_FLOOR
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.psf_checks import inspect_psf, refuse_swapped
from muffin_task.errors import InputError
from muffin_task.operators.convolution import (
    Box,
    Convolution,
    Psf,
    Shape,
    box_around,
    occupied_lines,
    shape_of,
    whole,
)
from muffin_task.options.settings import Settings
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.sky.true_sky import flattening

logger = logging.getLogger(__name__)

Value = TypeVar("Value")
BandFunction = Callable[[int, np.ndarray], Value]


@dataclass(frozen=True)
class Observation:
    """In the solver's units every PSF peaks at 1, and the brightest dirty pixel is 1.

    So single precision suffices whatever the caller's flux unit. Arrays by band hold this rank's
    bands. What speaks of all bands asks the other ranks, so they must all ask for it together.
    """

    data: np.ndarray  # zero where missing
    valid: np.ndarray | None  # False where missing; None when nothing is
    psf: Psf  # a flagged band has a peak of 0
    flux_unit: float  # the model's unit, in the caller's
    share: Share
    team: Team
    periodic: bool
    base: np.ndarray | None = None  # a model at which data − H·model is the exact residual
    probe: np.ndarray | None = None  # see `Cycle`
    window: np.ndarray | None = None  # the same
    flattening: np.ndarray | None = None  # the spectral prior sees the model times this

    @property
    def bands(self) -> int:
        """On this rank."""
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

    @cached_property
    def all_live(self) -> np.ndarray:
        """The indices of the live ones among all bands."""
        return np.flatnonzero(self.share.gather(self.live))

    def sample(self, count: int) -> list[int]:
        """This rank's part of at most ``count`` live bands that are spread over the spectrum."""
        own, chosen = self.share.own, self.all_live[:: 1 + len(self.all_live) // count].tolist()
        return [band - own.start for band in chosen if band in own]

    @cached_property
    def seen(self) -> np.ndarray | None:
        """The pixels that are valid in any band, or None when all are."""
        return None if self.valid is None else self.share.union(np.logical_or.reduce(self.valid))

    @cached_property
    def valid_count(self) -> int:
        """In all bands."""
        count = self.live.sum() * self.data[0].size if self.valid is None else self.valid.sum()
        return sum(self.share.ranks.gather(int(count)))

    def box(self, cube: np.ndarray) -> Box:
        """The rectangle around all that is not zero in any band."""
        lines = self.share.union(np.concatenate(occupied_lines(cube)))
        return box_around(*np.split(lines, [cube.shape[1]]))

    @cached_property
    def beam(self) -> float:
        """The FWHM, in pixels, of a round beam with the area of a typical band's main lobe."""
        areas = []
        for band in self.sample(16):
            window = self.psf.central(band, self.shape, self.dtype)
            labels, _ = ndimage.label(window >= 0.5)
            areas.append(np.sum(labels == labels.flat[window.argmax()]))
        return float(np.sqrt(4 / np.pi * self.share.median(areas)))

    @property
    def dirty_units(self) -> np.ndarray:
        """Each band's unit of dirty image, in the caller's."""
        return self.psf.peaks * self.flux_unit

    def residual(self, model: np.ndarray) -> np.ndarray:
        """y − Hx, and zero where data are missing."""
        residual = np.empty_like(model)
        self.map_residual(residual.__setitem__, model)
        return residual

    def prediction(self, model: np.ndarray) -> np.ndarray:
        """Hx, and zero where data are missing."""
        predicted = np.empty_like(model)
        self.map_prediction(predicted.__setitem__, model)
        return (
            predicted if self.valid is None else np.multiply(predicted, self.valid, out=predicted)
        )

    def map_residual(self, function: BandFunction[Value], model: np.ndarray) -> list[Value]:
        """``function`` of each band's index and residual, without a cube to hold them."""
        data, valid = self.data, self.valid

        def of_residual(band: int, predicted: np.ndarray) -> Value:
            residual = np.subtract(data[band], predicted, out=predicted)
            if valid is not None:
                residual *= valid[band]
            return function(band, residual)

        return self.map_prediction(of_residual, model)

    def map_prediction(self, function: BandFunction[Value], model: np.ndarray) -> list[Value]:
        """``function`` of each band's index and Hx."""
        image = whole(self.shape)
        box = image if self.periodic else self.box(model)
        convolution = Convolution(self.psf, box, image, self.periodic, model.dtype)

        def of_prediction(band: int) -> Value:
            return function(band, convolution.forward(model[band][box], convolution.response(band)))

        return self.team.map(of_prediction, range(len(model)))

    def is_truncated(self, support: np.ndarray | None = None) -> bool:
        """Whether the PSF is cut off before it reaches across the support, or else the image."""
        extent = self.shape if support is None else shape_of(self.box(support))
        return not (self.periodic or self.psf.spans(extent) or self._has_decayed)

    @cached_property
    def _has_decayed(self) -> bool:
        """Whether the PSF is as good as zero along its edge, like a Gaussian."""
        psf = self.psf
        edges = (psf.planes[:, [0, -1]], psf.planes[:, :, [0, -1]])
        levels = [np.abs(np.nan_to_num(edge)).max(axis=(1, 2)) for edge in edges]
        loud = np.maximum(*levels) > NOISE_FLOOR * psf.peaks
        return not self.share.any(loud[self.live])

    def plus_model(self, model: np.ndarray, unit: float | None = None) -> "Observation":
        """Where the data are the residual r of that model x, the observation r + Hx.

        The flux unit is the one given, or else again the brightest pixel.
        """
        base = (model / self.flux_unit).astype(self.dtype)
        data = self.residual(-base)
        peak = self.share.gather([np.abs(plane).max() for plane in data]).max()
        unit = unit or self.flux_unit * (float(peak) or 1)
        for cube in (data, base):
            cube *= self.flux_unit / unit
        return replace(self, data=data, base=base, flux_unit=unit)

    def for_caller(self, residual: np.ndarray) -> np.ndarray:
        """Bring a residual to the caller's units, with NaN where data are missing, in place."""
        residual *= self.dirty_units[:, None, None]
        residual[~self.live] = np.nan
        if self.valid is not None:
            residual[~self.valid] = np.nan
        return residual


def observe(cycle: Cycle, task: Task, team: Team) -> Observation:
    dirty, psf, share = cycle.residual, cycle.psf, task.share
    refuse_swapped(dirty, psf, share)
    kernel = inspect_psf(psf, share)
    valid = _valid_pixels(dirty, share)
    peaks = np.where(valid.any(axis=(1, 2)), kernel.peaks, 0.0)
    flagged = share.gather(peaks == 0)
    if flagged.all():
        raise InputError("every band is flagged: its PSF is zero or NaN, or its dirty image blank")
    if flagged.any() and cycle.number <= 1:
        logger.warning(
            "flagged bands get no weight; their model follows from the others: %s (counted from 0)",
            ", ".join(map(str, np.flatnonzero(flagged))),
        )
    live = np.flatnonzero(peaks)
    valid[peaks == 0] = False
    brightest = [np.abs(dirty[b][valid[b]], dtype=float).max() / peaks[b] for b in live]
    flux_unit = float(share.gather(brightest).max()) or 1.0
    data = np.zeros(dirty.shape, task.settings.precision)
    for band in live:
        data[band] = np.where(valid[band], dirty[band], 0) / np.float64(peaks[band] * flux_unit)
    gaps = share.any([not valid[band].all() for band in live])
    kernel = Psf(psf, kernel.centre, peaks)
    periodic = task.settings.boundary == "periodic"
    return Observation(
        data, valid if gaps else None, kernel, flux_unit, share, team, periodic,
        probe=cycle.probe, window=cycle.window, flattening=_flattening(task),
    )  # fmt: skip


def _flattening(task: Task) -> np.ndarray | None:
    if task.gains is None:
        return None
    gains = np.nan_to_num(task.gains).astype(task.settings.precision)
    lowest, highest = task.share.extremes(gains)
    return None if np.array_equal(lowest, highest) else flattening(gains, lowest, highest)


def free_pixels(observation: Observation, settings: Settings) -> np.ndarray:
    """Elsewhere the caller's model stays as it is."""
    free = np.ones(observation.shape, bool) if observation.seen is None else observation.seen
    free = free if observation.window is None else free & observation.window
    return free & settings.mask if isinstance(settings.mask, np.ndarray) else free


def _valid_pixels(dirty: np.ndarray, share: Share) -> np.ndarray:
    valid = np.isfinite(dirty)
    for band, image in enumerate(dirty):
        valid[band] &= ~_zero_border(image, valid[band])
    if not share.any(valid):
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

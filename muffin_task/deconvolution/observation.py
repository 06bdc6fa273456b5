"""The dirty cube and its PSF, checked and scaled, and the residual that a model leaves."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.psf_checks import PsfTraits, inspect_psf, refuse_swapped, traits_of
from muffin_task.errors import InputError
from muffin_task.operators.convolution import (
    Box,
    Psf,
    Shape,
    box_around,
    occupied_lines,
    shape_of,
    whole,
    widened,
)
from muffin_task.operators.responses import Responses
from muffin_task.operators.tiling import Tiling
from muffin_task.options.settings import Settings
from muffin_task.runtime.cold import cold_zeros
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team, on_spare_threads
from muffin_task.sky.true_sky import flattening

logger = logging.getLogger(__name__)

Value = TypeVar("Value")
BandFunction = Callable[[int, np.ndarray], Value]

_PARTS = 8  # a model's box is widened to such parts of the image, so that it seldom changes


class Planes(NamedTuple):
    """A model that is drawn a band at a time."""

    box: Box  # beyond which it is zero, on all ranks
    plane: Callable[[int], np.ndarray]


Model = np.ndarray | Planes


class Optics(NamedTuple):
    """A PSF and what has been worked out from it, which a later cycle may use again."""

    psf: Psf
    traits: PsfTraits
    responses: Responses

    def is_of(self, psf: Psf) -> bool:
        return self.psf.planes is psf.planes and np.array_equal(self.psf.peaks, psf.peaks)


@dataclass(frozen=True)
class Observation:
    """In the solver's units every PSF peaks at 1, and the brightest dirty pixel is 1.

    So single precision suffices whatever the caller's flux unit. Arrays by band hold this rank's
    bands. What speaks of all bands asks the other ranks, so they must all ask for it together.
    """

    data: np.ndarray  # zero where missing
    valid: np.ndarray | None  # False where missing; None when nothing is
    psf: Psf  # a flagged band has a peak of 0
    traits: PsfTraits
    responses: Responses
    tiles: tuple[Box, ...]  # H does not reach from one to another; the whole image has just one
    flux_unit: float  # the model's unit, in the caller's
    share: Share
    team: Team
    periodic: bool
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
    def area(self) -> int:
        return sum(height * width for height, width in map(shape_of, self.tiles))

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
        return self.share.sample(self.all_live, count)

    @cached_property
    def seen(self) -> np.ndarray | None:
        """The pixels that are valid in any band, or None when all are."""
        return None if self.valid is None else self.share.union(np.logical_or.reduce(self.valid))

    @cached_property
    def valid_count(self) -> int:
        """In all bands."""
        count = self.live.sum() * self.area if self.valid is None else self.valid.sum()
        return sum(self.share.ranks.gather(int(count)))

    def box(self, cube: np.ndarray) -> Box:
        """The rectangle around all that is not zero in any band."""
        lines = self.share.union(np.concatenate(occupied_lines(cube)))
        return box_around(*np.split(lines, [cube.shape[1]]))

    @property
    def beam(self) -> float:
        return self.traits.beam

    @property
    def dirty_units(self) -> np.ndarray:
        """Each band's unit of dirty image, in the caller's."""
        return self.psf.peaks * self.flux_unit

    def residual(self, model: Model) -> np.ndarray:
        """y − Hx, and zero where data are missing."""
        residual = np.empty(self.data.shape, self.dtype)
        self.map_residual(residual.__setitem__, model)
        return residual

    def prediction(self, model: Model) -> np.ndarray:
        """Hx, and zero where data are missing."""
        predicted = np.empty(self.data.shape, self.dtype)
        self.map_prediction(predicted.__setitem__, model)
        return (
            predicted if self.valid is None else np.multiply(predicted, self.valid, out=predicted)
        )

    def map_residual(self, function: BandFunction[Value], model: Model) -> list[Value]:
        """``function`` of each band's index and residual, without a cube to hold them."""
        data, valid = self.data, self.valid

        def of_residual(band: int, predicted: np.ndarray) -> Value:
            residual = np.subtract(data[band], predicted, out=predicted)
            if valid is not None:
                residual *= valid[band]
            return function(band, residual)

        return self.map_prediction(of_residual, model)

    def map_prediction(self, function: BandFunction[Value], model: Model) -> list[Value]:
        """``function`` of each band's index and Hx."""
        pairs, image = [(tile, tile) for tile in self.tiles], whole(self.shape)
        is_single = self.tiles == (image,)
        if is_single and not self.periodic:
            box = model.box if isinstance(model, Planes) else self.box(model)
            step = -(-self.shape[0] // _PARTS), -(-self.shape[1] // _PARTS)
            pairs = [(widened(box, step, image), image)]
        plane_of = model.plane if isinstance(model, Planes) else model.__getitem__
        blocks = list(zip(pairs, self.responses.between(pairs), strict=True))

        def of_prediction(band: int) -> Value:
            plane, predicted = plane_of(band), np.zeros(self.shape, self.dtype)
            for (source, target), convolution in blocks:
                if not plane[source].any():
                    continue
                if is_single:
                    predicted = convolution.forward(band, plane[source])
                else:
                    predicted[target] = convolution.forward(band, plane[source])
            return function(band, predicted)

        return self.team.map(of_prediction, range(self.bands))

    def on_atlas(self, tiling: Tiling, residual: np.ndarray, model: np.ndarray) -> "Observation":
        """Of those boxes alone, where the atlas ``model`` still leaves the atlas ``residual``.

        So what one box does to another stays as it is under that model.
        """
        cubes = {name: getattr(self, name) for name in ("valid", "probe", "window", "flattening")}
        parts: dict[str, Any] = {
            name: tiling.gather(cube) for name, cube in cubes.items() if cube is not None
        }
        responses = Responses(self.psf, False, self.dtype, self.traits.is_even)
        atlas = replace(
            self, data=residual, tiles=tiling.places, periodic=False, responses=responses, **parts
        )
        return replace(atlas, data=atlas.residual(-model))

    def is_truncated(self, support: np.ndarray | None = None) -> bool:
        """Whether the PSF is cut off before it reaches across the support, or else the image."""
        if self.periodic or not self.traits.is_cut_off:
            return False
        parts = (support[(..., *tile)] for tile in self.tiles) if support is not None else ()
        return support is None or not all(self.psf.spans(shape_of(self.box(p))) for p in parts)

    def plus_model(self, model: np.ndarray, free: np.ndarray, unit: float | None) -> "Observation":
        """Where the data are the residual r of that model x, the observation r + Hx.

        Only the model's ``free`` pixels count. The flux unit is the one given, or else again the
        brightest pixel. The data are overwritten.
        """
        data, base = self.data, self.scaled(model, free)

        def keep(band: int, image: np.ndarray) -> float:
            data[band] = image
            return float(np.abs(image).max())

        negated = Planes(self.box(model), lambda band: -base(band))
        peak = self.share.gather(self.map_residual(keep, negated)).max()
        unit = unit or self.flux_unit * (float(peak) or 1)
        self.team.map(
            lambda band: data[band].__imul__(self.flux_unit / unit).size, range(len(data))
        )
        return replace(self, flux_unit=unit)

    def scaled(self, model: np.ndarray, free: np.ndarray) -> Callable[[int], np.ndarray]:
        """The ``free`` pixels of the caller's model, a band at a time."""
        free, unit, dtype = np.broadcast_to(free, model.shape), self.flux_unit, self.dtype
        return lambda band: (model[band] * free[band] / unit).astype(dtype, copy=False)

    def for_caller(self, residual: np.ndarray) -> np.ndarray:
        """Bring a residual to the caller's units, with NaN where data are missing, in place."""
        residual *= self.dirty_units[:, None, None].astype(residual.dtype)
        residual[~self.live] = np.nan
        if self.valid is not None:
            residual[~self.valid] = np.nan
        return residual


def observe(cycle: Cycle, task: Task, team: Team, earlier: Optics | None = None) -> Observation:
    """``earlier`` is of the same task, and serves again if the PSF is the same array."""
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
    live = np.flatnonzero(peaks).tolist()
    valid[peaks == 0] = False
    brightest = team.map(lambda b: np.abs(dirty[b]).max(where=valid[b], initial=0) / peaks[b], live)
    flux_unit = float(share.gather(brightest).max()) or 1.0
    data = cold_zeros(dirty.shape, task.settings.precision)

    def scale(band: int) -> None:
        data[band] = np.where(valid[band], dirty[band], 0) / np.float64(peaks[band] * flux_unit)

    team.map(scale, live)
    gaps = share.any([not valid[band].all() for band in live])
    kernel = Psf(psf, kernel.centre, peaks)
    periodic = task.settings.boundary == "periodic"
    if earlier is None or share.any(not earlier.is_of(kernel)):
        traits = traits_of(kernel, data.shape[1:], data.dtype, share, team)
        responses = Responses(kernel, periodic, data.dtype, traits.is_even and not periodic)
    else:
        kernel, traits, responses = earlier
    return Observation(
        data, valid if gaps else None, kernel, traits, responses, (whole(data.shape[1:]),),
        flux_unit, share, team, periodic,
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
    valid = np.empty(dirty.shape, bool)

    def check(band: int) -> None:
        valid[band] = np.isfinite(image := dirty[band])
        valid[band] &= ~_zero_border(image, valid[band])

    on_spare_threads(check, range(len(dirty)))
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

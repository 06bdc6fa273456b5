"""From the misses of the bootstrap's trials to the errors of pixels, components and regions."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from muffin_task.analysis.spectral_index import check_frequencies
from muffin_task.deconvolution.component_table import blank_table, fit_indices
from muffin_task.deconvolution.protocol import Cycle, Pause, Task
from muffin_task.deconvolution.tabulated_sky import components_of
from muffin_task.errors import InputError
from muffin_task.formats import Cube, read_apertures
from muffin_task.formats.region_table import LINE_COLUMNS
from muffin_task.jobs.line_images import LineImages, continuum_of
from muffin_task.jobs.planes import Plane
from muffin_task.operators.smoothing import blur
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings
from muffin_task.runtime.cold import cold_zeros, resident
from muffin_task.runtime.team import on_spare_threads
from muffin_task.sky import common_beam, convolve_with_beam, restored_parts
from muffin_task.sky.apertures import Aperture
from muffin_task.sky.beam import area_of
from muffin_task.sky.components import Components
from muffin_task.sky.restoring import add_components
from muffin_task.sky.true_sky import gains_at, usable
from muffin_task.solver.bootstrap.trials import CUBES, TRIALS, Trial, run_trials

logger = logging.getLogger(__name__)

_ONE_SIDED = 0.47  # σ; beside a larger bias, 68% of the misses lie below it plus this
_LEAST_LEVERAGE = 1e-12  # 1 over the variance of α; beyond it a lever would overflow
_WIDENED = ("flux", "x", "y", "alpha", "major", "minor")


class Wanted(NamedTuple):
    """Beyond the errors of the pixels and the components."""

    apertures: Sequence[Aperture]
    alpha: bool


def wanted_errors(
    outputs: OutputOptions, settings: Settings, like: Cube, has_model: bool = True
) -> Wanted | None:
    """None if none are. It checks them before the work begins."""
    if not outputs.errors:
        return None
    if settings.deconvolver != "muffin":
        raise InputError(
            f"errors and regions need deconvolver 'muffin', not {settings.deconvolver!r}"
        )
    if not has_model:
        raise InputError("errors and regions need a model, and this run would make none")
    apertures = [] if outputs.regions is None else read_apertures(outputs.regions, like)
    return Wanted(apertures, outputs.alpha)


def errors_memory(outputs: OutputOptions, cube: float) -> float:
    """In bytes, as is this rank's part of a cube."""
    return outputs.errors * ((CUBES + 2 + outputs.alpha) * resident(cube) + 2 * cube)


def with_errors(
    plane: Plane,
    task: Task,
    first: Cycle,
    pixel_matrix: np.ndarray | None,
    wanted: Wanted | None,
    pause: Pause = lambda _: None,
) -> Plane:
    """All ranks must call it."""
    if wanted is None:
        return plane
    started, result = time.perf_counter(), plane.result
    pixels, components = _Pixels(plane, task, pixel_matrix), _Listed(plane, task, pixel_matrix)
    regions = _Regions(plane, task, pixel_matrix, wanted.apertures)
    index = _Index(plane, task, pixel_matrix) if wanted.alpha else None
    logger.info("estimating errors from %d trials on made-up data", TRIALS)
    for trial in run_trials(task, first, result, pause):
        for measure in (pixels, components, regions, index):
            if measure is not None:
                measure.add(trial)
    result = replace(
        result,
        error=pixels.errors(),
        components=components.widened(result.components),
        regions=regions.table() if wanted.apertures else None,
        timings=result.timings | {"errors": time.perf_counter() - started},
    )
    return replace(
        plane,
        result=result,
        components=components.widened(plane.components),
        alpha_error=index.errors() if index else None,
    )


def _own(table: np.recarray, task: Task) -> Components:
    return components_of(table).in_bands(task.share.slice)


def _missed(trial: Trial, plane: Plane, task: Task) -> Components:
    """Those found, and those of the sky with the other sign."""
    return _own(trial.components, task) + _own(plane.result.components, task).scaled(-1)


def _half_width(bias: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """That which holds about 68% of the misses, from their squared mean and their variance."""
    scatter = np.maximum(scatter, 0)
    return np.maximum(np.sqrt(bias + scatter), np.sqrt(bias) + _ONE_SIDED * np.sqrt(scatter))


def _error_of(misses: Sequence[np.ndarray]) -> np.ndarray:
    """From those trials in which it is known."""
    known = np.isfinite(misses)
    with np.errstate(invalid="ignore"):
        mean, square = (np.sum(np.power(misses, n), 0, where=known) / known.sum(0) for n in (1, 2))
    return _half_width(mean**2, square - mean**2)


class _Pixels:
    def __init__(self, plane: Plane, task: Task, pixel_matrix: np.ndarray | None) -> None:
        self._plane, self._task = plane, task
        beams = enumerate(plane.restoring[task.share.slice])
        self._beams = {band: beam.covariance(pixel_matrix) for band, beam in beams if beam}
        self._sums, self._squares = (cold_zeros(plane.image.shape, plane.image.dtype) for _ in "12")
        self._noise = plane.result.noise[task.share.slice] / plane.psf_peaks
        self._units = np.where(self._noise > 0, self._noise, 1).tolist()  # squares stay in range

    def add(self, trial: Trial) -> None:
        components = _missed(trial, self._plane, self._task)

        def add_band(band: int) -> None:
            miss = convolve_with_beam(trial.excess[band], self._beams[band])
            add_components(miss, components, band, self._beams[band])
            miss /= self._units[band]
            self._sums[band] += miss
            self._squares[band] += miss**2

        on_spare_threads(add_band, list(self._beams))

    def errors(self) -> np.ndarray:
        plane, cube = self._plane, self._squares
        own = plane.fitted[self._task.share.slice], plane.restoring[self._task.share.slice]
        for band, (fitted, restoring) in enumerate(zip(*own, strict=True)):
            if fitted is None or restoring is None:
                cube[band] = np.nan
                continue
            bias = (self._sums[band] / TRIALS) ** 2
            scatter = cube[band] / TRIALS - bias
            # The model tells where the priors pull, but only to within the beam.
            bias = np.maximum(bias, blur(bias, float(np.linalg.det(self._beams[band])) ** 0.25))
            # Beyond the support no trial has flux, but the sky may have what the noise hides.
            area = restoring.major * restoring.minor / (fitted.major * fitted.minor)
            hidden = ~plane.result.support[band] * min(area, 1) * (self._noise[band] > 0)
            error = self._units[band] * np.maximum(_half_width(bias, scatter), hidden)
            cube[band] = np.where(np.isnan(plane.image[band]), np.nan, error)
        return cube


class _Listed:
    """Their errors from the noise alone are exact, and only grow by what the trials show."""

    def __init__(self, plane: Plane, task: Task, pixel_matrix: np.ndarray | None) -> None:
        self._true, self._frequencies = plane.result.components, task.frequencies
        beams = (beam.covariance(pixel_matrix) for beam in plane.fitted if beam)
        self._reach = min(np.trace(covariance) ** 0.5 for covariance in beams)
        self._misses: dict[str, list[np.ndarray]] = {name: [] for name in _WIDENED}

    def add(self, trial: Trial) -> None:
        true, found = self._true, trial.components
        if not len(true):
            return
        places = (np.column_stack([table.x, table.y]) for table in (true, found))
        distance, nearest = KDTree(next(places)).query(next(places))
        found, nearest = found[distance < self._reach], nearest[distance < self._reach]
        # What a trial has split in two counts as one, and what it has not found has no flux.
        again, weights = true.copy(), np.abs(found.flux).sum(axis=1)
        again["flux"] = 0
        np.add.at(again.flux, nearest, found.flux)
        with np.errstate(divide="ignore", invalid="ignore"):
            for axis in "xy":
                sums = (
                    np.bincount(nearest, w, len(true)) for w in (weights * found[axis], weights)
                )
                again[axis] = np.divide(*sums)
            # A width is compared only where both have one.
            again["major"] = again["minor"] = np.nan
            is_shaped = (found.major > 0) & (true.major[nearest] > 0)
            for name in ("major", "minor"):
                again[name][nearest[is_shaped]] = found[name][is_shaped]
            if self._frequencies is not None:
                fit_indices(again, self._frequencies)
            for name, misses in self._misses.items():
                misses.append((again[name] - true[name]) / true[f"{name}_error"])

    def widened(self, table: np.recarray) -> np.recarray:
        table = table.copy()
        for name, misses in self._misses.items() if len(table) else ():
            factors = _error_of(misses)
            if name == "flux":  # one for all bands is steadier
                known = np.isfinite(factors)
                squares = np.sum(factors**2, axis=1, where=known) / known.sum(axis=1).clip(1)
                factors = np.sqrt(squares)[:, None]
            table[f"{name}_error"] *= np.fmax(factors, 1)
        return table


class _Regions:
    """A flux is that of the model, plus that of the residual over the beam's area."""

    def __init__(
        self,
        plane: Plane,
        task: Task,
        pixel_matrix: np.ndarray | None,
        apertures: Sequence[Aperture],
    ) -> None:
        self._plane, self._task, self._apertures = plane, task, apertures
        self._areas = {
            band: area_of(beam.covariance(pixel_matrix))
            for band, beam in enumerate(plane.fitted[task.share.slice])
            if beam and apertures
        }
        self._misses: list[np.ndarray] = []

    def add(self, trial: Trial) -> None:
        components = _missed(trial, self._plane, self._task)
        self._misses.append(self._fluxes(trial.excess, trial.residual, components))

    def table(self) -> np.recarray:
        result, frequencies = self._plane.result, self._task.frequencies
        spectra = blank_table(len(self._apertures), self._task.share.bands)
        components = _own(result.components, self._task)
        spectra["flux"] = self._fluxes(result.diffuse, result.residual, components)
        spectra["flux_error"] = _error_of(self._misses)
        if frequencies is not None:
            fit_indices(spectra, frequencies)
            shifts = []
            for miss in self._misses:
                again = spectra.copy()
                again["flux"] += miss
                fit_indices(again, frequencies)
                shifts.append(again.alpha - spectra.alpha)
            spectra["alpha_error"] = _error_of(shifts)
        names = np.array([aperture.name for aperture in self._apertures])
        columns = ("flux", "flux_error", "alpha", "alpha_error")
        layout: list[tuple] = [
            ("name", names.dtype),
            *((name, spectra.dtype[name]) for name in columns),
        ]
        values = [names, *(spectra[name] for name in columns)]
        if self._plane.lines is not None:
            lines = self._lines(spectra.flux, self._plane.lines)
            layout += [(name, float) for name in lines]
            values += lines.values()
        return np.rec.fromarrays(values, dtype=layout)

    def _lines(self, fluxes: np.ndarray, lines: LineImages) -> dict[str, np.ndarray]:
        """Over the bands in which a region holds some of the lines' mask."""
        result, share = self._plane.result, self._task.share
        diffuse, components = continuum_of(result, share)
        blank = np.broadcast_to(np.float32(0), diffuse.shape)
        excess = fluxes - self._fluxes(diffuse, blank, components)
        touches = [
            [np.any(mask[one.box] & one.inside[band]) for one in self._apertures]
            for band, mask in zip(share.own, lines.mask, strict=True)
        ]
        is_line = share.gather(touches).T
        is_free = ~is_line & np.isfinite(excess)

        def moments(spectra: np.ndarray) -> np.ndarray:
            # What the model's continuum lacks is in the other bands too.
            level = np.sum(spectra, axis=1, where=is_free) / is_free.sum(axis=1).clip(1)
            inside = np.where(is_line, spectra - level[:, None], 0)
            return lines.axis.moments(lines.axis.powers @ inside.T)

        found = moments(excess)
        errors = _error_of([moments(excess + miss) - found for miss in self._misses])
        columns: dict[str, np.ndarray] = {}
        for name, value, error in zip(LINE_COLUMNS, found, errors, strict=True):
            columns |= {name: value, f"{name}_error": error}
        return columns

    def _fluxes(
        self, diffuse: np.ndarray, residual: np.ndarray, components: Components
    ) -> np.ndarray:
        """``(aperture, band)``, of the true sky."""
        share, gains = self._task.share, self._task.gains
        fluxes = np.full((len(share.own), len(self._apertures)), np.nan)
        for band, area in self._areas.items():
            image = diffuse[band] + residual[band] / (area * self._plane.psf_peaks[band])
            own = components.in_bands(slice(band, band + 1))
            if gains is not None:
                gain = usable(gains[band])
                image /= gain
                own = own.scaled(1 / gains_at(gain[None], *own.positions.T))
            fluxes[band] = [a.flux(share.own[band], image, own) for a in self._apertures]
        return share.gather(fluxes).T if self._apertures else fluxes.T


class _Index:
    """To first order, the shift of α is a sum over the bands of each one's miss times a lever."""

    def __init__(self, plane: Plane, task: Task, pixel_matrix: np.ndarray | None) -> None:
        self._plane, self._task, self._pixel_matrix = plane, task, pixel_matrix
        self._beam, share, result = common_beam(plane.fitted), task.share, plane.result
        self._bands = [band for band, beam in enumerate(plane.fitted[share.slice]) if beam]
        self._levers, shape = (
            cold_zeros(plane.image.shape, plane.image.dtype),
            plane.image.shape[1:],
        )
        logs = np.log(check_frequencies(task.frequencies))[share.slice]
        noise = result.noise[share.slice] / plane.psf_peaks
        self._weights = np.ones(len(logs))
        for band in self._bands:
            own = plane.fitted[share.own[band]]
            assert own is not None
            # About what smoothing to the common beam makes of it.
            growth = self._beam.major * self._beam.minor / (own.major * own.minor)
            self._weights[band] = 1 / (noise[band] * growth**0.5 or 1)
            components = _own(result.components, task)
            self._levers[band] = self._seen(
                band, result.diffuse, 0 * result.residual[band], components
            )

        def total(factors: Callable[[int], np.ndarray | float]) -> np.ndarray:
            terms = (self._levers[b].astype(float) ** 2 * factors(b) for b in self._bands)
            return share.add(terms, shape)

        with np.errstate(divide="ignore", invalid="ignore"):
            middle = total(logs.__getitem__) / total(lambda _: 1.0)
            leverage = total(lambda band: (logs[band] - middle) ** 2)
            leverage[leverage < _LEAST_LEVERAGE] = np.nan
            for band in self._bands:
                self._levers[band] = self._levers[band] * (logs[band] - middle) / leverage
        self._sums, self._squares = np.zeros((2, *shape))

    def add(self, trial: Trial) -> None:
        components = _missed(trial, self._plane, self._task)
        shifts = (
            self._levers[band] * self._seen(band, trial.excess, trial.residual[band], components)
            for band in self._bands
        )
        shift = self._task.share.add(shifts, self._sums.shape)
        self._sums += shift
        self._squares += shift**2

    def errors(self) -> np.ndarray:
        bias = (self._sums / TRIALS) ** 2
        return _half_width(bias, self._squares / TRIALS - bias)

    def _seen(
        self, band: int, sky: np.ndarray, residual: np.ndarray, components: Components
    ) -> np.ndarray:
        """Restored at the common beam, in units of its noise."""
        plane, matrix = self._plane, self._pixel_matrix
        own = plane.fitted[self._task.share.own[band]]
        assert own is not None
        image = np.add(
            *restored_parts(sky[band], residual / plane.psf_peaks[band], own, self._beam, matrix)
        )
        add_components(image, components, band, self._beam.covariance(matrix))
        return image * float(self._weights[band])

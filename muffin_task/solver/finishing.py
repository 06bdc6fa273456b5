"""From the solver's diffuse cube and components to the sky that the caller gets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from muffin_task.deconvolution.component_table import blank_table, fit_indices
from muffin_task.deconvolution.flagged_bands import interpolate_flagged
from muffin_task.deconvolution.norms import energy, finite_part, mean_flux, norm
from muffin_task.deconvolution.observation import Observation
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.result import Record
from muffin_task.operators.tiling import Tiled
from muffin_task.runtime.cold import cold_zeros
from muffin_task.runtime.team import on_spare_threads
from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import ComponentFit, Errors
from muffin_task.solver.data_terms.patch import Elsewhere
from muffin_task.solver.detection.detection import Detection
from muffin_task.solver.detection.unmeasured_flux import flux_doubt
from muffin_task.solver.iteration.stopping import compare_with_truth

_CONFIDENCE, _TOLERABLE = 3, 0.05  # in σ, and as a part of the flux


@dataclass(frozen=True)
class FinishedSky:
    """In the caller's units, but for ``components``."""

    model: np.ndarray
    diffuse: np.ndarray
    residual: np.ndarray
    support: np.ndarray
    table: np.recarray
    components: Components
    warnings: list[str]


def finish_sky(
    diffuse: Tiled, support: np.ndarray, detection: Detection, fit: ComponentFit, task: Task
) -> FinishedSky:
    """``support`` is on the atlas too, which is overwritten."""
    observation, share, (tiling, atlas) = fit.matched.observation, task.share, diffuse
    live, unit = observation.all_live, observation.flux_unit
    components, warnings, fit.is_fine = detection.components, [], detection.is_shallow
    table = blank_table(0, share.bands)
    if not len(components):
        residual = observation.residual(fit.sky(components, diffuse))
    else:
        left, errors = fit.finish(fit.start(components, diffuse, False), detection.noise.quiet)
        components, residual = left.components, left.residual
        del left
        places = np.arange(share.bands) if task.frequencies is None else np.log(task.frequencies)
        order = live[np.argsort(places[live])]
        flagged = np.setdiff1d(range(share.bands), live)
        for spectrum in components.fluxes.T if len(flagged) else ():
            spectrum[flagged] = np.interp(places[flagged], places[order], spectrum[order])
        table = _tabulate(components, errors, unit, task.frequencies)
        if fit.is_pinned and task.places is not None:
            table["x_error"], table["y_error"] = task.places.x_error, task.places.y_error
        else:
            table = table[np.argsort(-np.abs(table.flux.mean(axis=1)), kind="stable")].view(
                np.recarray
            )
    if task.settings.has_components and not detection.is_shallow and share.any(atlas):
        doubt = _CONFIDENCE * flux_doubt(diffuse, residual, fit.matched, fit.noise)
        flux = mean_flux(share, np.abs(atlas)) + np.abs(components.fluxes).sum() / share.bands
        if doubt > _TOLERABLE * flux:
            warnings.append(
                "the data hardly constrain the total flux, which could be off by "
                f"{doubt / flux:.0%} or more, since the array sees little of the broadest "
                "emission. Add shorter baselines"
            )
    if task.settings.applied_reweighting == "local":
        interpolate_flagged(atlas, live, task.frequencies, share)
        atlas *= support
    atlas *= unit
    model = whole = _whole(diffuse.plane, residual)
    allowed = np.broadcast_to(tiling.scatter(support), residual.shape)
    if len(components):
        drawn, allowed = fit.sky(components).plane, allowed.copy()

        def with_components(band: int) -> np.ndarray:
            points = drawn(band)
            allowed[band] |= points != 0
            return diffuse.plane(band) + unit * points

        model = _whole(with_components, residual)
    return FinishedSky(
        model, whole, observation.for_caller(residual), allowed, table, components, warnings
    )


def _whole(plane: Callable[[int], np.ndarray], like: np.ndarray) -> np.ndarray:
    cube = cold_zeros(like.shape, like.dtype)
    on_spare_threads(lambda band: cube.__setitem__(band, plane(band)), range(len(cube)))
    return cube


def describe_sky(
    sky: FinishedSky, observation: Observation, truth: np.ndarray | None, record: Record
) -> None:
    """Let the history end with the figures of the result."""
    share = observation.share
    squares = share.gather(
        on_spare_threads(lambda plane: energy(finite_part(plane).astype(float)), list(sky.residual))
    )
    record["flux"] = mean_flux(share, sky.model)
    record["residual_rms"] = float(np.sqrt(squares.sum() / observation.valid_count))
    if truth is not None:
        error = truth - (sky.model / observation.flux_unit).astype(truth.dtype)
        compare_with_truth(observation, error, norm(share, truth), record, Elsewhere())


def _tabulate(
    components: Components, errors: Errors, unit: float, frequencies: np.ndarray | None
) -> np.recarray:
    table = blank_table(*components.fluxes.shape[::-1])
    table["y"], table["x"] = components.positions.T
    table["y_error"], table["x_error"] = errors.positions.T
    table["flux"], table["flux_error"] = unit * components.fluxes.T, unit * errors.fluxes.T
    if frequencies is not None:
        fit_indices(table, frequencies)
    return table

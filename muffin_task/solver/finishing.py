"""From the solver's diffuse cube and components to the sky that the caller gets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from muffin_task.deconvolution.component_table import blank_table, fit_indices
from muffin_task.deconvolution.flagged_bands import interpolate_flagged
from muffin_task.deconvolution.norms import energy, finite_part, mean_flux, norm
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.result import Result, new_record
from muffin_task.deconvolution.tabulated_sky import table_of
from muffin_task.operators.tiling import Tiled
from muffin_task.options.settings import Settings
from muffin_task.runtime.cold import cold_zeros
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import on_spare_threads
from muffin_task.sky.components import Components
from muffin_task.solver.components.errors import Errors, shape_errors
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.components.last_fit import last_fit
from muffin_task.solver.data_terms.patch import Elsewhere
from muffin_task.solver.detection.unmeasured_flux import flux_doubt
from muffin_task.solver.iteration.stopping import compare_with_truth
from muffin_task.solver.stages import allowed_of, regularisation_of, sample_of
from muffin_task.solver.state import SolverState
from muffin_task.solver.work import Work

_CONFIDENCE, _TOLERABLE = 3, 0.05  # in σ, and as a part of the flux
_GEOMETRY = ("x", "y", "major", "minor", "angle")


def finish(work: Work, state: SolverState) -> Result:
    """Fit the components once more, and bring all to the caller's units."""
    task, observation = work.task, work.observation
    settings, share = task.settings, task.share
    fit, diffuse = work.fit(state.white), state.diffuse
    unit = observation.flux_unit
    if len(state.components):
        left, errors = last_fit(fit, state)
        state.components = _through_flagged(left.components, observation.all_live, task.frequencies)
        residual = left.residual
        del left
        table = _tabulate(state.components, errors, unit, task, fit.is_pinned)
    else:
        residual = observation.residual(fit.sky(state.components, diffuse))
        table = blank_table(0, share.bands)
    warnings = _of_stopping(state.stop_reason, settings)
    if settings.has_components and not state.is_shallow and share.any(diffuse.atlas):
        warnings += _doubts(diffuse, state.components, residual, fit, state.flux_noise)
    allowed = allowed_of(work, state)
    if settings.applied_reweighting == "local":
        interpolate_flagged(diffuse.atlas, observation.all_live, task.frequencies, share)
        diffuse.atlas[...] *= allowed.atlas
    model = cube = _whole(lambda band: unit * diffuse.plane(band), residual)
    if len(state.components):
        drawn = fit.sky(state.components).plane
        model = _whole(lambda band: cube[band] + unit * drawn(band), residual)
    residual = observation.for_caller(residual)
    is_kept = work.cycle.number and state.stop_reason == "converged"
    state.left = sample_of(residual, allowed, observation.beam) if is_kept else None
    regularisation = regularisation_of(work, state)
    weights = {name: value * regularisation.units.weight for name, value in state.weights.items()}
    if settings.has_components and state.stop_reason != "no_emission":
        if not work.history:
            work.history.append(new_record(1, "solving", change=0.0, **weights))
        _describe(model, residual, work)
    return Result(
        model=model,
        diffuse=cube,
        components=table,
        residual=residual,
        history=work.history,
        stop_reason=state.stop_reason,
        deconvolver="muffin",
        mu=weights["mu"] if settings.mu is None else settings.mu,
        gamma=weights["gamma"] if settings.gamma is None else settings.gamma,
        reweighting=settings.applied_reweighting,
        noise_model="white" if state.white else "interferometer",
        noise=share.gather(regularisation.noise * observation.dirty_units),
        band_weights=share.gather(regularisation.band_weights),
        support=np.broadcast_to(allowed.cube(), residual.shape),
        survey_iterations=state.survey_iterations,
        timings={},
        warnings=warnings,
    )


def _of_stopping(reason: str, settings: Settings) -> list[str]:
    if reason == "no_emission":
        return ["no emission stands out from the noise, so the model is empty"]
    if reason == "niter" and settings.tol:
        return [f"not converged after {settings.iteration_limit} iterations; raise niter"]
    return []


def _doubts(
    diffuse: Tiled,
    components: Components,
    residual: np.ndarray,
    fit: ComponentFit,
    noise: np.ndarray,
) -> list[str]:
    share = fit.matched.observation.share
    doubt = _CONFIDENCE * flux_doubt(diffuse, residual, fit.matched, noise)
    flux = mean_flux(share, np.abs(diffuse.atlas)) + np.abs(components.fluxes).sum() / share.bands
    if not doubt > _TOLERABLE * flux:
        return []
    return [
        f"the data hardly constrain the total flux, which could be off by {doubt / flux:.0%} or "
        "more, since the array sees little of the broadest emission. Add shorter baselines, or a "
        "map with single_dish (--single-dish)"
    ]


def _through_flagged(
    components: Components, live: np.ndarray, frequencies: np.ndarray | None
) -> Components:
    """With the fluxes of flagged bands interpolated."""
    fluxes = components.fluxes.copy()
    interpolate_flagged(fluxes, live, frequencies, Share(len(fluxes)))
    return replace(components, fluxes=fluxes * components.lives)


def _whole(plane: Callable[[int], np.ndarray], like: np.ndarray) -> np.ndarray:
    cube = cold_zeros(like.shape, like.dtype)
    on_spare_threads(lambda band: cube.__setitem__(band, plane(band)), range(len(cube)))
    return cube


def _describe(model: np.ndarray, residual: np.ndarray, work: Work) -> None:
    """Let the history end with the figures of the result."""
    observation, truth, record = work.observation, work.overrides.truth, work.history[-1]
    share = observation.share
    squares = share.gather(
        on_spare_threads(lambda plane: energy(finite_part(plane).astype(float)), list(residual))
    )
    record["flux"] = mean_flux(share, model)
    record["residual_rms"] = float(np.sqrt(squares.sum() / observation.valid_count))
    if truth is not None:
        error = truth - (model / observation.flux_unit).astype(truth.dtype)
        compare_with_truth(observation, error, norm(share, truth), record, Elsewhere())


def _tabulate(
    components: Components, errors: Errors, unit: float, task: Task, is_pinned: bool
) -> np.recarray:
    """The brightest first, or else in the order of those to which they are pinned."""
    table = table_of(components.scaled(unit))
    table["y_error"], table["x_error"] = errors.positions.T
    table["flux_error"] = unit * errors.fluxes.T
    for name, values in shape_errors(components.shapes, errors).items():
        table[f"{name}_error"] = values
    if task.frequencies is not None:
        fit_indices(table, task.frequencies)
    if is_pinned and task.pinned is not None:
        for name in _GEOMETRY:
            table[f"{name}_error"] = task.pinned[f"{name}_error"]
        return table
    return table[np.argsort(-np.abs(table.flux.mean(axis=1)), kind="stable")].view(np.recarray)

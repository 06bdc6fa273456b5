"""The stages of a minor cycle. Each takes the solver's state a step further."""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np

from muffin_task.deconvolution.levels import is_slight, levels_of
from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.runtime.state import unwrap
from muffin_task.solver.components.joint import JointSky, tiling_for
from muffin_task.solver.components.matched_filter import MatchedFilter
from muffin_task.solver.data_terms.patch import Patch, make_patch
from muffin_task.solver.detection.noise import Noise
from muffin_task.solver.detection.survey import Survey
from muffin_task.solver.iteration.epochs import Epochs
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps, StepRule
from muffin_task.solver.iteration.stopping import History, Monitor
from muffin_task.solver.priors.debiasing import debias
from muffin_task.solver.priors.refining import Refining
from muffin_task.solver.priors.regularisation import Regularisation
from muffin_task.solver.state import SolverState, empty_sky
from muffin_task.solver.tuning.richest_part import is_too_little_to_tune, patch_for_tuning
from muffin_task.solver.tuning.self_tuning import (
    LEAST_ITERATIONS_TO_TUNE,
    RiskEstimator,
    SelfTuning,
    choose_descent,
)
from muffin_task.solver.work import Iterating, Work

logger = logging.getLogger(__name__)

_SIGNIFICANT = 10  # a model with a norm below this many times the noise is all but empty
_BESIDE_COMPONENTS = 0.03  # and so is one with this part of the norm of the components within it


def survey(work: Work, state: SolverState) -> Iterator[Iterating]:
    """Find the noise, the components and the support, unless the user has given all that."""
    settings, overrides, observation = work.task.settings, work.overrides, work.observation
    has_support = overrides.support is not None and settings.noise_model != "auto"
    if not (_is_plain(work) and has_support and overrides.noise is not None):
        yield Survey(work, state)
        if work.guesses.support is not None:
            state.support = state.support | work.guesses.support
        return
    state.noise = Noise.even(overrides.noise, observation.shape)
    state.outline = np.ones(observation.shape, bool)
    state.support = np.broadcast_to(state.outline, observation.data.shape)
    state.is_inherited = not state.is_first
    state.diffuse = empty_sky(observation, Tiling.whole(observation.shape))
    if work.given.base is not None:
        for band, plane in enumerate(state.diffuse.atlas):
            plane[...] = work.given.base(band)


def confine(work: Work, state: SolverState) -> None:
    """Draw the atlas around the support, and put the first estimate on it."""
    overrides, observation = work.overrides, work.observation
    reweighting = work.task.settings.applied_reweighting
    support = _support_in_use(work, state)
    _announce(work, state, support)
    # Other priors are those of the paper, whose wavelets span the image.
    tiling = Tiling.whole(observation.shape)
    if reweighting == "local":
        earlier = state.diffuse.tiling if state.is_inherited else None
        tiling = tiling_for(work.fit(state.white), state.components, support, earlier)
    work.guard.check(tiling.shape, is_surveyed=False)
    if not (state.is_inherited and tiling == state.diffuse.tiling):
        state.variables = None
        state.left = None
    state.diffuse = state.diffuse.on(tiling)
    estimate = state.diffuse.atlas
    if reweighting == "paper" and overrides.start is not None:
        estimate[...] = overrides.start  # the paper takes α and β from the starting model
    estimate *= tiling.gather(support)
    state.balance = regularisation_of(work, state).balance


def refine(work: Work, state: SolverState) -> Iterator[Iterating]:
    """Let a new estimate and its local weights improve each other."""
    is_local = work.task.settings.applied_reweighting == "local"
    allowed = allowed_of(work, state)
    state.step = state.survey_step
    if state.is_inherited or state.is_shallow or not is_local:
        return
    if not work.task.share.any(allowed.atlas):
        return
    joint = JointSky(work.fit(state.white), state.components, allowed)
    refining = Refining(
        _patch(work, state),
        joint,
        regularisation_of(work, state),
        state.step,
        lambda done: work.task.progress("survey", state.survey_iterations + done),
    )
    yield refining
    state.components = joint.components_after(refining.run)
    state.survey_iterations += refining.iterations
    state.step = refining.steps.primal


def weigh(work: Work, state: SolverState) -> None:
    """Take the weights that are known, and end the cycle if there is nothing to solve for."""
    settings, share, guesses = work.task.settings, work.task.share, work.guesses
    regularisation = regularisation_of(work, state)
    typical = regularisation.typical
    allowed = allowed_of(work, state)
    if state.is_shallow:
        state.stop_reason = "deferred"
    elif settings.tol and not share.any(allowed.atlas):
        state.stop_reason = "converged" if len(state.components) else "no_emission"
    elif _is_foretold(work, state, allowed):
        state.stop_reason = "converged"
    elif state.factors:
        pass
    elif guesses.weights and guesses.noise is not None:
        noise = regularisation.noise * work.observation.dirty_units
        scale = share.median(noise / guesses.noise) if settings.noise is None else 1
        unit = regularisation.units.weight / scale
        state.factors = {n: guesses.weights[n] / unit / typical[n] for n in settings.tuned}
    elif settings.tuning == "auto" and settings.iteration_limit >= LEAST_ITERATIONS_TO_TUNE:
        noise_level = regularisation.scales.flux
        if is_too_little_to_tune(state.diffuse.atlas, work.observation, noise_level):
            state.factors = dict.fromkeys(settings.tuned, 1.0)
    known = {name: factor * typical[name] for name, factor in state.factors.items()}
    state.weights = regularisation.starting_weights() | known


def tune(work: Work, state: SolverState) -> Iterator[Iterating]:
    """Only the weights are kept, so that the result owes nothing to where they started."""
    settings = work.task.settings
    is_open = settings.tuned and not (state.factors or state.stop_reason)
    if not is_open or settings.iteration_limit < LEAST_ITERATIONS_TO_TUNE:
        return
    regularisation = regularisation_of(work, state)
    part = patch_for_tuning(_patch(work, state, _start(work)), regularisation.scales.flux)
    epochs = _epochs(work, state, part, None, settings.tuned)
    run = epochs.run
    yield SelfTuning(
        epochs,
        RiskEstimator(run, part, regularisation.noise, regularisation.white, settings.seed),
        choose_descent(settings, regularisation),
        calibrate=not regularisation.white and settings.noise is None,
    )
    part.terms.learn_from(run.problem.term)
    prior, unit = run.problem.prior, regularisation.units.weight
    message = "tuned to mu %.3g and gamma %.3g, for reweighting %r"
    logger.info(message, prior.mu * unit, prior.gamma * unit, settings.applied_reweighting)
    state.weights = {"mu": prior.mu, "gamma": prior.gamma}
    state.factors = {n: state.weights[n] / regularisation.typical[n] for n in settings.tuned}


def solve(work: Work, state: SolverState) -> Iterator[Iterating]:
    """Iterate to the end, and give the diffuse cube back what the priors took."""
    if state.stop_reason:
        return
    settings, tiling = work.task.settings, state.diffuse.tiling
    patch = _patch(work, state, _start(work))
    # A shift is linear only nearly, and nothing would follow to make up for that.
    joint = JointSky(work.fit(state.white), state.components, allowed_of(work, state), False)
    epochs = _epochs(work, state, patch, joint)
    run = epochs.run
    state.diffuse = Tiled(tiling, run.marked)
    yield epochs
    state.stop_reason = epochs.stop_reason
    if state.stop_reason == "converged":
        logger.info("the solver settled after %d iterations", len(work.history))
    state.components = joint.components_after(run)
    model, whole = run.model, run.whole_model()
    if work.cycle.number:
        model = model.copy()
        state.variables = {
            "problem": run.problem.state(),
            "run": run.variables(),
            "steps": epochs.steps.state(),
        }
    state.diffuse = Tiled(tiling, model)
    del epochs, run
    if settings.has_components and work.task.share.any(model):
        matched = MatchedFilter(patch.observation, bool(state.white))
        residual = patch.observation.residual(whole)
        debias(model, residual, patch.support, matched, settings.positivity)


def allowed_of(work: Work, state: SolverState) -> Tiled:
    """Where the diffuse cube may have flux."""
    return Tiled.of(_support_in_use(work, state), state.diffuse.tiling)


def regularisation_of(work: Work, state: SolverState) -> Regularisation:
    settings, estimate = work.task.settings, state.diffuse.atlas
    noise = _noise_in_use(work, state)
    return Regularisation(
        settings, work.observation, estimate, bool(state.white), noise, state.balance
    )


def sample_of(residual: np.ndarray, allowed: Tiled, beam: float) -> np.ndarray:
    """About one pixel in each beam of the support."""
    sparse = np.s_[..., :: max(int(beam), 1), :: max(int(beam), 1)]
    planes = np.array([allowed.tiling.gather(plane)[sparse].copy() for plane in residual])
    return np.where(allowed.atlas[sparse], planes, 0)


def _is_foretold(work: Work, state: SolverState, allowed: Tiled) -> bool:
    """Whether the host's residual is so near to ours that solving again would gain nothing."""
    if state.left is None:
        return False
    left = sample_of(work.cycle.residual, allowed, work.observation.beam)
    if left.shape != state.left.shape:
        return False  # new weights have changed the beam
    levels = partial(levels_of, work.task.share, np.zeros(len(left), bool), left)
    return is_slight(levels(state.left), levels())


def _is_plain(work: Work) -> bool:
    settings = work.task.settings
    return settings.applied_reweighting == "none" and not settings.tuned


def _noise_in_use(work: Work, state: SolverState) -> np.ndarray:
    return state.noise.levels if work.overrides.noise is None else work.overrides.noise


def _support_in_use(work: Work, state: SolverState) -> np.ndarray:
    support = state.support if work.overrides.support is None else work.overrides.support
    support = work.terms.knowable(support, bool(state.white))
    window = work.observation.window
    return support if window is None else support & window


def _announce(work: Work, state: SolverState, support: np.ndarray) -> None:
    observation, share = work.observation, work.task.share
    fractions = [np.count_nonzero(plane) / plane.size for plane in support]
    logger.info(
        "%s noise, rms %s; %d components, and diffuse emission in %.1f%% of the cube",
        "white" if state.white else "interferometer",
        work.task.stated(share.median(_noise_in_use(work, state) * observation.dirty_units)),
        len(state.components),
        100 * share.gather(np.broadcast_to(fractions, observation.bands)).mean(),
    )
    if work.overrides.support is not None and state.is_first and observation.is_truncated(support):
        logger.warning(
            "the mask is wider than half the PSF, so sidelobes beyond the PSF's edge may be "
            "taken for emission; use mask 'auto', or a PSF of twice the image's size"
        )


def _start(work: Work) -> np.ndarray | None:
    """The whole sky from which to solve, if that is not the first estimate."""
    observation = work.observation
    if work.guesses.model is not None:
        return (work.guesses.model / observation.flux_unit).astype(observation.dtype)
    is_papers = _is_plain(work) and work.task.settings.solver == "paper"
    if work.overrides.start is None and is_papers and not work.given.base:
        return np.zeros(observation.data.shape, observation.dtype)  # as the authors
    return work.overrides.start


def _patch(work: Work, state: SolverState, start: np.ndarray | None = None) -> Patch:
    sky = state.components, state.diffuse, allowed_of(work, state).atlas, state.noise
    return make_patch(work.terms, work.fit(state.white), *sky, start, work.overrides.truth)


def _epochs(
    work: Work,
    state: SolverState,
    patch: Patch,
    joint: JointSky | None,
    derivatives: tuple[str, ...] = (),
) -> Epochs:
    settings = work.task.settings
    regularisation = regularisation_of(work, state)
    floor = _SIGNIFICANT * regularisation.scales.flux
    if joint and joint.embedded:
        floor = max(floor, _BESIDE_COMPONENTS * joint.embedded.norm)
    monitor = Monitor(patch, floor)
    run = regularisation.start_run(patch, state.weights, joint)
    if derivatives:
        run.differentiate(derivatives)
    steps: StepRule = AdaptiveSteps(regularisation.step_for(state.weights, state.step))
    if settings.solver == "paper":
        steps = regularisation.paper_steps(run.problem)
    if state.variables is not None:
        # A run on new data goes on from the last one's prior and variables.
        earlier = unwrap(state.variables)
        state.variables = None
        run.problem.restore(earlier["problem"])
        run.restore_variables(earlier["run"])
        run.switch_to(run.problem, run.data)
        steps.restore(earlier["steps"])
    history = History(regularisation.units, work.task.progress, work.history)
    history.component_flux = state.components.fluxes.sum() / work.task.share.bands
    return Epochs(run, steps, monitor, history, settings.iteration_limit, settings.tol)

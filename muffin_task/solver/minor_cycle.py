"""One minor cycle, from the observation to the result: survey, refining, tuning, solving."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from muffin_task.deconvolution.observation import Given
from muffin_task.deconvolution.overrides import check_overrides
from muffin_task.deconvolution.protocol import Cycle, Pause, Snapshot, Task
from muffin_task.deconvolution.result import Result, new_record
from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.runtime.state import ByBand, Saved, State, unwrap
from muffin_task.solver.components.joint import JointSky, tiling_for
from muffin_task.solver.components.matched_filter import MatchedFilter
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.data_terms.patch import Patch, Sky, make_patch
from muffin_task.solver.detection.detection import Detection, announce
from muffin_task.solver.detection.survey import Survey, component_fit
from muffin_task.solver.finishing import describe_sky, finish_sky
from muffin_task.solver.iteration.epochs import Epochs
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps, StepRule
from muffin_task.solver.iteration.stopping import History, Monitor
from muffin_task.solver.memory import MemoryGuard
from muffin_task.solver.priors.debiasing import debias
from muffin_task.solver.priors.refining import Refining
from muffin_task.solver.priors.regularisation import Regularisation, Weights
from muffin_task.solver.tuning.richest_part import is_too_little_to_tune, patch_for_tuning
from muffin_task.solver.tuning.self_tuning import (
    LEAST_ITERATIONS_TO_TUNE,
    RiskEstimator,
    SelfTuning,
    choose_descent,
)
from muffin_task.solver.warm_start import WarmStart, sample_of, variables_of

logger = logging.getLogger(__name__)

_SIGNIFICANT = 10  # a model with a norm below this many times the noise is all but empty
_BESIDE_COMPONENTS = 0.03  # and so is one with this part of the norm of the components within it


class Stage(Protocol):
    def advance(self) -> Iterator[int]:
        """Do the work. Wherever `state` could carry it on, yield the iterations just done."""

    def state(self) -> State: ...

    def restore(self, saved: Saved) -> None: ...


class MinorCycle:
    """Each stage's arrays go before the next one's come, which sets the peak memory."""

    def __init__(
        self,
        terms: DataTerms,
        task: Task,
        warm: WarmStart | None,
        resumed: Snapshot,
        pause: Pause,
        guard: MemoryGuard,
    ) -> None:
        self._terms, self._observation, self._warm = terms, terms.observation, warm
        self._settings, self._share, self._progress = task.settings, task.share, task.progress
        self._overrides = check_overrides(self._settings, self._observation)
        self._task, self._resumed, self._pause, self._guard = task, resumed, pause, guard
        self._saved: State = resumed.workspace.pop("cycle", {})
        self._is_exact = bool(self._saved)
        self._is_plain = self._settings.applied_reweighting == "none" and not self._settings.tuned
        self._records = list(resumed.history)
        self._finished: State = {}  # what the finished stages have left
        self._detection: Detection
        self._warnings: list[str] = []
        self._timings: dict[str, float] = {}
        self.snapshot: Callable[[], Snapshot] = Snapshot
        self.warm_start: WarmStart | None = None  # for the next cycle

    def run(self, cycle: Cycle, given: Given) -> Result:
        settings = self._settings
        with self._timed("survey"):
            diffuse = self._prepare(cycle, given)
        warm, beam = self._warm, self._observation.beam
        sample = partial(sample_of, support=self._support, beam=beam)
        if warm and not (self._detection.inherited and warm.tiling == diffuse.tiling):
            warm.variables = warm.left = None
        weights = self._regularisation.starting_weights()
        reason, variables, factors = "converged", None, {}
        if self._detection.is_shallow:
            reason = "deferred"
        elif settings.tol and not self._share.any(self._support.atlas):
            if not len(self._detection.components):
                self._warnings.append(
                    "no emission stands out from the noise, so the model is empty"
                )
                reason = "no_emission"
        elif warm and warm.foretold(sample(cycle.residual), self._share):
            weights, factors, variables = self._carried(weights), warm.factors, warm.variables
        else:
            patch = self._patch(diffuse, self._start(given))
            self._finished["weights"] = weights = self._choose_weights(patch, weights)
            del self._finished["estimate"], diffuse
            self._finished["patch"] = patch.state()
            factors = {
                name: weights[name] / self._regularisation.typical[name] for name in settings.tuned
            }
            with self._timed("solving"):
                if "patch" in self._saved:
                    patch = patch.restored(unwrap(self._saved.pop("patch")))
                diffuse, reason, variables = self._solve(patch, weights, bool(cycle.number))
                del patch, self._finished["patch"]
        result = self._result(diffuse, weights, reason, bool(cycle.number))
        unit, tiling = self._observation.flux_unit, diffuse.tiling
        left = sample(result.residual) if cycle.number and reason == "converged" else None
        self.warm_start = WarmStart(unit, self._detection, factors, tiling, variables, left)
        return replace(result, _findings=replace(self.warm_start, variables=None).state())

    def _solve(self, patch: Patch, weights: Weights, keep: bool) -> tuple[Tiled, str, State | None]:
        """Also returns why it stopped and, if they are to be kept, its variables."""
        # A shift is linear only nearly, and nothing would follow to make up for that.
        joint = JointSky(self._fit, self._detection.components, self._support, movable=False)
        epochs = self._start_epochs(patch, weights, joint)
        run = epochs.run
        self._drive("solving", epochs, lambda: self._describe(run.model, weights))
        self._detection = replace(self._detection, components=joint.components_after(run))
        if (reason := epochs.stop_reason) == "converged":
            logger.info("the solver settled after %d iterations", len(self._records))
        elif self._settings.tol:
            self._warnings.append(f"not converged after {epochs.niter} iterations; raise niter")
        variables = variables_of(run, epochs.steps) if keep else None
        model, whole = run.model.copy() if keep else run.model, run.whole_model()
        epochs = run = None  # type: ignore[assignment]
        if self._settings.has_components and self._share.any(model):
            matched = MatchedFilter(patch.observation, self._detection.white)
            residual = patch.observation.residual(whole)
            debias(model, residual, patch.support, matched, self._settings.positivity)
        return Tiled(self._support.tiling, model), reason, variables

    def _drive(self, name: str, stage: Stage, describe: Callable[[], Snapshot]) -> None:
        if name in self._saved:
            stage.restore(unwrap(self._saved.pop(name)))

        def snapshot() -> Snapshot:
            workspace = {"cycle": {**self._finished, name: stage.state()}}
            return replace(describe(), stage=name, history=self._records, workspace=workspace)

        self.snapshot = snapshot
        try:
            for iterations in stage.advance():
                self._pause(iterations)
        finally:
            self.snapshot = Snapshot

    def _describe(self, model: np.ndarray, weights: Weights | None = None) -> Snapshot:
        observation, detection = self._observation, self._detection
        found = {n: w * self._regularisation.units.weight for n, w in (weights or {}).items()}
        sky = self._fit.sky(detection.components, Tiled(self._support.tiling, model))
        model = np.array([sky.plane(band) * observation.flux_unit for band in range(len(model))])
        return Snapshot(
            model=model,
            support=np.broadcast_to(detection.support, model.shape),
            noise=detection.noise.levels * observation.dirty_units,
            weights=found or self._resumed.weights,
        )

    def _prepare(self, cycle: Cycle, given: Given) -> Tiled:
        """Find what the settings leave open, and the first estimate."""
        settings, overrides, observation = self._settings, self._overrides, self._observation
        reweighting, finished, saved = settings.applied_reweighting, self._finished, self._saved
        if "detection" in saved:
            self._detection = Detection.from_saved(unwrap(saved.pop("detection")))
            tiling = Tiling.from_state(saved.pop("tiling"))
            blank = np.zeros((observation.bands, *tiling.shape), observation.dtype)
            diffuse, is_new = Tiled(tiling, unwrap(saved.pop("estimate", blank))), False
        else:
            diffuse, is_new = self._survey(cycle, given), True
        detection = self._detection
        self._fit = component_fit(MatchedFilter(observation, detection.white), self._task)
        self._fit.noise = detection.flux_noise
        support = detection.support if overrides.support is None else overrides.support
        support = self._terms.knowable(support, detection.white)
        support = support if observation.window is None else support & observation.window
        noise = detection.noise.levels if overrides.noise is None else overrides.noise
        announce(detection, noise, support, observation, self._task.unit)
        if overrides.support is not None and not self._warm and observation.is_truncated(support):
            logger.warning(
                "the mask is wider than half the PSF, so sidelobes beyond the PSF's edge may be "
                "taken for emission; use mask 'auto', or a PSF of twice the image's size"
            )
        if is_new:
            # Other priors are those of the paper, whose wavelets span the image.
            tiling = Tiling.whole(observation.shape)
            if reweighting == "local":
                earlier = self._warm.tiling if self._warm and detection.inherited else None
                tiling = tiling_for(self._fit, detection.components, support, earlier)
            self._guard.check(tiling.shape)
            diffuse = diffuse.on(tiling)
        self._support, estimate = Tiled.of(support, tiling), diffuse.atlas
        finished |= {"detection": detection.state(), "tiling": tiling.state()}
        finished["estimate"] = ByBand(estimate)

        if reweighting == "paper" and overrides.start is not None:
            estimate[...] = overrides.start  # the paper takes α and β from the starting model
        estimate *= self._support.atlas
        self._regularisation = Regularisation(
            settings, observation, estimate, detection.white, noise
        )
        if "regularisation" in saved:
            self._regularisation.restore(unwrap(saved.pop("regularisation")))
        finished["regularisation"] = self._regularisation.state()
        finished["step"] = saved.pop("step") if "step" in saved else self._refine(diffuse)
        finished["detection"] = self._detection.state()
        return diffuse

    def _start(self, given: Given) -> np.ndarray | None:
        """The whole sky from which to solve, if that is not the first estimate."""
        resumed, start = self._resumed, self._overrides.start
        if resumed.stage == "solving" and resumed.model is not None and not self._is_exact:
            return (resumed.model / self._observation.flux_unit).astype(self._observation.dtype)
        if start is None and self._is_plain and self._settings.solver == "paper" and not given.base:
            return np.zeros(self._observation.data.shape, self._observation.dtype)  # as the authors
        return start

    def _patch(self, diffuse: Tiled, start: np.ndarray | None = None) -> Patch:
        detection, truth = self._detection, self._overrides.truth
        sky = Sky(detection.components, diffuse, self._support.atlas, detection.noise)
        return make_patch(self._terms, self._fit, sky, start, truth)

    def _survey(self, cycle: Cycle, given: Given) -> Tiled:
        settings, overrides, observation = self._settings, self._overrides, self._observation
        earlier = self._warm.detection if self._warm else None
        if (
            self._is_plain
            and settings.noise_model != "auto"
            and overrides.noise is not None
            and overrides.support is not None
        ):
            is_white = settings.noise_model == "white"
            assumed = Detection.assumed(observation, overrides.noise, is_white)
            self._detection = replace(assumed, inherited=earlier is not None)
            model = np.zeros(observation.data.shape, observation.dtype)
            for band in range(len(model) if given.base else 0):
                model[band] = given.base(band)  # type: ignore[misc]
            return Tiled(Tiling.whole(observation.shape), model)
        # Below this, the errors of the PSF would pass for sources until the next major cycle.
        may_defer = cycle.may_defer and settings.has_components
        floor = may_defer * cycle.psf_error * given.peaks
        survey = Survey(self._terms, self._task, given, floor, self._guard)
        survey.start(earlier)
        self._drive("survey", survey, Snapshot)
        self._detection = self._with_resumed(survey.detection)
        return survey.model

    def _with_resumed(self, detection: Detection) -> Detection:
        """Another version's support still holds. Its estimate would give other priors."""
        if self._resumed.support is None:
            return detection
        return replace(detection, support=detection.support | self._resumed.support)

    def _refine(self, diffuse: Tiled) -> float | None:
        """Returns the primal step to go on with."""
        detection, is_local = self._detection, self._settings.applied_reweighting == "local"
        has_model = "refining" in self._saved or self._share.any(diffuse.atlas)
        if detection.inherited or detection.is_shallow or not (is_local and has_model):
            return detection.step
        joint = JointSky(self._fit, detection.components, self._support)
        refining = Refining(
            self._patch(diffuse),
            joint,
            self._regularisation,
            detection.step,
            lambda done: self._progress("survey", detection.iterations + done),
        )
        self._drive("refining", refining, lambda: self._describe(diffuse.atlas))
        self._detection = replace(
            detection,
            components=joint.components_after(refining.run),
            iterations=detection.iterations + refining.iterations,
        )
        return refining.steps.primal

    def _choose_weights(self, patch: Patch, weights: Weights) -> Weights:
        settings, regularisation, resumed = self._settings, self._regularisation, self._resumed
        if "weights" in self._saved:
            return self._saved.pop("weights")
        if self._warm and self._warm.factors:
            return self._carried(weights)
        if resumed.weights and resumed.noise is not None:
            noise = regularisation.noise * self._observation.dirty_units
            scale = self._share.median(noise / resumed.noise) if settings.noise is None else 1
            unit = regularisation.units.weight / scale
            return weights | {name: resumed.weights[name] / unit for name in settings.tuned}
        if not settings.tuned or settings.iteration_limit < LEAST_ITERATIONS_TO_TUNE:
            return weights
        if settings.tuning == "auto" and is_too_little_to_tune(patch, regularisation.scales.flux):
            return weights | {name: regularisation.typical[name] for name in settings.tuned}
        with self._timed("tuning"):
            return self._tune(patch, weights)

    def _carried(self, weights: Weights) -> Weights:
        """With the tuned ones of the last cycle, scaled to the present noise."""
        factors, typical = self._warm.factors if self._warm else {}, self._regularisation.typical
        return weights | {name: factor * typical[name] for name, factor in factors.items()}

    def _tune(self, patch: Patch, weights: Weights) -> Weights:
        """Only the weights are kept, so that the result owes nothing to where they started."""
        settings, regularisation = self._settings, self._regularisation
        part = patch_for_tuning(patch, regularisation.scales.flux)
        epochs = self._start_epochs(part, weights, None, settings.tuned)
        run = epochs.run
        tuning = SelfTuning(
            epochs,
            RiskEstimator(run, part, regularisation.noise, regularisation.white, settings.seed),
            choose_descent(settings, regularisation),
            calibrate=not regularisation.white and settings.noise is None,
        )
        self._drive("tuning", tuning, lambda: self._describe(patch.estimate))
        part.terms.learn_from(run.problem.term)
        prior, unit = run.problem.prior, regularisation.units.weight
        message = "tuned to mu %.3g and gamma %.3g, for reweighting %r"
        logger.info(message, prior.mu * unit, prior.gamma * unit, settings.applied_reweighting)
        return {"mu": prior.mu, "gamma": prior.gamma}

    def _start_epochs(
        self,
        patch: Patch,
        weights: Weights,
        joint: JointSky | None,
        derivatives: tuple[str, ...] = (),
    ) -> Epochs:
        settings, regularisation = self._settings, self._regularisation
        floor = _SIGNIFICANT * regularisation.scales.flux
        if joint and joint.embedded:
            floor = max(floor, _BESIDE_COMPONENTS * joint.embedded.norm)
        monitor = Monitor(patch, floor)
        run = regularisation.start_run(patch, weights, joint)
        if derivatives:
            run.differentiate(derivatives)
        steps: StepRule = AdaptiveSteps(regularisation.step_for(weights, self._finished["step"]))
        if settings.solver == "paper":
            steps = regularisation.paper_steps(run.problem)
        if self._warm and self._warm.variables is not None:
            self._warm.give_to(run, steps)
        history = History(regularisation.units, self._progress, self._records)
        history.component_flux = self._detection.components.fluxes.sum() / self._share.bands
        return Epochs(run, steps, monitor, history, settings.iteration_limit, settings.tol)

    def _result(self, diffuse: Tiled, weights: Weights, reason: str, keep: bool) -> Result:
        settings, regularisation = self._settings, self._regularisation
        observation, unit = self._observation, regularisation.units.weight
        with self._timed("solving"):
            sky = finish_sky(diffuse, self._support.atlas, self._detection, self._fit, self._task)
        self._detection = replace(self._detection, components=sky.components)
        if settings.has_components and reason != "no_emission":
            if not self._records:
                found = {name: weight * unit for name, weight in weights.items()}
                self._records.append(new_record(1, "solving", change=0.0, **found))
            describe_sky(sky, observation, self._overrides.truth, self._records[-1])
        return Result(
            model=sky.model,
            diffuse=sky.diffuse,
            components=sky.table,
            residual=sky.residual,
            history=self._records,
            stop_reason=reason,
            deconvolver="muffin",
            mu=weights["mu"] * unit if settings.mu is None else settings.mu,
            gamma=weights["gamma"] * unit if settings.gamma is None else settings.gamma,
            reweighting=settings.applied_reweighting,
            noise_model="white" if regularisation.white else "interferometer",
            noise=self._share.gather(regularisation.noise * observation.dirty_units),
            band_weights=self._share.gather(regularisation.band_weights),
            support=sky.support,
            survey_iterations=self._detection.iterations,
            timings=self._timings,
            warnings=self._warnings + sky.warnings,
            _drawing=self._fit.drawing(sky.components, observation.flux_unit) if keep else None,
        )

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._timings[stage] = self._timings.get(stage, 0) + time.perf_counter() - start

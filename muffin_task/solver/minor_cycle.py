"""One minor cycle, from the observation to the result: survey, refining, tuning, solving."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

import numpy as np

from muffin_task.deconvolution.norms import band_mean, norm
from muffin_task.deconvolution.overrides import check_overrides
from muffin_task.deconvolution.protocol import Cycle, Pause, Snapshot, Task
from muffin_task.deconvolution.result import Result, new_record
from muffin_task.runtime.state import ByBand, Saved, State, unwrap
from muffin_task.sky.components import Components
from muffin_task.solver.components.joint import JointSky
from muffin_task.solver.components.matched_filter import MatchedFilter
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.data_terms.patch import Patch
from muffin_task.solver.detection.survey import Detection, Survey, component_fit
from muffin_task.solver.finishing import describe_sky, finish_sky
from muffin_task.solver.iteration.epochs import Epochs
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps, StepRule
from muffin_task.solver.iteration.stopping import History, Monitor
from muffin_task.solver.priors.refining import Refining
from muffin_task.solver.priors.regularisation import Regularisation, Weights
from muffin_task.solver.tuning.richest_part import patch_for_tuning
from muffin_task.solver.tuning.self_tuning import (
    LEAST_ITERATIONS_TO_TUNE,
    RiskEstimator,
    SelfTuning,
    choose_descent,
)
from muffin_task.solver.warm_start import WarmStart, variables_of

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
        self, terms: DataTerms, task: Task, warm: WarmStart | None, resumed: Snapshot, pause: Pause
    ) -> None:
        self._terms, self._observation, self._warm = terms, terms.observation, warm
        self._settings, self._share, self._progress = task.settings, task.share, task.progress
        self._overrides = check_overrides(self._settings, self._observation)
        self._task, self._resumed, self._pause = task, resumed, pause
        self._saved: State = resumed.workspace.pop("cycle", {})
        self._is_exact = bool(self._saved)
        self._records = list(resumed.history)
        self._finished: State = {}  # what the finished stages have left
        self._detection: Detection
        self._warnings: list[str] = []
        self._timings: dict[str, float] = {}
        self.snapshot: Callable[[], Snapshot] = Snapshot
        self.warm_start: WarmStart | None = None  # for the next cycle

    def run(self, cycle: Cycle) -> Result:
        settings = self._settings
        with self._timed("survey"):
            patch = self._prepare(self._floor(cycle))
        if self._warm and not self._detection.inherited:
            self._warm.variables = None
        support, weights = patch.support, self._regularisation.starting_weights()
        model, reason, variables, factors = patch.estimate, "converged", None, {}
        if self._detection.is_shallow:
            reason = "deferred"
        elif settings.tol and not self._share.any(support):
            if not len(self._detection.components):
                self._warnings.append(
                    "no emission stands out from the noise, so the model is empty"
                )
                reason = "no_emission"
        else:
            self._finished["weights"] = weights = self._choose_weights(patch, weights)
            del self._finished["estimate"], model
            factors = {
                name: weights[name] / self._regularisation.typical[name] for name in settings.tuned
            }
            with self._timed("solving"):
                # A shift is linear only nearly, and nothing would follow to make up for that.
                joint = JointSky(self._fit, self._detection.components, support, movable=False)
                epochs = self._start_epochs(patch, weights, joint)
                del patch
                model, reason = self._solve(epochs, joint, weights)
                if cycle.number:
                    variables, model = variables_of(epochs.run, epochs.steps), model.copy()
                del epochs
        result = self._result(model, support, weights, reason)
        if cycle.number:
            self.warm_start = WarmStart(
                self._observation.flux_unit, self._detection, factors, variables
            )
        return result

    def _floor(self, cycle: Cycle) -> float:
        """Below this, the errors of the PSF would pass for sources until the next major cycle."""
        if not (cycle.may_defer and self._settings.has_components):
            return 0.0
        observation = self._observation
        base = observation.base
        residual = observation.data if base is None else observation.residual(base)
        return cycle.psf_error * float(np.abs(band_mean(self._share, residual)).max())

    def _solve(self, epochs: Epochs, joint: JointSky, weights: Weights) -> tuple[np.ndarray, str]:
        self._drive("solving", epochs, lambda: self._describe(epochs.run.model, weights))
        self._detection = replace(self._detection, components=joint.components_after(epochs.run))
        if epochs.stop_reason == "converged":
            logger.info("the solver settled after %d iterations", len(self._records))
        elif self._settings.tol:
            self._warnings.append(f"not converged after {epochs.niter} iterations; raise niter")
        return epochs.run.model, epochs.stop_reason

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
        return Snapshot(
            model=(model + self._fit.draw(detection.components)) * observation.flux_unit,
            support=np.broadcast_to(detection.support, model.shape),
            noise=detection.noise * observation.dirty_units,
            weights=found or self._resumed.weights,
        )

    def _prepare(self, floor: float) -> Patch:
        """Find what the settings leave open."""
        settings, overrides, observation = self._settings, self._overrides, self._observation
        reweighting, finished, saved = settings.applied_reweighting, self._finished, self._saved
        plain = reweighting == "none" and not settings.tuned
        if "detection" in saved:
            self._detection = Detection.from_saved(unwrap(saved.pop("detection")))
            estimate = unwrap(saved.pop("estimate", np.zeros_like(observation.data)))
        else:
            estimate = self._survey(plain, floor)
        detection = self._detection
        finished |= {"detection": detection.state(), "estimate": ByBand(estimate)}
        self._fit = component_fit(MatchedFilter(observation, detection.white), self._task)
        self._fit.noise = detection.flux_noise
        support = detection.support if overrides.support is None else overrides.support
        support = self._terms.knowable(support, detection.white)
        support = support if observation.window is None else support & observation.window
        support = np.ascontiguousarray(support)  # so that a resumed run takes the same kernels
        noise = detection.noise if overrides.noise is None else overrides.noise
        self._report(noise, support)

        if reweighting == "paper" and overrides.start is not None:
            estimate[...] = overrides.start  # the paper takes α and β from the starting model
        estimate *= support
        patch = Patch(self._terms, support, detection.quiet, estimate, estimate, overrides.truth)
        self._regularisation = Regularisation(settings, patch, detection.white, noise)
        if "regularisation" in saved:
            self._regularisation.restore(unwrap(saved.pop("regularisation")))
        finished["regularisation"] = self._regularisation.state()
        finished["step"] = saved.pop("step") if "step" in saved else self._refine(patch)
        finished["detection"] = self._detection.state()

        resumed, start = self._resumed, overrides.start
        if resumed.stage == "solving" and resumed.model is not None and not self._is_exact:
            start = self._in_own_units(resumed.model)
        elif start is None and plain and settings.solver == "paper" and observation.base is None:
            start = np.zeros_like(estimate)  # as the authors do
        return self._without_components(patch, start)

    def _without_components(self, patch: Patch, start: np.ndarray | None = None) -> Patch:
        """``start`` is a whole sky."""
        drawn, truth = self._fit.draw(self._detection.components), patch.truth
        patch = replace(patch, terms=patch.terms.without(drawn))
        if truth is not None:
            patch = replace(patch, truth=truth - drawn, truth_norm=norm(self._share, truth))
        if start is None:
            return patch
        # Where there is a component, the survey knows better how much of the flux is diffuse.
        covered = self._fit.stamps(self._detection.components).footprint(self._observation.shape)
        return replace(patch, start=np.where(covered, patch.estimate, start))

    def _survey(self, plain: bool, floor: float) -> np.ndarray:
        """Returns the first estimate."""
        settings, overrides, observation = self._settings, self._overrides, self._observation
        base, earlier = observation.base, self._warm.detection if self._warm else None
        if (
            plain
            and settings.noise_model != "auto"
            and overrides.noise is not None
            and overrides.support is not None
        ):
            everywhere = np.ones(observation.shape, bool)
            self._detection = Detection(
                overrides.noise,
                settings.noise_model == "white",
                everywhere,
                np.broadcast_to(everywhere, observation.data.shape),
                everywhere,
                Components.none(self._share.bands),
                np.ones(self._share.bands),
                inherited=earlier is not None,
            )
            return np.zeros_like(observation.data) if base is None else base.copy()
        survey = Survey(self._terms, self._task, floor)
        if base is not None and earlier is not None:
            survey.start_from(base, earlier)
        self._drive("survey", survey, Snapshot)
        self._detection = self._with_resumed(survey.detection)
        return survey.model

    def _with_resumed(self, detection: Detection) -> Detection:
        """Another version's support still holds. Its estimate would give other priors."""
        if self._resumed.support is None:
            return detection
        return replace(detection, support=detection.support | self._resumed.support)

    def _report(self, noise: np.ndarray, support: np.ndarray) -> None:
        observation, share = self._observation, self._share
        fractions = np.broadcast_to(support.mean(axis=(1, 2)), observation.bands)
        logger.info(
            "%s noise, rms %.3g%s; %d components, and diffuse emission in %.1f%% of the cube",
            "white" if self._detection.white else "interferometer",
            share.median(noise * observation.dirty_units),
            f" {self._task.unit}".rstrip(),
            len(self._detection.components),
            100 * share.gather(fractions).mean(),
        )
        if (
            self._overrides.support is not None
            and not self._warm
            and observation.is_truncated(support)
        ):
            logger.warning(
                "the mask is wider than half the PSF, so sidelobes beyond the PSF's edge may be "
                "taken for emission; use mask 'auto', or a PSF of twice the image's size"
            )

    def _refine(self, patch: Patch) -> float | None:
        """Returns the primal step to go on with."""
        detection, is_local = self._detection, self._settings.applied_reweighting == "local"
        has_model = "refining" in self._saved or self._share.any(patch.estimate)
        if detection.inherited or detection.is_shallow or not (is_local and has_model):
            return detection.step
        joint = JointSky(self._fit, detection.components, patch.support)
        refining = Refining(
            self._without_components(patch),
            joint,
            self._regularisation,
            detection.step,
            lambda done: self._progress("survey", detection.iterations + done),
        )
        self._drive("refining", refining, lambda: self._describe(patch.estimate))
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
            return weights | {
                n: f * regularisation.typical[n] for n, f in self._warm.factors.items()
            }
        if resumed.weights and resumed.noise is not None:
            noise = regularisation.noise * self._observation.dirty_units
            scale = self._share.median(noise / resumed.noise) if settings.noise is None else 1
            unit = regularisation.units.weight / scale
            return weights | {name: resumed.weights[name] / unit for name in settings.tuned}
        if not settings.tuned or settings.iteration_limit < LEAST_ITERATIONS_TO_TUNE:
            return weights
        with self._timed("tuning"):
            return self._tune(patch, weights)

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
        steps: StepRule = AdaptiveSteps(self._finished["step"])
        if settings.solver == "paper":
            steps = regularisation.paper_steps(run.problem)
        if self._warm and self._warm.variables is not None:
            self._warm.give_to(run, steps)
        history = History(regularisation.units, self._progress, self._records)
        history.component_flux = self._detection.components.fluxes.sum() / self._share.bands
        return Epochs(run, steps, monitor, history, settings.iteration_limit, settings.tol)

    def _in_own_units(self, model: np.ndarray) -> np.ndarray:
        return (model / self._observation.flux_unit).astype(self._observation.dtype)

    def _result(
        self, model: np.ndarray, support: np.ndarray, weights: Weights, reason: str
    ) -> Result:
        settings, regularisation = self._settings, self._regularisation
        observation, unit = self._observation, regularisation.units.weight
        with self._timed("solving"):
            sky = finish_sky(model, support, self._detection, self._fit, self._task)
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
        )

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._timings[stage] = self._timings.get(stage, 0) + time.perf_counter() - start

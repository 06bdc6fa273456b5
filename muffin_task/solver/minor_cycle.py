"""One minor cycle, from the observation to the result: survey, refining, tuning, solving."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

import numpy as np

from muffin_task.deconvolution.overrides import check_overrides
from muffin_task.deconvolution.protocol import Pause, Snapshot, Task
from muffin_task.deconvolution.result import Result
from muffin_task.runtime.state import ByBand, Saved, State, unwrap
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.data_terms.patch import Patch
from muffin_task.solver.detection.survey import Detection, Survey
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
        self._resumed, self._pause = resumed, pause
        self._saved: State = resumed.workspace.pop("cycle", {})
        self._is_exact = bool(self._saved)
        self._records = list(resumed.history)
        self._finished: State = {}  # what the finished stages have left
        self._timings: dict[str, float] = {}
        self.snapshot: Callable[[], Snapshot] = Snapshot
        self.warm_start: WarmStart | None = None  # for the next cycle

    def run(self, hands_over: bool) -> Result:
        settings = self._settings
        with self._timed("survey"):
            patch = self._prepare()
        if self._warm and not self._detection.inherited:
            self._warm.variables = None
        support, weights = patch.support, self._regularisation.starting_weights()
        if settings.tol and not self._share.any(support):
            logger.warning("no emission stands out from the noise, so the model is empty")
            return self._result(np.zeros_like(patch.start), support, weights, "no_emission")
        self._finished["weights"] = weights = self._choose_weights(patch, weights)
        del self._finished["estimate"]
        with self._timed("solving"):
            epochs = self._start_epochs(patch, weights)
            del patch
            self._drive("solving", epochs, lambda: self._describe(epochs.run.model, weights))
            reason, model = epochs.stop_reason, epochs.run.model
            if hands_over:
                self._hand_over(epochs, weights)
                model = model.copy()
            epochs = None  # type: ignore[assignment]
            if reason == "converged":
                logger.info("converged after %d iterations", len(self._records))
            elif settings.tol:
                logger.warning(
                    "not converged after %d iterations; raise niter", settings.iteration_limit
                )
            return self._result(model, support, weights, reason)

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
            model=model * observation.flux_unit,
            support=np.broadcast_to(detection.support, model.shape),
            noise=detection.noise * observation.dirty_units,
            weights=found or self._resumed.weights,
        )

    def _prepare(self) -> Patch:
        """Find what the settings leave open."""
        settings, overrides, observation = self._settings, self._overrides, self._observation
        reweighting, finished, saved = settings.applied_reweighting, self._finished, self._saved
        plain = reweighting == "none" and not settings.tuned
        if "detection" in saved:
            self._detection = Detection(**unwrap(saved.pop("detection")))
            estimate = unwrap(saved.pop("estimate", np.zeros_like(observation.data)))
        else:
            estimate = self._survey(plain)
        detection = self._detection
        finished |= {"detection": detection.state(), "estimate": ByBand(estimate)}
        support = detection.support if overrides.support is None else overrides.support
        support = self._terms.knowable(support, detection.white)
        support = support if observation.window is None else support & observation.window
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

        resumed = self._resumed
        if resumed.stage == "solving" and resumed.model is not None and not self._is_exact:
            return replace(patch, start=self._in_own_units(resumed.model))
        if overrides.start is not None:
            return replace(patch, start=overrides.start)
        if plain and settings.solver == "paper" and observation.base is None:
            return replace(patch, start=np.zeros_like(estimate))  # as the authors do
        return patch

    def _survey(self, plain: bool) -> np.ndarray:
        """Returns the first estimate."""
        settings, overrides, observation = self._settings, self._overrides, self._observation
        base, earlier = observation.base, self._warm.detection if self._warm else None
        white = {"white": True, "interferometer": False}.get(settings.noise_model)
        everywhere = np.ones(observation.shape, bool)
        if (
            plain
            and white is not None
            and overrides.noise is not None
            and overrides.support is not None
        ):
            detection = Detection(overrides.noise, white, everywhere[None], everywhere)
            self._detection = replace(detection, inherited=earlier is not None)
            return np.zeros_like(observation.data) if base is None else base.copy()
        survey = Survey(self._terms, settings.positivity, white, self._progress)
        if base is not None:
            survey.start_from(base, earlier)

        def describe() -> Snapshot:
            self._detection = survey.detection
            return self._describe(survey.model)

        self._drive("survey", survey, describe)
        self._detection = self._with_resumed(survey.detection)
        return survey.model

    def _with_resumed(self, detection: Detection) -> Detection:
        """Another version's support and noise still hold. Its estimate would give other priors."""
        resumed, observation = self._resumed, self._observation
        if resumed.stage == "survey" or resumed.support is None or resumed.noise is None:
            return detection
        support = self._share.union(np.logical_or.reduce(resumed.support))
        noise = resumed.noise / np.where(observation.live, observation.dirty_units, np.nan)
        return replace(detection, support=detection.support | support, noise=noise)

    def _report(self, noise: np.ndarray, support: np.ndarray) -> None:
        observation, share = self._observation, self._share
        fractions = np.broadcast_to(support.mean(axis=(1, 2)), observation.bands)
        logger.info(
            "%s noise, rms %.3g; the support covers %.1f%% of the image",
            "white" if self._detection.white else "interferometer",
            share.median(noise * observation.dirty_units),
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
        if detection.inherited or not (is_local and has_model):
            return detection.step
        refining = Refining(
            patch, self._regularisation, detection.step, detection.iterations, self._progress
        )
        self._drive("refining", refining, lambda: self._describe(patch.estimate))
        self._detection = replace(detection, iterations=refining.iterations)
        return refining.next_step()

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
        epochs = self._start_epochs(part, weights, settings.tuned)
        run = epochs.run
        tuning = SelfTuning(
            epochs,
            RiskEstimator(run, part, regularisation.noise, regularisation.white, settings.seed),
            choose_descent(settings, regularisation, self._detection.sidelobes),
            calibrate=not regularisation.white and settings.noise is None,
        )
        self._drive("tuning", tuning, lambda: self._describe(patch.estimate))
        part.terms.learn_from(run.problem.term)
        prior, unit = run.problem.prior, regularisation.units.weight
        message = "tuned to mu %.3g and gamma %.3g, for reweighting %r"
        logger.info(message, prior.mu * unit, prior.gamma * unit, settings.applied_reweighting)
        return {"mu": prior.mu, "gamma": prior.gamma}

    def _start_epochs(
        self, patch: Patch, weights: Weights, derivatives: tuple[str, ...] = ()
    ) -> Epochs:
        settings, regularisation = self._settings, self._regularisation
        monitor = Monitor(patch, floor=_SIGNIFICANT * regularisation.scales.flux)
        run = regularisation.start_run(patch, weights)
        if derivatives:
            run.differentiate(derivatives)
        steps: StepRule = AdaptiveSteps(self._finished["step"], skip_points=True)
        if settings.solver == "paper":
            steps = regularisation.paper_steps(run.problem)
        if self._warm and self._warm.variables is not None:
            self._warm.give_to(run, steps)
        history = History(regularisation.units, self._progress, self._records)
        return Epochs(run, steps, monitor, history, settings.iteration_limit, settings.tol)

    def _hand_over(self, epochs: Epochs, weights: Weights) -> None:
        typical = self._regularisation.typical
        self.warm_start = WarmStart(
            self._observation.flux_unit,
            self._detection,
            {name: weights[name] / typical[name] for name in self._settings.tuned},
            variables_of(epochs.run, epochs.steps),
        )

    def _in_own_units(self, model: np.ndarray) -> np.ndarray:
        return (model / self._observation.flux_unit).astype(self._observation.dtype)

    def _result(
        self, model: np.ndarray, support: np.ndarray, weights: Weights, reason: str
    ) -> Result:
        settings, regularisation = self._settings, self._regularisation
        observation, unit = self._observation, regularisation.units.weight
        residual = observation.for_caller(observation.residual(model))
        model *= observation.flux_unit
        return Result(
            model=model,
            residual=residual,
            history=self._records,
            stop_reason=reason,
            deconvolver="muffin",
            mu=weights["mu"] * unit if settings.mu is None else settings.mu,
            gamma=weights["gamma"] * unit if settings.gamma is None else settings.gamma,
            reweighting=settings.applied_reweighting,
            noise_model="white" if regularisation.white else "interferometer",
            noise=self._share.gather(regularisation.noise * observation.dirty_units),
            band_weights=self._share.gather(regularisation.band_weights),
            support=np.broadcast_to(support, model.shape),
            survey_iterations=self._detection.iterations,
            timings=self._timings,
        )

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._timings[stage] = time.perf_counter() - start

"""The survey's fit of the diffuse emission, whose priors press harder than the final ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.norms import norm
from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.dictionary import Dictionary
from muffin_task.operators.tiling import Tiled
from muffin_task.runtime.state import Saved, State
from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import ComponentFit, Left
from muffin_task.solver.components.joint import JointSky
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.data_terms.patch import cut_out
from muffin_task.solver.detection.noise import Noise, Uptake
from muffin_task.solver.detection.uptake import UptakeProbe
from muffin_task.solver.iteration.primal_dual import Iteration
from muffin_task.solver.iteration.problem import Prior, Problem
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps
from muffin_task.solver.priors.reweighting import few_bands_factor, local_prior
from muffin_task.solver.priors.scales import noise_scales

COARSE_BASES = ("db2", "db3")
EPOCH = 8  # iterations
MOST_EPOCHS = 6  # in one round
_MU, _GAMMA = 0.5, 2.0  # in units of the gradient's noise
_KNEE = 1.0
_EPOCH_COST = 3  # of a pixel, over that in one look at the image
_SETTLED_MODEL = 0.02  # relative change in one epoch
_NEGLIGIBLE = 5.0  # a change, in units of the noise, that no search could find


class Fit(NamedTuple):
    model: Tiled
    unconstrained: Tiled  # unlike the model, it fits the data closely after a few iterations
    components: Components
    uptake: Uptake  # as it was, if it is not probed
    epochs: int
    is_settled: bool


class CoarseFit:
    """It carries its iteration on from round to round, for as long as the atlas stays."""

    def __init__(
        self,
        terms: DataTerms,
        fit: ComponentFit,
        positive: bool,
        probe: UptakeProbe,
        steps: AdaptiveSteps,
    ) -> None:
        self._terms = terms
        self._fit = fit
        self._positive = positive
        self._white = fit.matched.white
        self._probe = probe
        self.steps = steps
        self._run: Iteration | None = None
        self._twin: Iteration | None = None
        self._twin_noise = 1.0  # the level to which its probe was scaled
        self._saved: State = {}

    @property
    def is_running(self) -> bool:
        return self._run is not None or "run" in self._saved

    def state(self) -> State:
        return {
            "steps": self.steps.state(),
            "run": self._run and self._run.variables(),
            "twin": self._twin and self._twin.variables(),
            "twin_noise": self._twin_noise,
        }

    def restore(self, saved: Saved) -> None:
        self.steps.restore(saved["steps"])
        self._twin_noise = saved["twin_noise"]
        self._saved = {name: saved[name] for name in ("run", "twin") if saved[name]}

    def start_again(self) -> None:
        """From whatever model it is next given."""
        self._run = self._twin = None
        self._saved = {}
        self.steps.forget_run()

    def run(
        self,
        model: Tiled,
        left: Left,
        support: Tiled,
        noise: Noise,
        is_probed: bool,
        count: Callable[[int], None],
    ) -> Fit:
        """A few epochs. All is on the atlas of ``model``, and ``count`` is told of each."""
        tiling = model.tiling
        share = self._terms.observation.share
        for earlier in filter(None, (self._run, self._twin)):
            earlier.release_term()
        joint = JointSky(self._fit, left.components, support)
        terms = cut_out(self._terms, self._fit, left.components, left.diffuse, left.residual)[0]
        term, data = terms.term(self._white, joint.support, model.atlas)
        observation = terms.observation
        dictionary = Dictionary(COARSE_BASES, tiling.shape, observation.dtype)
        unevenness = noise.unevenness.on(tiling)

        def prior_for(estimate: np.ndarray) -> Prior:
            return self._prior(observation, dictionary, noise.levels, unevenness, estimate)

        prior = prior_for(model.atlas)
        problem = Problem(
            term, prior.beta, prior, dictionary, support.atlas, self._positive, share,
            joint.embedded, observation.flattening,
        )  # fmt: skip
        run = self._run_on(problem, data, model.atlas)
        level = share.median(noise.levels)
        twin = None
        if is_probed:
            twin = self._twin_of(run, self._probe.added_to(data, tiling, noise), level)
        self._twin = twin
        # A small atlas gets as much time as the next look at the whole image will take.
        most = math.prod(tiling.image) // (_EPOCH_COST * math.prod(tiling.shape))
        for epochs in range(1, min(max(most, 1), MOST_EPOCHS) + 1):
            if epochs > 1:
                problem.prior = prior_for(run.model)
            for each in filter(None, (run, twin)):
                each.ease_constraints()
            self.steps.run_epoch(run, EPOCH, twin)
            count(EPOCH)
            allowed = max(_SETTLED_MODEL * norm(share, run.model), _NEGLIGIBLE * level)
            is_settled = norm(share, run.model, run.marked) <= allowed
            run.mark()
            if is_settled:
                break
        self._terms.learn_from(term)
        uptake = noise.uptake if twin is None else self._probe.uptake(run, twin, tiling, noise)
        return Fit(
            Tiled(tiling, run.model), Tiled(tiling, run.x[0]), joint.components_after(run), uptake,
            epochs, is_settled,
        )  # fmt: skip

    def _run_on(self, problem: Problem, data: np.ndarray, start: np.ndarray) -> Iteration:
        if self._run is None:
            self._run = Iteration(problem, data, start.copy(), self._terms.observation.team)
            if "run" in self._saved:
                self._run.restore_variables(self._saved.pop("run"))
        self._run.switch_to(problem, data)
        return self._run

    def _twin_of(self, run: Iteration, data: np.ndarray, level: float) -> Iteration:
        """It is kept, since a new one would follow the probe further than its priors allow."""
        twin = self._twin
        if twin is None:
            twin = run.twin(data)
            if "twin" in self._saved:
                twin.restore_variables(self._saved.pop("twin"))
        twin.scale_departure(run, level / self._twin_noise)
        self._twin_noise = level
        twin.switch_to(run.problem, data)
        return twin

    def _prior(
        self,
        observation: Observation,
        dictionary: Dictionary,
        levels: np.ndarray,
        unevenness: np.ndarray,
        estimate: np.ndarray,
    ) -> Prior:
        # Weighting by noise here would feed back: a band that is fitted less looks noisier.
        weights = observation.live.astype(float)
        scales = noise_scales(observation, self._white, weights, levels)
        mu = _MU * few_bands_factor(len(observation.all_live))
        prior = Prior(mu * scales.gradient, _GAMMA * scales.gradient, beta=weights)
        return local_prior(prior, estimate, dictionary, observation, scales, _KNEE, unevenness)

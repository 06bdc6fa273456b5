"""Step sizes: the paper's fixed ones, and the fast solver's, which adjust themselves."""

from functools import partial
from typing import Protocol

import numpy as np

from muffin_task.deconvolution.norms import norm
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.solver.iteration.primal_dual import Iteration, Steps
from muffin_task.solver.iteration.problem import Prior, Problem

_PAPER_DUAL_SHARE = 0.25
_RELAXATION = 1.85
_OPENING = 4  # iterations that find the steps' order of magnitude
_BALANCE = 0.6
_LEAST_SHARE = 0.03
_STEP_RANGE = (1 / 5, 30)  # of the dual steps, around the ratio of the dual and primal norms
_CURVATURE_MARGIN = 4
_SAMPLING = (31, 11, 11)  # the duals are bounded, so a sample of each gives its norm


class StepRule(Protocol):
    patience: int  # the fewest iterations over which a standstill shows convergence

    def state(self) -> State: ...

    def restore(self, saved: Saved) -> None: ...

    def next(self, problem: Problem, last: bool) -> Steps:
        """The steps of the coming iteration, which may be the ``last`` of its epoch."""

    def observe(self, run: Iteration, last: bool) -> None:
        """Learn from the iteration just made."""

    def follow_weights(self, run: Iteration, old: Prior, new: Prior) -> None:
        """Prepare the run for a change of μ and γ."""


class PaperSteps:
    """Algorithm 1.

    Without ``tau``, it is 0.9 of the largest that converges. Without ``sigma``, the duals take a
    fixed part of the step condition at the weights of ``problem``.
    """

    patience = 200

    def __init__(self, problem: Problem, sigma: float | None, tau: float | None) -> None:
        self._lipschitz = problem.largest(problem.band_weights * problem.term.lipschitz)
        self._sigma = sigma or _PAPER_DUAL_SHARE * self._lipschitz / (_dual_norm(problem) or 1.0)
        self._tau = tau

    def state(self) -> State:
        return {"sigma": self._sigma}

    def restore(self, saved: Saved) -> None:
        self._sigma = saved["sigma"]

    def next(self, problem: Problem, last: bool) -> Steps:
        bound = self._lipschitz / 2 + self._sigma * _dual_norm(problem)
        return Steps(self._tau or 0.9 / (bound or 1.0), self._sigma, self._sigma)

    def observe(self, run: Iteration, last: bool) -> None:
        """The steps are fixed."""

    def follow_weights(self, run: Iteration, old: Prior, new: Prior) -> None:
        """The paper keeps U and V, so their products with the weights change."""
        for ratio, states in (
            (new.mu / old.mu if old.mu else 1.0, (run.u, run.spatial_push)),
            (new.gamma / old.gamma if old.gamma else 1.0, (run.v, run.spectral_push)),
        ):
            for state in states:
                state *= ratio


def _dual_norm(problem: Problem) -> float:
    """‖μβW_s‖² + ‖γαW_λ‖². The operators are block diagonal, so the largest weights decide."""
    prior = problem.prior
    spatial = (prior.mu * problem.largest(prior.beta) * _largest(prior.atoms)) ** 2
    spectral = (max(prior.gamma, prior.mean or 0) * _largest(prior.alpha)) ** 2
    return spatial * problem.dictionary.norm_squared + spectral


def _largest(weights: np.ndarray | None) -> float:
    return 1.0 if weights is None else float(weights.max())


class AdaptiveSteps:
    """Sets each dual step to the distance that its variable moves over that of the model.

    Distances are taken over epochs that grow with the run. Within a single iteration the two
    always look balanced, and steps that change ever more rarely preserve convergence.
    """

    patience = 10

    def __init__(self, primal: float | None = None) -> None:
        self._duals = np.full(3, 1 / (3 * (primal or 1)))  # σ_u ‖W_s‖², σ_v, σ_q
        self._age = 0 if primal is None else _OPENING
        self._marks: list[np.ndarray] | None = None  # of the duals, at the end of the last epoch

    def state(self) -> State:
        marks = self._marks and {str(n): ByBand(mark) for n, mark in enumerate(self._marks)}
        return {"duals": self._duals, "age": self._age, "marks": marks}

    def restore(self, saved: Saved) -> None:
        self._duals, self._age, marks = saved["duals"], saved["age"], saved["marks"]
        self._marks = marks and list(marks.values())

    @property
    def primal(self) -> float:
        return float(1 / self._duals.sum())

    def forget_run(self) -> None:
        """The next one has other duals, perhaps of other shapes."""
        self._marks = None

    def run_epoch(self, run: Iteration, length: int, twin: Iteration | None = None) -> None:
        """The ``twin`` takes the same steps."""
        for left in reversed(range(length)):
            steps = self.next(run.problem, last=left == 0)
            run.step(steps)
            if twin is not None:
                twin.step(steps)
            self.observe(run, last=left == 0)

    def next(self, problem: Problem, last: bool) -> Steps:
        # Changing the steps would amplify the swing of over-relaxation; a plain step ends it.
        plain = last or self._age < _OPENING
        spatial, spectral, constraint = self._duals.tolist()
        spatial /= problem.dictionary.norm_squared
        return Steps(self.primal, spatial, spectral, constraint, 1.0 if plain else _RELAXATION)

    def observe(self, run: Iteration, last: bool) -> None:
        self._age += 1
        if last or self._age <= _OPENING:
            self._balance(run, keep=last)
        # With an indefinite A the iteration is stable only while 1/τ dominates its negative part.
        problem = run.problem
        curvature = problem.largest(problem.band_weights * problem.term.negative_curvature)
        self._duals *= max(1.0, _CURVATURE_MARGIN * curvature * self.primal)

    def follow_weights(self, run: Iteration, old: Prior, new: Prior) -> None:
        """The next clip brings the duals within their new bounds."""

    def _balance(self, run: Iteration, keep: bool) -> None:
        # The DCT keeps norms, so W_λᵀv serves for v, and lies with the rank's bands.
        duals = (d[0].reshape(len(run.model), -1) for d in (run.u, run.spectral_push, run.q))
        measure = partial(norm, run.share)
        state = [run.model, *(d[:, ::n] for d, n in zip(duals, _SAMPLING, strict=True))]
        sizes = np.array(list(map(measure, state)))
        moves = sizes
        if self._marks is not None:
            moves = np.array(list(map(measure, state, [run.marked, *self._marks])))
        if keep:
            self._marks = [part.copy() for part in state[1:]]
        if not (moves[0] > 0 and sizes[0] > 0 and moves[1:].any() and sizes[1:].any()):
            return
        scale = np.sqrt(np.multiply(_SAMPLING, (run.problem.dictionary.norm_squared, 1, 1)))
        wanted = _BALANCE * scale * moves[1:] / moves[0]
        typical = np.sum(scale * sizes[1:]) / sizes[0]
        total = np.clip(wanted.sum(), *np.multiply(_STEP_RANGE, typical))
        shares = np.maximum(wanted / wanted.sum(), _LEAST_SHARE)
        wanted = total * shares / shares.sum()
        self._duals = wanted if self._age <= _OPENING else np.sqrt(wanted * self._duals)

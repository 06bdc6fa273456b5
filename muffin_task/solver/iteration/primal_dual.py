"""The primal-dual iteration of Condat and Vũ, in the paper's form and in the fast one.

With f the data term, and u, v the dual variables of the two priors::

    x̃ = (x − τ (∇f(x) + W_sᵀu + W_λᵀv))₊           paper: Algorithm 1
    x̃ = prox_τf (x − τ (W_sᵀu + W_λᵀv + q))         fast
    ũ = clip(u + σ_u W_s (2x̃ − x), ±μβ)
    ṽ = clip(v + σ_v W_λ (2x̃ − x), ±γα)
    q̃ = z − (z)₊,  z = q + σ_q (2x̃ − x)             fast
    each variable moves ρ times the way to its tilde

The duals are the paper's U and V times their weights, so that its σ_u is σ(μβ)² and its σ_v is
σ(γα)². (·)₊ also zeroes what is outside the
support. The fast form takes the data term by its proximal step, so that τ is free of the PSF, and
in exchange needs q to hold the constraints. It converges when τ (σ_u ‖W_s‖² + σ_v + σ_q) ≤ 1 and
ρ < 2. `embedded` explains how compact components join in.

Arrays are indexed ``(track, band, ...)``; see `muffin_task.operators.duals` for tracks. Each
rank holds its own bands, except of v, of which it holds every coefficient of its own pixels.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from muffin_task.operators.duals import DualStep
from muffin_task.operators.jit import kernel
from muffin_task.runtime.spectra import SpectraExchange
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.runtime.team import Team
from muffin_task.solver.data_terms.protocol import BandFit
from muffin_task.solver.iteration.embedded import PACE
from muffin_task.solver.iteration.problem import Problem


@dataclass(frozen=True)
class Steps:
    primal: float
    spatial: float
    spectral: float
    constraint: float = 0.0  # 0 selects the paper's form
    relaxation: float = 1.0


class Movement(NamedTuple):
    """Sums of squares over one iteration, and the model's flux."""

    primal: float
    constraint: float
    model_change: float
    model: float
    flux: float
    spatial: float
    spectral: float


class Iteration:
    """The state of one run on one cube of data."""

    _CUBES = ("x", "models", "u", "q", "spatial_push", "spectral_push")
    _STATE = (*_CUBES, "v")

    def __init__(self, problem: Problem, data: np.ndarray, start: np.ndarray, team: Team) -> None:
        """The run takes ``start`` over: it becomes `marked`, and changes with every `mark`."""
        self.team, self.share, self.marked = team, problem.share, start
        self._spectra = SpectraExchange(self.share, start[0].size, problem.spectral.width)
        self.derivatives: tuple[str, ...] = ()  # by the logarithm of which weight, from track 1
        # Pages that are never written, as in a band without support, take no memory.
        blank: Callable[[], np.ndarray] = partial(np.zeros, (1, *start.shape), start.dtype)
        self.x, self.models = blank(), blank()  # unlike x, always within the constraints
        for band in np.flatnonzero(~problem.is_dark).tolist():
            self.x[0, band] = self.models[0, band] = start[band]
        self.u = np.zeros((1, len(start), problem.dictionary.size), start.dtype)
        self.v = np.zeros((1, self.share.bands, len(self._spectra.own)), start.dtype)
        self.q = blank()
        self.spatial_push = blank()  # W_sᵀu + q
        self.spectral_push = blank()  # W_λᵀv; within a step, 2x̃ − x
        self._fits: list[BandFit] = []
        self.switch_to(problem, data)

    @property
    def model(self) -> np.ndarray:
        return self.models[0]

    def variables(self) -> State:
        """The part of the state that outlasts a change of problem."""
        cubes = {name: getattr(self, name) for name in self._CUBES}
        cubes["v"] = self._spectra.to_bands(self.v)
        return {"marked": ByBand(self.marked)} | {n: ByBand(c, axis=1) for n, c in cubes.items()}

    def restore_variables(self, saved: Saved) -> None:
        self.marked[...] = saved["marked"]
        for name in self._CUBES:
            setattr(self, name, saved[name])
        self.v = self._spectra.to_pixels(saved["v"])

    def state(self) -> State:
        fits = {str(track): fit.state() for track, fit in enumerate(self._fits)}
        given = {"problem": self.problem.state(), "data": ByBand(self.data)}
        return {**self.variables(), "amounts": ByBand(self.amounts), **given, "fits": fits}

    def restore(self, saved: Saved) -> None:
        self.problem.restore(saved["problem"])
        self._fits.clear()
        self.restore_variables(saved)
        data = saved["data"]
        self.switch_to(self.problem, self.data if np.array_equal(data, self.data) else data)
        self.amounts = saved["amounts"]
        for track, fit in enumerate(self._fits):
            fit.restore(saved["fits"][str(track)])

    def whole_model(self) -> np.ndarray:
        """The model, with what the embedded components have gained. It may be `model` itself."""
        if not (embedded := self.problem.embedded):
            return self.model
        return np.array(list(map(embedded.stamps.draw, self.model.copy(), self.amounts)))

    def mark(self) -> None:
        """End an epoch: from here on, the model's movement is measured anew."""
        self.marked[...] = self.model

    def gradient(self, band: int, image: np.ndarray) -> np.ndarray:
        """Of the band's data term, without its weight."""
        return self._fits[0].gradient(band, image)

    def differentiate(self, weights: tuple[str, ...]) -> None:
        """From now on carry the derivatives by these of "mu" and "gamma", and no others."""
        self.derivatives = weights
        for name in self._STATE:
            state = getattr(self, name)
            tracks = np.zeros((1 + len(weights), *state.shape[1:]), state.dtype)
            tracks[0] = state[0]
            setattr(self, name, tracks)
        self.switch_to(self.problem, self.data)

    def twin(self, data: np.ndarray) -> "Iteration":
        """A run in the same state and on the same problem, with other data."""
        twin = copy.copy(self)
        for name in self._STATE:
            setattr(twin, name, getattr(self, name).copy())
        twin.switch_to(self.problem, data)
        return twin

    def scale_departure(self, other: "Iteration", factor: float) -> None:
        """Multiply its difference from the other run. `switch_to` must follow."""
        for name in self._STATE:
            own, theirs = getattr(self, name), getattr(other, name)
            own -= theirs
            own *= factor
            own += theirs

    def release_term(self) -> None:
        """Free the data term before its successor is built. `switch_to` must follow."""
        del self.problem, self.data
        self._fits.clear()

    def switch_to(self, problem: Problem, data: np.ndarray) -> None:
        """Carry on from the present state, with another data term but the same dictionary."""
        self.problem, self.data = problem, data
        shape = problem.embedded.shape if problem.embedded else (0, 1)
        self.amounts = np.zeros((len(self.model), *shape))  # c of the embedded components
        self._fits = [problem.term.fit(None if n else data, x) for n, x in enumerate(self.x)]

    def ease_constraints(self) -> None:
        """Halve q. What it built up under heavier priors would otherwise be slow to drain."""
        self.q *= 0.5
        self.spatial_push -= self.q

    def step(self, steps: Steps) -> Movement:
        change = self.amounts
        if embedded := self.problem.embedded:
            steps = replace(steps, primal=steps.primal / (1 + PACE))
            change = embedded.descend((self.spatial_push[0], self.spectral_push[0]), steps.primal)
        by_band = self.team.map(partial(self._step_band, steps, change), range(len(self.model)))
        self.amounts += steps.relaxation * change
        by_block: list[float] = []

        def step_spectra(spectra: np.ndarray, pixels: range) -> None:
            step_block = partial(self._step_block, steps, spectra, pixels.start)
            by_block.extend(self.team.map(step_block, self.problem.spectral.blocks(pixels)))

        self._flatten()
        self._spectra.update(self.spectral_push.reshape(*self.x.shape[:2], -1), step_spectra)
        self._flatten()
        sums = np.column_stack([by_band, np.full(len(by_band), sum(by_block) / len(by_band))])
        return Movement._make(self.share.gather(sums).sum(axis=0).tolist())

    def _flatten(self) -> None:
        """It is its own adjoint."""
        if self.problem.flattening is not None:
            self.spectral_push *= self.problem.flattening

    def _step_band(self, steps: Steps, change: np.ndarray, band: int) -> tuple[float, ...]:
        problem, weight = self.problem, float(self.problem.band_weights[band])
        allowed = problem.support[band % len(problem.support)]
        if problem.is_dark[band]:
            self.spectral_push[:, band] = 0
            return (0.0,) * (len(Movement._fields) - 1)
        tracks = len(self.x)
        free = np.empty(allowed.shape if tracks > 1 else (0, 0), bool)
        for track, fit in enumerate(self._fits):
            x, push = self.x[track, band], self.spatial_push[track, band]
            ahead = self.spectral_push[track, band]
            target = _descend(x, push, ahead, steps.primal)
            if weight and problem.embedded:
                draw, amounts = problem.embedded.stamps.draw, self.amounts[band]
                shift, start = 1 / (steps.primal * weight), draw(x.copy(), amounts)
                target = fit.proximal(band, draw(target, amounts), shift, start)
                draw(target, -amounts - change[band])
            elif weight and steps.constraint:
                target = fit.proximal(band, target, 1 / (steps.primal * weight), x)
            elif weight:
                target -= steps.primal * weight * fit.gradient(band, x)
            moved = _constrain(
                target, x, self.q[track, band], self.models[track, band], ahead, push,
                allowed, problem.positive, free, track, steps.constraint, steps.relaxation,
            )  # fmt: skip
            if track == 0:
                sums = moved
        return *sums, self._step_wavelets(steps, band)

    def _step_wavelets(self, steps: Steps, band: int) -> float:
        prior, dictionary = self.problem.prior, self.problem.dictionary
        rule = self._rule(steps, steps.spatial, "mu", prior.mu * prior.beta[band])
        return dictionary.step_dual(
            self.spectral_push, self.u, band, rule, self.spatial_push, prior.atoms
        )

    def _step_block(self, steps: Steps, spectra: np.ndarray, origin: int, block: range) -> float:
        prior, origins = self.problem.prior, (origin, self._spectra.own.start)
        rule = self._rule(steps, steps.spectral, "gamma", prior.gamma)
        return self.problem.spectral.step_dual(
            spectra, self.v, block, rule, spectra, prior.alpha, prior.mean, origins
        )

    def _rule(self, steps: Steps, step: float, name: str, bound: float) -> DualStep:
        return DualStep(
            float(step),
            float(bound),
            extrapolation=steps.relaxation - 1,  # which synthesises the relaxed dual variable
            relaxation=steps.relaxation,
            step_follows_bound=not steps.constraint,
            bound_track=self.derivatives.index(name) + 1 if name in self.derivatives else 0,
        )


@kernel
def _descend(x: np.ndarray, push: np.ndarray, other_push: np.ndarray, step: float) -> np.ndarray:
    target, step = np.empty_like(x), x.dtype.type(step)
    for row in range(x.shape[0]):
        for i in range(x.shape[1]):
            target[row, i] = x[row, i] - step * (push[row, i] + other_push[row, i])
    return target


@kernel
def _constrain(
    target: np.ndarray,
    x: np.ndarray,
    q: np.ndarray,
    model: np.ndarray,
    ahead: np.ndarray,
    push: np.ndarray,
    allowed: np.ndarray,
    positive: bool,
    free: np.ndarray,
    track: int,
    step: float,
    relaxation: float,
) -> tuple[float, float, float, float, float]:
    """Apply positivity and the support: through q, or without a ``step`` by projecting x̃.

    Track 0 records in ``free`` where no constraint binds, for its derivatives to follow.
    Returns the first five sums of `Movement`.
    """
    real = x.dtype.type
    zero, floor = real(0), real(0 if positive else -np.inf)
    dual, inverse = step > 0, real(1 / step if step > 0 else 0)
    step, relaxation, recorded = real(step), real(relaxation), free.size > 0
    primal = constraint = change = norm = flux = 0.0
    for row in range(x.shape[0]):
        row_primal = row_constraint = row_change = row_norm = row_flux = zero
        for i in range(x.shape[1]):
            old, new, old_q = x[row, i], target[row, i], q[row, i]
            loose = new + new - old + inverse * old_q if dual else new
            if track:
                unbound = free[row, i]
            else:
                unbound = allowed[row, i] & (not loose <= floor)
                if recorded:
                    free[row, i] = unbound
            feasible = loose if unbound else zero
            new = new if dual else feasible
            q_change = step * (loose - feasible) - old_q
            row_primal += (new - old) * (new - old)
            row_constraint += q_change * q_change
            row_change += (feasible - model[row, i]) * (feasible - model[row, i])
            row_norm += feasible * feasible
            row_flux += feasible
            ahead[row, i] = new + new - old
            x[row, i] = old + relaxation * (new - old)
            push[row, i] = q[row, i] = old_q + relaxation * q_change
            model[row, i] = feasible
        primal, constraint = primal + row_primal, constraint + row_constraint
        change, norm, flux = change + row_change, norm + row_norm, flux + row_flux
    return primal, constraint, change, norm, flux

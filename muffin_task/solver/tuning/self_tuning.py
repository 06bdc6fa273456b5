"""The paper's self-tuning: μ and γ step down the gradient of a risk while the iteration runs.

`SelfTuning` is Algorithm 5, ADA-PT. The risk is estimated without the true sky.

With A and b as in `data_terms.protocol`, it is Σ w_l (x − x*)ᵀA(x − x*): under white
noise the paper's ‖H(x − x*)‖². A second run on y + εδ, where δ is noise of the data's own kind,
measures how much of the noise the model follows. With π = (b̄ − b) / ε, each band adds::

    risk      xᵀAx − 2 xᵀb + 2 (s²/ε) ⟨x̄ − x, π⟩ + constant        (PSURE-FDMC)
    gradient  2 ⟨Ax − b, x′⟩ + 2 (s²/ε) ⟨x̄′ − x′, π⟩               (SUGAR)

The constant is ‖y‖² − Ns² under white noise. Under an interferometer's it is x*ᵀHx*, which is
unknown and left out.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from muffin_task.options.settings import Settings
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.solver.data_terms.patch import Patch
from muffin_task.solver.iteration.epochs import Epochs
from muffin_task.solver.iteration.primal_dual import Iteration
from muffin_task.solver.iteration.stopping import diverged
from muffin_task.solver.priors.regularisation import Regularisation
from muffin_task.solver.tuning.probe import draw_probe, match_probe

_INTERVAL = 10  # the paper's Δ
LEAST_ITERATIONS_TO_TUNE = 4 * _INTERVAL
_LOUDEST_PROBE = 1.25  # in units of the noise; what the residual has beyond that is not noise
_EPSILON = 0.25  # in units of the noise: more biases the risk, less makes its gradient scatter
_LARGEST_STEP = np.log(3)
_SETTLED_STEP = 0.15
_PULL = 150  # the risk, in fitted samples of noise, that a factor of e from the typical must gain
_RANGE = 30  # the factor allowed on either side of the typical weight
# The risk takes calibration errors for sky, and would drop both priors to fit them. So the product
# of the two weights keeps this part of its typical value.
_LEAST_PRODUCT = 0.4
_LEAST_UPDATES, _MAX_UPDATES = 3, 15


class SelfTuning:
    """Iterates until the weights settle. The run of ``epochs`` must carry their derivatives."""

    def __init__(
        self, epochs: Epochs, estimator: "RiskEstimator", descent: "Descent", calibrate: bool
    ) -> None:
        self._epochs, self._estimator, self._descent = epochs, estimator, descent
        self._calibrate = calibrate

    def state(self) -> State:
        return {name: part.state() for name, part in self._parts().items()}

    def restore(self, saved: Saved) -> None:
        for name, part in self._parts().items():
            part.restore(saved[name])

    def advance(self) -> Iterator[int]:
        epochs, estimator = self._epochs, self._estimator
        if not epochs.age:
            # The derivatives start from zero, and need an epoch to take shape.
            yield from epochs.finish_epoch("tuning", _INTERVAL, estimator.twin)
        while epochs.present or self._is_worth_going_on():
            if self._calibrate and not epochs.present:
                estimator.calibrate()
            yield from epochs.finish_epoch("tuning", _INTERVAL, estimator.twin)
            self._update_weights(estimator.estimate())

    def _parts(self) -> "dict[str, Epochs | RiskEstimator | Descent]":
        return {"epochs": self._epochs, "estimator": self._estimator, "descent": self._descent}

    def _is_worth_going_on(self) -> bool:
        """Half of the iterations are kept for solving, and an exact fit has no noise to weigh."""
        epochs = self._epochs
        noisy = not epochs.monitor.inexactness < epochs.tol
        return epochs.remaining > epochs.niter // 2 and noisy and not self._descent.settled

    def _update_weights(self, risk: "Risk") -> None:
        run, history = self._epochs.run, self._epochs.history
        problem, names, units = run.problem, run.derivatives, history.units
        record = history.records[-1]
        if not np.isfinite([risk.value, *risk.misfit, *risk.relief]).all():
            raise diverged(record["iteration"], "the risk is no longer finite")
        weights = np.array([getattr(problem.prior, name) for name in names])
        gradient = (risk.misfit - risk.relief) / weights * units.cost / units.weight
        by_name = dict(zip(names, gradient.tolist(), strict=True))
        record["risk"] = risk.value * units.cost
        record["risk_gradient_mu"] = by_name.get("mu")
        record["risk_gradient_gamma"] = by_name.get("gamma")
        updated = dict(zip(names, self._descent.update(weights, risk).tolist(), strict=True))
        prior = replace(problem.prior, **updated)
        for follower in (run, self._estimator.twin):
            self._epochs.steps.follow_weights(follower, problem.prior, prior)
        problem.prior = prior


class Risk(NamedTuple):
    """The gradient, by the logarithm of each tuned weight, is ``misfit − relief``."""

    value: float
    misfit: np.ndarray  # how much worse the data are fitted as the weight grows
    relief: np.ndarray  # how much less of the noise is followed


class RiskEstimator:
    """Owns the perturbed twin of ``run``, which the caller must step along with it."""

    def __init__(
        self, run: Iteration, patch: Patch, noise: np.ndarray, white: bool, seed: int
    ) -> None:
        self._run, self._noise, self._white = run, noise, white
        self._quiet = patch.quiet
        self._observation = observation = patch.observation
        self._live = observation.live_bands
        self._probe = np.zeros_like(run.data)  # s δ

        def draw(band: int) -> None:
            self._probe[band] = noise[band] * draw_probe(observation, band, white, seed)

        run.team.map(draw, self._live)
        self.twin = run.twin(run.data + _EPSILON * self._probe)

    def state(self) -> State:
        return {"probe": ByBand(self._probe), "twin": self.twin.state()}

    def restore(self, saved: Saved) -> None:
        self._probe = saved["probe"]
        self.twin.restore(saved["twin"])

    def calibrate(self) -> None:
        """Match the probe to the residual in the patch's quiet pixels."""
        run, twin, valid = self._run, self.twin, self._observation.valid
        residual = self._observation.residual(run.x[0])

        def match(band: int, followed: np.ndarray) -> None:
            probe = self._probe[band]
            quiet = self._quiet if valid is None else self._quiet & valid[band]
            probe[...] = match_probe(probe, probe - followed / _EPSILON, residual[band], quiet)
            limit, level = _LOUDEST_PROBE * self._noise[band], probe.std()
            if level > limit:
                probe *= limit / level

        self._observation.map_prediction(match, twin.x[0] - run.x[0])
        twin.switch_to(run.problem, run.data + _EPSILON * self._probe)

    def estimate(self) -> Risk:
        run = self._run
        terms = run.team.map(
            lambda b: run.problem.band_weights[b] * self._band_terms(b), self._live
        )
        sums = run.share.gather(terms).sum(axis=0)
        return Risk(float(sums[0]), *sums[1:].reshape(2, -1))

    def _band_terms(self, band: int) -> np.ndarray:
        run, twin = self._run, self.twin
        x = run.x[:, band].astype(float)
        blank = np.zeros_like(run.x[0, band])
        b = -run.gradient(band, blank).astype(float)
        scaled_probe = (-twin.gradient(band, blank) - b) / _EPSILON**2  # π s²/ε
        slopes = np.einsum("tyx,yx->t", x, run.gradient(band, run.x[0, band]))
        followed = np.einsum("tyx,yx->t", twin.x[:, band] - x, scaled_probe)
        value = slopes[0] - np.sum(x[0] * b) + 2 * followed[0]
        if self._white:
            valid = self._observation.valid
            count = blank.size if valid is None else valid[band].sum()
            value += np.square(run.data[band], dtype=float).sum() - count * self._noise[band] ** 2
        return np.concatenate([[value], 2 * slopes[1:], -2 * followed[1:]])


class Descent(Protocol):
    settled: bool

    def state(self) -> State: ...

    def restore(self, saved: Saved) -> None: ...

    def update(self, weights: np.ndarray, risk: Risk) -> np.ndarray:
        """The next values of the tuned weights."""


def choose_descent(settings: Settings, regularisation: Regularisation) -> Descent:
    if settings.tuning == "auto":
        typical = np.array([regularisation.typical[name] for name in settings.tuned])
        variance = regularisation.scales.gradient * regularisation.scales.flux
        return BalancingDescent(typical, variance)
    if settings.tuning_steps is None:
        return PlainDescent(None)
    given = dict(zip(("mu", "gamma"), settings.tuning_steps, strict=True))
    steps, units = np.array([given[name] for name in settings.tuned]), regularisation.units
    return PlainDescent(steps * units.cost / units.weight**2)


class BalancingDescent:
    """Steps on the logarithms of the weights, free of units and of a step size.

    At the least risk the gradient's two parts cancel. Their ratio grows about in proportion to
    the weight, so its logarithm tells how far off the weight is, not only in which direction.
    """

    def __init__(self, typical: np.ndarray, variance: float) -> None:
        """``variance`` is the risk that one fitted sample of noise adds."""
        self._typical, self._variance = typical, variance
        self._gains, self._previous = np.ones(len(typical)), np.zeros(len(typical))
        self._updates = 0
        self.settled = False

    def state(self) -> State:
        return {"gains": self._gains, "previous": self._previous, "updates": self._updates}

    def restore(self, saved: Saved) -> None:
        self._gains, self._previous = saved["gains"], saved["previous"]
        self._updates = saved["updates"]

    def update(self, weights: np.ndarray, risk: Risk) -> np.ndarray:
        misfit, relief = risk.misfit / self._variance, risk.relief / self._variance
        offset = np.log(weights / self._typical)
        # Where the risk is flat to within the probe's scatter, the typical weight decides.
        pull = -_PULL * offset
        size = (np.abs(misfit) + np.abs(relief) + np.abs(pull)) / 2 + _PULL
        wanted = (relief - misfit + pull) / size
        turned = wanted * self._previous < 0
        self._gains = np.where(turned, self._gains / 2, np.minimum(1.2 * self._gains, 2))
        target = np.clip(offset + self._gains * wanted, -np.log(_RANGE), np.log(_RANGE))
        if len(target) == 2:
            target += max(np.log(_LEAST_PRODUCT) - target.sum(), 0) / 2
        steps = np.clip(target - offset, -_LARGEST_STEP, _LARGEST_STEP)
        self._previous, self._updates = wanted, self._updates + 1
        calm = self._updates >= _LEAST_UPDATES and np.abs(steps).max() < _SETTLED_STEP
        self.settled = bool(calm) or self._updates == _MAX_UPDATES
        return weights * np.exp(steps)


class PlainDescent:
    """The paper's θ ← θ − η ∂R/∂θ.

    Without ``steps``, η makes the first change a tenth, and shrinks so that none exceeds a half.
    """

    def __init__(self, steps: np.ndarray | None) -> None:
        self._steps, self._calm = steps, 0
        self._is_given = steps is not None
        self.settled = False

    def state(self) -> State:
        return {"steps": self._steps, "calm": self._calm}

    def restore(self, saved: Saved) -> None:
        self._steps, self._calm = saved["steps"], saved["calm"]

    def update(self, weights: np.ndarray, risk: Risk) -> np.ndarray:
        gradient = (risk.misfit - risk.relief) / weights
        if self._steps is None:
            if not gradient.any():
                self.settled = True
                return weights
            self._steps = 0.1 * weights / np.where(gradient, np.abs(gradient), np.inf)
        if not self._is_given:
            # A first gradient near zero says nothing of the later ones.
            longest = 0.5 * weights / np.where(gradient, np.abs(gradient), np.inf)
            self._steps = np.where(gradient, np.minimum(self._steps, longest), self._steps)
        # A weight must stay positive.
        updated = np.maximum(weights - self._steps * gradient, weights / 10)
        self._calm = self._calm + 1 if np.abs(updated / weights - 1).max() < 1e-3 else 0
        self.settled = self._calm == 3
        return updated

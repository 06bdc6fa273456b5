"""The loop over iterations: tuning the weights, then solving with them."""

from dataclasses import replace

import numpy as np

from muffin_task.solver.iteration import Iteration
from muffin_task.solver.monitor import History, Monitor, diverged
from muffin_task.solver.risk import RiskEstimator
from muffin_task.solver.steps import StepRule
from muffin_task.solver.tuning import Descent

_TUNING_INTERVAL = 10  # the paper's Δ
LEAST_ITERATIONS_TO_TUNE = 4 * _TUNING_INTERVAL
_WORSE_THAN_NOTHING = 2  # a final residual this many times the data is no result
_WILD_SWING = 0.5
_GRACE = 20  # the first iterations may overshoot


class Loop:
    """Steps ``run`` until the history holds ``niter`` iterations, or fewer will do."""

    def __init__(
        self,
        run: Iteration,
        steps: StepRule,
        monitor: Monitor,
        history: History,
        niter: int,
    ) -> None:
        self.run, self._steps, self._monitor, self._history = run, steps, monitor, history
        self._niter = niter

    @property
    def remaining(self) -> int:
        return self._niter - len(self._history.records)

    def advance(self, stage: str, count: int, twin: Iteration | None = None) -> float:
        """Run one epoch. Returns how far the model moved, or infinity if it was cut short."""
        done = min(count, self.remaining)
        for left in reversed(range(done)):
            steps = self._steps.next(self.run.problem, last=left == 0)
            movement = self.run.step(steps)
            self._history.add(stage, self.run, movement)
            if twin is not None:
                twin.step(steps)
            self._steps.observe(self.run, last=left == 0)
        moved = self._monitor.check(self.run, movement, self._history)
        self.run.mark()
        return moved if done == count else np.inf

    def tune(self, estimator: RiskEstimator, descent: Descent, calibrate: bool, tol: float) -> None:
        """Algorithm 5, until the weights settle. The run must carry their derivatives."""
        problem, names, units = self.run.problem, self.run.derivatives, self._history.units
        # The derivatives start from zero, and need an epoch to take shape.
        self.advance("tuning", _TUNING_INTERVAL, estimator.twin)
        # Half of the iterations are kept for solving.
        while self.remaining > self._niter // 2 and not descent.settled:
            if self._monitor.inexactness < tol:
                break  # there is no noise to weigh the priors against
            if calibrate:
                estimator.calibrate()
            self.advance("tuning", _TUNING_INTERVAL, estimator.twin)
            risk, record = estimator.estimate(), self._history.records[-1]
            if not np.isfinite([risk.value, *risk.misfit, *risk.relief]).all():
                raise diverged(record["iteration"], "the risk is no longer finite")
            weights = np.array([getattr(problem.prior, name) for name in names])
            gradient = (risk.misfit - risk.relief) / weights * units.cost / units.weight
            by_name = dict(zip(names, gradient.tolist(), strict=True))
            record["risk"] = risk.value * units.cost
            record["risk_gradient_mu"] = by_name.get("mu")
            record["risk_gradient_gamma"] = by_name.get("gamma")
            updated = dict(zip(names, descent.update(weights, risk).tolist(), strict=True))
            prior = replace(problem.prior, **updated)
            for run in (self.run, estimator.twin):
                self._steps.follow_weights(run, problem.prior, prior)
            problem.prior = prior

    def solve(self, tol: float) -> str:
        """Iterate on the problem as it stands. Returns the reason for stopping."""
        age, reason = 0, "niter"
        while self.remaining > 0:
            count = max(self._steps.patience, age // 4)
            age += count
            if self.advance("solving", count) < tol:
                reason = "converged"
                break
        iterations = len(self._history.records)
        if iterations >= _GRACE:
            if self._monitor.growth > _WORSE_THAN_NOTHING:
                raise diverged(iterations, "the residual is larger than the data")
            if self._monitor.swing > _WILD_SWING:
                raise diverged(iterations, "the model swings from one iteration to the next")
        return reason

"""Iterating in epochs, after each of which the run is checked, until it has converged."""

from collections.abc import Iterator

import numpy as np

from muffin_task.runtime.state import Saved, State
from muffin_task.solver.iteration.primal_dual import Iteration, Movement
from muffin_task.solver.iteration.step_sizes import StepRule
from muffin_task.solver.iteration.stopping import History, Monitor, diverged

_WORSE_THAN_NOTHING = 2  # a final residual this many times the data is no result
_WILD_SWING = 0.5
_DRIFT_SPAN = 25  # over longer epochs, tol bounds the movement in this many iterations
_GRACE = 20  # the first iterations may overshoot


class Epochs:
    """Steps ``run`` until the history holds ``niter`` iterations, or ``tol`` is met."""

    def __init__(
        self,
        run: Iteration,
        steps: StepRule,
        monitor: Monitor,
        history: History,
        niter: int,
        tol: float,
    ) -> None:
        self.run, self.steps, self.monitor, self.history = run, steps, monitor, history
        self.niter, self.tol = niter, tol
        self.age = 0  # the length of the finished epochs
        self.present: list[Movement] = []  # the iterations of the unfinished one
        self._moved = np.inf  # by the model in the last one; infinite if that was cut short
        self.stop_reason = "niter"

    def state(self) -> State:
        parts = {name: getattr(self, name).state() for name in ("run", "steps", "monitor")}
        return {**parts, "age": self.age, "present": self.present}

    def restore(self, saved: Saved) -> None:
        for name in ("run", "steps", "monitor"):
            getattr(self, name).restore(saved[name])
        self.age, self.present = saved["age"], list(map(Movement._make, saved["present"]))

    @property
    def remaining(self) -> int:
        return self.niter - len(self.history.records)

    def finish_epoch(self, stage: str, count: int, twin: Iteration | None = None) -> Iterator[int]:
        length = min(count, len(self.present) + self.remaining)
        while len(self.present) < length:
            last = len(self.present) + 1 == length
            steps = self.steps.next(self.run.problem, last)
            self.present.append(self.run.step(steps))
            self.history.add(stage, self.run, self.present[-1])
            if twin is not None:
                twin.step(steps)
            self.steps.observe(self.run, last)
            yield 1
        moved = self.monitor.check(self.run, self.present[-1], self.history)
        self.run.mark()
        self.age, self.present = self.age + length, []
        self._moved = moved if length == count else np.inf

    def advance(self) -> Iterator[int]:
        """Solve the problem as it stands."""
        while self.present or self.remaining > 0:
            count = max(self.steps.patience, self.age // 4)
            yield from self.finish_epoch("solving", count)
            # What the data hardly see can drift at a steady, harmless pace for thousands of steps.
            slack = max(1.0, count / max(self.steps.patience, _DRIFT_SPAN))
            if self._moved < slack * self.tol:
                self.stop_reason = "converged"
                break
        iterations = len(self.history.records)
        if iterations >= _GRACE:
            if self.monitor.growth > _WORSE_THAN_NOTHING:
                raise diverged(iterations, "the residual is larger than the data")
            if self.monitor.swing > _WILD_SWING:
                raise diverged(iterations, "the model swings from one iteration to the next")

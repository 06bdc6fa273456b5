"""Letting the first estimate and its local weights improve each other."""

from collections.abc import Callable, Iterator

from muffin_task.runtime.state import Saved, State
from muffin_task.solver.components.joint import JointSky
from muffin_task.solver.data_terms.patch import Patch
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps
from muffin_task.solver.priors.regularisation import Regularisation

_ROUNDS, _ROUND = 3, 10


class Refining:
    """It changes the patch's estimate in place."""

    def __init__(
        self,
        patch: Patch,
        joint: JointSky,
        regularisation: Regularisation,
        step: float | None,
        progress: Callable[[int], None],
    ) -> None:
        self._patch, self._regularisation, self._progress = patch, regularisation, progress
        self.run = regularisation.start_run(patch, regularisation.typical, joint)
        self.steps, self._rounds = AdaptiveSteps(step), 0

    def state(self) -> State:
        return {"run": self.run.state(), "steps": self.steps.state(), "rounds": self._rounds}

    def restore(self, saved: Saved) -> None:
        self.run.restore(saved["run"])
        self.steps.restore(saved["steps"])
        self._rounds = saved["rounds"]

    @property
    def iterations(self) -> int:
        return _ROUND * self._rounds

    def advance(self) -> Iterator[int]:
        run, regularisation = self.run, self._regularisation
        while True:
            self.steps.run_epoch(run, _ROUND)
            run.mark()
            self._rounds += 1
            self._progress(self.iterations)
            if self._rounds == _ROUNDS:
                break
            problem = run.problem
            problem.prior = regularisation.prior(
                self._patch, problem.dictionary, regularisation.typical
            )
            yield _ROUND
        self._patch.terms.learn_from(run.problem.term)

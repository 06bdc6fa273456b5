"""Letting the first estimate and its local weights improve each other."""

from collections.abc import Iterator
from dataclasses import replace

from muffin_task.deconvolution.norms import norm
from muffin_task.runtime.progress import Progress
from muffin_task.runtime.state import Saved, State
from muffin_task.solver.data_terms.patch import Patch
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps, step_for_faint_emission
from muffin_task.solver.priors.regularisation import Regularisation

_REWEIGHTINGS, _MAX_ROUNDS, _ROUND = 3, 25, 10
_SHARP = 1e-3  # the points' change in one round, relative to the model


class Refining:
    """It changes the patch's estimate in place.

    It goes on while points sharpen, which the short steps that follow would be slow to do.
    """

    def __init__(
        self,
        patch: Patch,
        regularisation: Regularisation,
        step: float | None,
        done: int,
        progress: Progress,
    ) -> None:
        """``done`` counts the survey's iterations."""
        self._patch, self._regularisation, self._progress = patch, regularisation, progress
        self._run = regularisation.start_run(patch, regularisation.typical)
        self._steps, self._rounds, self._done = AdaptiveSteps(step), 0, done

    def state(self) -> State:
        return {"run": self._run.state(), "steps": self._steps.state(), "rounds": self._rounds}

    def restore(self, saved: Saved) -> None:
        self._run.restore(saved["run"])
        self._steps.restore(saved["steps"])
        self._rounds = saved["rounds"]

    @property
    def iterations(self) -> int:
        return self._done + _ROUND * self._rounds

    def next_step(self) -> float:
        """The primal step to go on with."""
        return step_for_faint_emission(self._run, self._steps.primal)

    def advance(self) -> Iterator[int]:
        run, regularisation = self._run, self._regularisation
        share, spectra = run.share, run.model.reshape(len(run.model), -1)
        while self._rounds < _MAX_ROUNDS:
            points = run.problem.prior.points
            before = spectra[:, points]
            self._steps.run_epoch(run, _ROUND)
            run.mark()
            self._rounds += 1
            self._progress("survey", self.iterations)
            if self._rounds < _REWEIGHTINGS:
                prior = regularisation.prior(
                    self._patch, run.problem.dictionary, regularisation.typical
                )
                run.switch_to(replace(run.problem, prior=prior), run.data)
            elif norm(share, spectra[:, points], before) <= _SHARP * norm(share, run.model):
                break
            yield _ROUND
        self._patch.terms.learn_from(run.problem.term)

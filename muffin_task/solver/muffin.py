"""MUFFIN as a deconvolver: it solves for the whole model, and keeps its state between cycles."""

import logging
from dataclasses import replace

import numpy as np

from muffin_task.deconvolution.observation import Optics, free_pixels, observe
from muffin_task.deconvolution.overrides import check_overrides
from muffin_task.deconvolution.protocol import Cycle, Pause, Snapshot, Task
from muffin_task.deconvolution.result import Result
from muffin_task.errors import DivergenceError
from muffin_task.operators.tiling import Tiled
from muffin_task.runtime.records import as_state, from_state
from muffin_task.runtime.team import Team
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.detection.far_sidelobes import far_sidelobes
from muffin_task.solver.memory import MemoryGuard
from muffin_task.solver.minor_cycle import MinorCycle
from muffin_task.solver.state import SolverState
from muffin_task.solver.work import Given, Guesses, Work

logger = logging.getLogger(__name__)

_IS_WHITE = {"white": True, "interferometer": False, "auto": None}


class Muffin:
    def __init__(self, task: Task) -> None:
        self._task = task
        self._state: SolverState | None = None
        self._optics: Optics | None = None
        self._resumed = Snapshot()
        self._guard: MemoryGuard | None = None  # later cycles reuse the memory that the first took
        self._running: tuple[MinorCycle, DataTerms, bool] | None = None  # and whether a retry

    def snapshot(self) -> Snapshot:
        if self._running is None:
            return Snapshot(workspace={"state": self._state and as_state(self._state)})
        cycle, terms, is_retry = self._running
        snapshot = cycle.snapshot()
        snapshot.workspace |= {"indefinite": terms.psf.is_indefinite, "retry": is_retry}
        return snapshot

    def resume(self, snapshot: Snapshot) -> None:
        stored = snapshot.workspace.pop("state", snapshot.findings)
        self._state = from_state(SolverState, stored) if stored else None
        self._resumed = snapshot

    def run(self, cycle: Cycle, pause: Pause) -> Result:
        settings, share = self._task.settings, self._task.share
        self._guard = self._guard or MemoryGuard(cycle, self._task)
        with Team(share.ranks.threads(settings.threads)) as team:
            observation = observe(cycle, self._task, team, self._optics)
            self._optics = Optics(observation.psf, observation.traits, observation.responses)
            free = free_pixels(observation, settings)
            peaks = np.array([max(plane.max(), -plane.min()) for plane in observation.data], float)
            given = Given(far_sidelobes(observation), peaks, None)
            if (model := cycle.model) is not None and share.any([plane.any() for plane in model]):
                # The priors belong on the whole model.
                unit = observation.flux_unit
                kept = self._state.flux_unit if self._state else None
                observation = observation.plus_model(model, free, kept)
                factor = unit / observation.flux_unit
                given = Given(
                    given.far_sidelobes.scaled(factor),
                    factor * peaks,
                    observation.scaled(model, free),
                )
            elif "variables" not in self._resumed.workspace:
                self._state = None
            terms = DataTerms.of(observation, given.base)
            result = self._solve_or_retry(terms, cycle, given, pause)
        if cycle.model is not None and not free.all():
            for cube in (result.model, result.diffuse):
                np.copyto(cube, cycle.model, where=~free, casting="same_kind")
        return result

    def _solve_or_retry(self, terms: DataTerms, cycle: Cycle, given: Given, pause: Pause) -> Result:
        task, resumed = self._task, self._resumed
        self._resumed = Snapshot()
        terms.psf.is_indefinite = resumed.workspace.get("indefinite", False)

        def attempt(task: Task, resumed: Snapshot, is_retry: bool) -> Result:
            assert self._guard is not None
            overrides = check_overrides(task.settings, terms.observation)
            history = list(resumed.history)
            work = Work(
                task, cycle, terms, given, overrides, _guesses(resumed), self._guard, history
            )
            state = self._starting_state(work)
            self._state = None
            minor = MinorCycle(work, state)
            self._running = minor, terms, is_retry
            try:
                result = minor.run(pause, resumed.workspace.get("variables"))
            finally:
                self._running = None
            state = state.for_next_cycle()
            self._state = state if cycle.number else state.beside_pixels()
            return replace(result, _findings=as_state(state.beside_pixels()))

        if not resumed.workspace.get("retry"):
            try:
                return attempt(task, resumed, False)
            except DivergenceError:
                if task.settings.noise_model != "auto" or task.settings.tau:
                    raise
            logger.warning("the iteration diverged; starting again with noise_model 'white'")
            resumed = Snapshot()
        task = replace(task, settings=replace(task.settings, noise_model="white"))
        return attempt(task, resumed, True)

    def _starting_state(self, work: Work) -> SolverState:
        state, base = self._state, work.given.base
        if state is None:
            return SolverState.blank(work.observation, _IS_WHITE[work.task.settings.noise_model])
        if not state.diffuse.atlas.size and base is not None:
            # The host has kept the diffuse cube, among the pixels of its model.
            tiling = state.diffuse.tiling
            drawn = work.fit(state.white).sky(state.components).plane
            planes = (tiling.gather(base(b) - drawn(b)) for b in range(work.observation.bands))
            state.diffuse = Tiled(tiling, np.array(list(planes)) * tiling.gather(state.support))
        return state


def _guesses(resumed: Snapshot) -> Guesses:
    """Another version's support still holds. Its estimate would give other priors."""
    is_anew = resumed.stage == "solving" and "variables" not in resumed.workspace
    model = resumed.model if is_anew else None
    return Guesses(model, resumed.support, resumed.weights, resumed.noise)

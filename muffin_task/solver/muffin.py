"""MUFFIN as a deconvolver: it solves for the whole model, and keeps its state between cycles."""

import logging
from dataclasses import replace

import numpy as np

from muffin_task.deconvolution.norms import band_mean
from muffin_task.deconvolution.observation import Given, free_pixels, observe
from muffin_task.deconvolution.protocol import Cycle, Pause, Snapshot, Task
from muffin_task.deconvolution.result import Result
from muffin_task.errors import DivergenceError
from muffin_task.runtime.state import State
from muffin_task.runtime.team import Team
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.memory import MemoryGuard
from muffin_task.solver.minor_cycle import MinorCycle
from muffin_task.solver.warm_start import WarmStart

logger = logging.getLogger(__name__)


class Muffin:
    def __init__(self, task: Task) -> None:
        self._task, self._resumed = task, Snapshot()
        self._warm: WarmStart | None = None
        self._guard: MemoryGuard | None = None  # later cycles reuse the memory that the first took
        self._running: tuple[MinorCycle, DataTerms, bool] | None = None  # and whether a retry

    def snapshot(self) -> Snapshot:
        snapshot = Snapshot()
        workspace: State = {"warm": self._warm and self._warm.state()}
        if self._running is not None:
            cycle, terms, is_retry = self._running
            snapshot = cycle.snapshot()
            workspace |= {
                "indefinite": terms.psf.is_indefinite,
                "retry": is_retry,
                **snapshot.workspace,
            }
        return replace(snapshot, workspace=workspace)

    def resume(self, snapshot: Snapshot) -> None:
        warm = snapshot.workspace.pop("warm", snapshot.findings or None)
        self._warm, self._resumed = warm and WarmStart.from_state(warm), snapshot

    def run(self, cycle: Cycle, pause: Pause) -> Result:
        settings, share = self._task.settings, self._task.share
        self._guard = self._guard or MemoryGuard(cycle, self._task)
        with Team(share.ranks.threads(settings.threads)) as team:
            observation = observe(cycle, self._task, team)
            free = free_pixels(observation, settings)
            peaks = np.array([max(plane.max(), -plane.min()) for plane in observation.data], float)
            given = Given(band_mean(share, observation.data), peaks, None)
            if (model := cycle.model) is not None and share.any([plane.any() for plane in model]):
                # The priors belong on the whole model.
                unit, kept = observation.flux_unit, self._warm.flux_unit if self._warm else None
                observation = observation.plus_model(model, free, kept)
                factor = unit / observation.flux_unit
                given = Given(factor * given.left, factor * peaks, observation.scaled(model, free))
            else:
                self._warm = None
            result = self._solve_or_retry(
                DataTerms.of(observation, given.base), cycle, given, pause
            )
        if cycle.model is not None and not free.all():
            for cube in (result.model, result.diffuse):
                np.copyto(cube, cycle.model, where=~free, casting="same_kind")
        return result

    def _solve_or_retry(self, terms: DataTerms, of: Cycle, given: Given, pause: Pause) -> Result:
        task, resumed, self._resumed = self._task, self._resumed, Snapshot()
        terms.psf.is_indefinite = resumed.workspace.get("indefinite", False)

        def attempt(task: Task, resumed: Snapshot, is_retry: bool) -> Result:
            assert self._guard is not None
            cycle = MinorCycle(terms, task, self._warm, resumed, pause, self._guard)
            self._running = cycle, terms, is_retry
            try:
                result = cycle.run(of, given)
            finally:
                self._running = None
            self._warm = cycle.warm_start
            return result

        if not resumed.workspace.get("retry"):
            try:
                return attempt(task, resumed, False)
            except DivergenceError:
                if task.settings.noise_model != "auto" or task.settings.tau:
                    raise
            logger.warning("the iteration diverged; starting again with noise_model 'white'")
            resumed = Snapshot()
        self._warm = None
        task = replace(task, settings=replace(task.settings, noise_model="white"))
        return attempt(task, resumed, True)

"""One minor cycle: its stages in their order, and the loop that runs and saves them."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.protocol import Pause, Snapshot
from muffin_task.deconvolution.result import Result
from muffin_task.runtime.records import as_state
from muffin_task.runtime.state import State, unwrap
from muffin_task.solver import stages
from muffin_task.solver.finishing import finish
from muffin_task.solver.state import SolverState
from muffin_task.solver.work import Iterating, Work


class Stage(NamedTuple):
    name: str
    timed_as: str
    run: Callable[[Work, SolverState], Iterable[Iterating] | None]


STAGES = (
    Stage("survey", "survey", stages.survey),
    Stage("confining", "survey", stages.confine),
    Stage("refining", "survey", stages.refine),
    Stage("weighing", "survey", stages.weigh),
    Stage("tuning", "tuning", stages.tune),
    Stage("solving", "solving", stages.solve),
)


class MinorCycle:
    """Each stage's arrays go before the next one's come, which sets the peak memory."""

    def __init__(self, work: Work, state: SolverState) -> None:
        self._work = work
        self._state = state
        self._running: Iterating | None = None

    def run(self, pause: Pause, variables: State | None) -> Result:
        """``variables`` are those of the state's stage, if that was under way."""
        state = self._state
        timings = dict.fromkeys((stage.timed_as for stage in STAGES), 0.0)
        for stage in STAGES[state.stage :]:
            started = time.perf_counter()
            for running in stage.run(self._work, state) or ():
                if variables:
                    running.restore(unwrap(variables))
                    variables.clear()
                self._running = running
                for iterations in running.advance():
                    pause(iterations)
                self._running = None
                del running
            state.stage += 1
            timings[stage.timed_as] += time.perf_counter() - started
        started = time.perf_counter()
        result = finish(self._work, state)
        timings["solving"] += time.perf_counter() - started
        return replace(result, timings=timings)

    def snapshot(self) -> Snapshot:
        """During a pause."""
        work, state = self._work, self._state
        assert self._running is not None
        name = STAGES[state.stage].name
        workspace = {"state": as_state(state), "variables": self._running.state()}
        snapshot = Snapshot(stage=name, history=work.history, workspace=workspace)
        if name == "survey":
            return snapshot
        observation = work.observation
        sky = work.fit(state.white).sky(state.components, state.diffuse)
        model = np.array([sky.plane(band) for band in range(observation.bands)])
        model *= observation.flux_unit
        weights = work.guesses.weights or {}
        if name == "solving":
            unit = stages.regularisation_of(work, state).units.weight
            weights = {key: weight * unit for key, weight in state.weights.items()}
        noise = state.noise.levels * observation.dirty_units
        return replace(snapshot, model=model, support=state.support, noise=noise, weights=weights)

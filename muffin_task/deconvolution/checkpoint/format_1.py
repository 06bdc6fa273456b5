"""Reading format 1, which stored the solver's own variables in the solver's own units."""

from dataclasses import dataclass, replace

import numpy as np

from muffin_task.deconvolution.checkpoint.format import SavedPlane, SavedRun, decode_result
from muffin_task.deconvolution.observation import free_pixels, observe
from muffin_task.deconvolution.protocol import Cycle, Snapshot, Task
from muffin_task.runtime.state import Saved, State, unwrap
from muffin_task.runtime.team import Team


@dataclass(kw_only=True)
class ScaledSnapshot(Snapshot):
    """Its model and noise are those under PSFs that peak at 1, and in units of a flux."""

    flux_unit: float | None  # None for the brightest dirty pixel, which only the data can tell

    def in_users_units(self, task: Task, cycle: Cycle) -> Snapshot:
        assert self.model is not None and self.noise is not None and self.support is not None
        with Team(1) as team:
            observation = observe(cycle, task, team)
            if cycle.model is not None and task.share.any(cycle.model):
                free = free_pixels(observation, task.settings)
                observation = observation.plus_model(cycle.model, free, self.flux_unit)
        return replace(
            self,
            model=self.model * observation.flux_unit,
            noise=self.noise * observation.dirty_units,
            support=np.broadcast_to(self.support, self.model.shape),
        )


def migrate(state: State) -> SavedRun:
    saved = unwrap(state)
    identity = {name: saved[name] for name in ("settings", "imaging", "cube") if name in saved}
    branches = {"I": saved}
    if "cube" in saved:
        branches = {name: saved[name] for name in saved["cube"]["polarisations"] if name in saved}
    return SavedRun(identity, {name: _plane(branch) for name, branch in branches.items()})


def _plane(saved: Saved) -> SavedPlane:
    stored = saved.get("result") or saved.get("progress")
    result = decode_result(stored) if stored else None
    cycle, carried = saved.get("cycle", {}), saved.get("deconvolver", {})
    if attempt := cycle.get("retry") or cycle.get("attempt"):
        return SavedPlane(saved["inputs"], result, _minor_cycle(attempt, carried.get("flux_unit")))
    return SavedPlane(saved["inputs"], result)


def _minor_cycle(saved: Saved, flux_unit: float | None) -> Snapshot:
    stage = next(name for name in ("survey", "refining", "tuning", "solving") if name in saved)
    if stage == "survey":
        return Snapshot(stage=stage)
    found = saved["findings"]
    model = saved["solving"]["run"]["models"][0] if stage == "solving" else saved["estimate"]
    history = saved["history"]["records"] if "history" in saved else []
    return ScaledSnapshot(
        stage=stage,
        model=model,
        support=found["support"],
        noise=found["noise"],
        weights={name: history[-1][name] for name in ("mu", "gamma")} if stage == "solving" else {},
        history=history,
        flux_unit=flux_unit,
    )

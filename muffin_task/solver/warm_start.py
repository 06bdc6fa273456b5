"""What one minor cycle leaves to the next."""

from dataclasses import dataclass
from typing import Any

from muffin_task.operators.tiling import Tiling
from muffin_task.runtime.state import State, unwrap
from muffin_task.solver.detection.detection import Detection
from muffin_task.solver.iteration.primal_dual import Iteration
from muffin_task.solver.iteration.step_sizes import StepRule


@dataclass
class WarmStart:
    flux_unit: float  # the solver's, in which the rest is given
    detection: Detection
    factors: dict[str, float]  # the tuned weights over the typical ones
    tiling: Tiling
    variables: State | None  # of the iteration on that, until the next one has taken them over

    def state(self) -> State:
        return {**vars(self), "detection": self.detection.state(), "tiling": self.tiling.state()}

    @classmethod
    def from_state(cls, state: State) -> "WarmStart":
        detection = Detection.from_saved(unwrap(state["detection"]))
        tiling = Tiling.from_state(state["tiling"])
        return cls(state["flux_unit"], detection, state["factors"], tiling, state["variables"])

    def give_to(self, run: Iteration, steps: StepRule) -> None:
        """Let a new run on new data go on from the last one's prior and variables."""
        saved: Any = unwrap(self.variables)
        self.variables = None
        run.problem.restore(saved["problem"])
        run.restore_variables(saved["run"])
        run.switch_to(run.problem, run.data)
        steps.restore(saved["steps"])


def variables_of(run: Iteration, steps: StepRule) -> State:
    return {"problem": run.problem.state(), "run": run.variables(), "steps": steps.state()}

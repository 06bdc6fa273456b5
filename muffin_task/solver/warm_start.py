"""What one minor cycle leaves to the next."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from muffin_task.deconvolution.levels import is_slight, levels_of
from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.runtime.share import Share
from muffin_task.runtime.state import ByBand, State, unwrap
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
    left: np.ndarray | None  # a `sample_of` the residual, if the iteration converged

    def state(self) -> State:
        parts = {"detection": self.detection.state(), "tiling": self.tiling.state()}
        return {**vars(self), **parts, "left": None if self.left is None else ByBand(self.left)}

    @classmethod
    def from_state(cls, state: State) -> "WarmStart":
        detection = Detection.from_saved(unwrap(state["detection"]))
        tiling = Tiling.from_state(state["tiling"])
        factors, variables, left = state["factors"], state["variables"], unwrap(state["left"])
        return cls(state["flux_unit"], detection, factors, tiling, variables, left)

    def foretold(self, left: np.ndarray, share: Share) -> bool:
        """Whether the host's residual is so near to ours that solving again would gain nothing."""
        if self.left is None or self.left.shape != left.shape:
            return False
        levels = partial(levels_of, share, np.zeros(len(left), bool), left)
        return is_slight(levels(self.left), levels())

    def give_to(self, run: Iteration, steps: StepRule) -> None:
        """Let a new run on new data go on from the last one's prior and variables."""
        saved: Any = unwrap(self.variables)
        self.variables = None
        run.problem.restore(saved["problem"])
        run.restore_variables(saved["run"])
        run.switch_to(run.problem, run.data)
        steps.restore(saved["steps"])


def sample_of(residual: np.ndarray, support: Tiled, beam: float) -> np.ndarray:
    """About one pixel in each beam of the support."""
    step, (tiling, allowed) = max(int(beam), 1), support
    planes = np.array([tiling.gather(plane)[::step, ::step].copy() for plane in residual])
    return np.where(allowed[:, ::step, ::step], planes, 0)


def variables_of(run: Iteration, steps: StepRule) -> State:
    return {"problem": run.problem.state(), "run": run.variables(), "steps": steps.state()}

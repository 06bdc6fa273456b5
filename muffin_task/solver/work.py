"""What the stages of a minor cycle are given, beside the solver's state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.deconvolution.overrides import Overrides
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import Record
from muffin_task.runtime.state import Saved, State
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.detection.far_sidelobes import FarSidelobes
from muffin_task.solver.memory import MemoryGuard


class Iterating(Protocol):
    """The long part of a stage, which the stage yields to be run to its end."""

    def advance(self) -> Iterator[int]:
        """Do the work. Wherever `state` could carry it on, yield the iterations just done."""

    def state(self) -> State:
        """Its variables, beyond what is in the solver's state."""

    def restore(self, saved: Saved) -> None: ...


class Given(NamedTuple):
    """What follows from the host's residual and model, in the solver's units."""

    far_sidelobes: FarSidelobes
    peaks: np.ndarray  # of each band's residual
    base: Callable[[int], np.ndarray] | None  # a band of its model, if it has one


class Guesses(NamedTuple):
    """What an earlier run found, in the caller's units, if its state is not at hand."""

    model: np.ndarray | None = None
    support: np.ndarray | None = None
    weights: dict[str, float] | None = None
    noise: np.ndarray | None = None  # for which those were chosen


@dataclass(frozen=True)
class Work:
    task: Task
    cycle: Cycle
    terms: DataTerms
    given: Given
    overrides: Overrides
    guesses: Guesses
    guard: MemoryGuard
    history: list[Record]
    _fits: dict[bool, ComponentFit] = field(default_factory=dict)

    @property
    def observation(self) -> Observation:
        return self.terms.observation

    def fit(self, white: bool | None) -> ComponentFit:
        """All ranks must call it."""
        white = bool(white)
        if white not in self._fits:
            self._fits[white] = ComponentFit.of(self.observation, white, self.task)
        return self._fits[white]

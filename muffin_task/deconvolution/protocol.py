"""What every deconvolver takes and gives. The major loop and the hosts use nothing else."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from muffin_task.deconvolution.result import Record, Result
from muffin_task.options.settings import Settings
from muffin_task.runtime.progress import Progress
from muffin_task.runtime.share import Share
from muffin_task.runtime.state import State


@dataclass(frozen=True)
class Task:
    """What holds for all cycles. The cubes of ``settings`` are arrays of this rank's bands."""

    settings: Settings
    share: Share
    progress: Progress
    frequencies: np.ndarray | None = None  # of all bands, in Hz
    unit: str = ""  # of the dirty cube, for messages
    gains: np.ndarray | None = None  # the primary beam. The model is the true sky times this.
    pinned: np.recarray | None = None  # the components of Stokes I, if they are to be the only ones
    bands_per_channel: int = 1  # of the data
    rest_frequency: float | None = None  # in Hz

    def stated(self, brightness: float) -> str:
        """With its unit, if that is known."""
        return f"{brightness:.3g} {self.unit}".rstrip()


@dataclass(frozen=True)
class Cycle:
    """The input of one minor cycle, for this rank's bands. None of it is changed."""

    residual: np.ndarray
    psf: np.ndarray
    model: np.ndarray | None = None  # what has been taken out of the residual
    number: int = 0  # from 1 in a major loop, where an exact residual and another cycle may follow
    weights: np.ndarray | None = None  # the summed weights of each band's visibilities
    window: np.ndarray | None = None  # (y, x); beyond it the model stays, whatever the mask
    probe: np.ndarray | None = None  # gridded random visibilities, of any scale
    may_defer: bool = False  # another cycle is sure to follow one that ends as "deferred"
    is_followed: bool = False  # by another in any case, so what it leaves is no cause to warn
    psf_error: float = 0.01  # as a part of its peak; about as much comes from the w term alone
    ruined: np.ndarray | None = None  # the bands that interference has ruined, if any


@dataclass(kw_only=True)
class Snapshot:
    """How far a deconvolver has come, in the caller's units. Arrays hold this rank's bands."""

    stage: str | None = None  # of the unfinished minor cycle; None between two cycles
    model: np.ndarray | None = None
    support: np.ndarray | None = None
    noise: np.ndarray | None = None
    weights: dict[str, float] = field(default_factory=dict)  # μ and γ for that noise, once final
    history: list[Record] = field(default_factory=list)
    # Duals, step sizes and counters. With them a run carries on exactly, but only in the very code
    # that made them. The rest outlives any change of the solver.
    workspace: State = field(default_factory=dict)
    # Only for `resume`: the small part of that which a result keeps, so that it can be carried on.
    findings: State = field(default_factory=dict)


# A deconvolver calls this wherever it could stop, with the iterations since its last call.
Pause = Callable[[int], None]


class Deconvolver(Protocol):
    def run(self, cycle: Cycle, pause: Pause) -> Result:
        """The result's model is the whole one, and its residual follows from the PSF."""

    def snapshot(self) -> Snapshot:
        """During a pause, or between two cycles."""

    def resume(self, snapshot: Snapshot) -> None:
        """Let the next `run` carry on from there. It may empty the workspace."""


class Forgetful:
    """For a deconvolver that keeps nothing between cycles, and starts a stopped one again."""

    def snapshot(self) -> Snapshot:
        return Snapshot()

    def resume(self, snapshot: Snapshot) -> None:
        """There is nothing to take over."""

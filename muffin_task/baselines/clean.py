"""What the CLEAN deconvolvers share: checked inputs, thresholds, and the true residual."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from muffin_task.baselines.memory import estimate_memory
from muffin_task.deconvolution.memory import check_memory, needed_memory
from muffin_task.deconvolution.noise import band_levels
from muffin_task.deconvolution.norms import mean_flux
from muffin_task.deconvolution.observation import Observation, observe
from muffin_task.deconvolution.overrides import check_overrides
from muffin_task.deconvolution.protocol import Cycle, Forgetful, Pause, Task
from muffin_task.deconvolution.result import Record, Result
from muffin_task.runtime.team import Team


@dataclass(frozen=True)
class Cleaning:
    """One minor cycle, in the units of the observation, whose data are the residual."""

    observation: Observation
    weights: np.ndarray  # of all bands, with a sum of 1
    frequencies: np.ndarray  # of all bands; made up, and evenly spaced, if unknown
    allowed: np.ndarray  # (y, x)
    flux: float  # of the model so far, in the caller's unit and as a mean over the bands
    in_major_loop: bool
    pause: Pause


@dataclass(frozen=True)
class Cleaned:
    components: np.ndarray  # of this rank's bands
    history: list[Record]
    stop_reason: str


class Clean(Forgetful, ABC):
    """It adds to the model."""

    def __init__(self, task: Task) -> None:
        self._task, self._settings = task, task.settings

    @abstractmethod
    def _clean(self, cleaning: Cleaning) -> Cleaned: ...

    def run(self, cycle: Cycle, pause: Pause) -> Result:
        settings, share, started = self._settings, self._task.share, time.perf_counter()
        shapes = cycle.residual.shape, cycle.psf.shape
        check_memory(needed_memory(estimate_memory, *shapes, settings, share), shapes[0], share)
        with Team(share.ranks.threads(settings.threads)) as team:
            observation = observe(cycle, self._task, team)
            overrides, live = check_overrides(settings, observation), observation.live
            weights = share.gather(live * (1.0 if cycle.weights is None else cycle.weights))
            model = np.zeros_like(observation.data)
            if cycle.model is not None:
                model += cycle.model
            if overrides.start is not None:
                model += overrides.start * observation.flux_unit
                observation = replace(observation, data=observation.residual(overrides.start))
            allowed = np.ones(observation.shape, bool)
            if observation.valid is not None:
                allowed = ~share.union(np.logical_or.reduce(~observation.valid[live]))
            if overrides.support is not None:
                allowed &= share.union(np.logical_or.reduce(overrides.support))
            allowed &= True if cycle.window is None else cycle.window
            frequencies = self._task.frequencies
            cleaned = self._clean(
                Cleaning(
                    observation,
                    weights / weights.sum(),
                    np.linspace(1e9, 1.5e9, share.bands) if frequencies is None else frequencies,
                    allowed,
                    mean_flux(share, model),
                    cycle.number > 0,
                    pause,
                )
            )
            residual = observation.for_caller(observation.residual(cleaned.components))
        model += cleaned.components * observation.flux_unit
        return Result(
            model=model,
            residual=residual,
            history=cleaned.history,
            stop_reason=cleaned.stop_reason,
            deconvolver=settings.deconvolver,
            noise=share.gather(band_levels(residual)),
            band_weights=weights / np.median(weights[weights > 0]),
            support=np.broadcast_to(allowed, model.shape),
            timings={"solving": time.perf_counter() - started},
        )

"""All that the solver knows of the sky, as one plain record.

The stages of a minor cycle work on it. It is also the checkpoint, the start of the next cycle,
what travels with a RASCIL model, and the start of the errors' trials.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.runtime.records import Banded
from muffin_task.runtime.state import State
from muffin_task.sky.components import Components
from muffin_task.solver.detection.noise import Noise
from muffin_task.solver.detection.validation import Estimate
from muffin_task.solver.priors.regularisation import Balance, Weights


@dataclass
class Rounds:
    """How far an unfinished survey has come."""

    fitted: Banded  # the atlas that fits the data closely, since it is not yet constrained
    sure: np.ndarray  # the outline without what is on trial
    is_bold: bool  # whether to try emission that may be errors
    count: int = 0
    calm_epochs: int = 0
    reviews: int = 0
    error: float = math.inf  # the least of the predictions so far
    best: Estimate | None = None
    has_turned_back: bool = False


@dataclass
class SolverState:
    """In the solver's units. Stages change it in place, since its cubes are large."""

    flux_unit: float
    noise: Noise
    flux_noise: np.ndarray  # of a point, in all bands
    white: bool | None  # None until the data tell
    components: Components
    diffuse: Tiled
    outline: np.ndarray  # (y, x), true where any band has shown diffuse emission
    support: Banded  # (band, y, x), the part of that which each band shows
    is_shallow: bool = False  # the survey stopped above the noise, where the PSF is not trusted
    # The primal steps that suited the survey's priors, and the solver's.
    survey_step: float | None = None
    step: float | None = None
    factors: Weights = field(default_factory=dict)  # the tuned weights over the typical ones
    # What a converged iteration leaves to the next cycle's.
    variables: State | None = None
    left: Banded | None = None  # a sample of its residual
    # The rest is of the present cycle.
    stage: int = 0
    is_first: bool = True
    is_inherited: bool = False  # the last cycle's survey still holds
    survey_iterations: int = 0
    rounds: Rounds | None = None
    balance: Balance | None = None
    weights: Weights = field(default_factory=dict)
    stop_reason: str = ""

    @classmethod
    def blank(cls, observation: Observation, white: bool | None) -> "SolverState":
        outline = np.zeros(observation.shape, bool)
        bands = observation.share.bands
        return cls(
            flux_unit=observation.flux_unit,
            noise=Noise.even(np.ones(observation.bands), observation.shape),
            flux_noise=np.ones(bands),
            white=white,
            components=Components.none(bands),
            diffuse=empty_sky(observation, Tiling.around(outline)),
            outline=outline,
            support=np.broadcast_to(outline, observation.data.shape),
        )

    def for_next_cycle(self) -> "SolverState":
        return replace(
            self,
            stage=0,
            is_first=False,
            is_inherited=False,
            survey_iterations=0,
            balance=None,
            weights={},
            stop_reason="",
        )

    def beside_pixels(self) -> "SolverState":
        """The small part that a host must keep beside the pixels of the model."""
        tiling, atlas = self.diffuse.tiling, self.diffuse.atlas
        return replace(self, diffuse=Tiled(tiling, atlas[:, :0, :0].copy()), variables=None)


def empty_sky(observation: Observation, tiling: Tiling) -> Tiled:
    return Tiled(tiling, np.zeros((observation.bands, *tiling.shape), observation.dtype))

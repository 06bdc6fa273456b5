"""What the survey finds."""

import logging
from dataclasses import dataclass

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.sky.components import Components
from muffin_task.solver.detection.noise import Noise

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Detection:
    noise: Noise
    white: bool
    sky: np.ndarray  # (y, x), true where any band has shown diffuse emission
    support: np.ndarray  # (band, y, x)
    components: Components
    flux_noise: np.ndarray  # of a component, in all bands
    step: float | None = None  # the primal step that suited the model
    iterations: int = 0
    inherited: bool = False  # from the last cycle, without a new survey
    is_shallow: bool = False  # it stopped above the noise, where the PSF is no longer trusted

    @classmethod
    def assumed(cls, observation: Observation, noise: np.ndarray, white: bool) -> "Detection":
        """Without a survey: emission may be anywhere, and none of it is a component."""
        everywhere, bands = np.ones(observation.shape, bool), observation.share.bands
        support = np.broadcast_to(everywhere, observation.data.shape)
        even = Noise.even(noise, observation.shape)
        return cls(even, white, everywhere, support, Components.none(bands), np.ones(bands))

    def state(self) -> State:
        parts = {"noise": self.noise.state(), "components": vars(self.components)}
        return {**vars(self), **parts, "support": ByBand(self.support)}

    @classmethod
    def from_saved(cls, saved: Saved) -> "Detection":
        fields: State = {
            **saved,
            "noise": Noise.from_saved(saved["noise"]),
            "components": Components(**saved["components"]),
        }
        return cls(**fields)


def announce(
    detection: Detection,
    noise: np.ndarray,
    support: np.ndarray,
    observation: Observation,
    unit: str,
) -> None:
    """The noise and the support are those in use, which the user may have given."""
    share, fractions = observation.share, [np.count_nonzero(s) / s.size for s in support]
    logger.info(
        "%s noise, rms %.3g%s; %d components, and diffuse emission in %.1f%% of the cube",
        "white" if detection.white else "interferometer",
        share.median(noise * observation.dirty_units),
        f" {unit}".rstrip(),
        len(detection.components),
        100 * share.gather(np.broadcast_to(fractions, observation.bands)).mean(),
    )

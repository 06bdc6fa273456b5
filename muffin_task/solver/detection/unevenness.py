"""How the noise rises towards bright sources, whose errors of calibration add to it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from muffin_task.operators.tiling import Tiling

# The errors are streaks, which average down less than noise does. At the scales of several beams,
# on which the priors act, those of antenna gains were measured at 2 to 3 times their sharp level.
_STREAKINESS = 3.0
_ORDINARY = 2.0  # chance, and what the priors leave of bright knots, stay below this ratio


@dataclass(frozen=True)
class Unevenness:
    """The local noise over that of the quiet pixels, and at least 1."""

    samples: np.ndarray
    step: int  # pixels between them

    @classmethod
    def none(cls) -> "Unevenness":
        return cls(np.ones((1, 1), np.float32), 1)

    @classmethod
    def of(cls, ratios: np.ndarray, step: int) -> "Unevenness":
        """From the ratios in the sharp image."""
        if not ratios.max() > _ORDINARY:
            return cls.none()
        return cls((1 + _STREAKINESS * np.maximum(ratios - 1, 0)).astype(np.float32), step)

    def on(self, tiling: Tiling) -> np.ndarray:
        """At every pixel of the atlas."""
        atlas = np.ones(tiling.shape, np.float32)
        for box, place in zip(tiling.boxes, tiling.places, strict=True):
            places = np.mgrid[box] / self.step
            atlas[place] = ndimage.map_coordinates(self.samples, places, order=1, mode="nearest")
        return atlas

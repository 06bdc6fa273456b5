"""How the noise rises towards bright sources, whose errors of calibration add to it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from muffin_task.operators.tiling import Tiling

# The errors are streaks, which average down less than noise does. At the scales of several beams,
# on which the priors act, those of antenna gains were measured at 2 to 3 times their sharp level.
_STREAKINESS = 3.0
_CHANCE = 2.0  # the ratios of noise alone stay below this
# What the priors leave of bright emission is the same in all bands, and so does not average down.
# It was measured at 0.3 of one band's noise.
_BIAS = 0.4


@dataclass(frozen=True)
class Unevenness:
    """The local noise over that of the quiet pixels, and at least 1."""

    samples: np.ndarray
    step: int  # pixels between them

    @classmethod
    def none(cls) -> "Unevenness":
        return cls(np.ones((1, 1), np.float32), 1)

    @classmethod
    def of(cls, ratios: np.ndarray, step: int, band_noise: float) -> "Unevenness":
        """From the ratios in the sharp mean of the bands. ``band_noise`` is in the same unit."""
        if not ratios.max() > max(_CHANCE, _BIAS * band_noise):
            return cls.none()
        return cls((1 + _STREAKINESS * np.maximum(ratios - 1, 0)).astype(np.float32), step)

    def on(self, tiling: Tiling) -> np.ndarray:
        """At every pixel of the atlas."""
        atlas = np.ones(tiling.shape, np.float32)
        for box, place in zip(tiling.boxes, tiling.places, strict=True):
            places = np.mgrid[box] / self.step
            atlas[place] = ndimage.map_coordinates(self.samples, places, order=1, mode="nearest")
        return atlas

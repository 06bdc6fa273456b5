"""The sky, as it passes between a deconvolver, the major loop and the products."""

from dataclasses import dataclass

import numpy as np

from muffin_task.sky.components import Components


@dataclass(frozen=True)
class SkyModel:
    """Its cubes hold this rank's bands, and its components all."""

    diffuse: np.ndarray
    components: Components
    pixels: np.ndarray  # both, drawn for a file or a host

    @classmethod
    def of_pixels(cls, pixels: np.ndarray, bands: int) -> "SkyModel":
        return cls(pixels, Components.none(bands), pixels)

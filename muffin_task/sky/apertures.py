"""Named parts of the image, and the flux within them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from muffin_task.sky.restoring import Points


class Aperture(NamedTuple):
    name: str
    box: tuple[slice, slice]
    inside: Sequence[np.ndarray]  # within the box, in each of all bands

    def flux(self, band: int, image: np.ndarray, points: Points) -> float:
        """Of an image in flux per pixel, and of points with one flux each.

        NaN if the aperture has no pixel in the band, or a blank one.
        """
        inside = self.inside[band]
        if not inside.any():
            return np.nan
        y, x = (
            np.rint(place).astype(int) - side.start
            for place, side in zip((points.y, points.x), self.box, strict=True)
        )
        within = (y >= 0) & (y < inside.shape[0]) & (x >= 0) & (x < inside.shape[1])
        held = points.flux[within][inside[y[within], x[within]]]
        return float(image[self.box][inside].sum(dtype=float) + held.sum())

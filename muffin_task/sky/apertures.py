"""Named parts of the image, and the flux within them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from muffin_task.sky.components import Components, principal_axes

# Places of equal probability under a round Gaussian, on a sunflower's spiral.
_STEPS = np.arange(1000)
_TURNS = np.pi * (3 - np.sqrt(5)) * _STEPS
_NODES = np.sqrt(-2 * np.log((_STEPS + 0.5) / len(_STEPS))) * [np.cos(_TURNS), np.sin(_TURNS)]


class Aperture(NamedTuple):
    name: str
    box: tuple[slice, slice]
    inside: Sequence[np.ndarray]  # within the box, in each of all bands

    def flux(self, band: int, image: np.ndarray, components: Components) -> float:
        """Of an image in flux per pixel, and of components with one band.

        NaN if the aperture has no pixel in the band, or a blank one.
        """
        inside = self.inside[band]
        if not inside.any():
            return np.nan
        diffuse = image[self.box][inside].sum(dtype=float)
        return float(
            diffuse + self._shares(inside, components) @ np.nan_to_num(components.fluxes[0])
        )

    def _shares(self, inside: np.ndarray, components: Components) -> np.ndarray:
        """The part of each one's flux that lies inside."""
        places = components.positions - [side.start for side in self.box]
        reaches = components.widths[:, None] * 2 + 1
        is_near = np.all((places > -reaches) & (places < inside.shape + reaches), axis=1)
        variances, directions = principal_axes(components.shapes[is_near])
        nodes = places[is_near, :, None] + directions * np.sqrt(variances.clip(0))[:, None] @ _NODES
        y, x = np.rint(nodes).astype(int).swapaxes(0, 1)
        padded = np.pad(inside, 1)
        shares = np.zeros(len(components))
        shares[is_near] = padded[
            (y + 1).clip(0, len(padded) - 1), (x + 1).clip(0, len(padded.T) - 1)
        ].mean(axis=1)
        return shares

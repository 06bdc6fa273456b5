"""What lies around a component, in the sum of the bands that shows it best."""

import numpy as np

from muffin_task.runtime.share import Share
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.sky.components import Components, principal_axes

# Radii in σ of its image, which is under 1/1000 of its peak on the ring.
_BODY, _RING = (0.0, 1.2, 2.2), (3.8,)
_ANGLES = 2 * np.pi * np.arange(12) / 12

Pixels = tuple[np.ndarray, np.ndarray]  # y and x, both (component, place)


def matched_weights(components: Components, noise: np.ndarray) -> np.ndarray:
    """``(band, component)``, under which the noise is 1 and the component positive."""
    signals = np.nan_to_num(components.fluxes / noise[:, None])
    norms = np.linalg.norm(signals, axis=0)
    return np.nan_to_num(signals / noise[:, None]) / np.where(norms > 0, norms, np.inf)


def body(components: Components, beam: float, shape: tuple[int, ...]) -> Pixels:
    return _ellipses(components, beam, _BODY, shape)


def ring(components: Components, beam: float, shape: tuple[int, ...]) -> Pixels:
    return _ellipses(components, beam, _RING, shape)


def sampled(cube: np.ndarray, pixels: Pixels, weights: np.ndarray, share: Share) -> np.ndarray:
    """``(component, place)``. The cube has this rank's bands, and the weights all."""
    return np.einsum("bk,bkp->kp", weights, share.gather(cube[:, pixels[0], pixels[1]]))


def is_clear(
    components: Components, cube: np.ndarray, noise: np.ndarray, beam: float, share: Share
) -> np.ndarray:
    """Whether the ground on which each stands is within the noise of 0."""
    pixels = ring(components, beam, cube.shape[1:])
    values = sampled(cube, pixels, matched_weights(components, noise), share)
    return np.abs(np.median(values, axis=1)) < 1


def _ellipses(
    components: Components, beam: float, radii: tuple[float, ...], shape: tuple[int, ...]
) -> Pixels:
    variances, directions = principal_axes(components.shapes)
    axes = directions * np.sqrt(variances + (beam / FWHM_PER_SIGMA) ** 2)[:, None]
    circles = np.hstack([radius * np.array([np.cos(_ANGLES), np.sin(_ANGLES)]) for radius in radii])
    places = np.rint(components.positions[..., None] + axes @ circles).astype(int)
    return places[:, 0].clip(0, shape[0] - 1), places[:, 1].clip(0, shape[1] - 1)

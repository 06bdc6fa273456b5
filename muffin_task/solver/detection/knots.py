"""Where components meet the diffuse model.

A component must outshine the emission around it, over an area that grows with its own size.
Any other is a knot of that emission.
"""

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.norms import band_mean
from muffin_task.operators.tiling import Tiled
from muffin_task.runtime.share import Share
from muffin_task.sky.components import Components
from muffin_task.solver.components.matched_filter import MatchedFilter

# The radius of that area, in beams and in the component's widths. The first makes half a beam.
_BEAMS, _WIDTHS = 0.42, 2.5


def rival_area(components: Components, beam: float) -> np.ndarray:
    """In pixels."""
    return np.pi * (_BEAMS * beam + _WIDTHS * components.widths) ** 2


def is_knot(components: Components, model: Tiled, matched: MatchedFilter) -> np.ndarray:
    image = model.tiling.scatter(band_mean(matched.observation.share, model.atlas))
    areas = rival_area(components, matched.beam)
    around = np.zeros(len(components))
    radii = np.maximum(np.sqrt(areas / np.pi), matched.beam)
    for k, (position, radius) in enumerate(zip(components.positions, radii, strict=True)):
        part, distances = _near(image, position, radius)
        around[k] = part[distances <= radius].mean()
    fluxes = components.fluxes.mean(axis=0)
    return np.abs(fluxes) < areas * around * np.sign(fluxes)


def with_knots(outline: np.ndarray, knots: Components, beam: float) -> np.ndarray:
    """The outline of the diffuse emission, with room for them."""
    outline = outline.copy()
    for position, radius in zip(knots.positions, 1.5 * np.hypot(beam, knots.widths), strict=True):
        part, distances = _near(outline, position, radius)
        part |= distances <= radius
    return outline


def flattened(model: Tiled, components: Components, beam: float) -> Tiled:
    """The diffuse model without what stands above its surroundings at those places."""
    flat = model.on(model.tiling)
    pixels = np.column_stack(components.pixels)
    is_held, ways = model.tiling.locate(pixels, pixels + 1)
    radii = np.hypot(beam, 1.3 * components.widths)
    for position, radius in zip(
        (components.positions + ways)[is_held], radii[is_held], strict=True
    ):
        part, distances = _near(flat.atlas, position, radius + 2)
        core = distances <= radius
        part[:, core] = 0 if core.all() else np.median(part[:, ~core], axis=1, keepdims=True)
    return flat


def without_emptied(outline: np.ndarray, before: Tiled, after: Tiled, share: Share) -> np.ndarray:
    """Less the islands that have lost most of their flux."""
    labels, count = ndimage.label(outline)
    own = before.tiling.gather(labels).ravel()
    had, has = (
        np.bincount(own, np.abs(band_mean(share, model.atlas)).ravel(), count + 1)
        for model in (before, after)
    )
    return outline & (has >= had / 2)[labels]


def _near(images: np.ndarray, position: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """A view of the square around it, and each pixel's distance."""
    rows, columns = (
        slice(max(round(n) - int(reach), 0), round(n) + int(reach) + 1) for n in position
    )
    part = images[..., rows, columns]
    down, right = np.ogrid[: part.shape[-2], : part.shape[-1]]
    return part, np.hypot(down + rows.start - position[0], right + columns.start - position[1])

"""Giving the diffuse cube back the flux that the priors took.

What they leave in the residual is faint but broad. A restored image counts it in units of the dirty
beam, whose wings can make it several times too much. So each band is refitted without a prior, by
a correction too smooth to follow the noise of single beams, and only near the flux that it has.
"""

import numpy as np
from scipy import ndimage

from muffin_task.operators.padded_grid import PaddedGrid
from muffin_task.solver.components.matched_filter import MatchedFilter

_SMOOTHING = 3.0  # σ, in beams
# In beam areas. It spares the scales to which the dirty beam hardly responds, since the data say
# little of their flux.
_DAMPING = 0.03
_STEPS = 4  # of conjugate gradients; more would go on to the scales that noise rules


def debias(
    diffuse: np.ndarray,
    residual: np.ndarray,
    support: np.ndarray,
    matched: MatchedFilter,
    positive: bool,
) -> None:
    """``diffuse`` is changed in place, and ``residual`` is not kept up."""
    observation, sigma = matched.observation, _SMOOTHING * matched.beam
    height, width = (n + min(int(4 * sigma), n) for n in observation.shape)
    grid = PaddedGrid((height, width), observation.dtype)
    blur = np.exp(-2 * (np.pi * sigma) ** 2 * grid.squared_frequencies()).astype(grid.dtype)
    # Shrinkage hardly grows with brightness, so the correction is all but flat inside the emission.
    near = ndimage.gaussian_filter(np.abs(diffuse), (0, matched.beam, matched.beam), truncate=2)
    shapes = near**0.25 * support
    gradient, direction = matched.apply(residual), np.zeros_like(diffuse)
    previous = np.full(len(diffuse), np.inf)

    def turn(band: int) -> None:
        shape = shapes[band]
        smooth = shape * grid.filter(shape * gradient[band], blur, np.empty_like(shape))
        energy = np.sum(smooth * gradient[band], dtype=float)
        direction[band] = smooth + float(energy / previous[band]) * direction[band]
        previous[band] = energy if energy > 0 else np.inf

    for _ in range(_STEPS):
        observation.team.map(turn, observation.live_bands)
        bent = matched.apply(observation.prediction(direction))
        bent += _DAMPING * matched.beam**2 * direction
        for band in observation.live_bands:
            curvature = np.sum(direction[band] * bent[band], dtype=float)
            if curvature > 0 and previous[band] < np.inf:
                length = float(previous[band] / curvature)
                diffuse[band] += length * direction[band]
                gradient[band] -= length * bent[band]
    if positive:
        np.maximum(diffuse, 0, out=diffuse)

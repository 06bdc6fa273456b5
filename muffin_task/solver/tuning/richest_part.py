"""The representative part of a large cube on which it is tuned."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.norms import norm, spectrum_norms
from muffin_task.operators.convolution import Box, Shape
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.data_terms.patch import Patch

# Tuning holds six copies of the solver's state, so its part is kept to about this size.
_TUNING_VOXELS = 1 << 19
_LEAST_SIDE = 96
_WORTHWHILE = 1.5  # the whole cube is used unless it is this much larger


def patch_for_tuning(whole: Patch, noise: float) -> Patch:
    """All of it if small, or else the part with the most emission, with a start of its own."""
    observation = whole.observation
    shape = tuning_shape(observation.share.bands, observation.shape)
    if shape == observation.shape:
        return replace(whole, start=whole.start.copy())
    box = _richest_box(spectrum_norms(observation.share, whole.estimate) / noise, shape)

    def crop(array: np.ndarray) -> np.ndarray:
        return array[..., box[0], box[1]].copy()

    # The part's data are the residual plus the response to its own share of the estimate.
    residual = observation.map_residual(lambda _, image: crop(image), whole.estimate)
    cubes = {name: getattr(observation, name) for name in ("valid", "base", "probe", "flattening")}
    parts: dict[str, Any] = {n: crop(cube) for n, cube in cubes.items() if cube is not None}
    observation = replace(observation, data=np.array(residual), periodic=False, **parts)
    estimate = crop(whole.estimate)
    truth = None if whole.truth is None else crop(whole.truth)
    return Patch(
        DataTerms(replace(observation, data=observation.residual(-estimate))),
        crop(whole.support),
        crop(whole.quiet),
        estimate,
        crop(whole.start),
        truth,
        0.0 if truth is None else norm(observation.share, truth),
    )


def tuning_shape(bands: int, shape: Shape) -> Shape:
    pixels = max(_TUNING_VOXELS // bands, _LEAST_SIDE**2)
    if shape[0] * shape[1] < _WORTHWHILE * pixels:
        return shape
    height = min(shape[0], max(int(pixels**0.5), pixels // shape[1]) // 16 * 16)
    return height, min(shape[1], pixels // height // 16 * 16)


def _richest_box(significance: np.ndarray, shape: Shape) -> Box:
    # Emission well above the noise all counts alike, so that one bright source does not decide.
    emission = np.tanh(significance)
    score = ndimage.uniform_filter(emission, shape, mode="constant")
    # A second, narrower pass puts a compact source in the middle.
    score = ndimage.uniform_filter(score, [n // 2 + 1 for n in shape], mode="nearest")
    centre = divmod(int(score.argmax()), score.shape[1])
    y, x = (
        min(max(c - n // 2, 0), m - n) for c, n, m in zip(centre, shape, score.shape, strict=True)
    )
    return slice(y, y + shape[0]), slice(x, x + shape[1])

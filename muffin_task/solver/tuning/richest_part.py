"""The representative part of a large cube on which it is tuned."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.norms import norm, spectrum_norms
from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import Box, Shape, common, moved, shape_of
from muffin_task.operators.smoothing import blur
from muffin_task.operators.tiling import Tiling
from muffin_task.sky.beam import BEAM_AREA, FWHM_PER_SIGMA
from muffin_task.solver.data_terms.patch import Patch

# Tuning holds six copies of the solver's state, so its part is kept to about this size.
# With half as many voxels, the fluxes of a mosaic came out over 3% high.
_TUNING_VOXELS = 1 << 17
_LEAST_SIDE = 96  # with 64, the reference cubes lost 1 to 1.5 dB
_LEAST_SAMPLES = 75  # beams in all bands; half of what the typical weights count for
_WORTHWHILE = 1.5  # the whole cube is used unless it is this much larger


def is_too_little_to_tune(estimate: np.ndarray, observation: Observation, noise: float) -> bool:
    """Whether so few beams stand above the noise that the typical weights would prevail anyway."""
    area = BEAM_AREA * observation.beam**2
    brightness = area * blur(np.abs(estimate), observation.beam / FWHM_PER_SIGMA)
    counts = observation.share.gather(np.count_nonzero(brightness > noise, axis=(1, 2)))
    return bool(counts.sum() < _LEAST_SAMPLES * area)


def patch_for_tuning(whole: Patch, noise: float) -> Patch:
    """All of it if small, or else the part with the most emission, with a start of its own."""
    observation = whole.observation
    shape = tuning_shape(observation.share.bands, observation.shape)
    if shape == observation.shape:
        return replace(whole, start=whole.start.copy())
    box = _richest_box(spectrum_norms(observation.share, whole.estimate) / noise, shape)

    parts = (common(tile, box) for tile in observation.tiles)
    boxes = tuple(part for part in parts if min(shape_of(part)))
    tiling = Tiling(observation.shape, boxes, tuple(moved(part, box, -1) for part in boxes), shape)
    crop = tiling.gather
    residual = observation.map_residual(lambda _, image: crop(image), whole.estimate)
    estimate, truth = crop(whole.estimate), None if whole.truth is None else crop(whole.truth)
    return Patch(
        whole.terms.on_atlas(tiling, np.array(residual), estimate),
        crop(whole.support),
        crop(whole.quiet),
        np.maximum(crop(whole.unevenness), 1),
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

"""Peaks beyond the image, in maps that are ever wider and coarser."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.visibilities.fourier.gridding import Gridder
from muffin_task.visibilities.outside.sample import Sample

SIGNIFICANT = 7.0  # σ
_WIDER = 4  # each map than the one before
_SIDES = 256, 2048  # pixels of a map, which otherwise has as many as the image
_WIDEST = 0.7  # radians; the corners of more would near the horizon
_FINEST = 0.4  # turns in a map's pixel
_LEAST_SAMPLES = 100
_ROUGH = 1e3  # the gridder's slack
_NEAR = 16  # pixels of a map about a known peak
_ERRORS = 0.05  # of a source's flux, which errors of calibration may leave near it


class Peak(NamedTuple):
    flux: float
    position: np.ndarray  # y and x, in pixels of the image
    longest: float  # of the baselines in its map


def wide_maps(image: Gridder, reach: float) -> Iterator[Gridder]:
    """Out to ``reach`` radians from the centre."""
    side = int(np.clip(max(image.shape), *_SIDES))
    width = min(image.shape) * image.cell
    while width < min(2 * reach, _WIDEST):
        width = min(_WIDER * width, 2 * reach, _WIDEST)
        yield Gridder((side, side), width / side, np.dtype(np.float32), image.threads)


def map_about(image: Gridder, position: np.ndarray) -> Gridder:
    """With the image's pixels."""
    side = _SIDES[0]
    y, x = (np.rint(position).astype(int) - side // 2).tolist()
    return replace(
        image, shape=(side, side), dtype=np.dtype(np.float32), origin=(y, x), whole=image.shape
    )


def is_inside(image: Gridder, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    height, width = image.shape
    return (np.abs(y - (height - 1) / 2) < height / 2) & (np.abs(x - (width - 1) / 2) < width / 2)


def find_peak(
    sample: Sample, image: Gridder, chart: Gridder, known: Sequence[tuple[np.ndarray, float]]
) -> Peak | None:
    """The highest in that map, unless it could be noise, or a sidelobe of what is in the image.

    ``known`` are the places and fluxes of sources that the sample lacks.
    """
    longest = _FINEST / chart.cell
    sample = sample.within(longest)
    if len(sample.values) < _LEAST_SAMPLES:
        return None
    plane = chart.image(sample.uvw, sample.values * (sample.weights / sample.weights.sum()), _ROUGH)
    zoom = chart.cell / image.cell
    y, x = (
        (np.arange(side.start, side.stop) - own // 2) * zoom + whole // 2
        for side, own, whole in zip(chart.box, chart.whole or chart.shape, image.shape, strict=True)
    )
    is_barred = is_inside(image, y[:, None], x)
    least = max(SIGNIFICANT * robust_rms(plane[::3, ::3]), np.abs(plane[is_barred]).max(initial=0))
    for position, flux in known:
        near = np.ix_(
            *(np.abs(p - at) < _NEAR * zoom for p, at in zip((y, x), position, strict=True))
        )
        is_barred[near] |= plane[near] < _ERRORS * flux
    plane[is_barred] = 0
    row, column = np.unravel_index(plane.argmax(), plane.shape)
    if not plane[row, column] > least:
        return None
    return Peak(float(plane[row, column]), np.array([y[row], x[column]]), longest)

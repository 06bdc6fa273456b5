"""The places at which to try a component."""

from typing import Any

import numpy as np
from scipy import spatial

from muffin_task.operators.smoothing import lowest_near
from muffin_task.runtime.cold import release_bands
from muffin_task.sky.components import Components
from muffin_task.solver.components.matched_filter import NEIGHBOURHOOD
from muffin_task.solver.detection.view import Image, Run, View

SIDELOBES = 0.15  # what is fainter than this part of the highest peak may be its sidelobe
_CALIBRATION = 4e-3  # of a peak: the deepest hole that good calibration leaves beside it
_FAINT = 0.6  # of the threshold: the peak of a Gaussian of two beams whose fit reaches it


def sharp_peaks(view: View, where: np.ndarray, lowest: np.ndarray, sidelobes: float) -> Components:
    """Of any run's sharp image, the most significant first, as points.

    What is under ``sidelobes`` times the highest is left.
    """
    observation = view.observation
    share, rim = observation.share, view.matched.rim
    own_scatter = view.own_scatter()

    def search(mean: tuple[Run, np.ndarray, Image | None]) -> list[Any]:
        release_bands()
        run, image, rims = mean
        allowed = where if rims is None else where & (rims() == 0)
        limit = run.limit(view.trials)
        highest = np.abs(image).max(where=allowed, initial=0)
        least_noise = view.least_noise(run, image)
        least = max(limit * least_noise, sidelobes * highest)
        y, x = _maxima(image, allowed, least, lowest, view.matched.beam)
        if not len(y):
            return []
        heights = np.abs(image[y, x])
        # The highest peak is no sidelobe, and under a sparse array its own would hide it.
        own = own_scatter * heights * (heights == np.abs(image).max())
        variances = view.local_noise(run, image).at(y, x) ** 2 - own**2
        scores = heights / np.sqrt(np.maximum(variances, least_noise**2))
        return np.column_stack([-scores, _between_pixels(image, y, x)])[scores > limit].tolist()

    means = []
    for runs, sharp in zip(view.runs, view.sharp_means, strict=True):
        rims = [None] * len(sharp) if rim is None else [image for _, image in view.means(runs, rim)]
        means += [(*mean, image) for mean, image in zip(sharp, rims, strict=True)]
    own = [mean for mean in means if mean[0].bands[0] in share.own]
    peaks = [peak for found in observation.team.map(search, own) for peak in found]
    peaks = sorted(peak for part in share.ranks.gather(peaks) for peak in part)
    positions = np.reshape(peaks, (-1, 3))[:, 1:]
    return _points(positions[_first_of_each(positions, view.matched.beam)], view, view.sharp)


def faint_peaks(view: View, where: np.ndarray, lowest: np.ndarray) -> Components:
    """Of the plain mean of the bands, in which a faint or wide source stands higher."""
    run, image = view.all_bands, view.mean_plain
    if (rim := view.matched.rim) is not None:
        where = where & (view.mean(rim) == 0)
    noise = view.plain_ratio * view.least_noise(run, view.mean_sharp)
    least = max(_FAINT * run.limit(view.trials) * noise, 2 * SIDELOBES * np.abs(image).max())
    y, x = _maxima(image, where, least, lowest, view.matched.beam)
    order = np.argsort(-np.abs(image[y, x]), kind="stable")
    return _points(_between_pixels(image, y[order], x[order]), view, view.cube)


def lowest_flux(components: Components, view: View, positive: bool) -> np.ndarray:
    """At each pixel. Even under positivity, calibration can leave a hole by a bright source."""
    lowest = np.full(view.observation.shape, 0 if positive else -np.inf, np.float32)
    reach = int(NEIGHBOURHOOD * view.matched.beam)
    depths = -_CALIBRATION * components.fluxes.mean(axis=0)
    for y, x, depth in zip(*components.pixels, depths.tolist(), strict=True):
        near = lowest[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        np.minimum(near, depth, out=near)
    return lowest


def _first_of_each(positions: np.ndarray, distance: float) -> np.ndarray:
    """The indices of those with no earlier one nearby."""
    pairs = spatial.cKDTree(positions).query_pairs(distance, output_type="ndarray")
    return np.setdiff1d(np.arange(len(positions)), pairs.max(axis=1))


def _points(positions: np.ndarray, view: View, cube: np.ndarray) -> Components:
    y, x = np.rint(positions).astype(int).T
    return Components.at(positions, view.observation.share.gather(cube[:, y, x]))


def _maxima(
    image: np.ndarray, allowed: np.ndarray, least: float, lowest: np.ndarray, beam: float
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels above ``least`` that are the highest or deepest within a beam."""
    size = np.abs(image)
    y, x = np.divmod(np.flatnonzero((size > least) & allowed), size.shape[1])
    negated = np.negative(size, out=size)
    for reach in (1, int(beam)):
        is_peak = negated[y, x] <= lowest_near(negated, reach, y, x)
        is_peak &= image[y, x] > lowest[y, x]
        y, x = y[is_peak], x[is_peak]
    return y, x


def _between_pixels(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``(peak, 2)``: the tops of parabolas along each axis."""
    places = np.column_stack([y, x]).astype(float)
    for axis, (down, right) in enumerate(((1, 0), (0, 1))):
        low, middle, high = (
            image[(y + n * down).clip(0, len(image) - 1), (x + n * right).clip(0, len(image.T) - 1)]
            for n in (-1, 0, 1)
        )
        bend = 2 * middle - low - high
        places[:, axis] += np.clip((high - low) / 2 / np.where(bend, bend, np.inf), -0.49, 0.49)
    return places.clip(0, np.subtract(image.shape, 1))

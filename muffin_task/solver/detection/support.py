"""The automatic support: smoothing and clipping in three dimensions.

Emission is sought in single bands and then in means over ever more of them, each at ever coarser
scales. What has been found is blanked before the next step. So a line is found in its own channels,
and is not found again as continuum.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.operators.convolution import Box, common, grown, whole
from muffin_task.solver.detection.scales import Scales
from muffin_task.solver.detection.view import Image, Run, View

# What is less significant than a part of the peak may be its sidelobe, and waits. That part is the
# PSF's highest sidelobe, with a margin for those of several sources adding up, within these bounds.
_SIDELOBE_MARGIN = 1.25
_WAITING = (0.35, 0.99)
_LEADING = 0.5  # of the highest peak; a trial of more would hide bad islands among good ones
_OUTSKIRTS = 0.6  # a detection extends down to this part of its threshold
_MARGIN = 2.0  # and then by this many σ of the smoothing, or by a beam
_WIDEST_HOLE = 6.0  # beams; a wider one, as within a shell, is searched like any other place
_SPOKES = 3.0  # how far the distant sidelobes of a PSF rise above their rms


class Growth(NamedTuple):
    """Two supports, both ``(y, x)``.

    The residual at a coarse scale may be far above its thermal noise, either from errors or from
    the bowl around a source that is not yet fitted. Only fitting can tell which.
    """

    sure: np.ndarray  # holds what stands out from that residual
    trial: np.ndarray  # and also what stands out only from the thermal noise


class _Mean(NamedTuple):
    """Over a run of bands."""

    run: Run
    sharp: np.ndarray
    image: Image  # without what has been found


class _Thresholds(NamedTuple):
    """By scale, for one run of bands."""

    ratios: np.ndarray  # of the thermal noise to that of the sharp image
    waiting: np.ndarray  # anything lower may be a sidelobe
    excess: np.ndarray  # of the residual's scatter over the thermal noise, and at least 1
    leading: np.ndarray  # anything lower must be sure
    spokes: float  # in units of the far sidelobes


class SupportFinder:
    def __init__(self, scales: Scales, positive: bool) -> None:
        self._scales = scales
        self._positive = positive

    def grow(self, view: View, known: np.ndarray, is_bold: bool) -> Growth:
        """``known``, and the residual's emission. Only a bold growth has anything on trial."""
        found = np.broadcast_to(known, view.cube.shape).copy()
        unknown = ~known
        sure = known.copy()

        def search(mean: _Mean, with_found: Image) -> Growth | None:
            run, sharp, image = mean
            limits = self._thresholds(view, run, sharp, with_found() * unknown, is_bold)
            return limits and self._search(view, run, sharp, image(), limits)

        for length in range(len(view.runs)):
            means = _means(view, length, view.cube, found)
            pairs = list(zip(means, view.plain_means(length), strict=True))
            growths = view.observation.team.map(lambda pair: search(*pair), pairs)
            for mean, growth in zip(means, growths, strict=True):
                if growth is not None:
                    sure |= growth.sure
                    _mark(found, view, mean.run, growth.trial)
        share = view.observation.share
        sure = _without_holes(share.union(sure), view.matched.beam)
        trial = share.union(np.logical_or.reduce(found))
        if not np.any(trial & ~sure):
            return Growth(sure, sure)
        return Growth(sure, _without_holes(trial | sure, view.matched.beam))

    def find(self, view: View, restored: np.ndarray, only_lines: bool) -> np.ndarray:
        """The emission of a cube that has no sidelobes, in this rank's bands.

        A line stands out from the rest of its spectrum, whose level is taken from ``restored``.
        """
        found = np.zeros(view.cube.shape, bool)

        def search(mean: _Mean) -> Growth:
            ratios = self._scales.noise_ratios(mean.run, view.band_noise)
            none = np.zeros_like(ratios)
            limits = _Thresholds(ratios, none, np.ones_like(ratios), none, spokes=0.0)
            return self._search(view, mean.run, mean.sharp, mean.image(), limits)

        for length in range(len(view.runs)):
            if only_lines and length:
                restored -= _level(view, restored, found)
            means = _means(view, length, restored, found)
            for mean, growth in zip(means, view.observation.team.map(search, means), strict=True):
                _mark(found, view, mean.run, growth.trial)
        return found

    def _thresholds(
        self, view: View, run: Run, sharp: np.ndarray, image: np.ndarray, is_bold: bool
    ) -> _Thresholds | None:
        """None if nothing in the image stands out at any scale."""
        ratios = self._scales.noise_ratios(run, view.band_noise)
        peaks = np.empty(len(ratios))
        scatter = np.empty(len(ratios))
        for level, smooth in enumerate(self._scales.images(image)):
            # A hole has sidelobes too, unless it is itself no deeper than a peak's could be.
            depth = -smooth.min() / (_SIDELOBE_MARGIN if self._positive else 1)
            peaks[level] = max(smooth.max(), depth)
            scatter[level] = _scatter(smooth, view.quiet[:: 1 << level, :: 1 << level])
        noise = ratios * view.least_noise(run, sharp)
        if not np.any(peaks > _limit(view, run) * noise):
            return None
        parts = np.clip(_SIDELOBE_MARGIN * self._scales.sidelobes, *_WAITING)
        waiting = ratios * np.max(parts * peaks / ratios)
        leading = ratios * _LEADING * np.max(peaks / ratios) if is_bold else np.inf * ratios
        return _Thresholds(ratios, waiting, np.maximum(scatter / noise, 1), leading, _SPOKES)

    def _search(
        self, view: View, run: Run, sharp: np.ndarray, image: np.ndarray, limits: _Thresholds
    ) -> Growth:
        growth = Growth(np.zeros(image.shape, bool), np.zeros(image.shape, bool))
        limit = _limit(view, run)
        least = view.least_noise(run, sharp)
        for level, smooth in enumerate(self._scales.images(image)):
            step = 1 << level
            signal = smooth if self._positive else np.abs(smooth)
            lowest = max(limits.ratios[level] * limit * least, limits.waiting[level])
            if not signal.max() > lowest:
                continue
            y, x = np.divmod(np.flatnonzero(signal > _OUTSKIRTS * lowest), signal.shape[1])
            values = signal[y, x]
            noise = limits.ratios[level] * view.local_noise(run, sharp).at(step * y, step * x)
            spokes = limits.spokes * view.far_sidelobes.broad[step * y, step * x]
            sidelobes = np.maximum(spokes, lowest)
            margin = max(_MARGIN * self._scales.sigmas[level], view.matched.beam) / step
            sure = limit * noise * limits.excess[level]
            trial = np.minimum(sure, np.maximum(limit * noise, limits.leading[level]))
            heights = values / np.maximum(trial, sidelobes)
            islands = list(_islands(smooth.shape, y, x, heights, margin))
            _paint(growth.trial, islands, step, margin)
            for box, distance in islands:
                smooth[box][distance <= margin] = 0
            if np.any(trial < sure):
                heights = values / np.maximum(sure, sidelobes)
                islands = list(_islands(smooth.shape, y, x, heights, margin))
            _paint(growth.sure, islands, step, margin)
        return growth


def with_whole_islands(part: np.ndarray, sky: np.ndarray) -> np.ndarray:
    """The ``part``, and all of each island of the ``sky`` that it mostly covers."""
    labels = ndimage.label(sky)[0]
    areas = np.bincount(labels.ravel())
    is_covered = 2 * np.bincount(labels[part], minlength=len(areas)) > areas
    is_covered[0] = False
    return part | is_covered[labels]


def _without_holes(sky: np.ndarray, beam: float) -> np.ndarray:
    """A hollow in the emission is negative until that is fitted, and then passes for a point."""
    labels = ndimage.label(~sky)[0]
    is_hole = np.bincount(labels.ravel()) < (_WIDEST_HOLE * beam) ** 2
    is_hole[np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()])] = False
    return sky | is_hole[labels]


def _means(view: View, length: int, cube: np.ndarray, found: np.ndarray) -> list[_Mean]:
    """For the runs of the ``length``-th length that hold any of this rank's bands."""
    images = view.means(view.runs[length], cube, found)
    pairs = zip(view.sharp_means[length], images, strict=True)
    return [_Mean(run, sharp, image) for (run, sharp), (_, image) in pairs]


def _level(view: View, cube: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Each pixel's mean over the bands in which nothing has been found."""
    share, bands, shape = view.observation.share, view.observation.live_bands, cube.shape[1:]
    sums = share.add((np.where(found[band], 0, cube[band]) for band in bands), shape)
    counts = share.add((~found[band] for band in bands), shape)
    return (sums / np.maximum(counts, 1)).astype(cube.dtype)


def _limit(view: View, run: Run) -> float:
    """The same at all scales: a coarse one has fewer trials, but a false alarm costs more."""
    return run.limit(view.cube[0].size / view.matched.beam**2)


def _scatter(image: np.ndarray, quiet: np.ndarray) -> float:
    stride = 1 + image.size // 50_000
    values = image[::stride][quiet[::stride]]
    return robust_rms(values) if len(values) else 0.0


def _mark(found: np.ndarray, view: View, run: Run, island: np.ndarray) -> None:
    own = view.observation.share.own
    for band in run.bands.tolist() if island.any() else ():
        if band in own:
            found[band - own.start] |= island


def _paint(
    image: np.ndarray, islands: list[tuple[Box, np.ndarray]], step: int, margin: float
) -> None:
    """Islands that were found in every ``step``-th pixel."""
    for box, distance in islands:
        fine = image[tuple(slice(step * side.start, step * side.stop) for side in box)]
        fine |= _enlarge(distance, step, fine.shape) <= margin


def _islands(
    shape: tuple[int, ...], y: np.ndarray, x: np.ndarray, heights: np.ndarray, margin: float
) -> Iterator[tuple[Box, np.ndarray]]:
    """Boxes with the distance to an island, from those pixels' heights over their threshold."""
    if not (is_seed := heights > 1).any():
        return
    above = np.zeros(shape, bool)
    above[y, x] = heights > _OUTSKIRTS
    labels = ndimage.label(above)[0]
    seeded = np.unique(labels[y[is_seed], x[is_seed]]).tolist()
    boxes = ndimage.find_objects(labels, seeded[-1])
    for label in seeded:
        box = common(grown(boxes[label - 1], int(margin) + 2), whole((shape[0], shape[1])))
        yield box, ndimage.distance_transform_edt(labels[box] != label)


def _enlarge(image: np.ndarray, factor: int, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate an image of every so many pixels."""
    image = image.astype(np.float32)
    for axis in (1, 0) if factor > 1 else ():
        below, part = np.divmod(np.arange(shape[axis]), factor)
        low, high = (image.take(index, axis, mode="clip") for index in (below, below + 1))
        image = low + (high - low) * np.expand_dims(part.astype(np.float32) / factor, 1 - axis)
    return image

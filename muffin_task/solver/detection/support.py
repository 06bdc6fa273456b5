"""The automatic support: smoothing and clipping in three dimensions.

Emission is sought in single bands and then in means over ever more of them, each at ever coarser
scales. What has been found is blanked before the next step. So a line is found in its own channels,
and is not found again as continuum.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from muffin_task.operators.convolution import Box, common, grown, whole
from muffin_task.operators.smoothing import blur, lowest_near
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.solver.components.matched_filter import SHARP, MatchedFilter
from muffin_task.solver.detection.view import Run, View

SIDELOBES = 0.35  # what is fainter than this part of the peak may be a sidelobe, and waits
_OUTSKIRTS = 0.6  # a detection extends down to this part of its threshold
_MARGIN = 2.0  # and then by this many σ of the smoothing, or by a beam
# Errors of calibration have both signs, and emission only one. So it must be this many times the
# deepest hole within so many σ of the smoothing, unless no such error could be as bright.
_MIRRORED, _NEARBY = 1.5, 10
_WORST_ERROR = 0.01  # of the dirty peak
_SPOKES = 3.0  # how far the distant sidelobes of a PSF rise above their rms
_COARSEST = 12  # the image's side over the largest σ


class SupportFinder:
    def __init__(self, matched: MatchedFilter, positive: bool) -> None:
        self._observation, self._positive = matched.observation, positive
        self._beam, self._scales = matched.beam, [max(matched.beam / FWHM_PER_SIGMA, 1.0)]
        while 2 * self._scales[-1] <= min(self._observation.shape) / _COARSEST:
            self._scales.append(2 * self._scales[-1])
        self._ratios = self._noise_ratios(matched)

    def _noise_ratios(self, matched: MatchedFilter) -> np.ndarray:
        """The noise at each scale over that of the sharp image, as the PSF foretells it."""
        observation, shape = self._observation, self._observation.shape
        bells = (np.cos(np.pi * (np.arange(n) - n // 2) / (n + 1)) ** 2 for n in shape)
        taper, ratios = np.outer(*bells), np.ones((observation.bands, len(self._scales)))
        high_pass, peaks = matched.high_pass(shape, SHARP) ** 2, matched.peaks(SHARP)
        rows, columns = (
            np.exp(-4 * (np.pi * np.outer(self._scales, frequencies)) ** 2)
            for frequencies in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
        )

        def measure(band: int) -> None:
            power = np.abs(fft.rfft2(matched.point(band, shape) * taper))
            power[:, 1 : (shape[1] + 1) // 2] *= 2  # for the other half of the plane
            sharp = np.sum(power * high_pass) / peaks[band] ** 2
            variances = np.sum(np.einsum("sy,yx->sx", rows, power) * columns, axis=1)
            # Where the array measures little, errors other than thermal noise take over.
            variances = np.maximum(variances, 2 * rows.sum(axis=1) * columns.sum(axis=1))
            ratios[band] = np.sqrt(variances / (sharp or 1))

        observation.team.map(measure, observation.live_bands)
        return observation.share.gather(ratios)

    def find(self, view: View, cube: np.ndarray, known: np.ndarray, sidelobes: float) -> np.ndarray:
        """``known``, and the emission of ``cube`` beyond it, in this rank's bands.

        What is under ``sidelobes`` times the peak is left. With 0, nothing is taken for a sidelobe.
        """
        own, found = self._observation.share.own, np.array(np.broadcast_to(known, view.cube.shape))
        for runs, sharp in zip(view.runs, view.sharp_means, strict=True):
            means = list(zip(view.means(runs, cube, found), sharp, strict=True))
            islands = self._observation.team.map(
                lambda pair: self._search(view, pair[0][1](), *pair[1], sidelobes), means
            )
            for (run, _), island in zip(sharp, islands, strict=True):
                for band in run.bands.tolist() if island.any() else ():
                    if band in own:
                        found[band - own.start] |= island
        return found

    def _search(
        self, view: View, image: np.ndarray, run: Run, sharp: np.ndarray, sidelobes: float
    ) -> np.ndarray:
        shape, least = image.shape, view.least_noise(sharp)
        found, smoothed, finer_peak = np.zeros(shape, bool), 0.0, 0.0
        # The same at all scales: a coarse one has fewer trials, but a false alarm there opens so
        # much of the sky that the fit takes up the noise, which brings on more.
        limit = run.limit(image.size / self._beam**2)
        for level, scale in enumerate(self._scales):
            # Each level has half the pixels of the one before on a side.
            step = 1 << level
            image, smoothed = blur(image, np.sqrt(scale**2 - smoothed**2) / step), scale
            ratio = run.noise(view.band_noise * self._ratios[:, level]) / run.noise(view.band_noise)
            signal = image if self._positive else np.abs(image)
            # A finer level may hold what is not yet known to be a point, and adds up here.
            finer_peak = max(finer_peak, max(float(image.max()), -float(image.min())) / ratio)
            lowest = ratio * max(limit * least, sidelobes * finer_peak)
            if signal.max() > lowest:
                y, x = np.divmod(np.flatnonzero(signal > _OUTSKIRTS * lowest), signal.shape[1])
                noise = view.local_noise(run, sharp).at(step * y, step * x)
                spokes = _SPOKES * bool(sidelobes) * view.far_sidelobes.broad[step * y, step * x]
                threshold = np.maximum(np.maximum(ratio * limit * noise, lowest), spokes)
                if self._positive and (signal[y, x] > threshold).any():
                    depth = -lowest_near(image, int(_NEARBY * scale / step), y, x)
                    threshold = np.maximum(threshold, np.minimum(_MIRRORED * depth, _WORST_ERROR))
                margin = max(_MARGIN * scale, self._beam) / step
                for box, distance in _islands(image.shape, y, x, signal[y, x] / threshold, margin):
                    fine = found[tuple(slice(step * side.start, step * side.stop) for side in box)]
                    fine |= _enlarge(distance, step, fine.shape) <= margin
                    image[box][distance <= margin] = 0
            image = image[::2, ::2]
        return found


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

"""The automatic support: smoothing and clipping in three dimensions.

Emission is sought in single bands and then in means over ever more of them, each at ever coarser
scales. What has been found is blanked before the next step. So a line is found in its own channels,
and is not found again as continuum.
"""

import numpy as np
from scipy import fft, ndimage

from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.solver.components.matched_filter import SHARP, MatchedFilter
from muffin_task.solver.detection.view import Run, View, enlarge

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
        ratios = np.ones((self._observation.bands, len(self._scales)))
        for band in self._observation.live_bands:
            ratios[band] = self._noise_ratios(matched, band)
        self._ratios = self._observation.share.gather(ratios)

    def _noise_ratios(self, matched: MatchedFilter, band: int) -> np.ndarray:
        """The noise at each scale over that of the sharp image, as the PSF foretells it."""
        shape = self._observation.shape
        taper = np.outer(*(np.cos(np.pi * (np.arange(n) - n // 2) / (n + 1)) ** 2 for n in shape))
        power = np.abs(fft.rfft2(matched.point(band, shape) * taper))
        power[:, 1 : (shape[1] + 1) // 2] *= 2  # for the other half of the plane
        squares = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
        sharp = (
            np.sum(power * matched.high_pass(shape, SHARP) ** 2) / matched.peaks(SHARP)[band] ** 2
        )
        gains = (np.exp(-4 * (np.pi * scale) ** 2 * squares) for scale in self._scales)
        # Where the array measures little, errors other than thermal noise take over.
        variances = [max(np.sum(power * gain), 2 * gain.sum()) for gain in gains]
        return np.sqrt(np.divide(variances, sharp or 1))

    def find(self, view: View, cube: np.ndarray, known: np.ndarray, sidelobes: float) -> np.ndarray:
        """``known``, and the emission of ``cube`` beyond it, in this rank's bands.

        What is under ``sidelobes`` times the peak is left.
        """
        own, found = self._observation.share.own, np.array(np.broadcast_to(known, cube.shape))
        for runs in view.runs:
            means = view.means(runs, np.where(found, 0, cube), view.sharp)
            islands = self._observation.team.map(
                lambda mean: self._search(view, mean[0], mean[1][0], mean[1][1], sidelobes), means
            )
            for (run, _), island in zip(means, islands, strict=True):
                found[[band - own.start for band in run.bands.tolist() if band in own]] |= island
        return found

    def _search(
        self, view: View, run: Run, image: np.ndarray, sharp: np.ndarray, sidelobes: float
    ) -> np.ndarray:
        shape, local = image.shape, view.local_noise(run, sharp)
        found, smoothed, finer_peak = np.zeros(shape, bool), 0.0, 0.0
        # The same at all scales: a coarse one has fewer trials, but a false alarm there opens so
        # much of the sky that the fit takes up the noise, which brings on more.
        limit = run.limit(local.size / self._beam**2)
        for level, scale in enumerate(self._scales):
            # Each level has half the pixels of the one before on a side.
            step = 1 << level
            width = np.sqrt(scale**2 - smoothed**2) / step
            image, smoothed = ndimage.gaussian_filter(image, width, mode="constant"), scale
            ratio = run.noise(view.band_noise * self._ratios[:, level]) / run.noise(view.band_noise)
            signal = image if self._positive else np.abs(image)
            # A finer level may hold what is not yet known to be a point, and adds up here.
            finer_peak = max(finer_peak, float(np.abs(image).max()) / ratio)
            threshold = ratio * np.maximum(limit * local[::step, ::step], sidelobes * finer_peak)
            threshold = np.maximum(threshold, _SPOKES * view.far_sidelobes.broad[::step, ::step])
            if self._positive and (signal > threshold).any():
                depth = -ndimage.minimum_filter(image, 2 * int(_NEARBY * scale / step) + 1)
                threshold = np.maximum(threshold, np.minimum(_MIRRORED * depth, _WORST_ERROR))
            if (seeds := signal > threshold).any():
                labels, count = ndimage.label(signal > _OUTSKIRTS * threshold)
                islands = (np.bincount(labels[seeds], minlength=count + 1) > 0)[labels]
                distance = ndimage.distance_transform_edt(~islands)
                margin = max(_MARGIN * scale, self._beam) / step
                found |= enlarge(distance, step, shape) <= margin
                image[distance <= margin] = 0
            image = image[::2, ::2]
        return found

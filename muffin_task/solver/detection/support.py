"""The automatic support: the pixels at which the residual has shown emission.

Emission is sought at several scales, in single bands and in means over ever more bands, so that
compact and diffuse sources, lines and continuum are all found. The bands share one support.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.norms import band_mean
from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import FourierGrid, fast_length, overlap
from muffin_task.runtime.share import precise_sum
from muffin_task.solver.detection.far_sidelobes import FarSidelobes

_PEAK_FRACTION = 0.35  # what is fainter than this part of the peak may be a sidelobe, and waits
_KNOWN_PEAK = 0.4  # a peak within the support counts less: the priors leave some there for good
_OUTSKIRTS = 0.6  # a detection extends down to this part of its threshold
_COARSER_MARGIN = 1.1  # a layer counts once it is this much more significant than the finer ones
_RARITY = 40
_GROUP_GROWTH = 4
_FWHM = 2.355
_SPOKES = 2.5
_STEP = 0.25  # far sidelobes begin with a step, which leaves this much in the sharpest layer


class _Group(NamedTuple):
    bands: np.ndarray
    rivals: int  # the number of groups of its length
    sums: np.ndarray | None  # of its images, where several ranks hold them


class SupportFinder:
    """The layers of an image are: itself less its local mean, itself, and ever smoother copies."""

    def __init__(self, observation: Observation, positive: bool) -> None:
        team = observation.team
        # The faint wings of diffuse emission are worth having, unless unknown sidelobes lie there.
        self._wings = 1 if observation.is_truncated() else 2
        self._observation, self._positive, self._team = observation, positive, team
        scale = max(observation.beam / _FWHM * 1.5, 1.5)
        self._background = 2 * scale
        self._scales = [0.0, 0.0]
        while scale <= min(observation.shape) / 12:
            self._scales.append(scale)
            scale *= 2
        # Beyond that the smoothing needs no more padding than the image's own size.
        self._reach = min(int(3 * max(*self._scales, self._background)), max(observation.shape))
        height, width = (fast_length(n + self._reach) for n in observation.shape)
        self._grid = FourierGrid((height, width), observation.dtype)
        self._white_variances = self._variances(np.ones((1, 1)), [range(1)] * 2)
        variances = np.zeros((observation.bands, len(self._scales)))
        if live := observation.live_bands:
            variances[live] = team.map(self._band_variances, live)
        self._correlated_variances = observation.share.gather(variances)

    def _band_variances(self, band: int) -> np.ndarray:
        psf = self._observation.psf
        lags = [overlap(psf.lags(axis), -2 * self._reach, 2 * self._reach + 1) for axis in (0, 1)]
        variances = self._variances(psf.window(band, lags[0], lags[1], np.dtype(float)), lags)
        # Where the array measures little, errors other than thermal noise take over.
        return np.maximum(variances, self._white_variances * ([0.1] + [1] * (len(variances) - 1)))

    def _variances(self, covariance: np.ndarray, lags: list[range]) -> np.ndarray:
        """In each layer, of unit noise with that covariance."""

        def smoothed(sigma: float) -> float:
            rows, columns = (np.exp(-0.5 * (np.array(r) / sigma) ** 2) for r in lags)
            return float(np.einsum("y,yx,x->", rows, covariance, columns) / (2 * np.pi * sigma**2))

        sharp = 1 - 2 * smoothed(self._background) + smoothed(2**0.5 * self._background)
        return np.array([sharp, 1.0, *(smoothed(2**0.5 * scale) for scale in self._scales[2:])])

    def find(
        self,
        residual: np.ndarray,
        noise: np.ndarray,
        sidelobes: FarSidelobes | None,
        white: bool,
        known: np.ndarray,
    ) -> np.ndarray:
        """The emission that is not yet within ``known``, with a margin of about a beam."""
        variances = np.where(white, self._white_variances, self._correlated_variances)
        areas = (1 if white else self._observation.beam**2) + 4 * np.pi * np.square(self._scales)
        exposures = [] if sidelobes is None else self._exposures(sidelobes.exposure)
        found = np.zeros((len(self._scales), *known.shape), bool)

        share = self._observation.share
        noise = share.gather(noise)
        cubes = [residual] if sidelobes is None else [residual, sidelobes.sample]

        def weights_of(bands: np.ndarray) -> np.ndarray:
            return noise[bands] ** -2 / np.sum(noise[bands] ** -2)

        def own_sums(bands: np.ndarray) -> np.ndarray:
            pairs = zip(bands.tolist(), weights_of(bands).tolist(), strict=True)
            own = [(band - share.own.start, weight) for band, weight in pairs if band in share.own]
            return np.stack([precise_sum((w * c[b] for b, w in own), known.shape) for c in cubes])

        def search(group: _Group) -> None:
            bands, rivals, sums = group
            means = (own_sums(bands) if sums is None else sums).astype(residual.dtype)
            levels = np.sqrt((weights_of(bands) * noise[bands]) ** 2 @ variances[bands]).tolist()
            if sidelobes is not None:
                errors = [_spoke_rms(sample) for sample in self._layers(means[1])]
                errors[0] = max(errors[0], _STEP * errors[1])
                levels = map(np.hypot, levels, map(np.multiply, exposures, errors))
            scores = map(np.divide, self._layers(means[0]), levels)
            # Noise seldom rises higher in so many independent trials.
            limits = np.sqrt(2 * np.log(_RARITY * (rivals * known.size / areas + 30)))
            self._search(scores, limits.tolist(), known, found)

        self._team.map(search, self._own_groups(own_sums))
        return np.logical_or.reduce(list(map(self._widen, share.union(found), self._scales)))

    def _own_groups(self, own_sums: Callable[[np.ndarray], np.ndarray]) -> list[_Group]:
        """Those whose first band is this rank's."""
        share, groups = self._observation.share, list[_Group]()
        for runs in _runs_by_length(self._observation.all_live):
            sums = share.add_groups(runs, own_sums)
            own = (n for n, run in enumerate(runs) if int(run[0]) in share.own)
            groups += [_Group(runs[n], len(runs), sums.get(n)) for n in own]
        return groups

    def brightest(self, dirty: np.ndarray) -> np.ndarray:
        """Where to begin when emission fills the field, and so does not stand out from it."""
        image = band_mean(self._observation.share, dirty)
        image = image if self._positive else np.abs(image)
        return self._widen(image > max(_PEAK_FRACTION * image.max(), 0), 0)

    def _widen(self, seeds: np.ndarray, scale: float) -> np.ndarray:
        margin = max(self._observation.beam, 2) + self._wings * scale
        return ndimage.distance_transform_edt(~seeds) <= margin if seeds.any() else seeds

    def _search(
        self,
        scores: Iterator[np.ndarray],
        limits: list[float],
        known: np.ndarray,
        found: np.ndarray,
    ) -> None:
        """Mark in ``found`` what stands out in each layer's ratio of signal to noise."""
        finer_peak = 0.0
        for layer, (signed, limit) in enumerate(zip(scores, limits, strict=True)):
            score = signed if self._positive else np.abs(signed)
            peak = float(max(score.max(where=~known, initial=0), _KNOWN_PEAK * score.max()))
            if peak > max(limit, _COARSER_MARGIN * finer_peak):
                floor = _floor_from_negatives(signed, limit, known) if self._positive else limit
                threshold = max(floor, _PEAK_FRACTION * peak)
                seeds = (score > threshold) & ~known
                if seeds.any():
                    labels, count = ndimage.label(score > _OUTSKIRTS * threshold)
                    seeded = np.bincount(labels[seeds], minlength=count + 1) > 0
                    found[layer][seeded[labels]] = True
            finer_peak = max(finer_peak, peak) if layer else 0.0

    def _exposures(self, exposure: np.ndarray) -> list[np.ndarray]:
        """Each layer's filter spreads the errors of the exposed pixels to their neighbours."""
        widths = [2 * int(2 * scale) + 1 for scale in (self._background / 2, *self._scales[1:])]
        return [ndimage.maximum_filter(exposure, width) for width in widths]

    def _layers(self, image: np.ndarray) -> Iterator[np.ndarray]:
        grid = self._grid
        spectrum = grid.forward(image) / grid.size
        frequencies = np.fft.fftfreq(grid.shape[0])[:, None], np.fft.rfftfreq(grid.shape[1])

        def smoothed(sigma: float) -> np.ndarray:
            rows, columns = (np.exp(-2 * (np.pi * sigma * f) ** 2) for f in frequencies)
            gain = rows.astype(grid.dtype) * columns.astype(grid.dtype)
            return grid.inverse(spectrum * gain, np.empty_like(image))

        yield image - smoothed(self._background)
        yield image
        yield from map(smoothed, self._scales[2:])


def _spoke_rms(sidelobes: np.ndarray) -> float:
    """Sidelobes gather in spokes and rings, which rise farther above their rms than noise does."""
    return float(max(np.sqrt(np.mean(sidelobes**2)), np.abs(sidelobes).max() / _SPOKES))


def _floor_from_negatives(score: np.ndarray, limit: float, known: np.ndarray) -> float:
    """Sidelobes and calibration errors, unlike emission, show on the negative side too."""
    sample = score.ravel()[:: 1 + score.size // 4096 * 2]
    floor = limit * max(1.0, -np.quantile(sample, 0.05) / 1.645)
    # One real negative source must not hide everything else, so the minimum's say is limited.
    return float(np.clip(-1.2 * score.min(where=~known, initial=0), floor, 2 * floor))


def _runs_by_length(bands: np.ndarray) -> Iterator[list[np.ndarray]]:
    """The bands split into ever longer runs, from single ones to all."""
    length = 1
    while length < _GROUP_GROWTH * len(bands):
        yield np.array_split(bands, -(-len(bands) // length))
        length *= _GROUP_GROWTH

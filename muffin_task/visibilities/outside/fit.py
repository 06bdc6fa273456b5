"""A point or a Gaussian, fitted to visibilities by Gauss-Newton steps."""

from dataclasses import dataclass, replace

import numpy as np

from muffin_task.deconvolution.norms import ratio_or_zero
from muffin_task.runtime.share import Share
from muffin_task.sky.components import bounded
from muffin_task.visibilities.fourier.gridding import ONE_CHANNEL, Gridder
from muffin_task.visibilities.fourier.sky_model import Sources, pixel_steps, visibilities_of
from muffin_task.visibilities.fourier.slopes import band_slopes
from muffin_task.visibilities.outside.sample import Sample
from muffin_task.visibilities.outside.search import Peak

_STEPS = 2  # for each doubling of the baselines, and for each refit
_LONGEST_STEP = 0.7  # radians of phase, rms over the samples
_WIDEST = 2.0  # fringes of the longest baseline in the map that showed it
_RESOLVED = 30.0  # the fall in χ² that a shape must earn


@dataclass(frozen=True)
class Source:
    """Places and widths are in pixels of the image."""

    position: np.ndarray  # y and x
    shape: np.ndarray  # as `Components` have it
    widest: float  # the FWHM that it may have
    fluxes: np.ndarray  # by band
    slopes: np.ndarray
    gains: np.ndarray  # by pointing, at most 1; no model of the beam holds so far out
    errors: np.ndarray  # of the fluxes; NaN in a band without data
    position_errors: np.ndarray

    @property
    def significance(self) -> float:
        """Of its mean flux, in σ."""
        weights = np.nan_to_num(self.errors**-2)
        return float(weights @ self.fluxes / np.sqrt(weights.sum() or 1))


class Fitter:
    """The samples that it is given hold the source to be fitted, and no other."""

    def __init__(self, image: Gridder, frequencies: np.ndarray, has_slopes: bool) -> None:
        self._image = image
        self._frequencies = frequencies
        self._has_slopes = has_slopes

    def predict(self, source: Source, sample: Sample) -> np.ndarray:
        return _amounts(source, sample) * self._fringes(source, sample)

    def grow(self, peak: Peak, sample: Sample, pointings: int) -> Source:
        """Each doubling of the baselines starts well within its beam, and so within its fringe."""
        blank = np.zeros(len(self._frequencies))
        source = Source(
            position=peak.position,
            shape=np.zeros(3),
            widest=_WIDEST / (peak.longest * self._image.cell),
            fluxes=blank + peak.flux,
            slopes=blank,
            gains=np.ones(pointings),
            errors=blank + np.nan,
            position_errors=np.full(2, np.nan),
        )
        longest = peak.longest
        count = 0
        while count < len(sample.values):
            part = sample.within(longest)
            for _ in range(_STEPS):
                source = self._moved(source, part)
            count = len(part.values)
            longest *= 2
        return self.refit(self.measure(source, sample), sample)

    def refit(self, source: Source, sample: Sample) -> Source:
        for _ in range(_STEPS):
            source = self.measure(self._moved(source, sample), sample)
        return source

    def measure(self, source: Source, sample: Sample) -> Source:
        """Its fluxes, and its gains in a mosaic, where it is."""
        fringes = self._fringes(source, sample)
        weighted = sample.weights * fringes.conj()
        products = (weighted * sample.values).real
        powers = (weighted * fringes).real
        if len(source.gains) > 1 and source.fluxes.any():
            seen = _amounts(replace(source, gains=np.ones_like(source.gains)), sample)
            sums = (
                np.bincount(sample.pointings, terms, len(source.gains))
                for terms in (seen * products, seen**2 * powers)
            )
            gains = ratio_or_zero(*sums)
            source = replace(source, gains=gains / (gains[np.abs(gains).argmax()] or 1))
        gains = source.gains[sample.pointings]
        powers = powers * gains**2

        def by_band(terms: np.ndarray) -> np.ndarray:
            return np.bincount(sample.bands, terms, len(self._frequencies))

        totals = by_band(powers)
        fluxes = ratio_or_zero(by_band(products * gains), totals)
        slopes = self._slopes(fluxes, np.flatnonzero(totals))
        fluxes -= slopes * ratio_or_zero(by_band(powers * sample.offsets), totals)
        source = replace(source, fluxes=fluxes, slopes=slopes)
        left = np.abs(sample.values - _amounts(source, sample) * fringes) ** 2
        errors = ratio_or_zero(np.sqrt(by_band(sample.weights * powers * left) / 2), totals)
        return replace(source, errors=np.where(errors > 0, errors, np.nan))

    def _slopes(self, fluxes: np.ndarray, live: np.ndarray) -> np.ndarray:
        if not self._has_slopes:
            return np.zeros_like(fluxes)
        return band_slopes(fluxes[:, None], self._frequencies, live, Share(len(fluxes)))[:, 0]

    def _fringes(self, source: Source, sample: Sample) -> np.ndarray:
        y, x = source.position[:, None]
        unit = Sources(y, x, np.ones(1), np.zeros(1), source.shape[None])
        return visibilities_of(unit, self._image, sample.uvw, sample.offsets, ONE_CHANNEL)

    def _moved(self, source: Source, sample: Sample) -> Source:
        """One step. The place turns the phases and all else scales them, so the two are apart."""
        model = self.predict(source, sample)
        left = sample.values - model
        weighted = sample.weights * model.conj()
        products = weighted * left
        powers = (weighted * model).real
        if not (total := powers.sum(dtype=float)) > 0:
            return source
        variance = np.sum(sample.weights * powers * np.abs(left) ** 2, dtype=float) / (2 * total)
        steps = pixel_steps(self._image, *source.position[:, None])[0]
        waves = 2 * np.pi * steps.T @ sample.uvw.T  # radians of phase in a pixel, along y and x
        normal = (waves * powers) @ waves.T
        covariance = np.linalg.pinv(normal)
        shift = covariance @ (waves @ products.imag)
        shift /= max(1, np.sqrt(shift @ normal @ shift / total) / _LONGEST_STEP)
        scale, shape = _reshaped(source, waves, powers, products.real, variance)
        return replace(
            source,
            position=source.position + shift,
            shape=shape,
            fluxes=scale * source.fluxes,
            slopes=scale * source.slopes,
            position_errors=np.sqrt(variance * covariance.diagonal()),
        )


def _reshaped(
    source: Source, waves: np.ndarray, powers: np.ndarray, products: np.ndarray, variance: float
) -> tuple[float, np.ndarray]:
    """The factor for its fluxes, and its shape. It is a point unless the data tell otherwise."""
    fading = -0.5 * np.array([waves[0] ** 2, waves[1] ** 2, 2 * waves[0] * waves[1]])
    total = powers.sum(dtype=float)
    means = fading @ powers / total
    fading -= means[:, None]
    normal = (fading * powers) @ fading.T
    shape = source.shape + np.linalg.pinv(normal) @ (fading @ products)
    shape = bounded(shape[None], np.array([source.widest]))[0]
    if shape @ normal @ shape <= _RESOLVED * variance:
        shape = np.zeros(3)
    change = products.sum(dtype=float) / total - means @ (shape - source.shape)
    return float(np.clip(1 + change, 0.5, 2)), shape


def _amounts(source: Source, sample: Sample) -> np.ndarray:
    fluxes = source.fluxes[sample.bands] + sample.offsets * source.slopes[sample.bands]
    return np.asarray(fluxes * source.gains[sample.pointings], np.float32)

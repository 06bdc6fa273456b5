"""The level and the kind of the noise, measured on a residual."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.deconvolution.norms import band_mean
from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import Shape
from muffin_task.operators.tiling import Tiled
from muffin_task.runtime.records import Banded
from muffin_task.solver.detection.unevenness import Unevenness

_LEAST_QUIET_FRACTION = 0.25
_WHITE = 0.4  # the `_whiteness` from which noise counts as white
_LEAST_WHITE = 0.3
_MOST_PIXELS = 250_000  # that a level is measured on
_STOPPED, _LEAST_STOPPED = 0.1, 500


@dataclass(frozen=True)
class Uptake:
    """The part of the noise's variance that a fit has taken out."""

    by_band: Banded  # in the quiet pixels
    by_scale: np.ndarray  # in the whole of the bands' mean, from the finest up

    @classmethod
    def none(cls, bands: int) -> "Uptake":
        return cls(np.zeros(bands), np.zeros(1))

    def at_scales(self, count: int) -> np.ndarray:
        """A new PSF can have more or fewer. The coarsest one known stands for those beyond it."""
        return self.by_scale.take(np.arange(count), mode="clip")


@dataclass(frozen=True)
class Noise:
    levels: Banded  # of this rank's bands; NaN where flagged
    quiet: np.ndarray  # (y, x), the pixels least touched by the fit, on which they are measured
    uptake: Uptake
    unevenness: Unevenness

    @classmethod
    def even(cls, levels: np.ndarray, shape: Shape) -> "Noise":
        """The same everywhere, and untouched by any fit."""
        return cls(levels, np.ones(shape, bool), Uptake.none(len(levels)), Unevenness.none())


def measure_noise(
    observation: Observation,
    residual: np.ndarray,
    model: Tiled,
    before: Noise,
    white: bool,
    least: np.ndarray,
) -> Noise:
    """What the noise was before the fit. ``least`` is by band."""
    share, beam, valid = observation.share, observation.beam, observation.valid
    emission = ndimage.uniform_filter(np.abs(band_mean(share, model.atlas)), 2 * int(beam) + 1)
    emission = model.tiling.scatter(beam**2 * emission)
    # What is well below the noise disturbs nothing.
    disturbance = np.maximum(emission, 0.3 * share.median(before.levels))
    quiet = _quiet_pixels(disturbance, observation.seen)
    stride = 1 + np.count_nonzero(quiet) // _MOST_PIXELS

    def measure(band: int) -> float:
        pixels = quiet if valid is None else _quiet_pixels(disturbance, valid[band])
        level = robust_rms(residual[band][::stride][pixels[::stride]])
        level /= (1 - before.uptake.by_band[band]) ** 0.5
        if white:
            # Unlike the pixels, the unmeasured frequencies hold nothing but the noise. They hold
            # none when it is not white after all.
            floor = _white_floor(observation, band, residual[band])
            level = floor if _LEAST_WHITE * level < floor else level
        return max(level, least[band])

    levels = np.full(observation.bands, np.nan)
    levels[observation.live] = observation.team.map(measure, observation.live_bands)
    return replace(before, levels=levels, quiet=quiet)


def is_white(observation: Observation, residual: np.ndarray) -> bool:
    """Judged on a few of the bands."""
    bands = observation.sample(8)
    values = observation.team.map(lambda b: _whiteness(observation, b, residual[b]), bands)
    return observation.share.median(values) > _WHITE


def _quiet_pixels(disturbance: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """The valid pixels with no disturbance, or at least the quarter with the least."""
    candidates = disturbance if valid is None else disturbance[valid]
    limit = candidates.min()
    if np.count_nonzero(candidates == limit) <= _LEAST_QUIET_FRACTION * candidates.size:
        limit = np.quantile(candidates, _LEAST_QUIET_FRACTION)
    quiet = disturbance <= limit
    return quiet if valid is None else quiet & valid


def _whiteness(observation: Observation, band: int, residual: np.ndarray) -> float:
    """About 1 for white noise, and about 0 for an interferometer's, whose covariance is H.

    White noise has its usual power also at the spatial frequencies that the PSF passes least.
    """
    response, power = _spectra(observation, band, residual)
    weakest = response <= np.quantile(response, 0.2)
    expected = float(response[weakest].mean() / response.mean())
    if not power.any() or not expected < 0.5:
        return 0.0  # nothing to measure, or a PSF so sharp that both kinds are alike
    return (float(power[weakest].mean() / power.mean()) - expected) / (1 - expected)


def _white_floor(observation: Observation, band: int, residual: np.ndarray) -> float:
    """The rms of white noise, from the frequencies that the PSF stops; 0 if there are too few."""
    response, power = _spectra(observation, band, residual)
    stopped = power[response < _STOPPED * response.mean()]
    if stopped.size < _LEAST_STOPPED:
        return 0.0
    # The power of noise is distributed exponentially.
    return float(np.sqrt(np.median(stopped) / np.log(2)))


def _spectra(observation: Observation, band: int, residual: np.ndarray) -> tuple[np.ndarray, ...]:
    """The PSF's amplitude and the residual's power, which for white noise is its variance."""
    psf = observation.psf.central(band, observation.shape, observation.dtype)
    taper = _taper(residual)
    if observation.valid is not None:
        taper *= observation.valid[band]
    power = np.abs(fft.rfft2(residual * taper)) ** 2 / np.sum(taper**2)
    return np.abs(fft.rfft2(psf * _taper(psf), residual.shape)), power


def _taper(image: np.ndarray) -> np.ndarray:
    """It keeps the strong frequencies from leaking into the weak ones."""
    return np.outer(*(np.hanning(n + 2)[1:-1].astype(image.dtype) for n in image.shape))

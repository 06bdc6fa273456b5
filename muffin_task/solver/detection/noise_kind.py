"""Whether a residual holds white noise or an interferometer's, and where it shows it best."""

import numpy as np
from scipy import fft

from muffin_task.deconvolution.observation import Observation

_LEAST_QUIET_FRACTION = 0.25
_WEAK = 0.05  # of the response at which the noise has its power
_STOPPED, _LEAST_STOPPED = 0.1, 500


def quiet_pixels(disturbance: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """The valid pixels with no disturbance, or at least the quarter with the least."""
    candidates = disturbance if valid is None else disturbance[valid]
    quiet = disturbance <= np.quantile(candidates, _LEAST_QUIET_FRACTION)
    return quiet if valid is None else quiet & valid


def whiteness(observation: Observation, band: int, residual: np.ndarray) -> float:
    """About 1 for white noise, and about 0 for an interferometer's, whose covariance is H.

    White noise has its usual power also at the spatial frequencies that the PSF passes least.
    """
    response, power = _spectra(observation, band, residual)
    weakest = response <= np.quantile(response, 0.2)
    expected = float(response[weakest].mean() / response.mean())
    if not power.any() or not expected < 0.5:
        return 0.0  # nothing to measure, or a PSF so sharp that both kinds are alike
    return (float(power[weakest].mean() / power.mean()) - expected) / (1 - expected)


def weak_power(observation: Observation, band: int, residual: np.ndarray) -> float:
    """The power where the PSF is weak, over what noise of the same total power has there.

    Noise gives 1 or more. The sky has passed through the PSF once more, and gives far less.
    """
    response, power = _spectra(observation, band, residual)
    weak = response < _WEAK * np.sum(response**2) / response.sum()
    if not (power.any() and response[weak].any()):
        return 1.0
    return float(power[weak].sum() / power.sum() * response.sum() / response[weak].sum())


def white_floor(observation: Observation, band: int, residual: np.ndarray) -> float:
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

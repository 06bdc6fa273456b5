"""Radler's multiscale CLEAN with joined bands, as the baseline of the quality figures."""

import numpy as np
import radler

from tests.simulated import centre_part, convolve, relative_frequencies, snr

_CELL = 1e-5


def clean(data, noise, terms):
    """Masked at 4σ and cleaned to 0.5σ, with major cycles through the whole of the given PSF."""
    bands, height, width = data.dirty.shape
    settings = radler.Settings()
    settings.algorithm_type = radler.AlgorithmType.multiscale
    settings.trimmed_image_height, settings.trimmed_image_width = height, width
    settings.pixel_scale.x = settings.pixel_scale.y = _CELL
    settings.minor_iteration_count, settings.major_loop_gain = 30000, 0.8
    settings.major_iteration_count, settings.channels_out = 20, bands
    settings.absolute_auto_mask_threshold = 4 * noise / bands**0.5
    settings.absolute_threshold = 0.5 * noise / bands**0.5
    settings.thread_count = 1
    if 0 < terms < bands:
        settings.spectral_fitting.mode = radler.SpectralFittingMode.polynomial
        settings.spectral_fitting.terms = terms
    psf = np.ascontiguousarray(centre_part(data.psf, (height, width)), np.float32)
    residual, model = data.dirty.astype(np.float32), np.zeros(data.dirty.shape, np.float32)
    beam = 2 * _CELL * np.sqrt(np.sum(psf[bands // 2] > 0.5) / np.pi)
    frequencies = np.repeat(1e9 * relative_frequencies(bands)[:, 0], 2, axis=1)
    cleaner = radler.Radler(settings, psf, residual, model, beam, 0, frequencies, np.ones(bands))
    for cycle in range(settings.major_iteration_count):
        unfinished = cleaner.perform(cycle)
        residual[...] = data.dirty - convolve(model, data.psf)
        if not unfinished:
            break
    return model


def best_clean(data):
    """The true sky picks the spectral fit and, under an image-sized PSF, the depth."""
    depths = (1, 5, 25) if data.psf.shape == data.dirty.shape else (1,)
    models = (clean(data, depth * data.noise, terms) for depth in depths for terms in (0, 3))
    return max(models, key=lambda model: snr(model, data.sky, 1.5))

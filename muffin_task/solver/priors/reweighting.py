"""Weights from an estimate of the sky, which ease the priors where there is emission."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.norms import band_mean, energy, spectrum_norms
from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.dictionary import Dictionary
from muffin_task.runtime.share import Share, split
from muffin_task.sky.beam import BEAM_AREA
from muffin_task.solver.iteration.problem import Prior
from muffin_task.solver.priors.scales import NoiseScales


class _Diffuse(NamedTuple):
    """How readily faint, broad emission is believed."""

    # The weight of a spectrum's mean, in units of the gradient's noise. It holds down flux that
    # the array cannot measure. The risk is blind to such flux, so this weight is not tuned.
    mean: float
    easing: float  # the power with which that weight, and the slope's, fall on diffuse emission


# Sidelobes beyond a PSF's edge can pass for diffuse emission.
_WITH_WHOLE_PSF, _WITH_TRUNCATED_PSF = _Diffuse(0.6, 2.0), _Diffuse(1.3, 1.0)
_DIFFUSE_KNEE = 3.0  # a signal to noise per beam: the knee of the weights of mean and slope


def local_prior(
    prior: Prior,
    estimate: np.ndarray,
    dictionary: Dictionary,
    observation: Observation,
    scales: NoiseScales,
    knee: float,
    unevenness: np.ndarray,
) -> Prior:
    """Weigh each atom and each pixel by 1 / (1 + m / (knee · noise)).

    m is the rms over the bands, and the noise that of a flux in one band. Sharing the weights lets
    faint bands profit from bright ones, and takes little memory. Where the noise is higher by
    the ``unevenness``, so are the weights. Otherwise positivity would keep the positive half of the
    errors around a bright source, as flux.
    """
    beam, share = observation.beam, observation.share
    estimate = estimate / unevenness
    bands, norms = share.bands, spectrum_norms(share, estimate)

    def squared_coefficients(image: np.ndarray) -> np.ndarray:
        coefficients = dictionary.analyse(image)
        return np.square(coefficients, out=coefficients)

    squares = observation.team.stream(squared_coefficients, list(estimate))
    atoms = share.add(squares, [dictionary.size], estimate.dtype)
    halving = knee * scales.flux * bands**0.5
    atoms, pixels = _ease(np.sqrt(atoms, out=atoms), halving), _ease(norms, halving)

    # Diffuse emission can be plain in a beam yet faint in every pixel. Where both halves of the
    # spectrum show it, its mean and slope are eased too.
    halves = (band_mean(share, estimate, half) for half in split(bands, min(2, bands)))
    smooth = np.min([np.abs(ndimage.gaussian_filter(h, beam)) for h in halves], 0)
    noise_per_pixel = scales.flux / (bands**0.5 * BEAM_AREA * beam**2)
    belief = _WITH_TRUNCATED_PSF if observation.is_truncated() else _WITH_WHOLE_PSF
    broad = np.minimum(pixels, _ease(smooth, _DIFFUSE_KNEE * noise_per_pixel) ** belief.easing)
    alpha = (np.stack([broad, broad, pixels]) * unevenness).reshape(3, -1)
    mean = belief.mean * scales.gradient
    return replace(prior, alpha=alpha, mean=mean, atoms=atoms)


def _ease(sizes: np.ndarray, halving: float) -> np.ndarray:
    """1 / (1 + sizes / halving), in place."""
    sizes *= 1 / halving
    sizes += 1
    return np.reciprocal(sizes, out=sizes)


def lit_bands(share: Share, estimate: np.ndarray) -> float:
    """How many bands share the flux of a typical bright pixel."""
    sums = share.add(map(np.abs, estimate), estimate.shape[1:])
    squares = share.gather(list(map(energy, estimate))).sum()
    return float(np.sum(sums**2) / squares) if squares else float(share.bands)


def few_bands_factor(bands: int) -> float:
    """How much more the spatial prior must do where the spectral one has little to average."""
    return max(1.0, 8 / bands) ** 0.5


def paper_alpha(share: Share, estimate: np.ndarray, epsilon: float) -> np.ndarray:
    """α_n = 1 / (‖W_λ xⁿ‖₂ + ε). The DCT keeps the norm."""
    return 1 / (spectrum_norms(share, estimate).reshape(1, -1) + epsilon)


def paper_beta(estimate: np.ndarray, dictionary: Dictionary, epsilon: float) -> np.ndarray:
    """β_l = 1 / (‖W_s x_l‖₂ + ε)"""
    norms = [energy(dictionary.analyse(image)) ** 0.5 for image in estimate]
    return 1 / (np.array(norms) + epsilon)

"""Weights from an estimate of the sky, which ease the priors where there is emission."""

from dataclasses import replace

import numpy as np

from muffin_task.operators.dictionary import Dictionary
from muffin_task.solver.measurement import Measurement
from muffin_task.solver.noise import NoiseScales
from muffin_task.solver.points import fill_values, find_points
from muffin_task.solver.problem import Prior

# In units of the gradient's noise. The penalty on a spectrum's mean holds down flux that the array
# cannot measure. The risk is blind to such flux, so this weight is not tuned.
_SPECTRAL_MEAN = 0.6


def local_prior(
    prior: Prior,
    estimate: np.ndarray,
    dictionary: Dictionary,
    measurement: Measurement,
    scales: NoiseScales,
    knee: float,
) -> Prior:
    """Skip the points, and weigh each atom and each pixel by 1 / (1 + m / (knee · noise)).

    m is the rms over the bands, and ``noise`` the uncertainty of a flux in one band. Sharing the
    weights lets faint bands profit from bright ones, and takes little memory.
    """
    team, noise, pixels = measurement.team, scales.flux, spectrum_norms(estimate)
    points = find_points(pixels, measurement.observation.beam, noise)

    def squared_coefficients(image: np.ndarray) -> np.ndarray:
        diffuse = image.copy()
        diffuse.flat[points] = fill_values(image, points)
        coefficients = dictionary.analyse(diffuse)
        return np.square(coefficients, out=coefficients)

    atoms = np.zeros(dictionary.size, estimate.dtype)
    # A few bands at a time, and summed in order whatever the number of threads.
    for first in range(0, len(estimate), team.threads):
        images = list(estimate[first : first + team.threads])
        for squares in team.map(squared_coefficients, images):
            atoms += squares
    for norms in (np.sqrt(atoms, out=atoms), pixels):
        norms *= 1 / (knee * noise * len(estimate) ** 0.5)
        norms += 1
        np.reciprocal(norms, out=norms)
    mean = _SPECTRAL_MEAN * scales.gradient
    return replace(prior, alpha=pixels.ravel(), mean=mean, atoms=atoms, points=points)


def few_bands_factor(bands: int) -> float:
    """How much more the spatial prior must do where the spectral one has little to average."""
    return max(1.0, 8 / bands) ** 0.5


def paper_alpha(estimate: np.ndarray, epsilon: float) -> np.ndarray:
    """α_n = 1 / (‖W_λ xⁿ‖₂ + ε). The DCT keeps the norm."""
    return 1 / (spectrum_norms(estimate).ravel() + epsilon)


def paper_beta(estimate: np.ndarray, dictionary: Dictionary, epsilon: float) -> np.ndarray:
    """β_l = 1 / (‖W_s x_l‖₂ + ε)"""
    norms = [float(np.linalg.norm(dictionary.analyse(image))) for image in estimate]
    return 1 / (np.array(norms) + epsilon)


def spectrum_norms(cube: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("lyx,lyx->yx", cube, cube))

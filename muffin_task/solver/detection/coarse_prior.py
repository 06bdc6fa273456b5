"""The priors of the survey's first estimate, which press harder than the final ones."""

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.dictionary import Dictionary
from muffin_task.solver.detection.noise import Noise
from muffin_task.solver.iteration.problem import Prior
from muffin_task.solver.priors.reweighting import few_bands_factor, local_prior
from muffin_task.solver.priors.scales import noise_scales

COARSE_BASES = ("db2", "db3")
_MU, _GAMMA = 0.5, 2.0  # in units of the gradient's noise
_KNEE = 1.0


def coarse_prior(
    observation: Observation,
    dictionary: Dictionary,
    noise: Noise,
    white: bool,
    estimate: np.ndarray,
) -> Prior:
    # Weighting by noise here would feed back: a band that is fitted less looks noisier.
    weights = observation.live.astype(float)
    scales = noise_scales(observation, white, weights, noise.levels)
    mu = _MU * noise.crowding * few_bands_factor(len(observation.all_live))
    prior = Prior(mu * scales.gradient, _GAMMA * scales.gradient, beta=weights)
    return local_prior(prior, estimate, dictionary, observation, scales, _KNEE)

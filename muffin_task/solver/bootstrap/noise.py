"""Fresh noise, of which a fit leaves what it left of the data's own.

It starts with the covariance that the PSF foretells. Briggs weights and errors of calibration
change the power at each scale, and the fit absorbs some. So each trial's residual is held against
the real one, in rings of spatial frequency.
"""

import numpy as np
from scipy import fft

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.deconvolution.norms import finite_part
from muffin_task.deconvolution.observation import Observation
from muffin_task.deconvolution.result import Result
from muffin_task.solver.tuning.probe import draw_probe, filter_radially

_INNERMOST, _RING_RATIO = 3.0, 1.6  # the first ring's radius in cycles across the image
_GAINS = 0.1, 2.0  # the least and the most
_CLIPPING = 4.0  # σ; the artefacts of a bright source say nothing of the noise elsewhere


class NoiseSource:
    def __init__(self, observation: Observation, result: Result) -> None:
        self._observation, self._white = observation, result.noise_model == "white"
        self._levels, (height, width) = result.noise[observation.share.slice], observation.shape
        radius = np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width)).ravel()
        cycles = np.maximum(radius * min(height, width) / _INNERMOST, 1)
        self._ring = np.unique(np.ceil(np.log(cycles) / np.log(_RING_RATIO)), return_inverse=True)[
            1
        ]
        self._centres = np.bincount(self._ring, radius) / np.bincount(self._ring)
        # Soft edges keep strong frequencies from leaking into weak ones.
        edges = (np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in observation.shape)
        self._window = np.outer(*edges).astype(observation.dtype)
        self._wanted = self._powers(result.residual)
        self._gains, self._trials = np.ones_like(self._wanted), list[np.ndarray]()

    def draw(self, band: int, seed: int) -> np.ndarray:
        """In the caller's unit."""
        probe = draw_probe(self._observation, band, self._white, seed)
        return self._levels[band] * filter_radially(probe, self._centres, self._gains[band])

    def learn_from(self, residual: np.ndarray) -> None:
        """What a fit has left of the last draw."""
        self._trials.append(self._powers(residual) / self._gains**2)
        found = np.mean(self._trials, axis=0)
        ratios = np.divide(self._wanted, found, out=np.ones_like(found), where=found > 0)
        self._gains = np.clip(np.sqrt(ratios), *_GAINS)

    def _powers(self, residual: np.ndarray) -> np.ndarray:
        """``(band, ring)``"""
        observation = self._observation
        powers = np.zeros((observation.bands, len(self._centres)))

        def measure(band: int) -> None:
            image = finite_part(residual[band] / float(self._levels[band] or 1))
            limit = _CLIPPING * max(robust_rms(image), 1)
            spectrum = fft.rfft2(np.clip(image, -limit, limit) * self._window)
            powers[band] = np.bincount(self._ring, np.abs(spectrum).ravel() ** 2)

        observation.team.map(measure, observation.live_bands)
        return powers

"""How well an estimate would predict data that it was not fitted to.

Any fit lowers its own residual, the more so the freer it is. Generalised cross-validation (Craven
and Wahba 1979) allows for that: the error on unseen data is about the residual over 1 − t, where t
is the part of the noise that the fit takes up.
"""

import math
from dataclasses import dataclass

import numpy as np

from muffin_task.operators.tiling import Tiled
from muffin_task.runtime.records import Banded
from muffin_task.sky.components import Components
from muffin_task.solver.detection.noise import Uptake
from muffin_task.solver.detection.scales import Scales
from muffin_task.solver.detection.view import View

# Factors on the prediction's error. From round to round a settled fit varies by a few percent, and
# one that has begun to fit the errors of the PSF doubles it, or doubles its flux for no gain.
MUCH_BETTER, BETTER, _WORSE = 0.8, 0.95, 1.5
_RUNAWAY = 2.0


@dataclass(frozen=True)
class Estimate:
    """One round of the survey, to which it can go back."""

    error: float  # of its prediction
    flux: float
    model: Tiled
    fitted: Banded  # the unconstrained atlas, on whose residual it was judged
    components: Components
    outline: np.ndarray  # of the support
    uptake: Uptake

    def is_beaten_by(self, error: float, flux: float) -> bool:
        """More flux must pay for itself: each doubling must make the error much better."""
        doublings = math.log2(flux / self.flux) if flux > self.flux > 0 else 0.0
        return error < MUCH_BETTER**doublings * self.error

    def is_lost_by(self, error: float, flux: float) -> bool:
        """Whether a later round has gone so wrong that the survey must come back to this one."""
        has_run_away = flux > _RUNAWAY * self.flux and not self.is_beaten_by(error, flux)
        return has_run_away or error > _WORSE * self.error


def prediction_error(view: View, scales: Scales, uptake: Uptake) -> float:
    """In the mean of the bands. All scales count alike, and none for less than its noise."""
    run = view.all_bands
    images = scales.images(view.mean_plain)
    residuals = np.array([np.sqrt(np.mean(np.square(image, dtype=float))) for image in images])
    # The allowance cannot tell broad emission from broad errors. A measured total flux can, since
    # a positive model then has no room for a pedestal.
    allowance = 1.0 if scales.sees_total_flux else 1 - uptake.at_scales(len(residuals))
    errors = residuals / allowance
    noise = scales.noise_ratios(run, view.band_noise) * run.noise(view.band_noise)
    return float(np.exp(np.mean(np.log(np.maximum(errors, noise)))))

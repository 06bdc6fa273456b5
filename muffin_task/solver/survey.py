"""The coarse first estimate, which measures the noise and finds the support on its way.

The noise of a dirty image hides under sidelobes, and faint emission does too. So the survey takes
turns: it fits what has been found so far, measures the residual, and looks for more.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from muffin_task.operators.dictionary import Dictionary
from muffin_task.result import Progress
from muffin_task.solver.far_sidelobes import FarSidelobes, far_sidelobes
from muffin_task.solver.iteration import Iteration
from muffin_task.solver.measurement import Measurement
from muffin_task.solver.monitor import diverged
from muffin_task.solver.noise import (
    NOISE_FLOOR,
    noise_scales,
    quiet_pixels,
    robust_rms,
    weak_power,
    white_floor,
    whiteness,
)
from muffin_task.solver.norms import norm
from muffin_task.solver.observation import Observation
from muffin_task.solver.problem import Prior, Problem
from muffin_task.solver.psf_checks import asymmetry
from muffin_task.solver.reweighting import few_bands_factor, local_prior
from muffin_task.solver.steps import AdaptiveSteps
from muffin_task.solver.support import SupportFinder

_BASES = ("db2", "db3")
_MU, _GAMMA = 0.5, 2.0  # in units of the gradient's noise
_KNEE = 1.0
_ROUND = 8  # iterations
_MAX_ROUNDS = 40
_SETTLED_RESIDUAL = 0.25  # change in one round, in units of the noise
_SETTLED_MODEL = 0.02  # relative change in one round
_SETTLED_SUPPORT = 0.01  # growth in one round
_CALM_ROUNDS = 6  # how long to wait for the model once all else has settled
_MAX_ASYMMETRY = 0.1
_WHITE = 0.4  # the `whiteness` from which noise counts as white
_SKY_LIKE = 0.15  # the `weak_power` below which the dirty cube cannot be noise alone
_CROWDED, _MOST_CROWDING = 2.0, 8.0
_LEAST_WHITE = 0.3


@dataclass(frozen=True)
class Findings:
    model: np.ndarray
    noise: np.ndarray  # by band; NaN where flagged
    white: bool
    support: np.ndarray  # (1, y, x)
    quiet: np.ndarray  # (y, x), true where the residual shows the noise
    step: float | None = None  # the primal step that suited the model
    iterations: int = 0
    sidelobes: float = 0.0  # those beyond the PSF's edge, within the support, over the noise


class Survey:
    """``white`` is None to tell the kind of noise from the data."""

    def __init__(self, measurement: Measurement, positive: bool, white: bool | None) -> None:
        self._measurement, self._positive = measurement, positive
        self._observation = observation = measurement.observation
        self._team = measurement.team
        self._live = observation.live_bands
        psf = observation.psf
        if white is None and asymmetry(psf.planes[self._live[0]], psf.centre) > _MAX_ASYMMETRY:
            white = True  # no interferometer has such a PSF
        self._white = white
        self._finder = SupportFinder(measurement, positive)
        self._dictionary = Dictionary(_BASES, observation.shape, observation.dtype)
        self._support = np.zeros(observation.shape, bool)
        self._noise = np.ones(observation.bands)
        self._sidelobes, self._crowding = 0.0, 1.0
        self._steps = AdaptiveSteps()
        self._run: Iteration | None = None

    def run(self, progress: Progress) -> Findings:
        residual = self._observation.data
        model, iterations, calm_rounds = np.zeros_like(residual), 0, 0
        quiet = self._inspect(model, residual)
        if not self._support.any() and self._typical(weak_power, residual) < _SKY_LIKE:
            self._support = self._finder.brightest(residual)
        while self._support.any() and iterations < _MAX_ROUNDS * _ROUND:
            # After a restart nothing is known of the sky.
            run = self._fit(np.zeros_like(model) if self._run is None else model)
            model, iterations = run.model, iterations + _ROUND
            model_settled = norm(model, run.marked) <= _SETTLED_MODEL * norm(model)
            run.mark()
            # Unlike the constrained model, x fits the data closely after a few iterations.
            previous, residual = residual, self._measurement.residual(run.x[0])
            changes = [norm(residual[b, None], previous[b, None]) for b in self._live]
            del previous, run
            if not np.isfinite(changes).all():
                raise diverged(iterations, "the first estimate is no longer finite")
            allowed = _SETTLED_RESIDUAL * self._noise[self._live] * residual[0].size ** 0.5
            largest = (1 + _SETTLED_SUPPORT) * self._support.sum()
            quiet = self._inspect(model, residual)
            progress("survey", iterations)
            calm = np.median(changes / allowed) < 1 and self._support.sum() <= largest
            calm_rounds = calm_rounds + 1 if calm and self._run is not None else 0
            if calm_rounds >= (1 if model_settled else _CALM_ROUNDS):
                break
        white, support = bool(self._white), self._support[None]
        return Findings(
            model,
            self._noise,
            white,
            support,
            quiet,
            self._steps.primal,
            iterations,
            self._sidelobes,
        )

    def _inspect(self, model: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Measure the noise and grow the support. Returns the pixels that show the noise."""
        sidelobes = far_sidelobes(self._measurement, model, residual)
        quiet = self._measure_noise(model, residual, sidelobes)
        if self._white is None and self._typical(whiteness, residual) > _WHITE:
            # The other data term has fitted this noise with spikes, so start afresh.
            self._white, self._run = True, None
        white = bool(self._white)
        self._support |= self._finder.find(residual, self._noise, sidelobes, white, self._support)
        if sidelobes is not None:
            error = np.sqrt(np.mean(sidelobes.rms(self._live)[self._support] ** 2))
            self._sidelobes = float(error / np.nanmedian(self._noise))
        return quiet

    def _fit(self, model: np.ndarray) -> Iteration:
        white = bool(self._white)
        support = self._measurement.knowable(self._support[None], white)
        if self._run is not None:
            self._run.release_term()
        term, data = self._measurement.term(white, support, model)
        # Weighting by noise here would feed back: a band that is fitted less looks noisier.
        weights = self._observation.live.astype(float)
        scales = noise_scales(self._observation, white, weights, self._noise)
        mu = _MU * self._crowding * few_bands_factor(len(self._live))
        prior = Prior(mu * scales.gradient, _GAMMA * scales.gradient, beta=weights)
        prior = local_prior(prior, model, self._dictionary, self._measurement, scales, _KNEE)
        problem = Problem(term, weights, prior, self._dictionary, support, self._positive)
        if self._run is None:
            self._run = Iteration(problem, data, model, self._team)
        else:
            self._run.switch_to(problem, data)
            self._run.ease_constraints()
        self._steps.run_epoch(self._run, _ROUND)
        return self._run

    def _typical(
        self, statistic: Callable[[Observation, int, np.ndarray], float], residual: np.ndarray
    ) -> float:
        """The median over a few of the bands."""
        sample = self._live[:: 1 + len(self._live) // 8]
        values = self._team.map(lambda b: statistic(self._observation, b, residual[b]), sample)
        return float(np.median(values))

    def _measure_noise(
        self, model: np.ndarray, residual: np.ndarray, sidelobes: FarSidelobes | None
    ) -> np.ndarray:
        """Use the pixels least touched by the fit and by unknown sidelobes, and return them."""
        beam, valid = self._observation.beam, self._observation.valid
        emission = beam**2 * ndimage.uniform_filter(np.abs(model.mean(axis=0)), 2 * int(beam) + 1)
        disturbance = emission if sidelobes is None else emission + sidelobes.rms(self._live)
        # What is well below the noise disturbs nothing.
        disturbance = np.maximum(disturbance, 0.3 * float(np.nanmedian(self._noise)))
        quiet = quiet_pixels(disturbance, self._observation.seen)

        def measure(band: int) -> float:
            pixels = quiet if valid is None else quiet_pixels(disturbance, valid[band])
            level = robust_rms(residual[band][pixels])
            if self._white:
                # Unlike the pixels, the unmeasured frequencies hold nothing but the noise. They
                # hold none when it is not white after all.
                floor = white_floor(self._observation, band, residual[band])
                level = floor if _LEAST_WHITE * level < floor else level
            return max(level, NOISE_FLOOR)

        self._noise = np.full(self._observation.bands, np.nan)
        self._noise[self._live] = self._team.map(measure, self._live)
        # Where even the quiet pixels hold emission, positivity no longer keeps the fit off their
        # noise. The wavelets must, or the estimate and the weights would drag each other to zero.
        faintest = float(np.median(emission[quiet]) / np.nanmedian(self._noise))
        self._crowding = float(np.clip(faintest / _CROWDED, 1, _MOST_CROWDING))
        return quiet

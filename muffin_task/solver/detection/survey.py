"""The coarse first estimate, which measures the noise and finds the support on its way.

The noise of a dirty image hides under sidelobes, and faint emission does too. So the survey takes
turns: it fits what has been found so far, measures the residual, and looks for more.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.noise import NOISE_FLOOR, robust_rms
from muffin_task.deconvolution.norms import band_mean, energy, norm
from muffin_task.deconvolution.observation import Observation
from muffin_task.deconvolution.psf_checks import asymmetry
from muffin_task.operators.dictionary import Dictionary
from muffin_task.runtime.progress import Progress
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.detection.far_sidelobes import FarSidelobes, far_sidelobes
from muffin_task.solver.detection.noise_kind import quiet_pixels, weak_power, white_floor, whiteness
from muffin_task.solver.detection.support import SupportFinder
from muffin_task.solver.iteration.primal_dual import Iteration
from muffin_task.solver.iteration.problem import Prior, Problem
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps
from muffin_task.solver.iteration.stopping import diverged
from muffin_task.solver.priors.reweighting import few_bands_factor, local_prior
from muffin_task.solver.priors.scales import noise_scales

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
_STEADY_NOISE = 0.85  # an earlier survey stands while the noise keeps this part of its level


@dataclass(frozen=True)
class Detection:
    noise: np.ndarray  # by band; NaN where flagged
    white: bool
    support: np.ndarray  # (1, y, x)
    quiet: np.ndarray  # (y, x), true where the residual shows the noise
    step: float | None = None  # the primal step that suited the model
    iterations: int = 0
    sidelobes: float = 0.0  # those beyond the PSF's edge, within the support, over the noise
    inherited: bool = False  # from the last cycle, without a new survey

    def state(self) -> State:
        return {**vars(self), "noise": ByBand(self.noise)}


class Survey:
    """``white`` is None to tell the kind of noise from the data."""

    def __init__(
        self, terms: DataTerms, positive: bool, white: bool | None, progress: Progress
    ) -> None:
        self._terms, self._positive, self._progress = terms, positive, progress
        self._start: np.ndarray | None = None
        self._earlier: Detection | None = None
        self._is_confirmed = False
        self._observation = observation = terms.observation
        self._team, self._share = observation.team, observation.share
        self._live = observation.live_bands
        psf = observation.psf
        first = self._share.gather([asymmetry(psf.planes[b], psf.centre) for b in self._live[:1]])[
            0
        ]
        if white is None and first > _MAX_ASYMMETRY:
            white = True  # no interferometer has such a PSF
        self._white = white
        self._finder = SupportFinder(observation, positive)
        self._dictionary = Dictionary(_BASES, observation.shape, observation.dtype)
        self._support = np.zeros(observation.shape, bool)
        self._noise = np.ones(observation.bands)
        self._sidelobes, self._crowding = 0.0, 1.0
        self._steps = AdaptiveSteps()
        self._run: Iteration | None = None
        self._saved_run: Saved | None = None
        self._residual, self.model = observation.data, self._first_model()
        self._quiet = np.ones(observation.shape, bool)
        self._iterations = self._calm_rounds = 0

    def state(self) -> State:
        """Between two rounds, the second of which will happen."""
        return {
            "iterations": self._iterations,
            "calm_rounds": self._calm_rounds,
            "white": self._white,
            "support": self._support,
            "noise": ByBand(self._noise),
            "crowding": self._crowding,
            "sidelobes": self._sidelobes,
            "residual": ByBand(self._residual),
            "steps": self._steps.state(),
            "run": self._run and self._run.variables(),
        }

    def restore(self, saved: Saved) -> None:
        self._iterations, self._calm_rounds = saved["iterations"], saved["calm_rounds"]
        self._white, self._support, self._noise = saved["white"], saved["support"], saved["noise"]
        self._crowding, self._sidelobes = saved["crowding"], saved["sidelobes"]
        self._residual, self._saved_run = saved["residual"], saved["run"]
        self._steps.restore(saved["steps"])
        if self._saved_run is not None:
            self.model = self._saved_run["marked"]

    def advance(self) -> Iterator[int]:
        if not self._iterations:
            self._inspect()
            if self._earlier is not None and self._confirms(self._earlier):
                self._is_confirmed = True
                return
            if not self._support.any() and self._typical(weak_power) < _SKY_LIKE:
                self._support = self._finder.brightest(self._residual)
        while self._support.any():
            settled = self._run_round()
            self._progress("survey", self._iterations)
            if settled or self._iterations >= _MAX_ROUNDS * _ROUND:
                break
            yield _ROUND

    @property
    def detection(self) -> Detection:
        """So far; the earlier ones if they hold."""
        if self._earlier is not None and self._is_confirmed:
            return replace(self._earlier, iterations=0, inherited=True)
        return Detection(
            self._noise,
            bool(self._white),
            self._support[None],
            self._quiet,
            self._steps.primal,
            self._iterations,
            self._sidelobes,
        )

    def start_from(self, model: np.ndarray, earlier: Detection | None) -> None:
        """``earlier`` is what is known of that model."""
        self._start, self._earlier = model, earlier
        self.model = self._first_model()
        self._residual = self._observation.residual(model)
        if earlier is None:
            used = self._share.union(np.logical_or.reduce(model))
            self._support = ndimage.binary_dilation(used, iterations=2)
        else:
            self._support, self._noise = earlier.support[0].copy(), earlier.noise
            self._white, self._steps = earlier.white, AdaptiveSteps(earlier.step)

    def _first_model(self) -> np.ndarray:
        return np.zeros_like(self._observation.data) if self._start is None else self._start.copy()

    def _confirms(self, earlier: Detection) -> bool:
        steady = self._share.median(self._noise / earlier.noise) > _STEADY_NOISE
        return steady and self._support.sum() <= (1 + _SETTLED_SUPPORT) * earlier.support.sum()

    def _run_round(self) -> bool:
        """Fit, measure and search once more. Returns whether all has settled."""
        share, run = self._share, self._fit()
        self.model, self._iterations = run.model, self._iterations + _ROUND
        model_settled = norm(share, run.model, run.marked) <= _SETTLED_MODEL * norm(
            share, run.model
        )
        run.mark()
        # Unlike the constrained model, x fits the data closely after a few iterations.
        previous, self._residual = self._residual, self._observation.residual(run.x[0])
        squares = [energy(self._residual[band] - previous[band]) for band in self._live]
        changes = share.gather(
            np.sqrt(np.divide(squares, previous[0].size)) / self._noise[self._live]
        )
        del previous, run
        if not np.isfinite(changes).all():
            raise diverged(self._iterations, "the first estimate is no longer finite")
        largest = (1 + _SETTLED_SUPPORT) * self._support.sum()
        self._inspect()
        calm = np.median(changes) < _SETTLED_RESIDUAL and self._support.sum() <= largest
        self._calm_rounds = self._calm_rounds + 1 if calm and self._run is not None else 0
        return self._calm_rounds >= (1 if model_settled else _CALM_ROUNDS)

    def _inspect(self) -> None:
        """Measure the noise and grow the support."""
        residual = self._residual
        sidelobes = far_sidelobes(self._observation, self.model, residual)
        self._measure_noise(sidelobes)
        if self._white is None and self._typical(whiteness) > _WHITE:
            # The other data term has fitted this noise with spikes, so start afresh.
            self._white, self._run = True, None
        white = bool(self._white)
        self._support |= self._finder.find(residual, self._noise, sidelobes, white, self._support)
        if sidelobes is not None:
            error = np.sqrt(np.mean(sidelobes.rms[self._support] ** 2))
            self._sidelobes = float(error / self._share.median(self._noise))

    def _fit(self) -> Iteration:
        white = bool(self._white)
        support = self._terms.knowable(self._support[None], white)
        if self._run is not None:
            self._run.release_term()
        elif self._saved_run is None:
            self.model = self._first_model()  # a restart forgets what was fitted
        model = self.model
        term, data = self._terms.term(white, support, model)
        # Weighting by noise here would feed back: a band that is fitted less looks noisier.
        weights = self._observation.live.astype(float)
        scales = noise_scales(self._observation, white, weights, self._noise)
        mu = _MU * self._crowding * few_bands_factor(len(self._observation.all_live))
        prior = Prior(mu * scales.gradient, _GAMMA * scales.gradient, beta=weights)
        prior = local_prior(prior, model, self._dictionary, self._observation, scales, _KNEE)
        problem = Problem(
            term, weights, prior, self._dictionary, support, self._positive, self._share
        )
        if self._run is None:
            self._run = Iteration(problem, data, model, self._team)
            if self._saved_run is not None:
                self._run.restore_variables(self._saved_run)
                self._saved_run = None
        self._run.switch_to(problem, data)
        self._run.ease_constraints()
        self._steps.run_epoch(self._run, _ROUND)
        self._terms.learn_from(term)
        return self._run

    def _typical(self, statistic: Callable[[Observation, int, np.ndarray], float]) -> float:
        """Of the residual: the median over a few of the bands."""
        observation, residual = self._observation, self._residual
        values = self._team.map(
            lambda b: statistic(observation, b, residual[b]), observation.sample(8)
        )
        return self._share.median(values)

    def _measure_noise(self, sidelobes: FarSidelobes | None) -> None:
        """Use the pixels least touched by the fit and by unknown sidelobes."""
        beam, valid, residual = self._observation.beam, self._observation.valid, self._residual
        mean = band_mean(self._share, self.model)
        emission = beam**2 * ndimage.uniform_filter(np.abs(mean), 2 * int(beam) + 1)
        disturbance = emission if sidelobes is None else emission + sidelobes.rms
        # What is well below the noise disturbs nothing.
        disturbance = np.maximum(disturbance, 0.3 * self._share.median(self._noise))
        self._quiet = quiet = quiet_pixels(disturbance, self._observation.seen)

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
        faintest = float(np.median(emission[quiet]) / self._share.median(self._noise))
        self._crowding = float(np.clip(faintest / _CROWDED, 1, _MOST_CROWDING))

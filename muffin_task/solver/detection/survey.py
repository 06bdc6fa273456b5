"""The survey, which finds the components, the support and the noise.

Faint sources and the noise hide under the sidelobes of bright ones. So it takes turns: it fits the
points that stand out, adds what else does to the support, fits that coarsely, and looks again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.noise import NOISE_FLOOR
from muffin_task.deconvolution.norms import energy, norm
from muffin_task.deconvolution.observation import free_pixels
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.psf_checks import asymmetry
from muffin_task.operators.dictionary import Dictionary
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.components.joint import JointSky
from muffin_task.solver.components.matched_filter import MatchedFilter
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.detection.component_search import ComponentSearch, Fitted, Promotion
from muffin_task.solver.detection.far_sidelobes import far_sidelobes
from muffin_task.solver.detection.noise import Noise, is_white, measure_noise
from muffin_task.solver.detection.support import SIDELOBES, SupportFinder
from muffin_task.solver.detection.view import View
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
_STEADY_NOISE = 0.85  # an earlier survey stands while the noise keeps this part of its level
_THRESHOLD = 5.0  # about that of a detection, in σ


@dataclass(frozen=True)
class Detection:
    noise: np.ndarray  # by band; NaN where flagged
    white: bool
    sky: np.ndarray  # (y, x), true where any band has shown diffuse emission
    support: np.ndarray  # (band, y, x)
    quiet: np.ndarray  # (y, x), true where the residual shows the noise
    components: Components
    flux_noise: np.ndarray  # of a component, in all bands
    step: float | None = None  # the primal step that suited the model
    iterations: int = 0
    inherited: bool = False  # from the last cycle, without a new survey
    is_shallow: bool = False  # it stopped above the noise, where the PSF is no longer trusted

    def state(self) -> State:
        by_band = {"noise": ByBand(self.noise), "support": ByBand(self.support)}
        return {**vars(self), **by_band, "components": vars(self.components)}

    @classmethod
    def from_saved(cls, saved: Saved) -> "Detection":
        fields: State = {**saved, "components": Components(**saved["components"])}
        return cls(**fields)


class Survey:
    """It does not look below ``floor``."""

    def __init__(self, terms: DataTerms, task: Task, floor: float) -> None:
        self._terms, self._task, self._positive = terms, task, task.settings.positivity
        self._observation = observation = terms.observation
        self._share, self._live, psf = task.share, observation.live_bands, observation.psf
        self._least = max(floor / _THRESHOLD, NOISE_FLOOR)
        odd = self._share.gather([asymmetry(psf.planes[b], psf.centre) for b in self._live[:1]])
        # None until the data tell.
        self._white = {"white": True, "interferometer": False}.get(task.settings.noise_model)
        if self._white is None and odd[0] > _MAX_ASYMMETRY:
            self._white = True  # no interferometer has such a PSF
        self._far_sidelobes = far_sidelobes(observation)
        self._dictionary = Dictionary(_BASES, observation.shape, observation.dtype)
        self._sky = np.zeros(observation.shape, bool)
        self._noise = Noise(np.ones(observation.bands), ~self._sky)
        self._steps, self._promotion = AdaptiveSteps(), Promotion()
        self._iterations = self._rounds = self._calm_rounds = 0
        self._earlier: Detection | None = None
        self._outcome: Detection | None = None
        self._start_afresh()

    def start_from(self, model: np.ndarray, earlier: Detection) -> None:
        """Check what the last cycle found, whose whole model that is, and go on if need be."""
        self._white, self._earlier = earlier.white, earlier
        self._noise = Noise(earlier.noise, earlier.quiet)
        self._start_afresh()
        self._fit.noise, self._components = earlier.flux_noise, earlier.components
        self._sky, self._steps = earlier.sky.copy(), AdaptiveSteps(earlier.step)
        drawn = self._fit.draw(self._components)
        self.model = (model - drawn) * earlier.support
        self._residual = self._observation.residual(self.model + drawn)

    def _start_afresh(self) -> None:
        matched = MatchedFilter(self._observation, bool(self._white))
        self._fit = component_fit(matched, self._task)
        self._finder = SupportFinder(matched, self._positive)
        self._components = Components.none(self._share.bands)
        if self._fit.is_pinned and (places := self._task.places) is not None:
            self._components = Components(
                np.column_stack([places.y, places.x]), np.zeros_like(places.flux.T)
            )
        self._residual = self._observation.data
        self.model = np.zeros_like(self._residual)
        self._run: Iteration | None = None
        self._saved_run: Saved | None = None

    def state(self) -> State:
        """Between two rounds, the second of which will happen."""
        return {
            "counters": [self._iterations, self._rounds, self._calm_rounds],
            "white": self._white,
            "promotion": list(self._promotion),
            "sky": self._sky,
            "noise": vars(self._noise) | {"levels": ByBand(self._noise.levels)},
            "residual": ByBand(self._residual),
            "model": ByBand(self.model),
            "components": vars(self._components),
            "flux_noise": self._fit.noise,
            "steps": self._steps.state(),
            "run": self._run and self._run.variables(),
        }

    def restore(self, saved: Saved) -> None:
        self._white, self._sky, self._noise = saved["white"], saved["sky"], Noise(**saved["noise"])
        self._start_afresh()
        self._iterations, self._rounds, self._calm_rounds = saved["counters"]
        self.model, self._residual = saved["model"], saved["residual"]
        self._components, self._fit.noise = Components(**saved["components"]), saved["flux_noise"]
        self._saved_run, self._promotion = saved["run"], Promotion(*saved["promotion"])
        self._steps.restore(saved["steps"])

    def advance(self) -> Iterator[int]:
        if not self._rounds:
            view = self._inspect()
            if self._earlier is not None and self._confirms(self._earlier):
                now: State = {"components": self._components, "flux_noise": self._fit.noise}
                self._outcome = replace(self._earlier, iterations=0, inherited=True, **now)
                return
        while self._rounds or self._sky.any():
            view, settled = self._run_round()
            if self._rounds >= _MAX_ROUNDS or not self._sky.any():
                break
            if settled and not self._promote(view):
                break
            del view
            yield _ROUND
        support, is_shallow = self._bands_with_emission(view), self._is_shallow(view)
        self._outcome = Detection(
            self._noise.levels, bool(self._white), self._sky, support, self._noise.quiet,
            self._components, self._fit.noise, self._steps.primal, self._iterations,
            is_shallow=is_shallow,
        )  # fmt: skip

    @property
    def detection(self) -> Detection:
        assert self._outcome is not None
        return self._outcome

    def _confirms(self, earlier: Detection) -> bool:
        steady = self._share.median(self._noise.levels / earlier.noise) > _STEADY_NOISE
        same = self._sky.sum() <= (1 + _SETTLED_SUPPORT) * earlier.sky.sum()
        return steady and same and not earlier.is_shallow

    def _is_shallow(self, view: View) -> bool:
        noise = view.runs[-1][0].noise(view.levels(view.sharp))
        return self._least > max(noise, NOISE_FLOOR)

    def _count(self, iterations: int = 1) -> None:
        self._iterations += iterations
        self._task.progress("survey", self._iterations)

    def _run_round(self) -> tuple[View, bool]:
        """Fit, measure and search once more. Also returns whether all has settled."""
        share, previous, count = self._share, self._residual, len(self._components)
        run, noise = self._fit_diffuse(), self._noise.levels
        self._rounds += 1
        self._count(_ROUND)
        allowed = max(_SETTLED_MODEL * norm(share, run.model), _THRESHOLD * share.median(noise))
        model_settled = norm(share, run.model, run.marked) <= allowed
        run.mark()
        # Unlike the constrained model, x fits the data closely after a few iterations.
        self._residual = self._observation.residual(run.x[0] + self._fit.draw(self._components))
        squares = [energy(self._residual[band] - previous[band]) for band in self._live]
        changes = share.gather(np.sqrt(np.divide(squares, previous[0].size)) / noise[self._live])
        del previous, run
        if not np.isfinite(changes).all():
            raise diverged(self._iterations, "the first estimate is no longer finite")
        largest = (1 + _SETTLED_SUPPORT) * self._sky.sum()
        view = self._inspect()
        calm = np.median(changes) < _SETTLED_RESIDUAL and self._sky.sum() <= largest
        calm &= len(self._components) <= (1 + _SETTLED_SUPPORT) * count
        self._calm_rounds = self._calm_rounds + 1 if calm and self._run is not None else 0
        return view, self._calm_rounds >= (1 if model_settled else _CALM_ROUNDS)

    def _inspect(self) -> View:
        """Measure the noise, fit the points, and grow the support."""
        self._measure_noise()
        view = self._look(self._fit.matched.apply(self._residual))
        self._fit.noise = view.band_noise
        if self._task.settings.has_components:
            diffuse = self.model if self._run is None else self._run.x[0]
            found = self._search().update(Fitted(self._components, self._residual, view), diffuse)
            view = self._adopt(found)
        if self._white is None and is_white(self._observation, self._residual):
            # The other data term has fitted this noise with spikes.
            self._white, self._sky = True, np.zeros_like(self._sky)
            self._start_afresh()
            return self._inspect()
        emission = self._finder.find(view, view.cube, self._sky, SIDELOBES)
        self._sky = self._share.union(np.logical_or.reduce(emission))
        return view

    def _promote(self, view: View) -> bool:
        """Returns whether any of the diffuse model has become components."""
        if not self._task.settings.has_components or self._fit.is_pinned or self._is_shallow(view):
            return False
        promoted = self._search().promote(self._components, self.model, self._promotion)
        if promoted is None:
            return False
        (self.model, found, self._promotion), self._run, self._calm_rounds = promoted, None, 0
        self._adopt(found)
        return True

    def _search(self) -> ComponentSearch:
        return ComponentSearch(self._fit, self._positive, self._sky, self._look, self._count)

    def _adopt(self, found: Fitted) -> View:
        if found.residual is not self._residual:
            self._components, self._residual = found.components, found.residual
            self._measure_noise()
        return found.view

    def _look(self, cube: np.ndarray) -> View:
        return View(self._fit.matched, cube, self._noise.quiet, self._least, self._far_sidelobes)

    def _measure_noise(self) -> None:
        known = self._residual, self.model, self._noise, bool(self._white), self._least
        self._noise = measure_noise(self._observation, *known)

    def _fit_diffuse(self) -> Iteration:
        white, observation = bool(self._white), self._observation
        support = self._terms.knowable(self._sky[None], white)
        if self._run is not None:
            self._run.release_term()
        joint = JointSky(self._fit, self._components, support)
        terms = self._terms.without(self._fit.draw(self._components))
        term, data = terms.term(white, joint.support, self.model)
        # Weighting by noise here would feed back: a band that is fitted less looks noisier.
        weights = observation.live.astype(float)
        scales = noise_scales(observation, white, weights, self._noise.levels)
        mu = _MU * self._noise.crowding * few_bands_factor(len(observation.all_live))
        prior = Prior(mu * scales.gradient, _GAMMA * scales.gradient, beta=weights)
        prior = local_prior(prior, self.model, self._dictionary, observation, scales, _KNEE)
        problem = Problem(
            term,
            weights,
            prior,
            self._dictionary,
            support,
            self._positive,
            self._share,
            joint.embedded,
            observation.flattening,
        )
        if self._run is None:
            self._run = Iteration(problem, data, self.model, observation.team)
            if self._saved_run is not None:
                self._run.restore_variables(self._saved_run)
                self._saved_run = None
        self._run.switch_to(problem, data)
        self._run.ease_constraints()
        self._steps.run_epoch(self._run, _ROUND)
        self._terms.learn_from(term)
        self.model, self._components = self._run.model, joint.components_after(self._run)
        return self._run

    def _bands_with_emission(self, view: View) -> np.ndarray:
        """Sought once more in the restored cube, which has no sidelobes."""
        if len(self._observation.all_live) < 2 or not self._sky.any():
            return np.broadcast_to(self._sky, self.model.shape)
        sigma = self._fit.matched.beam / FWHM_PER_SIGMA
        restored = ndimage.gaussian_filter(self.model, (0, sigma, sigma), mode="constant")
        restored *= 2 * np.pi * sigma**2
        restored += view.cube
        found = self._finder.find(view, restored, np.zeros_like(self._sky), 0.0)
        found[~self._observation.live] = True
        return found & self._sky


def component_fit(matched: MatchedFilter, task: Task) -> ComponentFit:
    """Components may lie where every band is free to have flux."""
    observation = matched.observation
    closed = ~free_pixels(observation, task.settings).reshape(-1, *observation.shape)
    is_pinned = task.places is not None and task.settings.has_components
    return ComponentFit(matched, ~task.share.union(np.logical_or.reduce(closed)), is_pinned)

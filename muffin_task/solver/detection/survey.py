"""The survey, which finds the components, the support and the noise.

Faint sources and the noise hide under the sidelobes of bright ones. So it takes turns: it fits the
points that stand out, adds what else does to the support, fits that coarsely, and looks again.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from muffin_task.deconvolution.noise import NOISE_FLOOR
from muffin_task.deconvolution.norms import energy, norm
from muffin_task.deconvolution.observation import Given, free_pixels
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.psf_checks import asymmetry
from muffin_task.operators.dictionary import Dictionary
from muffin_task.operators.smoothing import blur
from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.runtime.cold import cold_zeros
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import ComponentFit, Left
from muffin_task.solver.components.joint import JointSky, tiling_for
from muffin_task.solver.components.matched_filter import MatchedFilter
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.data_terms.patch import cut_out
from muffin_task.solver.detection.coarse_prior import COARSE_BASES, coarse_prior
from muffin_task.solver.detection.component_search import ComponentSearch, Fitted, Promotion
from muffin_task.solver.detection.detection import Detection
from muffin_task.solver.detection.far_sidelobes import far_sidelobes
from muffin_task.solver.detection.noise import Noise, is_white, measure_noise
from muffin_task.solver.detection.support import SIDELOBES, SupportFinder
from muffin_task.solver.detection.view import View
from muffin_task.solver.iteration.primal_dual import Iteration
from muffin_task.solver.iteration.problem import Problem
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps
from muffin_task.solver.iteration.stopping import diverged
from muffin_task.solver.memory import MemoryGuard

_EPOCH = 8  # iterations
_EPOCH_COST = 3  # of a pixel, over that in one look at the image
_MAX_ROUNDS = 40
_SETTLED_RESIDUAL = 0.25  # change in one round, in units of the noise
_SETTLED_MODEL = 0.02  # relative change in one round
_SETTLED_SUPPORT = 0.01  # growth in one round
_CALM_EPOCHS = 6  # how long to wait for the model once all else has settled
_MAX_ASYMMETRY = 0.1
_STEADY_NOISE = 0.85  # an earlier survey stands while every band's noise keeps this part
_SAMPLE = np.s_[:, ::2, ::3]  # of the residual, for its change
_THRESHOLD = 5.0  # about that of a detection, in σ


class Survey:
    """It does not look below ``floor``."""

    def __init__(
        self, terms: DataTerms, task: Task, given: Given, floor: float, guard: MemoryGuard
    ) -> None:
        self._terms, self._task, self._positive = terms, task, task.settings.positivity
        self._observation = observation = terms.observation
        self._share, self._live, psf = task.share, observation.live_bands, observation.psf
        self._least = max(floor / _THRESHOLD, NOISE_FLOOR)
        odd = self._share.gather([asymmetry(psf.planes[b], psf.centre) for b in self._live[:1]])
        # None until the data tell.
        self._white = {"white": True, "interferometer": False}.get(task.settings.noise_model)
        if self._white is None and odd[0] > _MAX_ASYMMETRY:
            self._white = True  # no interferometer has such a PSF
        self._far_sidelobes = far_sidelobes(observation, given.left)
        self._sky = np.zeros(observation.shape, bool)
        self._noise = Noise(np.ones(observation.bands), ~self._sky)
        self._steps, self._promotion = AdaptiveSteps(), Promotion()
        self._iterations = self._rounds = self._calm_epochs = 0
        self._earlier: Detection | None = None
        self._outcome: Detection | None = None
        self._base, self._guard = given.base, guard
        self._start_afresh()

    def start_from(self, earlier: Detection) -> None:
        """Check what the last cycle found, and go on if need be."""
        assert self._base is not None
        self._white, self._earlier = earlier.white, earlier
        self._noise = Noise(earlier.noise, earlier.quiet)
        self._start_afresh()
        self._fit.noise, self._components = earlier.flux_noise, earlier.components
        self._sky, self._steps = earlier.sky.copy(), AdaptiveSteps(earlier.step)
        self._fit.is_fine = earlier.is_shallow
        tiling, drawn = Tiling.around(self._sky), self._fit.sky(self._components).plane
        self._fit.is_fine = False
        planes = (
            tiling.gather((self._base(band) - drawn(band)) * support)
            for band, support in enumerate(earlier.support)
        )
        self.model = Tiled(tiling, np.array(list(planes)))

    def _start_afresh(self) -> None:
        observation = self._observation
        matched = MatchedFilter(observation, bool(self._white))
        self._fit = component_fit(matched, self._task)
        self._components = Components.none(self._share.bands)
        if self._fit.is_pinned and (places := self._task.places) is not None:
            self._components = Components(
                np.column_stack([places.y, places.x]), np.zeros_like(places.flux.T)
            )
        tiling = Tiling.around(np.zeros(observation.shape, bool))
        self.model = Tiled(tiling, np.zeros((observation.bands, *tiling.shape), observation.dtype))
        self._run: Iteration | None = None
        self._saved_run: Saved | None = None

    def state(self) -> State:
        """Between two rounds, the second of which will happen."""
        return {
            "counters": [self._iterations, self._rounds, self._calm_epochs],
            "white": self._white,
            "promotion": list(self._promotion),
            "sky": self._sky,
            "noise": vars(self._noise) | {"levels": ByBand(self._noise.levels)},
            "residual": ByBand(self._left.residual),
            "tiling": self.model.tiling.state(),
            "model": ByBand(self.model.atlas),
            "fitted": ByBand(self._left.diffuse.atlas),
            "components": vars(self._components),
            "flux_noise": self._fit.noise,
            "steps": self._steps.state(),
            "run": self._run and self._run.variables(),
        }

    def restore(self, saved: Saved) -> None:
        self._white, self._sky, self._noise = saved["white"], saved["sky"], Noise(**saved["noise"])
        self._start_afresh()
        self._iterations, self._rounds, self._calm_epochs = saved["counters"]
        self._components, self._fit.noise = Components(**saved["components"]), saved["flux_noise"]
        tiling, residual = Tiling.from_state(saved["tiling"]), saved["residual"]
        self.model, fitted = Tiled(tiling, saved["model"]), Tiled(tiling, saved["fitted"])
        self._left = Left(self._components, fitted, True, residual, np.zeros_like(residual))
        self._saved_run, self._promotion = saved["run"], Promotion(*saved["promotion"])
        self._steps.restore(saved["steps"])

    def advance(self) -> Iterator[int]:
        self._finder = SupportFinder(self._fit.matched, self._positive)
        if not self._rounds:
            self._left = self._fit.start(self._components, self.model, True)
            view = self._inspect()
            if self._earlier is not None and self._confirms(self._earlier):
                now: State = {"components": self._components, "flux_noise": self._fit.noise}
                self._outcome = replace(self._earlier, iterations=0, inherited=True, **now)
                return
        while self._rounds or self._sky.any():
            view, settled = self._run_round()
            if self._rounds >= _MAX_ROUNDS or not self._sky.any():
                break
            if settled:
                view, is_promoted = self._promote(view)
                if not is_promoted:
                    break
            del view
            yield _EPOCH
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
        steady = not self._share.any(self._noise.levels < _STEADY_NOISE * earlier.noise)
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
        share, previous = self._share, self._left.residual[_SAMPLE].copy()
        count, noise = len(self._components), self._noise.levels
        epochs, model_settled = self._fit_diffuse()
        self._rounds += 1
        assert self._run is not None
        # Unlike the constrained model, x fits the data closely after a few iterations.
        fitted = Tiled(self.model.tiling, self._run.x[0])
        self._left = self._fit.leave(self._left, self._components, fitted)
        previous -= self._left.residual[_SAMPLE]
        squares = [energy(previous[band]) / previous[band].size for band in self._live]
        changes = share.gather(np.sqrt(squares) / noise[self._live])
        del previous, fitted
        if not np.isfinite(changes).all():
            raise diverged(self._iterations, "the first estimate is no longer finite")
        largest = (1 + _SETTLED_SUPPORT) * self._sky.sum()
        view = self._inspect()
        calm = np.median(changes) < _SETTLED_RESIDUAL and self._sky.sum() <= largest
        calm &= len(self._components) <= (1 + _SETTLED_SUPPORT) * count
        self._calm_epochs = self._calm_epochs + epochs if calm and self._run is not None else 0
        return view, self._calm_epochs >= (1 if model_settled else _CALM_EPOCHS)

    def _inspect(self) -> View:
        """Measure the noise, fit the points, and grow the support."""
        self._measure_noise()
        found = self._search().viewed(self._left)
        self._fit.noise = found.view.band_noise
        if self._task.settings.has_components:
            found = self._adopt(self._search().update(found))
        if self._white is None and is_white(self._observation, self._left.residual):
            # The other data term has fitted this noise with spikes.
            self._white, self._sky = True, np.zeros_like(self._sky)
            self._start_afresh()
            self._finder = SupportFinder(self._fit.matched, self._positive)
            del found, self._left
            self._left = self._fit.start(self._components, self.model, True)
            return self._inspect()
        emission = self._finder.find(found.view, found.view.cube, self._sky, SIDELOBES)
        self._sky = self._share.union(np.logical_or.reduce(emission))
        return found.view

    def _promote(self, view: View) -> tuple[View, bool]:
        """Also returns whether any of the diffuse model has become components."""
        if not self._task.settings.has_components or self._fit.is_pinned or self._is_shallow(view):
            return view, False
        found, promotion = self._search().promote(self._left, self.model, self._promotion)
        if promotion is not None:
            self.model, self._promotion = found.left.diffuse, promotion
            self._run, self._calm_epochs = None, 0
            self._adopt(found)
        return found.view, promotion is not None

    def _search(self) -> ComponentSearch:
        return ComponentSearch(self._fit, self._positive, self._sky, self._look, self._count)

    def _adopt(self, found: Fitted) -> Fitted:
        if found.left is not self._left:
            self._left, self._components = found.left, found.left.components
            self._measure_noise()
        return found

    def _look(self, cube: np.ndarray, sharp: np.ndarray) -> View:
        known = self._noise.quiet, self._least, self._far_sidelobes
        return View(self._fit.matched, cube, sharp, *known)

    def _measure_noise(self) -> None:
        known = self._left.residual, self.model, self._noise, bool(self._white), self._least
        self._noise = measure_noise(self._observation, *known)

    def _fit_diffuse(self) -> tuple[int, bool]:
        """Returns how many epochs it ran, and whether the model has settled."""
        fitted, share = self._left.diffuse, self._share
        support = self._terms.knowable(self._sky[None], bool(self._white))
        tiling = tiling_for(self._fit, self._components, support, self.model.tiling)
        if tiling != self.model.tiling:
            self._guard.check(tiling.shape)
            self.model, fitted = self.model.on(tiling), fitted.on(tiling)
            self._run = self._saved_run = None
            self._steps.forget_run()
        if self._run is not None:
            self._run.release_term()
        joint = JointSky(self._fit, self._components, confined := Tiled.of(support, tiling))
        terms = cut_out(self._terms, self._fit, self._components, fitted, self._left.residual)[0]
        term, data = terms.term(bool(self._white), joint.support, self.model.atlas)
        observation = terms.observation
        dictionary = Dictionary(COARSE_BASES, tiling.shape, observation.dtype)
        reweigh = partial(coarse_prior, observation, dictionary, self._noise, bool(self._white))
        prior = reweigh(self.model.atlas)
        problem = Problem(
            term, prior.beta, prior, dictionary, confined.atlas, self._positive, share,
            joint.embedded, observation.flattening,
        )  # fmt: skip
        if self._run is None:
            self._run = Iteration(problem, data, self.model.atlas.copy(), observation.team)
            if self._saved_run is not None:
                self._run.restore_variables(self._saved_run)
                self._saved_run = None
        run, least = self._run, _THRESHOLD * share.median(self._noise.levels)
        run.switch_to(problem, data)
        # A small atlas gets as much time as the next look at the whole image will take.
        most = self._sky.size // (_EPOCH_COST * math.prod(tiling.shape))
        for epochs in range(1, min(max(most, 1), _CALM_EPOCHS) + 1):
            if epochs > 1:
                problem.prior = reweigh(run.model)
            run.ease_constraints()
            self._steps.run_epoch(run, _EPOCH)
            self._count(_EPOCH)
            allowed = max(_SETTLED_MODEL * norm(share, run.model), least)
            settled = norm(share, run.model, run.marked) <= allowed
            run.mark()
            if settled:
                break
        self._terms.learn_from(term)
        self.model, self._components = Tiled(tiling, run.model), joint.components_after(run)
        return epochs, settled

    def _bands_with_emission(self, view: View) -> np.ndarray:
        """Sought once more in the restored cube, which has no sidelobes."""
        if len(self._observation.all_live) < 2 or not self._sky.any():
            return np.broadcast_to(self._sky, view.cube.shape)
        sigma = self._fit.matched.beam / FWHM_PER_SIGMA
        smooth = blur(self.model.atlas, sigma)
        smooth *= 2 * np.pi * sigma**2
        model, restored = (
            Tiled(self.model.tiling, smooth),
            cold_zeros(view.cube.shape, smooth.dtype),
        )
        self._observation.team.map(
            lambda band: np.add(model.plane(band), view.cube[band], out=restored[band]).size,
            self._live,
        )
        found = self._finder.find(view, restored, np.zeros_like(self._sky), 0.0)
        # What most bands show is a continuum, whose outskirts the others have missed by chance.
        count = self._share.add((found[band] for band in self._live), self._sky.shape)
        found |= 2 * count > len(self._observation.all_live)
        found[~self._observation.live] = True
        found &= self._sky
        return found


def component_fit(matched: MatchedFilter, task: Task) -> ComponentFit:
    """Components may lie where every band is free to have flux."""
    observation = matched.observation
    closed = ~free_pixels(observation, task.settings).reshape(-1, *observation.shape)
    is_pinned = task.places is not None and task.settings.has_components
    return ComponentFit(matched, ~task.share.union(np.logical_or.reduce(closed)), is_pinned)

"""The survey, which finds the components, the support and the noise.

Faint sources and the noise hide under the sidelobes of bright ones. So it takes turns: it fits the
points that stand out, adds what else does to the support, fits that coarsely, and looks again.

Left alone, that would feed on itself: a freer fit leaves less noise, and less noise lets the
support grow. So the noise is what it was before the fit, what has not improved the prediction of
unseen data is taken out of the support again, and a survey that gets worse goes back to its best.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from muffin_task.deconvolution.noise import rounding_noise
from muffin_task.deconvolution.norms import energy, mean_flux
from muffin_task.deconvolution.observation import Given, free_pixels
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.psf_checks import asymmetry
from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import ComponentFit, Left
from muffin_task.solver.components.joint import tiling_for
from muffin_task.solver.components.matched_filter import MatchedFilter
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.detection.band_support import support_by_band
from muffin_task.solver.detection.coarse_fit import EPOCH, MOST_EPOCHS, CoarseFit
from muffin_task.solver.detection.component_search import ComponentSearch, Fitted, Promotion
from muffin_task.solver.detection.detection import Detection
from muffin_task.solver.detection.far_sidelobes import far_sidelobes
from muffin_task.solver.detection.noise import Noise, Uptake, is_white, measure_noise
from muffin_task.solver.detection.points import without_knots
from muffin_task.solver.detection.scales import Scales
from muffin_task.solver.detection.support import SupportFinder
from muffin_task.solver.detection.uptake import UptakeProbe
from muffin_task.solver.detection.validation import BETTER, MUCH_BETTER, Estimate, prediction_error
from muffin_task.solver.detection.view import View
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps
from muffin_task.solver.iteration.stopping import diverged
from muffin_task.solver.memory import MemoryGuard

_MAX_ROUNDS = 40
_SETTLED_RESIDUAL = 0.25  # change in one round, in units of the noise
_SETTLED_SUPPORT = 0.01  # growth in one round
_MAX_ASYMMETRY = 0.1
_STEADY_NOISE = 0.85  # an earlier survey stands while every band's noise keeps this part
_SAMPLE = np.s_[:, ::2, ::3]  # of the residual, for its change
_THRESHOLD = 5.0  # about that of a detection, in σ
# The support's beams, over the number that the data could fix. With fewer, the uptake is under 3%.
_LEAST_FREEDOM = 0.1


class Survey:
    """The search for a first estimate of the sky, in rounds between which it can be saved.

    It does not look below ``floor``, which is by band.
    """

    def __init__(
        self, terms: DataTerms, task: Task, given: Given, floor: np.ndarray, guard: MemoryGuard
    ) -> None:
        self._terms = terms
        self._task = task
        self._positive = task.settings.positivity
        self._observation = observation = terms.observation
        self._share = task.share
        self._live = observation.live_bands
        self._floor = floor / _THRESHOLD
        self._least = np.maximum(self._floor, rounding_noise(observation.data, self._share))
        psf = observation.psf
        odd = self._share.gather([asymmetry(psf.planes[b], psf.centre) for b in self._live[:1]])
        # None until the data tell.
        self._white = {"white": True, "interferometer": False}.get(task.settings.noise_model)
        if self._white is None and odd[0] > _MAX_ASYMMETRY:
            self._white = True  # no interferometer has such a PSF
        self._far_sidelobes = far_sidelobes(observation, given.left)
        self._sky = np.zeros(observation.shape, bool)
        self._noise = Noise.even(np.ones(observation.bands), observation.shape)
        self._promotion = Promotion()
        self._iterations = self._rounds = self._calm_epochs = 0
        self._earlier: Detection | None = None
        self._outcome: Detection | None = None
        self._base = given.base
        self._guard = guard
        self._has_turned_back = False

    def start(self, earlier: Detection | None) -> None:
        """With what the last cycle found, it checks that and goes on only if need be."""
        if earlier is None:
            self._start_afresh(AdaptiveSteps())
            return
        assert self._base is not None
        self._earlier = earlier
        self._white = earlier.white
        self._noise = earlier.noise
        self._sky = earlier.sky.copy()
        self._start_afresh(AdaptiveSteps(earlier.step))
        self._components = earlier.components
        self._fit.noise = earlier.flux_noise
        self._fit.is_fine = earlier.is_shallow
        tiling, drawn = Tiling.around(self._sky), self._fit.sky(self._components).plane
        self._fit.is_fine = False
        planes = (
            tiling.gather((self._base(band) - drawn(band)) * support)
            for band, support in enumerate(earlier.support)
        )
        self.model = Tiled(tiling, np.array(list(planes)))

    def _start_afresh(self, steps: AdaptiveSteps) -> None:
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
        self._scales = Scales(matched, self._positive)
        self._finder = SupportFinder(self._scales, self._positive)
        probe = UptakeProbe(observation, self._scales, matched.white, self._task.settings.seed)
        self._coarse = CoarseFit(self._terms, self._fit, self._positive, probe, steps)
        self._sure = self._sky  # the support without what is on trial
        # Whether to try emission that may be errors. The last cycle has, unless it stopped short.
        self._is_bold = self._earlier is None or self._earlier.is_shallow
        self._error = math.inf  # the least of the predictions so far
        self._best: Estimate | None = None

    def state(self) -> State:
        """Between two rounds, the second of which will happen."""
        return {
            "counters": [self._iterations, self._rounds, self._calm_epochs],
            "white": self._white,
            "promotion": list(self._promotion),
            "sky": self._sky,
            "sure": self._sure,
            "noise": self._noise.state(),
            "error": self._error,
            "is_bold": self._is_bold,
            "best": self._best and self._best.state(),
            "residual": ByBand(self._left.residual),
            "tiling": self.model.tiling.state(),
            "model": ByBand(self.model.atlas),
            "fitted": ByBand(self._left.diffuse.atlas),
            "components": vars(self._components),
            "flux_noise": self._fit.noise,
            "coarse": self._coarse.state(),
        }

    def restore(self, saved: Saved) -> None:
        self._white = saved["white"]
        self._sky = saved["sky"]
        self._start_afresh(AdaptiveSteps())
        self._iterations, self._rounds, self._calm_epochs = saved["counters"]
        self._promotion = Promotion(*saved["promotion"])
        self._sure = saved["sure"]
        self._noise = Noise.from_saved(saved["noise"])
        self._error = saved["error"]
        self._is_bold = saved["is_bold"]
        self._best = saved["best"] and Estimate.from_saved(saved["best"])
        self._components = Components(**saved["components"])
        self._fit.noise = saved["flux_noise"]
        tiling = Tiling.from_state(saved["tiling"])
        self.model = Tiled(tiling, saved["model"])
        fitted = Tiled(tiling, saved["fitted"])
        residual = saved["residual"]
        self._left = Left(self._components, fitted, True, residual, np.zeros_like(residual))
        self._coarse.restore(saved["coarse"])

    def advance(self) -> Iterator[int]:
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
            if settled or self._has_turned_back:
                view, is_promoted = self._promote(view)
                if not is_promoted:
                    break
            del view
            yield EPOCH
        support = support_by_band(view, self.model, self._sky, self._finder)
        is_shallow = self._is_shallow(view)
        self._outcome = Detection(
            self._noise, bool(self._white), self._sky, support, self._components, self._fit.noise,
            self._coarse.steps.primal, self._iterations, is_shallow=is_shallow,
        )  # fmt: skip

    @property
    def detection(self) -> Detection:
        assert self._outcome is not None
        return self._outcome

    def _confirms(self, earlier: Detection) -> bool:
        steady = not self._share.any(self._noise.levels < _STEADY_NOISE * earlier.noise.levels)
        same = self._sky.sum() <= (1 + _SETTLED_SUPPORT) * earlier.sky.sum()
        return steady and same and not earlier.is_shallow

    def _is_shallow(self, view: View) -> bool:
        """Whether the floor, not the noise, limits a band or their mean."""
        floors = self._share.gather(self._floor)
        if self._has_turned_back and floors.any():
            return True  # the next cycle's exact residual may let it go on
        run = view.runs[-1][0]
        rounding = np.where(floors < view.least, view.least, 0)
        noise = np.maximum(view.levels(view.sharp), rounding)
        return bool(np.any(floors > noise) or run.weights @ floors[run.bands] > run.noise(noise))

    def _count(self, iterations: int = 1) -> None:
        self._iterations += iterations
        self._task.progress("survey", self._iterations)

    def _run_round(self) -> tuple[View, bool]:
        """Fit, measure and search once more. Also returns whether all has settled."""
        share, previous = self._share, self._left.residual[_SAMPLE].copy()
        count, noise, error = len(self._components), self._noise.levels, self._error
        self._drop_knots()
        epochs, model_settled = self._fit_diffuse()
        self._rounds += 1
        previous -= self._left.residual[_SAMPLE]
        squares = [energy(previous[band]) / previous[band].size for band in self._live]
        changes = share.gather(np.sqrt(squares) / noise[self._live])
        del previous
        if not np.isfinite(changes).all():
            raise diverged(self._iterations, "the first estimate is no longer finite")
        largest = (1 + _SETTLED_SUPPORT) * self._sky.sum()
        view = self._inspect()
        calm = np.median(changes) < _SETTLED_RESIDUAL and self._sky.sum() <= largest
        calm &= len(self._components) <= (1 + _SETTLED_SUPPORT) * count
        calm &= self._error >= BETTER * error
        self._calm_epochs = self._calm_epochs + epochs if calm and self._coarse.is_running else 0
        return view, self._calm_epochs >= (1 if model_settled else MOST_EPOCHS)

    def _fit_diffuse(self) -> tuple[int, bool]:
        """Returns how many epochs it ran, and whether the model has settled."""
        support = self._terms.knowable(self._sky[None], bool(self._white))
        # Boxes that were drawn around a failed trial are too large to keep.
        old = self.model.tiling if self._coarse.is_running or not self._rounds else None
        tiling = tiling_for(self._fit, self._components, support, old)
        left = replace(self._left, components=self._components)
        if tiling != self.model.tiling:
            self._guard.check(tiling.shape)
            self.model = self.model.on(tiling)
            left = replace(left, diffuse=left.diffuse.on(tiling))
            self._coarse.start_again()
            self._coarse.steps.forget_run()
        is_probed = self._scales.spread * self._sky.mean() > _LEAST_FREEDOM
        confined = Tiled.of(support, tiling)
        fit = self._coarse.run(self.model, left, confined, self._noise, is_probed, self._count)
        self.model = fit.model
        self._components = fit.components
        self._noise = replace(self._noise, uptake=fit.uptake)
        self._left = self._fit.leave(self._left, self._components, fit.unconstrained)
        return fit.epochs, fit.is_settled

    def _drop_knots(self) -> None:
        """Until promotion, the components are peaks that were found outside the support.

        The diffuse fit must follow, or the round would be judged on their flux in the residual.
        """
        is_first = self._earlier is None or self._earlier.is_shallow
        if not is_first or self._promotion != Promotion() or self._fit.is_pinned:
            return
        beam = self._fit.matched.beam
        kept = without_knots(self._components, self.model, self._sky, beam, self._share)
        if len(kept) < len(self._components):
            self._components = kept
            self._left = self._fit.leave(self._left, kept)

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
            self._start_afresh(self._coarse.steps)
            self._noise = replace(self._noise, uptake=Uptake.none(self._observation.bands))
            del found, self._left
            self._left = self._fit.start(self._components, self.model, True)
            return self._inspect()
        error = prediction_error(found.view, self._scales, self._noise.uptake)
        flux = mean_flux(self._share, np.abs(self.model.atlas))
        flux += float(np.abs(self._components.fluxes).sum()) / self._share.bands
        if self._best is not None and self._best.is_lost_by(error, flux):
            del found
            return self._turn_back(self._best)
        # While the fit still gains quickly, the local scatter is emission that it has yet to take.
        if self._rounds and error > MUCH_BETTER * self._error:
            self._noise = replace(self._noise, unevenness=found.view.unevenness())
        self._grow_support(found.view, error, flux)
        return found.view

    def _grow_support(self, view: View, error: float, flux: float) -> None:
        """What was on trial stays only if the prediction has improved."""
        is_best = self._best is None or self._best.is_beaten_by(error, flux)
        has_improved = is_best and error < BETTER * self._error
        self._error = min(error, self._error)
        if has_improved and self._rounds:
            self._is_bold = True
        elif self._rounds and not np.array_equal(self._sky, self._sure):
            self._sky = self._sure
            self._is_bold = False
            self._coarse.start_again()
        if self._rounds and is_best:
            model = self.model.on(self.model.tiling)
            fitted = self._left.diffuse.atlas.copy()
            self._best = Estimate(
                error, flux, model, fitted, self._components, self._sky, self._noise.uptake
            )
        # A trial must not get the credit for the first fit of a new cycle.
        is_bold = self._is_bold and (self._rounds > 0 or self._earlier is None)
        self._sure, self._sky = self._finder.grow(view, self._sky, is_bold)

    def _turn_back(self, best: Estimate) -> View:
        self._has_turned_back = True
        self._coarse.start_again()
        self.model = best.model
        self._components = best.components
        self._sky = self._sure = best.sky
        self._noise = replace(self._noise, uptake=best.uptake)
        fitted = Tiled(best.model.tiling, best.fitted)
        self._left = self._fit.leave(self._left, self._components, fitted)
        self._measure_noise()
        view = self._search().viewed(self._left).view
        self._fit.noise = view.band_noise
        self._noise = replace(self._noise, unevenness=view.unevenness())
        return view

    def _promote(self, view: View) -> tuple[View, bool]:
        """Also returns whether any of the diffuse model has become components."""
        if not self._task.settings.has_components or self._fit.is_pinned or self._is_shallow(view):
            return view, False
        found, promotion = self._search().promote(self._left, self.model, self._promotion)
        if promotion is not None:
            self.model, self._promotion = found.left.diffuse, promotion
            self._coarse.start_again()
            self._calm_epochs = 0
            self._has_turned_back = False
            self._best = None  # the rest must settle anew, which is no loss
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
        known = self._noise, self._least, self._far_sidelobes
        return View(self._fit.matched, cube, sharp, *known)

    def _measure_noise(self) -> None:
        known = self._left.residual, self.model, self._noise, bool(self._white), self._least
        self._noise = measure_noise(self._observation, *known)


def component_fit(matched: MatchedFilter, task: Task) -> ComponentFit:
    """Components may lie where every band is free to have flux."""
    observation = matched.observation
    closed = ~free_pixels(observation, task.settings).reshape(-1, *observation.shape)
    is_pinned = task.places is not None and task.settings.has_components
    return ComponentFit(matched, ~task.share.union(np.logical_or.reduce(closed)), is_pinned)

"""The survey, which finds the components, the support and the noise.

Faint sources and the noise hide under the sidelobes of bright ones. So it takes turns: it fits the
components that stand out, adds what else does to the support, fits that coarsely, and looks again.

Left alone, that would feed on itself: a freer fit leaves less noise, and less noise lets the
support grow. So the noise is what it was before the fit, what has not improved the prediction of
unseen data is taken out of the support again, and a survey that gets worse goes back to its best.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from muffin_task.deconvolution.noise import rounding_noise
from muffin_task.deconvolution.norms import energy, mean_flux
from muffin_task.deconvolution.psf_checks import asymmetry
from muffin_task.deconvolution.tabulated_sky import components_of
from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.runtime.state import Saved, State
from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import Images, Left
from muffin_task.solver.components.joint import tiling_for
from muffin_task.solver.detection.band_support import support_by_band
from muffin_task.solver.detection.coarse_fit import EPOCH, MOST_EPOCHS, CoarseFit
from muffin_task.solver.detection.compactness import is_crowded
from muffin_task.solver.detection.component_search import ComponentSearch, Fitted
from muffin_task.solver.detection.knots import flattened, is_knot, with_knots, without_emptied
from muffin_task.solver.detection.noise import Uptake, is_white, measure_noise
from muffin_task.solver.detection.scales import Scales
from muffin_task.solver.detection.support import SupportFinder
from muffin_task.solver.detection.uptake import UptakeProbe
from muffin_task.solver.detection.validation import BETTER, MUCH_BETTER, Estimate, prediction_error
from muffin_task.solver.detection.view import View
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps
from muffin_task.solver.iteration.stopping import diverged
from muffin_task.solver.state import Rounds, SolverState, empty_sky
from muffin_task.solver.work import Work

_MAX_ROUNDS = 40
_MOST_REVIEWS = 3
_SETTLED_RESIDUAL = 0.25  # change in one round, in units of the noise
_SETTLED_SUPPORT = 0.01  # growth in one round
_MAX_ASYMMETRY = 0.1
_STEADY_NOISE = 0.85  # an earlier survey stands while every band's noise keeps this part
_SAMPLE = np.s_[:, ::2, ::3]  # of the residual, for its change
_THRESHOLD = 5.0  # about that of a detection, in σ
# The support's beams, over the number that the data could fix. With fewer, the uptake is under 3%.
_LEAST_FREEDOM = 0.1


class Survey:
    """The rounds that take the solver's state to a first estimate of the sky."""

    def __init__(self, work: Work, state: SolverState) -> None:
        observation = work.observation
        self._work = work
        self._state = state
        # Below this, the errors of the PSF would pass for sources until the next major cycle.
        may_defer = work.cycle.may_defer and work.task.settings.has_components
        self._floor = may_defer * work.cycle.psf_error * work.given.peaks / _THRESHOLD
        self._least = np.maximum(self._floor, rounding_noise(observation.data, work.task.share))
        psf = observation.psf
        odd = [asymmetry(psf.planes[band], psf.centre) for band in observation.live_bands[:1]]
        if work.task.share.gather(odd)[0] > _MAX_ASYMMETRY and state.white is None:
            state.white = True  # no interferometer has such a PSF
        if state.rounds is None:
            self._begin()
        self._equip(AdaptiveSteps(state.survey_step))

    def state(self) -> State:
        return self._coarse.state()

    def restore(self, saved: Saved) -> None:
        self._coarse.restore(saved)

    def advance(self) -> Iterator[int]:
        state = self._state
        if not self._rounds.count:
            earlier = replace(state)
            view = self._inspect()
            if self._confirms(earlier):
                state.noise = earlier.noise
                state.outline = earlier.outline
                state.survey_iterations = 0
                state.is_inherited = True
                state.rounds = None
                return
        while self._rounds.count or state.outline.any():
            view, is_settled = self._run_round()
            if self._rounds.count >= _MAX_ROUNDS or not state.outline.any():
                break
            if is_settled or self._rounds.has_turned_back:
                view, is_changed = self._review(view)
                if not (is_changed and state.outline.any()):
                    break
            del view
            yield EPOCH
        only_lines = self._work.task.settings.lines
        state.support = support_by_band(
            view, state.diffuse, state.outline, self._finder, only_lines
        )
        state.white = bool(state.white)
        state.is_shallow = self._is_shallow(view)
        state.survey_step = self._coarse.steps.primal
        state.rounds = None

    @property
    def _rounds(self) -> Rounds:
        assert self._state.rounds is not None
        return self._state.rounds

    def _begin(self) -> None:
        state, pinned = self._state, self._work.task.pinned
        if state.is_first and pinned is not None and self._work.task.settings.has_components:
            sources = components_of(pinned)
            state.components = replace(sources.scaled(0), lives=sources.fluxes != 0)
        # The last cycle has tried what may be errors, unless it stopped short.
        is_bold = state.is_first or state.is_shallow
        state.rounds = Rounds(state.diffuse.atlas, state.outline, is_bold)

    def _equip(self, steps: AdaptiveSteps) -> None:
        """With all that depends on the kind of noise."""
        work, state = self._work, self._state
        settings = work.task.settings
        self._fit = work.fit(state.white)
        self._scales = Scales(self._fit.matched, settings.positivity)
        self._finder = SupportFinder(self._scales, settings.positivity)
        probe = UptakeProbe(work.observation, self._scales, bool(state.white), settings.seed)
        self._coarse = CoarseFit(work.terms, self._fit, settings.positivity, probe, steps)
        fitted = Tiled(state.diffuse.tiling, self._rounds.fitted)
        self._left = self._fit.start(state.components, fitted, with_sharp=True)

    def _keep(self, left: Left) -> None:
        self._left = left
        self._state.components = left.components
        self._rounds.fitted = left.diffuse.atlas

    def _leave(self, components: Components, fitted: Tiled | None = None) -> None:
        self._keep(self._fit.leave(self._left, components, fitted))

    def _confirms(self, earlier: SolverState) -> bool:
        state = self._state
        if earlier.is_first or earlier.is_shallow:
            return False
        is_quieter = state.noise.levels < _STEADY_NOISE * earlier.noise.levels
        is_larger = state.outline.sum() > (1 + _SETTLED_SUPPORT) * earlier.outline.sum()
        return not (self._work.task.share.any(is_quieter) or is_larger)

    def _is_shallow(self, view: View) -> bool:
        """Whether the floor, not the noise, limits a band or their mean."""
        floors = self._work.task.share.gather(self._floor)
        if self._rounds.has_turned_back and floors.any():
            return True  # the next cycle's exact residual may let it go on
        run = view.all_bands
        rounding = np.where(floors < view.least, view.least, 0)
        noise = np.maximum(view.levels(view.sharp), rounding)
        return bool(np.any(floors > noise) or run.weights @ floors[run.bands] > run.noise(noise))

    def _count(self, iterations: int = 1) -> None:
        self._state.survey_iterations += iterations
        self._work.task.progress("survey", self._state.survey_iterations)

    def _run_round(self) -> tuple[View, bool]:
        """Fit, measure and search once more. Also returns whether all has settled."""
        state, rounds = self._state, self._rounds
        live = self._work.observation.live_bands
        previous = self._left.residual[_SAMPLE].copy()
        count, noise, error = len(state.components), state.noise.levels, rounds.error
        self._drop_knots()
        epochs, is_settled = self._fit_diffuse()
        rounds.count += 1
        previous -= self._left.residual[_SAMPLE]
        squares = [energy(previous[band]) / previous[band].size for band in live]
        changes = self._work.task.share.gather(np.sqrt(squares) / noise[live])
        del previous
        if not np.isfinite(changes).all():
            raise diverged(state.survey_iterations, "the first estimate is no longer finite")
        largest = (1 + _SETTLED_SUPPORT) * state.outline.sum()
        view = self._inspect()
        rounds = self._rounds
        is_calm = np.median(changes) < _SETTLED_RESIDUAL and state.outline.sum() <= largest
        is_calm &= len(state.components) <= (1 + _SETTLED_SUPPORT) * count
        is_calm &= rounds.error >= BETTER * error and self._coarse.is_running
        rounds.calm_epochs = rounds.calm_epochs + epochs if is_calm else 0
        return view, rounds.calm_epochs >= (1 if is_settled else MOST_EPOCHS)

    def _drop_knots(self) -> None:
        """The diffuse fit must follow, or the round would be judged on their flux."""
        state = self._state
        if self._fit.is_pinned:
            return
        components, matched = state.components, self._fit.matched
        knots = is_knot(components, state.diffuse, matched)
        knots |= self._search().is_lumpy(self._left) | self._is_crowded()
        if knots.any():
            state.outline = with_knots(state.outline, components[knots], matched.beam)
            self._rounds.sure = with_knots(self._rounds.sure, components[knots], matched.beam)
            self._leave(components[~knots])

    def _fit_diffuse(self) -> tuple[int, bool]:
        """Returns how many epochs it ran, and whether the model has settled."""
        work, state, left = self._work, self._state, self._left
        support = work.terms.knowable(state.outline[None], bool(state.white))
        # Boxes that were drawn around a failed trial are too large to keep.
        old = state.diffuse.tiling if self._coarse.is_running or not self._rounds.count else None
        tiling = tiling_for(self._fit, state.components, support, old)
        if tiling != state.diffuse.tiling:
            work.guard.check(tiling.shape)
            state.diffuse = state.diffuse.on(tiling)
            left = replace(left, diffuse=left.diffuse.on(tiling))
            self._coarse.start_again()
        is_probed = self._scales.spread * state.outline.mean() > _LEAST_FREEDOM
        confined = Tiled.of(support, tiling)
        fit = self._coarse.run(state.diffuse, left, confined, state.noise, is_probed, self._count)
        state.diffuse = fit.model
        state.noise = replace(state.noise, uptake=fit.uptake)
        self._leave(fit.components, fit.unconstrained)
        return fit.epochs, fit.is_settled

    def _inspect(self) -> View:
        """Measure the noise, fit the components, and grow the support."""
        work, state, rounds = self._work, self._state, self._rounds
        found = self._measured()
        if work.task.settings.has_components:
            found = self._search().update(found)
            if found.left is not self._left:
                self._keep(found.left)
                self._measure_noise()
        state.flux_noise = found.view.band_noise
        if state.white is None and is_white(work.observation, self._left.residual):
            del found, self._left
            self._turn_white()
            return self._inspect()
        error = prediction_error(found.view, self._scales, state.noise.uptake)
        flux = mean_flux(work.task.share, np.abs(state.diffuse.atlas))
        flux += float(np.abs(state.components.fluxes).sum()) / work.task.share.bands
        if rounds.best is not None and rounds.best.is_lost_by(error, flux):
            del found
            return self._turn_back(rounds.best)
        # While the fit still gains quickly, the local scatter is emission that it has yet to take.
        if rounds.count and error > MUCH_BETTER * rounds.error:
            state.noise = replace(state.noise, unevenness=found.view.unevenness())
        self._grow_support(found.view, error, flux)
        return found.view

    def _turn_white(self) -> None:
        """Start again, since the other data term has fitted this noise with spikes."""
        state, observation = self._state, self._work.observation
        count = self._rounds.count
        state.white = True
        state.outline = np.zeros_like(state.outline)
        state.components = Components.none(observation.share.bands)
        state.diffuse = empty_sky(observation, Tiling.around(state.outline))
        state.noise = replace(state.noise, uptake=Uptake.none(observation.bands))
        self._begin()
        self._rounds.count = count
        self._equip(self._coarse.steps)

    def _grow_support(self, view: View, error: float, flux: float) -> None:
        """What was on trial stays only if the prediction has improved."""
        state, rounds = self._state, self._rounds
        is_best = rounds.best is None or rounds.best.is_beaten_by(error, flux)
        has_improved = is_best and error < BETTER * rounds.error
        rounds.error = min(error, rounds.error)
        if has_improved and rounds.count:
            rounds.is_bold = True
        elif rounds.count and not np.array_equal(state.outline, rounds.sure):
            state.outline = rounds.sure
            rounds.is_bold = False
            self._coarse.start_again()
        if rounds.count and is_best:
            rounds.best = Estimate(
                error=error,
                flux=flux,
                model=state.diffuse.on(state.diffuse.tiling),
                fitted=rounds.fitted.copy(),
                components=state.components,
                outline=state.outline,
                uptake=state.noise.uptake,
            )
        # A trial must not get the credit for the first fit of a new cycle.
        is_bold = rounds.is_bold and (rounds.count > 0 or not state.outline.any())
        growth = self._finder.grow(view, state.outline, is_bold)
        crowd = state.components[self._is_crowded()]
        rounds.sure, state.outline = (with_knots(each, crowd, view.matched.beam) for each in growth)

    def _is_crowded(self) -> np.ndarray:
        components, matched = self._state.components, self._fit.matched
        is_wide = components.widths >= matched.narrow
        return is_crowded(components, matched) & is_wide & (not self._fit.is_pinned)

    def _turn_back(self, best: Estimate) -> View:
        state, rounds = self._state, self._rounds
        rounds.has_turned_back = True
        self._coarse.start_again()
        state.diffuse = best.model
        state.outline = rounds.sure = best.outline
        state.noise = replace(state.noise, uptake=best.uptake)
        self._leave(best.components, Tiled(best.model.tiling, best.fitted))
        view = self._measured().view
        state.flux_noise = view.band_noise
        state.noise = replace(state.noise, unevenness=view.unevenness())
        return view

    def _review(self, view: View) -> tuple[View, bool]:
        """Judge all that lies in the support anew. Also returns whether anything has changed."""
        state, rounds, matched = self._state, self._rounds, self._fit.matched
        is_free = self._work.task.settings.has_components and not self._fit.is_pinned
        if not is_free or rounds.reviews >= _MOST_REVIEWS or self._is_shallow(view):
            return view, False
        rounds.reviews += 1
        self._leave(state.components, state.diffuse.on(state.diffuse.tiling))
        view = self._look(self._left.images)
        kept, new = self._search().review(Fitted(self._left, view))
        new = new[~is_knot(new, flattened(state.diffuse, new, matched.beam), matched)]
        if not len(new):
            # What it has dropped needs only one more fit.
            rounds.reviews = _MOST_REVIEWS
            is_changed = len(kept) < len(state.components)
            if is_changed:
                self._leave(kept)
            return view, is_changed
        rest = flattened(state.diffuse, new, matched.beam)
        state.outline = without_emptied(state.outline, state.diffuse, rest, self._work.task.share)
        rest.atlas[...] *= rest.tiling.gather(state.outline)
        state.diffuse = rest
        self._coarse.start_again()
        rounds.sure = state.outline
        rounds.calm_epochs = 0
        rounds.has_turned_back = False
        rounds.best = None
        self._leave(kept + new, rest)
        if not state.outline.any():
            view = self._inspect()
        self._rounds.best = None  # the rest must settle anew, which is no loss
        return view, True

    def _search(self) -> ComponentSearch:
        positive = self._work.task.settings.positivity
        return ComponentSearch(self._fit, positive, self._state.outline, self._look, self._count)

    def _look(self, images: Images) -> View:
        assert images.sharp is not None
        known = self._state.noise, self._least, self._work.given.far_sidelobes
        return View(self._fit.matched, images.plain, images.sharp, *known)

    def _measured(self) -> Fitted:
        self._measure_noise()
        return Fitted(self._left, self._look(self._left.images))

    def _measure_noise(self) -> None:
        state = self._state
        known = state.diffuse, state.noise, bool(state.white), self._least
        state.noise = measure_noise(self._work.observation, self._left.residual, *known)

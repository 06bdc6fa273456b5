"""Finding components and fitting them, in turns, while the diffuse model stays as it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from muffin_task.deconvolution.norms import band_mean
from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.detection import points
from muffin_task.solver.detection.view import View

_MOST_TURNS = 40
_BORROWED = 0.5  # of the flux in a beam
_HELPFUL = 0.8  # a promotion leaves at most this part of the misfit


class Promotion(NamedTuple):
    kind: int = 0
    misfit: float = np.inf  # before it


@dataclass(frozen=True)
class Fitted:
    components: Components
    residual: np.ndarray  # of them and the diffuse model
    view: View


@dataclass(frozen=True)
class ComponentSearch:
    fit: ComponentFit
    positive: bool
    sky: np.ndarray  # (y, x), where there is diffuse emission
    look: Callable[[np.ndarray], View]  # at a cube that has been through the matched filter
    count_turn: Callable[[], None]

    def update(self, found: Fitted, diffuse: np.ndarray) -> Fitted:
        """Components within the diffuse emission wait for `promote`, as its fit leaves peaks."""
        if len(found.components):
            found = self._refit(found.components, diffuse, found.view)
        if self.fit.is_pinned:
            return found
        return self._grow(found, diffuse, np.where(self.sky, np.inf, 0))

    def promote(
        self, known: Components, model: np.ndarray, last: Promotion
    ) -> tuple[np.ndarray, Fitted, Promotion] | None:
        """Give components what a settled diffuse model cannot do. Returns what is left of it.

        A kind of proposal that did not help is not made again: no point mends the misfit of a
        source that the image's edge cuts, or of bad calibration.
        """
        fit, matched = self.fit, self.fit.matched
        view = self.look(matched.apply(matched.observation.residual(model + fit.draw(known))))
        misfit = points.significant_misfit(view)
        first = last.kind + (misfit >= _HELPFUL * last.misfit)
        for kind, propose in list(enumerate(self._proposals(known, model, view)))[first:]:
            kept, new = propose()
            if not len(new):
                continue
            rest = model.copy()
            points.flatten(rest, new, matched.beam)
            # Until it is fitted again, what is left of the diffuse model may itself be the misfit.
            stale = np.abs(self.look(matched.restored(rest)).mean_sharp)
            stale = ndimage.maximum_filter(stale, 2 * int(matched.beam) + 1)
            least = np.maximum(self._left_to_pixels(rest), stale)
            found = self._grow(self._refit(kept + new, rest, view), rest, least)
            nearest = spatial.cKDTree(new.positions).query
            was, now = (nearest(c.positions)[0] < matched.beam for c in (known, found.components))
            if now.sum() > was.sum():
                return rest, found, Promotion(kind, misfit)
        return None

    def _proposals(
        self, known: Components, model: np.ndarray, view: View
    ) -> list[Callable[[], tuple[Components, Components]]]:
        """Each gives the components to keep, and new ones. What is fitted worst comes first."""
        pen = self.fit.pen

        def beside_holes() -> tuple[Components, Components]:
            return known, points.peaks_beside_holes(model, view, pen)

        def halves() -> tuple[Components, Components]:
            return points.split_resolved(known, view, pen, self._left_to_pixels(model))

        def unresolved() -> tuple[Components, Components]:
            restored = self.look(view.cube + self.fit.matched.restored(model))
            lowest = points.lowest_flux(known, view, self.positive)
            return known, points.find_points(restored, pen, self.sky, lowest, sidelobes=0)

        return [*[beside_holes] * self.positive, halves, unresolved]

    def _left_to_pixels(self, model: np.ndarray) -> np.ndarray:
        """The misfit that diffuse pixels can take up, by borrowing from the emission there."""
        share, beam = self.fit.matched.observation.share, self.fit.matched.beam
        floor = ndimage.minimum_filter(np.abs(band_mean(share, model)), 2 * int(beam / 2) + 1)
        return _BORROWED * beam**2 * ndimage.maximum_filter(floor, 2 * int(beam) + 1)

    def _grow(self, found: Fitted, diffuse: np.ndarray, least_misfit: np.ndarray) -> Fitted:
        for _ in range(_MOST_TURNS):
            kept, count, view = found.components, len(found.components), found.view
            lowest = points.lowest_flux(kept, view, self.positive)
            new = points.find_points(view, self.fit.pen, ~self.sky, lowest)
            if not len(new):
                kept, new = points.split_resolved(kept, view, self.fit.pen, least_misfit)
            if not len(new):
                break
            found = self._refit(kept + new, diffuse, view)
            self.count_turn()
            if len(found.components) <= count:
                break
        return found

    def _refit(self, components: Components, diffuse: np.ndarray, view: View) -> Fitted:
        fit, matched = self.fit, self.fit.matched
        fit.noise, tolerance = view.band_noise, float(np.nanmedian(view.band_noise))
        residual = matched.observation.residual(diffuse + fit.draw(components))
        while True:
            components = fit.fit(components, residual, True, tolerance)
            view = self.look(matched.apply(residual))
            kept = (
                components
                if fit.is_pinned
                else points.worth_keeping(components, view, self.positive)
            )
            if len(kept) == len(components):
                return Fitted(components, residual, view)
            components = fit.exchange(components, kept, residual)

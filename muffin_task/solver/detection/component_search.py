"""Finding components and fitting them, in turns, while the diffuse model stays as it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from muffin_task.deconvolution.norms import band_mean
from muffin_task.operators.tiling import Tiled
from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import ComponentFit, Left
from muffin_task.solver.detection import points
from muffin_task.solver.detection.view import View

_MOST_TURNS = 40
_GAIN = 1.0  # in χ²; a fit that could gain less is as good as the noise allows
_QUIETER = 0.5
_BORROWED = 0.5  # of the flux in a beam
_HELPFUL = 0.8  # a promotion leaves at most this part of the misfit


class Promotion(NamedTuple):
    kind: int = 0
    misfit: float = np.inf  # before it


class Fitted(NamedTuple):
    left: Left
    view: View  # of it


@dataclass(frozen=True)
class ComponentSearch:
    fit: ComponentFit
    positive: bool
    sky: np.ndarray  # (y, x), where there is diffuse emission
    look: Callable[[np.ndarray, np.ndarray], View]  # at a matched cube and its sharp one
    count_turn: Callable[[], None]

    def viewed(self, left: Left) -> Fitted:
        return Fitted(left, self.look(self.fit.matched.apply(left.residual), left.seen))

    def update(self, found: Fitted) -> Fitted:
        """Components within the diffuse emission wait for `promote`, as its fit leaves peaks."""
        found = self._refit(found)
        if not self.fit.is_pinned:
            found = self._grow(found, np.where(self.sky, np.float32(np.inf), np.float32(0)))
        self.fit.noise = found.view.band_noise
        return found

    def promote(self, left: Left, model: Tiled, last: Promotion) -> tuple[Fitted, Promotion | None]:
        """Give components what a settled diffuse model cannot do, and keep what is left of it.

        A kind of proposal that did not help, or left no misfit, is not made again: no point mends
        the misfit of a source that the image's edge cuts, or of bad calibration.
        """
        fit, matched, known = self.fit, self.fit.matched, left.components
        found = self.viewed(fit.leave(left, known, model))
        misfit = points.significant_misfit(found.view)
        has_helped = 0 < misfit < _HELPFUL * last.misfit or last.misfit == np.inf
        for kind in range(last.kind + (not has_helped), 2 + self.positive):
            kept, new = self._proposals(known, model, found.view)[kind]()
            if not len(new):
                continue
            rest = points.flattened(model, new, matched.beam)
            # Until it is fitted again, what is left of the diffuse model may itself be the misfit.
            stale = np.abs(self._look_at(matched.restored(rest)).mean_sharp)
            stale = ndimage.maximum_filter(stale, 2 * int(matched.beam) + 1)
            least = np.maximum(self._left_to_pixels(rest), stale)
            # The noise is still that of the old sky, which fitted better than this start.
            found = Fitted(fit.leave(found.left, kept + new, rest), found.view)
            found = self._grow(self._refit(found, is_stale=True), least)
            nearest, beam = spatial.cKDTree(new.positions).query, matched.beam
            was, now = (nearest(c.positions)[0] < beam for c in (known, found.left.components))
            if now.sum() > was.sum():
                return found, Promotion(kind, misfit)
            found = self.viewed(fit.leave(found.left, known, model))
        return found, None

    def _look_at(self, cube: np.ndarray) -> View:
        return self.look(cube, self.fit.matched.sharpen(cube))

    def _proposals(
        self, known: Components, model: Tiled, view: View
    ) -> list[Callable[[], tuple[Components, Components]]]:
        """Each gives the components to keep, and new ones. What is fitted worst comes first."""
        pen = self.fit.pen

        def beside_holes() -> tuple[Components, Components]:
            return known, points.peaks_beside_holes(self._mean(model), view, pen)

        def halves() -> tuple[Components, Components]:
            return points.split_resolved(known, view, pen, self._left_to_pixels(model))

        def unresolved() -> tuple[Components, Components]:
            cube = self.fit.matched.restored(model)
            for plane, left in zip(cube, view.cube, strict=True):
                plane += left
            restored = self._look_at(cube)
            lowest = points.lowest_flux(known, view, self.positive)
            return known, points.find_points(restored, pen, self.sky, lowest, sidelobes=0)

        return [*[beside_holes] * self.positive, halves, unresolved]

    def _mean(self, model: Tiled) -> np.ndarray:
        return model.tiling.scatter(band_mean(self.fit.matched.observation.share, model.atlas))

    def _left_to_pixels(self, model: Tiled) -> np.ndarray:
        """The misfit that diffuse pixels can take up, by borrowing from the emission there."""
        beam = self.fit.matched.beam
        floor = ndimage.minimum_filter(np.abs(self._mean(model)), 2 * int(beam / 2) + 1)
        return _BORROWED * beam**2 * ndimage.maximum_filter(floor, 2 * int(beam) + 1)

    def _grow(self, found: Fitted, least_misfit: np.ndarray) -> Fitted:
        for _ in range(_MOST_TURNS):
            (left, view), count = found, len(found.left.components)
            lowest = points.lowest_flux(left.components, view, self.positive)
            if len(new := points.find_points(view, self.fit.pen, ~self.sky, lowest)):
                found = self._refit(found, new)
            else:
                kept, new = points.split_resolved(left.components, view, self.fit.pen, least_misfit)
                if not len(new):
                    break
                found = self._refit(Fitted(self.fit.leave(left, kept + new), view), is_stale=True)
            self.count_turn()
            if len(found.left.components) <= count:
                break
        return found

    def _refit(
        self, found: Fitted, new: Components | None = None, is_stale: bool = False
    ) -> Fitted:
        """If the view ``is_stale``, only its noise is used."""
        fit, left = self.fit, found.left
        fit.noise = found.view.band_noise
        while True:
            left = fit.fit(left, _GAIN, new)
            if is_stale or left is not found.left:
                found = self.viewed(left)
            kept, noise = left.components, found.view.band_noise
            if len(kept) and not fit.is_pinned:
                kept = points.worth_keeping(kept, found.view, self.positive)
            # Kernels and steps were only as fine as the noise that these very sources made.
            if is_rough := np.nanmedian(noise / fit.noise) < _QUIETER:
                fit.noise = noise
            if len(kept) == len(left.components) and not is_rough:
                return found
            left, new = fit.leave(left, kept), None

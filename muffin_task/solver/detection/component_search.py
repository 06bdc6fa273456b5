"""Finding components, choosing their forms and fitting them, while the diffuse model stays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import spatial

from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import ComponentFit, Images, Left
from muffin_task.solver.components.groups import links_within, neighbours
from muffin_task.solver.components.surroundings import ring
from muffin_task.solver.detection.compactness import is_compact, is_crowded
from muffin_task.solver.detection.forms import best_forms, is_changed
from muffin_task.solver.detection.peaks import SIDELOBES, faint_peaks, lowest_flux, sharp_peaks
from muffin_task.solver.detection.trial import Trial
from muffin_task.solver.detection.view import View

_MOST_TURNS = 40
_QUIETER = 0.5  # a fit that lowers the noise so much was only as fine as that noise asked
_FEW = 0.01  # of the sources, as for a round of the survey
_KEPT = 0.7  # of the threshold, so that a source near it does not come and go


class Fitted(NamedTuple):
    left: Left
    view: View  # of it


class Review(NamedTuple):
    kept: Components  # as they were
    new: Components  # which the diffuse model has held in whole or in part


@dataclass(frozen=True)
class ComponentSearch:
    fit: ComponentFit
    positive: bool
    outline: np.ndarray  # (y, x), where there is diffuse emission
    look: Callable[[Images], View]
    count_turn: Callable[[], None]

    def viewed(self, left: Left) -> Fitted:
        return Fitted(left, self.look(left.images))

    def update(self, found: Fitted) -> Fitted:
        """Within the diffuse emission it only fits, since the residual there is not the sky's."""
        found = self.refit(found)
        seen = set()
        for _ in range(_MOST_TURNS * (not self.fit.is_pinned)):
            known = found.left.components
            census = _census(known)
            if census in seen:
                break
            seen.add(census)
            if (start := self._proposal(known, found.view)) is None:
                break
            found = self.refit(found, start)
            self.count_turn()
            if _is_exhausted(known, start[np.arange(len(known), len(start))], found):
                break
        return found

    def is_lumpy(self, left: Left) -> np.ndarray:
        """For each component, whether it is a Gaussian that has turned out to be part of more."""
        known = left.components
        is_lumpy = known.is_gaussian
        if is_lumpy.any():
            view = self.look(left.images)
            suspects = known[is_lumpy]
            trial = Trial(self.fit, suspects, suspects, view, view)
            is_lumpy[is_lumpy] = ~is_compact(trial, best_forms(trial))
        return is_lumpy

    def review(self, found: Fitted) -> Review:
        """Judge the components within the diffuse emission, and its peaks, beside that emission."""
        matched, known = self.fit.matched, found.left.components
        is_inside = self.outline[known.pixels]
        if self.positive:
            is_inside &= known.fluxes.mean(axis=0) > 0  # pixels cannot stand in for any other
        restored = matched.restored(found.left.diffuse)
        for plane, left in zip(restored, found.view.cube, strict=True):
            plane += left
        view = self.look(Images(restored, matched.sharpen(restored)))
        inside = known[is_inside]
        trial = Trial(self.fit, inside, inside, view, found.view)
        forms = best_forms(trial)
        moves = np.hypot(*(forms.parts.positions - inside.positions[forms.owners]).T)
        stays = is_compact(trial, forms) & forms.has(moves < matched.narrow)
        is_other = is_changed(inside, forms)
        kept = known[~is_inside] + inside[stays & ~is_other]
        new = reformed = forms.only(stays & is_other).parts
        lowest = lowest_flux(known, view, self.positive)
        peaks = sharp_peaks(view, self.outline & self.fit.pen.allowed, lowest, sidelobes=0)
        new += self._admitted(_apart(peaks, new, matched.beam), view, found.view)
        if self.positive:
            # Holes show in the residual, since pixels cannot fill them.
            is_hole = self.outline & self.fit.pen.allowed & (found.view.mean_sharp < 0)
            holes = sharp_peaks(found.view, is_hole, lowest, sidelobes=0)
            new += self._admitted(holes, found.view, found.view)
        faint = faint_peaks(view, self.outline & self.fit.pen.allowed, lowest)
        new += self._on_clear_ground(_apart(faint, kept + new, matched.beam), view, found.view)
        # Pixels cannot stand in for a narrow source, whatever form or neighbours it now has.
        is_needed = (np.arange(len(new)) < len(reformed)) & (new.widths < matched.narrow)
        # What the edge cuts may be any part of the emission.
        is_whole = is_needed | (self.fit.pen.to_edge(new) >= matched.narrow)
        new, is_needed = new[is_whole], is_needed[is_whole]
        return Review(kept, new[is_needed | ~is_crowded(kept + new, matched)[len(kept) :]])

    def refit(self, found: Fitted, start: Components | None = None) -> Fitted:
        """And drop what has faded into the noise."""
        while True:
            noise = found.view.band_noise
            left = self.fit.fit(found.left, noise, start)
            if left is not found.left:
                found = self.viewed(left)
            kept = left.components
            if len(kept) and not self.fit.is_pinned:
                kept = kept[self._is_significant(kept, found.view)]
            start = None
            if len(kept) < len(left.components):
                found = self.viewed(self.fit.leave(left, kept))
            elif np.nanmedian(found.view.band_noise / noise) >= _QUIETER:
                return found

    def _proposal(self, known: Components, view: View) -> Components | None:
        """The known ones in their best forms, and then new ones; None if that changes nothing."""
        beam = self.fit.matched.beam
        outside = np.flatnonzero(~self.outline[known.pixels])
        sources = known[outside]
        forms = best_forms(Trial(self.fit, sources, sources, view, view))
        forms = forms.only(is_changed(sources, forms))
        changed = forms.parts
        revised = known.replaced(outside, forms.firsts(sources)) + forms.seconds
        lowest = lowest_flux(known, view, self.positive)
        peaks = sharp_peaks(view, ~self.outline & self.fit.pen.allowed, lowest, SIDELOBES)
        new = self._admitted(_apart(peaks, changed, beam), view, view)
        faint = faint_peaks(view, ~self.outline & self.fit.pen.allowed, lowest)
        faint = _apart(faint, known + changed + new + peaks, beam)
        is_rim = self.outline[ring(faint, beam, self.outline.shape)].sum(axis=1) > 0
        new += self._on_clear_ground(faint[~is_rim], view, view)
        new = new[~is_crowded(revised + new, self.fit.matched)[len(revised) :]]
        if not len(changed) + len(new):
            return None
        return revised + new

    def _on_clear_ground(self, peaks: Components, view: View, residual: View) -> Components:
        """Only there can the plain image be trusted."""
        peaks = peaks[self.fit.is_clear(peaks, Images(view.cube, view.sharp), view.band_noise)]
        return self._admitted(peaks, view, residual, least=1)

    def _admitted(
        self, peaks: Components, view: View, residual: View, least: float = 0
    ) -> Components:
        """The best forms of those that are compact, and have that significance."""
        if not len(peaks):
            return peaks
        trial = Trial(self.fit, peaks, peaks.scaled(0), view, residual)
        forms = best_forms(trial)
        forms = forms.only(is_compact(trial, forms) & (trial.significance(forms) >= least))
        # Two peaks can lead to one source.
        radii = np.full(len(forms.parts), view.matched.beam / 4)
        twins = forms.owners[links_within(forms.parts.positions, radii)]
        later = twins[twins[:, 0] != twins[:, 1]].max(axis=1)
        return forms.parts[~np.isin(forms.owners, later)]

    def _is_significant(self, components: Components, view: View) -> np.ndarray:
        """In any run of bands. Of those that only blending makes doubtful, the worst goes."""
        groups = self.fit.groups(view.cube, view.band_noise)
        labels = neighbours(components, view.matched.beam)
        lowest = lowest_flux(components, view, self.positive)[components.pixels]
        alone, blended = (
            _scores(components, groups.flux_weights(components, each), lowest, view)
            for each in (np.arange(len(components)), labels)
        )
        order = np.lexsort((blended, labels))
        is_worst = np.zeros(len(components), bool)
        is_worst[order[np.unique(labels[order], return_index=True)[1]]] = True
        return np.where(is_worst, blended, alone) > _KEPT


def _census(components: Components) -> tuple[int, int]:
    return len(components), int(components.is_gaussian.sum())


def _is_exhausted(known: Components, added: Components, found: Fitted) -> bool:
    """Whether a turn has changed few of many sources, and no fainter peak was waiting behind them.

    Among thousands, some near the threshold come or go in every turn.
    """
    change = np.abs(np.subtract(_census(found.left.components), _census(known))).sum()
    if change >= _FEW * len(known):
        return False
    scores = _scores(added, np.ones(added.fluxes.shape), np.full(len(added), -np.inf), found.view)
    return bool(np.all(SIDELOBES * scores < 1))


def _scores(
    components: Components, weights: np.ndarray, lowest: np.ndarray, view: View
) -> np.ndarray:
    """The best significance in any run, over its threshold; 0 if the mean is clearly too low."""
    scores = np.zeros(len(components))
    signals = components.fluxes * np.sqrt(weights)
    for run in (run for runs in view.runs for run in runs):
        threshold = run.limit(view.trials) * max(run.noise(view.band_noise), view.floor(run))
        flux = run.weights @ components.fluxes[run.bands]
        score = np.abs(run.weights @ signals[run.bands]) / threshold
        scores = np.maximum(scores, score * (flux > lowest))
    scores[flux < lowest - threshold] = 0  # the last run is of all bands
    local = view.local_noise(view.all_bands, view.mean_sharp)
    return scores * local.lowest / local.at(*components.pixels)


def _apart(peaks: Components, others: Components, beam: float) -> Components:
    """Those that do not lie on the body of any of the others."""
    if not (len(peaks) and len(others)):
        return peaks
    distances, nearest = spatial.cKDTree(others.positions).query(peaks.positions)
    return peaks[distances > 1.5 * np.hypot(beam, others.widths[nearest])]

"""Least squares for the components: a position for each, and a flux in every band.

Neighbours are solved for together. Distant ones meet only through the residual, which is worked
out anew after every step.
"""

from dataclasses import dataclass

import numpy as np

from muffin_task.deconvolution.noise import NOISE_FLOOR, robust_rms
from muffin_task.deconvolution.norms import energy
from muffin_task.sky.components import Components, Pen, Stamps
from muffin_task.solver.components.matched_filter import NEIGHBOURHOOD, SHARP, MatchedFilter
from muffin_task.solver.components.neighbours import Chains, NeighbourFit, blending

_DRAWING_ERROR = 0.1  # of the noise in one band
_MOST_STEPS, _MOST_HALVINGS = 12, 3
_SAME_PLACE = 9.2  # the χ² of two coordinates that noise exceeds once in a hundred times
_NOISE_SAMPLES = 2000


@dataclass(frozen=True)
class Errors:
    positions: np.ndarray  # (component, 2)
    fluxes: np.ndarray  # (band, component); NaN in a flagged band


class ComponentFit:
    """Residuals are those of the whole sky, and are updated in place."""

    def __init__(
        self, matched: MatchedFilter, allowed: np.ndarray, is_pinned: bool = False
    ) -> None:
        """Pinned components only have their fluxes fitted: none moves, comes or goes."""
        self.is_pinned = is_pinned
        self.matched, self.pen = matched, Pen(matched.coverage, allowed)
        self._observation, self._share = matched.observation, matched.observation.share
        # Of a flux in each band, NaN if it is flagged. It also sets the size of the kernels.
        self.noise = np.ones(self._share.bands)

    def stamps(self, components: Components) -> Stamps:
        return self.pen.stamps(components.positions, self._precision(components))

    def _precision(self, components: Components) -> np.ndarray:
        brightness = np.maximum(np.abs(components.fluxes).max(axis=0), NOISE_FLOOR)
        return _DRAWING_ERROR * np.nanmedian(self.noise) / brightness

    def _known(self, components: Components) -> np.ndarray:
        """In a band without data around it, a component has no flux."""
        if (rim := self.matched.rim) is None:
            return np.ones(components.fluxes.shape, bool)
        y, x = components.pixels
        return self._share.gather(rim[:, y, x] == 0)

    def draw(self, components: Components) -> np.ndarray:
        cube, stamps = np.zeros_like(self._observation.data), self.stamps(components)
        for image, fluxes in zip(cube, components.fluxes[self._share.slice], strict=True):
            stamps.draw(image, fluxes)
        return cube

    def exchange(self, old: Components, new: Components, residual: np.ndarray) -> Components:
        """Put ``new`` in the place of ``old``."""
        residual -= self._observation.prediction(self.draw(new) - self.draw(old))
        return new

    def fit(
        self,
        components: Components,
        residual: np.ndarray,
        sharp: bool,
        tolerance: float,
        movable: np.ndarray | bool = True,
    ) -> Components:
        """Step until no point's image changes by more than ``tolerance``.

        A ``sharp`` fit is blind to diffuse emission that is still in the residual.
        """
        if not len(components):
            return components
        if not (known := self._known(components)).all():
            held = Components(components.positions, components.fluxes * known)
            components = self.exchange(components, held, residual)
        movable = movable & (not self.is_pinned)
        matched, width = self.matched, SHARP if sharp else 0.0
        kernels = matched.kernels(width) / matched.peaks(width)[:, None, None]
        near = NeighbourFit(
            self.pen, kernels, self.noise, matched.beam, self._share, self._precision, self._known
        )
        seen, drawn = self._view(residual, sharp), self.draw(components)
        for _ in range(_MOST_STEPS):
            chains = Chains(components.positions, NEIGHBOURHOOD * matched.beam)
            trial = near.solve(components, seen, chains, np.broadcast_to(movable, len(components)))
            for _ in range(_MOST_HALVINGS):
                change = self.draw(trial) - drawn
                predicted = self._observation.prediction(change)
                now_seen = self._view(residual - predicted, sharp)
                if self._is_better(change, seen, now_seen):
                    break
                # Under high sidelobes, distant components overshoot together.
                trial = Components(
                    (trial.positions + components.positions) / 2,
                    (trial.fluxes + components.fluxes) / 2,
                )
            else:
                break
            components, seen = trial, now_seen
            residual -= predicted
            drawn += change
            if self._share.gather(np.abs(predicted).max(axis=(1, 2))).mean() < tolerance:
                break
        return components

    def finish(
        self, components: Components, residual: np.ndarray, quiet: np.ndarray
    ) -> tuple[Components, Errors]:
        """The last fit, in which what the data cannot tell from a pixel centre is put on it."""
        tolerance = float(np.nanmin(self.noise))
        components = self.fit(components, residual, False, tolerance)
        errors = self._errors(components, residual, quiet)
        centres = np.rint(components.positions)
        offsets = (components.positions - centres) / errors.positions
        movable = np.sum(offsets**2, axis=1) > _SAME_PLACE
        if not (movable.all() or self.is_pinned):
            positions = np.where(movable[:, None], components.positions, centres)
            snapped = self.exchange(components, Components(positions, components.fluxes), residual)
            components = self.fit(snapped, residual, False, tolerance, movable)
        kernels = self.matched.kernels()
        chains = Chains(components.positions, NEIGHBOURHOOD * self.matched.beam)
        factors = blending(
            chains, self.stamps(components), self._share.add(kernels, kernels.shape[1:])
        )
        return components, Errors(errors.positions * factors[:, 1:], errors.fluxes * factors[:, 0])

    def _view(self, residual: np.ndarray, sharp: bool) -> np.ndarray:
        matched = self.matched.apply(residual)
        return self.matched.sharpen(matched) if sharp else matched

    def _is_better(self, change: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
        """The fall in χ² is the step times the mean gradient. Under an indefinite PSF it can fall
        for ever, while the residual grows.
        """
        sums = [
            [np.sum(c * (b + a), dtype=float), energy(b), energy(a)]
            for c, b, a in zip(change, before, after, strict=True)
        ]
        gain, old, new = np.nansum(self._share.gather(sums) / self.noise[:, None] ** 2, axis=0)
        return bool(gain >= 0 and new <= 2 * old)

    def _errors(self, components: Components, residual: np.ndarray, quiet: np.ndarray) -> Errors:
        """From what the residual's noise does to a point anywhere."""
        places = np.argwhere(
            quiet & self.pen.allowed if (quiet & self.pen.allowed).any() else self.pen.allowed
        )
        anywhere = self.pen.stamps(places[:: 1 + len(places) // _NOISE_SAMPLES].astype(float), 1e-2)
        pulls = [anywhere.read(image) for image in self.matched.apply(residual)]
        scatter = self._share.gather([list(map(robust_rms, pull.T)) for pull in pulls])
        scatter = np.where(np.isnan(self.noise)[:, None], np.nan, np.maximum(scatter, NOISE_FLOOR))
        stamps, kernels, each = (
            self.stamps(components),
            self.matched.kernels(),
            np.arange(len(components)),
        )
        own = self._share.gather(np.einsum("bkii->bki", stamps.overlaps(each, each, kernels)))
        leverage = (components.fluxes / self.noise[:, None] ** 2)[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = np.sqrt(np.nansum((leverage * scatter[:, None, 1:]) ** 2, axis=0))
            shifts = spread / np.nansum(leverage * components.fluxes[..., None] * own[..., 1:], 0)
            fluxes = scatter[:, :1] / own[..., 0]
        # Within a tight mask a component cannot move at all.
        return Errors(
            np.where(shifts > 0, shifts, np.inf), np.where(self._known(components), fluxes, np.nan)
        )

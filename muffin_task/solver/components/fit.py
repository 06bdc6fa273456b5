"""Least squares for the components: a position for each, and a flux in every band.

Neighbours are solved for together. Distant ones meet only through the residual, which is worked
out anew after every step.
"""

from dataclasses import dataclass, replace

import numpy as np

from muffin_task.deconvolution.noise import robust_rms, rounding, rounding_noise
from muffin_task.deconvolution.norms import energy
from muffin_task.deconvolution.observation import Planes
from muffin_task.operators.tiling import Tiled
from muffin_task.sky.components import Components, Drawing, Pen, Stamps
from muffin_task.solver.components.matched_filter import NEIGHBOURHOOD, SHARP, MatchedFilter
from muffin_task.solver.components.neighbours import Chains, NeighbourFit, blending

_DRAWING_ERROR = 0.1  # of the noise in one band
_MOST_STEPS, _MOST_HALVINGS = 12, 3
_SAME_PLACE = 9.2  # the χ² of two coordinates that noise exceeds once in a hundred times
_NOISE_SAMPLES = 2000
_SAFE_GAIN = 1.0  # in χ²; so small a step needs no check


@dataclass(frozen=True)
class Errors:
    positions: np.ndarray  # (component, 2)
    fluxes: np.ndarray  # (band, component); NaN in a flagged band


@dataclass(frozen=True)
class Left:
    """What a sky leaves of the data. Whatever is made from it takes over its cubes."""

    components: Components
    diffuse: Tiled
    is_sharp: bool  # then `seen` is blind to diffuse emission that is still in the residual
    residual: np.ndarray
    seen: np.ndarray  # through the matched filter


class ComponentFit:
    def __init__(
        self, matched: MatchedFilter, allowed: np.ndarray, is_pinned: bool = False
    ) -> None:
        """Pinned components only have their fluxes fitted: none moves, comes or goes."""
        self.is_pinned = is_pinned
        self.matched, self.pen = matched, Pen(matched.coverage, allowed)
        self._observation, self._share = matched.observation, matched.observation.share
        # Of a flux in each band, NaN if it is flagged. It also sets the size of the kernels.
        self.noise = np.ones(self._share.bands)
        self.is_fine = False  # then all kernels are the largest, to suit a noise not yet known

    def stamps(self, components: Components) -> Stamps:
        return self.pen.stamps(components.positions, self._precision(components))

    def drawing(self, components: Components, unit: float) -> Drawing:
        scaled = Components(components.positions, unit * components.fluxes)
        return self.pen.drawing(scaled, self.stamps(components), self._precision(components))

    def _precision(self, components: Components) -> np.ndarray:
        brightness = np.abs(components.fluxes).max(axis=0)
        brightness = np.maximum(brightness, rounding(self._observation.dtype))
        return (not self.is_fine) * _DRAWING_ERROR * np.nanmedian(self.noise) / brightness

    def _known(self, components: Components) -> np.ndarray:
        """In a band without data around it, a component has no flux."""
        if (rim := self.matched.rim) is None:
            return np.ones(components.fluxes.shape, bool)
        y, x = components.pixels
        return self._share.gather(rim[:, y, x] == 0)

    def sky(self, components: Components, diffuse: Tiled | None = None) -> Planes:
        observation, stamps = self._observation, self.stamps(components)
        covered, fluxes = stamps.footprint(observation.shape), components.fluxes[self._share.slice]
        if diffuse is not None:
            covered |= diffuse.tiling.scatter(np.logical_or.reduce(diffuse.atlas))

        def plane(band: int) -> np.ndarray:
            blank = np.zeros(observation.shape, observation.dtype)
            return stamps.draw(blank if diffuse is None else diffuse.plane(band), fluxes[band])

        return Planes(observation.box(covered[None]), plane)

    def start(self, components: Components, diffuse: Tiled, is_sharp: bool) -> Left:
        residual = np.zeros(self._observation.data.shape, self._observation.dtype)
        seen = np.zeros_like(residual) if is_sharp or self.matched.white else residual
        return self.leave(Left(components, diffuse, is_sharp, residual, seen), components)

    def leave(self, left: Left, components: Components, diffuse: Tiled | None = None) -> Left:
        """What other components leave, and perhaps another diffuse model."""
        components = Components(components.positions, components.fluxes * self._known(components))
        left = replace(left, components=components, diffuse=diffuse or left.diffuse)
        view = self.matched.viewer(SHARP if left.is_sharp else 0.0)

        def keep(band: int, residual: np.ndarray) -> None:
            left.residual[band] = residual
            if left.seen is not left.residual:
                view(band, residual, left.seen[band])

        self._observation.map_residual(keep, self.sky(components, left.diffuse))
        return left

    def fit(self, left: Left, tolerance: float, new: Components | None = None) -> Left:
        """Step until no group of neighbours can gain more than ``tolerance`` in χ².

        The ``new`` ones join in. Their fluxes only tell how finely to draw them at first.
        """
        held = start = left.components
        if new is not None:
            held, start = held + Components(new.positions, 0 * new.fluxes), held + new
        for _ in range(_MOST_STEPS * bool(len(start))):
            trial, gain = self._solve(left, held, start)
            if not gain > tolerance:
                break
            before = self._sample(left.seen, held, trial)
            for _ in range(_MOST_HALVINGS):
                left = self.leave(left, trial)
                if self._is_better(before, self._sample(left.seen, held, trial)):
                    break
                # Under high sidelobes, distant components overshoot together.
                trial = Components(
                    (trial.positions + held.positions) / 2, (trial.fluxes + held.fluxes) / 2
                )
                left = self.leave(left, held)
                before = self._sample(left.seen, held, trial)
            else:
                break
            held = start = left.components
        return left

    def finish(self, left: Left, quiet: np.ndarray) -> tuple[Left, Errors]:
        """The last fit, in which what the data cannot tell from a pixel centre is put on it."""
        left = self.fit(left, _SAFE_GAIN)
        components, gain = self._solve(left, left.components, left.components)
        components = components if gain <= _SAFE_GAIN else left.components
        errors, centres = self._errors(components, left.seen, quiet), np.rint(components.positions)
        offsets = (components.positions - centres) / errors.positions
        movable = np.sum(offsets**2, axis=1) > _SAME_PLACE
        moved = np.zeros_like(centres)
        if not (movable.all() or self.is_pinned):
            positions = np.where(movable[:, None], components.positions, centres)
            moved = positions - components.positions
            snapped = Components(positions, components.fluxes)
            components = self._solve(left, left.components, snapped, movable)[0]
        left = self.leave(left, components)
        kernels = self.matched.kernels()
        chains = Chains(left.components.positions, NEIGHBOURHOOD * self.matched.beam)
        factors = blending(
            chains, self.stamps(left.components), self._share.add(kernels, kernels.shape[1:])
        )
        shifts = np.hypot(errors.positions * factors[:, 1:], moved)
        return left, Errors(shifts, errors.fluxes * factors[:, 0])

    def _solve(
        self, left: Left, held: Components, start: Components, movable: np.ndarray | bool = True
    ) -> tuple[Components, float]:
        matched, width = self.matched, SHARP if left.is_sharp else 0.0
        kernels = matched.kernels(width) / matched.peaks(width)[:, None, None]
        near = NeighbourFit(
            self.pen, kernels, self.noise, matched.beam, self._share, self._precision, self._known
        )
        movable = np.broadcast_to(movable & (not self.is_pinned), len(start))
        return near.solve(held, start, left.seen, movable)

    def _sample(self, seen: np.ndarray, old: Components, new: Components) -> np.ndarray:
        """Over all bands: the product with the step from the old to the new, and the energy."""
        both = old + new
        stamps, step = self.stamps(both), np.hstack([-old.fluxes, new.fluxes])[self._share.slice]
        sums = self._observation.team.map(
            lambda b: [stamps.read(seen[b])[:, 0] @ step[b], energy(seen[b])], range(len(seen))
        )
        return np.nansum(self._share.gather(sums) / self.noise[:, None] ** 2, axis=0)

    @staticmethod
    def _is_better(before: np.ndarray, after: np.ndarray) -> bool:
        """The fall in χ² is the step times the mean gradient. Under an indefinite PSF it can fall
        for ever, while the residual grows.
        """
        return bool(before[0] + after[0] >= 0 and after[1] <= 2 * before[1])

    def _errors(self, components: Components, seen: np.ndarray, quiet: np.ndarray) -> Errors:
        """From what the residual's noise does to a point anywhere."""
        quiet = quiet & self.pen.allowed
        pixels = np.flatnonzero(quiet if quiet.any() else self.pen.allowed)
        places = np.divmod(pixels[:: 1 + len(pixels) // _NOISE_SAMPLES], quiet.shape[1])
        anywhere = self.pen.stamps(np.column_stack(places).astype(float), 1e-2)
        pulls = [anywhere.read(image) for image in seen]
        scatter = self._share.gather([list(map(robust_rms, pull.T)) for pull in pulls])
        least = self._share.gather(rounding_noise(self._observation.data, self._share))
        scatter = np.maximum(scatter, least[:, None])
        scatter[np.isnan(self.noise)] = np.nan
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

"""Least squares for the components: a place and a shape for each, and a flux in every band.

Neighbours are solved for together. Distant ones meet only through the residual, which is worked
out anew after every step.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from muffin_task.deconvolution.noise import rounding
from muffin_task.deconvolution.norms import energy
from muffin_task.deconvolution.observation import Observation, Planes, free_pixels
from muffin_task.deconvolution.protocol import Task
from muffin_task.operators.tiling import Tiled
from muffin_task.sky.components import Components
from muffin_task.sky.pen import Pen
from muffin_task.solver.components.groups import GroupFit, Groups, Solution, freedom, neighbours
from muffin_task.solver.components.matched_filter import SHARP, MatchedFilter
from muffin_task.solver.components.surroundings import is_clear

_DRAWING_ERROR = 0.1  # of the noise in one band
_MOST_STEPS, _MOST_HALVINGS = 12, 3
_GAIN = 1.0  # in χ²; a fit that could gain less is as good as the noise allows


@dataclass(frozen=True)
class Images:
    """Of one sky through the matched filter, and through the high-pass filter too.

    A component on clear ground is fitted to the first. Any other is fitted to the second, which is
    blind to the diffuse emission beneath it.
    """

    plain: np.ndarray
    sharp: np.ndarray | None  # not needed once that emission is all fitted


@dataclass(frozen=True)
class Left:
    """What a sky leaves of the data. Whatever is made from it takes over its cubes."""

    components: Components
    diffuse: Tiled
    residual: np.ndarray
    images: Images


@dataclass(frozen=True)
class ComponentFit:
    """A ``noise`` is that of a point's flux in each of all bands; NaN in a flagged one."""

    matched: MatchedFilter
    pen: Pen
    is_pinned: bool = False  # then only fluxes are fitted, and no component comes or goes

    @classmethod
    def of(cls, observation: Observation, white: bool, task: Task) -> "ComponentFit":
        """Components may lie where every band is free to have flux."""
        matched = MatchedFilter(observation, white)
        closed = ~free_pixels(observation, task.settings).reshape(-1, *observation.shape)
        pen = Pen(matched.coverage, ~task.share.union(np.logical_or.reduce(closed)))
        return cls(matched, pen, task.pinned is not None and task.settings.has_components)

    def sky(self, components: Components, diffuse: Tiled | None = None) -> Planes:
        observation = self.matched.observation
        stamps = self.pen.stamps(components)
        fluxes = components.fluxes[observation.share.slice]
        covered = stamps.footprint(observation.shape)
        if diffuse is not None:
            covered |= diffuse.tiling.scatter(np.logical_or.reduce(diffuse.atlas))

        def plane(band: int) -> np.ndarray:
            blank = np.zeros(observation.shape, observation.dtype)
            return stamps.draw(blank if diffuse is None else diffuse.plane(band), fluxes[band])

        return Planes(observation.box(covered[None]), plane)

    def start(self, components: Components, diffuse: Tiled, with_sharp: bool) -> Left:
        observation = self.matched.observation
        residual = np.zeros(observation.data.shape, observation.dtype)
        plain = np.zeros_like(residual) if self.matched.white else residual
        images = Images(plain, np.zeros_like(residual) if with_sharp else None)
        return self.leave(Left(components, diffuse, residual, images), components)

    def leave(self, left: Left, components: Components, diffuse: Tiled | None = None) -> Left:
        """What other components leave, and perhaps another diffuse model."""
        left = replace(left, components=components, diffuse=diffuse or left.diffuse)
        plain, sharp = left.images.plain, left.images.sharp
        match = self.matched.matcher()
        sharpen = self.matched.sharpener()

        def keep(band: int, residual: np.ndarray) -> None:
            self.matched.fill_lone_blanks(band, residual)
            left.residual[band] = residual
            if plain is not left.residual:
                match(band, residual, plain[band])
            if sharp is not None:
                sharpen(band, plain[band], sharp[band])

        self.matched.observation.map_residual(keep, self.sky(components, left.diffuse))
        return left

    def drawable(self, components: Components, noise: np.ndarray) -> Components:
        """With the precisions that their brightness calls for."""
        brightness = np.abs(components.fluxes).max(axis=0)
        brightness = np.maximum(brightness, rounding(self.matched.observation.dtype))
        return replace(components, precisions=_DRAWING_ERROR * np.nanmedian(noise) / brightness)

    def groups(self, cube: np.ndarray, noise: np.ndarray, width: float = 0.0) -> GroupFit:
        """On a cube that has been through the high-pass filter of that width, if any."""
        matched = self.matched
        overlaps = matched.overlaps(width)
        share = matched.observation.share
        return GroupFit(self.pen, overlaps, cube, noise, self._known, matched.beam, share)

    def is_clear(self, components: Components, images: Images, noise: np.ndarray) -> np.ndarray:
        if images.sharp is None:
            return np.ones(len(components), bool)
        matched = self.matched
        return is_clear(components, images.plain, noise, matched.beam, matched.observation.share)

    def solve(
        self, images: Images, noise: np.ndarray, groups: Groups, is_plain: np.ndarray
    ) -> Solution:
        """Each group on the plain image or the sharp one, without a new residual."""
        solved = Solution(groups.start, np.zeros(len(is_plain)), np.zeros(len(is_plain)))
        for chosen, cube, width in ((is_plain, images.plain, 0), (~is_plain, images.sharp, SHARP)):
            if cube is not None and chosen.any():
                part = self.groups(cube, noise, width).solve(groups.part(chosen))
                solved.costs[chosen] = part.costs
                solved.held_costs[chosen] = part.held_costs
                components = solved.components.replaced(chosen, part.components)
                solved = solved._replace(components=components)
        return solved

    def freedom(self, components: Components) -> np.ndarray:
        is_movable = np.full(len(components), not self.is_pinned)
        return freedom(is_movable, is_movable & components.is_gaussian)

    def fit(self, left: Left, noise: np.ndarray, start: Components | None = None) -> Left:
        """Step until no group of neighbours can gain anything.

        A ``start`` has those of ``left`` in their order, perhaps in other forms, and then new ones.
        """
        is_due = start is not None
        start = self.drawable(left.components if start is None else start, noise)
        held = left.components + start[np.arange(len(left.components), len(start))].scaled(0)
        if not len(start):
            return left
        is_due |= self._is_rough(held, start)
        is_clear = self.is_clear(start, left.images, noise)
        for _ in range(_MOST_STEPS):
            labels = neighbours(start, self.matched.beam)
            is_plain = np.bincount(labels, ~is_clear)[labels] == 0
            groups = Groups(held, start, self.freedom(start), labels)
            solution = self.solve(left.images, noise, groups, is_plain)
            gain = np.bincount(labels, solution.held_costs - solution.costs).max()
            if not (is_due or gain > _GAIN):
                break
            left, has_moved = self._step(left, noise, held, solution.components, is_plain)
            if not has_moved:
                break
            held = start = left.components
            is_due = False
        return left

    @cached_property
    def _known(self) -> np.ndarray | None:
        """In a band without data around it, a component has no flux."""
        return None if self.matched.rim is None else self.matched.rim == 0

    def _is_rough(self, held: Components, wanted: Components) -> bool:
        """Whether any stamp is far coarser than the noise now allows."""
        doubled = replace(held, precisions=2 * wanted.precisions)
        return bool(np.any(self.pen.boxes(doubled)[1] > self.pen.boxes(held)[1]))

    def _step(
        self,
        left: Left,
        noise: np.ndarray,
        held: Components,
        trial: Components,
        is_plain: np.ndarray,
    ) -> tuple[Left, bool]:
        """Under high sidelobes distant components overshoot together, and the step is halved."""
        for _ in range(_MOST_HALVINGS):
            before = self._slope_and_energy(left.images, noise, held, trial, is_plain)
            left = self.leave(left, trial)
            after = self._slope_and_energy(left.images, noise, held, trial, is_plain)
            # The fall in χ² is the step times the mean gradient. Under an indefinite PSF it can
            # fall for ever, while the residual grows.
            if before[0] + after[0] >= -_GAIN * len(held) and after[1] <= 2 * before[1]:
                return left, True
            left = self.leave(left, held)
            trial = replace(
                trial,
                positions=(trial.positions + held.positions) / 2,
                shapes=(trial.shapes + held.shapes) / 2,
                fluxes=(trial.fluxes + held.fluxes) / 2 * trial.lives,
            )
        return left, False

    def _slope_and_energy(
        self,
        images: Images,
        noise: np.ndarray,
        old: Components,
        new: Components,
        is_plain: np.ndarray,
    ) -> np.ndarray:
        """Over all bands: the images' product with the step from old to new, and their energy."""
        observation = self.matched.observation
        step = (old.scaled(-1) + new).in_bands(observation.share.slice)
        stamps = self.pen.stamps(step)
        sharp = images.plain if images.sharp is None else images.sharp
        is_plain = np.tile(is_plain, 2)

        def measure(band: int) -> list[float]:
            pulls = (stamps.read(cube[band])[:, 0] for cube in (images.plain, sharp))
            return [np.where(is_plain, *pulls) @ step.fluxes[band], energy(sharp[band])]

        sums = observation.share.gather(observation.team.map(measure, range(observation.bands)))
        return np.nansum(sums / noise[:, None] ** 2, axis=0)

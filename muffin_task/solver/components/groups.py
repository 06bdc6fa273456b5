"""Least squares for components that are near enough to be mistaken for each other.

Their images overlap through the middle of the PSF alone. So, given the residual that they leave
now, their χ² anywhere nearby is known without a convolution, and can be minimised in many small
Levenberg–Marquardt steps. Fluxes are solved exactly after each, or close pairs would crawl.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial
from scipy.sparse import csgraph

from muffin_task.runtime.share import Share
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.sky.components import Components, principal_axes, variance_along
from muffin_task.sky.pen import Pen
from muffin_task.sky.stamps import TERMS
from muffin_task.solver.components.matched_filter import BROADEST, NEIGHBOURHOOD
from muffin_task.solver.components.overlaps import Overlaps

_MOST_STEPS = 30
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e2
_RIDGE = 1e-9  # it keeps two components at one place solvable
# Of a flux's variance, as between two points 0.08 beams apart. Nearer ones can imitate any error of
# the data, as twins with huge fluxes of opposite signs.
_MOST_BLENDED = 30.0
_SETTLED = 0.1  # a fall in χ² that is not worth another step
_LONGEST_SHIFT = 0.5  # σ of a component's image, over which that is about linear in its position


def neighbours(components: Components, beam: float) -> np.ndarray:
    """A label for each chain of them. Unlike single links, whole ones keep a Hessian definite."""
    radii = (NEIGHBOURHOOD * beam + components.widths) / 2
    return chains(links_within(components.positions, radii), len(components))


def links_within(positions: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """``(link, 2)``: the pairs whose circles meet."""
    links = spatial.cKDTree(positions).query_pairs(2 * radii.max(initial=0), output_type="ndarray")
    distances = np.hypot(*np.subtract(*positions[links.T]).T)
    return links[distances < radii[links].sum(axis=1)]


def chains(links: np.ndarray, count: int) -> np.ndarray:
    """A label for each of so many, which the linked ones share."""
    graph = sparse.coo_matrix((np.ones(len(links)), links.T), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def batches(labels: np.ndarray) -> Iterator[np.ndarray]:
    """For each size of group, the ``(group, member)`` indices of all that have it."""
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    for size in np.unique(sizes).tolist():
        yield order[sizes == size].reshape(-1, size)


def freedom(is_movable: np.ndarray, is_shaped: np.ndarray) -> np.ndarray:
    """``(component, 5)``: which of y, x, yy, xx and yx are fitted."""
    return np.column_stack([is_movable] * 2 + [is_shaped] * 3)


class Groups(NamedTuple):
    """Components to be fitted. All is by component."""

    held: Components  # what the image is already without
    start: Components
    free: np.ndarray  # see `freedom`
    labels: np.ndarray  # of its group
    tolerances: np.ndarray | float = _SETTLED

    def part(self, chosen: np.ndarray) -> "Groups":
        tolerances = np.broadcast_to(self.tolerances, len(self.labels))[chosen]
        return Groups(
            self.held[chosen],
            self.start[chosen],
            self.free[chosen],
            self.labels[chosen],
            tolerances,
        )


class Solution(NamedTuple):
    """Costs are each one's part of χ², counted from a sky without its group."""

    components: Components
    costs: np.ndarray
    held_costs: np.ndarray  # of those that were held, if the start had their places and shapes


class Covariance(NamedTuple):
    fluxes: np.ndarray  # (band, component): only the variances
    geometry: np.ndarray  # (component, 5, 5)


class _Placed(NamedTuple):
    """Groups of one size at trial places, with the best fluxes there."""

    components: Components
    costs: np.ndarray  # (group, member)
    held_costs: np.ndarray
    gradient: np.ndarray  # (group, parameter)
    hessian: np.ndarray  # (group, parameter, parameter), with the fluxes following
    blending: np.ndarray  # by group: the most by which it multiplies the variance of a flux


@dataclass(frozen=True)
class GroupFit:
    """On one cube, in which a point of unit flux peaks at 1."""

    pen: Pen
    overlaps: Overlaps  # of all bands
    cube: np.ndarray  # of this rank's bands
    noise: np.ndarray  # in all bands; NaN where flagged
    known: np.ndarray | None  # (own band, y, x): where there are data, if not everywhere
    beam: float
    share: Share

    def solve(self, groups: Groups) -> Solution:
        solved = groups.start
        costs, held_costs = np.empty((2, len(solved)))
        for members in batches(groups.labels):
            chosen = members.ravel()
            best = self._descend(groups.part(chosen), members.shape[1])
            solved = solved.replaced(chosen, best.components)
            costs[members] = best.costs
            held_costs[members] = best.held_costs
        return Solution(solved, costs, held_costs)

    def flux_weights(self, components: Components, labels: np.ndarray) -> np.ndarray:
        """``(band, component)``: 1 for a lone point, and less for what is wider or blended.

        Neighbours can trade flux by moving, and that counts too.
        """
        weights = np.empty(components.fluxes.shape)
        for members in batches(labels):
            own = components[members.ravel()]
            size = members.shape[1]
            terms = 1 if size == 1 else 3
            blocks = self._blocks(self.overlaps, own, own, size, (terms, terms))
            inverse = _inverse(blocks[..., 0, :, 0], _RIDGE)
            changes = _changes(blocks, inverse, own.fluxes)
            spread = _inverse(_projected(blocks, changes, self._weights), _RIDGE)
            following = changes[:, :, ::terms]
            traded = np.einsum("b,bgip,bgip->bgi", self._weights, following @ spread, following)
            variances = np.einsum("bgii->bgi", inverse) + traded
            weights[:, members] = 1 / np.where(variances > 0, variances, np.inf)
        return weights

    def covariance(
        self, components: Components, free: np.ndarray, labels: np.ndarray, noise: Overlaps
    ) -> Covariance:
        """Of a solution, under noise with that autocorrelation."""
        fluxes = np.empty(components.fluxes.shape)
        geometry = np.empty((len(components), 5, 5))
        for members in batches(labels):
            own = components[members.ravel()]
            groups, size = members.shape
            blocks, scatter = (
                self._blocks(kernels, own, own, size, (TERMS, TERMS))
                for kernels in (self.overlaps, noise)
            )
            inverse = _inverse(blocks[..., 0, :, 0], _RIDGE)
            changes = _changes(blocks, inverse, own.fluxes) * free[members].reshape(groups, 1, -1)
            spread = _inverse(_projected(blocks, changes, self._weights), _RIDGE)
            spread = spread @ _projected(scatter, changes, self._weights**2) @ spread
            following = changes[:, :, ::TERMS]
            variances = inverse @ scatter[..., 0, :, 0] @ inverse
            variances += following @ spread @ following.swapaxes(2, 3)
            fluxes[:, members] = np.einsum("bgii->bgi", variances)
            geometry[members] = np.einsum("giaic->giac", spread.reshape(groups, size, 5, size, 5))
        return Covariance(fluxes, geometry)

    def has_data(self, components: Components) -> np.ndarray:
        """``(band, component)``"""
        is_live = np.isfinite(self.noise)[:, None]
        if self.known is None:
            return np.broadcast_to(is_live, components.fluxes.shape)
        y, x = components.pixels
        return is_live & self.share.gather(self.known[:, y, x])

    @property
    def _weights(self) -> np.ndarray:
        return np.nan_to_num(self.noise**-2.0)

    def _descend(self, batch: Groups, size: int) -> _Placed:
        """Of groups of one size, one after the other."""
        held, start = batch.held, batch.start
        groups = len(start) // size
        members = np.arange(len(start)).reshape(groups, size)
        settled = np.broadcast_to(batch.tolerances, len(start))[members].min(axis=1)
        terms = 1 + int(batch.free.any(axis=0).sum())
        best = self._place(held, start, size, terms)
        free = batch.free[:, : terms - 1].reshape(groups, -1)
        damping = np.full(groups, _LEAST_DAMPING)
        active = np.flatnonzero(free.any(axis=1))
        for _ in range(_MOST_STEPS):
            hessian = best.hessian[active] * free[active, None] * free[active, :, None]
            here = best.components[members[active].ravel()]
            steps = _steps(here, best.gradient[active], hessian, damping[active])
            # The gain that the step promises. Most groups have settled before the first.
            gains = np.sum(steps * best.gradient[active], axis=1)
            is_worth = (gains > settled[active]) & (damping[active] < _MOST_DAMPING)
            active = active[is_worth]
            if not len(active):
                break
            moved = self._moved(best.components[members[active].ravel()], steps[is_worth], size)
            trial = self._place(held[members[active].ravel()], moved, size, terms)
            gains = np.sum(best.costs[active] - trial.costs, axis=1)
            is_apart = trial.blending <= np.maximum(best.blending[active], _MOST_BLENDED)
            better = (gains > 0) & is_apart
            taken = trial.components[np.repeat(better, size)]
            components = best.components.replaced(members[active[better]].ravel(), taken)
            best = best._replace(components=components)
            for name in ("costs", "gradient", "hessian", "blending"):
                getattr(best, name)[active[better]] = getattr(trial, name)[better]
            raised = np.maximum(30 * damping[active], 1e-4)
            damping[active] = np.where(better, damping[active] / 10, raised)
            active = active[np.abs(gains) > settled[active]]
        return best

    def _moved(self, components: Components, steps: np.ndarray, size: int) -> Components:
        """A group's step is shortened until each member's image changes about linearly."""
        steps = steps.reshape(len(components), -1)
        steps = np.pad(steps, ((0, 0), (0, 5 - steps.shape[1])))
        variances = (self.beam / FWHM_PER_SIGMA) ** 2 + components.shapes[:, :2].mean(axis=1)
        shifts = np.hypot(*steps[:, :2].T) / (_LONGEST_SHIFT * np.sqrt(variances))
        growths = np.abs(steps[:, 2:]).max(axis=1) / variances
        excess = np.maximum(shifts, growths).reshape(-1, size).max(axis=1, initial=1)
        steps /= np.repeat(excess, size)[:, None]
        return self.pen.moved(components, steps, BROADEST * self.beam)

    def _blocks(
        self,
        overlaps: Overlaps,
        first: Components,
        second: Components,
        size: int,
        terms: tuple[int, int],
    ) -> np.ndarray:
        """``(band, group, member, term, member, term)``, and 0 in a band that either lacks."""
        members = np.arange(len(first)).reshape(-1, size)
        left, right = np.broadcast_arrays(members[:, :, None], members[:, None])
        left, right = left.ravel(), right.ravel()
        own = overlaps.between(first[left], second[right], terms, self.share.slice)
        blocks = self.share.gather(own)
        is_lit = (first.lives & self.has_data(first))[:, left]
        is_lit &= (second.lives & self.has_data(second))[:, right]
        blocks *= is_lit[..., None, None]
        return blocks.reshape(len(blocks), -1, size, size, *terms).swapaxes(3, 4)

    def _place(self, held: Components, trial: Components, size: int, terms: int) -> _Placed:
        shape = len(self.noise), len(trial) // size, size
        stamps = self.pen.stamps(trial, terms)
        left = self.share.gather([stamps.read(image) for image in self.cube])
        left *= (trial.lives & self.has_data(trial))[..., None]
        left = left.reshape(*shape, terms)
        blocks = self._blocks(self.overlaps, trial, trial, size, (terms, terms))
        with_held = self._blocks(self.overlaps, trial, held, size, (terms, 1))[..., 0]
        # What would be seen at the trial places without any of these components.
        held_fluxes = held.fluxes.reshape(shape)
        seen = left + np.einsum("bgiaj,bgj->bgia", with_held, held_fluxes)
        inverse = _inverse(blocks[..., 0, :, 0], _RIDGE)
        fluxes = np.einsum("bgij,bgj->bgi", inverse, seen[..., 0])
        pulls = seen - np.einsum("bgiaj,bgj->bgia", blocks[..., 0], fluxes)
        weights = self._weights
        costs = -np.einsum("b,bgi,bgi->gi", weights, fluxes, (seen + pulls)[..., 0])
        held_costs = -np.einsum("b,bgi,bgi->gi", weights, held_fluxes, (seen + left)[..., 0])
        gradient = np.einsum("b,bgi,bgia->gia", weights, fluxes, pulls[..., 1:])
        fitted = replace(trial, fluxes=fluxes.reshape(trial.fluxes.shape))
        hessian = _projected(blocks, _changes(blocks, inverse, fitted.fluxes), weights)
        blending = np.einsum("bgii,bgii->bgi", inverse, blocks[..., 0, :, 0]).max(axis=(0, 2))
        return _Placed(fitted, costs, held_costs, gradient.reshape(shape[1], -1), hessian, blending)


def _changes(blocks: np.ndarray, inverse: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """``(band, group, member × term, parameter)``: what a unit of each parameter draws.

    That includes the change of the fluxes that best makes up for it.
    """
    bands, groups, size, terms = blocks.shape[:4]
    own = np.eye(size * terms)[:, np.arange(size * terms) % terms > 0]
    changes = own * np.repeat(fluxes.reshape(bands, groups, 1, size), terms - 1, axis=3)
    of_fluxes = blocks[:, :, :, 0].reshape(bands, groups, size, size * terms)
    changes[:, :, ::terms] = -inverse @ (of_fluxes @ changes)
    return changes


def _projected(blocks: np.ndarray, changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``(group, parameter, parameter)``, summed over the bands."""
    square = blocks.reshape(*changes.shape[:3], changes.shape[2])
    return np.einsum("b,bgpq->gpq", weights, changes.swapaxes(2, 3) @ square @ changes)


def _inverse(matrices: np.ndarray, damping: np.ndarray | float) -> np.ndarray:
    """An unknown that nothing depends on, such as a flagged band's flux, comes out as 0."""
    diagonal = np.einsum("...ii->...i", matrices)
    scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    scales = scales[..., None] * scales[..., None, :]
    if matrices.shape[-1] == 1:
        return scales / (1 + damping)
    return scales * np.linalg.inv(matrices * scales + damping * np.eye(matrices.shape[-1]))


def _steps(
    components: Components, gradient: np.ndarray, hessian: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    """``(group, parameter)``. A minor axis that would pass through 0 is held there."""
    inverse = _inverse(hessian, _LEAST_DAMPING + damping[:, None, None])
    steps = np.einsum("gpq,gq->gp", inverse, gradient)
    if not len(steps) or steps.size < 5 * len(components):
        return steps
    groups, size = len(steps), len(components) // len(steps)
    variances, directions = principal_axes(components.shapes + steps.reshape(-1, 5)[:, 2:])
    own = np.zeros((len(components), 5))
    own[:, 2:] = variance_along(directions[..., 0]) * (variances[:, :1] < 0)
    normals = (np.eye(size)[..., None] * own.reshape(groups, 1, size, 5)).reshape(groups, size, -1)
    ways = inverse @ normals.swapaxes(1, 2)
    forces = _inverse(normals @ ways, _RIDGE) @ variances[:, 0].reshape(groups, size, 1)
    return steps - (ways @ forces)[..., 0]

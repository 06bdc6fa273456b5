"""Least squares for components that are near enough to be mistaken for each other.

Their images overlap through the middle of the PSF alone. So, given the residual that they leave
now, their χ² anywhere nearby is known without a convolution, and can be minimised in many small
Levenberg–Marquardt steps. Fluxes are solved exactly after each, or close pairs would crawl.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse, spatial
from scipy.sparse import csgraph, linalg

from muffin_task.runtime.share import Share
from muffin_task.sky.components import Components, Pen, Stamps
from muffin_task.solver.components.matched_filter import NEIGHBOURHOOD

_MOST_STEPS = 30
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e2
_SETTLED = 0.1  # a fall in χ² that is not worth another step
_LONGEST_SHIFT = 0.2  # beams, over which a point's image is about linear in its position


class Chains:
    """Groups of neighbours. Unlike single links, whole ones keep a Hessian semidefinite."""

    def __init__(self, positions: np.ndarray, distance: float) -> None:
        count = len(positions)
        links = spatial.cKDTree(positions).query_pairs(distance, output_type="ndarray")
        graph = sparse.coo_matrix((np.ones(len(links)), links.T), (count, count))
        self.count, self.labels = csgraph.connected_components(graph, directed=False)

    def pairs(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every ordered pair within a group, as indices among the ``chosen`` components."""
        labels = self.labels[chosen]
        members = sparse.csr_matrix((np.ones(len(labels)), (np.arange(len(labels)), labels)))
        pairs = (members @ members.T).tocoo()
        return pairs.row.astype(np.intp), pairs.col.astype(np.intp)


@dataclass(frozen=True)
class _Placed:
    """Components at trial positions, with the best fluxes there."""

    components: Components
    costs: np.ndarray  # each one's part of χ², up to a constant
    held_costs: np.ndarray  # the same with the fluxes that they had, if they have not moved
    pulls: np.ndarray  # (band, component, 3): the residual's value and slopes
    blocks: np.ndarray  # (band, pair, 3, 3): the overlaps of their images

    def or_else(self, other: "_Placed", taken: np.ndarray, first: np.ndarray) -> "_Placed":
        """With the ``taken`` components from the other. ``first`` is each pair's first."""
        mine, theirs = self.components, other.components
        return _Placed(
            Components(
                np.where(taken[:, None], theirs.positions, mine.positions),
                np.where(taken, theirs.fluxes, mine.fluxes),
            ),
            np.where(taken, other.costs, self.costs),
            self.held_costs,
            np.where(taken[:, None], other.pulls, self.pulls),
            np.where(taken[first, None, None], other.blocks, self.blocks),
        )


@dataclass(frozen=True)
class NeighbourFit:
    pen: Pen
    kernels: np.ndarray  # a point's image in this rank's bands, with a peak of 1
    noise: np.ndarray  # in all bands; NaN where flagged
    beam: float
    share: Share
    precision: Callable[[Components], np.ndarray]
    known: Callable[[Components], np.ndarray]  # (band, component): where there are data to fit

    def solve(
        self, held: Components, start: Components, residual: np.ndarray, movable: np.ndarray
    ) -> tuple[Components, float]:
        """``residual`` is what ``held`` leaves. Also returns the largest gain of a group in χ²."""
        chains = Chains(start.positions, NEIGHBOURHOOD * self.beam)
        positions, fluxes, precision = (
            start.positions.copy(),
            start.fluxes.copy(),
            self.precision(start),
        )
        damping, active = np.full(chains.count, _LEAST_DAMPING), np.ones(chains.count, bool)
        chosen, costs = np.ones(len(start), bool), np.empty(len(start))
        for step in range(_MOST_STEPS):
            if not step or active.sum() < len(np.unique(chains.labels[chosen])):
                chosen = active[chains.labels]
                labels, pairs = chains.labels[chosen], chains.pairs(chosen)
                place = partial(self._place, held[chosen], precision[chosen], pairs, residual)
                here = place(positions[chosen])
            if not step:
                first_costs = here.held_costs
            shifts = self._shifts(here, pairs, damping[labels], movable[chosen])
            excess = np.ones(chains.count)
            np.maximum.at(excess, labels, np.hypot(*shifts.T) / (_LONGEST_SHIFT * self.beam))
            there = place(self.pen.shifted(positions[chosen], shifts / excess[labels, None]))
            gains = np.bincount(labels, here.costs - there.costs, chains.count)
            here = here.or_else(there, (gains > 0)[labels], pairs[0])
            positions[chosen], fluxes[:, chosen] = here.components.positions, here.components.fluxes
            costs[chosen] = here.costs
            damping = np.where(gains > 0, np.maximum(damping / 10, _LEAST_DAMPING), damping * 30)
            active &= (np.abs(gains) > _SETTLED) & (damping < _MOST_DAMPING)
            if not active.any():
                break
        gains = np.bincount(chains.labels, first_costs - costs)
        return Components(positions, fluxes), float(gains.max())

    def _place(
        self,
        old: Components,
        precision: np.ndarray,
        pairs: tuple[np.ndarray, np.ndarray],
        residual: np.ndarray,
        positions: np.ndarray,
    ) -> _Placed:
        (first, second), (bands, count), share = pairs, old.fluxes.shape, self.share
        both = self.pen.stamps(np.concatenate([positions, old.positions]), np.tile(precision, 2))
        blocks = share.gather(both.overlaps(first, second, self.kernels))
        with_old = share.gather(both.overlaps(first, second + count, self.kernels)[..., 0])
        # What would be seen at the new places without any of these components.
        left = share.gather([both.read(image)[:count] for image in residual])
        seen = left + _summed(with_old * old.fluxes[:, second, None], first, count)
        known = self.known(old)
        blocks *= (known[:, first] & known[:, second])[..., None, None]
        seen *= known[..., None]
        index = np.arange(bands * count).reshape(bands, count)
        fluxes = _solve(
            blocks[..., 0, 0], index[:, first], index[:, second], seen[..., 0].ravel(), 1e-9
        ).reshape(bands, count)
        pulls = seen - _summed(blocks[..., 0] * fluxes[:, second, None], first, count)
        costs, held_costs = (
            -np.nansum(amounts * (seen + rest)[..., 0] / self.noise[:, None] ** 2, axis=0)
            for amounts, rest in ((fluxes, pulls), (old.fluxes, left))
        )
        return _Placed(Components(positions, fluxes), costs, held_costs, pulls, blocks)

    def _shifts(
        self,
        here: _Placed,
        pairs: tuple[np.ndarray, np.ndarray],
        damping: np.ndarray,
        movable: np.ndarray,
    ) -> np.ndarray:
        (first, second), (bands, count) = pairs, here.components.fluxes.shape
        # Each unknown's index, and how much of its image a unit of it draws in each band.
        index, amount = np.empty((bands, count, 3), int), np.ones((bands, count, 3))
        index[..., 0] = np.arange(bands * count).reshape(bands, count)
        index[..., 1:] = bands * count + np.arange(2 * count).reshape(count, 2)
        amount[..., 1:] = (here.components.fluxes * movable)[..., None]
        weights = np.nan_to_num(1 / self.noise)[:, None, None]
        amount *= weights
        rows, columns = np.broadcast_arrays(index[:, first, :, None], index[:, second, None, :])
        step = _solve(
            here.blocks * amount[:, first, :, None] * amount[:, second, None, :],
            rows,
            columns,
            gradient=np.bincount(index.ravel(), (here.pulls * amount * weights).ravel()),
            damping=np.concatenate([np.full(bands * count, 1e-9), np.repeat(damping, 2)]),
        )
        return step[bands * count :].reshape(count, 2)


def blending(chains: Chains, stamps: Stamps, kernel: np.ndarray) -> np.ndarray:
    """``(component, 3)``: the factor by which its neighbours raise each error."""
    factors = np.ones((len(chains.labels), 3))
    for label in np.flatnonzero(np.bincount(chains.labels) > 1).tolist():
        members = np.flatnonzero(chains.labels == label)
        first, second = (ends.ravel() for ends in np.meshgrid(members, members, indexing="ij"))
        blocks = stamps.overlaps(first, second, kernel[None]).reshape(len(members), -1, 3, 3)
        hessian = blocks.transpose(0, 2, 1, 3).reshape(3 * len(members), -1)
        inflation = np.diag(np.linalg.pinv(hessian)) * np.diag(hessian)
        factors[members] = np.sqrt(np.maximum(inflation, 1)).reshape(-1, 3)
    return factors


def _summed(by_pair: np.ndarray, first: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, len(by_pair), 3))
    np.add.at(sums, first, by_pair.swapaxes(0, 1))
    return sums.swapaxes(0, 1)


def _solve(
    entries: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    gradient: np.ndarray,
    damping: np.ndarray | float,
) -> np.ndarray:
    """An unknown that nothing depends on, such as a flagged band's flux, comes out as 0."""
    entries, rows, columns, each = entries.ravel(), rows.ravel(), columns.ravel(), len(gradient)
    diagonal = np.bincount(rows, entries * (rows == columns), each)
    scale, index = np.where(diagonal > 0, diagonal, np.inf) ** -0.5, np.arange(each)
    values = np.concatenate([entries * scale[rows] * scale[columns], damping * np.ones(each)])
    places = np.concatenate([rows, index]), np.concatenate([columns, index])
    # Shifts come last, so in the given order the factors fill in only within a group.
    return scale * linalg.spsolve(sparse.csc_matrix((values, places)), scale * gradient, "NATURAL")

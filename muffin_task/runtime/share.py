"""Which bands a rank owns, and how values of all bands are brought together.

Numbers are gathered in the order of the bands, and images are added in double precision, so that
a result does not depend on the number of ranks.
"""

import bisect
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from muffin_task.runtime.packing import Packed, pack
from muffin_task.runtime.ranks import ALONE, Ranks


def split(count: int, parts: int) -> list[range]:
    """Consecutive runs whose lengths differ by one at most."""
    return [range(*ends) for ends in pairwise(-(-count * n // parts) for n in range(parts + 1))]


class Share:
    """This rank's run of the bands. There must be no more ranks than bands."""

    def __init__(self, bands: int, ranks: Ranks = ALONE) -> None:
        self.ranks, self.bands = ranks, bands
        self.runs = split(bands, ranks.size)
        self.own = self.runs[ranks.rank]
        self.slice = slice(self.own.start, self.own.stop)

    def owner(self, band: int) -> int:
        return bisect.bisect_right(self.runs, band, key=lambda run: run.start) - 1

    def sample(self, bands: np.ndarray, count: int) -> list[int]:
        """This rank's part of at most ``count`` of those bands, spread evenly, by its own index."""
        chosen = bands[:: 1 + len(bands) // count].tolist()
        return [band - self.own.start for band in chosen if band in self.own]

    def gather(self, values: ArrayLike) -> np.ndarray:
        """Values of some or all of each rank's bands, joined along the first axis."""
        parts = self.ranks.gather(np.asarray(values))
        return np.concatenate([part for part in parts if len(part)] or parts)

    def median(self, values: ArrayLike) -> float:
        """Over all bands, but those that are NaN."""
        return float(np.nanmedian(self.gather(values)))

    def any(self, flags: ArrayLike) -> bool:
        return any(self.ranks.gather(bool(np.any(flags))))

    def union(self, mask: np.ndarray) -> np.ndarray:
        """True where any rank's mask is; ``mask`` is overwritten."""
        if self.ranks.size > 1:
            bits = self._combine_everywhere(np.packbits(mask), np.bitwise_or)
            mask[...] = np.unpackbits(bits, count=mask.size).reshape(mask.shape)
        return mask

    def extremes(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's lowest and highest value over all bands."""
        lowest = self._combine_everywhere(cube.min(axis=0), np.minimum)
        return lowest, self._combine_everywhere(cube.max(axis=0), np.maximum)

    def add(
        self, images: Iterable[np.ndarray], shape: Sequence[int], dtype: DTypeLike = float
    ) -> np.ndarray:
        """The sum of every rank's images. It is made in double precision, and then rounded."""
        return self.total(precise_sum(images, shape), dtype)

    def total(self, own: np.ndarray, dtype: DTypeLike, among: range | None = None) -> np.ndarray:
        """The sum of the arrays of all ranks, or of those ``among`` them; ``own`` is overwritten.

        Any other rank must call it too, with any array. It goes up a tree, and down again.
        """
        among = range(self.ranks.size) if among is None else among
        levels = _tree(among)
        rank = self.ranks.rank
        for pairs in levels:
            targets = {child: parent for parent, child in pairs}
            if part := self._send(pack(own) if rank in targets else None, targets):
                part.add_to(own)
        total = own.astype(dtype, copy=False)
        packed = pack(total) if levels and rank == among[0] else None
        for pairs in reversed(levels):
            if received := self._send(packed, dict(pairs)):
                packed = received
                total[...] = 0
                packed.add_to(total)
        return total

    def scatter(self, cube: np.ndarray | None) -> np.ndarray:
        """Each rank's bands of the root's cube."""
        shape, dtype = self.ranks.from_root(((), "") if cube is None else (cube.shape, cube.dtype))
        if cube is None or not self.ranks.is_root:
            own = np.empty((len(self.own), *shape[1:]), dtype)
            self.ranks.exchange([], [(0, own)])
            return own
        parts = (np.ascontiguousarray(cube[run.start : run.stop]) for run in self.runs[1:])
        self.ranks.exchange(list(enumerate(parts, start=1)), [])
        return cube[self.slice]

    def collect(self, own: np.ndarray) -> np.ndarray:
        """The whole cube on the root; the others keep their own bands."""
        if self.ranks.size == 1:
            return own
        if not self.ranks.is_root:
            self.ranks.exchange([(0, np.ascontiguousarray(own))], [])
            return own
        cube = np.empty((self.bands, *own.shape[1:]), own.dtype)
        cube[self.slice] = own
        self.ranks.exchange([], [(r, cube[s.start : s.stop]) for r, s in enumerate(self.runs) if r])
        return cube

    def _send(self, packed: Packed | None, targets: dict[int, int]) -> Packed | None:
        """From each rank among the ``targets``' keys to its target. Returns what this one got."""
        ranks = self.ranks
        parts = packed if packed and ranks.rank in targets else ()
        layouts = ranks.gather([(len(part), part.dtype.str) for part in parts])
        incoming = [
            (source, np.empty(*layout))
            for source, target in targets.items()
            if target == ranks.rank
            for layout in layouts[source]
        ]
        ranks.exchange([(targets[ranks.rank], part) for part in parts], incoming)
        return Packed(*(part for _, part in incoming)) if incoming else None

    def _combine_everywhere(self, array: np.ndarray, operation: np.ufunc) -> np.ndarray:
        """In place."""
        rank = self.ranks.rank
        for pairs in _tree(range(self.ranks.size)):
            outgoing = [(parent, array) for parent, child in pairs if child == rank]
            incoming = [(child, np.empty_like(array)) for parent, child in pairs if parent == rank]
            self.ranks.exchange(outgoing, incoming)
            for _, other in incoming:
                operation(array, other, out=array)
        self.ranks.broadcast(array)
        return array


def _tree(ranks: range) -> list[list[tuple[int, int]]]:
    """From the leaves up, the parents and children that meet at each level."""
    strides = (1 << level for level in range((len(ranks) - 1).bit_length()))
    return [list(zip(ranks[:: 2 * n], ranks[n :: 2 * n], strict=False)) for n in strides]


def precise_sum(images: Iterable[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Single-precision terms add all but exactly in double precision, whatever their order."""
    total = np.zeros(shape)
    for image in images:
        total += image
    return total

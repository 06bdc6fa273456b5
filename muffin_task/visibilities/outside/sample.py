"""Some of the residual visibilities of all bands, which are enough to fit a bright source."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from muffin_task.visibilities.holding.blocks import Block

_SAMPLES = 1 << 18
_LEAST_IN_A_BAND = 1 << 12


class Sample(NamedTuple):
    uvw: np.ndarray  # in wavelengths
    values: np.ndarray
    weights: np.ndarray  # those in the image
    offsets: np.ndarray  # ν / ν_band − 1
    bands: np.ndarray
    pointings: np.ndarray

    @classmethod
    def of(cls, block: Block, band: int, frequency: float, pointing: int) -> "Sample":
        """From a block of one channel."""
        count = len(block.rows)
        return cls(
            block.uvw * block.per_metre,
            block.values[:, 0].astype(np.complex64),
            block.imaging[:, 0],
            block.offsets(frequency, np.dtype(np.float32))[:, 0],
            np.full(count, band),
            np.full(count, pointing),
        )

    @classmethod
    def joined(cls, parts: Iterable["Sample"]) -> "Sample":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def within(self, longest: float) -> "Sample":
        """The baselines that are shorter than that."""
        chosen = np.flatnonzero(np.einsum("si,si->s", self.uvw, self.uvw) < longest**2)
        return Sample(*(array.take(chosen, axis=0) for array in self))


def draw(block: Block, in_band: int, bands: int, seed: list[int]) -> Block:
    """A batch's part of the sample, as a block of one channel. Its band has ``in_band`` samples."""
    size = block.values.size
    part = min(max(_SAMPLES / bands, _LEAST_IN_A_BAND) / in_band, 1)
    edges = np.linspace(0, size, 1 + int(np.ceil(part * size))).astype(int)
    chosen = np.random.default_rng(seed).integers(edges[:-1], edges[1:])
    return block.flattened(float(block.frequencies[0]), chosen)

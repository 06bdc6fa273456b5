"""Visibilities as rows × channels, and batches of them that are worth a call of the gridder."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.constants import speed_of_light

ROW = np.dtype(
    [
        ("uvw", "f8", 3),  # in metres, about the image's centre
        ("time", "f8"),
        ("antennas", "i4", 2),  # as `Dataset.antennas` numbers them
        ("doppler", "f4"),  # ν in the cube's frame over ν as observed, less 1
        ("stretch", "f4"),  # ν as observed over the block's, less 1; uvw includes it
        ("width", "f8"),  # of its channels, in Hz
    ]
)
BATCH = 1 << 20  # samples gridded at once, unless the image has more pixels
# Rows of one channel cost the gridder as much more as the FFTs of an image this many times larger.
_PIXELS_PER_SAMPLE = 2


@dataclass(frozen=True)
class Block:
    """Samples of one band and pointing. Those without a weight have the value 0."""

    rows: np.ndarray  # of `ROW`
    frequencies: np.ndarray  # ascending, in Hz
    values: np.ndarray  # (row, channel)
    weights: np.ndarray  # the same: the data's own
    imaging: np.ndarray  # the same: those in the image

    @property
    def uvw(self) -> np.ndarray:
        return np.ascontiguousarray(self.rows["uvw"])

    @property
    def per_metre(self) -> np.ndarray:
        """The wavelengths in a metre of `uvw`, for each channel."""
        return self.frequencies / speed_of_light

    @property
    def stretches(self) -> np.ndarray:
        """Each row's frequencies as observed, over `frequencies`."""
        return 1 + self.rows["stretch"].astype(float)

    @property
    def baselines(self) -> np.ndarray:
        """For each row, the number of its pair of antennas among those that the block has."""
        first, second = self.rows["antennas"].astype(int).T
        return np.unique(first << 32 | second, return_inverse=True)[1]

    def offsets(self, frequency: float, dtype: np.dtype) -> np.ndarray:
        """Each sample's ν / ``frequency`` − 1, in the cube's frame."""
        shifts = self.stretches * (1 + self.rows["doppler"].astype(float))
        offsets = np.multiply.outer(
            shifts.astype(dtype), (self.frequencies / frequency).astype(dtype)
        )
        offsets -= 1
        return offsets

    def of_rows(self, chosen: np.ndarray) -> "Block":
        """Those with these indices."""
        arrays = (array.take(chosen, axis=0) for array in (self.values, self.weights, self.imaging))
        return Block(taken(self.rows, chosen), self.frequencies, *arrays)

    def without(self, is_lost: np.ndarray) -> "Block":
        if not is_lost.any():
            return self
        is_kept = ~is_lost
        arrays = (array * is_kept for array in (self.values, self.weights, self.imaging))
        return Block(self.rows, self.frequencies, *arrays)

    def flattened(self, frequency: float, chosen: np.ndarray | None = None) -> "Block":
        """With one channel at that frequency, and a row for each sample that has a weight.

        ``chosen`` are flat indices, if only some are wanted.
        """
        chosen = np.arange(self.weights.size) if chosen is None else chosen
        places, channels = np.divmod(chosen[self.weights.take(chosen) > 0], len(self.frequencies))
        rows = taken(self.rows, places)
        ratios = self.frequencies[channels] / frequency
        rows["uvw"] *= ratios[:, None]
        rows["stretch"] = (1 + rows["stretch"].astype(float)) * ratios - 1
        arrays = (a[places, channels, None] for a in (self.values, self.weights, self.imaging))
        return Block(rows, np.array([frequency]), *arrays)


def taken(rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """As bytes, since records are copied field by field."""
    return np.asarray(rows.view(f"V{ROW.itemsize}").take(indices).view(ROW))


def by_antenna(pairs: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum over each antenna's baselines, conjugated in those where it is the second."""
    first, second = pairs.T
    real = np.bincount(first, values.real, count) + np.bincount(second, values.real, count)
    imaginary = np.bincount(first, values.imag, count) - np.bincount(second, values.imag, count)
    return np.asarray(real + 1j * imaginary)


def joined(blocks: Sequence[Block]) -> Block:
    """They must have the same channels."""
    if len(blocks) == 1:
        return blocks[0]
    rows = np.concatenate([block.rows.view(np.uint8) for block in blocks]).view(ROW)
    values = np.concatenate([block.values for block in blocks])
    weights = np.concatenate([block.weights for block in blocks])
    whole = Block(rows, blocks[0].frequencies, values, weights, weights)
    if all(block.imaging is block.weights for block in blocks):
        return whole
    return replace(whole, imaging=np.concatenate([block.imaging for block in blocks]))


def in_batches(kinds: Iterable[tuple[int, Iterable[Block]]], pixels: int) -> Iterator[Block]:
    """For an image of that many pixels, whose FFTs each batch needs anew.

    Each kind is a number of samples, and blocks with the same channels that hold them. Its
    batches are of about equal size, since each is the neighbourhood of its outliers.
    """
    most = max(BATCH, _PIXELS_PER_SAMPLE * pixels)
    kinds = list(kinds)
    few = [kind for kind in kinds if _PIXELS_PER_SAMPLE * kind[0] < pixels]
    if len(few) > 1:
        kinds = [kind for kind in kinds if _PIXELS_PER_SAMPLE * kind[0] >= pixels]
        kinds.append((sum(count for count, _ in few), _flattened(blocks for _, blocks in few)))
    for count, blocks in kinds:
        size = count / -(-count // most)
        waiting: list[Block] = []
        held = 0.0
        for block in blocks:
            waiting.append(block)
            held += block.values.size
            if held >= size:
                batch = joined(waiting)
                waiting = []
                held %= size
                yield batch
        if waiting:
            yield joined(waiting)


def _flattened(kinds: Iterable[Iterable[Block]]) -> Iterator[Block]:
    frequency = 0.0
    for blocks in kinds:
        block = joined(list(blocks))
        frequency = frequency or float(block.frequencies[0])
        yield block.flattened(frequency)

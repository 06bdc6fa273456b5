"""The samples that have lost their weight, and which antennas, times and channels they are of."""

import logging
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from muffin_task.formats.casa_spelling import MJD_ZERO
from muffin_task.runtime.share import Share
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.samples import Samples

logger = logging.getLogger(__name__)

NOTICEABLE = 1e-4  # of a band's weight; the loss of less changes no PSF or image that matters
_NAMED = 10  # in the log, of each kind
_KINDS = ("antennas", "times", "channels")


class Losses:
    """Of this rank's bands. A pass marks each batch anew, so a sample can regain its weight."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._marks: dict[tuple[int, int, int], bytes] = {}  # by band, pointing and batch
        self._counts = np.zeros(len(samples.sums), int)
        self._lost = np.zeros(len(samples.sums))  # of the imaging weights
        self._moved = np.zeros(len(samples.sums))  # the same, lost or regained

    def mark(self, key: tuple[int, int, int], block: Block, is_lost: np.ndarray) -> None:
        """``block`` has all its weights. Threads may mark different bands at once."""
        band = key[0]
        was_lost = self._stored(key, is_lost.shape)
        for sign, changed in ((1, is_lost & ~was_lost), (-1, was_lost & ~is_lost)):
            weights = block.imaging[changed]
            self._counts[band] += sign * len(weights)
            self._lost[band] += sign * weights.sum(dtype=float)
            self._moved[band] += weights.sum(dtype=float)
        self._marks.pop(key, None)
        if is_lost.any():
            self._marks[key] = zlib.compress(np.packbits(is_lost).data, 1)

    def batches(self, band: int, pointing: int) -> Iterator[Block]:
        for block, is_lost in self._marked(band, pointing):
            yield block.without(is_lost)

    @property
    def shares(self) -> np.ndarray:
        """Of each band's weight."""
        sums = self._samples.sums.sum(axis=1)
        return np.asarray(self._lost / np.where(sums > 0, sums, 1))

    @property
    def has_changed(self) -> np.ndarray:
        """Whether each band's weights have, noticeably, since `take_changed` last named it."""
        return np.asarray(self._moved > NOTICEABLE * self._samples.sums.sum(axis=1))

    def take_changed(self) -> list[int]:
        changed = np.flatnonzero(self.has_changed)
        self._moved[changed] = 0
        return changed.tolist()

    def report(self, dataset: Dataset, share: Share) -> dict[str, Any]:
        """As the summary holds it, and logged. All ranks must call it."""
        lost = int(share.gather(self._counts).sum())
        part = lost / int(share.gather(self._samples.counts.sum(axis=1)).sum())
        balances: dict[str, Counter[Any]] = {kind: Counter() for kind in _KINDS}
        if share.any(self.shares > NOTICEABLE):
            for of_rank in share.ranks.gather(self._balances()):
                for kind in _KINDS:
                    balances[kind].update(of_rank[kind])
        antennas, times, channels = (
            sorted(key for key, balance in balances[kind].items() if balance > 0) for kind in _KINDS
        )
        report: dict[str, Any] = {
            "samples": lost,
            "share": part,
            "antennas": [dataset.antenna_names[number] for number in antennas],
            "times": [_date(seconds) for seconds in times],
            "channels": channels,
        }
        _log(report)
        return report

    def _balances(self) -> dict[str, Counter[Any]]:
        """For each antenna, time and frequency: the samples that it lost, less those it kept."""
        balances: dict[str, Counter[Any]] = {kind: Counter() for kind in _KINDS}
        for band, pointing in np.argwhere(self._samples.sums).tolist():
            for block, is_lost in self._marked(band, pointing):
                signs = 2 * is_lost.astype(np.int8) - (block.weights > 0)
                by_row = signs.sum(axis=1)
                _add(balances["times"], block.rows["time"], by_row)
                for ends in block.rows["antennas"].T:
                    _add(balances["antennas"], ends, by_row)
                if len(block.frequencies) > 1:
                    _add(balances["channels"], block.frequencies.round(), signs.sum(axis=0))
                else:
                    frequencies = block.stretches * block.frequencies
                    _add(balances["channels"], frequencies.round(), by_row)
        return balances

    def _marked(self, band: int, pointing: int) -> Iterator[tuple[Block, np.ndarray]]:
        for number, block in enumerate(self._samples.batches(band, pointing)):
            yield block, self._stored((band, pointing, number), block.values.shape)

    def _stored(self, key: tuple[int, int, int], shape: tuple[int, ...]) -> np.ndarray:
        if key not in self._marks:
            return np.zeros(shape, bool)
        bits = np.frombuffer(zlib.decompress(self._marks[key]), np.uint8)
        return np.unpackbits(bits, count=shape[0] * shape[1]).view(bool).reshape(shape)


def _add(balances: Counter[Any], labels: np.ndarray, amounts: np.ndarray) -> None:
    distinct, indices = np.unique(labels, return_inverse=True)
    sums = np.bincount(indices, amounts)
    balances.update(dict(zip(distinct.tolist(), sums.tolist(), strict=True)))


def _date(seconds: float) -> str:
    return str(np.datetime64(MJD_ZERO, "ms") + np.timedelta64(round(1e3 * seconds), "ms"))


def _log(report: dict[str, Any]) -> None:
    if not report["samples"]:
        return
    message = f"outliers: {report['samples']} samples, {100 * report['share']:.2g}% of all, "
    message += "have lost their weight"
    names = report | {"channels": [f"{hertz / 1e6:.7g} MHz" for hertz in report["channels"]]}
    for kind in _KINDS:
        if count := len(names[kind]):
            message += f"; most of the {kind if count > 1 else kind[:-1]} "
            message += ", ".join(names[kind][:_NAMED])
            message += f" and {count - _NAMED} more" * (count > _NAMED)
    logger.info("%s", message)

"""The gains of all sets. They follow from the data and a sky, so no checkpoint holds them."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.formats.gain_table import GAIN_ROW
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.faults.outliers import Faulty, find_faulty
from muffin_task.visibilities.fourier.predictions import Predictions
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.selfcal.choosing import Given, choose_gains
from muffin_task.visibilities.selfcal.gains import Gains, Term
from muffin_task.visibilities.selfcal.sums import Sums

logger = logging.getLogger(__name__)

_COHERENT = 0.5  # of a row's power, which the model must explain with a factor of its own
_LARGEST_FACTOR = 4.0
# The data's power over that of the model and the noise, up to which they count fully.
_LOUDEST = 2.0


class Calibration:
    """Every rank has the same gains."""

    def __init__(self, dataset: Dataset, seconds: float | None) -> None:
        """``seconds`` is the interval, if the user has given one."""
        self._dataset = dataset
        self._seconds = seconds
        self.gains: dict[Path, Gains] = {}  # of the sets that have any

    def corrected(self, block: Block) -> Block:
        """Its own weights follow its noise. Those in the image stay, and so does the PSF."""
        if not self.gains:
            return block
        factors = self._factors(block)
        weights = block.weights * np.abs(factors) ** 2
        return replace(block, values=block.values * (1 / factors), weights=weights)

    def solve(
        self, predictions: Predictions, variance: float, is_rough: bool, share: Share, team: Team
    ) -> None:
        """It takes a pass over the samples, which this calibration corrects. See `Given`."""
        dataset, samples, sky = self._dataset, predictions.samples, predictions.sky
        all_sums = {
            ms.path: Sums(ms, dataset.antennas[ms.path], times, self._seconds)
            for ms in dataset.sets
            if len(times := samples.times[ms.path])
        }

        def add_band(band: int) -> None:
            live = samples.pointings_in(band)
            for pointing, view in zip(live, sky.mosaic.views(band, live), strict=True):
                for block, predicted in predictions.batches(band, pointing, view, is_last=False):
                    own = samples.unshared(band, block)
                    faulty = find_faulty(own, predicted, sky.gridders[pointing])
                    products, powers = self._terms(block, predicted, faulty, variance)
                    for sums in all_sums.values():
                        sums.add(block, products, powers)

        samples.pulse.map("calibrating", team, add_band, range(len(share.own)))
        for array in (array for sums in all_sums.values() for array in sums.arrays):
            array[...] = share.add([array], array.shape)
        chosen = []
        if share.ranks.is_root:
            given = Given(variance, self._seconds is not None, is_rough)
            chosen = choose_gains(list(all_sums.values()), given)
        found = dict(zip(all_sums, share.ranks.from_root(chosen), strict=True))
        self.gains = {path: gains for path, gains in found.items() if gains is not None}

    def log(self) -> None:
        sets = self._dataset.sets
        for ms in sets:
            name = f" of {ms.path.name}" * (len(sets) > 1)
            logger.info("self-calibration%s: %s", name, _told(self.gains.get(ms.path)))

    def table(self) -> np.recarray:
        """A row for each gain that has data."""
        dataset = self._dataset
        tables = [np.zeros(0, GAIN_ROW)]
        for number, ms in enumerate(dataset.sets):
            if (gains := self.gains.get(ms.path)) is None:
                continue
            intervals, parts, antennas = np.nonzero(gains.is_solved.swapaxes(0, 1))
            rows = np.zeros(len(antennas), GAIN_ROW)
            rows["set"] = number
            rows["antenna"] = antennas
            rows["name"] = np.array(ms.antenna_names(gains.values.shape[2]))[antennas]
            rows["start"], rows["end"] = gains.times[intervals].T
            rows["low"], rows["high"] = gains.frequencies[parts].T
            values = gains.values[parts, intervals, antennas]
            rows["amplitude"] = np.abs(values)
            rows["phase"] = np.angle(values, deg=True)
            tables.append(rows)
        return np.concatenate(tables).view(np.recarray)

    def report(self) -> list[dict[str, Any]]:
        """As the summary holds it."""
        terms = {path: gains.terms for path, gains in self.gains.items()}
        return [
            {"set": str(ms.path), "terms": [term._asdict() for term in terms.get(ms.path, ())]}
            for ms in self._dataset.sets
        ]

    def _terms(
        self, block: Block, predicted: np.ndarray, faulty: Faulty, variance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's w d m* and w |m|², with the data as they were observed."""
        weighted = predicted.conj() * block.weights
        products = weighted * block.values
        powers = (weighted * predicted).real
        if faulty.wild.any():
            faulty.wild[_is_gain_error(block, products, powers, faulty.wild)] = False
        for is_lost in faulty:
            products[is_lost] = powers[is_lost] = 0
        if (trust := _trust(block, powers, variance)) < 1:
            products *= trust
            powers *= trust
        if self.gains:
            factors = 1 / self._factors(block)
            products *= factors.conj()
            powers *= np.abs(factors) ** 2
        return products, powers

    def _factors(self, block: Block) -> np.ndarray:
        pairs, times = block.rows["antennas"], block.rows["time"]
        frequencies = block.frequencies[None]
        if len(block.frequencies) == 1:
            frequencies = frequencies * block.stretches[:, None]
        factors = np.ones((len(pairs), 1), np.complex64)
        for path, gains in self.gains.items():
            own_pairs = pairs - self._dataset.antennas[path].start
            factors = factors * gains.of(times, own_pairs, frequencies)
        return factors


def _trust(block: Block, powers: np.ndarray, variance: float) -> float:
    """A factor on the weights. Interference adds power to the data, and wrong gains hardly do."""
    counted = powers > 0
    observed = np.sum(block.weights * np.abs(block.values) ** 2, where=counted)
    expected = powers.sum() + 2 * variance * np.count_nonzero(counted)
    return float(_LOUDEST * expected / observed) if observed > _LOUDEST * expected else 1.0


def _is_gain_error(
    block: Block, products: np.ndarray, powers: np.ndarray, is_faulty: np.ndarray
) -> np.ndarray:
    """The rows that are mostly outliers, and yet the model's but for a moderate factor."""
    rows = np.flatnonzero(2 * is_faulty.sum(axis=1) > np.count_nonzero(block.weights, axis=1))
    product = np.abs(products[rows].sum(axis=1))
    power = powers[rows].sum(axis=1)
    own = np.sum(block.weights[rows] * np.abs(block.values[rows]) ** 2, axis=1)
    is_moderate = (product < _LARGEST_FACTOR * power) & (power < _LARGEST_FACTOR * product)
    return np.asarray(rows[is_moderate & (product > np.sqrt(_COHERENT * own) * np.sqrt(power))])


def _told(gains: Gains | None) -> str:
    if gains is None:
        return (
            "the data call for no gains, or the model is too poor to tell, so they are left alone"
        )
    return "; ".join(map(_described, gains.terms))


def _described(term: Term) -> str:
    size = f"{term.rms:.2g}°" if term.kind == "phase" else f"{100 * term.rms:.2g}%"
    when = "for the whole time" if term.seconds is None else f"every {term.seconds:.4g} s"
    return f"{term.kind}s of {size} rms {when}" + " by part of the band" * term.by_part

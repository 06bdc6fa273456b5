"""The samples of one Stokes parameter, sorted by band and pointing, with their weights."""

import logging
import math
import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.correlations import recipe
from muffin_task.formats.measurement_set.main_table import LOSSES, Chunk, MeasurementSet
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.operators.convolution import shape_of
from muffin_task.options.imaging import Imaging
from muffin_task.options.imaging_kinds import parse_taper
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.directions.phase_centres import turned
from muffin_task.visibilities.holding.spool import SAMPLE, Spool
from muffin_task.visibilities.holding.weighting import Weighting

logger = logging.getLogger(__name__)

# Stored checkpoints hold a checksum of each sample's uvw, value and weight, which come first.
_CHECKED_BYTES = 40
_COUNTED = 1 << 18  # samples, from which the number of all is estimated


class Samples:
    """Of this rank's bands. Creating it reads the Measurement Sets, once."""

    def __init__(
        self,
        dataset: Dataset,
        imaging: Imaging,
        stokes: str,
        share: Share,
        spool: Spool,
        team: Team,
        most: float = math.inf,
    ) -> None:
        """If the sets hold more than about ``most`` samples, random rows are taken."""
        self._dataset, self._share, self._spool = dataset, share, spool
        pointings, frequencies = dataset.pointings, dataset.bands.frequencies
        weighting = partial(
            Weighting,
            imaging.weighting,
            imaging.robust or 0.0,
            cell=pointings.cell,
            taper=parse_taper(imaging.taper) if imaging.taper else None,
            bandwidth=2 * float(np.ptp(frequencies)) / (frequencies.max() + frequencies.min()),
        )
        self._shapes = [shape_of(pointing.box) for pointing in pointings.all]
        self.checksums, self.counts = [0] * len(share.own), [0] * len(share.own)
        self._load(stokes, most)

        def weigh(band: int) -> list[tuple[float, float, float]]:
            return [self._weigh((band, n), weighting(s)) for n, s in enumerate(self._shapes)]

        self._natural, sums, squares = np.transpose(
            np.array(team.map(weigh, range(len(share.own)))), (2, 0, 1)
        )
        if not share.any(sums):
            raise InputError(f"the taper {imaging.taper} leaves no baseline any weight")
        # Pointings count by their sensitivity, whatever the weighting makes of each one's sum.
        natural = self._natural * (sums > 0)
        self.sums = natural * _ratio(sums.sum(axis=1), natural.sum(axis=1))[:, None]
        self._scales = _ratio(self.sums, sums)
        self.squares = squares * self._scales**2  # the sums of imaging weight² / own weight

    def batches(self, band: int, pointing: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """With their imaging weights, which add up to `sums`."""
        for samples in self._spool.batches((band, pointing), math.prod(self._shapes[pointing])):
            yield samples, samples["imaging"] * self._scales[band, pointing]

    def shortest(self, band: int, pointing: int, count: int) -> np.ndarray:
        """The uvw of that many samples."""
        found = np.empty((0, 3))
        for samples in self._spool.pieces((band, pointing)):
            found = np.concatenate([found, samples["uvw"]])
            if len(found) > count:
                found = found[np.argpartition(found[:, 0] ** 2 + found[:, 1] ** 2, count)[:count]]
        return found

    def typical_weight(self, band: int) -> float:
        """The mean of the data's own."""
        return float(self._natural[band].sum() / self.counts[band])

    def _weigh(self, key: tuple[int, int], weighting: Weighting) -> tuple[float, float, float]:
        """Returns the sums of the data's own weights, of the imaging weights, and `squares`."""
        for samples in self._spool.batches(key, math.prod(self._shapes[key[1]])):
            weighting.count(samples["uvw"], samples["weight"])
        sums = [0.0]
        squares = [0.0]

        def apply(samples: np.ndarray) -> None:
            samples["imaging"] = weighting.apply(samples["uvw"], samples["weight"])
            sums.append(float(samples["imaging"].sum()))
            squares.append(float(np.sum(samples["imaging"] ** 2 / samples["weight"])))

        self._spool.update(key, apply)
        return weighting.natural_sum, sum(sums), sum(squares)

    def _load(self, stokes: str, most: float) -> None:
        dataset = self._dataset
        counts = np.zeros(len(LOSSES) + 2, int)  # then those within the cube, and those kept
        for ms, window, wanted in _windows_with(dataset, stokes, self._share.own):
            part = dataset.sampled_part(ms, window, most)
            for chunk in ms.chunks(window, wanted, stokes, part):
                counts += [*chunk.survivors, *self._sort(ms, window, wanted, chunk)]
        *survivors, within, kept = np.sum(self._share.ranks.gather(counts), axis=0).tolist()
        advice = f"the data suit pixels of {dataset.suggested_cell:g} arcsec"
        if not within:
            causes = [*LOSSES, "no unflagged channel lies within the cube"]
            cause = causes[[*survivors, 0].index(0)].format(column=dataset.columns)
            raise InputError(f"there is nothing to image in {dataset.name}: {cause}")
        if not kept:
            raise InputError(f"the pixels are too large for every baseline; {advice}")
        if kept < within:
            logger.warning(
                "%.2g%% of the samples are left out, being too fine for the pixels; %s",
                100 * (1 - kept / within),
                advice,
            )
        logger.info(
            "Stokes %s of %s: %d samples in %d bands%s",
            stokes,
            dataset.columns,
            kept,
            self._share.bands,
            f" and {count} pointings" if (count := len(dataset.pointings.all)) > 1 else "",
        )

    def _sort(
        self, ms: MeasurementSet, window: Window, wanted: np.ndarray, chunk: Chunk
    ) -> np.ndarray:
        """Returns how many samples lie within the cube, and how many of those are kept."""
        counts, own, dataset = np.zeros(2, int), self._share.own, self._dataset
        runs = list(pointing_runs(dataset, ms, window, chunk.fields))
        per_metre = window.frequencies[wanted] / speed_of_light
        for portion in dataset.spectral.portions(ms, window, wanted, chunk.times, own):
            weights = chunk.weights[:, portion.channels] * portion.shares
            for chosen, pointing, rotation in runs:
                rows, places = np.nonzero(weights[chosen])
                rows, channels = chosen[rows], portion.channels[places]
                samples = np.zeros(len(rows), SAMPLE)
                samples["uvw"], phases = turned(
                    chunk.uvw[rows] * per_metre[channels, None], rotation
                )
                samples["value"] = chunk.values[rows, channels] * phases
                samples["weight"], samples["offset"] = (
                    weights[rows, places],
                    portion.offsets[rows, places],
                )
                counts += len(samples), self._keep(portion.band - own.start, pointing, samples)
        return counts

    def _keep(self, band: int, pointing: int, samples: np.ndarray) -> int:
        u, v, _ = np.abs(samples["uvw"]).T
        if not (is_coarse := np.maximum(u, v) * self._dataset.pointings.cell < 0.5).all():
            samples = samples[is_coarse]
        checked = samples.view(np.uint8).reshape(-1, SAMPLE.itemsize)[:, :_CHECKED_BYTES]
        self.checksums[band] = zlib.crc32(checked.tobytes(), self.checksums[band])
        self.counts[band] += len(samples)
        self._spool.append((band, pointing), samples)
        return len(samples)


def estimate_samples(dataset: Dataset, stokes: str) -> float:
    """How many all bands hold. Flags make them fewer, and channels that two bands share more."""
    bands = range(len(dataset.bands.frequencies))
    count = 0.0
    for ms, window, wanted in _windows_with(dataset, stokes, bands):
        part = dataset.sampled_part(ms, window, _COUNTED)
        for chunk in ms.chunks(window, wanted, stokes, part):
            for portion in dataset.spectral.portions(ms, window, wanted, chunk.times, bands):
                weights = chunk.weights[:, portion.channels] * portion.shares
                count += np.count_nonzero(weights) / part
    return count


def _windows_with(
    dataset: Dataset, stokes: str, bands: range
) -> Iterator[tuple[MeasurementSet, Window, np.ndarray]]:
    for ms, window, wanted in dataset.spectral.windows_of(bands):
        if recipe(window.correlations, stokes).any():
            yield ms, window, wanted


def pointing_runs(
    dataset: Dataset, ms: MeasurementSet, window: Window, fields: np.ndarray
) -> Iterator[tuple[np.ndarray, int, np.ndarray | None]]:
    """The rows of a chunk that share a pointing and a rotation, with those two."""
    unturned: dict[int, list[int]] = {}
    for field in np.unique(fields).tolist():
        if (pointing := dataset.pointings.index(ms, field, window.description)) is None:
            continue
        if (rotation := dataset.pointings.rotation(ms, field)) is None:
            unturned.setdefault(pointing, []).append(field)
        else:
            yield np.flatnonzero(fields == field), pointing, rotation
    for pointing, numbers in unturned.items():
        yield np.flatnonzero(np.isin(fields, numbers)), pointing, None


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)

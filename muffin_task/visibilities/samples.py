"""The samples of one Stokes parameter, sorted by band and pointing, with their weights."""

import logging
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from muffin_task.deconvolution.norms import ratio_or_zero
from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.main_table import LOSSES, Chunk, MeasurementSet
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.operators.convolution import shape_of
from muffin_task.options.imaging import Imaging
from muffin_task.options.imaging_kinds import parse_taper
from muffin_task.runtime.pulse import Pulse
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.holding.shelf import Shelf
from muffin_task.visibilities.holding.sorting import sort_chunk, windows_with
from muffin_task.visibilities.holding.spool import Spool
from muffin_task.visibilities.holding.weighting import Weighting

logger = logging.getLogger(__name__)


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
        pulse: Pulse | None = None,
    ) -> None:
        """If the sets hold more than about ``most`` samples, random rows are taken."""
        self._dataset = dataset
        self._share = share
        self.spool = spool
        self.pulse = pulse or Pulse()
        pointings = dataset.pointings
        frequencies = dataset.bands.frequencies
        bands = range(len(share.own))
        self.shapes = [shape_of(pointing.box) for pointing in pointings.all]
        self.counts = np.zeros((len(bands), len(self.shapes)), int)  # by band and pointing
        self.correct: Callable[[Block], Block] | None = None  # removes the antennas' gains
        self.times = {ms.path: np.empty(0) for ms in dataset.sets}  # of all ranks, sorted
        self._shelves = [[Shelf(spool) for _ in self.shapes] for _ in bands]
        with self.pulse.passing("reading"):
            self._load(stokes, most)

        weighting = partial(
            Weighting,
            imaging.weighting,
            imaging.robust or 0.0,
            cell=pointings.cell,
            taper=parse_taper(imaging.taper) if imaging.taper else None,
            bandwidth=2 * float(np.ptp(frequencies)) / (frequencies.max() + frequencies.min()),
        )
        self._weightings: dict[tuple[int, int], Weighting] = {}

        def weigh(band: int) -> list[tuple[float, float, float]]:
            return [self._weigh(band, n, weighting(s)) for n, s in enumerate(self.shapes)]

        found = self.pulse.map("weighting", team, weigh, bands)
        self._natural, sums, squares = np.transpose(np.array(found), (2, 0, 1))
        if not share.any(sums):
            raise InputError(f"the taper {imaging.taper} leaves no baseline any weight")
        # Pointings count by their sensitivity, whatever the weighting makes of each one's sum.
        natural = self._natural * (sums > 0)
        self.sums = natural * ratio_or_zero(sums.sum(axis=1), natural.sum(axis=1))[:, None]
        self._scales = ratio_or_zero(self.sums, sums)
        self.squares = squares * self._scales**2  # the sums of imaging weight² / own weight

    def pointings_in(self, band: int) -> list[int]:
        return np.flatnonzero(self.sums[band]).tolist()

    def batches(self, band: int, pointing: int) -> Iterator[Block]:
        """Their imaging weights add up to `sums`."""
        for block in self._natural_batches(band, pointing):
            weighting = self._weightings[band, pointing]
            imaging = weighting.apply(block.uvw, block.weights, block.per_metre)
            imaging *= self._scales[band, pointing]
            block = replace(block, imaging=imaging)
            yield block if self.correct is None else self.correct(block)

    def unshared(self, band: int, block: Block) -> Block:
        """With the inverse variances as weights, of which a line cube's bands have only shares."""
        bands = self._dataset.bands
        if not bands.is_grid:
            return block
        number = self._share.own[band]
        middle = float(bands.frequencies[number])
        frequencies = middle * (1 + block.offsets(middle, np.dtype(float)))
        shares = bands.shares(number, frequencies, block.rows["width"].clip(1e-3)[:, None])
        return replace(block, weights=block.weights / np.where(shares, shares, 1).astype("f4"))

    def checksums(self) -> np.ndarray:
        """``(band, 3)``: of the baselines, the values and the weights."""
        sums = np.zeros((len(self.counts), 3), int)
        for band, pointing in np.argwhere(self.counts).tolist():
            for block in self._shelves[band][pointing].blocks():
                self.pulse(block.values.size)
                for index, array in enumerate((block.uvw, block.values, block.weights)):
                    sums[band, index] = zlib.crc32(array.data, sums[band, index])
        return sums

    def shortest(self, band: int, pointing: int, count: int) -> np.ndarray:
        """The uvw of that many samples, in wavelengths."""
        found = np.empty((0, 3))
        for block in self._natural_batches(band, pointing):
            uvw = block.uvw
            lowest = block.per_metre[np.argmax(block.weights > 0, axis=1)]
            block = block.of_rows(_least(np.hypot(uvw[:, 0], uvw[:, 1]) * lowest, count))
            waves = block.uvw[:, None] * block.per_metre[:, None]
            found = np.concatenate([found, waves[block.weights > 0]])
            found = found[_least(np.hypot(found[:, 0], found[:, 1]), count)]
        return found

    def typical_weight(self, band: int) -> float:
        """The mean of the data's own."""
        return float(self._natural[band].sum() / self.counts[band].sum())

    def _natural_batches(self, band: int, pointing: int) -> Iterator[Block]:
        for block in self._shelves[band][pointing].batches(math.prod(self.shapes[pointing])):
            self.pulse(block.values.size)
            yield block

    def _weigh(self, band: int, pointing: int, weighting: Weighting) -> tuple[float, float, float]:
        """Returns the sums of the data's own weights, of the imaging weights, and `squares`."""
        if self.counts[band, pointing]:
            self._weightings[band, pointing] = weighting
        for block in self._natural_batches(band, pointing):
            weighting.count(block.uvw, block.weights, block.per_metre)
        total = squares = 0.0
        for block in self._natural_batches(band, pointing):
            imaging = weighting.apply(block.uvw, block.weights, block.per_metre)
            total += float(imaging.sum(dtype=float))
            imaging *= ratio_or_zero(imaging, self.unshared(band, block).weights)
            squares += float(imaging.sum(dtype=float))
        return weighting.natural_sum, total, squares

    def _load(self, stokes: str, most: float) -> None:
        dataset = self._dataset
        counts = np.zeros(len(LOSSES) + 2, int)  # then those within the cube, and those kept
        for ms, window, wanted in windows_with(dataset, stokes, self._share.own):
            part = dataset.sampled_part(ms, window, most)
            for chunk in ms.chunks(window, wanted, stokes, part):
                counts += [*chunk.survivors, *self._sort(ms, window, wanted, chunk)]
                self.pulse(chunk.values.size)
        for path, times in self.times.items():
            self.times[path] = np.unique(np.concatenate(self._share.ranks.gather(times)))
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
        if (zeros := survivors[-2] - survivors[-1]) > 0:
            logger.warning(
                "%.2g%% of the unflagged samples are exactly zero, as where a calibration had no "
                "solution, and are left out",
                100 * zeros / survivors[-2],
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
        counts = np.zeros(2, int)
        own = self._share.own
        for run in sort_chunk(self._dataset, ms, window, wanted, chunk, own):
            rows = self.spool.keep(run.rows)
            self.times[ms.path] = np.union1d(self.times[ms.path], run.rows["time"])
            for piece in run.pieces:
                counts += piece.within, piece.kept
                band = piece.band - own.start
                self.counts[band, run.pointing] += piece.kept
                if piece.kept:
                    self._shelves[band][run.pointing].add(rows, piece.frequencies, piece.packed)
        return counts


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """The indices of that many."""
    return np.argpartition(values, min(count, len(values) - 1))[:count]

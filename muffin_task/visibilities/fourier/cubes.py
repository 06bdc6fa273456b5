"""From the blocks of all pointings to the planes of a cube, and to their PSFs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from muffin_task.runtime.cold import cold_zeros
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.directions.mosaic import Mosaic, View
from muffin_task.visibilities.fourier.gridding import Gridder
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.samples import Samples

# What is to be gridded of a band, a pointing and its view.
Batches = Callable[[int, int, View | None], Iterable[Block]]


class Cubes:
    """Of this rank's bands. A pointing keeps its part in a mosaic, whatever weight it has lost."""

    def __init__(
        self, dataset: Dataset, samples: Samples, dtype: np.dtype, share: Share, team: Team
    ) -> None:
        pointings = dataset.pointings
        self._samples = samples
        self._team = team
        self._shape = pointings.shape
        self._dtype = dtype
        self._bands = range(len(share.own))
        threads = max(1, team.threads // len(share.own))
        self.gridders = [
            Gridder(shape, pointings.cell, dtype, threads, (y.start, x.start), self._shape)
            for shape, (y, x) in zip(samples.shapes, (p.box for p in pointings.all), strict=True)
        ]
        self.mosaic = Mosaic(pointings, dataset.bands.frequencies[share.slice], samples.sums, dtype)

    def image(self, batches: Batches, slack: float) -> np.ndarray:
        cube = cold_zeros((len(self._bands), *self._shape), self._dtype)

        def add_band(band: int) -> None:
            live = self._samples.pointings_in(band)
            plane = np.zeros(self._shape, self._dtype)
            for pointing, view in zip(live, self.mosaic.views(band, live), strict=True):
                gridder = self.gridders[pointing]
                image = self._grid(gridder, band, pointing, batches(band, pointing, view), slack)
                plane[gridder.box] += image if view is None else view.factor * image
            cube[band] = plane

        self._samples.pulse.map("gridding", self._team, add_band, self._bands)
        return cube

    def psf(
        self, batches: Batches, old: np.ndarray | None = None, changed: Sequence[int] = ()
    ) -> np.ndarray:
        """Of twice the size. Given an ``old`` one, only the ``changed`` bands are gridded."""
        cube = cold_zeros((len(self._bands), *(2 * n for n in self._shape)), self._dtype)

        def add_band(band: int) -> None:
            cube[band] = self._psf(batches, band) if old is None or band in changed else old[band]

        self._samples.pulse.map("gridding", self._team, add_band, self._bands)
        return cube

    def _psf(self, batches: Batches, band: int) -> np.ndarray:
        mosaic = self.mosaic
        height, width = self._shape
        psf = np.zeros((2 * height, 2 * width), self._dtype)
        for pointing in self._samples.pointings_in(band):
            y, x = self.gridders[pointing].shape
            wide = replace(self.gridders[pointing], shape=(2 * y, 2 * x), origin=(0, 0), whole=None)
            blocks = map(_of_a_point, batches(band, pointing, None))
            image = self._grid(wide, band, pointing, blocks, 1)
            psf[height - y : height + y, width - x : width + x] += image
        if not mosaic.is_lone and mosaic.totals[band]:
            psf *= mosaic.psf_envelope(band)
        psf /= psf[height, width] or 1
        return psf

    def _grid(
        self, gridder: Gridder, band: int, pointing: int, blocks: Iterable[Block], slack: float
    ) -> np.ndarray:
        image = np.zeros(gridder.shape, self._dtype)
        whole = float(self._samples.sums[band, pointing])
        kept = 0.0
        for block in blocks:
            weights = block.imaging.astype(self._dtype)
            kept += float(weights.sum(dtype=float))
            weights /= self.mosaic.totals[band]
            image += gridder.image(block.uvw, weights * block.values, slack, block.per_metre)
        image *= whole / (kept or whole)
        return image


def _of_a_point(block: Block) -> Block:
    """With the w term a PSF would be right at the phase centre, and worse everywhere else."""
    rows = block.rows.copy()
    rows["uvw"][:, 2] = 0
    return replace(block, rows=rows, values=np.ones(block.values.shape, np.complex64))

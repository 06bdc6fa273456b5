"""What the gridder is given: the samples themselves, or averages where those are far fewer."""

import math
from collections.abc import Iterator

import numpy as np

from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.directions.mosaic import Mosaic, View
from muffin_task.visibilities.fourier.cubes import Batches
from muffin_task.visibilities.fourier.gridding import Gridder
from muffin_task.visibilities.holding.averaging import LOSS, Averages, reduction
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.holding.spool import Spool
from muffin_task.visibilities.samples import Samples

MANY = 1 << 23  # samples; fewer take no time that is worth an approximation
LEAST_REDUCTION = 4


class Griddable:
    """All ranks must create it. It holds one set of averages at a time."""

    def __init__(
        self, dataset: Dataset, samples: Samples, mosaic: Mosaic, share: Share, team: Team
    ) -> None:
        self._samples = samples
        self._mosaic = mosaic
        self._team = team
        self._share = share
        image = Gridder(dataset.pointings.shape, dataset.pointings.cell, np.dtype(np.float32))
        self._corner = np.abs(image.directions(np.zeros(1), np.zeros(1)))[:, 0]
        self._spool: Spool | None = None
        self.is_averaging = False

    def close(self) -> None:
        if self._spool is not None:
            self._spool.close()

    def average_if_worthwhile(self) -> None:
        """Judged on a batch of the middle band."""
        samples, share = self._samples, self._share
        counts = share.gather(samples.counts * (samples.sums > 0))
        pixels = (counts > 0) @ [math.prod(shape) for shape in samples.shapes]
        if counts.sum() < max(MANY, pixels.sum()):
            return
        live = np.flatnonzero(pixels)
        middle = int(live[len(live) // 2])
        factor = 0.0
        if middle in share.own:
            batches = samples.batches(middle - share.own.start, int(counts[middle].argmax()))
            factor = reduction(next(batches), self._corner)
        self.is_averaging = share.any([factor >= LEAST_REDUCTION])

    def of(self, batches: Batches) -> Batches:
        """If it is averaging, this goes through them at once, and earlier averages are gone."""
        if not self.is_averaging:
            return batches
        samples = self._samples
        self.close()
        self._spool = samples.spool.beside()
        averages = Averages(self._spool, self._corner)

        def average(band: int) -> None:
            live = samples.pointings_in(band)
            for pointing, view in zip(live, self._mosaic.views(band, live), strict=True):
                for block in batches(band, pointing, view):
                    averages.add(band, pointing, block)

        def stored(band: int, pointing: int, _: View | None) -> Iterator[Block]:
            for block in averages.batches(band, pointing, math.prod(samples.shapes[pointing])):
                samples.pulse(block.values.size)
                yield block

        samples.pulse.map("averaging", self._team, average, range(len(samples.sums)))
        return stored


def smearing(cube: np.ndarray) -> np.ndarray:
    """In each band, the most that averaging takes from any pixel."""
    y, x = (np.square(np.arange(n) / (n // 2) - 1, dtype=np.float32) for n in cube.shape[1:])
    losses = LOSS * np.maximum(y[:, None], x)
    return np.array([np.fmax.reduce(np.abs(plane) * losses, None, initial=0) for plane in cube])

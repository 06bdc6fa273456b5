"""A sky's visibilities for each batch of the samples, which a second pass may use again."""

from collections.abc import Iterator

import numpy as np

from muffin_task.visibilities.directions.mosaic import View
from muffin_task.visibilities.fourier.sky_model import SourceList
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.samples import Samples

_MOST_KEPT = 1 << 23  # samples; more are predicted anew, to spare the memory


class Predictions:
    """Threads may work on different bands at once."""

    def __init__(self, samples: Samples, sky: SourceList) -> None:
        self.samples = samples
        self.sky = sky
        self._kept: dict[tuple[int, int, int], np.ndarray] = {}

    def batches(
        self, band: int, pointing: int, view: View | None, is_last: bool = True
    ) -> Iterator[tuple[Block, np.ndarray]]:
        """The data, and what the sky gives in their place."""
        seen = self.sky.seen(band, pointing, view)
        for number, block in enumerate(self.samples.batches(band, pointing)):
            if (predicted := self._kept.pop((band, pointing, number), None)) is None:
                predicted = seen.in_block(block)
            if not is_last and self.samples.counts.sum() <= _MOST_KEPT:
                self._kept[band, pointing, number] = predicted
            yield block, predicted

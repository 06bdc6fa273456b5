"""A pass over the visibilities: what a sky leaves of them, without those that are faulty."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from muffin_task.deconvolution.misfit import Misfit
from muffin_task.visibilities.directions.mosaic import View
from muffin_task.visibilities.faults.losses import Losses
from muffin_task.visibilities.faults.outliers import find_faulty
from muffin_task.visibilities.fourier.predictions import Predictions
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.outside.sample import draw

_AUDITED = 1 << 16  # samples of a batch, beyond which only some are held against the noise


class Residuals:
    """`batches` makes the pass, once for each band and pointing. The rest is gathered on the way.

    This is the one place where the data meet the model, and so where they are mended.
    """

    def __init__(
        self,
        predictions: Predictions,
        variances: np.ndarray,
        losses: Losses | None,
        bands: int,
    ) -> None:
        """Without ``losses`` every sample keeps its weight. ``bands`` counts those of all ranks."""
        self.sky = predictions.sky
        self._predictions = predictions
        self._variances = variances
        self._losses = losses
        self._bands = bands
        self.misfits = [Misfit()] * len(variances)
        self.drawn: dict[tuple[int, int], list[Block]] = {}  # by band and pointing

    def batches(self, band: int, pointing: int, view: View | None) -> Iterator[Block]:
        samples = self._predictions.samples
        gridder = self.sky.gridders[pointing]
        variance = self._variances[band]
        drawn = self.drawn[band, pointing] = []
        for number, (data, predicted) in enumerate(self._predictions.batches(band, pointing, view)):
            block = replace(data, values=data.values - predicted)
            own = samples.unshared(band, data)
            if self._losses is not None:
                faulty = find_faulty(own, predicted, gridder)
                is_lost = faulty.silent | faulty.wild
                self._losses.mark((band, pointing, number), block, is_lost)
                block = block.without(is_lost)
            if variance > 0:
                kept = replace(block, weights=own.weights * (block.weights > 0))
                self.misfits[band] = self.misfits[band].plus(_misfit(kept, predicted, variance))
            seed = [self.sky.bands[band], pointing, number]
            drawn.append(draw(block, samples.counts[band].sum(), self._bands, seed))
            yield block


def _misfit(residual: Block, predicted: np.ndarray, variance: float) -> Misfit:
    some = np.s_[:: 1 + 2 * (predicted.size // _AUDITED)]
    weights = residual.weights[some]
    scale = weights[weights > 0] / (2 * variance)
    both = residual.values[some], predicted[some]
    return Misfit.of(*(scale * np.abs(values[weights > 0]) ** 2 for values in both))

"""The dirty cube, the PSF and the residuals of one Stokes parameter, in this rank's bands."""

import math
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from muffin_task.deconvolution.misfit import Audit, Misfit
from muffin_task.deconvolution.protocol import Cycle
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.sky.model import SkyModel
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.directions.mosaic import View
from muffin_task.visibilities.faults.thermal import unit_variances
from muffin_task.visibilities.fourier.cubes import Cubes
from muffin_task.visibilities.fourier.direct_sum import is_cheaper
from muffin_task.visibilities.fourier.sky_model import SourceList, list_sources
from muffin_task.visibilities.fourier.slopes import band_slopes
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.samples import Samples

_STREAM = 0x56495353  # keeps the probe apart from other numbers drawn with the same seed
_AUDITED = 1 << 16  # samples of a batch, beyond which only some are held against the noise
_SHORTEST = 64  # samples, which span the directions of the shortest baselines
_RESIDUAL_SLACK = 100  # its error is a part of the residual itself, not of the sky
_MOSAIC_PSF_ERROR = 0.1  # its sidelobes change from place to place by a good part of themselves


class Imager:
    def __init__(
        self, dataset: Dataset, samples: Samples, dtype: np.dtype, share: Share, team: Team
    ) -> None:
        self._dataset = dataset
        self._samples = samples
        self._share = share
        self._dtype = dtype
        self._bands = range(len(share.own))
        self._cubes = Cubes(dataset, samples, dtype, share, team)
        self.mosaic = self._cubes.mosaic
        self._audited: weakref.ref[np.ndarray] | None = None  # the model of the last residual
        self._misfits: list[Misfit] = []

    def first_cycle(self, seed: int | None) -> Cycle:
        """Without a seed it has no probe."""

        def data(band: int, pointing: int, _: View | None) -> Iterator[Block]:
            return self._samples.batches(band, pointing)

        def noise(band: int, pointing: int, view: View | None) -> Iterator[Block]:
            for block in data(band, pointing, view):
                yield _as_noise(block, randoms[band], self._samples.typical_weight(band))

        randoms = [np.random.default_rng([seed or 0, band, _STREAM]) for band in self._share.own]
        psf = self._cubes.psf(data)
        # Noise looks the same without the w term.
        probe = None if seed is None else self._cubes.image(noise, np.inf)
        dirty = self.mosaic.blank(self._cubes.image(data, 1))
        cycle = Cycle(dirty, psf, weights=self.mosaic.totals, probe=probe)
        return cycle if self.mosaic.is_lone else replace(cycle, psf_error=_MOSAIC_PSF_ERROR)

    def residual(self, sky: SkyModel, noise: np.ndarray | None = None) -> np.ndarray:
        """Errors far below the ``noise`` do not matter. All ranks must call it."""
        sources = self.sources(sky, self._is_worth_summing(len(sky.components)), noise)
        variances = self._variances
        misfits = [Misfit()] * len(self._bands)

        def left(band: int, pointing: int, view: View | None) -> Iterator[Block]:
            seen = sources.seen(band, pointing, view)
            frequency = self._dataset.bands.frequencies[self._share.own[band]]
            for block in self._samples.batches(band, pointing):
                offsets = block.offsets(frequency, self._dtype)
                predicted = seen.predict(block.uvw, offsets, block.per_metre)
                block = replace(block, values=block.values - predicted)
                if variances[band] > 0:
                    misfits[band] = misfits[band].plus(_misfit(block, predicted, variances[band]))
                yield block

        cube = self.mosaic.blank(self._cubes.image(left, 1 if noise is None else _RESIDUAL_SLACK))
        self._audited = weakref.ref(sky.pixels)
        self._misfits = misfits
        return cube

    def audit(self, sky: SkyModel) -> Audit:
        """All ranks must call it. It costs a pass unless the last residual was this model's."""
        if self._audited is None or self._audited() is not sky.pixels:
            self.residual(sky)
        # The mosaic's noise is that of the place where its weight is greatest.
        weights = self._samples.sums.sum(axis=1) * self.mosaic.totals
        squares = self._variances * self._samples.squares.sum(axis=1)
        thermal = np.sqrt(squares / np.where(weights > 0, weights, np.nan))
        return Audit(thermal, self._misfits, self._shortest())

    def _shortest(self) -> np.ndarray:
        """Of the middle band. A mosaic recovers shorter spacings than any of its baselines."""
        live = np.flatnonzero(self._share.gather(self.mosaic.totals))
        middle = int(live[len(live) // 2])
        if middle not in self._share.own or not self.mosaic.is_lone:
            return np.empty((0, 2))
        uvw = self._samples.shortest(middle - self._share.own.start, 0, _SHORTEST)
        return self._dataset.pointings.cell * np.column_stack([uvw[:, 1], -uvw[:, 0]])

    @cached_property
    def _variances(self) -> np.ndarray:
        return unit_variances(self._dataset, self._share)

    def sources(self, sky: SkyModel, is_exact: bool, noise: np.ndarray | None = None) -> SourceList:
        bands, share = self._dataset.bands, self._share
        live = np.flatnonzero(share.gather(self.mosaic.totals))

        def slopes_of(fluxes: np.ndarray) -> np.ndarray:
            if not bands.has_slopes:
                return np.zeros_like(fluxes)
            return band_slopes(fluxes, bands.frequencies, live, share)

        pixels, components = list_sources(sky, is_exact, slopes_of, share)
        noise = np.zeros(len(self._bands)) if noise is None else noise
        return SourceList(pixels, components, noise, self.mosaic, self._cubes.gridders)

    def _is_worth_summing(self, components: int) -> bool:
        """Rather than gridding their pixels, which takes two calls: for fluxes and for slopes."""
        samples = float(self._share.gather(self._samples.counts.sum(axis=1)).mean())
        is_cheap = is_cheaper(components // 2, samples, math.prod(self._dataset.pointings.shape))
        return is_cheap and self.mosaic.is_lone and self._dtype == np.float32


def _as_noise(block: Block, random: np.random.Generator, typical: float) -> Block:
    """With the variance 1 where a sample has that weight."""
    has_weight = block.weights > 0
    draws = random.standard_normal((np.count_nonzero(has_weight), 2)).view(complex)[:, 0]
    values = np.zeros(block.values.shape, np.complex64)
    values[has_weight] = draws * np.sqrt(typical / block.weights[has_weight])
    return replace(block, values=values)


def _misfit(residual: Block, predicted: np.ndarray, variance: float) -> Misfit:
    some = np.s_[:: 1 + 2 * (predicted.size // _AUDITED)]
    weights = residual.weights[some]
    scale = weights[weights > 0] / (2 * variance)
    both = residual.values[some], predicted[some]
    return Misfit.of(*(scale * np.abs(values[weights > 0]) ** 2 for values in both))

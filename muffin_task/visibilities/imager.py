"""The dirty cube, the PSF and the residuals of one Stokes parameter, in this rank's bands."""

import math
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from muffin_task.deconvolution.misfit import Audit, Misfit
from muffin_task.deconvolution.protocol import Cycle
from muffin_task.runtime.cold import cold_zeros
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.sky.model import SkyModel
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.directions.mosaic import Mosaic, View
from muffin_task.visibilities.faults.thermal import unit_variances
from muffin_task.visibilities.fourier.direct_sum import is_cheaper
from muffin_task.visibilities.fourier.gridding import Gridder
from muffin_task.visibilities.fourier.sky_model import SourceList, list_sources
from muffin_task.visibilities.fourier.slopes import band_slopes
from muffin_task.visibilities.samples import Samples

_STREAM = 0x56495353  # keeps the probe apart from other numbers drawn with the same seed
_AUDITED = 1 << 16  # samples of a batch, beyond which only some are held against the noise
_SHORTEST = 64  # samples, which span the directions of the shortest baselines
_RESIDUAL_SLACK = 100  # its error is a part of the residual itself, not of the sky
_MOSAIC_PSF_ERROR = 0.1  # its sidelobes change from place to place by a good part of themselves

# Of a band, a pointing, its view and a batch of its samples: what is to be gridded.
Values = Callable[[int, int, View | None, np.ndarray], np.ndarray]


class Imager:
    def __init__(
        self, dataset: Dataset, samples: Samples, dtype: np.dtype, share: Share, team: Team
    ) -> None:
        self._dataset, self._samples, self._share, self._team = dataset, samples, share, team
        pointings, threads = dataset.pointings, max(1, team.threads // len(share.own))
        self._bands, self._shape, self._dtype = range(len(share.own)), pointings.shape, dtype
        self._gridders = [
            Gridder(
                (y.stop - y.start, x.stop - x.start),
                pointings.cell,
                dtype,
                threads,
                (y.start, x.start),
                self._shape,
            )
            for y, x in (pointing.box for pointing in pointings.all)
        ]
        self.mosaic = Mosaic(pointings, dataset.bands.frequencies[share.slice], samples.sums, dtype)
        self._audited: weakref.ref[np.ndarray] | None = None  # the model of the last residual
        self._misfits: list[Misfit] = []

    def first_cycle(self, seed: int | None) -> Cycle:
        """Without a seed it has no probe."""

        def noise(band: int, _: int, __: View | None, samples: np.ndarray) -> np.ndarray:
            thermal = randoms[band].standard_normal((len(samples), 2)).view(complex)[:, 0]
            return thermal * np.sqrt(self._samples.typical_weight(band) / samples["weight"])

        randoms = [np.random.default_rng([seed or 0, band, _STREAM]) for band in self._share.own]
        psf = cold_zeros((len(self._bands), *(2 * n for n in self._shape)), self._dtype)
        self._team.map(lambda band: psf.__setitem__(band, self._psf(band)), self._bands)
        # Noise looks the same without the w term.
        probe = None if seed is None else self._image(noise, np.inf)
        dirty = self.mosaic.blank(self._image(lambda *given: given[-1]["value"], 1))
        cycle = Cycle(dirty, psf, weights=self.mosaic.totals, probe=probe)
        return cycle if self.mosaic.is_lone else replace(cycle, psf_error=_MOSAIC_PSF_ERROR)

    def residual(self, sky: SkyModel, noise: np.ndarray | None = None) -> np.ndarray:
        """Errors far below the ``noise`` do not matter. All ranks must call it."""
        sources = self.sources(sky, self._is_worth_summing(len(sky.components)), noise)
        variances = self._variances
        misfits = [Misfit()] * len(self._bands)

        def left(band: int, pointing: int, view: View | None, samples: np.ndarray) -> np.ndarray:
            seen = sources.seen(band, pointing, view)
            predicted = seen.predict(samples["uvw"], samples["offset"])
            residual = samples["value"] - predicted
            if variances[band] > 0:
                some = np.s_[:: 1 + 2 * (len(samples) // _AUDITED)]
                scale = samples["weight"][some] / (2 * variances[band])
                powers = (scale * np.abs(values[some]) ** 2 for values in (residual, predicted))
                misfits[band] = misfits[band].plus(Misfit.of(*powers))
            return residual

        cube = self.mosaic.blank(self._image(left, 1 if noise is None else _RESIDUAL_SLACK))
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
        return SourceList(pixels, components, noise, self.mosaic, self._gridders)

    def _is_worth_summing(self, components: int) -> bool:
        """Rather than gridding their pixels, which takes two calls: for fluxes and for slopes."""
        samples = float(self._share.gather(self._samples.counts).mean())
        is_cheap = is_cheaper(components // 2, samples, math.prod(self._shape))
        return is_cheap and self.mosaic.is_lone and self._dtype == np.float32

    def _image(self, values: Values, slack: float) -> np.ndarray:
        cube = cold_zeros((len(self._bands), *self._shape), self._dtype)

        def add_band(band: int) -> None:
            live, plane = (
                np.flatnonzero(self._samples.sums[band]).tolist(),
                np.zeros(self._shape, self._dtype),
            )
            for pointing, view in zip(live, self.mosaic.views(band, live), strict=True):
                gridder = self._gridders[pointing]
                for samples, weights in self._samples.batches(band, pointing):
                    weights /= self.mosaic.totals[band]
                    weighted = weights * values(band, pointing, view, samples)
                    image = gridder.image(samples["uvw"], weighted, slack)
                    plane[gridder.box] += image if view is None else view.factor * image
            cube[band] = plane

        self._team.map(add_band, self._bands)
        return cube

    def _psf(self, band: int) -> np.ndarray:
        mosaic, (height, width) = self.mosaic, self._shape
        psf = np.zeros((2 * height, 2 * width), self._dtype)
        for index in np.flatnonzero(self._samples.sums[band]).tolist():
            y, x = self._gridders[index].shape
            gridder = replace(
                self._gridders[index], shape=(2 * y, 2 * x), origin=(0, 0), whole=None
            )
            for samples, weights in self._samples.batches(band, index):
                # With the w term it would be right at the phase centre, and worse everywhere else.
                image = gridder.image(samples["uvw"] * [1, 1, 0], weights / mosaic.totals[band])
                psf[height - y : height + y, width - x : width + x] += image
        if not mosaic.is_lone and mosaic.totals[band]:
            psf *= mosaic.psf_envelope(band)
        psf /= psf[height, width] or 1
        return psf

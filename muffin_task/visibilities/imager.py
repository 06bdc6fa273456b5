"""The visibilities as the major loop sees them: a sky goes in, and its residual cube comes out."""

import math
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.misfit import Audit, Misfit
from muffin_task.deconvolution.noise import band_levels
from muffin_task.deconvolution.protocol import Cycle
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.sky.model import SkyModel
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.directions.mosaic import View
from muffin_task.visibilities.faults.losses import NOTICEABLE, Losses
from muffin_task.visibilities.faults.thermal import unit_variances
from muffin_task.visibilities.fourier.cubes import Batches, Cubes
from muffin_task.visibilities.fourier.direct_sum import is_cheaper
from muffin_task.visibilities.fourier.griddable import Griddable, smearing
from muffin_task.visibilities.fourier.predictions import Predictions
from muffin_task.visibilities.fourier.sky_model import NEGLIGIBLE, Outside, SourceList, list_sources
from muffin_task.visibilities.fourier.slopes import band_slopes
from muffin_task.visibilities.holding.blocks import Block
from muffin_task.visibilities.outside.outsiders import Outsiders
from muffin_task.visibilities.outside.sample import Sample
from muffin_task.visibilities.residuals import Residuals
from muffin_task.visibilities.samples import Samples
from muffin_task.visibilities.selfcal.calibration import Calibration

_STREAM = 0x56495353  # keeps the probe apart from other numbers drawn with the same seed
_SHORTEST = 64  # samples, which span the directions of the shortest baselines
_RESIDUAL_SLACK = 100  # its error is a part of the residual itself, not of the sky
_MOSAIC_PSF_ERROR = 0.1  # its sidelobes change from place to place by a good part of themselves
_MATERIAL = 0.05  # of a band's noise; sidelobes so weak are not worth another pass
_NOISY = 1.03  # times the thermal noise, which is itself measured to about that


class _Pass(NamedTuple):
    """The last one over all samples."""

    residuals: Residuals
    batches: Batches  # what was gridded
    smearing: np.ndarray  # by band, the error that averages leave when a model fits its residual


class Imager:
    """Of one Stokes parameter, in this rank's bands. All ranks must call its methods together."""

    def __init__(
        self,
        dataset: Dataset,
        samples: Samples,
        dtype: np.dtype,
        share: Share,
        team: Team,
        losses: Losses | None = None,
        outsiders: Outsiders | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        """It keeps up to date the outliers in ``losses``, the ``outsiders``, and the gains."""
        self._team = team
        self._calibration = calibration
        # As `Mending` has them.
        self.has_changed = self.is_rough = False
        self.solves_gains = calibration is not None
        self._dataset = dataset
        self._samples = samples
        self._share = share
        self._dtype = dtype
        self._losses = losses
        self._outsiders = outsiders
        self._cubes = Cubes(dataset, samples, dtype, share, team)
        self.mosaic = self._cubes.mosaic
        self._griddable = Griddable(dataset, samples, self.mosaic, share, team)
        self._psf: np.ndarray | None = None
        self._pass: _Pass | None = None
        self._audited: weakref.ref[np.ndarray] | None = None  # the model of the last residual

    def close(self) -> None:
        self._griddable.close()

    def first_cycle(self, seed: int | None, may_average: bool = False) -> Cycle:
        """Without a seed it has no probe."""
        if may_average:
            self._griddable.average_if_worthwhile()
        data = self._griddable.of(lambda band, pointing, _: self._samples.batches(band, pointing))

        def noise(band: int, pointing: int, view: View | None) -> Iterator[Block]:
            for block in data(band, pointing, view):
                yield _as_noise(block, randoms[band], self._samples.typical_weight(band))

        randoms = [np.random.default_rng([seed or 0, band, _STREAM]) for band in self._share.own]
        self._psf = self._cubes.psf(data)
        # Noise looks the same without the w term.
        probe = None if seed is None else self._cubes.image(noise, np.inf)
        dirty = self.mosaic.blank(self._cubes.image(data, 1))
        cycle = Cycle(dirty, self._psf, weights=self.mosaic.totals, probe=probe)
        return cycle if self.mosaic.is_lone else replace(cycle, psf_error=_MOSAIC_PSF_ERROR)

    def residual(self, sky: SkyModel, noise: np.ndarray | None = None) -> np.ndarray:
        """Errors far below the ``noise`` do not matter."""
        slack = 1 if noise is None else _RESIDUAL_SLACK
        sources = self.sources(sky, self._is_worth_summing(len(sky.components)), noise)
        self._audited = weakref.ref(sky.pixels)
        self.has_changed = False
        cube = self._from_averages(sources, slack)
        if cube is None:
            cube = self._from_samples(sources, slack)
        if self._revise_outsiders(sources, cube):
            del cube
            self.has_changed = True
            cube = self._from_samples(sources._replace(outside=self._outside()), slack)
        return cube

    def psf(self) -> np.ndarray:
        """For the weights of the last residual. It is the same array until they change."""
        assert self._psf is not None
        if self._losses and self._pass and (changed := self._losses.take_changed()):
            batches = self._pass.batches if self._griddable.is_averaging else self._kept
            self._psf = self._cubes.psf(batches, self._psf, changed)
        return self._psf

    def mended(self, first: Cycle) -> Cycle:
        """With the last residual's weights and gains, and without the sources outside the image."""
        has_lost = self._losses is not None and self._share.any(self._losses.shares > NOTICEABLE)
        first = replace(first, psf=self.psf())
        has_gains = self._calibration is not None and self._calibration.gains
        if self._pass is None or not (has_lost or has_gains or self._outside()):
            return first
        sky = self._pass.residuals.sky.beyond_image()
        self._pass = self._audited = None

        def data(band: int, pointing: int, view: View | None) -> Iterator[Block]:
            seen = sky.seen(band, pointing, view)
            for block in self._kept(band, pointing, view):
                yield replace(block, values=block.values - seen.in_block(block))

        dirty = self._cubes.image(self._griddable.of(data), 1)
        return replace(first, residual=self.mosaic.blank(dirty))

    def audit(self, sky: SkyModel) -> Audit:
        """It costs a pass unless the last residual was this model's."""
        if self._audited is None or self._audited() is not sky.pixels:
            self.residual(sky)
        assert self._pass is not None
        misfits = self._pass.residuals.misfits
        return Audit(self.thermal(), misfits, self._shortest(), self._samples.correct is not None)

    def sources(self, sky: SkyModel, is_exact: bool, noise: np.ndarray | None = None) -> SourceList:
        bands, share = self._dataset.bands, self._share
        live = self._live_bands()

        def slopes_of(fluxes: np.ndarray) -> np.ndarray:
            if not bands.has_slopes:
                return np.zeros_like(fluxes)
            return band_slopes(fluxes, bands.frequencies, live, share)

        return SourceList(
            *list_sources(sky, is_exact, slopes_of, share),
            outside=self._outside(),
            bands=share.own,
            frequencies=bands.frequencies[share.slice],
            noise=np.zeros(len(share.own)) if noise is None else noise,
            mosaic=self.mosaic,
            gridders=self._cubes.gridders,
        )

    def _live_bands(self) -> np.ndarray:
        return np.flatnonzero(self._share.gather(self.mosaic.totals))

    def _outside(self) -> Outside | None:
        return None if self._outsiders is None else self._outsiders.listed(self._share.slice)

    def _kept(self, band: int, pointing: int, _: View | None) -> Iterator[Block]:
        return (self._losses or self._samples).batches(band, pointing)

    def _from_samples(self, sky: SourceList, slack: float) -> np.ndarray:
        self._pass = None
        predictions = Predictions(self._samples, sky)
        if (calibration := self._calibration) is None:
            return self._one_pass(predictions, slack)
        had_gains = bool(calibration.gains)
        variance = self._share.median(self._variances)
        calibration.solve(predictions, variance, self.is_rough, self._share, self._team)
        cube = self._one_pass(predictions, slack)
        # Such a model is made of errors, and gains would bend the data until it looks like sky.
        if calibration.gains and self._misfit().is_unexplained:
            del cube
            calibration.gains = {}
            cube = self._one_pass(predictions, slack)
        calibration.log()
        self.has_changed |= had_gains or bool(calibration.gains)
        return cube

    def _misfit(self) -> Misfit:
        """Of all bands in the last pass."""
        assert self._pass is not None
        sums = self._share.gather(np.array(self._pass.residuals.misfits))
        return Misfit(*sums.sum(axis=0).tolist())

    def _one_pass(self, predictions: Predictions, slack: float) -> np.ndarray:
        residuals = Residuals(predictions, self._variances, self._losses, self._share.bands)
        batches = self._griddable.of(residuals.batches)
        cube = self.mosaic.blank(self._cubes.image(batches, slack))
        errors = smearing(cube) if self._griddable.is_averaging else np.full(len(cube), np.inf)
        self._pass = _Pass(residuals, batches, errors)
        self.has_changed |= self._losses is not None and self._share.any(self._losses.has_changed)
        return cube

    def _from_averages(self, sky: SourceList, slack: float) -> np.ndarray | None:
        """From the last pass's, which smear only what the model has changed; None if too much."""
        last = self._pass
        allowed = NEGLIGIBLE * sky.noise
        if last is None or self._calibration or self._share.any(last.smearing > allowed):
            return None

        def left(band: int, pointing: int, view: View | None) -> Iterator[Block]:
            blocks = last.batches(band, pointing, view)
            return sky.in_place_of(last.residuals.sky, blocks, band, pointing, view)

        cube = self.mosaic.blank(self._cubes.image(left, slack))
        return None if self._share.any(last.smearing + smearing(cube) > allowed) else cube

    def _revise_outsiders(self, sky: SourceList, cube: np.ndarray) -> bool:
        """From the residual that this sky leaves. Returns whether they changed."""
        share, outsiders = self._share, self._outsiders
        if outsiders is None or not outsiders.has_work(is_noisy=True):
            return False
        levels = np.array(band_levels(cube[:, ::3, ::3]))
        levels[levels == 0] = np.nan
        ratios = share.gather(levels / self.thermal())
        known = ratios[ratios > 0]
        is_noisy = not len(known) or bool(np.median(known) > _NOISY)
        if not outsiders.has_work(is_noisy):
            return False
        assert self._pass is not None
        last = self._pass.residuals
        parts = []
        for band, pointing in sorted(last.drawn):
            blocks = last.drawn[band, pointing]
            if sky is not last.sky:
                (view,) = self.mosaic.views(band, [pointing])
                blocks = list(sky.in_place_of(last.sky, blocks, band, pointing, view))
            frequency = sky.frequencies[band]
            parts += [Sample.of(block, share.own[band], frequency, pointing) for block in blocks]
        # A source out there shows only through the far sidelobes, for which the PSF's rim stands.
        assert self._psf is not None
        sidelobes = np.array([plane[: len(plane) // 8, ::3].std() for plane in self._psf])
        least = _MATERIAL * share.median(levels / np.where(sidelobes > 0, sidelobes, np.nan))
        return outsiders.revise(parts, least, is_noisy, share.ranks, self._samples.pulse)

    def thermal(self) -> np.ndarray:
        """The rms in each band. A mosaic's is that of the place where its weight is greatest."""
        weights = self._samples.sums.sum(axis=1) * self.mosaic.totals
        if self._losses is not None:
            weights = weights * (1 - self._losses.shares)
        squares = self._variances * self._samples.squares.sum(axis=1)
        return np.sqrt(squares / np.where(weights > 0, weights, np.nan))

    def _shortest(self) -> np.ndarray:
        """Of the middle band. A mosaic recovers shorter spacings than any of its baselines."""
        live = self._live_bands()
        middle = int(live[len(live) // 2])
        if middle not in self._share.own or not self.mosaic.is_lone:
            return np.empty((0, 2))
        uvw = self._samples.shortest(middle - self._share.own.start, 0, _SHORTEST)
        return self._dataset.pointings.cell * np.column_stack([uvw[:, 1], -uvw[:, 0]])

    @cached_property
    def _variances(self) -> np.ndarray:
        return unit_variances(self._dataset, self._share)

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

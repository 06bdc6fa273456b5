"""The dirty cube, the PSF and the residuals of one Stokes parameter, in this rank's bands."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from muffin_task.deconvolution.protocol import Cycle
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.gridding import Gridder
from muffin_task.visibilities.mosaic import Mosaic, View
from muffin_task.visibilities.prediction import Sky
from muffin_task.visibilities.samples import Samples
from muffin_task.visibilities.slopes import band_slopes

_STREAM = 0x56495353  # keeps the probe apart from other numbers drawn with the same seed
_NEGLIGIBLE = 0.3  # of the noise, for a bound that the effect in an image stays far below
_MOSAIC_PSF_ERROR = 0.1  # its sidelobes change from place to place by a good part of themselves

# Of a band, a pointing, its view, a batch of its samples and their weights: what is to be gridded.
Values = Callable[[int, int, View | None, np.ndarray, np.ndarray], np.ndarray]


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

    def first_cycle(self, seed: int | None) -> Cycle:
        """Without a seed it has no probe."""

        def noise(
            band: int, _: int, __: View | None, samples: np.ndarray, ___: np.ndarray
        ) -> np.ndarray:
            thermal = randoms[band].standard_normal((len(samples), 2)).view(complex)[:, 0]
            return thermal * np.sqrt(self._samples.typical_weight(band) / samples["weight"])

        randoms = [np.random.default_rng([seed or 0, band, _STREAM]) for band in self._share.own]
        psf = np.zeros((len(self._bands), *(2 * n for n in self._shape)), self._dtype)
        self._team.map(lambda band: self._make_psf(band, psf[band]), self._bands)
        probe = None if seed is None else self._image(noise)
        cycle = Cycle(self.residual(None), psf, weights=self.mosaic.totals, probe=probe)
        return cycle if self.mosaic.is_lone else replace(cycle, psf_error=_MOSAIC_PSF_ERROR)

    def residual(self, model: np.ndarray | None, diffuse: np.ndarray | None = None) -> np.ndarray:
        """``diffuse`` is the part of the model that is not components. All ranks must call it."""
        sky = None if model is None else self.sky(model, diffuse)

        def left(
            band: int, pointing: int, view: View | None, samples: np.ndarray, weights: np.ndarray
        ) -> np.ndarray:
            if sky is None:
                return samples["value"]
            seen = sky.seen(band, pointing, view)
            matters = partial(_matters, samples, weights)
            return samples["value"] - seen.predict(samples["uvw"], samples["offset"], matters)

        return self.mosaic.blank(self._image(left))

    def sky(self, model: np.ndarray, diffuse: np.ndarray | None = None) -> Sky:
        """A component has its own index, and a kernel of both signs, so it is taken apart."""
        bands, share, slopes = self._dataset.bands, self._share, None
        if bands.has_slopes:
            known = bands.frequencies, np.flatnonzero(share.gather(self.mosaic.totals)), share
            slopes = band_slopes(model if diffuse is None else diffuse, *known)
            if diffuse is not None:
                slopes += band_slopes(model - diffuse, *known)
        return Sky(model, slopes, self.mosaic, self._gridders)

    def _image(self, values: Values) -> np.ndarray:
        cube = np.zeros((len(self._bands), *self._shape), self._dtype)

        def add_band(band: int) -> None:
            live = np.flatnonzero(self._samples.sums[band]).tolist()
            for pointing, view in zip(live, self.mosaic.views(band, live), strict=True):
                gridder = self._gridders[pointing]
                for samples, weights in self._samples.batches(band, pointing):
                    weights /= self.mosaic.totals[band]
                    image = gridder.image(
                        samples["uvw"], weights * values(band, pointing, view, samples, weights)
                    )
                    cube[band][gridder.box] += image if view is None else view.factor * image

        self._team.map(add_band, self._bands)
        return cube

    def _make_psf(self, band: int, psf: np.ndarray) -> None:
        mosaic, (height, width) = self.mosaic, self._shape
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


def _matters(samples: np.ndarray, weights: np.ndarray, slope: np.ndarray, flat: np.ndarray) -> bool:
    """Whether the slope could show in a band's image, to judge by one batch of its samples.

    The data's weights need not be calibrated, so the noise is that of what the model has left.
    """
    part = weights.sum()
    most = np.abs(slope).sum() * np.sum(weights * np.abs(samples["offset"])) / part
    noise = np.sqrt(np.sum((weights * np.abs(samples["value"] - flat)) ** 2) / (2 * part))
    return bool(most > _NEGLIGIBLE * noise)

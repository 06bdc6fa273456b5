"""The dirty cube, the PSF and the residuals of this rank's bands."""

import logging
import zlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.deconvolution.protocol import Cycle
from muffin_task.errors import InputError
from muffin_task.options.imaging import Imaging
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.gridding import ARCSEC, Gridder
from muffin_task.visibilities.slopes import band_slopes
from muffin_task.visibilities.spool import SAMPLE, Spool
from muffin_task.visibilities.weighting import Weighting

logger = logging.getLogger(__name__)

_STREAM = 0x56495353  # keeps the probe apart from other numbers drawn with the same seed
_NEGLIGIBLE = 0.3  # of the noise, for a bound that the effect in an image stays far below
# Stored checkpoints hold a checksum of each sample's uvw, value and weight, which come first.
_CHECKED_BYTES = 40


class Imager:
    """Creating it reads the Measurement Sets, once."""

    def __init__(
        self,
        dataset: Dataset,
        imaging: Imaging,
        dtype: np.dtype,
        share: Share,
        team: Team,
        spool: Spool,
    ) -> None:
        self._dataset, self._share, self._team, self._spool = dataset, share, team, spool
        self._bands, cell = range(len(share.own)), dataset.cell * ARCSEC
        threads = max(1, team.threads // len(share.own))
        self._gridder = Gridder(imaging.shape, cell, dtype, threads)
        self._psf_gridder = Gridder(
            (2 * imaging.shape[0], 2 * imaging.shape[1]), cell, dtype, threads
        )
        self._weightings = [
            Weighting(imaging.weighting, imaging.robust or 0.0, imaging.shape, cell)
            for _ in self._bands
        ]
        self.checksums = [0] * len(share.own)
        self._load()
        self._sums = np.array(
            [sum(w.sum() for _, w in self._weighted(band, 1)) for band in self._bands], float
        )

    def first_cycle(self, seed: int | None) -> Cycle:
        """Without a seed it has no probe."""

        def psf(band: int, samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
            # With the w term it would be right at the phase centre, and worse everywhere else.
            return self._psf_gridder.image(samples["uvw"] * [1, 1, 0], weights)

        def noise(band: int, samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
            thermal = randoms[band].standard_normal((len(samples), 2)).view(complex)[:, 0]
            variances = samples["weight"].mean() / samples["weight"]
            return self._gridder.image(samples["uvw"], weights * np.sqrt(variances) * thermal)

        randoms = [np.random.default_rng([seed or 0, band, _STREAM]) for band in self._share.own]
        kernels = self._sum(psf, self._psf_gridder)
        peaks = kernels[:, self._gridder.shape[0], self._gridder.shape[1]]
        kernels /= np.where(peaks, peaks, 1)[:, None, None]
        probe = None if seed is None else self._sum(noise, self._gridder)
        return Cycle(self.residual(None), kernels, weights=self._sums, probe=probe)

    def residual(self, model: np.ndarray | None, diffuse: np.ndarray | None = None) -> np.ndarray:
        """``diffuse`` is the part of the model that is not components. All ranks must call it."""
        slopes = None if model is None else self._slopes(model, diffuse)

        def of_batch(band: int, samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
            uvw, values = np.ascontiguousarray(samples["uvw"]), samples["value"]
            if model is not None and model[band].any():
                values = values - self._gridder.predict(uvw, model[band])
                offsets = samples["offset"]
                if slopes is not None and _matters(slopes[band], offsets, weights, values):
                    values -= offsets * self._gridder.predict(uvw, slopes[band])
            return self._gridder.image(uvw, weights * values)

        return self._sum(of_batch, self._gridder)

    def save_model(self, model: np.ndarray, diffuse: np.ndarray | None = None) -> None:
        """A table takes one writer at a time."""
        ranks, slopes = self._share.ranks, self._slopes(model, diffuse)
        for ms in self._dataset.sets if ranks.is_root else ():
            ms.add_model_column()
        for turn in range(ranks.size):
            ranks.wait_for_all()
            for ms, window, wanted, bands in (
                self._dataset.windows_of(self._share.own) if turn == ranks.rank else ()
            ):
                planes = bands - self._share.own.start
                ms.write_model(
                    window,
                    wanted,
                    partial(self._predict, model, slopes, planes, window.frequencies[wanted]),
                )

    def _slopes(self, model: np.ndarray, diffuse: np.ndarray | None) -> np.ndarray | None:
        """A component has its own index, and a kernel of both signs, so it is taken apart."""
        bands, share = self._dataset.bands, self._share
        if bands.are_single_channels:
            return None
        live = np.flatnonzero(share.gather(self._sums))
        slopes = band_slopes(model if diffuse is None else diffuse, bands.frequencies, live, share)
        if diffuse is not None:
            slopes += band_slopes(model - diffuse, bands.frequencies, live, share)
        return slopes

    def _predict(
        self,
        model: np.ndarray,
        slopes: np.ndarray | None,
        planes: np.ndarray,
        frequencies: np.ndarray,
        metres: np.ndarray,
    ) -> np.ndarray:
        values = np.empty((len(metres), len(planes)), np.complex64)

        def predict_band(band: int) -> None:
            own = planes == band
            uvw = (metres[:, None] * (frequencies[own, None] / speed_of_light)).reshape(-1, 3)
            values[:, own] = self._gridder.predict(uvw, model[band]).reshape(len(metres), -1)
            offsets = self._dataset.bands.offsets(frequencies[own])
            if slopes is not None and offsets.any() and slopes[band].any():
                change = self._gridder.predict(uvw, slopes[band]).reshape(len(metres), -1)
                values[:, own] += offsets * change

        self._team.map(predict_band, np.unique(planes).tolist())
        return values

    def _load(self) -> None:
        counts = np.zeros(2, int)  # selected, and kept
        for ms, window, wanted, bands in self._dataset.windows_of(self._share.own):
            offsets = self._dataset.bands.offsets(window.frequencies[wanted])
            for chunk in ms.chunks(window, wanted):
                for band in np.unique(bands).tolist():
                    rows, channels = np.nonzero(chunk.weights[:, bands == band])
                    channels = np.flatnonzero(bands == band)[channels]
                    samples = np.empty(len(rows), SAMPLE)
                    samples["uvw"] = chunk.uvw[rows] * (
                        window.frequencies[wanted][channels, None] / speed_of_light
                    )
                    samples["value"], samples["weight"] = (
                        chunk.values[rows, channels],
                        chunk.weights[rows, channels],
                    )
                    samples["offset"] = offsets[channels]
                    counts += len(samples), self._keep(band - self._share.own.start, samples)
        selected, kept = np.sum(self._share.ranks.gather(counts), axis=0).tolist()
        advice = f"the data suit pixels of {self._dataset.suggested_cell:g} arcsec"
        if not selected:
            raise self._dataset.no_data()
        if not kept:
            raise InputError(f"the pixels are too large for every baseline; {advice}")
        if kept < selected:
            logger.warning(
                "%.2g%% of the samples are left out, being too fine for the pixels; %s",
                100 * (1 - kept / selected),
                advice,
            )
        logger.info(
            "%d samples in %d bands; pixels of %g arcsec",
            kept,
            self._share.bands,
            self._dataset.cell,
        )

    def _keep(self, band: int, samples: np.ndarray) -> int:
        samples = samples[np.abs(samples["uvw"][:, :2]).max(axis=1) * self._gridder.cell < 0.5]
        self._weightings[band].count(samples["uvw"], samples["weight"])
        checked = samples.view(np.uint8).reshape(-1, SAMPLE.itemsize)[:, :_CHECKED_BYTES]
        self.checksums[band] = zlib.crc32(checked.tobytes(), self.checksums[band])
        self._spool.append(band, samples)
        return len(samples)

    def _weighted(self, band: int, total: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for samples in self._spool.batches(band):
            yield samples, self._weightings[band].apply(samples["uvw"], samples["weight"]) / total

    def _sum(
        self, function: Callable[[int, np.ndarray, np.ndarray], np.ndarray], gridder: Gridder
    ) -> np.ndarray:
        """Over each band's batches, with weights whose sum is 1."""
        cube = np.zeros((len(self._bands), *gridder.shape), gridder.dtype)

        def add_band(band: int) -> None:
            for samples, weights in self._weighted(band, self._sums[band]):
                cube[band] += function(band, samples, weights)

        self._team.map(add_band, self._bands)
        return cube


def _matters(slope: np.ndarray, offsets: np.ndarray, weights: np.ndarray, left: np.ndarray) -> bool:
    """Whether the slope could show in a band's image, to judge by one batch of its samples.

    The data's weights need not be calibrated, so the noise is that of what the model has left.
    """
    part = weights.sum()
    most = np.abs(slope).sum() * np.sum(weights * np.abs(offsets)) / part
    noise = np.sqrt(np.sum((weights * np.abs(left)) ** 2) / (2 * part))
    return bool(most > _NEGLIGIBLE * noise)

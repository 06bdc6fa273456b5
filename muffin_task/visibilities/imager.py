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
from muffin_task.visibilities.spool import SAMPLE, Spool
from muffin_task.visibilities.weighting import Weighting

logger = logging.getLogger(__name__)

_STREAM = 0x56495353  # keeps the probe apart from other numbers drawn with the same seed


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

    def residual(self, model: np.ndarray | None) -> np.ndarray:
        def of_batch(band: int, samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
            uvw, values = np.ascontiguousarray(samples["uvw"]), samples["value"]
            if model is not None and model[band].any():
                values = values - self._gridder.predict(uvw, model[band])
            return self._gridder.image(uvw, weights * values)

        return self._sum(of_batch, self._gridder)

    def save_model(self, model: np.ndarray) -> None:
        """A table takes one writer at a time."""
        ranks = self._share.ranks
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
                    partial(self._predict, model, planes, window.frequencies[wanted]),
                )

    def _predict(
        self, model: np.ndarray, planes: np.ndarray, frequencies: np.ndarray, metres: np.ndarray
    ) -> np.ndarray:
        values = np.empty((len(metres), len(planes)), np.complex64)

        def predict_band(band: int) -> None:
            uvw = metres[:, None] * (frequencies[planes == band, None] / speed_of_light)
            values[:, planes == band] = self._gridder.predict(
                uvw.reshape(-1, 3), model[band]
            ).reshape(len(metres), -1)

        self._team.map(predict_band, np.unique(planes).tolist())
        return values

    def _load(self) -> None:
        counts = np.zeros(2, int)  # selected, and kept
        for ms, window, wanted, bands in self._dataset.windows_of(self._share.own):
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
        self.checksums[band] = zlib.crc32(samples.view(np.uint8).data, self.checksums[band])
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

"""WSClean's multiscale CLEAN with joined bands, through the Radler library."""

import ctypes
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from muffin_task.baselines.clean import Clean, Cleaned, Cleaning
from muffin_task.deconvolution.noise import robust_rms
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.result import Record, new_record
from muffin_task.errors import DivergenceError, InputError
from muffin_task.options.settings import Settings

_CELL = 1e-5  # radians; only its ratio to the beam matters
_MASK_SIGMA, _STOP_SIGMA = 4.0, 0.5
_MAJOR_GAIN, _MOST_PASSES = 0.8, 40
_DEEPER = 0.8  # cleaning starts anew when the noise turns out below this part of what was taken
_RUNAWAY = 10  # times the dirty cube's peak


class Multiscale(Clean):
    """Radler's own major cycles go through the whole of the given PSF. It runs on the root."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        try:
            import radler  # noqa: F401
        except ImportError as error:
            raise InputError("deconvolver 'radler' needs the 'radler' extra") from error

    def _clean(self, cleaning: Cleaning) -> Cleaned:
        observation = cleaning.observation
        share = observation.share
        planes = [
            observation.psf.padded(band, observation.shape, np.dtype(np.float32))
            for band in range(observation.bands)
        ]
        psf, residual = share.collect(np.array(planes)), share.collect(observation.data)
        live, beam, history = observation.all_live, observation.beam, list[Record]()
        only_once = observation.is_truncated() and cleaning.in_major_loop
        cleaner = (
            _Cleaner(cleaning, self._settings, psf[live], beam) if share.ranks.is_root else None
        )
        for _ in range(_MOST_PASSES):
            cleaning.pause(0)
            model = cleaner.clean(residual[live]) if cleaner else None
            components = share.scatter(model).astype(observation.dtype)
            residual = share.collect(observation.residual(components))
            record, reason = share.ranks.from_root(
                cleaner.judge(residual[live]) if cleaner else ({}, "")
            )
            history.append(new_record(stage="solving", **record))
            self._task.progress("solving", record["iteration"])
            if reason or only_once:
                break
        if cleaner:
            cleaner.close()
        return Cleaned(components, history, reason or "fractional_threshold")


class _Cleaner:
    """Radler on the live bands."""

    def __init__(
        self, cleaning: Cleaning, settings: Settings, psf: np.ndarray, beam: float
    ) -> None:
        self._cleaning, self._settings, self._psf, self._beam = cleaning, settings, psf, beam
        self._live = np.flatnonzero(cleaning.weights)
        self._weights, self._unit = (
            cleaning.weights[self._live],
            cleaning.observation.flux_unit,
        )
        self._residual, self._model = np.zeros_like(psf), np.zeros_like(psf)
        self._radler: Any = None
        self._noise, self._unfinished = 0.0, True
        self._passes = self._earlier_iterations = 0

    def clean(self, residual: np.ndarray) -> np.ndarray:
        """One pass. Returns the model, in which a flagged band has that of the nearest live one."""
        self._residual[...] = residual
        with silence():
            if self._radler is None:
                self._start()
            self._unfinished = self._radler.perform(self._passes)
        self._passes += 1
        frequencies = self._cleaning.frequencies
        nearest = np.abs(frequencies[:, None] - frequencies[self._live]).argmin(axis=1)
        nearest[self._live] = range(len(self._live))
        return self._model[nearest]

    def judge(self, residual: np.ndarray) -> tuple[dict[str, Any], str]:
        """The figures of the pass that left this residual, and the reason to stop, if any."""
        peak = float(np.abs(np.tensordot(self._weights, residual, 1)).max())
        if not peak < _RUNAWAY:
            raise DivergenceError("Radler diverged; give a threshold, or a larger PSF")
        iterations = self._earlier_iterations + self._radler.iteration_number
        flux = self._cleaning.flux + self._unit * float(self._model.sum(dtype=float)) / len(
            residual
        )
        reason = "niter" if iterations >= self._settings.iteration_limit else ""
        if not (reason or self._unfinished):
            if self._measure_noise(residual) < _DEEPER * self._noise:
                self._earlier_iterations = iterations
                self.close()
            else:
                reason = "threshold"
        return {"iteration": iterations, "flux": flux, "peak_residual": peak * self._unit}, reason

    def close(self) -> None:
        with silence():
            self._radler = None

    def _measure_noise(self, residual: np.ndarray) -> float:
        """Of the band average. Extended emission cancels between neighbouring bands."""
        planes = residual[:, self._cleaning.allowed | (residual[0] != 0)]
        level = robust_rms(self._weights @ planes)
        if len(planes) > 1:
            step = np.median([robust_rms(plane) for plane in np.diff(planes, axis=0)])
            level = min(level, float(step * np.sqrt(np.sum(self._weights**2) / 2))) or level
        return level

    def _start(self) -> None:
        import radler

        cleaning, ours, settings = self._cleaning, self._settings, radler.Settings()
        self._noise, self._passes = self._measure_noise(self._residual), 0
        settings.algorithm_type = radler.AlgorithmType.multiscale
        settings.trimmed_image_height, settings.trimmed_image_width = cleaning.allowed.shape
        settings.pixel_scale.x = settings.pixel_scale.y = _CELL
        settings.minor_iteration_count = ours.iteration_limit - self._earlier_iterations
        settings.major_loop_gain, settings.major_iteration_count = _MAJOR_GAIN, _MOST_PASSES
        settings.channels_out, settings.thread_count = (
            len(self._live),
            cleaning.observation.team.threads,
        )
        level = max(ours.threshold / self._unit, (ours.nsigma or _STOP_SIGMA) * self._noise)
        settings.absolute_threshold = level
        if isinstance(ours.mask, str) and ours.mask == "auto" and level < _MASK_SIGMA * self._noise:
            settings.absolute_auto_mask_threshold = _MASK_SIGMA * self._noise
        if ours.nterms < len(self._live):
            settings.spectral_fitting.mode = radler.SpectralFittingMode.polynomial
            settings.spectral_fitting.terms = ours.nterms
        frequencies = np.column_stack([cleaning.frequencies[self._live]] * 2).astype(float)
        with tempfile.TemporaryDirectory(prefix="muffin-") as folder:
            if not cleaning.allowed.all():
                settings.fits_mask = str(Path(folder, "mask.fits"))
                fits.writeto(settings.fits_mask, cleaning.allowed.astype(np.float32))
            self._radler = radler.Radler(
                settings, self._psf, self._residual, self._model, self._beam * _CELL, 0,
                frequencies, self._weights,
            )  # fmt: skip


@contextmanager
def silence() -> Iterator[None]:
    """Radler writes its log straight to standard output, and has no switch for that."""
    sys.stdout.flush()
    original = os.dup(1)
    try:
        with Path(os.devnull).open("w") as sink:
            os.dup2(sink.fileno(), 1)
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(original, 1)
        os.close(original)

"""Multi-scale multi-frequency CLEAN (Rau & Cornwell 2011, A&A 532, A71).

The sky is Σ_s Σ_t β^t · (k_s ∗ c_st): blobs k_s of a few sizes, with polynomial spectra in the
scaled frequency β. With R_t = Σ w β^t r and P_n = Σ w β^n psf summed over the bands, a blob of
scale s at one pixel best has the coefficients c = H_s⁻¹ (k_s ∗ R), where
(H_s)_tq = (k_s ∗ k_s ∗ P_t+q)(0), and lowers χ² by cᵀH_s c. Each iteration takes the blob with the
most flux, which is the fall in χ² over (H_s)_00, since ranking by χ² alone fits smooth emission
with spikes. A plain point source, which that would blur, is taken as a point.

Blobs lie wholly within the image and the mask, so the updates of k_s ∗ R are exact.
"""

import logging
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft, ndimage, signal

from muffin_task.baselines.clean import Clean, Cleaned, Cleaning
from muffin_task.deconvolution.noise import robust_rms
from muffin_task.deconvolution.observation import Observation
from muffin_task.deconvolution.result import Record, new_record
from muffin_task.errors import DivergenceError, InputError
from muffin_task.operators.convolution import Convolution, whole
from muffin_task.operators.jit import kernel
from muffin_task.runtime.share import Share

logger = logging.getLogger(__name__)

_TAPER = 4.0  # of the Kaiser window, which stands in for the prolate spheroidal function
_POINT_SIGNIFICANCE, _POINT_BACKGROUND = 6, 0.12
_LEAST_RESPONSE = 1e-3  # of a blob's own power; the array does not measure a scale with less
# Before a major cycle, the part of the first peak down to which the PSF is trusted.
_TRUSTED, _TRUSTED_IF_TRUNCATED = 0.01, 0.2
_MAJOR_LOOP_NSIGMA = 4.0
_RUNAWAY = 10  # times the first peak
_CHECK_INTERVAL = 25


class MsMfs(Clean):
    def _clean(self, cleaning: Cleaning) -> Cleaned:
        settings, observation = self._settings, cleaning.observation
        powers = _powers(cleaning, settings.nterms)
        terms, weighted = (len(powers) + 1) // 2, powers * cleaning.weights
        share, dtype = observation.share, observation.dtype
        residuals = _taylor_sums(share, weighted[:terms], list(observation.data), dtype)
        psfs = [_all_lags(observation, band) for band in range(observation.bands)]
        blobs = _Blobs(
            settings.scales, residuals, _taylor_sums(share, weighted, psfs, dtype), cleaning.allowed
        )
        del psfs
        history, reason = self._iterate(blobs, cleaning, powers[:terms].mean(axis=1))
        spectra = powers[:terms, share.slice].astype(dtype)
        return Cleaned(np.einsum("tl,tyx->lyx", spectra, blobs.model), history, reason)

    def _iterate(
        self, blobs: "_Blobs", cleaning: Cleaning, means: np.ndarray
    ) -> tuple[list[Record], str]:
        settings, unit = self._settings, cleaning.observation.flux_unit
        fraction, nsigma = settings.fractional_threshold, settings.nsigma
        if cleaning.in_major_loop:
            trusted = _TRUSTED_IF_TRUNCATED if cleaning.observation.is_truncated() else _TRUSTED
            fraction, nsigma = (
                max(fraction, trusted),
                _MAJOR_LOOP_NSIGMA if nsigma is None else nsigma,
            )
        first = peak = blobs.peak()
        history, flux, level = list[Record](), cleaning.flux, 0.0
        for iteration in range(settings.iteration_limit):
            if iteration % _CHECK_INTERVAL == 0:
                cleaning.pause(0)
                level = max(settings.threshold / unit, (nsigma or 0) * blobs.noise())
            if peak <= max(level, fraction * first):
                return history, "threshold" if peak <= level else "fractional_threshold"
            flux += unit * float(blobs.subtract_best(settings.gain) @ means)
            if not (peak := blobs.peak()) < _RUNAWAY * first:
                raise DivergenceError(
                    f"MS-MFS diverged by iteration {iteration + 1}; use a lower gain, smaller "
                    "scales, or a PSF of twice the image's size"
                )
            history.append(
                new_record(iteration + 1, "solving", flux=flux, peak_residual=peak * unit)
            )
            self._task.progress("solving", iteration + 1)
        return history, "niter"


class _Blobs:
    """The residuals as each scale sees them, and the model's Taylor terms."""

    def __init__(
        self,
        scales: tuple[float, ...],
        residuals: np.ndarray,
        psfs: np.ndarray,
        allowed: np.ndarray,
    ) -> None:
        terms, dtype, self._allowed = len(residuals), residuals.dtype, allowed
        # The first scale is always the pixel, since the thresholds apply to it.
        self._shapes = [blob_shape(s) for s in sorted({0, *scales}) if s <= min(allowed.shape)]
        count = len(self._shapes)
        self._residuals = np.array([_smooth(residuals, shape) for shape in self._shapes], dtype)
        pairs = list(combinations_with_replacement(range(count), 2))
        self._psfs, self._pair = (
            np.empty((len(pairs), *psfs.shape), dtype),
            np.empty((count, count), np.intp),
        )
        for index, (a, b) in enumerate(pairs):
            self._psfs[index] = _smooth(psfs, signal.convolve(self._shapes[a], self._shapes[b]))
            self._pair[a, b] = self._pair[b, a] = index

        self._places = np.zeros((count, *allowed.shape), bool)
        self._whiteners = np.zeros((count, terms, terms), dtype)
        self._to_flux = np.zeros(count, dtype)
        peaks = self._psfs[..., allowed.shape[0] - 1, allowed.shape[1] - 1]  # (pair, order)
        self._point_response = peaks[self._pair[0], 0]
        self._blob_response = peaks[self._pair.diagonal(), 0]
        clearance = ndimage.distance_transform_edt(np.pad(allowed, 1))[1:-1, 1:-1]
        orders = np.add.outer(range(terms), range(terms))
        for scale, shape in enumerate(self._shapes):
            hessian = peaks[self._pair[scale, scale]][orders]
            values, vectors = np.linalg.eigh(hessian.astype(float))
            if hessian[0, 0] < _LEAST_RESPONSE * np.sum(shape**2) or (
                scale == 0 and min(scales) > 0
            ):
                continue
            # Combinations of terms that rounding decides are left out.
            known = values > 10 * np.finfo(dtype).eps * values[-1]
            self._whiteners[scale, known] = (vectors[:, known] / np.sqrt(values[known])).T
            self._to_flux[scale] = 1 / hessian[0, 0]
            offsets = np.argwhere(shape > 0) - len(shape) // 2
            self._places[scale] = clearance > np.hypot(*offsets.T).max()
        if not self._places.any():
            raise InputError("no scale of MS-MFS fits within the image and the mask; include 0")
        self.model = np.zeros_like(residuals)

    @property
    def mean_residual(self) -> np.ndarray:
        return self._residuals[0, 0]

    def peak(self) -> float:
        return float(np.abs(self.mean_residual).max(where=self._allowed, initial=0))

    def noise(self) -> float:
        """The robust rms of the band-averaged residual."""
        sample = self.mean_residual.ravel()[:: 1 + self._allowed.size // 4096 * 2]
        return robust_rms(sample[sample != 0]) if sample.any() else 0.0

    def _is_point(self, y: int, x: int) -> bool:
        """Whether the residual stands out there, and is nearer a point than the smallest blob."""
        seen = self._residuals[:3, 0, y, x].astype(float)
        if not abs(seen[0]) > _POINT_SIGNIFICANCE * self.noise():
            return False
        if len(seen) < 3:
            return True
        shares = self._point_response[:3] / self._point_response[0]
        excess = seen / seen[0] - shares
        # The third scale shows the background, which adds to the second's share too.
        blur = excess[1] - excess[2] * (1 - shares[1]) / (1 - shares[2] or 1)
        blobs_excess = self._blob_response[1] / self._point_response[1] - shares[1]
        return (
            abs(excess[2]) <= _POINT_BACKGROUND * shares[2] and abs(blur) <= abs(blobs_excess) / 2
        )

    def subtract_best(self, gain: float) -> np.ndarray:
        """Returns the blob's coefficients."""
        gains, places = _find_best(self._residuals, self._whiteners, self._places)
        is_point = gains.argmax() == 0 and self._is_point(*places[0])
        scale = 0 if is_point else int(np.argmax(np.where(gains < 0, -1, gains * self._to_flux)))
        y, x = places[scale].tolist()
        whitener, shape = self._whiteners[scale], self._shapes[scale]
        coefficients = gain * whitener.T @ (whitener @ self._residuals[scale, :, y, x])
        _subtract(self._residuals, self._psfs, self._pair[scale], coefficients, y, x)
        reach = len(shape) // 2
        self.model[:, y - reach : y + reach + 1, x - reach : x + reach + 1] += (
            coefficients[:, None, None] * shape
        )
        return coefficients


def blob_shape(scale: float) -> np.ndarray:
    """A tapered paraboloid of unit sum that is ``scale`` pixels across."""
    reach = max(int(np.ceil(scale / 2)) - 1, 0)
    offsets = np.arange(-reach, reach + 1) / max(scale / 2, 1)
    height = np.maximum(1 - offsets[:, None] ** 2 - offsets**2, 0)
    shape = height * np.i0(_TAPER * np.sqrt(height))
    return shape / shape.sum()


def _powers(cleaning: Cleaning, nterms: int) -> np.ndarray:
    """β^n of each band, for all n that the PSFs need. β runs from −1 to 1."""
    frequencies = cleaning.frequencies
    used = np.unique(frequencies[cleaning.weights > 0])
    if len(used) < nterms:
        logger.info("%d bands determine only as many Taylor terms, not %d", len(used), nterms)
    beta = (2 * frequencies - used[0] - used[-1]) / (np.ptp(used) or 1)
    return beta ** np.arange(2 * min(nterms, len(used)) - 1)[:, None]


def _taylor_sums(
    share: Share, factors: np.ndarray, planes: list[np.ndarray], dtype: np.dtype
) -> np.ndarray:
    own = factors[:, share.slice].tolist()
    return np.array(
        [share.add(map(np.multiply, planes, row), planes[0].shape) for row in own], dtype
    )


def _all_lags(observation: Observation, band: int) -> np.ndarray:
    """The band's response at every offset between two pixels."""
    psf, shape, dtype = observation.psf, observation.shape, observation.dtype
    if observation.periodic:
        convolution = Convolution(psf, whole(shape), whole(shape), True, dtype)
        period = fft.irfft2(convolution.response(band), shape)
        return period[np.ix_(*(range(1 - n, n) for n in shape))]
    return psf.padded(band, (2 * shape[0] - 1, 2 * shape[1] - 1), dtype)


def _smooth(planes: np.ndarray, shape: np.ndarray) -> np.ndarray:
    if shape.size == 1:
        return planes
    return signal.fftconvolve(planes, shape[None].astype(planes.dtype), "same", axes=(1, 2))


@kernel
def _find_best(
    residuals: np.ndarray, whiteners: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each scale the largest fall in χ², or −1 if it fits nowhere, and its row and column."""
    scales, terms, height, width = residuals.shape
    gains, part = np.empty(width, residuals.dtype), np.empty(width, residuals.dtype)
    best, found = np.full(scales, -1.0), np.zeros((scales, 2), np.intp)
    for scale in range(scales):
        for y in range(height):
            gains[:] = 0
            for t in range(terms):
                part[:] = 0
                for q in range(terms):
                    factor, row = whiteners[scale, t, q], residuals[scale, q, y]
                    for x in range(width):
                        part[x] += factor * row[x]
                for x in range(width):
                    gains[x] += part[x] * part[x]
            for x in range(width):
                if gains[x] > best[scale] and places[scale, y, x]:
                    best[scale], found[scale, 0], found[scale, 1] = gains[x], y, x
    return best, found


@kernel
def _subtract(
    residuals: np.ndarray,
    psfs: np.ndarray,
    pairs: np.ndarray,
    coefficients: np.ndarray,
    y: int,
    x: int,
) -> None:
    scales, terms, height, width = residuals.shape
    for scale in range(scales):
        for line in range(height):
            for t in range(terms):
                row = residuals[scale, t, line]
                for q in range(terms):
                    factor = coefficients[q]
                    response = psfs[pairs[scale], t + q, height - 1 - y + line, width - 1 - x :]
                    for i in range(width):
                        row[i] -= factor * response[i]

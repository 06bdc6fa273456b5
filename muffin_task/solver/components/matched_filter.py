"""The residual as a search for sources sees it.

Under an interferometer's noise the residual is already matched to a point. Under white noise it is
correlated with the PSF once more. Either way a point then peaks at its flux, and the noise has the
point's image for its covariance, so nothing that follows needs to know the kind of noise.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft, ndimage

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import Psf, common, grown, whole
from muffin_task.operators.fourier import fast_length
from muffin_task.operators.padded_grid import PaddedGrid
from muffin_task.operators.responses import Responses
from muffin_task.operators.tiling import Tiled
from muffin_task.runtime.cold import cold_zeros
from muffin_task.sky.pen import FREQUENCIES
from muffin_task.solver.components.overlaps import Overlaps, measured, spectra_of

# The σ, in beams, of the blur that the high-pass filter takes away. It costs a point about a fifth
# of its significance.
SHARP = 0.6
NEIGHBOURHOOD = 3.0  # beams; components that are closer are solved for together
BROADEST = 3.0  # beams: the FWHM beyond which emission is diffuse
_NARROW = 0.5  # beams: the least FWHM that positive pixels can draw
_REACH, _LEAST_REACH = 7.0, 20  # in beams, which hold the overlap of two such, and in pixels
_TAPER = 14.0  # Kaiser's β, whose leakage is below single precision

Filter = Callable[[int, np.ndarray, np.ndarray], None]  # of a band, its image, and the output


class MatchedFilter:
    def __init__(self, observation: Observation, white: bool) -> None:
        self.observation, self.white = observation, white
        self.beam = max(observation.beam * 2 ** (white / 2), 2.0)  # FWHM in pixels
        self.narrow = _NARROW * max(observation.beam, 2.0)
        self._gains = np.ones(observation.bands)
        if white:
            for band in observation.live_bands:
                psf = observation.psf.central(band, observation.shape, np.dtype(float))
                self._gains[band] = np.sum(psf**2)
        height, width = (n + int(3 * self.beam) for n in observation.shape)
        self._grid = PaddedGrid((height, width), observation.dtype)
        self._kernels: dict[float, np.ndarray] = {}
        self._overlaps: dict[float, Overlaps] = {}
        self._responses = Responses(observation.psf, observation.periodic, observation.dtype, False)

    def apply(self, residual: np.ndarray) -> np.ndarray:
        """It may return ``residual`` itself."""
        return self._each(self.matcher(), residual) if self.white else residual

    def sharpen(self, matched: np.ndarray) -> np.ndarray:
        return self._each(self.sharpener(), matched)

    def matcher(self) -> Filter:
        if not self.white:
            return lambda _, residual, out: np.copyto(out, residual)
        image = whole(self.observation.shape)
        (kept,) = self._responses.between([(image, image)])

        def match(band: int, residual: np.ndarray, out: np.ndarray) -> None:
            out[...] = kept.convolution.adjoint(residual, kept.response(band))
            out /= self._gains[band]

        return match

    def fill_lone_blanks(self, band: int, residual: np.ndarray) -> None:
        """From their neighbours, in place. As zeros they are spikes that no PSF could make.

        Fits would chase those for ever. Under white noise the matching smooths them away.
        """
        valid = self.observation.valid
        if self.white or valid is None or self.rim is None or not self.observation.live[band]:
            return
        y, x = np.nonzero(~valid[band] & (self.rim[band] == 0))
        rows = np.clip(y + np.array([[-1], [1], [0], [0]]), 0, residual.shape[0] - 1)
        columns = np.clip(x + np.array([[0], [0], [-1], [1]]), 0, residual.shape[1] - 1)
        counts = np.maximum(valid[band, rows, columns].sum(axis=0), 1)
        residual[y, x] = residual[rows, columns].sum(axis=0) / counts

    def sharpener(self) -> Filter:
        """It takes out the diffuse emission. A point still peaks at its flux."""
        response = self._sharp_response
        peaks = self.peaks(SHARP).tolist()

        def sharpen(band: int, matched: np.ndarray, out: np.ndarray) -> None:
            self._grid.filter(matched, response, out)
            out *= 1 / peaks[band]

        return sharpen

    @cached_property
    def _sharp_response(self) -> np.ndarray:
        return self._passed(self._grid.squared_frequencies(), SHARP).astype(self._grid.dtype)

    def _each(self, function: Filter, cube: np.ndarray) -> np.ndarray:
        out, observation = cold_zeros(cube.shape, cube.dtype), self.observation
        observation.team.map(
            lambda band: function(band, cube[band], out[band]), observation.live_bands
        )
        return out

    def restored(self, model: Tiled) -> np.ndarray:
        """The model's image without the distant sidelobes."""
        kernels, dtype, image = self.kernels(), model.atlas.dtype, whole(self.observation.shape)
        reach, restored = kernels.shape[1] // 2, cold_zeros(self.observation.data.shape, dtype)
        taper = np.sin(np.pi * np.minimum(1 - np.abs(np.linspace(-1, 1, 2 * reach + 1)), 0.5)) ** 2
        near = Psf(kernels * np.outer(taper, taper), (reach, reach), 1.0 * self.observation.live)
        boxes = model.tiling.boxes
        targets = [common(grown(box, reach), image) for box in boxes]
        kept = Responses(near, False, dtype, False).between(list(zip(boxes, targets, strict=True)))

        def convolve(band: int) -> None:
            plane = restored[band]
            for place, target, convolution in zip(model.tiling.places, targets, kept, strict=True):
                plane[target] += convolution.forward(band, model.atlas[band][place])

        self.observation.team.map(convolve, self.observation.live_bands)
        return restored

    def high_pass(self, shape: tuple[int, ...], width: float) -> np.ndarray:
        """Its response, in the order of a real FFT."""
        squares = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
        return self._passed(squares, width)

    def _passed(self, squares: np.ndarray, width: float) -> np.ndarray:
        """Twice, an image less its blurred self, which removes curvature too."""
        return np.expm1(-2 * (np.pi * width * self.beam) ** 2 * squares) ** 2

    def peaks(self, width: float) -> np.ndarray:
        """What the high-pass filter leaves of a point, in each of this rank's bands."""
        kernels = self.kernels(width)
        peaks = kernels[:, kernels.shape[1] // 2, kernels.shape[1] // 2]
        return np.where(peaks > 0, peaks, 1)

    def kernels(self, width: float = 0.0) -> np.ndarray:
        """The image of a point near its centre, after the high-pass filter of that width if any."""
        if width not in self._kernels:
            reach = max(int(_REACH * self.beam), _LEAST_REACH)
            near = [self.point(band, (2 * reach + 1,) * 2) for band in range(len(self._gains))]
            kernels = np.array(near)
            for _ in range(2 if width else 0):
                kernels -= self._blur(kernels, width)
            self._kernels[width] = kernels
        return self._kernels[width]

    def overlaps(self, width: float = 0.0) -> Overlaps:
        """In all bands, after the high-pass filter of that width if any. All ranks must call it."""
        if width not in self._overlaps:
            kernels = self.kernels(width) / self.peaks(width)[:, None, None]
            spectra = self.observation.share.gather(spectra_of(kernels))
            self._overlaps[width] = Overlaps(spectra, measured(spectra))
        return self._overlaps[width]

    @cached_property
    def plain_ratio(self) -> float:
        """The noise of a plain image over that of its sharp one, under natural weights."""
        overlaps = self.overlaps()
        weights = overlaps.spectra.sum(axis=0).clip(0)
        weights[:, 1:] *= 2  # for the other half of the plane
        passed = self.high_pass((overlaps.side, overlaps.side), SHARP)
        return float(
            np.sum(passed * weights) / np.sqrt(np.sum(passed**2 * weights) * weights.sum())
        )

    def point(self, band: int, shape: tuple[int, int], real: DTypeLike = float) -> np.ndarray:
        """The image of a point at n // 2."""
        psf, dtype = self.observation.psf, np.dtype(real)
        if not self.white:
            return psf.padded(band, shape, dtype)
        central = psf.central(band, self.observation.shape, dtype)
        grid = [fast_length(m + n) for m, n in zip(central.shape, shape, strict=True)]
        lagged = fft.irfft2(np.abs(fft.rfft2(central, grid)) ** 2, grid) / self._gains[band]
        return lagged[np.ix_(*(np.arange(n) - n // 2 for n in shape))]

    @cached_property
    def rim(self) -> np.ndarray | None:
        """1 at missing data and within a beam of them, where their edge would pass for points."""
        if (valid := self.observation.valid) is None:
            return None
        missing = ~valid & self.observation.live[:, None, None]
        # Lone blank pixels make no edge, and may lie anywhere.
        missing = ndimage.minimum_filter(missing, (1, 3, 3))
        reach = 2 * int(self.beam + 2) + 1
        return ndimage.maximum_filter(missing, (1, reach, reach)).astype(self.observation.dtype)

    @cached_property
    def coverage(self) -> np.ndarray:
        """The weight of the data at `FREQUENCIES` along y and x, summed over all bands."""
        observation, sums = (
            self.observation,
            np.zeros((self.observation.bands, 2, len(FREQUENCIES))),
        )
        for axis in (0, 1):
            known = observation.psf.lags(axis)
            reach = max(min(-known.start, known.stop - 1, len(FREQUENCIES) - 1), 1)
            lags = np.arange(-reach, reach + 1)
            waves = np.cos(2 * np.pi * FREQUENCIES[:, None] * lags) * np.kaiser(len(lags), _TAPER)
            for band in observation.live_bands:
                cut = self.point(band, (1, len(lags)) if axis else (len(lags), 1)).ravel()
                sums[band, axis] = np.abs(np.sum(waves * cut, axis=1))
        return observation.share.gather(sums).sum(axis=0)

    def _blur(self, images: np.ndarray, width: float) -> np.ndarray:
        spectra = ndimage.fourier_gaussian(
            fft.rfft2(images), (0, width * self.beam, width * self.beam), n=images.shape[-1]
        )
        return fft.irfft2(spectra, images.shape[1:])

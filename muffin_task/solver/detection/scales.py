"""The scales at which emission is sought, and what the PSF foretells of each."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from muffin_task.deconvolution.norms import energy
from muffin_task.operators.smoothing import blur, lowest_near
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.solver.components.matched_filter import SHARP, MatchedFilter
from muffin_task.solver.detection.view import Run

_COARSEST = 12  # the image's side over the largest σ
_SAMPLED_BANDS = 4
_LEAST_SIDELOBE = 0.1  # of the peak; the search allows for lower ones anyway
_MEASURED = 0.5  # of the weight of a typical spatial frequency


class Scales:
    """Gaussians from the beam's width up, each twice as wide as the last."""

    def __init__(self, matched: MatchedFilter, positive: bool) -> None:
        observation = matched.observation
        self.sigmas = [max(matched.beam / FWHM_PER_SIGMA, 1.0)]
        while 2 * self.sigmas[-1] <= min(observation.shape) / _COARSEST:
            self.sigmas.append(2 * self.sigmas[-1])
        self._ratios = self._noise_ratios(matched)
        sidelobes = []
        spreads = []
        totals = []
        psf = observation.psf
        for band in observation.sample(_SAMPLED_BANDS):
            point = matched.point(band, observation.shape, np.float32)
            sidelobes.append([_highest_sidelobe(image, positive) for image in self.images(point)])
            spreads.append(energy(point) / _lobe_power(matched.beam))
            totals.append(_zero_spacing(psf.padded(band, psf.planes.shape[1:], observation.dtype)))
        gathered = observation.share.gather(np.reshape(sidelobes, (-1, len(self.sigmas))))
        self.sidelobes = gathered.max(axis=0)  # by scale, as a part of the peak
        self.spread = observation.share.median(spreads)  # the PSF's power over its main lobe's
        self.sees_total_flux = observation.share.median(totals) > _MEASURED

    def images(self, image: np.ndarray) -> Iterator[np.ndarray]:
        """Each has half the pixels of the last on a side, and is made from it as it then is."""
        smoothed = 0.0
        for level, sigma in enumerate(self.sigmas):
            image = blur(image, np.sqrt(sigma**2 - smoothed**2) / (1 << level))
            yield image
            image = image[::2, ::2]
            smoothed = sigma

    def noise_ratios(self, run: Run, band_noise: np.ndarray) -> np.ndarray:
        """The noise at each scale over that of the sharp image, were it all thermal."""
        levels = [run.noise(band_noise * ratios) for ratios in self._ratios.T]
        return np.array(levels) / run.noise(band_noise)

    def _noise_ratios(self, matched: MatchedFilter) -> np.ndarray:
        observation = matched.observation
        shape = observation.shape
        taper = np.outer(*_bells(shape)).astype(np.float32)
        ratios = np.ones((observation.bands, len(self.sigmas)))
        high_pass = np.square(matched.high_pass(shape, SHARP), dtype=np.float32)
        peaks = matched.peaks(SHARP)
        rows, columns = (
            np.exp(-4 * (np.pi * np.outer(self.sigmas, frequencies)) ** 2)
            for frequencies in (fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]))
        )

        def measure(band: int) -> None:
            power = np.abs(fft.rfft2(matched.point(band, shape, np.float32) * taper))
            power[:, 1 : (shape[1] + 1) // 2] *= 2  # for the other half of the plane
            sharp = np.sum(power * high_pass) / peaks[band] ** 2
            by_column = np.einsum("sy,yx->sx", rows.astype(np.float32), power)
            variances = np.sum(by_column * columns, axis=1)
            # Where the array measures little, errors other than thermal noise take over.
            variances = np.maximum(variances, 2 * rows.sum(axis=1) * columns.sum(axis=1))
            ratios[band] = np.sqrt(variances / (sharp or 1))

        observation.team.map(measure, observation.live_bands)
        return observation.share.gather(ratios)


def _bells(shape: tuple[int, ...]) -> list[np.ndarray]:
    """A taper along each axis."""
    return [np.cos(np.pi * (np.arange(n) - n // 2) / (n + 1)) ** 2 for n in shape]


def _zero_spacing(psf: np.ndarray) -> float:
    """Its weight, over the weighted mean of those of all spatial frequencies.

    It shows under any window. A baseline with one fringe across the PSF shows only under the taper,
    and the leakage of longer ones only without it.
    """
    rows, columns = _bells(psf.shape)
    columns = columns.astype(psf.dtype)
    tapered = rows @ np.einsum("yx,x->y", psf, columns)
    power = rows**2 @ np.einsum("yx,yx,x->y", psf, psf, columns**2)
    return float(min(psf.sum(), tapered) / power)


def _highest_sidelobe(point: np.ndarray, positive: bool) -> float:
    signal = point if positive else np.abs(point)
    y, x = np.divmod(np.flatnonzero(signal > _LEAST_SIDELOBE * signal.max()), signal.shape[1])
    tops = np.sort(signal[y, x][signal[y, x] == -lowest_near(-signal, 1, y, x)])
    return float(tops[-2] / tops[-1]) if len(tops) > 1 else 0.0


def _lobe_power(beam: float) -> float:
    """The summed squares of a Gaussian of that FWHM."""
    return np.pi * (beam / FWHM_PER_SIGMA) ** 2

"""The data term under periodic convolution, whose proximal step is one division."""

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import Convolution, whole
from muffin_task.operators.fourier import FourierGrid
from muffin_task.operators.jit import kernel
from muffin_task.runtime.state import Saved, State
from muffin_task.solver.data_terms.protocol import BandFit


class CirculantTerm:
    """Periodic convolution with no missing pixels: A is diagonal in Fourier space."""

    def __init__(self, observation: Observation, white: bool) -> None:
        box = whole(observation.shape)
        self._convolution = Convolution(observation.psf, box, box, True, observation.dtype)
        self.grid = FourierGrid(observation.shape, observation.dtype)
        self._white = white
        self.curvature = np.empty((observation.bands, *self.grid.spectrum_shape), self.grid.dtype)
        for band in range(observation.bands):
            response = self._convolution.response(band)
            self.curvature[band] = np.abs(response) ** 2 if white else np.abs(response.real)
        self.negative_curvature = np.zeros(observation.bands)
        self.lipschitz = self.curvature.max(axis=(1, 2)).astype(float)

    def fit(self, data: np.ndarray | None, model: np.ndarray) -> BandFit:
        spectra = np.zeros((len(model), *self.grid.spectrum_shape), self.grid.complex)
        for band, image in enumerate(() if data is None else data):
            response = self._convolution.response(band)
            # Where Ĥ is negative, flipping the sign of Ĥx = ŷ keeps the term convex.
            factor = response.conj() if self._white else np.sign(response.real)
            spectra[band] = factor * self.grid.forward(image)
        return _CirculantFit(self, spectra)


class _CirculantFit:
    def __init__(self, term: CirculantTerm, spectra: np.ndarray) -> None:
        # Kept in Fourier space, the rounding error of b stays out of the unmeasured modes.
        self._grid, self._curvature, self._spectra = term.grid, term.curvature, spectra

    def state(self) -> State:
        return {}

    def restore(self, saved: Saved) -> None:
        """Nothing carries over from one step to the next."""

    def gradient(self, band: int, image: np.ndarray) -> np.ndarray:
        spectrum = self._grid.forward(image)
        spectrum *= self._curvature[band]
        spectrum -= self._spectra[band]
        spectrum *= 1 / self._grid.size
        return self._grid.inverse(spectrum, np.empty_like(image))

    def proximal(
        self, band: int, target: np.ndarray, shift: float, start: np.ndarray
    ) -> np.ndarray:
        spectrum = self._grid.forward(target)
        _divide(spectrum, self._spectra[band], self._curvature[band], shift, 1 / self._grid.size)
        return self._grid.inverse(spectrum, target)


@kernel
def _divide(
    spectrum: np.ndarray, data: np.ndarray, curvature: np.ndarray, shift: float, scale: float
) -> None:
    real = curvature.dtype.type
    shift, scale = real(shift), real(scale)
    for y in range(spectrum.shape[0]):
        for x in range(spectrum.shape[1]):
            gain = scale / (curvature[y, x] + shift)
            target, measured = spectrum[y, x], data[y, x]
            spectrum[y, x] = complex(
                gain * (measured.real + shift * target.real),
                gain * (measured.imag + shift * target.imag),
            )

"""The data term under linear convolution or with missing pixels.

Its proximal step is a linear system, solved by a few steps of conjugate gradients that carry on
from the previous iteration's solution. The preconditioner is the circulant matrix nearest to A.
Only the support takes part. The FFTs then shrink to the rectangle around it, and an image-sized
PSF, which is indefinite on the whole image, is nearly always semidefinite on the support.
"""

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import (
    Convolution,
    FourierGrid,
    fast_length,
    shape_of,
    whole,
    wrap,
)
from muffin_task.operators.jit import kernel
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.solver.data_terms.protocol import BandFit

_MAX_STEPS = 20
_REFRESH_INTERVAL = 32  # iterations between exact gradients, which clear rounding errors


class ToeplitzTerm:
    def __init__(self, observation: Observation, white: bool, support: np.ndarray) -> None:
        image, dtype, periodic = whole(observation.shape), observation.dtype, observation.periodic
        self.box = image if periodic else observation.box(support)
        self.shape = shape_of(self.box)
        self._white, self._periodic = white, periodic
        self._target = image if white else self.box
        self._valid, self._support = observation.valid, support[:, self.box[0], self.box[1]]
        self._confined = not self._support.all()
        self._convolution = Convolution(observation.psf, self.box, self._target, periodic, dtype)
        grid = self._convolution.grid
        small = self.shape if periodic else (fast_length(self.shape[0]), fast_length(self.shape[1]))
        self._small_grid = FourierGrid(small, dtype)
        bands = observation.bands
        self._responses = np.empty((bands, *grid.spectrum_shape), grid.complex if white else dtype)
        self._circulant = np.empty((bands, *self._small_grid.spectrum_shape), dtype)
        self.lipschitz = np.array(observation.team.map(self._prepare, range(bands)))
        self.negative_curvature = np.zeros(bands)

    def _prepare(self, band: int) -> float:
        grid = self._convolution.grid
        response = self._convolution.response(band)
        # The real part is the transform of the PSF's symmetric part, which is all that xᵀHx sees.
        self._responses[band] = response if self._white else response.real
        spectrum = np.abs(response) ** 2 * grid.size if self._white else response.real
        lipschitz = float(np.abs(spectrum).max()) * grid.size
        if self._periodic:
            self._circulant[band] = np.maximum(spectrum * grid.size, 0)
            return lipschitz
        # T. Chan's circulant weights each lag by how many pairs of pixels have it.
        kernel = grid.inverse(spectrum.astype(grid.complex), np.empty(grid.shape, grid.dtype))
        reach = [min(m - 1, g // 2) for m, g in zip(self.shape, grid.shape, strict=True)]
        lags = [np.arange(-r, r + 1) for r in reach]
        window = kernel[np.ix_(*lags)]
        window *= 1 - np.abs(lags[0][:, None]) / self.shape[0]
        window *= 1 - np.abs(lags[1]) / self.shape[1]
        folded = wrap(window, (-reach[0], -reach[1]), self._small_grid.shape)
        self._circulant[band] = np.maximum(self._small_grid.forward(folded).real, 0)
        return lipschitz

    def fit(self, data: np.ndarray | None, model: np.ndarray) -> BandFit:
        return _ToeplitzFit(self, data, model)

    def gradient(self, band: int, image: np.ndarray, data: np.ndarray | None) -> np.ndarray:
        """Ax − b within the box. Without data, Ax."""
        response = self._responses[band]
        misfit = self._convolution.forward(image, response)
        if data is not None:
            misfit -= data[band][self._target]
        if self._white:
            if self._valid is not None:
                misfit *= self._valid[band]
            misfit = self._convolution.adjoint(misfit, response)
        return self.confine(band, misfit)

    def confine(self, band: int, image: np.ndarray) -> np.ndarray:
        """Zero the pixels of the box at which the model is held at zero."""
        if self._confined:
            image *= self._support[band % len(self._support)]
        return image

    def precondition(self, band: int, residual: np.ndarray, shift: float) -> np.ndarray:
        grid = self._small_grid
        spectrum = grid.forward(residual)
        _divide(spectrum, self._circulant[band], shift, 1 / grid.size)
        return self.confine(band, grid.inverse(spectrum, np.empty_like(residual)))


class _ToeplitzFit:
    def __init__(self, term: ToeplitzTerm, data: np.ndarray | None, model: np.ndarray) -> None:
        self._term, self._data = term, data
        self._solution = np.array(model[:, term.box[0], term.box[1]])
        self._gradient = np.zeros(self._solution.shape, model.dtype)
        self._calls = np.zeros(len(model), int)

    def state(self) -> State:
        parts = {"solution": self._solution, "gradient": self._gradient, "calls": self._calls}
        return {name: ByBand(values) for name, values in parts.items()}

    def restore(self, saved: Saved) -> None:
        for name, part in self.state().items():
            part.values[...] = saved[name]

    def gradient(self, band: int, image: np.ndarray) -> np.ndarray:
        gradient = np.zeros_like(image)
        gradient[self._term.box] = self._term.gradient(band, image[self._term.box], self._data)
        return gradient

    def proximal(
        self, band: int, target: np.ndarray, shift: float, start: np.ndarray
    ) -> np.ndarray:
        term, solution, gradient = self._term, self._solution[band], self._gradient[band]
        if self._calls[band] % _REFRESH_INTERVAL == 0:
            gradient[...] = term.gradient(band, term.confine(band, solution), self._data)
        self._calls[band] += 1
        start = np.ascontiguousarray(start[term.box])
        residual = term.confine(band, shift * (target[term.box] - solution) - gradient)
        direction, previous = np.zeros_like(residual), np.inf
        for _ in range(_MAX_STEPS):
            preconditioned = term.precondition(band, residual, shift)
            energy = _turn(direction, preconditioned, residual, previous)
            if energy <= 0:  # NaN goes on, to be reported
                break
            bent = term.gradient(band, direction, None)
            curvature, error, stride = _advance(
                solution, gradient, residual, direction, bent, start, energy, shift
            )
            term.negative_curvature[band] = max(term.negative_curvature[band], -curvature)
            # The iteration converges as long as each error is smaller than the step it takes.
            if error <= shift**2 * stride or curvature < -shift / 2:
                break
            previous = energy
        target[...] = 0
        target[term.box] = solution
        return target


@kernel
def _divide(spectrum: np.ndarray, curvature: np.ndarray, shift: float, scale: float) -> None:
    real = curvature.dtype.type
    shift, scale = real(shift), real(scale)
    for y in range(spectrum.shape[0]):
        for x in range(spectrum.shape[1]):
            gain, value = scale / (curvature[y, x] + shift), spectrum[y, x]
            spectrum[y, x] = complex(gain * value.real, gain * value.imag)


@kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    first, second, total = first.ravel(), second.ravel(), 0.0
    for i in range(len(first)):
        total += np.float64(first[i]) * np.float64(second[i])
    return total


@kernel
def _turn(
    direction: np.ndarray, preconditioned: np.ndarray, residual: np.ndarray, previous: float
) -> float:
    """Make the next conjugate direction. Returns the residual's preconditioned energy."""
    energy = _dot(residual, preconditioned)
    keep = direction.dtype.type(energy / previous)
    direction, preconditioned = direction.ravel(), preconditioned.ravel()
    for i in range(len(direction)):
        direction[i] = preconditioned[i] + keep * direction[i]
    return energy


@kernel
def _advance(
    solution: np.ndarray,
    gradient: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    bent: np.ndarray,
    start: np.ndarray,
    energy: float,
    shift: float,
) -> tuple[float, float, float]:
    """Step along ``direction``, which A maps to ``bent``.

    Returns A's curvature along it, ‖residual‖² and ‖solution − start‖².
    """
    real = solution.dtype.type
    norm = _dot(direction, direction)
    curvature = _dot(direction, bent) / norm
    # An indefinite A must not send the step to infinity.
    length, shift = real(energy / norm / max(curvature + shift, shift / 2)), real(shift)
    solution, gradient, residual = solution.ravel(), gradient.ravel(), residual.ravel()
    direction, bent, start = direction.ravel(), bent.ravel(), start.ravel()
    error = stride = 0.0
    for i in range(len(solution)):
        solution[i] += length * direction[i]
        gradient[i] += length * bent[i]
        residual[i] -= length * (bent[i] + shift * direction[i])
        error += np.float64(residual[i]) ** 2
        stride += np.float64(solution[i] - start[i]) ** 2
    return curvature, error, stride

"""The data term under linear convolution or with missing pixels.

Its proximal step is a linear system, solved by a few steps of conjugate gradients that carry on
from the previous iteration's solution. The preconditioner is the circulant matrix nearest to A.
Only the support takes part. The FFTs then shrink to the rectangle around it in each band and tile,
and an image-sized PSF, which is indefinite on the whole image, is nearly always semidefinite there.
"""

from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import (
    Box,
    Convolution,
    Grid,
    box_around,
    common,
    moved,
    occupied_lines,
    shape_of,
    whole,
    widened,
)
from muffin_task.operators.jit import inlined, kernel
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.solver.data_terms.protocol import BandFit

_MAX_STEPS = 20
_REFRESH_INTERVAL = 32  # iterations between exact gradients, which clear rounding errors
_STEP = (8, 8)  # rectangles are widened to this, so that many have the same FFTs


class _Transforms(NamedTuple):
    convolution: Convolution
    small_grid: Grid  # of the preconditioner


class _Block(NamedTuple):
    """A in one band, on one rectangle."""

    source: Box  # within the term's box
    target: Box  # in the data
    transforms: _Transforms
    response: np.ndarray
    circulant: np.ndarray


class ToeplitzTerm:
    def __init__(self, observation: Observation, white: bool, support: np.ndarray) -> None:
        image, self._periodic = whole(observation.shape), observation.periodic
        self.box = image if self._periodic else widened(observation.box(support), _STEP, image)
        self._observation, self._white = observation, white
        self._support = support[:, self.box[0], self.box[1]]
        self._confined = not self._support.all()
        self._transforms: dict[tuple[int, ...], _Transforms] = {}
        sources = [self._sources(plane) for plane in support]
        self.lipschitz, self.negative_curvature = np.zeros((2, observation.bands))
        self._blocks = observation.team.map(
            lambda band: self._prepare(band, sources[band % len(sources)]), range(observation.bands)
        )

    def _sources(self, support: np.ndarray) -> list[Box]:
        if self._periodic:
            return [self.box]
        sources = []
        for tile in self._observation.tiles:
            if (part := support[tile]).any():
                y, x = box_around(*occupied_lines(part[None]))
                box = widened(moved((y, x), tile, +1), _STEP, whole(self._observation.shape))
                sources.append(common(box, tile))
        return sources

    def _prepare(self, band: int, sources: list[Box]) -> list[_Block]:
        observation = self._observation
        spectra: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        blocks = []
        for source in sources:
            target = whole(observation.shape) if self._white else source
            shape = shape_of(source)
            key = (*shape, source[0].start - target[0].start, source[1].start - target[1].start)
            if key not in self._transforms:
                dtype = observation.dtype
                convolution = Convolution(observation.psf, source, target, self._periodic, dtype)
                small_grid = type(convolution.grid)(shape, dtype)
                self._transforms.setdefault(key, _Transforms(convolution, small_grid))
            transforms = self._transforms[key]
            if key not in spectra:
                spectra[key] = self._spectra(band, transforms)
            blocks.append(_Block(moved(source, self.box, -1), target, transforms, *spectra[key]))
        return blocks

    def _spectra(self, band: int, transforms: _Transforms) -> tuple[np.ndarray, np.ndarray]:
        """Of H, and of the circulant matrix."""
        convolution, small_grid = transforms
        grid = convolution.grid
        shape = convolution.source_shape
        response = convolution.response(band)
        # The real part is the transform of the PSF's symmetric part, which is all that xᵀHx sees.
        response = response if self._white else response.real.copy()
        spectrum = np.abs(response) ** 2 if self._white else response
        self.lipschitz[band] = max(self.lipschitz[band], np.abs(spectrum).max())
        if self._periodic:
            return response, np.maximum(spectrum, 0)
        y, x = (min(m - 1, (g - 1) // 2) for m, g in zip(shape, grid.shape, strict=True))
        point = np.zeros((y + 1, x + 1), grid.dtype)
        point[y, x] = 1
        window = grid.filter(point, spectrum, np.empty((2 * y + 1, 2 * x + 1), grid.dtype))
        # T. Chan's circulant weights each lag by how many pairs of pixels have it.
        window *= (1 - np.abs(np.arange(-y, y + 1)[:, None]) / shape[0]).astype(grid.dtype)
        window *= (1 - np.abs(np.arange(-x, x + 1)) / shape[1]).astype(grid.dtype)
        return response, np.maximum(small_grid.response(window, (-y, -x)).real, 0)

    def fit(self, data: np.ndarray | None, model: np.ndarray) -> BandFit:
        return _ToeplitzFit(self, data, model)

    def gradient(self, band: int, image: np.ndarray, data: np.ndarray | None) -> np.ndarray:
        """Ax − b within the box. Without data, Ax."""
        gradient, valid = np.zeros(image.shape, image.dtype), self._observation.valid
        for source, target, (convolution, _), response, _ in self._blocks[band]:
            if self._white:
                misfit = convolution.forward(image[source], response)
                if data is not None:
                    misfit -= data[band]
                if valid is not None:
                    misfit *= valid[band]
                gradient[source] = convolution.adjoint(misfit, response)
                continue
            convolution.grid.filter(image[source], response, gradient[source])
            if data is not None:
                gradient[source] -= data[band][target]
        return self.confine(band, gradient)

    def confine(self, band: int, image: np.ndarray) -> np.ndarray:
        """Zero the pixels of the box at which the model is held at zero."""
        if self._confined:
            image *= self._support[band % len(self._support)]
        return image

    def precondition(self, band: int, residual: np.ndarray, shift: float) -> np.ndarray:
        eased = np.zeros(residual.shape, residual.dtype)
        for source, _, (_, grid), _, circulant in self._blocks[band]:
            gains = np.reciprocal(circulant + grid.dtype.type(shift))
            grid.filter(residual[source], gains, eased[source])
        return self.confine(band, eased)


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


@inlined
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

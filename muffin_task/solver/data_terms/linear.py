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
    FourierGrid,
    box_around,
    common,
    fast_length,
    moved,
    occupied_lines,
    shape_of,
    whole,
    widened,
    wrap,
)
from muffin_task.operators.jit import inlined, kernel
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.solver.data_terms.protocol import BandFit

_MAX_STEPS = 20
_REFRESH_INTERVAL = 32  # iterations between exact gradients, which clear rounding errors
_STEP = (8, 8)  # rectangles are widened to this, so that many have the same FFTs


class _Transforms(NamedTuple):
    convolution: Convolution
    small_grid: FourierGrid  # of the preconditioner


class _Block(NamedTuple):
    """A in one band, on rectangles of one shape. They are transformed together."""

    sources: list[Box]  # within the term's box
    targets: list[Box]  # in the data
    transforms: _Transforms
    response: np.ndarray
    circulant: np.ndarray

    def take(self, image: np.ndarray) -> np.ndarray:
        if len(self.sources) == 1:
            return image[self.sources[0]]
        return np.array([image[source] for source in self.sources])

    def room(self, image: np.ndarray) -> np.ndarray:
        """For what `put` will get."""
        part = image[self.sources[0]]
        return (
            part
            if len(self.sources) == 1
            else np.empty((len(self.sources), *part.shape), part.dtype)
        )

    def put(self, values: np.ndarray, image: np.ndarray) -> None:
        for source, part in zip(self.sources, values, strict=True) if values.ndim == 3 else ():
            image[source] = part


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
        blocks: dict[tuple[int, ...], _Block] = {}
        for source in sources:
            target, shape = whole(observation.shape) if self._white else source, shape_of(source)
            key = (*shape, source[0].start - target[0].start, source[1].start - target[1].start)
            if key not in self._transforms:
                periodic, dtype = self._periodic, observation.dtype
                small = shape if periodic else (fast_length(shape[0]), fast_length(shape[1]))
                convolution = Convolution(observation.psf, source, target, periodic, dtype)
                self._transforms.setdefault(
                    key, _Transforms(convolution, FourierGrid(small, dtype))
                )
            if key not in blocks:
                transforms = self._transforms[key]
                blocks[key] = _Block([], [], transforms, *self._spectra(band, transforms))
            blocks[key].sources.append(moved(source, self.box, -1))
            blocks[key].targets.append(target)
        return list(blocks.values())

    def _spectra(self, band: int, transforms: _Transforms) -> tuple[np.ndarray, np.ndarray]:
        """Of H, and of the circulant matrix."""
        convolution, small_grid = transforms
        grid, shape, response = (
            convolution.grid,
            convolution.source_shape,
            convolution.response(band),
        )
        # The real part is the transform of the PSF's symmetric part, which is all that xᵀHx sees.
        response = response if self._white else response.real.copy()
        spectrum = np.abs(response) ** 2 * grid.size if self._white else response
        self.lipschitz[band] = max(self.lipschitz[band], np.abs(spectrum).max() * float(grid.size))
        if self._periodic:
            return response, np.maximum(spectrum * grid.size, 0)
        # T. Chan's circulant weights each lag by how many pairs of pixels have it.
        kernel = grid.inverse(spectrum.astype(grid.complex), np.empty(grid.shape, grid.dtype))
        reach = [min(m - 1, g // 2) for m, g in zip(shape, grid.shape, strict=True)]
        lags = [np.arange(-r, r + 1) for r in reach]
        window = kernel.take(lags[0], axis=0).take(lags[1], axis=1)
        window *= (1 - np.abs(lags[0][:, None]) / shape[0]).astype(grid.dtype)
        window *= (1 - np.abs(lags[1]) / shape[1]).astype(grid.dtype)
        folded = wrap(window, (-reach[0], -reach[1]), small_grid.shape)
        return response, np.maximum(small_grid.forward(folded).real, 0)

    def fit(self, data: np.ndarray | None, model: np.ndarray) -> BandFit:
        return _ToeplitzFit(self, data, model)

    def gradient(self, band: int, image: np.ndarray, data: np.ndarray | None) -> np.ndarray:
        """Ax − b within the box. Without data, Ax."""
        gradient, valid = np.zeros_like(image), self._observation.valid
        for block in self._blocks[band]:
            convolution, response = block.transforms.convolution, block.response
            if self._white:  # on a single rectangle
                misfit = convolution.forward(block.take(image), response)
                if data is not None:
                    misfit -= data[band]
                if valid is not None:
                    misfit *= valid[band]
                block.room(gradient)[...] = convolution.adjoint(misfit, response)
                continue
            block.put(
                convolution.grid.filter(block.take(image), response, block.room(gradient)), gradient
            )
            if data is not None:
                for source, target in zip(block.sources, block.targets, strict=True):
                    gradient[source] -= data[band][target]
        return self.confine(band, gradient)

    def confine(self, band: int, image: np.ndarray) -> np.ndarray:
        """Zero the pixels of the box at which the model is held at zero."""
        if self._confined:
            image *= self._support[band % len(self._support)]
        return image

    def precondition(self, band: int, residual: np.ndarray, shift: float) -> np.ndarray:
        eased = np.zeros_like(residual)
        for block in self._blocks[band]:
            grid = block.transforms.small_grid
            spectra = grid.forward(block.take(residual))
            _divide(
                spectra.reshape(-1, *grid.spectrum_shape), block.circulant, shift, 1 / grid.size
            )
            block.put(grid.inverse(spectra, block.room(eased)), eased)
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


@kernel
def _divide(spectra: np.ndarray, curvature: np.ndarray, shift: float, scale: float) -> None:
    real = curvature.dtype.type
    shift, scale = real(shift), real(scale)
    for n in range(len(spectra)):
        for y in range(spectra.shape[1]):
            for x in range(spectra.shape[2]):
                gain, value = scale / (curvature[y, x] + shift), spectra[n, y, x]
                spectra[n, y, x] = complex(gain * value.real, gain * value.imag)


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

"""The visibilities of a few points, by their Fourier sum."""

import numpy as np

from muffin_task.operators.jit import kernel
from muffin_task.runtime.team import on_spare_threads

_BLOCK = 1024  # samples, which stay in the fastest cache while all points pass
_RUN = 64 * _BLOCK  # for a thread
# What a prediction by the gridder costs for each sample and each pixel, in terms of this sum.
_PER_SAMPLE, _PER_PIXEL = 200, 150


def is_cheaper(points: int, samples: float, pixels: int) -> bool:
    """Than gridding an image of so many pixels."""
    return points * samples < _PER_SAMPLE * samples + _PER_PIXEL * pixels


def direct_sum(
    uvw: np.ndarray,
    offsets: np.ndarray,
    directions: np.ndarray,
    fluxes: np.ndarray,
    slopes: np.ndarray,
) -> np.ndarray:
    """Σ (flux + offset · slope) exp(2πi uvw · direction), to single precision.

    ``directions`` are ``(point, 3)``.
    """
    points = (
        *(np.array(v, np.float32) for v in (fluxes, slopes)),
        np.array(directions, float, order="C"),
    )
    values = np.empty(len(uvw), np.complex64)

    def add(start: int) -> None:
        run = slice(start, start + _RUN)
        parts = np.zeros((2, len(values[run])), np.float32)
        _add_points(
            np.array(uvw[run].T, float, order="C"), offsets[run].astype(np.float32), *points, parts
        )
        values[run].real, values[run].imag = parts

    on_spare_threads(add, range(0, len(uvw), _RUN))
    return values


@kernel
def _add_points(
    uvw: np.ndarray,
    offsets: np.ndarray,
    fluxes: np.ndarray,
    slopes: np.ndarray,
    directions: np.ndarray,
    parts: np.ndarray,
) -> None:
    single, angles = np.float32, np.empty(_BLOCK, np.float32)
    for start in range(0, len(offsets), _BLOCK):
        stop = min(start + _BLOCK, len(offsets))
        u, v, w, offset = (
            uvw[0, start:stop],
            uvw[1, start:stop],
            uvw[2, start:stop],
            offsets[start:stop],
        )
        real, imaginary = parts[0, start:stop], parts[1, start:stop]
        for k in range(len(fluxes)):
            east, north, depth = directions[k, 0], directions[k, 1], directions[k, 2]
            flux, slope = fluxes[k], slopes[k]
            for i in range(len(u)):
                turns = u[i] * east + v[i] * north + w[i] * depth
                angles[i] = np.pi * (turns - np.rint(turns))  # half the phase
            for i in range(len(u)):
                # Unlike the library's, these series are vectorised.
                a, square = angles[i], angles[i] * angles[i]
                sine = single(1 / 362880) - square * single(1 / 39916800)
                sine = single(1 / 120) - square * (single(1 / 5040) - square * sine)
                sine = a * (single(1) - square * (single(1 / 6) - square * sine))
                cosine = single(1 / 40320) - square * single(1 / 3628800)
                cosine = single(1 / 24) - square * (single(1 / 720) - square * cosine)
                cosine = single(1) - square * (single(1 / 2) - square * cosine)
                amount = flux + offset[i] * slope
                real[i] += amount * (single(1) - single(2) * sine * sine)
                imaginary[i] += amount * single(2) * sine * cosine

"""The visibilities of a few points and Gaussians, by their Fourier sum."""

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
    spreads: np.ndarray | None = None,
) -> np.ndarray:
    """Σ (flux + offset · slope) exp(2πi uvw · direction), to single precision.

    ``directions`` are ``(source, 3)``, and ``spreads`` the covariances of Gaussians about them.
    """
    spreads = np.zeros((len(fluxes), 3, 3)) if spreads is None else spreads
    points = (
        *(np.array(v, np.float32) for v in (fluxes, slopes)),
        np.array(directions, float, order="C"),
        2 * np.pi**2 * spreads,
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
    spreads: np.ndarray,
    parts: np.ndarray,
) -> None:
    single = np.float32
    angles, amounts = np.empty(_BLOCK, single), np.empty(_BLOCK, single)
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
                amounts[i] = flux + offset[i] * slope
            if spreads[k].any():
                _fade(amounts, u, v, w, spreads[k])
            for i in range(len(u)):
                # Unlike the library's, these series are vectorised.
                a, square = angles[i], angles[i] * angles[i]
                sine = single(1 / 362880) - square * single(1 / 39916800)
                sine = single(1 / 120) - square * (single(1 / 5040) - square * sine)
                sine = a * (single(1) - square * (single(1 / 6) - square * sine))
                cosine = single(1 / 40320) - square * single(1 / 3628800)
                cosine = single(1 / 24) - square * (single(1 / 720) - square * cosine)
                cosine = single(1) - square * (single(1 / 2) - square * cosine)
                real[i] += amounts[i] * (single(1) - single(2) * sine * sine)
                imaginary[i] += amounts[i] * single(2) * sine * cosine


@kernel
def _fade(
    amounts: np.ndarray, u: np.ndarray, v: np.ndarray, w: np.ndarray, spread: np.ndarray
) -> None:
    """By exp(−uvw · spread · uvw), from a series for its 32nd root less 1."""
    single = np.float32
    uu, vv, ww = spread[0, 0], spread[1, 1], spread[2, 2]
    uv, uw, vw = 2 * spread[0, 1], 2 * spread[0, 2], 2 * spread[1, 2]
    for i in range(len(u)):
        exponent = u[i] * (uu * u[i] + uv * v[i] + uw * w[i])
        exponent += v[i] * (vv * v[i] + vw * w[i]) + ww * w[i] * w[i]
        a = min(single(exponent), single(20)) * single(-1 / 32)
        root = single(1 / 24) + a * (single(1 / 120) + a * single(1 / 720))
        root = a * (single(1) + a * (single(1 / 2) + a * (single(1 / 6) + a * root)))
        for _ in range(5):
            root *= single(2) + root
        amounts[i] *= single(1) + root

"""The visibilities of a few points and Gaussians, by their Fourier sum."""

import numpy as np

from muffin_task.operators.jit import kernel
from muffin_task.runtime.team import on_spare_threads
from muffin_task.visibilities.fourier.gridding import ONE_CHANNEL

_BLOCK = 512  # rows, which stay in the fastest cache while all points pass
_RUN = 1 << 16  # samples, for a thread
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
    per_metre: np.ndarray = ONE_CHANNEL,
) -> np.ndarray:
    """Σ (flux + offset · slope) exp(2πi uvw · direction), to single precision.

    ``directions`` are ``(source, 3)``, and ``spreads`` the covariances of Gaussians about them.
    Baselines and channels are given as to a `Gridder`, and each sample has its offset.
    """
    spreads = np.zeros((len(fluxes), 3, 3)) if spreads is None else spreads
    points = (
        *(np.array(v, np.float32) for v in (fluxes, slopes)),
        np.array(directions, float, order="C"),
        2 * np.pi**2 * spreads,
    )
    values = np.empty((len(uvw), len(per_metre)), np.complex64)
    by_row = offsets.reshape(values.shape)
    rows = max(_RUN // len(per_metre), _BLOCK)

    def add(start: int) -> None:
        run = slice(start, start + rows)
        baselines = np.array(uvw[run].T, float, order="C")
        by_channel = np.array(by_row[run].T, np.float32, order="C")
        parts = np.zeros((2, *by_channel.shape), np.float32)
        _add_points(baselines, per_metre, by_channel, *points, parts)
        values[run].real = parts[0].T
        values[run].imag = parts[1].T

    on_spare_threads(add, range(0, len(uvw), rows))
    return values.reshape(offsets.shape)


@kernel
def _add_points(
    uvw: np.ndarray,
    per_metre: np.ndarray,
    offsets: np.ndarray,
    fluxes: np.ndarray,
    slopes: np.ndarray,
    directions: np.ndarray,
    spreads: np.ndarray,
    parts: np.ndarray,
) -> None:
    single = np.float32
    angles, amounts = np.empty(_BLOCK, single), np.empty(_BLOCK, single)
    delays, widths = np.empty(_BLOCK), np.empty(_BLOCK, single)
    for start in range(0, uvw.shape[1], _BLOCK):
        stop = min(start + _BLOCK, uvw.shape[1])
        u, v, w = uvw[0, start:stop], uvw[1, start:stop], uvw[2, start:stop]
        for k in range(len(fluxes)):
            east, north, depth = directions[k, 0], directions[k, 1], directions[k, 2]
            flux, slope = fluxes[k], slopes[k]
            for i in range(len(u)):
                delays[i] = u[i] * east + v[i] * north + w[i] * depth
            is_resolved = spreads[k].any()
            if is_resolved:
                _square(widths, u, v, w, spreads[k])
            for channel in range(len(per_metre)):
                waves = per_metre[channel]
                offset = offsets[channel, start:stop]
                for i in range(len(u)):
                    turns = delays[i] * waves
                    angles[i] = np.pi * (turns - np.rint(turns))  # half the phase
                    amounts[i] = flux + offset[i] * slope
                if is_resolved:
                    _fade(amounts, widths[: len(u)], single(waves * waves))
                real, imaginary = parts[0, channel, start:stop], parts[1, channel, start:stop]
                _add_fringes(real, imaginary, amounts, angles)


@kernel
def _add_fringes(
    real: np.ndarray, imaginary: np.ndarray, amounts: np.ndarray, angles: np.ndarray
) -> None:
    """At twice those angles. Unlike the library's, these series are vectorised."""
    single = np.float32
    for i in range(len(real)):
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
def _square(
    widths: np.ndarray, u: np.ndarray, v: np.ndarray, w: np.ndarray, spread: np.ndarray
) -> None:
    """uvw · spread · uvw."""
    uu, vv, ww = spread[0, 0], spread[1, 1], spread[2, 2]
    uv, uw, vw = 2 * spread[0, 1], 2 * spread[0, 2], 2 * spread[1, 2]
    for i in range(len(u)):
        exponent = u[i] * (uu * u[i] + uv * v[i] + uw * w[i])
        widths[i] = exponent + v[i] * (vv * v[i] + vw * w[i]) + ww * w[i] * w[i]


@kernel
def _fade(amounts: np.ndarray, widths: np.ndarray, scale: float) -> None:
    """By exp(−width · scale), from a series for its 32nd root less 1."""
    single = np.float32
    for i in range(len(widths)):
        a = min(widths[i] * scale, single(20)) * single(-1 / 32)
        root = single(1 / 24) + a * (single(1 / 120) + a * single(1 / 720))
        root = a * (single(1) + a * (single(1 / 2) + a * (single(1 / 6) + a * root)))
        for _ in range(5):
            root *= single(2) + root
        amounts[i] *= single(1) + root

"""From samples to the cells of the uv grid and back, for one term of the w term's expansion.

An image is real, so a sample with a negative frequency along y goes in as its conjugate. The cells
are ``(x, y)``, and along each axis they start `BEFORE` places ahead of the frequency 0.
"""

from typing import Any, NamedTuple

import numpy as np

from muffin_task.operators.jit import inlined, kernel
from muffin_task.operators.simd import (
    HALF,
    LANES,
    load_half,
    multiply,
    multiply_add,
    scale,
    store_real,
    zeros,
)
from muffin_task.visibilities.fourier.w_terms import PER_RADIAN, Term
from muffin_task.visibilities.fourier.window import STEPS, TAPS


class Places(NamedTuple):
    """Of the samples in a grid."""

    rows: np.ndarray  # turns in a pixel along y and x, and the angle, for a wavelength in a metre
    per_metre: np.ndarray  # wavelengths, in ascending order
    periods: tuple[int, int]  # cells in a whole turn along y and x


@inlined
def _locate(places: Places, row: int, channel: int) -> tuple[float, float, float, float]:
    """Its y and x among the cells, its angle, and −1 if it is mirrored or else 1."""
    waves = places.per_metre[channel]
    y = places.rows[row, 0] * waves
    y -= np.rint(y)
    sign = -1.0 if y < 0 else 1.0
    x = sign * places.rows[row, 1] * waves
    x -= np.floor(x)
    angle = sign * places.rows[row, 2] * waves
    return sign * y * places.periods[0], x * places.periods[1], angle, sign


@inlined
def _taps_at(taps: np.ndarray, place: float) -> tuple[int, Any]:
    """The first cell that it reaches, and the window from there on."""
    steps = int(place * STEPS)
    at = (steps & (STEPS - 1)) * LANES
    rest = np.float32(place * STEPS - steps)
    return int(place), multiply_add(rest, load_half(taps, at + HALF), load_half(taps, at))


@inlined
def _weight(weights: np.ndarray, angle: float) -> np.float32:
    place = angle * PER_RADIAN + len(weights) // 2
    below = np.uintp(place)
    lower, upper = weights[below], weights[below + np.uintp(1)]
    return lower + np.float32(place - below) * (upper - lower)


@inlined
def _footprint(
    pitch: int,
    taps: np.ndarray,
    places: Places,
    term: Term,
    row: int,
    channel: int,
    along_x: np.ndarray,
) -> tuple[int, Any, np.float32]:
    """A sample's first number in the cells, its window along y, and its sign.

    ``along_x`` receives the window along x, times the term's weight.
    """
    y, x, angle, sign = _locate(places, row, channel)
    left, along_y = _taps_at(taps, y)
    top, heights = _taps_at(taps, x)
    store_real(along_x, 0, scale(_weight(term.weights, angle), heights))
    return top * pitch + 2 * left, along_y, np.float32(sign)


@kernel
def spread(
    start: int,
    stop: int,
    cells: np.ndarray,
    taps: np.ndarray,
    places: Places,
    term: Term,
    values: np.ndarray,
) -> None:
    """Add the values of those rows to the cells."""
    pitch = cells.shape[1]
    along_x = np.empty(HALF, np.float32)
    units = np.empty(HALF, np.complex64)
    units[:TAPS] = term.turn
    units[TAPS:] = 1j * term.turn
    one, i = load_half(units.view(np.float32), 0), load_half(units.view(np.float32), HALF)
    for row in range(start, stop):
        if abs(places.rows[row, 2]) * places.per_metre[-1] < term.least:
            continue
        for channel in range(values.shape[1]):
            at, along_y, sign = _footprint(pitch, taps, places, term, row, channel, along_x)
            value = values[row, channel]
            turned = multiply_add(value.real, one, scale(sign * value.imag, i))
            line = multiply(turned, along_y)
            for tap in range(TAPS):
                store_real(cells, at, multiply_add(along_x[2 * tap], line, load_half(cells, at)))
                at += pitch


@kernel
def gather(
    start: int,
    stop: int,
    cells: np.ndarray,
    taps: np.ndarray,
    places: Places,
    term: Term,
    values: np.ndarray,
) -> None:
    """The adjoint of `spread` for those rows, given the conjugates of the cells."""
    pitch = cells.shape[1]
    along_x = np.empty(HALF, np.float32)
    sums = np.empty(HALF, np.float32)
    turn = np.complex64(term.turn)
    for row in range(start, stop):
        if abs(places.rows[row, 2]) * places.per_metre[-1] < term.least:
            continue
        for channel in range(values.shape[1]):
            at, along_y, sign = _footprint(pitch, taps, places, term, row, channel, along_x)
            line = zeros(cells)
            for tap in range(TAPS):
                line = multiply_add(along_x[2 * tap], load_half(cells, at), line)
                at += pitch
            store_real(sums, 0, multiply(line, along_y))
            real = imaginary = np.float32(0)
            for tap in range(TAPS):
                real += sums[2 * tap]
                imaginary += sums[2 * tap + 1]
            value = turn * complex(real, imaginary)
            values[row, channel] += complex(value.real, -sign * value.imag)

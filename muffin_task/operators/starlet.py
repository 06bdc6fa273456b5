"""The compiled isotropic undecimated wavelet transform (IUWT), periodic at the borders.

The coefficients are whole images: the details from the finest scale, then the approximation. They
sum to the image, and their frequency responses are not negative, so the norm is at most 1.
"""

import numpy as np

from muffin_task.operators.jit import inlined, kernel
from muffin_task.operators.workspace import Layout, row_of

MAX_SCALES = 6


def scale_count(height: int, width: int) -> int:
    """The detail scales whose filters fit in the image."""
    return max(0, min(MAX_SCALES, min(height, width).bit_length() - 3))


@inlined
def _spline(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, e: np.ndarray, out: np.ndarray
) -> None:
    sixteenth, four, six = out.dtype.type(1 / 16), out.dtype.type(4), out.dtype.type(6)
    for i in range(len(out)):
        out[i] = (a[i] + e[i] + four * (b[i] + d[i]) + six * c[i]) * sixteenth


@kernel
def _smooth(image: np.ndarray, gap: int, line: np.ndarray, out: np.ndarray) -> None:
    """Filter with the B3 spline, its taps ``gap`` pixels apart."""
    height, width = image.shape
    reach = 2 * gap
    for y in range(height):
        above, below = image[(y - gap) % height], image[(y + gap) % height]
        top, bottom = image[(y - reach) % height], image[(y + reach) % height]
        _spline(top, above, image[y], below, bottom, line[reach : reach + width])
        for i in range(reach):
            line[i], line[reach + width + i] = line[width + i], line[reach + i]
        _spline(line, line[gap:], line[reach:], line[3 * gap :], line[4 * gap :], out[y])


@inlined
def _planes(work: np.ndarray, layout: Layout, count: int) -> np.ndarray:
    start, size = layout.coefficients, count * layout.height * layout.width
    return work[start : start + size].reshape(count, layout.height, layout.width)


@inlined
def _subtract(target: np.ndarray, other: np.ndarray) -> None:
    for y in range(target.shape[0]):
        for x in range(target.shape[1]):
            target[y, x] -= other[y, x]


@kernel
def analyse(work: np.ndarray, layout: Layout, scales: int) -> None:
    """Transform the image plane into the coefficients."""
    planes = _planes(work, layout, scales + 1)
    for y in range(layout.height):
        row = row_of(work, layout, layout.image, y)
        for x in range(layout.width):
            planes[0, y, x] = row[x]
    for scale in range(scales):
        _smooth(planes[scale], 1 << scale, work[layout.lines :], planes[scale + 1])
        _subtract(planes[scale], planes[scale + 1])


@kernel
def synthesise(work: np.ndarray, layout: Layout, scales: int) -> None:
    """Add the adjoint of the analysis to the total plane. The coefficients are overwritten."""
    planes = _planes(work, layout, scales + 1)
    # With S the smoothing, each scale turns the coarser ones' sum a into w + S(a − w).
    total = planes[scales]
    for scale in range(scales - 1, -1, -1):
        _subtract(total, planes[scale])
        smoothed = _planes(work, layout, scales + 2)[scales + 1]
        _smooth(total, 1 << scale, work[layout.lines :], smoothed)
        for y in range(layout.height):
            for x in range(layout.width):
                total[y, x] = planes[scale, y, x] + smoothed[y, x]
    for y in range(layout.height):
        row = row_of(work, layout, layout.total, y)
        for x in range(layout.width):
            row[x] += total[y, x]

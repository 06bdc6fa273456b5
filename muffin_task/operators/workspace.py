"""The scratch memory of the spatial transforms of one band."""

from typing import NamedTuple

import numpy as np

from muffin_task.operators.jit import inlined
from muffin_task.operators.simd import LANES, round_up

# Room on each side of a line for its periodic continuation.
MARGIN = 16


class Layout(NamedTuple):
    """Where each plane starts within one flat scratch array.

    One array with integer offsets lets a filter take its rows from any plane. Rows of planes lie
    ``pitch`` apart, which leaves room for vectors that run past the image's width.
    """

    height: int
    width: int
    pitch: int
    image: int  # input of the analysis
    total: int  # sum of the syntheses
    coarse_even: int  # approximations, at alternate levels
    coarse_odd: int
    lines: int  # four lines between the vertical and the horizontal filter
    line_pitch: int
    zero_line: int
    coefficients: int  # of one basis
    size: int


def plan_layout(height: int, width: int, coefficients: int) -> Layout:
    # The margin also keeps the rows of a power-of-two image out of each other's cache sets.
    pitch = round_up(width, 2 * LANES) + MARGIN
    plane = height * pitch
    line_pitch = pitch + 3 * MARGIN
    coarse = -(-height // 2) * pitch
    lines = 2 * plane + 2 * coarse + MARGIN
    zero_line = lines + 4 * line_pitch
    start = zero_line + line_pitch
    return Layout(
        height,
        width,
        pitch,
        image=0,
        total=plane,
        coarse_even=2 * plane,
        coarse_odd=2 * plane + coarse,
        lines=lines,
        line_pitch=line_pitch,
        zero_line=zero_line,
        coefficients=start,
        size=start + coefficients + 2 * LANES,
    )


@inlined
def row_of(work: np.ndarray, layout: Layout, plane: int, row: int) -> np.ndarray:
    start = plane + row * layout.pitch
    return work[start : start + layout.width]

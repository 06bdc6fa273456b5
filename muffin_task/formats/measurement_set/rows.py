"""Reading the rows of a main table a part at a time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.formats.tables import selected

Columns = Callable[[str], np.ndarray]  # of some rows, by name

CHUNK_VALUES = 1 << 20
_SCAN_ROWS = 1 << 18


def blocks(main: Any) -> Iterator[tuple[int, Columns]]:
    """The first row and the columns of each block of rows."""
    for start in range(0, main.nrows(), _SCAN_ROWS):
        yield start, cache(partial(main.getcol, startrow=start, nrow=_SCAN_ROWS))


def in_chunks(main: Any, numbers: np.ndarray, window: Window) -> Iterator[Any]:
    """Those rows of one window, as tables of a size that can be read at once."""
    most = rows_in_chunk(window)
    for first in range(0, len(numbers), most):
        with selected(main, numbers[first : first + most]) as rows:
            yield rows


def row_weights(rows: Any, window: Window) -> np.ndarray:
    """``(row, 1, correlation)``"""
    weights = rows.getcol("WEIGHT")
    if weights.shape[1:] != window.cell_shape[1:]:
        raise RuntimeError(f"WEIGHT does not suit the {window.cell_shape[1]} listed correlations")
    return weights[:, None]


def rows_in_chunk(window: Window) -> int:
    return max(1, CHUNK_VALUES // (window.cell_shape[0] * window.cell_shape[1] + 8))


def cells(
    rows: Any, name: str, channels: np.ndarray, window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """``(row, channel, correlation)``, and which rows have the cell. The others are zero."""
    corners = [int(channels[0]), 0], [int(channels[-1]), window.cell_shape[1] - 1]
    with suppress(RuntimeError):
        span = rows.getcolslice(name, *corners)
        if span.shape[1] > len(channels):
            span = span[:, channels - channels[0]]
        return span, np.ones(len(span), bool)
    # The name is that of a column, but only a plain one may enter a query.
    if name.isidentifier():
        is_there = np.array(rows.calc(f"isdefined({name})"), bool)
    else:
        is_there = np.array([rows.iscelldefined(name, row) for row in range(rows.nrows())])
    values = np.zeros((len(is_there), len(channels), window.cell_shape[1]), np.float32)
    if is_there.any():
        with selected(rows, np.flatnonzero(is_there)) as filled:
            span = filled.getcolslice(name, *corners)
        values = values.astype(span.dtype)
        values[is_there] = span[:, channels - channels[0]]
    return values, is_there

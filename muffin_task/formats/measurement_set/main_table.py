"""The selected rows of a Measurement Set, and their samples a chunk at a time."""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.correlations import combine, recipe
from muffin_task.formats.measurement_set.row_selection import Columns, RowSelection
from muffin_task.formats.measurement_set.selection import Selection, UvRange, channels_by_item
from muffin_task.formats.measurement_set.subtables import Subtables, Window
from muffin_task.formats.opening import PathLike
from muffin_task.formats.tables import open_table

logger = logging.getLogger(__name__)

CHUNK_VALUES = 1 << 20
_SCAN_ROWS = 1 << 18
PREVIEW_ROWS = 2000  # of a window; they give each channel's weight to about 2%
_STRETCHES = 2
_SPECTRUM = "WEIGHT_SPECTRUM"
# Why nothing is left of the selected rows, in the order of `Chunk.survivors`.
LOSSES = (
    "there are only autocorrelations, or baselines without a length",
    "no baseline lies within the uvrange",
    "all selected data are flagged",
    "all unflagged data have zero weight",
    "the column {column} is not filled, or not finite; choose another with data_column",
)


class Chunk(NamedTuple):
    uvw: np.ndarray  # (row, 3), in metres
    times: np.ndarray
    fields: np.ndarray
    antennas: np.ndarray  # (row, 2)
    values: np.ndarray  # (row, channel)
    weights: np.ndarray  # 0 where a sample must not be used
    survivors: np.ndarray  # how many samples are left after each of `LOSSES`


@dataclass
class Part:
    """The usable rows of one field in one window."""

    rows: int = 0
    start: float = np.inf
    end: float = -np.inf
    antennas: set[int] = field(default_factory=set)
    scans: set[int] = field(default_factory=set)


def is_measurement_set(source: PathLike) -> bool:
    """A reference to another set has no subtables of its own."""
    with suppress(OSError, RuntimeError):
        path = Path(source).expanduser()
        return (path / "DATA_DESCRIPTION/table.dat").is_file() or (
            b"Measurement Set" in (path / "table.info").read_bytes()[:100]
        )
    return False


class MeasurementSet:
    """The selected part of one set. It keeps no table open."""

    def __init__(self, source: PathLike, selection: Selection) -> None:
        if not is_measurement_set(source):
            fault = "is not a Measurement Set" if os.path.lexists(source) else "does not exist"
            raise InputError(f"{source} {fault}")
        self.path, self._range = Path(source).expanduser(), UvRange.parse(selection.uvrange)
        self.parts: dict[tuple[int, int], Part] = {}  # by field and data description
        self.longest = 0.0  # the longest selected baseline, in wavelengths
        self.loss = "no row matches the whole selection"  # why there are no parts
        with open_table(self.path) as main:
            self.subtables = Subtables(self.path, main)
            start = float(np.nan_to_num(main.getcell("TIME", 0))) if main.nrows() else 0.0
            self._rows = RowSelection(selection, self.subtables, start)
            self.windows, by_item = self._choose_windows(selection.spw)
            present = self._scan(main)
            # Whether each item of the selection matches anything, by option and text.
            self.matched = self._rows.matched | {
                ("spw", item): bool(present & taken) for item, taken in by_item.items()
            }
            self.windows = {
                number: self.windows[number]
                for _, number in sorted(self.parts, key=lambda key: key[1])
            }
            self._check_frequencies()
            self._has_spectrum = _SPECTRUM in main.colnames() and self._is_filled(main, _SPECTRUM)
            self.column = self._choose_column(main, selection.data_column)
        self.fields = {n: self.subtables.field(n) for n in sorted({n for n, _ in self.parts})}

    def chunks(
        self, window: Window, wanted: np.ndarray, stokes: str, part: float = 1.0
    ) -> Iterator[Chunk]:
        """Of those indices among the selected channels, in a random ``part`` of the rows."""
        with open_table(self.path) as main:
            for rows in self.row_groups(main, window, part):
                yield self._read(rows, window, wanted, stokes)

    def preview(self, window: Window, stokes: str, part: float) -> Iterator[Chunk]:
        """A random ``part`` of the window's rows, with all its selected channels."""
        return self.chunks(window, np.arange(len(window.channels)), stokes, part)

    def stretches(self, window: Window, wanted: np.ndarray, stokes: str) -> Iterator[Chunk]:
        """A few chunks spread over the observation."""
        stride = 1 + self.count(window) // (_STRETCHES * _rows_in_chunk(window))
        with open_table(self.path) as main:
            for rows in islice(self.row_groups(main, window), 0, None, stride):
                yield self._read(rows, window, wanted, stokes)

    def channel_weights(self, window: Window, stokes: str) -> np.ndarray:
        """The summed weights of its selected channels, estimated from some rows of a large set."""
        part = min(1.0, PREVIEW_ROWS / self.count(window))
        sums = (chunk.weights.sum(axis=0) for chunk in self.preview(window, stokes, part))
        return sum(sums, np.zeros(len(window.channels))) / part

    def row_groups(self, main: Any, window: Window, part: float = 1.0) -> Iterator[Any]:
        """The window's selected rows, flagged or not, or a random ``part`` of them."""
        random = np.random.default_rng(0)
        for start, columns in blocks(main):
            chosen = (columns("DATA_DESC_ID") == window.description) & self._rows.admits(columns)
            numbers = start + np.flatnonzero(chosen)
            numbers = numbers if part == 1 else numbers[random.random(len(numbers)) < part]
            yield from in_chunks(main, numbers, window)

    def antenna_names(self, count: int) -> list[str]:
        """Of the first so many. One without a name has its number."""
        listed = dict(enumerate(self.subtables.column("ANTENNA", "NAME")))
        return [str(listed.get(number) or number) for number in range(count)]

    def count(self, window: Window) -> int:
        return sum(part.rows for (_, n), part in self.parts.items() if n == window.description)

    def _choose_windows(self, text: str | None) -> tuple[dict[int, Window], dict[str, set[int]]]:
        """Also gives the data descriptions of which each item takes a channel."""
        windows, by_item = {}, dict[str, set[int]]()
        for window in self.subtables.windows():
            items = channels_by_item(text, window.number, window.frequencies, window.widths)
            for item, taken in items.items() if text else ():
                by_item.setdefault(item, set()).update([window.description] * bool(taken.any()))
            if (chosen := np.logical_or.reduce(list(items.values()))).any():
                windows[window.description] = replace(
                    window,
                    channels=window.channels[chosen],
                    frequencies=window.frequencies[chosen],
                    widths=window.widths[chosen],
                )
        return windows, by_item

    def _scan(self, main: Any) -> set[int]:
        """Find the parts. Returns the data descriptions that have any row."""
        present, counts = set[int](), np.zeros(2, int)
        for _, columns in blocks(main):
            descriptions = columns("DATA_DESC_ID")
            present.update(np.unique(descriptions).tolist())
            chosen = self._rows.admits(columns) & np.isin(descriptions, list(self.windows))
            crossed = chosen & _are_baselines(columns)
            counts += chosen.sum(), crossed.sum()
            usable = np.flatnonzero(crossed & ~columns("FLAG_ROW"))
            keys = columns("FIELD_ID")[usable].astype(int) << 32 | descriptions[usable]
            order = np.argsort(keys, kind="stable")
            for rows in np.split(usable[order], np.flatnonzero(np.diff(keys[order])) + 1):
                if len(rows):
                    self._add_part(columns, rows)
        if counts[0]:
            self.loss = LOSSES[2 if counts[1] and not self.parts else 0]
        return present

    def _add_part(self, columns: Columns, rows: np.ndarray) -> None:
        key = int(columns("FIELD_ID")[rows[0]]), int(columns("DATA_DESC_ID")[rows[0]])
        part, times = self.parts.setdefault(key, Part()), np.nan_to_num(columns("TIME")[rows])
        part.rows += len(rows)
        part.start, part.end = min(part.start, times.min()), max(part.end, times.max())
        for name in ("ANTENNA1", "ANTENNA2"):
            part.antennas.update(np.unique(columns(name)[rows]).tolist())
        part.scans.update(np.unique(columns("SCAN_NUMBER")[rows]).tolist())
        per_metre = float(self.windows[key[1]].frequencies.max()) / speed_of_light
        metres = np.hypot(*columns("UVW")[rows, :2].T)
        limit = self._range.longest * (1 if self._range.in_wavelengths else per_metre)
        self.longest = max(self.longest, min(metres.max() * per_metre, limit))

    def _check_frequencies(self) -> None:
        for window in self.windows.values():
            if not np.all(np.isfinite(window.frequencies) & (window.frequencies > 0)):
                raise InputError(f"{self.path} has channels without a frequency")

    def _is_filled(self, main: Any, name: str) -> bool:
        """Some programs create a column, and leave all of it zero or undefined."""
        for window in self.subtables.windows():
            for start, columns in blocks(main):
                numbers = start + np.flatnonzero(columns("DATA_DESC_ID") == window.description)
                for rows in in_chunks(main, numbers, window):
                    if (np.abs(cells(rows, name, window.channels, window)[0]) > 0).any():
                        return True
        return False

    def _choose_column(self, main: Any, wanted: str | None) -> str:
        choices = ["CORRECTED_DATA", "DATA"]
        if wanted:
            choices = [wanted, wanted.upper(), f"{wanted.upper()}_DATA"]
        if not (found := [name for name in choices if name in main.colnames()]):
            raise InputError(f"{self.path} has no column {wanted or 'DATA'}")
        description = main.getcoldesc(found[0])
        if description["valueType"] not in ("complex", "dcomplex") or not description.get("ndim"):
            raise InputError(f"the column {found[0]} of {self.path} holds no visibilities")
        if self.parts and not self._has_values(main, found[0]):
            if wanted or len(found) == 1:
                logger.warning("the column %s of %s is empty", found[0], self.path)
            else:
                logger.warning("%s of %s is empty, so DATA is imaged", found[0], self.path)
                return found[1]
        return found[0]

    def _has_values(self, main: Any, name: str) -> bool:
        """In the selection, unless all of that is flagged."""
        is_flagged = True
        for window in self.windows.values():
            for rows in self.row_groups(main, window):
                values, flags = (cells(rows, n, window.channels, window)[0] for n in (name, "FLAG"))
                if ((np.abs(values) > 0) & (flags == 0)).any():
                    return True
                is_flagged &= bool(flags.all())
        return is_flagged

    def _read(self, rows: Any, window: Window, wanted: np.ndarray, stokes: str) -> Chunk:
        columns = cache(rows.getcol)
        channels = window.channels[wanted]
        values, is_filled = cells(rows, self.column, channels, window)
        flags = cells(rows, "FLAG", channels, window)[0]
        weights = columns("WEIGHT")[:, None]
        if self._has_spectrum:
            spectra, has_spectrum = cells(rows, _SPECTRUM, channels, window)
            is_whole = has_spectrum.all()
            weights = (
                spectra if is_whole else np.where(has_spectrum[:, None, None], spectra, weights)
            )
        uvw = columns("UVW")
        is_baseline = _are_baselines(columns)
        per_metre = window.frequencies[wanted] / speed_of_light
        is_wanted = is_baseline[:, None] & self._range.admits(np.hypot(*uvw[:, :2].T), per_metre)
        is_wanted = np.broadcast_to(is_wanted, values.shape[:2])
        survivors = [is_baseline.sum() * len(wanted), np.count_nonzero(is_wanted)]
        is_wanted = is_wanted & ~columns("FLAG_ROW")[:, None]
        factors = recipe(window.correlations, stokes)
        values, weights, later = combine(factors, values, weights, flags, is_wanted, is_filled)
        antennas = np.column_stack([columns("ANTENNA1"), columns("ANTENNA2")])
        described = uvw, columns("TIME"), columns("FIELD_ID"), antennas
        return Chunk(*described, values, weights, np.array([*survivors, *later]))


def blocks(main: Any) -> Iterator[tuple[int, Columns]]:
    """The first row and the columns of each block of rows."""
    for start in range(0, main.nrows(), _SCAN_ROWS):
        yield start, cache(partial(main.getcol, startrow=start, nrow=_SCAN_ROWS))


def in_chunks(main: Any, numbers: np.ndarray, window: Window) -> Iterator[Any]:
    """Those rows of one window, as tables of a size that can be read at once."""
    most = _rows_in_chunk(window)
    for first in range(0, len(numbers), most):
        with main.selectrows(numbers[first : first + most]) as rows:
            yield rows


def _rows_in_chunk(window: Window) -> int:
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
        with rows.selectrows(np.flatnonzero(is_there)) as filled:
            span = filled.getcolslice(name, *corners)
        values = values.astype(span.dtype)
        values[is_there] = span[:, channels - channels[0]]
    return values, is_there


def _are_baselines(columns: Columns) -> np.ndarray:
    crossed = columns("ANTENNA1") != columns("ANTENNA2")
    return crossed & np.isfinite(columns("UVW")).all(axis=1)

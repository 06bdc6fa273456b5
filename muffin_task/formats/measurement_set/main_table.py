"""The selected rows of a Measurement Set, and their samples a chunk at a time."""

import logging
import os
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.correlations import combine
from muffin_task.formats.measurement_set.flux_scale import FluxScale
from muffin_task.formats.measurement_set.hands import is_empty, live_hands, with_lone_hands
from muffin_task.formats.measurement_set.row_selection import RowSelection
from muffin_task.formats.measurement_set.rows import (
    Columns,
    blocks,
    cells,
    in_chunks,
    row_weights,
    rows_in_chunk,
)
from muffin_task.formats.measurement_set.selection import Selection, UvRange, channels_by_item
from muffin_task.formats.measurement_set.setups import Setup, Setups
from muffin_task.formats.measurement_set.subtables import Field, Subtables, Window
from muffin_task.formats.opening import PathLike
from muffin_task.formats.other_visibilities import describe_other
from muffin_task.formats.tables import open_table

logger = logging.getLogger(__name__)

PREVIEW_ROWS = 2000  # of a window; they give each channel's weight to about 2%
_STRETCHES = 2
_LATEST = 2.5e11  # seconds, to about the year 9999
_SPECTRUM = "WEIGHT_SPECTRUM"
# Why nothing is left of the selected rows, in the order of `Chunk.survivors`.
LOSSES = (
    "there are only autocorrelations, or baselines without a length",
    "no baseline lies within the uvrange",
    "all selected data are flagged",
    "all unflagged data have zero weight",
    "the column {column} is not filled, or not finite; choose another with data_column",
    "all unflagged data are exactly zero",
)


class Chunk(NamedTuple):
    uvw: np.ndarray  # (row, 3), in metres
    times: np.ndarray
    setups: np.ndarray  # their codes
    antennas: np.ndarray  # (row, 2)
    values: np.ndarray  # (row, channel)
    weights: np.ndarray  # 0 where a sample must not be used
    survivors: np.ndarray  # how many samples are left after each of `LOSSES`


@dataclass
class Part:
    """The usable rows of one setup in one window."""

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
            fault = describe_other(Path(source).expanduser())
            raise InputError(f"{source} {fault if os.path.lexists(source) else 'does not exist'}")
        self.path = Path(source).expanduser()
        self._range = UvRange.parse(selection.uvrange)
        self.parts: dict[tuple[int, int], Part] = {}  # by setup and data description
        self.longest = 0.0  # the longest selected baseline, in wavelengths
        self.loss = "no row matches the whole selection"  # why there are no parts
        with open_table(self.path) as main:
            self.subtables = Subtables(self.path, main)
            self._rows = RowSelection(selection, self.subtables, _first(main, "TIME"))
            self.windows, by_item = self._choose_windows(selection.spw)
            highest = np.fmax.reduce([1.0, *(w.frequencies.max() for w in self.windows.values())])
            self._setups = Setups(self.path, self.subtables, highest, _first(main, "INTERVAL"))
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
            self._is_empty = False  # then its zeros are imaged
            self.column = self._choose_column(main, selection.data_column)
            self.scale = FluxScale(self.path, main, self.column)
        self.setups = self._describe_setups()
        self.fields: dict[int, Field] = {}
        for setup in self.setups.values():
            self.fields.setdefault(setup.number, setup.field)

    def setups_of(self, rows: Any) -> np.ndarray:
        """The codes of those rows."""
        return self._setups.codes(rows.getcol)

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
        stride = 1 + self.count(window) // (_STRETCHES * rows_in_chunk(window))
        with open_table(self.path) as main:
            for rows in islice(self.row_groups(main, window), 0, None, stride):
                yield self._read(rows, window, wanted, stokes)

    def channel_weights(self, window: Window, stokes: str) -> np.ndarray:
        """The summed weights of its selected channels, estimated from some rows of a large set."""
        part = min(1.0, PREVIEW_ROWS / self.count(window))
        sums = (chunk.weights.sum(axis=0) for chunk in self.preview(window, stokes, part))
        return sum(sums, np.zeros(len(window.channels))) / part

    def row_groups(
        self, main: Any, window: Window, part: float = 1.0
    ) -> Generator[Any, None, None]:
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
            items = channels_by_item(text, window)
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
            keys = np.stack([descriptions[usable], self._setups.codes(columns)[usable]])
            order = np.lexsort(keys)
            starts = np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1
            for group in np.split(order, starts) if len(order) else ():
                description, code = keys[:, group[0]].tolist()
                self._add_part((code, description), columns, usable[group])
        if counts[0]:
            self.loss = LOSSES[2 if counts[1] and not self.parts else 0]
        return present

    def _add_part(self, key: tuple[int, int], columns: Columns, rows: np.ndarray) -> None:
        part, times = self.parts.setdefault(key, Part()), np.nan_to_num(columns("TIME")[rows])
        if np.abs(times).max() > _LATEST:
            raise InputError(f"{self.path} has rows whose TIME is no date")
        part.rows += len(rows)
        part.start, part.end = min(part.start, times.min()), max(part.end, times.max())
        for name in ("ANTENNA1", "ANTENNA2"):
            part.antennas.update(np.unique(columns(name)[rows]).tolist())
        part.scans.update(np.unique(columns("SCAN_NUMBER")[rows]).tolist())
        per_metre = float(self.windows[key[1]].frequencies.max()) / speed_of_light
        metres = np.hypot(*columns("UVW")[rows, :2].T)
        longest = min(metres.max() * per_metre, self._range.longest(per_metre))
        self.longest = max(self.longest, longest)

    def _describe_setups(self) -> dict[int, Setup]:
        starts: dict[int, float] = {}  # by field
        for (code, _), part in self.parts.items():
            number = self._setups.field_of(code)
            starts[number] = min(starts.get(number, np.inf), part.start)
        codes = sorted({code for code, _ in self.parts})
        return {n: self._setups.describe(n, starts[self._setups.field_of(n)]) for n in codes}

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
        groups = partial(self.row_groups, main)
        name = found[0]
        live = live_hands(self.windows, groups, name, self._has_spectrum)
        if is_empty(live) and not wanted and len(found) > 1:
            logger.warning("%s of %s is empty, so DATA is imaged", name, self.path)
            name = found[1]
            live = live_hands(self.windows, groups, name, self._has_spectrum)
        if is_empty(live):
            logger.warning("the column %s of %s is empty", name, self.path)
            self._is_empty = True
        self.windows |= with_lone_hands(self.windows, live, self.path)
        return name

    def _read(self, rows: Any, window: Window, wanted: np.ndarray, stokes: str) -> Chunk:
        columns = cache(rows.getcol)
        channels = window.channels[wanted]
        values, is_filled = cells(rows, self.column, channels, window)
        flags = cells(rows, "FLAG", channels, window)[0]
        weights = row_weights(rows, window)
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
        # Calibration leaves zeros where it had no solution. Cross-hands may truly have none.
        telling = np.flatnonzero(window.recipe("I") * (not self._is_empty))
        values, weights, later = combine(
            window.recipe(stokes), values, weights, flags, is_wanted, is_filled, telling
        )
        if np.any((janskys := self.scale.janskys(window, wanted)) != 1):
            values *= janskys.astype(np.float32)
            weights /= janskys**2
        antennas = np.column_stack([columns("ANTENNA1"), columns("ANTENNA2")])
        described = uvw, columns("TIME"), self._setups.codes(columns), antennas
        return Chunk(*described, values, weights, np.array([*survivors, *later]))


def _first(main: Any, column: str) -> float:
    return float(np.nan_to_num(main.getcell(column, 0))) if main.nrows() else 0.0


def _are_baselines(columns: Columns) -> np.ndarray:
    crossed = columns("ANTENNA1") != columns("ANTENNA2")
    return crossed & np.isfinite(columns("UVW")).all(axis=1)

"""What a Measurement Set's small tables say of its windows, fields and antennas."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.correlations import recipe
from muffin_task.formats.tables import open_table

_POLE = np.pi / 2 + 1e-7  # as it may be rounded
# As FITS names them, in the order of casacore's numbers.
_SPECTRAL_FRAMES = (
    "SOURCE",
    "LSRK",
    "LSRD",
    "BARYCENT",
    "GEOCENTR",
    "TOPOCENT",
    "GALACTOC",
    "LOCALGRP",
    "CMBDIPOL",
)


@dataclass(frozen=True, eq=False)
class Window:
    """One data description, or some of its channels."""

    description: int
    number: int  # of the spectral window
    channels: np.ndarray
    frequencies: np.ndarray
    widths: np.ndarray
    frame: str  # blank if undefined
    correlations: tuple[int, ...]
    cell_shape: tuple[int, int]  # all channels, all correlations
    name: str
    extent: tuple[float, float]  # the frequencies of the outermost of all channels
    dead: tuple[int, ...] = ()  # the correlations that have no usable sample

    @property
    def spacing(self) -> float:
        """The least between two channels. Some writers give widths that are larger."""
        return float(np.diff(np.unique(self.frequencies)).min(initial=np.inf))

    @cached_property
    def resolution(self) -> float:
        return min(float(np.median(self.widths)), self.spacing)

    def recipe(self, stokes: str) -> np.ndarray:
        """The sum of the correlations that gives it; all zero if none does."""
        return recipe([kind * (kind not in self.dead) for kind in self.correlations], stokes)


@dataclass(frozen=True, eq=False)
class Course:
    """A direction that is a polynomial in time."""

    terms: np.ndarray  # (power, 2)
    epoch: float

    def at(self, times: np.ndarray | float) -> np.ndarray:
        """The longitudes and the latitudes."""
        return np.polynomial.polynomial.polyval(np.subtract(times, self.epoch), self.terms)


@dataclass(frozen=True)
class Field:
    name: str
    centre: tuple[float, float]  # of phase, in radians
    aim: tuple[float, float]  # of the dishes
    frame: str
    is_moving: bool  # by an ephemeris
    source: int
    course: Course | None = None  # of the phase centre, if that is not constant


class Subtables:
    """They are found through the main table, since a reference set has none of its own."""

    def __init__(self, path: Path, main: Any) -> None:
        self._path = path
        self.paths = {
            name: Path(value.removeprefix("Table: "))
            for name, value in main.getkeywords().items()
            if isinstance(value, str) and value.startswith("Table: ")
        }

    @contextmanager
    def _open(self, name: str) -> Iterator[Any]:
        if name not in self.paths:
            raise InputError(f"{self._path} is not a Measurement Set: it has no {name} table")
        with open_table(self.paths[name]) as table:
            yield table

    def column(self, name: str, column: str) -> list[Any]:
        """None for an undefined cell. Empty if there is no such table."""
        if name not in self.paths or not self.paths[name].exists():
            return []
        with self._open(name) as table:
            return [_cell(table, column, row) for row in range(table.nrows())]

    def windows(self) -> Iterator[Window]:
        with (
            self._open("DATA_DESCRIPTION") as descriptions,
            self._open("SPECTRAL_WINDOW") as spectra,
            self._open("POLARIZATION") as feeds,
        ):
            for description in range(descriptions.nrows()):
                number = descriptions.getcell("SPECTRAL_WINDOW_ID", description)
                frequencies, widths = (
                    np.abs(spectra.getcell(name, number)) for name in ("CHAN_FREQ", "CHAN_WIDTH")
                )
                feed = descriptions.getcell("POLARIZATION_ID", description)
                types = tuple(feeds.getcell("CORR_TYPE", feed).tolist())
                code = spectra.getcell("MEAS_FREQ_REF", number)
                frame = dict(enumerate(_SPECTRAL_FRAMES)).get(code, "")
                channels, shape = np.arange(len(frequencies)), (len(frequencies), len(types))
                if not 0 < len(frequencies) == len(widths):
                    raise InputError(f"window {number} of {self._path} has no list of channels")
                widths[~np.isfinite(widths)] = 0
                name = str(_cell(spectra, "NAME", number, ""))
                extent = float(frequencies.min()), float(frequencies.max())
                yield Window(
                    description, number, channels, frequencies, widths, frame, types, shape, name,
                    extent,
                )  # fmt: skip

    def field(self, row: int, time: float | None = None) -> Field:
        """As it was at that time, or else at its own."""
        with self._open("FIELD") as table:
            course, frame = _course(table, "PHASE_DIR", row)
            if course is None:
                raise InputError(f"field {row} of {self._path} has no phase centre")
            # Shifting the phases leaves the delay centre where the dishes pointed.
            aims, aim_frame = _course(table, "DELAY_DIR", row)
            if aims is None or not aims.terms.any() or aim_frame != frame:
                aims = course
            moment = course.epoch if time is None else time
            centre, aim = (tuple(one.at(moment).tolist()) for one in (course, aims))
            if not max(abs(centre[1]), abs(aim[1])) <= _POLE:
                raise InputError(f"field {row} of {self._path} lies at no place on the sky")
            is_moving = _cell(table, "EPHEMERIS_ID", row, -1) >= 0
            name, source = table.getcell("NAME", row), table.getcell("SOURCE_ID", row)
            drift = course if course.terms[1:].any() else None
            return Field(name, centre, aim, frame, is_moving, source, drift)

    def positions(self) -> np.ndarray:
        """``(antenna, 3)`` in metres; NaN where none is given."""
        listed = self.column("ANTENNA", "POSITION")
        known = [place if np.shape(place) == (3,) else np.full(3, np.nan) for place in listed]
        return np.reshape(known, (-1, 3))

    def telescopes(self) -> list[str]:
        """Of each observation."""
        return [str(name or "").strip() for name in self.column("OBSERVATION", "TELESCOPE_NAME")]

    def rest_frequencies(self, source: int, windows: set[int]) -> list[float]:
        """That of the first line listed for each of those spectral windows."""
        columns = ("SOURCE_ID", "SPECTRAL_WINDOW_ID", "REST_FREQUENCY")
        return [
            float(lines[0])
            for number, window, lines in zip(
                *(self.column("SOURCE", name) for name in columns), strict=True
            )
            if number == source and window in {-1, *windows}
            if lines is not None and len(lines) and 0 < lines[0] < np.inf
        ]


def _cell(table: Any, column: str, row: int, absent: Any = None) -> Any:
    is_there = column in table.colnames() and table.iscelldefined(column, row)
    return table.getcell(column, row) if is_there else absent


def frame_of(table: Any, column: str, row: int) -> str:
    measure = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in measure:
        return measure.get("Ref", "J2000")
    code = table.getcell(measure["VarRefCol"], row)
    names = zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True)
    return dict(names).get(code, code)


def _course(table: Any, column: str, row: int) -> tuple[Course | None, str]:
    values = _cell(table, column, row)
    if values is None or np.size(values) < 2 or not np.isfinite(values).all():
        return None, ""
    count = 1 + min(max(_cell(table, "NUM_POLY", row, 0), 0), np.size(values) // 2 - 1)
    terms = np.ravel(values)[: 2 * count].reshape(count, 2)
    epoch = float(np.nan_to_num(_cell(table, "TIME", row, 0.0)))
    return Course(terms, epoch), frame_of(table, column, row)

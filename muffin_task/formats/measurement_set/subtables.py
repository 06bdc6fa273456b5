"""What a Measurement Set's small tables say of its windows, fields and antennas."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.tables import open_table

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


@dataclass(frozen=True)
class Field:
    name: str
    centre: tuple[float, float]  # of phase, in radians
    aim: tuple[float, float]  # of the dishes
    frame: str
    is_moving: bool
    source: int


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
                yield Window(
                    description, number, channels, frequencies, widths, frame, types, shape
                )

    def field(self, row: int) -> Field:
        with self._open("FIELD") as table:
            centre, frame = _direction(table, "PHASE_DIR", row)
            if centre is None:
                raise InputError(f"field {row} of {self._path} has no phase centre")
            # Shifting the phases leaves the delay centre where the dishes pointed.
            aim, aim_frame = _direction(table, "DELAY_DIR", row)
            aim = aim if aim is not None and any(aim) and aim_frame == frame else centre
            is_moving = _cell(table, "EPHEMERIS_ID", row, -1) >= 0
            name, source = table.getcell("NAME", row), table.getcell("SOURCE_ID", row)
            return Field(name, centre, aim, frame, is_moving, source)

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


def _direction(table: Any, column: str, row: int) -> tuple[tuple[float, float] | None, str]:
    values = _cell(table, column, row)
    if values is None or np.size(values) < 2 or not np.isfinite(values).all():
        return None, ""
    measure = table.getcolkeywords(column).get("MEASINFO", {})
    frame = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:
        frame = table.getcell(measure["VarRefCol"], row)
        names = zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True)
        frame = dict(names).get(frame, frame)
    longitude, latitude = np.ravel(values)[:2].tolist()
    return (longitude, latitude), frame

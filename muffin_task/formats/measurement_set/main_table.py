"""Measurement Sets: what they hold, and their Stokes I samples a chunk of rows at a time."""

import os
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.errors import InputError
from muffin_task.formats.fits.cards import header_text
from muffin_task.formats.measurement_set.selection import (
    Selection,
    UvRange,
    chosen_channels,
    chosen_fields,
)
from muffin_task.formats.new_cubes import SKY_FRAMES, Pointing
from muffin_task.formats.opening import PathLike
from muffin_task.formats.tables import open_table

CHUNK_VALUES = 1 << 20
_SCAN_ROWS = 1 << 18
_MODEL = "MODEL_DATA"
# Correlation types whose mean is Stokes I, best first: I, RR and LL, XX and YY, and single hands.
_HANDS = ((1,), (5, 8), (9, 12), (5,), (8,), (9,), (12,))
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
    """The selected channels of one data description."""

    description: int
    channels: np.ndarray
    frequencies: np.ndarray
    widths: np.ndarray
    hands: list[int]
    cell_shape: tuple[int, int]  # all channels, all correlations


class Chunk(NamedTuple):
    uvw: np.ndarray  # (row, 3), in metres
    values: np.ndarray  # (row, channel)
    weights: np.ndarray  # 0 where a sample must not be used


def is_measurement_set(source: PathLike) -> bool:
    with suppress(OSError, RuntimeError):
        return (Path(source).expanduser() / "DATA_DESCRIPTION/table.dat").is_file()
    return False


class MeasurementSet:
    """The selected part of one set. It keeps no table open."""

    def __init__(self, source: PathLike, selection: Selection) -> None:
        if not is_measurement_set(source):
            fault = "is not a Measurement Set" if os.path.lexists(source) else "does not exist"
            raise InputError(f"{source} {fault}")
        self.path, self._range = Path(source).expanduser(), UvRange.parse(selection.uvrange)
        with open_table(self.path / "FIELD") as table:
            self.field_names = table.getcol("NAME") or []
        self._fields = chosen_fields(selection.field, self.field_names)
        self.windows = {window.description: window for window in self._read_windows(selection.spw)}
        self.longest = 0.0  # the longest selected baseline, in wavelengths
        with open_table(self.path) as main:
            self._column = self._choose_column(main.colnames(), selection.data_column)
            self._scan(main)
        self.pointings = {field: self._read_pointing(field) for field in self._fields}

    def chunks(self, window: Window, wanted: np.ndarray) -> Iterator[Chunk]:
        """Of those indices among the window's selected channels."""
        channels = window.channels[wanted]
        with open_table(self.path) as main:
            for rows in self._row_groups(main, window, self._fields):
                yield self._read(rows, window, channels, window.frequencies[wanted])

    def check_writable(self) -> None:
        if not all(os.access(path, os.W_OK) for path in (self.path, *self.path.glob("table.*"))):
            raise InputError(f"cannot save the model: {self.path} is read-only")
        if self._column == _MODEL:
            raise InputError(f"cannot save the model to {_MODEL}, which is being imaged")

    def add_model_column(self) -> None:
        """Of zeros, unless there is one."""
        from casacore import tables

        with open_table(self.path, writable=True) as main:
            if _MODEL not in main.colnames():
                manager = {
                    "TYPE": "TiledShapeStMan",
                    "NAME": "MuffinModel",
                    "SPEC": {"DEFAULTTILESHAPE": np.array([4, 16, 512], np.int32)},
                }
                main.addcols(
                    tables.makearrcoldesc(_MODEL, 0j, ndim=2, valuetype="complex"), manager
                )
            for window in self._read_windows(None):
                for rows in self._row_groups(main, window, None):
                    if not rows.iscelldefined(_MODEL, rows.nrows() - 1):
                        rows.putcol(
                            _MODEL, np.zeros((rows.nrows(), *window.cell_shape), np.complex64)
                        )

    def write_model(
        self, window: Window, wanted: np.ndarray, predict: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """``predict`` gives the ``(row, wanted channel)`` values for baselines in metres."""
        channels = window.channels[wanted]
        corners = [int(channels[0]), 0], [int(channels[-1]), window.cell_shape[1] - 1]
        hands = np.isin(range(window.cell_shape[1]), window.hands)
        with open_table(self.path, writable=True) as main:
            for rows in self._row_groups(main, window, self._fields):
                cells = rows.getcolslice(_MODEL, *corners)
                cells[:, channels - channels[0]] = (
                    predict(np.nan_to_num(rows.getcol("UVW")))[..., None] * hands
                )
                rows.putcolslice(_MODEL, cells, *corners)

    def _choose_column(self, names: list[str], wanted: str | None) -> str:
        choices = (
            [wanted, wanted.upper(), f"{wanted.upper()}_DATA"]
            if wanted
            else ["CORRECTED_DATA", "DATA"]
        )
        if not (found := [name for name in choices if name in names]):
            raise InputError(f"{self.path} has no column {wanted or 'DATA'}")
        return found[0]

    def _read_windows(self, selection: str | None) -> Iterator[Window]:
        with (
            open_table(self.path / "DATA_DESCRIPTION") as descriptions,
            open_table(self.path / "SPECTRAL_WINDOW") as spectra,
            open_table(self.path / "POLARIZATION") as feeds,
        ):
            for number in range(descriptions.nrows()):
                row = descriptions.getcell("SPECTRAL_WINDOW_ID", number)
                frequencies, widths = (
                    np.abs(spectra.getcell(name, row)) for name in ("CHAN_FREQ", "CHAN_WIDTH")
                )
                types = feeds.getcell(
                    "CORR_TYPE", descriptions.getcell("POLARIZATION_ID", number)
                ).tolist()
                hands = next(
                    ([types.index(t) for t in pair] for pair in _HANDS if set(pair) <= set(types)),
                    [],
                )
                if len(channels := chosen_channels(selection, row, len(frequencies))):
                    self._spectral_frame = spectra.getcell("MEAS_FREQ_REF", row)
                    yield Window(
                        number,
                        channels,
                        frequencies[channels],
                        widths[channels],
                        hands,
                        (len(frequencies), len(types)),
                    )

    def _scan(self, main: Any) -> None:
        """Keep only the windows and fields that have rows to image."""
        descriptions, fields = set[int](), set[int]()
        for start in range(0, main.nrows(), _SCAN_ROWS):
            columns = {
                name: main.getcol(name, start, _SCAN_ROWS)
                for name in ("DATA_DESC_ID", "FIELD_ID", "UVW", "FLAG_ROW", "ANTENNA1", "ANTENNA2")
            }
            usable = _usable_rows(columns.__getitem__) & np.isin(columns["FIELD_ID"], self._fields)
            for number in self.windows.keys() & np.unique(columns["DATA_DESC_ID"][usable]).tolist():
                rows = usable & (columns["DATA_DESC_ID"] == number)
                descriptions.add(number)
                fields.update(np.unique(columns["FIELD_ID"][rows]).tolist())
                per_metre = self.windows[number].frequencies.max() / speed_of_light
                metres = np.hypot(*columns["UVW"][rows, :2].T)
                limit = self._range.longest * (1 if self._range.in_wavelengths else per_metre)
                self.longest = max(self.longest, min(metres.max() * per_metre, limit))
        self.windows = {number: self.windows[number] for number in sorted(descriptions)}
        self._fields = sorted(fields)
        for window in self.windows.values():
            if not window.hands:
                raise InputError(f"{self.path} has no correlation from which Stokes I follows")
            if not np.all(np.isfinite(window.frequencies) & (window.frequencies > 0)):
                raise InputError(f"{self.path} has channels without a frequency")

    def _read_pointing(self, field: int) -> Pointing:
        with open_table(self.path / "FIELD") as table:
            longitude, latitude = table.getcell("PHASE_DIR", field)[0].tolist()
            measure = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
            frame = measure.get("Ref", "J2000")
            if "VarRefCol" in measure:
                frame = table.getcell(measure["VarRefCol"], field)
                frame = dict(
                    zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True)
                ).get(frame, frame)
            moving = (
                "EPHEMERIS_ID" in table.colnames() and table.getcell("EPHEMERIS_ID", field) >= 0
            )
        if moving or frame not in SKY_FRAMES:
            kind = "follows an ephemeris" if moving else f"is in the frame {frame}"
            raise InputError(
                f"the phase centre of {self.path} {kind}; it must be J2000, ICRS or B1950"
            )
        cards: dict[str, Any] = {"OBJECT": header_text(self.field_names[field])}
        with open_table(self.path / "OBSERVATION") as table:
            if table.nrows():
                cards["TELESCOP"] = header_text(table.getcell("TELESCOPE_NAME", 0))
        with open_table(self.path) as main:
            start = np.datetime64("1858-11-17") + np.timedelta64(
                int(np.nan_to_num(main.getcell("TIME", 0))), "s"
            )
        spectral = dict(enumerate(_SPECTRAL_FRAMES)).get(self._spectral_frame, "")
        return Pointing(longitude, latitude, frame, spectral, cards | {"DATE-OBS": str(start)})

    def _row_groups(
        self, main: Any, window: Window, fields: Collection[int] | None
    ) -> Iterator[Any]:
        most = max(1, CHUNK_VALUES // (window.cell_shape[0] * window.cell_shape[1] + 8))
        for start in range(0, main.nrows(), _SCAN_ROWS):
            chosen = main.getcol("DATA_DESC_ID", start, _SCAN_ROWS) == window.description
            if fields is not None:
                chosen &= np.isin(main.getcol("FIELD_ID", start, _SCAN_ROWS), list(fields))
            numbers = start + np.flatnonzero(chosen)
            for first in range(0, len(numbers), most):
                with main.selectrows(numbers[first : first + most]) as rows:
                    yield rows

    def _read(
        self, rows: Any, window: Window, channels: np.ndarray, frequencies: np.ndarray
    ) -> Chunk:
        def cells(name: str) -> np.ndarray:
            span = rows.getcolslice(
                name, [int(channels[0]), 0], [int(channels[-1]), window.cell_shape[1] - 1]
            )
            return span[..., window.hands][:, channels - channels[0]]

        uvw, values = rows.getcol("UVW"), cells(self._column)
        has_spectrum = "WEIGHT_SPECTRUM" in rows.colnames() and rows.iscelldefined(
            "WEIGHT_SPECTRUM", 0
        )
        # Some programs create that column and leave it zero.
        if not (has_spectrum and (weights := cells("WEIGHT_SPECTRUM")).any()):
            weights = np.broadcast_to(rows.getcol("WEIGHT")[:, None, window.hands], values.shape)
        good = (~cells("FLAG") & np.isfinite(values) & np.isfinite(weights) & (weights > 0)).all(
            axis=-1
        )
        good &= _usable_rows(rows.getcol)[:, None] & self._range.admits(
            np.hypot(*uvw[:, :2].T), frequencies / speed_of_light
        )
        # The inverse variance of the hands' mean.
        combined = np.zeros(good.shape)
        combined[good] = len(window.hands) ** 2 / np.sum(1 / weights[good].astype(float), axis=-1)
        return Chunk(uvw, np.where(good[..., None], values, 0).mean(axis=-1), combined)


def _usable_rows(column: Callable[[str], np.ndarray]) -> np.ndarray:
    crossed = column("ANTENNA1") != column("ANTENNA2")
    return crossed & ~column("FLAG_ROW") & np.isfinite(column("UVW")).all(axis=1)

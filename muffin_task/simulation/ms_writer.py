"""A Measurement Set of one field and one spectral window, with the correlations XX and YY."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.formats.new_cubes import Centre
from muffin_task.formats.tables import import_casacore, open_table, table_name
from muffin_task.simulation.layouts import Layout

_DAY, _SIDEREAL_DAY = 86400.0, 86164.0905  # seconds
_EPOCH, _SIDEREAL_ANGLE = 51544.5 * _DAY, np.radians(280.46062)  # J2000, and Greenwich's angle then
_XX, _YY, _TOPOCENTRIC = 9, 12, 5
_DISH = 15.0  # metres
_TILE_ROWS = 4096
_BYTES_PER_ROW, _BYTES_PER_SAMPLE = 200, 2 * (8 + 1 / 8)  # two values, and a bit for each flag


@dataclass(frozen=True)
class Schedule:
    layout: Layout
    hour_angles: np.ndarray
    tracks: np.ndarray  # (time, baseline, 3)
    frequencies: np.ndarray
    width: float
    pointing: Centre

    @property
    def times(self) -> np.ndarray:
        transit = (self.pointing.longitude - self.layout.longitude - _SIDEREAL_ANGLE) % (2 * np.pi)
        return _EPOCH + (transit + self.hour_angles) * _SIDEREAL_DAY / (2 * np.pi)


def measurement_set_size(rows: int, bands: int) -> float:
    """In bytes."""
    return _BYTES_PER_ROW * rows + _BYTES_PER_SAMPLE * bands * (rows + -rows % _TILE_ROWS)


def write_measurement_set(
    path: Path, schedule: Schedule, samples: Callable[[int], np.ndarray]
) -> None:
    """``samples`` gives a band's ``(row, correlation)`` values."""
    tables = import_casacore("tables", path)

    steps, baselines, _ = schedule.tracks.shape
    rows, bands, times = steps * baselines, len(schedule.frequencies), schedule.times
    description = tables.maketabdesc(
        [
            tables.makearrcoldesc(
                name,
                value,
                shape=[bands, 2],
                valuetype=kind,
                datamanagertype="TiledColumnStMan",
                datamanagergroup=name,
            )
            for name, value, kind in (("DATA", 0j, "complex"), ("FLAG", False, "boolean"))
        ]
    )
    tiles = {name: {"DEFAULTTILESHAPE": [2, 1, _TILE_ROWS]} for name in description}
    interval = float(np.ptp(times)) / max(steps - 1, 1) or 1.0
    with tables.default_ms(
        table_name(path), description, tables.makedminfo(description, tiles)
    ) as main:
        first, second = (np.tile(antennas, steps) for antennas in schedule.layout.pairs)
        stamps = np.repeat(times, baselines)
        _fill(
            main,
            rows,
            TIME=stamps,
            TIME_CENTROID=stamps,
            ANTENNA1=first,
            ANTENNA2=second,
            UVW=schedule.tracks.reshape(-1, 3),
            INTERVAL=[interval],
            EXPOSURE=[interval],
            WEIGHT=[[1.0, 1.0]],
            SIGMA=[[1.0, 1.0]],
            SCAN_NUMBER=[1],
            STATE_ID=[-1],
            PROCESSOR_ID=[-1],
        )
        for band in range(bands):
            corners = [band, 0], [band, 1]
            main.putcolslice("DATA", samples(band).astype(np.complex64)[:, None], *corners)
            main.putcolslice("FLAG", np.zeros((rows, 1, 2), bool), *corners)
    for name, (count, columns) in _subtables(schedule).items():
        with open_table(path / name, writable=True) as table:
            _fill(table, count, **columns)


def _subtables(schedule: Schedule) -> dict[str, tuple[int, dict[str, Any]]]:
    count, frequencies, times = len(schedule.layout.positions), schedule.frequencies, schedule.times
    names, widths = [f"A{n:03d}" for n in range(count)], [np.full(len(frequencies), schedule.width)]
    direction = [[[schedule.pointing.longitude, schedule.pointing.latitude]]]
    return {
        "ANTENNA": (
            count,
            {
                "NAME": names,
                "STATION": names,
                "POSITION": schedule.layout.positions,
                "DISH_DIAMETER": [_DISH],
                "TYPE": ["GROUND-BASED"],
                "MOUNT": ["ALT-AZ"],
            },
        ),
        "FEED": (
            count,
            {
                "ANTENNA_ID": range(count),
                "SPECTRAL_WINDOW_ID": [-1],
                "BEAM_ID": [-1],
                "NUM_RECEPTORS": [2],
                "TIME": [times.mean()],
                "INTERVAL": [2 * _DAY],
                "BEAM_OFFSET": [np.zeros((2, 2))],
                "POL_RESPONSE": [np.eye(2, dtype=complex)],
                "RECEPTOR_ANGLE": [[0, np.pi / 2]],
                "POLARIZATION_TYPE": [["X", "Y"]],
            },
        ),
        "SPECTRAL_WINDOW": (
            1,
            {
                "NUM_CHAN": [len(frequencies)],
                "CHAN_FREQ": [frequencies],
                "CHAN_WIDTH": widths,
                "EFFECTIVE_BW": widths,
                "RESOLUTION": widths,
                "REF_FREQUENCY": frequencies[:1],
                "TOTAL_BANDWIDTH": [np.sum(widths)],
                "MEAS_FREQ_REF": [_TOPOCENTRIC],
                "NET_SIDEBAND": [1],
            },
        ),
        "POLARIZATION": (
            1,
            {"NUM_CORR": [2], "CORR_TYPE": [[_XX, _YY]], "CORR_PRODUCT": [[[0, 0], [1, 1]]]},
        ),
        "DATA_DESCRIPTION": (1, {"SPECTRAL_WINDOW_ID": [0], "POLARIZATION_ID": [0]}),
        "FIELD": (
            1,
            {
                "NAME": [schedule.pointing.observation["OBJECT"]],
                "SOURCE_ID": [-1],
                "TIME": times[:1],
                "PHASE_DIR": direction,
                "DELAY_DIR": direction,
                "REFERENCE_DIR": direction,
            },
        ),
        "OBSERVATION": (1, {"TELESCOPE_NAME": ["SIMULATED"], "TIME_RANGE": [times[[0, -1]]]}),
    }


def _fill(table: Any, rows: int, **columns: Any) -> None:
    """A column of one value has it in every row."""
    table.addrows(rows)
    for name, given in columns.items():
        values = np.asarray(given)
        values = np.broadcast_to(values, (rows, *values.shape[1:])).copy()
        if values.dtype.kind == "U":
            table.putcol(name, {"shape": list(values.shape), "array": values.ravel().tolist()})
        else:
            table.putcol(name, values.astype(np.int32) if values.dtype.kind == "i" else values)

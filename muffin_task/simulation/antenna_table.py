"""Which columns of a table hold the antennas' positions."""

import re
from collections.abc import Sequence

import numpy as np
from astropy.coordinates import EarthLocation

from muffin_task.errors import InputError
from muffin_task.formats.opening import PathLike
from muffin_task.formats.text_table import Column, read_columns

EARTH_RADII = (6.3e6, 6.4e6)  # metres
_FARTHEST = 1e9  # metres; beyond the Moon
_HEIGHT = "u|up|h|height|alt|altitude|elev|elevation"
# The names of three coordinates. The third may be absent.
_SYSTEMS = {
    "cartesian": ("x", "y", "z"),
    "local": ("e|east|easting", "n|north|northing", f"{_HEIGHT}|z"),
    "geodetic": ("lon|long|longitude", "lat|latitude", _HEIGHT),
}
_QUALIFIER = r"(?:itrf|ecef|pos|position|offset|ant|antenna|station|coord|geo)?[\s_.-]?"
_METRES = {
    **dict.fromkeys(("", "m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1e3),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    "cm": 1e-2,
    "mm": 1e-3,
    "ns": 0.299792458,
}
_DEGREES = {**dict.fromkeys(("", "deg", "degree", "degrees", "°"), 1.0), "rad": 180 / np.pi}


def read_positions(lines: Sequence[str], path: PathLike) -> tuple[np.ndarray, bool]:
    """``(antenna, 3)`` in metres, and whether the names say that they are east, north and up."""
    table = read_columns(lines, path, lambda names: _named(names) is not None)
    if not table:
        return np.empty((0, 3)), False
    if named := _named([column.name for column in table]):
        system, columns = named[0], [table[n] for n in named[1]]
    else:
        system, columns = "cartesian", _unnamed(table, path)
    if system == "geodetic":
        longitude, latitude = _converted(columns[:2], _DEGREES)
        if np.abs(latitude).max() > 90:
            raise InputError(f"a latitude in {path} lies beyond the pole")
        height = _converted(columns[2:], _METRES)[0] if columns[2:] else 0 * latitude
        place = EarthLocation.from_geodetic(longitude, latitude, height)
        return np.column_stack([axis.to_value("m") for axis in place.geocentric]), False
    positions = np.zeros((len(table[0].cells), 3))
    positions[:, : len(columns)] = np.transpose(_converted(columns, _METRES))
    with_centre = np.vstack([positions, positions.mean(axis=0)])
    if not any(column.unit for column in columns) and on_earth(1e3 * with_centre):
        positions *= 1e3  # only kilometres from the Earth's centre gather at that distance
    return positions, system == "local"


def on_earth(positions: np.ndarray) -> bool:
    radii = np.hypot.reduce(positions, axis=1)
    return bool(np.all((EARTH_RADII[0] < radii) & (radii < EARTH_RADII[1])))


def _named(names: list[str]) -> tuple[str, list[int]] | None:
    """The system of coordinates, and the places of its columns."""
    found = []
    for system, patterns in _SYSTEMS.items():
        places = [_place(pattern, names) for pattern in patterns]
        if None not in places[:2]:
            found.append((system, [place for place in places if place is not None]))
    return max(found, key=lambda item: len(item[1]), default=None)


def _place(pattern: str, names: list[str]) -> int | None:
    """The longest name wins, since N may number the antennas beside North."""
    whole = re.compile(rf"{_QUALIFIER}(?:{pattern})[\s_.-]?{_QUALIFIER}", re.IGNORECASE)
    places = [n for n, name in enumerate(names) if whole.fullmatch(name)]
    return max(places, key=lambda n: len(names[n]), default=None)


def _unnamed(table: list[Column], path: PathLike) -> list[Column]:
    """The first three columns after the antennas' names and numbers."""
    columns = table[next((n for n, column in enumerate(table) if column.has_numbers), 0) :]
    if len(columns) > 3 and _labels_antennas(columns):
        columns = columns[1:] if columns[1].has_numbers else columns[2:]
    elif len(columns[0].cells) > 3 and columns[0].counts_rows:
        raise InputError(
            f"the first column of {path} counts the rows, and three coordinates do not follow; "
            "add a line of names, such as 'index X Y Z'"
        )
    if len(columns) < 3:
        raise InputError(f"line {table[0].cells[0][0]} of {path} lacks three coordinates")
    return columns[:3]


def _labels_antennas(columns: list[Column]) -> bool:
    """Whether the first holds whole numbers that cannot be a coordinate."""
    labels = columns[0].numbers()
    if np.any(labels % 1) or len(set(labels)) < len(labels) or not columns[3].has_numbers:
        return False
    # No array is only two metres wide for each antenna.
    if labels.max() < labels.min() + 2 * len(labels) or not columns[1].has_numbers:
        return True
    return on_earth(np.column_stack([column.numbers() for column in columns[1:4]]))


def _converted(columns: list[Column], scales: dict[str, float]) -> list[np.ndarray]:
    """A unit that is given for one coordinate holds for those without."""
    shared = next((column.unit for column in columns if column.unit), "")
    converted = []
    for column in columns:
        unit, values = column.unit or shared, column.numbers()
        if unit.lower() not in scales:
            usual = "m or km" if scales is _METRES else "deg or rad"
            raise InputError(f"{column.source} gives a position in {unit!r}; use {usual}")
        if np.abs(values).max() > _FARTHEST / scales[unit.lower()]:
            raise InputError(f"not all positions in {column.source} lie on the Earth")
        converted.append(values * scales[unit.lower()])
    return converted

"""Arrays of antennas, and their baselines as the Earth turns."""

import logging
import re
from dataclasses import dataclass

import numpy as np
from astropy.coordinates import EarthLocation

from muffin_task.errors import InputError
from muffin_task.formats.opening import PathLike
from muffin_task.formats.text import read_lines, table_rows, to_number

logger = logging.getLogger(__name__)

_KAROO = (21.44, -30.71)
# Longitude and latitude in degrees, for CASA's files that give only local positions.
_SITES = {
    **dict.fromkeys(("ALMA", "ACA", "ALMASD"), (-67.75, -23.02)),
    **dict.fromkeys(("VLA", "EVLA", "JVLA", "NGVLA"), (-107.62, 34.08)),
    **dict.fromkeys(("MEERKAT", "SKA", "SKA_MID", "SKA-MID"), _KAROO),
    **dict.fromkeys(("NOEMA", "IRAM_PDB", "IRAM PDB"), (5.91, 44.63)),
    "ATCA": (149.55, -30.31),
    "CARMA": (-118.14, 37.28),
    "GMRT": (74.05, 19.10),
    "SMA": (-155.48, 19.82),
    "WSRT": (6.60, 52.91),
}
_EARTH_RADII = (6.3e6, 6.4e6)  # metres


@dataclass(frozen=True)
class Layout:
    positions: np.ndarray  # (antenna, 3), ITRF in metres

    @property
    def longitude(self) -> float:
        x, y, _ = self.positions.mean(axis=0)
        return float(np.arctan2(y, x))

    @property
    def latitude(self) -> float:
        x, y, z = self.positions.mean(axis=0)
        return float(np.arctan2(z, np.hypot(x, y)))

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.positions), 1)

    def tracks(self, hour_angles: np.ndarray, declination: float) -> np.ndarray:
        """``(time, baseline, 3)`` in metres; angles are in radians."""
        first, second = self.pairs
        x, y, z = (self.positions[second] - self.positions[first]).T
        angle = hour_angles[:, None] - self.longitude
        east, meridian = (
            np.sin(angle) * x + np.cos(angle) * y,
            np.cos(angle) * x - np.sin(angle) * y,
        )
        sine, cosine = np.sin(declination), np.cos(declination)
        return np.stack([east, cosine * z - sine * meridian, sine * z + cosine * meridian], axis=-1)


def spiral_array() -> Layout:
    """197 dishes in the manner of SKA1-MID: a dense core, and three arms out to 80 km."""
    order = np.arange(131)
    core = 25 * 160 ** (np.sqrt(order / 130)) * np.exp(2.399963j * order)
    along = np.tile(np.linspace(0, 1, 22), 3)
    arms = 1200 * (8e4 / 1200) ** along * np.exp(1j * (3.5 * along + np.repeat([0, 2.1, 4.2], 22)))
    plane = np.concatenate([core, arms])
    return _from_local(np.column_stack([plane.real, plane.imag, np.zeros(len(plane))]), _KAROO)


def read_layout(path: PathLike) -> Layout:
    """A table whose rows start with X, Y and Z in metres, or one of CASA's ``.cfg`` files."""
    lines = read_lines(path)
    rows = []
    for index, (number, cells) in enumerate(table_rows(lines)):
        values = [to_number(cell) for cell in cells[:3]]
        if len(values) == 3 and None not in values:
            rows.append(values)
        elif index or any(value is not None for value in values):
            raise InputError(f"line {number} of {path} does not start with three coordinates")
    positions = np.array(rows, float).reshape(-1, 3)
    if len(np.unique(positions, axis=0)) < 3:
        raise InputError(f"{path} must list at least three different antennas")
    notes = (re.match(r'\s*"?#\s*(\w+)\s*=\s*([^"]*?)[\s,;"]*$', line) for line in lines)
    header = {note[1].lower(): note[2].upper() for note in notes if note}
    radii = np.linalg.norm(positions, axis=1)
    if not header.get("coordsys", "").startswith(("LOC", "UTM", "ENU")):
        if np.all((_EARTH_RADII[0] < radii) & (radii < _EARTH_RADII[1])):
            return Layout(positions)
        if "coordsys" in header or radii.max() > _EARTH_RADII[0] / 2:
            raise InputError(f"not all positions in {path} lie on the Earth")
    return _from_local(positions - positions.mean(axis=0), _site(header, path))


def _site(header: dict[str, str], path: PathLike) -> tuple[float, float]:
    centre = [to_number(part) for part in header.get("cofa", "").split(",")]
    if (
        len(centre) == 2
        and centre[0] is not None
        and centre[1] is not None
        and abs(centre[1]) <= 90
    ):
        return centre[0], centre[1]
    if header.get("observatory") not in _SITES:
        logger.warning(
            "%s gives local positions at no known site, so it is put in the Karoo; a line "
            "'# COFA=LONGITUDE,LATITUDE' gives the site",
            path,
        )
    return _SITES.get(header.get("observatory", ""), _KAROO)


def _from_local(east_north_up: np.ndarray, site: tuple[float, float]) -> Layout:
    longitude, latitude = np.radians(site)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    up = np.array([np.cos(latitude) * east[1], -np.cos(latitude) * east[0], np.sin(latitude)])
    centre = [axis.value for axis in EarthLocation.from_geodetic(*site).geocentric]
    return Layout(centre + east_north_up @ np.array([east, np.cross(up, east), up]))

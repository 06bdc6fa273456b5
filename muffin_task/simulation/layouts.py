"""Arrays of antennas, and their baselines as the Earth turns."""

import logging
import re
from dataclasses import dataclass

import numpy as np
from astropy.coordinates import EarthLocation

from muffin_task.errors import InputError
from muffin_task.formats.opening import PathLike
from muffin_task.formats.text import read_lines
from muffin_task.formats.text_table import to_number
from muffin_task.simulation.antenna_table import EARTH_RADII, on_earth, read_positions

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
        """``(time, baseline, 3)`` in metres; angles are in radians.

        Baselines point from the second antenna to the first, as in CASA's Measurement Sets.
        """
        first, second = self.pairs
        x, y, z = (self.positions[first] - self.positions[second]).T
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
    """A table of positions, or one of CASA's ``.cfg`` files."""
    lines = read_lines(path)
    positions, is_local = read_positions(lines, path)
    if len(np.unique(positions, axis=0)) < 3:
        raise InputError(f"{path} must list at least three different antennas")
    notes = (re.match(r'\s*"?#\s*(\w+)\s*=([^"]*)', line) for line in lines)
    header = {note[1].lower(): note[2].strip(" \t,;").upper() for note in notes if note}
    if not (is_local or header.get("coordsys", "").startswith(("LOC", "UTM", "ENU"))):
        if on_earth(positions):
            return Layout(positions)
        if "coordsys" in header or np.linalg.norm(positions, axis=1).max() > EARTH_RADII[0] / 2:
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

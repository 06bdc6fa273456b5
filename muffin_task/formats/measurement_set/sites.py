"""Where on the Earth an array stands."""

import erfa
import numpy as np

from muffin_task.formats.measurement_set.subtables import Subtables

_SURFACE = 6.34e6, 6.40e6  # metres from the Earth's centre
_WGS84 = 1
# East longitude and latitude in degrees, for sets whose antennas are placed about the array.
_OBSERVATORIES = {
    **dict.fromkeys(("VLA", "EVLA", "JVLA"), (-107.618, 34.079)),
    **dict.fromkeys(("ALMA", "ACA"), (-67.755, -23.029)),
    **dict.fromkeys(("GMRT", "UGMRT"), (74.050, 19.093)),
    **dict.fromkeys(("WSRT", "APERTIF"), (6.603, 52.915)),
    "MEERKAT": (21.444, -30.711),
    "ASKAP": (116.637, -26.697),
    "MWA": (116.671, -26.703),
    "ATCA": (149.550, -30.313),
    "LOFAR": (6.870, 52.915),
    "NOEMA": (5.908, 44.634),
    "SMA": (-155.478, 19.824),
}


def site_of(subtables: Subtables) -> np.ndarray | None:
    """ITRF in metres. None if neither the antennas nor the telescope's name tell."""
    positions = subtables.positions()
    radii = np.linalg.norm(positions.clip(-1e9, 1e9), axis=1)
    if (is_placed := (radii > _SURFACE[0]) & (radii < _SURFACE[1])).any():
        return np.mean(positions[is_placed], axis=0)
    for telescope in subtables.telescopes():
        if place := _OBSERVATORIES.get(telescope.upper()):
            return erfa.gd2gc(_WGS84, *np.radians(place), 0.0)
    return None


def longitude_latitude_height(site: np.ndarray) -> tuple[float, float, float]:
    """Geodetic, in radians and metres."""
    longitude, latitude, height = erfa.gc2gd(_WGS84, site)
    return float(longitude), float(latitude), float(height)

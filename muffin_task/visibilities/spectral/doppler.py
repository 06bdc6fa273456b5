"""Frequencies as they are seen from other frames of rest."""

from functools import cache

import erfa
import numpy as np
from astropy import coordinates, units
from astropy.time import Time
from scipy.constants import speed_of_light

from muffin_task.errors import InputError

_MOVING = {"LSRK": coordinates.LSRK, "LSRD": coordinates.LSRD}


def approach(frame: str, times: np.ndarray, site: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A frequency in that frame over the barycentric one, at each of a set's times.

    ``site`` is ITRF in metres, and ``direction`` a unit vector in ICRS.
    """
    moments, index = np.unique(np.nan_to_num(times), return_inverse=True)
    return (1 + _velocity(frame, moments / erfa.DAYSEC, site) @ direction / speed_of_light)[index]


def _velocity(frame: str, days: np.ndarray, site: np.ndarray) -> np.ndarray:
    """Relative to the barycentre, in m/s.

    UTC stands in for TDB and UT1. That is good to 1 m/s, and needs no table from the network.
    """
    if frame in ("BARYCENT", *_MOVING):
        return np.tile(_steady_velocity(frame), (len(days), 1))
    if frame not in ("GEOCENTR", "TOPOCENT"):
        raise InputError(f"frequencies in the frame {frame or 'UNDEFINED'} cannot be converted")
    moments = Time(days, format="mjd", scale="tdb")
    orbit = coordinates.get_body_barycentric_posvel("earth", moments, "builtin")[1]
    velocity = orbit.xyz.to_value("m/s").T
    if frame == "TOPOCENT":
        to_earth = erfa.c2t00b(erfa.DJM0, days, erfa.DJM0, days, 0, 0)
        velocity = velocity + np.cross([0, 0, 7.292115e-5], site) @ to_earth
    return velocity


@cache
def _steady_velocity(frame: str) -> np.ndarray:
    if frame == "BARYCENT":
        return np.zeros(3)
    still = coordinates.CartesianDifferential([0, 0, 0] * units.m / units.s)
    origin = _MOVING[frame](
        coordinates.CartesianRepresentation([1, 0, 0] * units.pc, differentials=still)
    )
    return origin.transform_to(coordinates.ICRS()).velocity.d_xyz.to_value("m/s")

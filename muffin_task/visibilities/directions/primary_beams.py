"""The power patterns of dishes: round, and cut off at their first null."""

import logging
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.constants import speed_of_light

from muffin_task.errors import InputError

logger = logging.getLogger(__name__)

_RADII = np.linspace(0, 2, 1001)  # in λ/D; every first null lies within
# The illuminated diameter and the blockage, in metres, that CASA takes for each dish.
_ALMA = {12: (10.7, 0.75), 7: (6.25, 0.75)}
_OLD_VLA = (24.5, 0.0)  # before the upgrade; within 0.02 of CASA's model
_APERTURE_ARRAYS = ("LOFAR", "AARTFAAC", "MWA", "LWA", "OVRO-LWA", "NENUFAR", "SKA-LOW", "SKA1-LOW")
_MEERKAT = {"MKAT-AA-L-JIM-2020": (0.856e9, 1.75e9), "MKAT-AA-UHF-JIM-2020": (0.5e9, 1.1e9)}
# Some of Perley's measurements in EVLA Memo 195 (2016), between which the rest are interpolated.
# With r in arcminutes times GHz, the gain is 1 + a r²/10³ + b r⁴/10⁷ + c r⁶/10¹⁰ + d r⁸/10¹⁴.
_VLA = np.array([
    # MHz, a, b, c, d
    (232, -1.137, 5.19, -1.04, 0.71), (296, -1.125, 5.27, -1.14, 0.96),
    (328, -0.980, 4.25, -0.87, 0.69), (382, -1.002, 4.39, -0.88, 0.64),
    (421, -1.154, 5.85, -1.33, 1.08), (470, -1.010, 4.85, -1.07, 0.86),
    (1040, -1.529, 8.69, -1.88, 0), (1168, -1.439, 7.53, -1.45, 0),
    (1296, -1.428, 7.62, -1.54, 0), (1424, -1.462, 8.23, -1.83, 0),
    (1552, -1.435, 7.54, -1.49, 0), (1680, -1.443, 7.74, -1.57, 0),
    (1808, -1.488, 8.38, -1.83, 0), (1936, -1.459, 7.93, -1.62, 0),
    (2000, -1.508, 8.31, -1.68, 0), (2052, -1.429, 7.52, -1.47, 0),
    (2180, -1.389, 7.06, -1.33, 0), (2564, -1.381, 6.92, -1.26, 0),
    (2948, -1.433, 7.46, -1.42, 0), (3180, -1.497, 8.38, -1.80, 0),
    (3948, -1.516, 8.30, -1.66, 0), (4052, -1.406, 7.41, -1.48, 0),
    (4692, -1.339, 6.56, -1.17, 0), (5564, -1.376, 6.99, -1.31, 0),
    (6436, -1.478, 8.22, -1.74, 0), (7436, -1.498, 8.22, -1.66, 0),
    (7948, -1.448, 7.69, -1.51, 0), (8052, -1.403, 7.21, -1.37, 0),
    (9948, -1.409, 7.29, -1.39, 0), (11948, -1.399, 6.97, -1.22, 0),
    (12052, -1.399, 7.17, -1.34, 0), (13948, -1.384, 6.98, -1.28, 0),
    (16820, -1.407, 7.27, -1.38, 0), (17308, -1.445, 7.98, -1.71, 0),
    (17948, -1.452, 7.99, -1.69, 0), (19052, -1.419, 7.56, -1.53, 0),
    (21948, -1.439, 7.82, -1.61, 0), (23052, -1.401, 7.21, -1.37, 0),
    (25948, -1.422, 7.46, -1.45, 0), (28052, -1.444, 7.61, -1.44, 0),
    (28948, -1.460, 7.98, -1.64, 0), (31052, -1.415, 7.44, -1.44, 0),
    (34308, -1.42, 7.41, -1.42, 0), (38048, -1.41, 7.38, -1.43, 0),
    (41052, -1.453, 7.69, -1.47, 0), (43052, -1.428, 7.40, -1.38, 0),
])  # fmt: skip


@dataclass(frozen=True)
class Dish:
    model: str  # "airy", "vla", or one of katbeam's
    diameter: float  # metres
    blockage: float = 0.0

    def gain(self, radius: np.ndarray, frequency: float) -> np.ndarray:
        """At so many radians from the axis."""
        return np.interp(radius, *_profile(self, frequency), right=0)

    def reach(self, frequency: float) -> float:
        return float(_profile(self, frequency)[0][-1])


def choose_dish(telescope: str, diameter: float, frequencies: np.ndarray, name: str) -> Dish:
    """``diameter`` is NaN if it is not known. ``name`` is that of the data, for messages."""
    telescope, (low, high) = telescope.upper().strip(), (frequencies.min(), frequencies.max())
    if telescope in ("EVLA", "JVLA") and low > 2e8:
        return Dish("vla", 25.0)
    if telescope == "VLA":
        return Dish("airy", *_OLD_VLA)
    if telescope in ("ALMA", "ACA"):
        is_compact = diameter < 9 or (telescope == "ACA" and not diameter > 9)
        return Dish("airy", *_ALMA[7 if is_compact else 12])
    for model, band in _MEERKAT.items() if telescope == "MEERKAT" else ():
        if band[0] * 0.999 <= low and high <= band[1]:
            return Dish(model, 13.5)
    advice = "give pb as a file, or as 'none'"
    if telescope.replace("_", "-") in _APERTURE_ARRAYS:
        raise InputError(f"{name} is from {telescope}, whose beam is not that of a dish; {advice}")
    if not diameter > 0:
        raise InputError(f"{name} names no known telescope and no dish diameter; {advice}")
    return Dish("airy", diameter)


def announce(dish: Dish, telescope: str) -> None:
    known = dish.model != "airy" or (dish.diameter, dish.blockage) in (*_ALMA.values(), _OLD_VLA)
    if known:
        logger.info("the primary beam is the published one of %s", telescope)
    else:
        logger.warning(
            "there is no model of the primary beam of %s at these frequencies, so it is taken as "
            "the Airy pattern of a %g m dish. Real beams are often 10%% wider",
            telescope or "this telescope",
            dish.diameter,
        )


@lru_cache(maxsize=64)
def _profile(dish: Dish, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    radii = _RADII * speed_of_light / (frequency * dish.diameter)
    if dish.model == "airy":
        hole = dish.blockage / dish.diameter
        gains = ((_disc(_RADII) - hole**2 * _disc(hole * _RADII)) / (1 - hole**2)) ** 2
    elif dish.model == "vla":
        terms = [np.interp(frequency / 1e6, _VLA[:, 0], column) for column in _VLA.T[1:]]
        scaled = np.divide([1.0, *terms], [1, 1e3, 1e7, 1e10, 1e14])
        gains = np.polynomial.polynomial.polyval(
            (np.degrees(radii) * 6e-8 * frequency) ** 2, scaled
        )
    else:
        # The sky turns under the dish, which averages its pattern in azimuth.
        around = np.degrees(radii)[:, None] * np.exp(2j * np.pi * np.arange(8) / 8)
        gains = _katbeam(dish.model).I(around.real, around.imag, frequency / 1e6).mean(axis=1)
        gains /= gains[0]
    past = np.flatnonzero((gains[:-1] <= 0) | ((np.diff(gains) > 0) & (gains[:-1] < 0.5)))
    end = past[0] + 1 if len(past) else len(gains)
    return radii[:end], np.maximum(gains[:end], 0)


def _disc(radii: np.ndarray) -> np.ndarray:
    """The voltage pattern of an evenly lit one."""
    x = np.maximum(np.pi * radii, 1e-9)
    return 2 * special.j1(x) / x


@cache
def _katbeam(model: str) -> Any:
    from katbeam import JimBeam

    return JimBeam(model)

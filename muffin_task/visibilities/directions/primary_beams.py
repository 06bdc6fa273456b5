"""The power patterns of dishes: round, and cut off at their first null."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.constants import speed_of_light

_RADII = np.linspace(0, 2, 1001)  # in λ/D; every first null lies within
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
_VLA_FEEDS = 700  # MHz; below are the dipoles at the prime focus, and above the horns
# The same terms from NCRA's "Upgraded GMRT: (Updated) primary-beam shape parameters" (2022).
_GMRT = {
    "uGMRT band 2": (-3.089, 39.314, -23.011, 50.37),
    "uGMRT band 3": (-2.939, 33.312, -16.659, 30.66),
    "uGMRT band 4": (-3.263, 42.618, -25.580, 58.23),
    "uGMRT band 5": (-2.614, 27.594, -13.268, 23.95),
}
_KATBEAM = {"MeerKAT L": "MKAT-AA-L-JIM-2020", "MeerKAT UHF": "MKAT-AA-UHF-JIM-2020"}
# In arcminutes times GHz. SARAO's holography gives this FWHM to 2% from 1.75 to 3.45 GHz.
_MEERKAT_S_WIDTH = 97.3
_COSINE_WIDTH = 1.189  # the FWHM of a cosine taper's pattern, in its own units


@dataclass(frozen=True)
class Dish:
    name: str  # of the model; any that has no other is an Airy pattern
    diameter: float  # metres
    blockage: float = 0.0
    partner: "Dish | None" = None  # at the baseline's other end, if it is of another kind

    def gain(self, radius: np.ndarray, frequency: float) -> np.ndarray:
        """At so many radians from the axis."""
        return np.interp(radius, *_profile(self, frequency), right=0)

    def reach(self, frequency: float) -> float:
        return float(_profile(self, frequency)[0][-1])


@lru_cache(maxsize=64)
def _profile(dish: Dish, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    radii = _RADII * speed_of_light / (frequency * dish.diameter)
    gains = _gains(dish, np.degrees(radii), frequency)
    past = np.flatnonzero((gains[:-1] <= 0) | ((np.diff(gains) > 0) & (gains[:-1] < 0.5)))
    end = past[0] + 1 if len(past) else len(gains)
    radii, gains = radii[:end], np.maximum(gains[:end], 0)
    if dish.partner is not None:
        # A baseline sees the product of the two voltage patterns.
        gains = np.sqrt(gains * dish.partner.gain(radii, frequency))
    return radii, gains


def _gains(dish: Dish, degrees: np.ndarray, frequency: float) -> np.ndarray:
    """At `_RADII`, which are so many ``degrees``."""
    scaled = degrees * 6e-8 * frequency  # arcminutes times GHz
    if dish.name == "EVLA":
        rows = _VLA[(_VLA[:, 0] < _VLA_FEEDS) == (frequency / 1e6 < _VLA_FEEDS)]
        return _even(scaled, [np.interp(frequency / 1e6, rows[:, 0], term) for term in rows.T[1:]])
    if dish.name in _GMRT:
        return _even(scaled, _GMRT[dish.name])
    if dish.name == "MeerKAT S":
        # Mauch et al. (2020), equation 3, in a form that has no pole.
        phase = _COSINE_WIDTH * scaled / _MEERKAT_S_WIDTH
        return (np.pi / 4 * (np.sinc(phase + 0.5) + np.sinc(phase - 0.5))) ** 2
    if dish.name in _KATBEAM:
        # The sky turns under the dish, which averages its pattern in azimuth.
        around = degrees[:, None] * np.exp(2j * np.pi * np.arange(8) / 8)
        gains = _katbeam(_KATBEAM[dish.name]).I(around.real, around.imag, frequency / 1e6)
        return gains.mean(axis=1) / gains[0].mean()
    hole = dish.blockage / dish.diameter
    return ((_disc(_RADII) - hole**2 * _disc(hole * _RADII)) / (1 - hole**2)) ** 2


def _even(radii: np.ndarray, terms: Any) -> np.ndarray:
    scaled = np.divide([1.0, *terms], [1, 1e3, 1e7, 1e10, 1e14])
    return np.polynomial.polynomial.polyval(radii**2, scaled)


def _disc(radii: np.ndarray) -> np.ndarray:
    """The voltage pattern of an evenly lit one."""
    x = np.maximum(np.pi * radii, 1e-9)
    return 2 * special.j1(x) / x


@cache
def _katbeam(model: str) -> Any:
    from katbeam import JimBeam

    return JimBeam(model)

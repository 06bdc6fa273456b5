"""Where a cube lies on the sky, in frequency and in polarisation, whatever its file format."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from astropy.wcs import WCS

Cards = dict[str, Any]
OuterAxis = Literal["band", "stokes"]

STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4}
STOKES_CODES |= {"RR": -1, "LL": -2, "RL": -3, "LR": -4, "XX": -5, "YY": -6, "XY": -7, "YX": -8}
# FITS has no such frame, so it is FK4 of 1950 under this WCSNAME.
VLA_FRAME = "B1950_VLA"
_SPEED_OF_LIGHT = 299_792_458.0  # m/s


@dataclass(frozen=True, eq=False)
class SpectralAxis:
    """The bands of a cube.

    Attributes
    ----------
    frequencies
        Hz per band, or None when unknown.
    axis_cards
        CTYPE, CRVAL, CDELT, CRPIX and CUNIT, without axis number, of a FITS axis that describes
        the bands. Empty when there is none, as for uneven frequencies.
    frame_cards
        The rest frequency and the velocity frame.
    slack
        Hz by which another cube of the same bands may label them otherwise.
    """

    frequencies: np.ndarray | None = None
    axis_cards: Cards = field(default_factory=dict)
    frame_cards: Cards = field(default_factory=dict)
    slack: np.ndarray | float = 0.0

    @classmethod
    def from_frequencies(
        cls, frequencies: np.ndarray, frame_cards: Cards, lone_width: float = 1.0
    ) -> "SpectralAxis":
        """Describe listed frequencies; `lone_width` is the width in Hz of a single band."""
        count = len(frequencies)
        step = (frequencies[-1] - frequencies[0]) / (count - 1) if count > 1 else lone_width
        error = np.abs(frequencies[0] + step * np.arange(count) - frequencies).max()
        if error >= min(1e-3 * abs(step), 1e-8 * frequencies.max()):
            return cls(frequencies, {}, frame_cards)
        linear = {
            "CTYPE": "FREQ",
            "CRVAL": float(frequencies[0]),
            "CDELT": float(step),
            "CRPIX": 1.0,
            "CUNIT": "Hz",
        }
        return cls(frequencies, linear, frame_cards)

    @property
    def is_uneven(self) -> bool:
        return self.frequencies is not None and not self.axis_cards

    @property
    def stated_rest_frequency(self) -> float | None:
        wavelength = self.frame_cards.get("RESTWAV")
        return self.frame_cards.get("RESTFRQ") or (wavelength and _SPEED_OF_LIGHT / wavelength)

    @property
    def rest_frequency(self) -> float | None:
        """In Hz; where none is known, the middle of the bands, as tclean takes it.

        CASA's imhead fails on a cube that has a beam for each band and no rest frequency.
        """
        if frequency := self.stated_rest_frequency:
            return frequency
        if self.frequencies is None:
            return None
        return float(self.frequencies.min() + self.frequencies.max()) / 2


@dataclass(frozen=True, eq=False)
class Coordinates:
    """All that is needed to write a cube's coordinates again.

    Attributes
    ----------
    sky
        The two celestial axes, longitude first; None when the file has none.
    outer_axes
        The axes that follow the two of the sky in a FITS file of this cube.
    observation
        Header cards that stay true of any image made from the same data.
    plain_axis_cards
        The FITS cards of image axes that are not celestial, such as offsets or lengths.
    """

    sky: WCS | None
    spectral: SpectralAxis
    stokes: tuple[str, ...]
    outer_axes: tuple[OuterAxis, ...]
    observation: Cards
    plain_axis_cards: Cards = field(default_factory=dict)


def stokes_step(names: Sequence[str]) -> int | None:
    """The increment of a FITS Stokes axis that lists `names`, or None when no axis can."""
    steps = set(np.diff([STOKES_CODES[name] for name in names]).tolist()) or {1}
    return steps.pop() if len(steps) == 1 else None


def snap_to_pole(latitude: float) -> float:
    """In degrees. A pole given in radians can overshoot 90° by rounding, which wcslib refuses."""
    return float(np.copysign(90, latitude)) if 0 < abs(latitude) - 90 < 1e-5 else latitude


def grid_offset(first: WCS, second: WCS, image_shape: Sequence[int]) -> float:
    """The largest distance, in pixels, between the places that two grids give the same pixel."""
    if first.wcs.lngtyp != second.wcs.lngtyp:
        return np.inf
    # The numbers are compared, not the frames: imagers label the same data ICRS or FK5 J2000.
    y, x = np.meshgrid(*(np.linspace(0, length - 1, 5) for length in image_shape))
    longitude, latitude = first.wcs_pix2world(x, y, 0)
    on_sky = np.isfinite(longitude)
    if not on_sky.any():
        return 0.0 if first.wcs.compare(second.wcs) else np.inf
    other_x, other_y = second.wcs_world2pix(longitude[on_sky], latitude[on_sky], 0)
    offset = np.hypot(other_x - x[on_sky], other_y - y[on_sky]).max()
    return float(offset) if np.isfinite(offset) else np.inf

"""Angles and times as CASA writes them."""

import re
from datetime import datetime

from astropy.coordinates import Angle

MJD_ZERO = datetime(1858, 11, 17)  # from which it counts days and seconds


def casa_angle(text: str, colons: str = "deg") -> Angle:
    """``colons`` is the unit of 12:34:56. CASA writes degrees as 12.34.56.7."""
    if dotted := re.fullmatch(r"([+-]?\d+)\.(\d+)\.([\d.]+)", text):
        return Angle(":".join(dotted.groups()), "deg")
    return Angle(text, colons) if ":" in text else Angle(text)

"""Where components lie on the sky."""

from typing import Any

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame


def equatorial_frame(sky: WCS | None) -> Any:
    """Astropy's frame for a cube's right ascensions and declinations; None if it gives none."""
    from astropy.coordinates import ICRS

    if sky is None or sky.wcs.lngtyp not in ("RA", "GLON"):
        return None
    try:
        return wcs_to_celestial_frame(sky) if sky.wcs.lngtyp == "RA" else ICRS()
    except ValueError:  # apparent coordinates
        return None


def located(components: np.recarray, sky: WCS | None) -> np.recarray:
    """A copy with ``ra`` and ``dec`` in degrees. Both errors are angles on the sky."""
    table = components.copy()
    if sky is None or not len(table) or (frame := equatorial_frame(sky)) is None:
        return table
    centre, along_x, along_y = (
        sky.pixel_to_world(table.x + x, table.y + y).transform_to(frame)
        for x, y in ((0, 0), (1, 0), (0, 1))
    )
    table["ra"], table["dec"] = centre.ra.deg, centre.dec.deg
    steps = centre.spherical_offsets_to(along_x), centre.spherical_offsets_to(along_y)
    for name, by_x, by_y in zip(("ra_error", "dec_error"), *steps, strict=True):
        table[name] = np.hypot(by_x.deg * table.x_error, by_y.deg * table.y_error)
    return table

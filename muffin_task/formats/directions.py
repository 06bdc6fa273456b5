"""Where components lie on the sky."""

from typing import Any

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from muffin_task.deconvolution.tabulated_sky import components_of
from muffin_task.sky.components import ellipses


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
    """A copy with ``ra`` and ``dec`` in degrees, and with its shapes on the sky in arcseconds.

    The errors of both coordinates are angles on the sky.
    """
    table = components.copy()
    if sky is None or not len(table):
        return table
    matrices = np.broadcast_to(sky.pixel_scale_matrix, (len(table), 2, 2))
    if (frame := equatorial_frame(sky)) is not None:
        centre, along_x, along_y = (
            sky.pixel_to_world(table.x + x, table.y + y).transform_to(frame)
            for x, y in ((0, 0), (1, 0), (0, 1))
        )
        table["ra"], table["dec"] = centre.ra.deg, centre.dec.deg
        steps = centre.spherical_offsets_to(along_x), centre.spherical_offsets_to(along_y)
        matrices = np.array([[offset.deg for offset in step] for step in steps]).T
        errors = np.column_stack([table.x_error, table.y_error])
        table["ra_error"], table["dec_error"] = np.linalg.norm(matrices * errors[:, None], axis=2).T
    shapes = components_of(components).shapes
    table["major"], table["minor"], table["angle"] = ellipses(shapes, 3600 * matrices)
    cells = 3600 * np.sqrt(np.abs(np.linalg.det(matrices)))
    table["major_error"] *= cells
    table["minor_error"] *= cells
    return table

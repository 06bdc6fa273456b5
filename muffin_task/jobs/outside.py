"""Sources beyond the image, in the log and the list of components."""

import logging
from dataclasses import replace

import numpy as np

from muffin_task.formats.cube import Cube
from muffin_task.formats.directions import located
from muffin_task.jobs.planes import Plane

logger = logging.getLogger(__name__)


def with_outside(plane: Plane, outside: np.recarray) -> Plane:
    """No beam is known so far out, so in a list of the true sky they have only an apparent flux."""
    rows = np.zeros(len(outside), plane.components.dtype)
    for name in outside.dtype.names or ():
        rows[name] = outside[name]
    if plane.gains is not None:
        rows["apparent_flux"] = outside.flux
        for name in ("flux", "flux_error", "alpha", "alpha_error"):
            rows[name] = np.nan
    components = np.concatenate([plane.components, rows]).view(np.recarray)
    return replace(plane, components=components, outside=outside)


def log_outside(outside: np.recarray, cube: Cube) -> None:
    if not len(outside):
        return
    from astropy.coordinates import Angle

    for row in located(outside, cube.coordinates.sky):
        logger.info(
            "subtracted a source of %.3g Jy outside the image, at %s %s or pixel %.0f, %.0f",
            row.flux[np.isfinite(row.flux_error)].mean(),
            Angle(row.ra, "deg").to_string("hour", precision=2, pad=True),
            Angle(row.dec, "deg").to_string("deg", precision=1, pad=True, alwayssign=True),
            row.x,
            row.y,
        )

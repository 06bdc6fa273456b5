"""From the pixels of one cube to those of another, through their coordinates."""

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel

from muffin_task.errors import InputError
from muffin_task.formats.cube import Cube


def pixels_in(target: Cube, source: Cube, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The y and x in ``target`` of those pixels of ``source``; NaN beyond its projection."""
    here, there = source.coordinates.sky, target.coordinates.sky
    assert here is not None and there is not None
    if _kind(here) == _kind(there):
        return np.array(there.wcs_world2pix(*here.wcs_pix2world(x, y, 0), 0)[::-1])
    try:
        return np.array(pixel_to_pixel(here, there, x, y)[::-1])
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"the sky coordinates of {source.name} cannot be turned into those of {target.name}"
        ) from None


def band_edges(cube: Cube) -> np.ndarray:
    """``(2, band)``, the lower and the upper. A band reaches halfway to its neighbours."""
    frequencies = cube.frequencies
    assert frequencies is not None
    order = np.argsort(frequencies)
    lone_width = cube.coordinates.spectral.axis_cards.get("CDELT") or 1.0
    gaps = np.diff(frequencies[order]) if len(order) > 1 else np.abs([lone_width])
    gaps = np.concatenate([gaps[:1], gaps, gaps[-1:]])
    place = np.argsort(order)
    return np.array([frequencies - gaps[place] / 2, frequencies + gaps[place + 1] / 2])


def band_overlaps(target: Cube, source: Cube) -> np.ndarray:
    """``(target's band, source's band)``, in Hz."""
    lower, upper = band_edges(target)[..., None]
    low, high = band_edges(source)
    return (np.minimum(upper, high) - np.maximum(lower, low)).clip(0)


def _kind(sky: WCS) -> tuple[str, bool]:
    """Imagers label the same data ICRS or FK5 J2000, so those two count as one."""
    return sky.wcs.lngtyp, sky.wcs.radesys.startswith("FK4")

"""The primary beam of a dirty cube, from what its header tells."""

from dataclasses import replace

import numpy as np
from astropy.coordinates import angular_separation

from muffin_task.errors import InputError
from muffin_task.formats import Cube
from muffin_task.visibilities.directions.primary_beams import announce, choose_dish


def beam_of_cube(dirty: Cube) -> Cube:
    """Of one pointing, at OBSRA and OBSDEC or else at the reference pixel."""
    sky, frequencies, cards = (
        dirty.coordinates.sky,
        dirty.frequencies,
        dirty.coordinates.observation,
    )
    if sky is None or frequencies is None:
        raise InputError(
            f"pb 'auto' needs sky coordinates and frequencies, which {dirty.name} lacks"
        )
    telescope = str(cards.get("TELESCOP", ""))
    dish = choose_dish(telescope, np.nan, frequencies, dirty.name)
    announce(dish, telescope)
    aim = [cards.get("OBSRA"), cards.get("OBSDEC")]
    is_given = sky.wcs.lngtyp == "RA" and all(isinstance(n, float | int) for n in aim) and any(aim)
    centre = np.radians(np.array(aim, float) if is_given else sky.wcs.crval)

    def fill(out: np.ndarray, _: int, bands: range) -> None:
        y, x = np.indices(dirty.shape[1:])
        radius = angular_separation(*np.radians(sky.wcs_pix2world(x, y, 0)), *centre)
        for image, band in zip(out, bands, strict=True):
            image[...] = dish.gain(np.nan_to_num(radius, nan=np.pi), frequencies[band])

    return replace(dirty, paths=(), unit="", fill=fill)

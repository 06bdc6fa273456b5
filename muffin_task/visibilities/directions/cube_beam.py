"""The primary beam of a dirty cube, and the cards by which our own cubes tell it."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.coordinates import angular_separation

from muffin_task.errors import InputError
from muffin_task.formats import Cube
from muffin_task.formats.coordinates import Cards
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.visibilities.directions.dishes import announce, choose_dish, dish_named, receivers
from muffin_task.visibilities.directions.pointings import are_aimed_apart, dishes_in
from muffin_task.visibilities.directions.primary_beams import Dish

logger = logging.getLogger(__name__)

_SEVERAL = "several"


def beam_cards(sets: Sequence[MeasurementSet], cell: float) -> Cards:
    """For the header of a cube from those sets, with pixels of ``cell`` radians."""
    if are_aimed_apart(sets, cell):
        return {"DISH": _SEVERAL}
    longitude, latitude = np.degrees(next(iter(sets[0].setups.values())).field.aim).tolist()
    cards: Cards = {"OBSRA": longitude % 360, "OBSDEC": latitude}
    if dishes := dishes_in(sets):
        first, *others = dishes
        cards["DISH"] = _SEVERAL if others or first.partner else first.name
    return cards


def beam_of_cube(dirty: Cube) -> Cube:
    """Of one pointing, at OBSRA and OBSDEC or else at the reference pixel."""
    sky = dirty.coordinates.sky
    frequencies = dirty.frequencies
    cards = dirty.coordinates.observation
    if sky is None or frequencies is None:
        raise InputError(
            f"pb 'auto' needs sky coordinates and frequencies, which {dirty.name} lacks"
        )
    dish = _dish_of_cube(dirty.name, cards, frequencies)
    aim = [cards.get("OBSRA"), cards.get("OBSDEC")]
    is_given = sky.wcs.lngtyp == "RA" and all(isinstance(n, float | int) for n in aim) and any(aim)
    centre = np.radians(np.array(aim, float) if is_given else sky.wcs.crval)

    def fill(out: np.ndarray, _: int, bands: range) -> None:
        y, x = np.indices(dirty.shape[1:])
        radius = angular_separation(*np.radians(sky.wcs_pix2world(x, y, 0)), *centre)
        for image, band in zip(out, bands, strict=True):
            image[...] = dish.gain(np.nan_to_num(radius, nan=np.pi), frequencies[band])

    return replace(dirty, paths=(), unit="", fill=fill)


def _dish_of_cube(name: str, cards: Cards, frequencies: np.ndarray) -> Dish:
    telescope = str(cards.get("TELESCOP", ""))
    if cards.get("DISH") == _SEVERAL:
        raise InputError(
            f"{name} is of several pointings or kinds of dish, so pb cannot be 'auto'; image the "
            "Measurement Sets with it"
        )
    if (dish := dish_named(str(cards.get("DISH")))) is None:
        dish = choose_dish(telescope, np.nan, frequencies, name)
        possible = receivers(telescope, frequencies)
        if dish.name == "ALMA 12 m":
            possible = [dish.name, "ALMA 7 m"]
        if len(possible) > 1:
            logger.warning(
                "%s does not name its dish or receiver, so the beam is that of %s; for the other, "
                "add the card DISH = '%s'",
                name,
                *possible[:2],
            )
    announce(dish, telescope)
    return dish

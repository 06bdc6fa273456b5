"""Which model of the primary beam belongs to a telescope, a dish and a receiver."""

import logging
import re
from dataclasses import replace

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.setups import Setup
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.visibilities.directions.primary_beams import Dish

logger = logging.getLogger(__name__)

_PUBLISHED = {
    dish.name: dish
    for dish in (
        Dish("EVLA", 25.0),
        Dish("VLA", 24.5),  # before the upgrade; within 0.02 of CASA's model
        # The illuminated diameter and the blockage that CASA takes.
        Dish("ALMA 12 m", 10.7, 0.75),
        Dish("ALMA 7 m", 6.25, 0.75),
        *(Dish(f"MeerKAT {receiver}", 13.5) for receiver in ("UHF", "L", "S")),
        *(Dish(f"uGMRT band {number}", 45.0) for number in "2345"),
    )
}
# The Hz that each receiver delivers. Where two would do, the first is the likelier.
_RECEIVERS = {
    "MEERKAT": {
        "MeerKAT L": (0.855e9, 1.75e9),
        "MeerKAT UHF": (0.5e9, 1.1e9),
        "MeerKAT S": (1.749e9, 3.501e9),
    },
    "GMRT": {
        "uGMRT band 2": (0.099e9, 0.301e9),
        "uGMRT band 3": (0.199e9, 0.551e9),
        "uGMRT band 4": (0.499e9, 0.951e9),
        "uGMRT band 5": (0.899e9, 1.501e9),
    },
}
_UHF_CHANNEL = 544e6 / 2**15  # Hz; every width in that band is a multiple, and none in L band
_MEERKAT_DISH = 14.5  # metres; those of its extension are larger
_APERTURE_ARRAYS = ("LOFAR", "AARTFAAC", "MWA", "LWA", "OVRO-LWA", "NENUFAR", "SKA-LOW", "SKA1-LOW")
_AIRY = re.compile(r"Airy (\d+(?:\.\d+)?) m")


def choose_dish(
    telescope: str, diameter: float, frequencies: np.ndarray, name: str, width: float = 0.0
) -> Dish:
    """``frequencies`` span the whole window, whose channels have that ``width``.

    ``diameter`` is NaN or 0 if it is not known. ``name`` is that of the data, for messages.
    """
    telescope = telescope.upper().strip().replace("_", "-")
    if model := _published(telescope, diameter, frequencies, width):
        return _PUBLISHED[model]
    advice = "give pb as a file, or as 'none'"
    if telescope in _APERTURE_ARRAYS:
        raise InputError(f"{name} is from {telescope}, whose beam is not that of a dish; {advice}")
    if not diameter > 0:
        raise InputError(f"{name} names no known telescope and no dish diameter; {advice}")
    return Dish(f"Airy {diameter:g} m", diameter)


def dish_of(setup: Setup, window: Window, name: str) -> Dish:
    """That of a baseline."""
    extent, width = np.array(window.extent), float(window.widths[0])
    small, large = (choose_dish(setup.telescope, d, extent, name, width) for d in setup.diameters)
    return large if small == large else replace(large, partner=small)


def dish_named(name: str) -> Dish | None:
    airy = _AIRY.fullmatch(name)
    return Dish(name, float(airy[1])) if airy and float(airy[1]) else _PUBLISHED.get(name)


def announce(dish: Dish, telescope: str) -> None:
    if dish.partner is not None:
        logger.info("some baselines join %s and %s dishes", dish.name, dish.partner.name)
    elif dish.name in _PUBLISHED:
        logger.info("the primary beam is the published one of %s", dish.name)
    else:
        logger.warning(
            "there is no model of the primary beam of %s at these frequencies, so it is taken as "
            "the Airy pattern of a %g m dish. Real beams are often 10%% wider",
            telescope or "this telescope",
            dish.diameter,
        )


def receivers(telescope: str, frequencies: np.ndarray) -> list[str]:
    """Those that deliver all of them."""
    known = _RECEIVERS.get(telescope.upper().strip().removeprefix("U"), {})
    low, high = frequencies.min(), frequencies.max()
    return [name for name, (first, last) in known.items() if first <= low and high <= last]


def _published(telescope: str, diameter: float, frequencies: np.ndarray, width: float) -> str:
    if telescope in ("EVLA", "JVLA") and frequencies.min() > 2e8:
        return "EVLA"
    if telescope == "VLA":
        return "VLA"
    if telescope in ("ALMA", "ACA"):
        is_compact = 0 < diameter < 9 or (telescope == "ACA" and not diameter > 9)
        return "ALMA 7 m" if is_compact else "ALMA 12 m"
    if telescope == "MEERKAT" and diameter > _MEERKAT_DISH:
        return ""
    possible = receivers(telescope, frequencies)
    multiple = width / _UHF_CHANNEL
    if "MeerKAT UHF" in possible and multiple > 0.5 and abs(multiple - round(multiple)) < 1e-6:
        return "MeerKAT UHF"
    return next(iter(possible), "")

"""Brightness units, as files spell them."""

import re

_PER_BEAM = re.compile(r"(?P<prefix>[mu]?)(?i:jy\s*(/\s*beam|[ .]beam\^?-1))")


def flux_unit(dirty_unit: str) -> str | None:
    """The "Jy", "mJy" or "uJy" of a unit per beam; None for any other unit."""
    match = _PER_BEAM.fullmatch(dirty_unit)
    return f"{match['prefix']}Jy" if match else None


def brightness_unit(dirty_unit: str) -> str:
    """In one spelling if it is a flux per beam, which a cube without a unit is taken to be."""
    flux = flux_unit(dirty_unit or "Jy/beam")
    return f"{flux}/beam" if flux else dirty_unit


def output_unit(dirty_unit: str, per: str) -> str:
    """That of a product per "beam" or per "pixel"."""
    return f"{flux_unit(dirty_unit) or 'Jy'}/{per}"

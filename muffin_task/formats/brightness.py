"""Brightness units. A run works in the unit of its dirty cube, to which all else is converted."""

import logging
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units

from muffin_task.errors import InputError
from muffin_task.formats.cube import Cube
from muffin_task.options.kinds import Level
from muffin_task.options.settings import Settings

logger = logging.getLogger(__name__)

_WORDS = {
    # A FITS header is ASCII, so a micro sign in it is read as question marks.
    r"(?:[µμ]|micro|\?\??)(?=j|k)": "u",
    r"milli(?=j|k)": "m",
    r"jansk(?:ys?|ies)|jy": "Jy",
    r"kelvins?|(?<![a-z])k(?![a-z])": "K",
    r"\s+per\s+": "/",
    r"\b(?:(?:clean|dirty) ?)?(?:beams?|bm)\b": "beam",
    r"\b(?:pixels?|pix|px)\b": "pixel",
    r"\b(?:sr|ster|steradian)\b": "sr",
    r"\barcsec": "arcsec",
    r"\barcmin": "arcmin",
    r"\bdeg": "deg",
    r"\buJy": "uJy",
    r"(?<=K)\s*[(\[_].*(?<!\d\))$": "",  # the temperature scale, as in K (Tb)
}


def brightness_unit(dirty_unit: str) -> str:
    """That of the dirty cube, residual and image. Without any it is Jy/beam.

    Janskys and kelvins get one spelling, and any other unit stays as it is written.
    """
    return _usual_names(dirty_unit)[0]


def flux_unit(dirty_unit: str) -> str:
    """The brightness times a beam: Jy for Jy/beam, and K beam for K."""
    return _usual_names(dirty_unit)[1]


def output_unit(dirty_unit: str, per: str) -> str:
    """That of a product per "beam" or per "pixel"."""
    return brightness_unit(dirty_unit) if per == "beam" else f"{flux_unit(dirty_unit)}/{per}"


def janskys_per_flux(dirty_unit: str) -> float | None:
    """None where that would take the beam's area, or the unit is unknown."""
    return _ratio(_flux(dirty_unit), units.Jy)


def janskys_per_beam(cube: Cube, areas: Sequence[Any]) -> np.ndarray:
    """For a value of 1 in each band of an image whose beams have those solid angles."""
    unit = _parse(cube.unit)
    solid = units.Quantity(areas)
    if unit is not None and unit.is_equivalent(units.Jy / units.sr):
        return (solid * unit).to_value(units.Jy)
    if (kelvins := _ratio(_flux(cube.unit), units.K * units.beam)) and cube.frequencies is not None:
        law = units.brightness_temperature(cube.frequencies * units.Hz)
        return ((kelvins * units.K).to(units.Jy / units.sr, law) * solid).to_value(units.Jy)
    janskys = janskys_per_flux(cube.unit)
    if not cube.unit or janskys is None or units.pixel in unit.bases:
        raise InputError(
            f"{cube.name} must be in Jy/beam, in Jy/sr, or in K with frequencies, not {cube.unit!r}"
        )
    return np.full(len(solid), janskys)


def units_of(dirty: Cube) -> dict[str, str]:
    """As summaries state them."""
    return {"unit": brightness_unit(dirty.unit), "flux_unit": flux_unit(dirty.unit)}


def check_dirty_unit(dirty: Cube) -> None:
    unit, taken = _parse(dirty.unit), brightness_unit(dirty.unit)
    if dirty.unit and unit is not None and unit != _parse(taken):
        logger.warning("%s is in %s; it is taken to be in %s", dirty.name, dirty.unit, taken)


def levels_in(settings: Settings, dirty_unit: str) -> Settings:
    """With the threshold and the noise as plain numbers in that unit."""

    def convert(name: str, level: float) -> float:
        if not isinstance(level, Level) or not level:
            return float(level)
        factor = _ratio(_flux(level.base), _flux(dirty_unit))
        if factor is None:
            unit = brightness_unit(dirty_unit)
            raise InputError(
                f"{name} is given in {level.base}, but the dirty cube is in {unit}; "
                f"give it as a plain number of {unit}"
            )
        return factor * level

    noise = settings.noise and tuple(convert("noise", level) for level in settings.noise)
    return replace(settings, threshold=convert("threshold", settings.threshold), noise=noise)


def converted(cube: Cube, dirty: Cube, per: str) -> Cube:
    """A model (per "pixel") or an image (per "beam") that reads in the dirty cube's unit."""
    factors = _factors(cube.name, cube.unit, dirty, per)

    def fill(out: np.ndarray, stokes_index: int, bands: range) -> None:
        cube.fill(out, stokes_index, bands)
        out *= factors[bands, None, None] if isinstance(factors, np.ndarray) else factors

    return replace(cube, unit=output_unit(dirty.unit, per), fill=fill)


def model_values(model: Any, name: str, dirty: Cube) -> Any:
    """An Astropy quantity as an array in the dirty cube's unit; anything else as it is."""
    if not isinstance(model, units.Quantity):
        return model
    factors = _factors(name, str(model.unit), dirty, "pixel")
    return model.value * np.reshape(factors, (-1, 1, 1))


def _factors(name: str, text: str, dirty: Cube, per: str) -> float | np.ndarray:
    """One for all bands, or one for each."""
    target, wanted = _flux(dirty.unit), output_unit(dirty.unit, per)
    if not text and target != units.Jy:
        logger.warning("%s names no unit; it is taken to be in %s", name, wanted)
    if not text or text == wanted:
        return 1.0
    unit = _parse(text)
    factor = 1.0 if text == dirty.unit else _ratio(_flux(text), target)
    if factor is not None:
        # Only a warning, since WSClean labels some true models JY/BEAM.
        if per == "pixel" and (unit is None or unit == _parse(brightness_unit(text))):
            logger.warning(
                "the model %s is in %s, like a restored image; its values are taken as flux per "
                "pixel",
                name,
                text,
            )
        return factor
    if per == "pixel" and (factors := _over_a_pixel(unit, target, dirty)) is not None:
        return factors
    raise InputError(
        f"{name} is in {text}, which cannot be converted to the {wanted} that suits {dirty.name}"
    )


def _over_a_pixel(unit: Any, flux: Any, dirty: Cube) -> float | np.ndarray | None:
    """From a surface brightness or a Rayleigh–Jeans temperature to the flux of a pixel."""
    if unit is None or dirty.pixel_matrix is None or _ratio(flux, units.Jy) is None:
        return None
    area = abs(np.linalg.det(dirty.pixel_matrix)) * units.arcsec**2
    if unit.is_equivalent(units.Jy / units.sr):
        return float((area * unit).to_value(flux))
    if unit.is_equivalent(units.K) and dirty.frequencies is not None:
        law = units.brightness_temperature(dirty.frequencies * units.Hz)
        return ((1 * unit).to(units.Jy / units.sr, law) * area).to_value(flux)
    return None


def _ratio(unit: Any, other: Any) -> float | None:
    if unit is None or other is None or not unit.is_equivalent(other):
        return None
    return float(unit.to(other))


def _flux(text: str) -> Any:
    """Of a cube or a model. Files often have per pixel, per beam or neither for one another."""
    if (unit := _parse(text or "Jy")) is None:
        return None
    if units.pixel in unit.bases:
        unit *= units.pixel
    if unit.is_equivalent(units.K / units.beam):
        unit *= units.beam
    if unit.is_equivalent(units.Jy) or (units.beam, 1) in zip(unit.bases, unit.powers, strict=True):
        return unit
    return unit * units.beam


def _parse(text: str) -> Any:
    """None for a unit that Astropy does not know."""
    # In capitals, as AIPS writes them, only a surface brightness is in megajanskys.
    usual = text if re.search(r"(?i)\b(sr|ster)", text) else text.replace("MJY", "mJy")
    for pattern, word in _WORDS.items():
        usual = re.sub(pattern, word, usual, flags=re.IGNORECASE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", units.UnitsWarning)
        try:
            unit = units.Unit(usual)
        except (ValueError, TypeError, ArithmeticError):
            return None
    return unit if isinstance(unit, units.UnitBase) and 0 < unit.scale < np.inf else None


def _usual_names(text: str) -> tuple[str, str]:
    """Of the brightness and of the flux."""
    flux = _flux(text)
    for prefix in ("", "m", "u", "n", "k", "M"):
        for names in ((f"{prefix}Jy/beam", f"{prefix}Jy"), (f"{prefix}K", f"{prefix}K beam")):
            if flux is not None and flux == units.Unit(names[1]):
                return names
    bare, count = re.subn(r"(?i)\s*/\s*beam\b", "", text, count=1)
    return text, bare if count else f"beam {text}"

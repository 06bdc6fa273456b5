"""From FITS header cards to `Coordinates`.

Each kind of axis goes to wcslib in a header of its own, so that a flaw in one (a blank type, a
zero increment on an axis of one pixel) cannot spoil the others.
"""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from muffin_task.formats.axis_layout import AxisLayout
from muffin_task.formats.coordinates import (
    STOKES_CODES,
    VLA_FRAME,
    Cards,
    Coordinates,
    SpectralAxis,
    snap_to_pole,
)
from muffin_task.formats.fits.cards import observation_cards

logger = logging.getLogger(__name__)

# The letter of the alternate WCS that lists uneven frequencies.
TABLE_WCS_KEY = "F"

_SKY_FRAME = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH", "LONPOLE", "LATPOLE", "WCSNAME")
_SOLAR_TYPES = re.compile(r"(SOLAR[-_ ]?X|HPLN)/(SOLAR[-_ ]?Y|HPLT)")
_DEGREES_IN = {"rad": 180 / np.pi, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
_VLA_EPOCH = 1979.9  # casacore writes it as the equinox of B1950_VLA
_NUMERIC_STEMS = ("CRVAL", "CRPIX", "CDELT", "CROTA", "PC", "CD", "PV")
_TYPE_SPELLINGS = {"FREQUENCY": "FREQ", "VELOCITY": "VELO", "WAVELENGTH": "WAVE"}
_NEED_NO_REST_VALUE = ("FREQ", "WAVE", "WAVN", "ENER")
_NEED_TRANSLATION = ("VRAD", "VOPT", "VELO", "ZOPT", "BETA", "AWAV")


def axis_type(cards: Cards, axis: int) -> str:
    """The CTYPE of a zero-based axis."""
    return str(cards.get(f"CTYPE{axis + 1}", "")).strip().upper()


def read_coordinates(cards: Cards, layout: AxisLayout, path: Path) -> Coordinates:
    """Interpret a header. `path` is opened only for a table of frequencies."""
    image_axes = [layout.axis_of["x"], layout.axis_of["y"]]
    sky = _read_sky(cards, image_axes, path)
    return Coordinates(
        sky=sky,
        spectral=_read_spectral(cards, layout, path),
        stokes=_read_stokes(cards, layout),
        outer_axes=layout.outer_axes,
        observation=observation_cards(cards),
        plain_axis_cards=_plain_cards(cards, image_axes) if sky is None else {},
    )


def _header_of_axes(
    cards: Cards, axes: Sequence[int], frame: Sequence[str] = (), key: str = ""
) -> fits.Header:
    """Copy the cards of some axes of the WCS named `key`, renumbering the axes from 1."""
    number = {axis + 1: new for new, axis in enumerate(axes, start=1)}
    header = fits.Header([("WCSAXES", len(axes))])
    for keyword, value in cards.items():
        keyword = re.sub(r"^(PC|CD)(\d{3})(\d{3})$", r"\1\2_\3", keyword)
        match = re.fullmatch(
            rf"(CTYPE|CUNIT|PS|{'|'.join(_NUMERIC_STEMS)})(\d+)(?:_(\d+))?{key}", keyword
        )
        if not match or int(match[2]) not in number:
            continue
        stem, second = match[1], match[3] and int(match[3])
        if stem in ("PC", "CD"):
            if second not in number:
                continue
            second = number[second]
        if stem in _NUMERIC_STEMS:
            try:
                value = float(value)
            except ValueError:
                raise ValueError(f"{keyword} is {value!r}, not a number") from None
        elif stem == "CTYPE":
            value = str(value).strip().upper()
            value = _TYPE_SPELLINGS.get(value, value)
        header[f"{stem}{number[int(match[2])]}" + ("" if second is None else f"_{second}")] = value
    header.update({keyword: cards[keyword] for keyword in frame if keyword in cards})
    return header


def _read_sky(cards: Cards, axes: Sequence[int], path: Path) -> WCS | None:
    header = _header_of_axes(cards, axes, _SKY_FRAME)
    if not any(keyword in header for keyword in ("CDELT1", "CD1_1", "CD1_2", "PC1_1", "PC1_2")):
        return None
    if _SOLAR_TYPES.fullmatch(f"{header.get('CTYPE1')}/{header.get('CTYPE2')}"):
        _project_solar_axes(header)
    if header.get("EQUINOX", header.get("EPOCH")) == _VLA_EPOCH:
        header.update(EQUINOX=1950.0, RADESYS="FK4", WCSNAME=VLA_FRAME)
    # wcslib converts to degrees only the axes that have a projection.
    is_in_degrees = re.fullmatch(r"(deg.*)?", str(header.get("CUNIT2", "")), re.IGNORECASE)
    if len(header.get("CTYPE1", "")) < len("RA---SIN") and not is_in_degrees:
        return None
    degree = _DEGREES_IN.get(str(header.get("CUNIT2")).lower(), 1.0)
    latitude = snap_to_pole(header.get("CRVAL2", 0.0) * degree)
    if abs(latitude) == 90:
        header["CRVAL2"] = latitude / degree
    # Only here does the standard's default turn the sky by 180°, which imagers overlook.
    is_turned = latitude == 90 and "LONPOLE" not in header and "PV1_3" not in header
    if is_turned and str(cards.get("ORIGIN")).lower().startswith("wsclean"):
        header["LONPOLE"] = 180.0
    elif is_turned:
        logger.warning(
            "%s is centred on the pole and has no LONPOLE, so it is 0, as the FITS standard says; "
            "if its imager meant 180, all longitudes are off by 180°",
            path,
        )
    sky = WCS(header)
    sky.wcs.set()
    return sky if sky.has_celestial else None


def _plain_cards(cards: Cards, axes: Sequence[int]) -> Cards:
    plain = dict(_header_of_axes(cards, axes))
    del plain["WCSAXES"]
    # One CD card would make readers ignore the CDELT of the spectral axis.
    if any(keyword.startswith(("CD1_", "CD2_")) for keyword in plain):
        matrix = {f"PC{i}_{j}": plain.pop(f"CD{i}_{j}", 0.0) for i in (1, 2) for j in (1, 2)}
        if "PC1_1" not in plain:
            plain |= matrix | {"CDELT1": 1.0, "CDELT2": 1.0}
    return plain


def _project_solar_axes(header: fits.Header) -> None:
    """Give helioprojective axes their standard names. Across the Sun, TAN is linear to 1e-5."""
    is_legacy = header["CTYPE1"] != "HPLN"
    for number, name in enumerate(("HPLN-TAN", "HPLT-TAN"), start=1):
        header[f"CTYPE{number}"] = name
        if is_legacy and not str(header.get(f"CUNIT{number}", "")).strip():
            header[f"CUNIT{number}"] = "arcsec"


def _read_stokes(cards: Cards, layout: AxisLayout) -> tuple[str, ...]:
    count = layout.length("stokes")
    axis = layout.axis_of.get("stokes")
    if axis is None or axis_type(cards, axis) != "STOKES":
        return tuple("IQUV"[:count])
    header = _header_of_axes(cards, [axis])
    step = header.get("CD1_1", header.get("CDELT1", 1) * header.get("PC1_1", 1))
    codes = header.get("CRVAL1", 1) + step * (np.arange(count) + 1 - header.get("CRPIX1", 1))
    name_of = {code: name for name, code in STOKES_CODES.items()}
    names = tuple(name_of.get(round(code), "") for code in codes)
    if names == ("",):
        # Some writers leave 0 here for total intensity, and AIPS marks its beams so.
        return ("I",)
    if "" in names or len(set(names)) < count:
        raise ValueError(f"its Stokes axis has the unknown or repeated codes {codes.tolist()}")
    return names


def _read_spectral(cards: Cards, layout: AxisLayout, path: Path) -> SpectralAxis:
    """A copy of our header of uneven bands may have left their table behind."""
    number = layout.axis_of.get("band", -1) + 1
    if cards.get(f"CTYPE{number}{TABLE_WCS_KEY}") != "FREQ-TAB":
        return _spectral_axis(cards, layout, path, "")
    if cards.get(f"PS{number}_0{TABLE_WCS_KEY}") in _extensions(path):
        return _spectral_axis(cards, layout, path, TABLE_WCS_KEY)
    logger.warning("%s lacks its table of uneven frequencies, so they are approximate", path)
    return replace(_spectral_axis(cards, layout, path, ""), slack=np.inf)


def _extensions(path: Path) -> list[str]:
    with path.open("rb") as stream, fits.open(stream, memmap=False) as hdus:
        return [hdu.name for hdu in hdus]


def _spectral_axis(cards: Cards, layout: AxisLayout, path: Path, key: str) -> SpectralAxis:
    """Of the WCS named `key`."""
    axis = layout.axis_of.get("band")
    if axis is None:
        return SpectralAxis(frame_cards=_spectral_frame(cards))
    count = layout.length("band")
    frame_cards = _spectral_frame(cards, key)
    header = _header_of_axes(cards, [axis], key=key)
    header.update(frame_cards)
    kind = header.get("CTYPE1", "")
    if not kind.startswith((*_NEED_NO_REST_VALUE, *_NEED_TRANSLATION, "FELO")) or kind == "FREQID":
        return SpectralAxis(frame_cards=frame_cards)
    if count == 1 and header.get("CDELT1") == 0:
        header["CDELT1"] = 1.0

    tabular = kind.endswith("-TAB")
    # "M/S" means metres per second here, never siemens.
    wcs = _tabular_wcs(header, path) if tabular else WCS(header, translate_units="s")
    if wcs.wcs.specsys:  # which may come from the AIPS forms
        frame_cards["SPECSYS"] = wcs.wcs.specsys
    frequencies = _frequencies(wcs, count)
    if tabular:
        if frequencies is None:
            return SpectralAxis(frame_cards=frame_cards)
        return SpectralAxis.from_frequencies(frequencies, frame_cards)
    axis_cards = {
        "CTYPE": wcs.wcs.ctype[0],
        "CRVAL": float(wcs.wcs.crval[0]),
        "CDELT": float(wcs.pixel_scale_matrix[0, 0]),
        "CRPIX": float(wcs.wcs.crpix[0]),
        "CUNIT": wcs.wcs.cunit[0].to_string("fits").replace("m s-1", "m/s"),
    }
    return SpectralAxis(frequencies, axis_cards, frame_cards)


def _spectral_frame(cards: Cards, key: str = "") -> Cards:
    """A rest value of zero or below is how many writers say that there is none."""
    frame = {name: cards[name + key] for name in ("SPECSYS", "VELREF") if cards.get(name + key)}
    for name, keyword in (("RESTFRQ", "RESTFREQ"), ("RESTFRQ", "RESTFRQ"), ("RESTWAV", "RESTWAV")):
        with suppress(ValueError):
            if 0 < (value := float(cards.get(keyword + key, 0))) < np.inf:
                frame[name] = value
    return frame


def _tabular_wcs(header: fits.Header, path: Path) -> WCS:
    with path.open("rb") as stream, fits.open(stream, memmap=False) as hdus:
        try:
            return WCS(header, hdus)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError("its table of frequencies is missing or truncated") from error


def _frequencies(wcs: WCS, count: int) -> np.ndarray | None:
    if wcs.wcs.ctype[0].startswith(_NEED_TRANSLATION):
        if not (wcs.wcs.restfrq or wcs.wcs.restwav or wcs.wcs.ctype[0].startswith("AWAV")):
            return None
        wcs = wcs.deepcopy()
        wcs.wcs.sptr("FREQ-???")
    values = wcs.wcs_pix2world(np.arange(count), 0)[0]
    if not (np.isfinite(values) & (values > 0)).all():
        return None
    unit = wcs.wcs.cunit[0] if str(wcs.wcs.cunit[0]) else units.Hz
    return (values * unit).to_value(units.Hz, units.spectral())

"""From the coordinate record of a CASA image to `Coordinates`.

casacore's own FITS export would copy the pixels, and straightens a tabular spectral axis.
"""

import re
from datetime import timedelta
from typing import Any

import numpy as np
from astropy import units
from astropy.wcs import WCS

from muffin_task.formats.axis_layout import AxisLayout, find_layout
from muffin_task.formats.casa_spelling import MJD_ZERO
from muffin_task.formats.coordinates import (
    STOKES_CODES,
    VLA_FRAME,
    Cards,
    Coordinates,
    SpectralAxis,
    snap_to_pole,
)
from muffin_task.formats.fits.cards import header_text, observation_cards

Record = dict[str, Any]

_AXIS_TYPES = {"direction": ("RA", "DEC"), "spectral": ("FREQ",), "stokes": ("STOKES",)}
# Longitude and latitude types, RADESYS and EQUINOX.
_SKY_FRAMES = {
    "J2000": ("RA--", "DEC-", "FK5", 2000.0),
    "ICRS": ("RA--", "DEC-", "ICRS", np.nan),
    "B1950": ("RA--", "DEC-", "FK4", 1950.0),
    VLA_FRAME: ("RA--", "DEC-", "FK4", 1950.0),
    "APP": ("RA--", "DEC-", "GAPPT", np.nan),
    "GALACTIC": ("GLON", "GLAT", "", np.nan),
    "SUPERGAL": ("SLON", "SLAT", "", np.nan),
    "ECLIPTIC": ("ELON", "ELAT", "", np.nan),
}
_SPECSYS = {
    "LSRK": "LSRK",
    "LSRD": "LSRD",
    "BARY": "BARYCENT",
    "GEO": "GEOCENTR",
    "TOPO": "TOPOCENT",
    "GALACTO": "GALACTOC",
    "LGROUP": "LOCALGRP",
    "CMB": "CMBDIPOL",
    "REST": "SOURCE",
}


def read_layout(record: Record, lengths: list[int]) -> AxisLayout:
    """Find the role of each axis; `lengths` lists the fastest axis first."""
    types = [""] * len(lengths)
    for kind, names in _AXIS_TYPES.items():
        for axis, name in zip(_coordinate(record, kind).get("pixelmap", ()), names, strict=False):
            if axis >= 0:
                types[axis] = name
    return find_layout(types, lengths)


def read_coordinates(record: Record, layout: AxisLayout, keywords: Cards) -> Coordinates:
    """Interpret a coordinate record; `keywords` are the image's other header items."""
    stokes = tuple(_coordinate(record, "stokes").get("stokes", "IQUV"))[: layout.length("stokes")]
    if not set(stokes) <= set(STOKES_CODES):
        raise ValueError(
            f"its planes {', '.join(stokes)} are not Stokes parameters or correlations"
        )
    sky = _read_sky(_coordinate(record, "direction"))
    return Coordinates(
        sky=sky,
        spectral=_read_spectral(_coordinate(record, "spectral"), layout.length("band")),
        stokes=stokes,
        # The order of CASA's exportfits.
        outer_axes=("band", "stokes"),
        observation=observation_cards(keywords | _observation(record)),
        plain_axis_cards=_linear_cards(_coordinate(record, "linear"), layout)
        if sky is None
        else {},
    )


def _coordinate(record: Record, kind: str) -> Record:
    """The coordinate of one kind, with its pixel axes under "pixelmap"; empty when absent."""
    for name, coordinate in record.items():
        if match := re.fullmatch(rf"{kind}(\d+)", name):
            return coordinate | {"pixelmap": record[f"pixelmap{match[1]}"]}
    return {}


def _read_sky(direction: Record) -> WCS | None:
    if not direction:
        return None
    if direction["system"] not in _SKY_FRAMES:
        raise ValueError(f"FITS has no equivalent of its direction frame {direction['system']}")
    sky = WCS(naxis=2)
    *names, sky.wcs.radesys, sky.wcs.equinox = _SKY_FRAMES[direction["system"]]
    # casacore writes the arc minute and second as ' and ", and wcslib does not.
    spelled = [{"'": "arcmin", '"': "arcsec"}.get(unit, unit) for unit in direction["units"]]
    degrees = np.array([units.Unit(unit).to(units.deg) for unit in spelled])
    sky.wcs.ctype = [f"{name}-{direction['projection']}" for name in names]
    longitude, latitude = direction["crval"] * degrees
    sky.wcs.crval = longitude, snap_to_pole(latitude)
    sky.wcs.name = VLA_FRAME if direction["system"] == VLA_FRAME else ""
    sky.wcs.cdelt = direction["cdelt"] * degrees
    sky.wcs.crpix = direction["crpix"] + 1
    sky.wcs.pc = direction["pc"]
    sky.wcs.lonpole, sky.wcs.latpole = direction["longpole"], direction["latpole"]
    first = 0 if direction["projection"] == "ZPN" else 1
    parameters = enumerate(direction["projection_parameters"], start=first)
    sky.wcs.set_pv([(2, number, float(value)) for number, value in parameters])
    sky.wcs.set()
    return sky


def _linear_cards(linear: Record, layout: AxisLayout) -> Cards:
    """Of the image axes that a linear coordinate describes."""
    number_of = {layout.axis_of["x"]: 1, layout.axis_of["y"]: 2}
    numbers = {
        index: number_of[axis]
        for index, axis in enumerate(linear.get("pixelmap", ()))
        if axis in number_of
    }
    cards: Cards = {}
    for index, number in numbers.items():
        cards |= {
            f"CTYPE{number}": header_text(linear["axes"][index]).upper(),
            f"CRVAL{number}": float(linear["crval"][index]),
            f"CDELT{number}": float(linear["cdelt"][index]),
            f"CRPIX{number}": float(linear["crpix"][index]) + 1,
            f"CUNIT{number}": header_text(linear["units"][index]),
        }
        cards |= {f"PC{number}_{n}": float(linear["pc"][index, i]) for i, n in numbers.items()}
    return cards


def _read_spectral(spectral: Record, count: int) -> SpectralAxis:
    if not spectral:
        return SpectralAxis()
    hertz = units.Unit(spectral["unit"]).to(units.Hz)
    axis = spectral.get("tabular") or spectral["wcs"]
    # A table has a unit of its own.
    scale = units.Unit(axis["units"][0]).to(units.Hz) if "units" in axis else hertz
    crval, crpix, cdelt, pc = (np.ravel(axis[key])[0] for key in ("crval", "crpix", "cdelt", "pc"))
    if len(axis.get("pixelvalues", ())) > 1:
        frequencies = _extrapolate(np.arange(count), axis["pixelvalues"], axis["worldvalues"])
    else:
        frequencies = crval + cdelt * pc * (np.arange(count) - crpix)
    rest = spectral["restfreq"] * hertz
    frame = {"RESTFRQ": 0 < rest < np.inf and rest, "SPECSYS": _SPECSYS.get(spectral["system"])}
    return SpectralAxis.from_frequencies(
        frequencies * scale,
        {keyword: value for keyword, value in frame.items() if value},
        lone_width=cdelt * pc * scale,
    )


def _extrapolate(pixels: np.ndarray, known_pixels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate a table linearly, and continue its end segments as casacore does."""
    upper = np.clip(np.searchsorted(known_pixels, pixels), 1, len(values) - 1)
    fraction = (pixels - known_pixels[upper - 1]) / np.diff(known_pixels)[upper - 1]
    return (1 - fraction) * values[upper - 1] + fraction * values[upper]


def _observation(record: Record) -> Cards:
    cards: Cards = {}
    for keyword, name in (("TELESCOP", "telescope"), ("OBSERVER", "observer")):
        if record.get(name, "UNKNOWN") not in ("", "UNKNOWN"):
            cards[keyword] = record[name]
    if (date := record.get("obsdate")) and date["m0"]["value"] > 0:
        cards["DATE-OBS"] = (MJD_ZERO + timedelta(days=date["m0"]["value"])).isoformat()
        cards["TIMESYS"] = date["refer"]
    if (pointing := record.get("pointingcenter")) and not pointing["initial"]:
        longitude, latitude = np.degrees(pointing["value"]).tolist()
        cards |= {"OBSRA": longitude % 360, "OBSDEC": latitude}
    if (site := record.get("telescopeposition")) and site["refer"] == "ITRF":
        longitude, latitude, radius = (site[key]["value"] for key in ("m0", "m1", "m2"))
        cards["OBSGEO-X"] = float(radius * np.cos(latitude) * np.cos(longitude))
        cards["OBSGEO-Y"] = float(radius * np.cos(latitude) * np.sin(longitude))
        cards["OBSGEO-Z"] = float(radius * np.sin(latitude))
    return cards

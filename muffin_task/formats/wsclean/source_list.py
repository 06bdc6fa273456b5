"""A sky in the text format of WSClean's ``-save-source-list``, which DP3 reads too."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.component_table import blank_table
from muffin_task.errors import InputError
from muffin_task.formats.brightness import janskys_per_flux
from muffin_task.formats.cube import Cube
from muffin_task.formats.directions import equatorial_frame, located
from muffin_task.formats.wsclean.spectra import fit_polynomials

logger = logging.getLogger(__name__)

_HEADER = (
    "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='{}', "
    "MajorAxis, MinorAxis, Orientation"
)
_POOR_FIT = 3  # errors, rms over the bands
_POOR_DIFFUSE = 0.1  # of the pixels' fluxes
# What may be missed of a flux, and of the noise in a pixel: a beam holds many, and they all add up.
_OF_FLUX, _OF_NOISE = 1e-4, 1e-3
_DECIMALS = 8  # of a second; VLBI measures microarcseconds


class Pixels(NamedTuple):
    """Those of the diffuse cube that have any flux."""

    y: np.ndarray
    x: np.ndarray
    fluxes: np.ndarray  # (pixel, band)
    noise: np.ndarray  # by band; NaN in a flagged one


def check_source_list(like: Cube) -> None:
    for missing, what in (
        (equatorial_frame(like.coordinates.sky) is None, "equatorial or Galactic coordinates"),
        (like.frequencies is None, "frequencies"),
        ("I" not in like.stokes, "Stokes I"),
        (janskys_per_flux(like.unit) is None, f"a unit such as Jy/beam in place of {like.unit}"),
    ):
        if missing:
            raise InputError(f"source_list needs {what}, which {like.name} lacks")


def write_source_list(path: Path, like: Cube, components: np.recarray, pixels: Pixels) -> None:
    """Of Stokes I, with each pixel as a point. The cube has passed the check."""
    scale, sky = janskys_per_flux(like.unit), like.coordinates.sky
    assert like.frequencies is not None and scale is not None and sky is not None
    reference = float(like.frequencies.mean())
    fluxes = np.vstack([components.flux, pixels.fluxes])
    errors = np.vstack(
        [components.flux_error, np.tile(_OF_NOISE * pixels.noise, (len(pixels.y), 1))]
    )
    errors = np.hypot(errors, _OF_FLUX * np.abs(fluxes * (errors > 0)).max(axis=1, keepdims=True))
    terms, misfits = fit_polynomials(like.frequencies / reference, scale * fluxes, scale * errors)
    places = blank_table(len(fluxes), 0)
    places["y"], places["x"] = np.append(components.y, pixels.y), np.append(components.x, pixels.x)
    # Programs take an angle in the plane of the image, which is that at its centre.
    centred = components.copy()
    centred["x"], centred["y"] = sky.wcs.crpix - 1
    shapes = [(row.major, row.minor, row.angle % 180) for row in located(centred, sky)]
    rows = zip(*_j2000(located(places, sky), like), terms.tolist(), strict=True)
    with path.open("w", encoding="ascii") as stream:
        print(_HEADER.format(reference), file=stream)
        for number, (ra, dec, (flux, *rest)) in enumerate(rows):
            shape = shapes[number] if number < len(shapes) and shapes[number][0] else ("",) * 3
            kind = "GAUSSIAN" if shape[0] else "POINT"
            place = _sexagesimal(ra / 15, ":"), "-" * int(dec < 0) + _sexagesimal(abs(dec), ".")
            spectrum = f"{flux:.9g}", f"[{','.join(f'{term:.9g}' for term in rest)}]", "false"
            print(f"s0c{number}", kind, *place, *spectrum, reference, *shape, sep=",", file=stream)
    _warn_of_lines(fluxes, errors, misfits, len(components))


def _warn_of_lines(
    fluxes: np.ndarray, errors: np.ndarray, misfits: np.ndarray, listed: int
) -> None:
    """The first rows are the components."""
    missed = misfits[listed:] * np.nan_to_num(errors[listed:]).mean(axis=1)
    held = np.abs(fluxes[listed:]).mean(axis=1)
    parts = ["the diffuse emission"] * bool(missed.sum() > _POOR_DIFFUSE * held.sum())
    if poor := np.count_nonzero(misfits[:listed] > _POOR_FIT):
        parts.append(f"{poor} of its {listed} components")
    if parts:
        logger.warning(
            "the source list holds only smooth spectra, which miss the fluxes of %s; "
            "components.ecsv and diffuse.fits have every band's",
            " and of ".join(parts),
        )


def _j2000(table: np.recarray, like: Cube) -> tuple[np.ndarray, np.ndarray]:
    """ICRS stays as it is: the programs that read the list do not tell it from J2000."""
    from astropy.coordinates import FK5, SkyCoord

    frame = equatorial_frame(like.coordinates.sky)
    if frame.name == "icrs" or not len(table):
        return table.ra, table.dec
    places = SkyCoord(table.ra, table.dec, unit="deg", frame=frame)
    places = places.transform_to(FK5(equinox="J2000"), merge_attributes=False)
    return places.ra.deg, places.dec.deg


def _sexagesimal(value: float, separator: str) -> str:
    """Rounded first, so that 60 seconds carry."""
    seconds, fraction = divmod(round(float(value) * 3600 * 10**_DECIMALS), 10**_DECIMALS)
    parts = seconds // 3600, seconds // 60 % 60, seconds % 60
    return separator.join(f"{part:02d}" for part in parts) + f".{fraction:0{_DECIMALS}d}"

"""Coordinates for cubes that come from no file, and maps on the sky of a cube."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from muffin_task.formats.coordinates import (
    VLA_FRAME,
    Cards,
    Coordinates,
    SpectralAxis,
    snap_to_pole,
)
from muffin_task.formats.cube import Cube
from muffin_task.formats.fits.cards import header_text
from muffin_task.formats.fits.header import coordinate_header
from muffin_task.sky import Beam

_FRAMES = {
    "J2000": ("FK5", 2000.0),
    "ICRS": ("ICRS", np.nan),
    "B1950": ("FK4", 1950.0),
    "B1950_VLA": ("FK4", 1950.0),
}


@dataclass(frozen=True)
class Centre:
    """Of a new cube, with the frames of its coordinates."""

    longitude: float  # radians
    latitude: float
    frame: str = "J2000"
    spectral_frame: str = "TOPOCENT"
    observation: Cards = field(default_factory=dict)
    rest_frequency: float | None = None


def blank_cube(
    name: str,
    shape: tuple[int, int],
    cell: float,
    centre: Centre,
    frequencies: np.ndarray,
    width: float,
    stokes: tuple[str, ...] = ("I",),
    slack: np.ndarray | float = 0.0,
) -> Cube:
    """With ``cell`` arcseconds a pixel, centred at n // 2. ``width`` is a lone band's."""
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.cunit = ["RA---SIN", "DEC--SIN"], ["deg", "deg"]
    sky.wcs.crval = [np.degrees(centre.longitude) % 360, snap_to_pole(np.degrees(centre.latitude))]
    sky.wcs.cdelt, sky.wcs.crpix = [-cell / 3600, cell / 3600], [n // 2 + 1 for n in shape[::-1]]
    sky.wcs.radesys, sky.wcs.equinox = _FRAMES[centre.frame]
    sky.wcs.lonpole = 180  # at the north pole itself the default would turn the sky around
    # CASA writes that frame's epoch, 1979.9, as the equinox, by which other programs would precess.
    sky.wcs.name = VLA_FRAME if centre.frame == VLA_FRAME else ""
    sky.wcs.set()
    frame: Cards = {"SPECSYS": centre.spectral_frame} if centre.spectral_frame else {}
    if centre.rest_frequency:
        frame["RESTFRQ"] = centre.rest_frequency
    spectral = SpectralAxis.from_frequencies(frequencies, frame, width)
    spectral = replace(spectral, slack=slack)
    coordinates = Coordinates(sky, spectral, stokes, ("band", "stokes"), centre.observation)
    return Cube(name, (), (len(frequencies), *shape), "", coordinates, lambda out, *_: out.fill(0))


def resized(like: Cube, shape: Sequence[int]) -> Cube:
    """The same cube with more or fewer pixels around its middle."""
    sky = like.coordinates.sky
    if sky is not None:
        sky = sky.deepcopy()
        sky.wcs.crpix += [
            n // 2 - m // 2 for n, m in zip(shape[::-1], like.shape[:0:-1], strict=True)
        ]
    return replace(
        like,
        shape=(like.shape[0], shape[0], shape[1]),
        coordinates=replace(like.coordinates, sky=sky),
    )


def one_band(like: Cube, frequency: float | None) -> Cube:
    """The same sky, with a band at that frequency that is as wide as all."""
    spectral = like.coordinates.spectral
    if frequency is not None and like.frequencies is not None:
        count = like.shape[0]
        width = np.ptp(like.frequencies) * count / max(count - 1, 1) or abs(
            spectral.axis_cards.get("CDELT", 1)
        )
        frame = spectral.frame_cards
        spectral = SpectralAxis.from_frequencies(np.array([frequency]), frame, float(width))
    return replace(
        like, shape=(1, *like.shape[1:]), coordinates=replace(like.coordinates, spectral=spectral)
    )


def write_maps(
    path: Path,
    like: Cube,
    maps: np.ndarray,
    kind: str,
    beam: Beam | None = None,
    names: Sequence[str] = (),
    unit: str | None = None,
) -> None:
    """One image, or a stack of them with their ``names``, on the sky of ``like``."""
    header = coordinate_header(replace(like.coordinates, outer_axes=(), spectral=SpectralAxis()))
    header["BTYPE"] = kind
    if unit is not None:
        header["BUNIT"] = unit
    if beam is not None and like.coordinates.sky is not None:
        header.update(BMAJ=beam.major / 3600, BMIN=beam.minor / 3600, BPA=beam.angle)
    header.update({f"PLANE{n}": header_text(name) for n, name in enumerate(names, start=1)})
    with path.open("wb") as stream:
        fits.PrimaryHDU(maps.astype(np.float32), header).writeto(stream)

"""A mask as a cube, whether it is an image, a region file or the text of regions."""

import logging
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.wcs.utils import proj_plane_pixel_area

from muffin_task.errors import InputError
from muffin_task.formats.agreement import check_same_bands, check_same_grid
from muffin_task.formats.cube import Cube
from muffin_task.formats.opening import PathLike, open_cube
from muffin_task.formats.regions import SHAPE_START, region_mask
from muffin_task.formats.regridding import band_overlaps, pixels_in
from muffin_task.formats.text import read_lines

logger = logging.getLogger(__name__)

_IMAGE_SUFFIXES = (".fits", ".fit", ".fts", ".gz")
_SLIVER = 0.1  # of the largest overlap of two bands; a change of frame leaves as much
_IMAGE_STARTS = (b"SIMPLE", b"\x1f\x8b")


def open_mask(source: PathLike, like: Cube) -> Cube:
    """Regions are drawn on the grid of ``like``. An image is brought onto it."""
    name = os.fspath(source)
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises for an unknown user)
    if _is_region_file(path):
        return _drawn(read_lines(path), like, name, (path.absolute(),))
    if isinstance(source, str) and is_region_text(source, path):
        return _drawn(source.splitlines(), like, "mask", ())
    return _in_bands_of(like, _on_grid_of(like, open_cube(source)))


def _on_grid_of(like: Cube, mask: Cube) -> Cube:
    """A pixel is open if its centre lies in an open one, or holds the centre of one."""
    if mask.coordinates.sky is None or like.coordinates.sky is None:
        return mask
    with suppress(InputError):
        check_same_grid(like, mask)
        return mask
    nearest, is_covered = _nearest(pixels_in(mask, like, *np.indices(like.shape[1:])), mask)
    holder, is_held = _nearest(pixels_in(like, mask, *np.indices(mask.shape[1:])), like)
    if not (is_covered.any() or is_held.any()):
        raise InputError(f"the mask {mask.name} lies wholly outside {like.name}")
    logger.warning("the mask %s is on another grid, and is regridded", mask.name)
    # A coarser mask's centres add nothing but its rim.
    is_held &= proj_plane_pixel_area(mask.coordinates.sky) < proj_plane_pixel_area(
        like.coordinates.sky
    )

    def fill(out: np.ndarray, stokes_index: int, bands: range) -> None:
        for plane, band in zip(out, bands, strict=True):
            is_open = _open_pixels(mask, stokes_index, band)
            plane[...] = is_open[nearest] & is_covered
            plane[tuple(axis[is_open & is_held] for axis in holder)] = 1

    coordinates = replace(mask.coordinates, sky=like.coordinates.sky)
    return replace(mask, shape=(mask.shape[0], *like.shape[1:]), coordinates=coordinates, fill=fill)


def _in_bands_of(like: Cube, mask: Cube) -> Cube:
    """A band is open wherever a plane that overlaps it is."""
    if mask.shape[0] == 1 or mask.frequencies is None or like.frequencies is None:
        return mask
    with suppress(InputError):
        check_same_bands(like, mask)
        return mask
    overlaps = band_overlaps(like, mask)
    sources = overlaps > _SLIVER * overlaps.max()
    if not sources.any():
        raise InputError(f"the mask {mask.name} has none of the frequencies of {like.name}")
    logger.warning(
        "the mask %s has other bands, and is regridded; it reaches %d of %d",
        *(mask.name, sources.any(axis=1).sum(), len(sources)),
    )

    def fill(out: np.ndarray, stokes_index: int, bands: range) -> None:
        out[...] = 0
        for plane, band in zip(out, bands, strict=True):
            for source in np.flatnonzero(sources[band]).tolist():
                plane[_open_pixels(mask, stokes_index, source)] = 1

    coordinates = replace(mask.coordinates, spectral=like.coordinates.spectral)
    return replace(mask, shape=(like.shape[0], *mask.shape[1:]), coordinates=coordinates, fill=fill)


def _nearest(places: np.ndarray, cube: Cube) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The cube's pixels at those places, and which of them it has."""
    pixels = np.rint(places)
    is_inside = ((pixels >= 0) & (pixels < np.reshape(cube.shape[1:], (2, 1, 1)))).all(axis=0)
    return tuple(np.where(is_inside, pixels, 0).astype(int)), is_inside


def _open_pixels(mask: Cube, stokes_index: int, band: int) -> np.ndarray:
    (values,) = mask.read(stokes_index, np.float32, slice(band, band + 1))
    return np.isfinite(values) & (values != 0)


def _is_region_file(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file() and path.suffix.lower() not in _IMAGE_SUFFIXES:
            with path.open("rb") as stream:
                return not stream.read(6).startswith(_IMAGE_STARTS)
    return False


def is_region_text(text: str, path: Path) -> bool:
    with suppress(OSError):  # a long text is too long for a name
        if path.exists():
            return False
    return "\n" in text or bool(SHAPE_START.match(text))


def _drawn(lines: list[str], like: Cube, name: str, paths: tuple[Path, ...]) -> Cube:
    allowed = region_mask(lines, like, name)
    if all(np.array_equal(plane, allowed[0]) for plane in allowed):
        allowed = allowed[:1].copy()

    def fill(out: np.ndarray, stokes_index: int, bands: range) -> None:
        out[...] = allowed[bands]

    return replace(like, name=name, paths=paths, shape=allowed.shape, unit="", fill=fill)

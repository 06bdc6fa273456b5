"""A mask as a cube, whether it is an image, a region file or the text of regions."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from muffin_task.formats.cube import Cube
from muffin_task.formats.opening import PathLike, open_cube
from muffin_task.formats.regions import SHAPE_START, region_mask
from muffin_task.formats.text import read_lines

_IMAGE_SUFFIXES = (".fits", ".fit", ".fts", ".gz")
_IMAGE_STARTS = (b"SIMPLE", b"\x1f\x8b")


def open_mask(source: PathLike, like: Cube) -> Cube:
    """Regions are drawn on the grid of ``like``. An image is opened as it is."""
    name = os.fspath(source)
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises for an unknown user)
    if _is_region_file(path):
        return _drawn(read_lines(path), like, name, (path.absolute(),))
    if isinstance(source, str) and is_region_text(source, path):
        return _drawn(source.splitlines(), like, "mask", ())
    return open_cube(source)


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

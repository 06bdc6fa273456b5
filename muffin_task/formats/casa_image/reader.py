"""CASA image folders, through python-casacore."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.axis_layout import AxisLayout
from muffin_task.formats.casa_image.coordinates import read_coordinates, read_layout
from muffin_task.formats.cube import Cube
from muffin_task.formats.tables import open_image

_BYTES_PER_PIXEL = {"float": 4, "double": 8}

Result = TypeVar("Result")


def open_casa(path: Path) -> Cube:
    """Describe a CASA image without reading its pixels."""
    # casacore would parse the name of any other folder as an image expression.
    if not any((path / name).is_file() for name in ("table.dat", "imageconcat.json")):
        raise InputError(f"{path} is a folder, but not a CASA image")
    return _with_image(path, partial(_describe, path))


def _with_image(path: Path, use: Callable[[Any], Result]) -> Result:
    """Open the image for one call only: CASA ignores changes to an image that is held open."""
    try:
        return use(open_image(path))
    except InputError:
        raise
    except (RuntimeError, ValueError, KeyError, OSError) as error:
        cause = " ".join(str(error).split())
    if "table of Observatories" in cause:
        cause = "casacore lacks its data tables; upgrade python-casacore or install casacore-data"
    # Raised out here, because a chained traceback would keep the image open.
    raise InputError(f"cannot read {path} as a CASA image: {cause}")


def _describe(path: Path, image: Any) -> Cube:
    lengths = list(image.shape())[::-1]
    _check_storage(path, image.datatype(), math.prod(lengths))
    record = image.coordinates().dict()
    layout = read_layout(record, lengths)
    keywords = {name.upper(): value for name, value in image.miscinfo().items()}
    if target := image.imageinfo().get("objectname"):
        keywords["OBJECT"] = target
    return Cube(
        name=str(path),
        paths=(path.absolute(),),
        shape=layout.shape,
        unit=image.unit().strip(),
        coordinates=read_coordinates(record, layout, keywords),
        fill=partial(_fill, path.absolute(), layout),
    )


def _check_storage(path: Path, datatype: str, pixel_count: int) -> None:
    if datatype not in _BYTES_PER_PIXEL:
        raise ValueError(f"its pixels are of type {datatype}, not real numbers")
    needed = pixel_count * _BYTES_PER_PIXEL[datatype]
    sizes = [tiles.stat().st_size for tiles in path.glob("table.f*_TSM*")]
    if sizes and sum(sizes) < needed:
        raise ValueError(f"it is truncated: it needs {needed:,} bytes and has {sum(sizes):,}")


def _fill(path: Path, layout: AxisLayout, out: np.ndarray, stokes_index: int, bands: range) -> None:
    def copy_planes(image: Any) -> None:
        for plane, band in zip(out, bands, strict=True):
            first, last = [0] * len(layout.lengths), [length - 1 for length in layout.lengths]
            for role, index in (("band", band), ("stokes", stokes_index)):
                if role in layout.axis_of:
                    first[layout.axis_of[role]] = last[layout.axis_of[role]] = index
            target = plane if layout.axis_of["x"] < layout.axis_of["y"] else plane.T
            target[...] = image.getdata(first[::-1], last[::-1]).reshape(target.shape)
            target[image.getmask(first[::-1], last[::-1]).reshape(target.shape)] = np.nan

    _with_image(path, copy_planes)

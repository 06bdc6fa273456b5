"""Files, regions and units among the options of a run on arrays."""

from dataclasses import replace
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats import Cube, open_cube
from muffin_task.formats.brightness import converted, levels_in, model_values
from muffin_task.formats.coordinates import Coordinates, SpectralAxis
from muffin_task.formats.masks import open_mask
from muffin_task.options.settings import Settings, file_of


def describe_array(
    shape: tuple[int, ...],
    frequencies: np.ndarray | None,
    unit: str = "",
    sky: Any = None,
    stokes: str = "I",
) -> Cube:
    """A ``(band, y, x)`` array as a cube without pixels. ``sky`` is its celestial WCS."""
    bands, height, width = shape
    coordinates = Coordinates(sky, SpectralAxis(frequencies), (stokes,), ("band",), {})
    return Cube(
        "the dirty cube", (), (bands, height, width), unit, coordinates, lambda out, *_: out.fill(0)
    )


def as_plain_arrays(settings: Settings, dirty: Cube) -> Settings:
    """With arrays in place of files and regions, and all numbers in the dirty cube's unit."""
    cubes: dict[str, Any] = {}
    if source := file_of(settings.mask):
        cubes["mask"] = read_whole(open_mask(source, dirty))
    for name in ("start_model", "truth"):
        cubes[name] = model_values(getattr(settings, name), name, dirty)
        if path := file_of(cubes[name]):
            cubes[name] = read_whole(converted(open_cube(path), dirty, "pixel"))
    return replace(levels_in(settings, dirty.unit), **cubes)


def read_whole(cube: Cube) -> np.ndarray:
    if len(cube.stokes) > 1:
        raise InputError(f"{cube.name} holds several polarisations; give one of them as an array")
    return cube.read(0, np.float64)

"""Regions whose fluxes are wanted, and the ECSV table of those; see docs/errors.md."""

import logging
import os
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.brightness import flux_unit
from muffin_task.formats.component_list import stacked_table
from muffin_task.formats.cube import Cube
from muffin_task.formats.masks import is_region_text
from muffin_task.formats.opening import PathLike
from muffin_task.formats.regions import read_regions
from muffin_task.formats.text import read_lines
from muffin_task.operators.convolution import box_around, occupied_lines
from muffin_task.sky.apertures import Aperture
from muffin_task.sky.moments import LineAxis

logger = logging.getLogger(__name__)

FORMAT, FORMAT_VERSION = "muffin-regions", 1
LINE_COLUMNS = ("line_flux", "line_centre", "line_width")


def read_apertures(source: PathLike, like: Cube) -> list[Aperture]:
    """One for each region that adds, less those that take away from it."""
    name = os.fspath(source)
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's raises for an unknown user)
    is_text = isinstance(source, str) and is_region_text(source, path)
    name, lines = ("regions", name.splitlines()) if is_text else (name, read_lines(path))
    regions, apertures = list(read_regions(lines, like, name)), list[Aperture]()
    for index, region in enumerate(regions):
        if not region.adds:
            continue
        parts = [region, *(other for other in regions[index:] if not other.adds)]
        outline = np.zeros(like.shape[1:], bool)
        region.draw_plane(outline)
        box = box_around(*occupied_lines(outline[None]))
        # Most bands are alike, and share one image.
        held = np.zeros((len(parts), like.shape[0]), bool)
        for row, part in zip(held, parts, strict=True):
            row[part.bands] = True
        kinds, kind_of = np.unique(held.T, axis=0, return_inverse=True)
        images = []
        for kind in kinds:
            outline[box] = False
            for part in compress(parts, kind):
                part.draw_plane(outline)
            images.append(outline[box].copy())
        label = region.name or f"region {len(apertures) + 1}"
        if not any(image.any() for image in images):
            logger.warning("%s in line %d of %s holds no pixel", label, region.line, name)
        apertures.append(Aperture(label, box, [images[k] for k in kind_of.ravel()]))
    if not apertures:
        raise InputError(f"there is no CRTF or DS9 region in {name}")
    return apertures


def write_regions(path: Path, like: Cube, planes: Sequence[np.recarray]) -> None:
    """``planes`` has the table of each Stokes plane."""
    table = stacked_table(like, planes, FORMAT, FORMAT_VERSION)
    axis = LineAxis.of(like.shape[0], like.frequencies, like.rest_frequency)
    for name, unit in zip(LINE_COLUMNS, axis.units(flux_unit(like.unit)), strict=True):
        if name in table.colnames:
            table[name].unit = table[f"{name}_error"].unit = unit
    with path.open("w", encoding="utf-8", errors="replace") as stream:
        table.write(stream, format="ascii.ecsv")

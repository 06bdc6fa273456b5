"""Masks from regions in CASA's format, CRTF, or in DS9's."""

import logging
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from muffin_task.formats.cube import Cube

if TYPE_CHECKING:
    from muffin_task.formats.regions.region import Region

logger = logging.getLogger(__name__)

_CRTF_START = r"#CRTF|(?:[+-]\s*)?(?:ann\s+)?[a-z]+\s*\[\s*\["
_DS9_START = (
    r"# Region file format|(?:\w+\s*[;\n]\s*)?[+-]?[a-z]+\s*\(\s*[+-]?[\d.][^,()]*,"
    r"|(?:\w+\s*[;\n]\s*)?[+-]?(?:circle|annulus|ellipse|box|polygon)[\s(]+[+-]?[\d.]\S*\s+[+-]?\d"
)
# Tells the text of regions from the name of a file.
SHAPE_START = re.compile(rf"\s*(?:{_CRTF_START}|{_DS9_START})", re.IGNORECASE)


def region_mask(lines: Iterable[str], cube: Cube, source: str) -> np.ndarray:
    """``(band, y, x)``; ``source`` names the lines in messages."""
    mask, idle = np.zeros(cube.shape, bool), []
    for region in read_regions(lines, cube, source):
        if not region.draw(mask):
            idle.append(region.line)
    if idle:
        logger.warning(
            "regions outside the image or its range of frequencies: %d in %s, the first in line %d",
            len(idle),
            source,
            idle[0],
        )
    return mask


def read_regions(lines: Iterable[str], cube: Cube, source: str) -> "Iterable[Region]":
    """In the order in which they add and take away."""
    # These import the regions library, which is slow to load.
    from muffin_task.formats.regions import crtf, ds9

    lines = [line.strip() for line in lines]
    return (ds9.read_regions if _is_ds9(lines) else crtf.read_regions)(lines, cube, source)


def _is_ds9(lines: list[str]) -> bool:
    """The shapes decide, since a heading may be absent or copied from another file."""
    for line in lines:
        if not line.startswith("#") and SHAPE_START.match(line):
            return not re.match(_CRTF_START, line, re.IGNORECASE)
    return any(re.match(_DS9_START, line, re.IGNORECASE) for line in lines)

"""Source separation, from a cube to files."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from muffin_task import formats
from muffin_task.analysis.unmixing import unmix, unmixing_memory
from muffin_task.errors import InputError
from muffin_task.formats.endmembers import Endmembers, read_endmembers, write_endmembers
from muffin_task.formats.new_cubes import write_maps
from muffin_task.runtime.disk import require_space
from muffin_task.runtime.memory import available_memory

logger = logging.getLogger(__name__)


def unmix_files(
    source: str, prefix: str, pixels: Sequence[tuple[int, int]], table: str | None, overwrite: bool
) -> None:
    """``pixels`` are (x, y), from 0."""
    if bool(pixels) == bool(table):
        raise InputError("give the endmembers either as pixels or as a table")
    cube = formats.open_cube(source)
    cube.check_pixels(pixels)
    given = read_endmembers(table, cube.shape[0], cube.frequencies) if table else None
    components, area = len(given.names if given else pixels), cube.shape[1] * cube.shape[2]
    if (needed := unmixing_memory(components, area)) > available_memory():
        raise InputError(f"unmixing {cube.name} needs about {needed / 1e9:,.1f} GB of memory")
    require_space(Path(prefix), 4 * components * area, f"unmixing {cube.name}")
    spared = [*cube.paths, *map(Path, [table] if table else [])]
    outputs = formats.OutputSet(
        prefix, ("abundances.fits", "endmembers.csv"), inputs=spared, overwrite=overwrite
    )
    scan = [(np.isfinite(plane).any(), [plane[y, x] for x, y in pixels]) for plane in cube.planes()]
    live, spectra = (np.array(part) for part in zip(*scan, strict=True))
    endmembers = given or Endmembers([f"pixel {x},{y}" for x, y in pixels], spectra.T.astype(float))
    if not np.isfinite(endmembers.spectra[:, live]).all():
        raise InputError(f"a chosen pixel of {cube.name} is blank")
    planes = (plane for plane, used in zip(cube.planes(), live, strict=True) if used)
    abundances = unmix(planes, endmembers.spectra[:, live])
    with outputs.writing() as staged:
        write_maps(staged["abundances.fits"], cube, abundances, "Abundance", names=endmembers.names)
        write_endmembers(staged["endmembers.csv"], endmembers, cube.frequencies)
    logger.info("wrote %s.{%s}", prefix, ",".join(outputs.paths))

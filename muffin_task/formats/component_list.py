"""The list of components, as an ECSV table; docs/files.md describes it."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from muffin_task.formats.brightness import flux_unit
from muffin_task.formats.cube import Cube
from muffin_task.formats.directions import equatorial_frame, located
from muffin_task.version import __version__

if TYPE_CHECKING:
    from astropy.table import Table

FORMAT, FORMAT_VERSION = "muffin-components", 1


def stacked_table(like: Cube, planes: Sequence[np.ndarray], name: str, version: int) -> "Table":
    """The rows of each Stokes plane, with fluxes by band, in the format of that name."""
    from astropy.table import Table

    table, frequencies = Table(np.concatenate(planes)), like.frequencies
    table.meta.update(
        format=name,
        format_version=version,
        muffin_version=__version__,
        frequencies=None if frequencies is None else frequencies.tolist(),
    )
    for column in [column for column in table.colnames if "flux" in column]:
        table[column].unit = flux_unit(like.unit)
        if not len(table):
            # Astropy cannot read back a column of arrays that has no rows.
            table[column] = table[column][:, 0]
    if len(planes) > 1:
        table.add_column(np.repeat(like.stokes, list(map(len, planes))), index=0, name="stokes")
    return table


def write_components(path: Path, like: Cube, planes: Sequence[np.recarray]) -> None:
    """``planes`` has the components of each Stokes plane."""
    frame = equatorial_frame(sky := like.coordinates.sky)
    table = stacked_table(like, [located(plane, sky) for plane in planes], FORMAT, FORMAT_VERSION)
    table.meta.update(
        frame=None if frame is None else frame.name,
        equinox=float(frame.equinox.value) if hasattr(frame, "equinox") else None,
    )
    units = dict.fromkeys(("x", "y"), "pix") | dict.fromkeys(("ra", "dec", "angle"), "deg")
    units |= dict.fromkeys(("major", "minor"), "pix" if sky is None else "arcsec")
    for name, unit in units.items():
        table[name].unit = table[f"{name}_error"].unit = unit
    with path.open("w", encoding="ascii") as stream:
        table.write(stream, format="ascii.ecsv")

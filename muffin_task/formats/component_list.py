"""The list of components, as an ECSV table; docs/files.md describes it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from muffin_task.formats.brightness import flux_unit
from muffin_task.formats.cube import Cube
from muffin_task.formats.directions import equatorial_frame, located
from muffin_task.version import __version__

FORMAT, FORMAT_VERSION = "muffin-components", 1


def write_components(path: Path, like: Cube, planes: Sequence[np.recarray]) -> None:
    """``planes`` has the components of each Stokes plane."""
    from astropy.table import Table

    sky, frequencies = like.coordinates.sky, like.frequencies
    frame = equatorial_frame(sky)
    table = Table(np.concatenate([located(components, sky) for components in planes]))
    table.meta.update(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        muffin_version=__version__,
        frequencies=None if frequencies is None else frequencies.tolist(),
        frame=None if frame is None else frame.name,
        equinox=float(frame.equinox.value) if hasattr(frame, "equinox") else None,
    )
    units = {"x": "pix", "y": "pix", "ra": "deg", "dec": "deg"}
    for name, unit in units.items():
        table[name].unit = table[f"{name}_error"].unit = unit
    spectra = [name for name in table.colnames if "flux" in name]
    for name in spectra:
        table[name].unit = flux_unit(like.unit)
    if len(planes) > 1:
        table.add_column(np.repeat(like.stokes, list(map(len, planes))), index=0, name="stokes")
    if not len(table):
        # Astropy cannot read back a column of arrays that has no rows.
        for name in spectra:
            table[name] = table[name][:, 0]
    with path.open("w", encoding="ascii") as stream:
        table.write(stream, format="ascii.ecsv")

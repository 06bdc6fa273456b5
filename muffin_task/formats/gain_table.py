"""The ECSV table of the antennas' gains; see docs/self-calibration.md."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from muffin_task.version import __version__

FORMAT, FORMAT_VERSION = "muffin-gains", 1
GAIN_ROW = np.dtype(
    [
        ("set", "i4"),
        ("antenna", "i4"),
        ("name", "O"),
        ("start", "f8"),
        ("end", "f8"),
        ("low", "f8"),
        ("high", "f8"),
        ("amplitude", "f4"),
        ("phase", "f4"),
    ]
)
_UNITS = {"start": "s", "end": "s", "low": "Hz", "high": "Hz", "phase": "deg"}


def write_antenna_gains(path: Path, rows: np.ndarray, sets: Sequence[str]) -> None:
    from astropy.table import Table

    table = Table(np.asarray(rows))
    table["name"] = rows["name"].astype(str)
    for name, unit in _UNITS.items():
        table[name].unit = unit
    table.meta.update(
        format=FORMAT, format_version=FORMAT_VERSION, muffin_version=__version__, sets=list(sets)
    )
    with path.open("w", encoding="utf-8", errors="replace") as stream:
        table.write(stream, format="ascii.ecsv")

"""The spectra of a mixture's components, and the table that holds them."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.opening import PathLike
from muffin_task.formats.text import read_lines, table_rows, to_number

_AXIS_NAME = re.compile(r"(freq(uency)?|band|chan(nel)?)\b.*|freq(uency)?_\w*hz", re.IGNORECASE)
_FREQUENCY_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Endmembers:
    names: Sequence[str]
    spectra: np.ndarray  # (component, band)


def write_endmembers(path: Path, endmembers: Endmembers, frequencies: np.ndarray | None) -> None:
    axis = range(endmembers.spectra.shape[1]) if frequencies is None else frequencies.tolist()
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        # A spreadsheet would run a name that starts like a formula.
        names = [re.sub(r"^([=+\-@])", r"'\1", name) for name in endmembers.names]
        writer.writerow(["band" if frequencies is None else "frequency_hz", *names])
        writer.writerows(zip(axis, *endmembers.spectra.tolist(), strict=True))


def read_endmembers(path: PathLike, bands: int, frequencies: np.ndarray | None) -> Endmembers:
    """A row for each band and a column for each component, under an optional line of names."""
    rows = table_rows(read_lines(path))
    names = rows.pop(0)[1] if rows and to_number(rows[0][1][0]) is None else []
    if len(rows) != bands:
        raise InputError(f"{path} has {len(rows)} rows of values, but the cube has {bands} bands")
    columns = len(names) or len(rows[0][1])
    for number, cells in rows:
        if len(cells) != columns or any(to_number(cell) is None for cell in cells):
            raise InputError(f"line {number} of {path} must hold {columns} numbers")
    spectra = np.array([list(map(to_number, cells)) for _, cells in rows], float).T
    kept = [
        n
        for n in range(columns)
        if not _is_axis(names[n] if names else "", spectra[n], frequencies, path)
    ]
    names, spectra = names and [names[n] for n in kept], spectra[kept]
    if not len(spectra):
        raise InputError(f"{path} holds no spectrum")
    return Endmembers(names or [f"component {n + 1}" for n in range(len(spectra))], spectra)


def _is_axis(name: str, values: np.ndarray, frequencies: np.ndarray | None, path: PathLike) -> bool:
    """Whether a column lists the bands, by its name or by its values."""
    has_axis_name = bool(_AXIS_NAME.fullmatch(name))
    if frequencies is None:
        return has_axis_name
    ratios = values / frequencies
    matches = any(
        np.allclose(ratios * unit, 1, rtol=_FREQUENCY_TOLERANCE) for unit in (1, 1e3, 1e6, 1e9)
    )
    if has_axis_name and name.lower().startswith("freq") and not matches:
        raise InputError(f"the frequencies in {path} are not those of the cube's bands")
    # A named spectrum may happen to rise like the frequency.
    return has_axis_name or (matches and (not name or ratios[0] > 1e-7))

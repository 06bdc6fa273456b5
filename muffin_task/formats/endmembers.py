"""The spectra of a mixture's components, and the table that holds them."""

import csv
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.opening import PathLike
from muffin_task.formats.text import read_lines
from muffin_task.formats.text_table import Column, read_columns
from muffin_task.options.spelling import HERTZ_PER_UNIT

logger = logging.getLogger(__name__)

_FREQUENCY = re.compile(r"(freq(uency|uencies|s)?|nu|ν)(\b.*|_?\w*hz)", re.IGNORECASE)
_OTHER_AXIS = re.compile(r"(band|chan(nel)?|wavelength|lambda|velocity)\b.*", re.IGNORECASE)
_INDEX = re.compile(
    r"((band|chan(nel)?|row)_?)?(index|idx|id|[ijkn#]|n[or]\.?|num(ber)?)"
    r"|row|ch|plane|spw|unnamed: 0",
    re.IGNORECASE,
)
_JANSKY = {"kJy": 1e3, "mJy": 1e-3, "uJy": 1e-6, "µJy": 1e-6, "μJy": 1e-6, "nJy": 1e-9}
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
    """A row for each band and a column for each component. Fluxes come in Jy."""
    table = read_columns(
        read_lines(path), path, lambda names: any(map(_FREQUENCY.fullmatch, names))
    )
    if (rows := len(table[0].cells) if table else 0) != bands:
        raise InputError(f"{path} has {rows} rows of values, but the cube has {bands} bands")
    columns = [column for column in table if column.has_numbers]
    if notes := [column.heading for column in table if column.heading and not column.has_numbers]:
        logger.warning("%s: columns without numbers are left out: %s", path, ", ".join(notes))
    order, spectra = np.arange(bands), []
    for column in columns:
        if (listed := _band_order(column, frequencies)) is not None:
            order = listed
        elif not _is_axis(column):
            spectra.append(column)
    if len(spectra) > 1 and spectra[0] is columns[0] and _is_bare_index(spectra):
        del spectra[0]
    if not spectra:
        raise InputError(f"{path} holds no spectrum")
    names, values = zip(*map(_in_jansky, spectra), strict=True)
    return Endmembers(
        [name or f"component {n + 1}" for n, name in enumerate(names)], np.array(values)[:, order]
    )


def _band_order(column: Column, frequencies: np.ndarray | None) -> np.ndarray | None:
    """The row of each band, if the column lists their frequencies in any order."""
    if frequencies is None:
        return None
    values, unit = column.numbers(), HERTZ_PER_UNIT.get(column.unit.lower())
    is_named = bool(unit or _FREQUENCY.fullmatch(column.name))
    # A named spectrum may happen to rise like the frequency in GHz.
    guesses = list(HERTZ_PER_UNIT.values())[: 3 if column.heading and not is_named else None]
    order = np.argsort(values, kind="stable")[np.argsort(np.argsort(frequencies, kind="stable"))]
    for scale in [unit] if unit else guesses:
        if np.allclose(values[order], frequencies / scale, rtol=_FREQUENCY_TOLERANCE, atol=0):
            return order
    if is_named:
        raise InputError(f"the frequencies in {column.source} are not those of the cube's bands")
    return None


def _is_axis(column: Column) -> bool:
    if _INDEX.fullmatch(column.name):
        return bool(np.all(column.numbers() % 1 == 0))
    return column.unit.lower() in HERTZ_PER_UNIT or any(
        pattern.fullmatch(column.name) for pattern in (_FREQUENCY, _OTHER_AXIS)
    )


def _is_bare_index(columns: list[Column]) -> bool:
    """Whether the first counts the rows, though no name says so. Two rows are too few to tell."""
    first, *others = columns
    if len(first.cells) < 3 or not first.counts_rows:
        return False
    if first.heading:
        logger.warning(
            "%s: the column %r is taken for a spectrum; if it counts the bands, name it 'band'",
            first.source,
            first.heading,
        )
        return False
    if not any(other.heading or np.any(other.numbers() % 1) for other in others):
        raise InputError(
            f"the first column of {first.source} may be an index or a spectrum; add a line of "
            "names, in which an index is 'band'"
        )
    logger.info("%s: the first column counts the rows, so it is left out", first.source)
    return True


def _in_jansky(column: Column) -> tuple[str, np.ndarray]:
    """The name loses a unit that the values no longer have."""
    if scale := _JANSKY.get(column.unit.partition("/")[0].replace("jy", "Jy")):
        return column.name, scale * column.numbers()
    return column.heading, column.numbers()

"""Text files as editors and spreadsheets save them."""

import codecs
import csv
import math
import re
from collections.abc import Iterable
from pathlib import Path

from muffin_task.errors import InputError
from muffin_task.formats.opening import PathLike

_LARGEST = 1 << 26  # bytes


def read_lines(source: PathLike) -> list[str]:
    try:
        with Path(source).expanduser().open("rb") as stream:
            raw = stream.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from error
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text or len(raw) > _LARGEST:
        raise InputError(f"{source} is not a text file")
    return re.split(r"\r\n|\r|\n", text.replace("\xa0", " "))


def table_rows(lines: Iterable[str]) -> list[tuple[int, list[str]]]:
    """The number and the cells of each line that is neither blank nor a comment."""
    rows = []
    for number, line in enumerate(lines, start=1):
        if cells := _cells(line):
            rows.append((number, cells))
    return rows


def to_number(cell: str) -> float | None:
    """None unless it is a finite number. A comma left within a cell is a decimal one."""
    try:
        value = float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _cells(line: str) -> list[str]:
    # A spreadsheet's error codes are bad values, not comments.
    line = re.sub(r'(^\s*"?|\s)#(?!N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!).*', "", line)
    if re.fullmatch(r"sep=.", line.strip()):
        return []
    bare = re.sub(r'"[^"]*"', "", line)
    delimiter = next((mark for mark in ";\t," if mark in bare.strip()), " ")
    cells = [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]
    if delimiter == "\t":
        # Tabs and spaces often stand side by side between numbers.
        cells = [part for cell in cells for part in _split_numbers(cell)]
    while cells and not cells[-1]:
        cells.pop()
    return [cell for cell in cells if cell or delimiter in ";,"]


def _split_numbers(cell: str) -> list[str]:
    parts = cell.rstrip(",").split()
    return parts if parts and to_number(parts[0]) is not None else [cell]

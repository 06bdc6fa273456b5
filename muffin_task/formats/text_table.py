"""Tables of numbers in text, under whatever titles, names and units people put above them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.opening import PathLike

_UNIT = (
    r"[kcm]?m|(?:kilo)?met(?:re|er)s?|ft|feet|ns|[kmgt]?hz|[muµμnk]?jy(?:/\w+)?|deg(?:rees?)?|rad"
)
_BRACKETED = r"[(\[]([^()\[\]]*)[)\]]"
_NAME_AND_UNIT = re.compile(rf"(.*?)(?:{_BRACKETED}|(?:^|[\s_/]|\sin\s)({_UNIT}))", re.IGNORECASE)
_LONGEST_NAME = 200
_HeaderTest = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Column:
    heading: str  # as written; blank if there is none
    name: str  # without the unit
    unit: str
    cells: Sequence[tuple[int, str]]  # each with the number of its line
    source: PathLike

    @property
    def has_numbers(self) -> bool:
        """If a few cells hold none, it is a damaged column of numbers and not one of notes."""
        return 2 * sum(to_number(cell) is not None for _, cell in self.cells) >= len(self.cells)

    @property
    def counts_rows(self) -> bool:
        return _counts([to_number(cell) for _, cell in self.cells])

    def numbers(self) -> np.ndarray:
        values = [to_number(cell) for _, cell in self.cells]
        if None in values:
            line, cell = self.cells[values.index(None)]
            found = repr(cell[:_LONGEST_NAME]) if cell else "nothing"
            place = f" for {self.heading}" if self.heading else ""
            raise InputError(f"line {line} of {self.source} has {found}{place}, not a number")
        return np.array(values)


class _Row(NamedTuple):
    line: int
    cells: list[str]
    is_delimited: bool  # by more than spaces

    @property
    def numeric(self) -> set[int]:
        return {n for n, cell in enumerate(self.cells) if to_number(cell) is not None}

    @property
    def headings(self) -> list[str]:
        """The cells, with "X (m)" whole again where the space parted it."""
        headings: list[str] = []
        for cell in self.cells:
            if headings and not self.is_delimited and re.fullmatch(_BRACKETED, cell):
                headings[-1] += f" {cell}"
            else:
                headings.append(cell)
        return headings

    @property
    def names(self) -> list[str]:
        return [_name_and_unit(heading)[0] for heading in self.headings]


def read_columns(lines: Sequence[str], source: PathLike, is_header: _HeaderTest) -> list[Column]:
    """``is_header`` knows a line of names, without their units, from a title or a comment."""
    try:
        rows = [row for n, line in enumerate(lines, 1) if (row := _row(n, line)).cells]
        # Rules and fences are ornament.
        rows = [row for row in rows if re.search(r"[^-=+|_`\s]", "".join(row.cells))]
        start, numeric = _first_values(rows, is_header)
        if start == len(rows):
            return []
        before = list(enumerate(lines[: rows[start].line - 1], 1))
        comments = [_row(n, line.lstrip("# ")) for n, line in before if line.lstrip()[:1] == "#"]
    except csv.Error as error:
        raise InputError(f"{source} is not a table: {error}") from error
    body = rows[start:]
    width = max(len(row.cells) for row in body)

    def column(n: int, heading: str = "", unit: str = "") -> Column:
        name, own_unit = _name_and_unit(heading)
        cells = [(row.line, row.cells[n] if n < len(row.cells) else "") for row in body]
        return Column(heading, name, unit.strip("()[] -") or own_unit, cells, source)

    names, units = _heading(rows[:start], comments, width, is_header)
    if len(names) == width - 1 and (column(0).counts_rows or 0 not in numeric):
        names = ["", *names]  # R and pandas give the rows' labels no name
    if len(units) < width and len(units) == len(numeric):
        units = [units[numeric.index(n)] if n in numeric else "" for n in range(width)]
    names, units = (part + [""] * width for part in (names, units))
    return [column(n, names[n], units[n]) for n in range(width)]


def _first_values(rows: list[_Row], is_header: _HeaderTest) -> tuple[int, list[int]]:
    """Where the values start, and the columns in which most rows have numbers.

    A title or a line of names may hold numbers, but a damaged row must not pass for one.
    """
    filled = [numeric for row in rows if (numeric := row.numeric)]
    tally = Counter(n for numeric in filled for n in numeric)
    usual = sorted(n for n, count in tally.items() if 2 * count >= len(filled))
    for index, row in enumerate(rows):
        numeric, following = row.numeric, rows[min(index + 1, len(rows) - 1)]
        if 2 * len(numeric.intersection(usual)) < max(len(usual), 1):
            continue
        counted = [to_number(row.cells[n]) for n in sorted(numeric)]
        is_names = usual[0] not in numeric and (_counts(counted) or is_header(row.names))
        is_title = 2 * len(numeric) <= len(row.cells) != len(following.cells) and len(
            numeric
        ) < len(following.numeric)
        if not (is_names or is_title):
            return index, usual
    return len(rows), usual


def _counts(values: list[float | None]) -> bool:
    return any(values == list(range(first, first + len(values))) for first in (0, 1))


def _heading(
    above: list[_Row], comments: list[_Row], width: int, is_header: _HeaderTest
) -> tuple[list[str], list[str]]:
    """The names and the units, either of which may be absent."""

    def fits(row: _Row) -> bool:
        count = len(row.headings)
        return count == width or (row.is_delimited and count > 1)

    def has_units(row: _Row) -> bool:
        return any(re.fullmatch(_UNIT, cell.strip("()[]"), re.IGNORECASE) for cell in row.cells)

    known = [row for row in above if is_header(row.names) and len(row.headings) <= width + 1]
    known = known or [
        row for row in comments if is_header(row.names) and len(row.headings) == width
    ]
    if known:
        header = known[-1]
        below = [row for row in above if row.line > header.line]
        below += [row for row in comments if row.line == header.line + 1 and has_units(row)]
        return header.headings, below[0].cells if below else []
    units = above[-1].cells if above and has_units(above[-1]) else []
    rest = above[:-1] if units else above
    return rest[-1].headings if rest and fits(rest[-1]) else units, units


def _name_and_unit(heading: str) -> tuple[str, str]:
    if len(heading) <= _LONGEST_NAME and (parts := _NAME_AND_UNIT.fullmatch(heading)):
        return parts[1].strip(" /"), (parts[2] or parts[3] or "").strip()
    return heading, ""


def _row(number: int, line: str) -> _Row:
    return _Row(number, _cells(line), any(mark in line.strip() for mark in ";\t,"))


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
    splits = [_split(line, mark) for mark in ";\t," if mark in bare.strip()] or [_split(line, " ")]
    # A note may hold one of the other marks.
    return next((cells for cells in splits if set(map(to_number, cells)) - {None}), splits[0])


def _split(line: str, delimiter: str) -> list[str]:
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

"""Selections of rows by field, time, scan, antenna and intent, in CASA's notation."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from fnmatch import fnmatchcase

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.casa_spelling import MJD_ZERO
from muffin_task.formats.measurement_set.selection import Selection, run_of
from muffin_task.formats.measurement_set.subtables import Subtables

Columns = Callable[[str], np.ndarray]  # of some rows of the main table, by name

_DAY = 86400
_MOMENT = re.compile(
    r"(?:(\d{4})[/-](\d\d?)[/-](\d\d?)(?:[/T ]|$))?(?:(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?"
)


@dataclass(frozen=True)
class _Item:
    option: str
    text: str
    takes: Callable[[Columns], np.ndarray]
    excludes: bool = False


class RowSelection:
    """A row must match an item of each option, and none that excludes."""

    def __init__(self, selection: Selection, subtables: Subtables, start: float) -> None:
        """``start`` is the time of the first row, whose date serves where none is given."""
        self._items: list[_Item] = []
        if selection.field:
            self._items += _fields(selection.field, subtables.column("FIELD", "NAME"))
        if selection.timerange:
            self._items += [_times(text, start) for text in _split(selection.timerange)]
        if selection.scan:
            self._items += map(_scans, _split(selection.scan))
        if selection.antenna:
            self._items += _antennas(selection.antenna, subtables.column("ANTENNA", "NAME"))
        if selection.intent:
            self._items += _intents(selection.intent, subtables.column("STATE", "OBS_MODE"))
        # Whether each item has matched any row so far, by option and text.
        self.matched = {(item.option, item.text): False for item in self._items}

    def admits(self, columns: Columns) -> np.ndarray:
        allowed, by_option = np.ones(len(columns("FIELD_ID")), bool), dict[str, np.ndarray]()
        for item in self._items:
            taken = item.takes(columns)
            self.matched[item.option, item.text] |= bool(taken.any())
            if item.excludes:
                allowed &= ~taken
            else:
                by_option[item.option] = by_option.get(item.option, False) | taken
        return np.logical_and.reduce([allowed, *by_option.values()])


def _split(text: str, mark: str = ",") -> list[str]:
    return [item.strip() for item in text.split(mark) if item.strip()] or [text]


def _among(column: str, numbers: Sequence[int]) -> Callable[[Columns], np.ndarray]:
    return lambda columns: np.isin(columns(column), numbers)


def _wildcards(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern.replace("[", "[[]"))


def _fields(text: str, names: Sequence[str]) -> Iterator[_Item]:
    """A name may hold commas, digits or stars: an exact match comes first."""
    for item in [text] if text in names else _split(text):
        excludes = item.startswith("!") and item not in names
        word = item[excludes:].strip()
        numbers = [n for n, name in enumerate(names) if name == word]
        if not numbers or word.isdecimal():
            run = run_of(word)
            numbers += [n for n, name in enumerate(names) if n in run or _wildcards(name, word)]
        yield _Item("field", item, _among("FIELD_ID", numbers), excludes)


def _scans(text: str) -> _Item:
    if not (run := run_of(text)):
        raise InputError(f"scan must be like 3,5~9 or >4, not {text!r}")
    return _Item(
        "scan", text, lambda of: (run.start <= of("SCAN_NUMBER")) & (of("SCAN_NUMBER") <= run[-1])
    )


def _intents(text: str, modes: Sequence[str]) -> Iterator[_Item]:
    for item in _split(text):
        pattern = (item if "*" in item else f"*{item}*").upper()
        states = [
            state
            for state, mode in enumerate(modes)
            if any(_wildcards(part, pattern) for part in mode.upper().split(","))
        ]
        yield _Item("intent", item, _among("STATE_ID", states))


def _antennas(text: str, names: Sequence[str]) -> Iterator[_Item]:
    """A takes every baseline of A, A&B those between the two lists, and A& those within A."""

    def numbers(words: Sequence[str]) -> list[int]:
        found: list[int] = []
        for word in words:
            # As in CASA, a name that is a number comes before that row.
            named = [n for n, name in enumerate(names) if _wildcards(name.upper(), word.upper())]
            found += named or run_of(word)[: len(names)]
        return found

    def between(ones: list[int], others: list[int]) -> Callable[[Columns], np.ndarray]:
        def takes(of: Columns) -> np.ndarray:
            ends = of("ANTENNA1"), of("ANTENNA2")
            forth, back = (np.isin(a, ones) & np.isin(b, others) for a, b in (ends, ends[::-1]))
            return forth | back

        return takes

    for part in _split(text, ";"):
        excludes = part.startswith("!")
        left, *right = re.split(r"&+", part.removeprefix("!"), maxsplit=1)
        ones = [word.removeprefix("!") for word in _split(left)]
        others = ["*"] if not right else _split(right[0]) if right[0].strip() else ones
        # An item for each word, so that a misspelt one is named.
        for word, given in zip(ones, _split(left), strict=True):
            takes = between(numbers([word]), numbers(others))
            yield _Item("antenna", word, takes, excludes or given != word)
        for word in others if right else ():
            yield _Item("antenna", word, between(numbers([word]), numbers(ones)), excludes)


def _times(text: str, start: float) -> _Item:
    def seconds(moment: str, near: float) -> float:
        if not (match := _MOMENT.fullmatch(moment.strip())) or not match[0]:
            raise ValueError
        midnight = near // _DAY * _DAY
        if match[1]:
            midnight = (datetime(*map(int, match.groups()[:3])) - MJD_ZERO) / timedelta(seconds=1)  # type: ignore[arg-type]
        return midnight + float(np.dot([float(n or 0) for n in match.groups()[3:]], [3600, 60, 1]))

    try:
        if text.startswith(("<", ">")):
            limit = seconds(text[1:], start)
            first, last = (-np.inf, limit) if text[0] == "<" else (limit, np.inf)
        else:
            before, *after = re.split(r"([~+])", text, maxsplit=1)
            first = last = seconds(before, start)
            if after:
                last = seconds(after[1], first) if after[0] == "~" else first + seconds(after[1], 0)
                last += _DAY * (last < first)  # over midnight
    except ValueError:
        raise InputError(
            f"timerange must be like 09:14:00~09:54:00 or >2024/03/01/22:30:00, not {text!r}"
        ) from None

    def takes(of: Columns) -> np.ndarray:
        slack = of("INTERVAL") / 2 if first == last else 1e-3
        return (of("TIME") >= first - slack) & (of("TIME") <= last + slack)

    return _Item("timerange", text, takes)

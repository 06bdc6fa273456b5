"""Selections of rows by field, time, scan, antenna and intent, in CASA's notation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.antenna_selection import Baselines
from muffin_task.formats.measurement_set.names import items_of, matching, run_of
from muffin_task.formats.measurement_set.rows import Columns
from muffin_task.formats.measurement_set.selection import Selection
from muffin_task.formats.measurement_set.subtables import Subtables
from muffin_task.formats.measurement_set.time_selection import TimeRange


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
            self._items += _fields(selection.field, subtables)
        if selection.timerange:
            self._items += [_times(text, start) for text in items_of(selection.timerange)]
        if selection.scan:
            self._items += map(_scans, items_of(selection.scan))
        if selection.intent:
            self._items += _intents(selection.intent, subtables.column("STATE", "OBS_MODE"))
        # Whether each item has matched any row so far, by option and text.
        self.matched = {(item.option, item.text): False for item in self._items}
        self._baselines = None
        if selection.antenna:
            self._baselines = Baselines(selection.antenna, subtables)
            self.matched |= {("antenna", word): False for word in self._baselines.words}

    def admits(self, columns: Columns) -> np.ndarray:
        allowed = np.ones(len(columns("FIELD_ID")), bool)
        if self._baselines is not None:
            ends = columns("ANTENNA1"), columns("ANTENNA2")
            allowed = self._baselines.takes(*ends)
            self.matched |= {("antenna", word): True for word in self._baselines.words_among(*ends)}
        by_option: dict[str, np.ndarray] = {}
        for item in self._items:
            taken = item.takes(columns)
            self.matched[item.option, item.text] |= bool(taken.any())
            if item.excludes:
                allowed &= ~taken
            else:
                by_option[item.option] = by_option.get(item.option, False) | taken
        return np.logical_and.reduce([allowed, *by_option.values()])


def fields_named(word: str, subtables: Subtables) -> list[int]:
    """A number is a row, and a name only if there is no such row. A name may also be a code."""
    names, codes = ([str(x) for x in subtables.column("FIELD", name)] for name in ("NAME", "CODE"))
    rows = [row for row in range(len(names)) if row in run_of(word)]
    return rows or matching(word, names) or [row for row, code in enumerate(codes) if code == word]


def _among(column: str, numbers: Sequence[int]) -> Callable[[Columns], np.ndarray]:
    return lambda columns: np.isin(columns(column), numbers)


def _fields(text: str, subtables: Subtables) -> Iterator[_Item]:
    """A name may hold commas or start with a !, so an exact match comes first."""
    names = subtables.column("FIELD", "NAME")
    for item in [text] if text in names else items_of(text):
        excludes = item.startswith("!") and item not in names
        numbers = fields_named(item[excludes:].strip(), subtables)
        yield _Item("field", item, _among("FIELD_ID", numbers), excludes)


def _scans(text: str) -> _Item:
    if not (run := run_of(text)):
        raise InputError(f"scan must be like 3,5~9 or >4, not {text!r}")
    return _Item(
        "scan", text, lambda of: (run.start <= of("SCAN_NUMBER")) & (of("SCAN_NUMBER") <= run[-1])
    )


def _intents(text: str, modes: Sequence[str]) -> Iterator[_Item]:
    """A state has several intents. A plain word may be any part of one."""
    listed = [
        (state, intent) for state, mode in enumerate(modes) for intent in {mode, *mode.split(",")}
    ]
    intents = [intent for _, intent in listed]
    for item in items_of(text):
        found = matching(item, intents) or matching(f"*{item}*", intents)
        states = [state for state in range(len(modes)) if state in run_of(item)]
        yield _Item("intent", item, _among("STATE_ID", states or [listed[n][0] for n in found]))


def _times(text: str, start: float) -> _Item:
    span = TimeRange.parse(text, start)
    return _Item("timerange", text, lambda of: span.takes(of("TIME"), of("INTERVAL")))

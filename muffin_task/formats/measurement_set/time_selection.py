"""Ranges of time in CASA's notation."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.casa_spelling import MJD_ZERO

_DAY = 86400
_DATE = re.compile(r"(?:(?:(\d{4}|\*)[/-])?(\d\d?|\*)[/-])?(\d\d?|\*)(?:[/T ]|$)")
_CLOCK = re.compile(r"\d{1,9}(:\d\d?){0,2}(\.\d*)?")
_BRACKETS = re.compile(r"(\d{1,9}(?:\.\d*)?)?\s*\[(.*)\]")
_ROUNDING = 1e-3  # seconds


class TimeRange(NamedTuple):
    first: float
    last: float
    slack: float | None  # None for half of each row's interval

    @classmethod
    def parse(cls, text: str, start: float) -> "TimeRange":
        """``start`` is the time of the first row, whose date serves where none is given."""
        try:
            if not (bracketed := _BRACKETS.fullmatch(text)):
                first, last = _ends(text, start)
                return cls(first, last, None if first == last else _ROUNDING)
            slack = float(bracketed[1]) if bracketed[1] else None
            return cls(*_ends(bracketed[2], start), slack)
        except (ValueError, OverflowError):
            raise InputError(
                f"timerange must be like 09:14:00~09:54:00 or >2024/03/01/22:30:00, not {text!r}"
            ) from None

    def takes(self, times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        slack = intervals / 2 if self.slack is None else self.slack
        return (times >= self.first - slack) & (times <= self.last + slack)


def _ends(text: str, start: float) -> tuple[float, float]:
    if text.startswith("<"):
        return -np.inf, _moment(text[1:], start)
    if text.startswith(">"):
        return _moment(text[1:], start), np.inf
    before, *after = re.split(r"([~+])", text, maxsplit=1)
    first = _moment(before, start)
    if not after:
        return first, first
    if after[0] == "+":
        return first, first + _duration(after[1])
    last = _moment(after[1], first)
    return first, last + _DAY * (last < first)  # over midnight


def _moment(text: str, near: float) -> float:
    """A time of two fields is hours and minutes. CASA takes it for minutes and seconds."""
    text = text.strip()
    day = MJD_ZERO + timedelta(days=near // _DAY)
    if (date := _DATE.match(text)) and not text.isdecimal():
        given = zip(("year", "month", "day"), date.groups(), strict=True)
        parts = {name: int(part) for name, part in given if part not in (None, "*")}
        day = datetime.replace(day, **parts)  # type: ignore[arg-type]
        text = text[date.end() :] or "0:0"
    fields = _fields(text)
    if len(fields) < 2:
        raise ValueError
    clock = float(np.dot(fields, [3600, 60, 1][: len(fields)]))
    return (day - MJD_ZERO).total_seconds() + clock


def _duration(text: str) -> float:
    """Its last field is seconds."""
    fields = _fields(text.strip())
    return float(np.dot(fields, [3600, 60, 1][-len(fields) :]))


def _fields(text: str) -> list[float]:
    if not _CLOCK.fullmatch(text):
        raise ValueError
    return [float(field) for field in text.split(":")]

"""Selections of channels and baseline lengths in CASA's notation. They never reach a query."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.names import items_of, matching, run_of, split
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.options.spelling import HERTZ_PER_UNIT

METRES = {"": 1.0, "m": 1.0, "km": 1e3}
_WAVELENGTHS = {"lambda": 1.0, "klambda": 1e3, "mlambda": 1e6}
_NUMBER = r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)"
_ROUNDING = 1e-3  # of a channel's width, by which a frequency as typed may miss its centre


@dataclass(frozen=True)
class Selection:
    """None stands for all, or for the usual column."""

    field: str | None = None
    spw: str | None = None
    uvrange: str | None = None
    timerange: str | None = None
    scan: str | None = None
    antenna: str | None = None
    intent: str | None = None
    data_column: str | None = None


class Lengths(NamedTuple):
    shortest: float
    longest: float
    in_wavelengths: bool


@dataclass(frozen=True)
class UvRange:
    spans: tuple[Lengths, ...] = (Lengths(0.0, np.inf, False),)

    @classmethod
    def parse(cls, text: str | None) -> "UvRange":
        return cls() if text is None else cls(tuple(map(_lengths, items_of(text))))

    def admits(self, metres: np.ndarray, per_metre: np.ndarray) -> np.ndarray:
        """By row, and by channel if need be; ``per_metre`` is each one's inverse wavelength."""
        admitted = np.zeros((len(metres), 1), bool)
        for span in self.spans:
            lengths = metres[:, None] * (per_metre if span.in_wavelengths else 1)
            admitted = admitted | ((lengths >= span.shortest) & (lengths <= span.longest))
        return admitted

    def longest(self, per_metre: float) -> float:
        """In wavelengths."""
        return max(span.longest * (1 if span.in_wavelengths else per_metre) for span in self.spans)


def _lengths(text: str) -> Lengths:
    """After a colon comes a percentage by which both ends are widened."""
    limits = text.replace("λ", "lambda")
    margin = 0.0
    if match := re.fullmatch(rf"(.*):\s*{_NUMBER}\s*%", limits):
        limits = match[1] if "~" in match[1] else f"{match[1]}~{match[1]}"
        margin = float(match[2]) / 100
    for units in (METRES, _WAVELENGTHS):
        if ends := interval(limits, units):
            return Lengths(ends[0] * (1 - margin), ends[1] * (1 + margin), units is _WAVELENGTHS)
    raise InputError(f"uvrange must be like 0.1~50klambda, >100m or <20km, not {text!r}")


def channels_by_item(text: str | None, window: Window) -> dict[str, np.ndarray]:
    """For each item of the selection, which of the window's channels it takes."""
    chosen = {}
    for item in items_of(text or "*"):
        windows, *channels = split(item, ":")
        try:
            if len(channels) > 1 or not windows:
                raise ValueError
            is_taken = any(_names_window(word, window) for word in items_of(windows, ";"))
            for part in split(channels[0], ";") if channels else "*":
                name = f"{windows}:{part}" if channels else item
                chosen[name] = _channels(part, window) & is_taken
        except (ValueError, OverflowError, ZeroDivisionError):
            raise InputError(
                f"spw must be like 0,2~3 or 0:4~20;30~59 or *:1.4~1.5GHz, not {text!r}"
            ) from None
    return chosen


def _names_window(word: str, window: Window) -> bool:
    if run := run_of(word):
        return window.number in run
    if _frequencies(word):
        return bool(_channels(word, window).any())
    return bool(matching(word, [window.name]))


def _channels(text: str, window: Window) -> np.ndarray:
    """Frequencies take the channels whose centres they span, or else those in which they lie."""
    limits, has_step, step = text.partition("^")
    if ends := _frequencies(limits):
        outside = np.maximum(ends[0] - window.frequencies, window.frequencies - ends[1])
        taken = outside <= _ROUNDING * window.widths
        is_inside = window.frequencies.min() < ends[0] and ends[1] < window.frequencies.max()
        if not taken.any() and (is_inside or ends[0] == ends[1]):
            taken = outside <= window.widths / 2
        numbers = np.flatnonzero(taken)
    elif text and (run := run_of(limits or "*")):
        numbers = window.channels[run.start : run.stop]
    else:
        raise ValueError
    stride = int(step) if step.strip().isdecimal() else int(not has_step)
    if hertz := _frequencies(step):
        stride = max(round(hertz[0] / float(window.widths[0])), 1)
    return np.isin(window.channels, numbers[::stride])


def _frequencies(text: str) -> tuple[float, float] | None:
    return interval(text, HERTZ_PER_UNIT) or interval(f"{text}~{text}", HERTZ_PER_UNIT)


def interval(text: str, units: dict[str, float]) -> tuple[float, float] | None:
    """Of A~B, <B or >A. A unit at one end serves both."""
    text = text.strip().lower()
    if match := re.fullmatch(rf"{_NUMBER}\s*([a-z]*)\s*~\s*{_NUMBER}\s*([a-z]*)", text):
        first, last = match[2] or match[4], match[4] or match[2]
        if first in units and last in units:
            return float(match[1]) * units[first], float(match[3]) * units[last]
    elif (match := re.fullmatch(rf"([<>])\s*{_NUMBER}\s*([a-z]*)", text)) and match[3] in units:
        limit = float(match[2]) * units[match[3]]
        return (0.0, limit) if match[1] == "<" else (limit, np.inf)
    return None

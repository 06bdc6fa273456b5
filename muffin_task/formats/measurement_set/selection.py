"""Selections of channels and baseline lengths in CASA's notation. They never reach a query."""

import re
from dataclasses import dataclass

import numpy as np

from muffin_task.errors import InputError
from muffin_task.options.spelling import HERTZ_PER_UNIT

_RUN = re.compile(r"(\d{1,9})(?:\s*~\s*(\d{1,9}))?|([<>])\s*(\d{1,9})")
_NUMBER = r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)"
_METRES, _WAVELENGTHS = (
    {"": 1.0, "m": 1.0, "km": 1e3},
    {"lambda": 1.0, "klambda": 1e3, "mlambda": 1e6},
)
_ALL = range(2**31)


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


@dataclass(frozen=True)
class UvRange:
    shortest: float = 0.0
    longest: float = np.inf
    in_wavelengths: bool = False

    @classmethod
    def parse(cls, text: str | None) -> "UvRange":
        if text is None:
            return cls()
        for units in (_METRES, _WAVELENGTHS):
            if ends := _interval(text.replace("λ", "lambda"), units):
                return cls(*ends, units is _WAVELENGTHS)
        raise InputError(f"uvrange must be like 0.1~50klambda, >100m or <20km, not {text!r}")

    def admits(self, metres: np.ndarray, per_metre: np.ndarray) -> np.ndarray:
        """By row, and by channel if need be; ``per_metre`` is each one's inverse wavelength."""
        lengths = metres[:, None] * (per_metre if self.in_wavelengths else 1)
        return (lengths >= self.shortest) & (lengths <= self.longest)


def channels_by_item(
    text: str | None, window: int, frequencies: np.ndarray, widths: np.ndarray
) -> dict[str, np.ndarray]:
    """For each item of the selection, which of the window's channels it takes."""
    chosen, numbers = {}, np.arange(len(frequencies))

    def channels(part: str) -> np.ndarray:
        if ends := _interval(part, HERTZ_PER_UNIT):
            return (frequencies + widths / 2 > ends[0]) & (frequencies - widths / 2 < ends[1])
        limits, mark, step = part.partition("^")
        if not (run := run_of(limits or "*")) or (mark and not (run_of(step) or [0])[0]):
            raise fault
        stride = run_of(step)[0] if mark else 1
        return np.isin(numbers, numbers[run.start : run.stop : stride])

    fault = InputError(f"spw must be like 0,2~3 or 0:4~20;30~59 or *:1.4~1.5GHz, not {text!r}")
    for item in filter(None, map(str.strip, (text or "*").split(","))):
        windows, colon, parts = item.partition(":")
        if not (run := run_of(windows)) and not _interval(windows, HERTZ_PER_UNIT):
            raise fault
        is_taken = window in run if run else channels(windows).any()
        for part in parts.split(";") if colon else "*":
            if not part.strip():
                raise fault
            name = f"{windows}:{part.strip()}" if colon else item
            chosen[name] = channels(part.strip()) & is_taken
    return chosen


def run_of(text: str) -> range:
    """Empty if the text is no number or range."""
    if text.strip() == "*":
        return _ALL
    if not (match := _RUN.fullmatch(text.strip())):
        return range(0)
    if match[3]:
        return _ALL[: int(match[4])] if match[3] == "<" else _ALL[int(match[4]) + 1 :]
    return range(int(match[1]), int(match[2] or match[1]) + 1)


def _interval(text: str, units: dict[str, float]) -> tuple[float, float] | None:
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

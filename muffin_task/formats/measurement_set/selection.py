"""Selections of fields, channels and baselines in CASA's notation. They never reach a query."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from muffin_task.errors import InputError

_RUN = re.compile(r"(\d{1,9})(?:\s*~\s*(\d{1,9}))?")
_LENGTH = r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(km|m|[km]?lambda)?"
_FACTORS = {"m": 1.0, "km": 1e3, "lambda": 1.0, "klambda": 1e3, "mlambda": 1e6}


@dataclass(frozen=True)
class Selection:
    """None stands for all, or for the usual column."""

    field: str | None
    spw: str | None
    uvrange: str | None
    data_column: str | None


@dataclass(frozen=True)
class UvRange:
    shortest: float = 0.0
    longest: float = np.inf
    in_wavelengths: bool = False

    @classmethod
    def parse(cls, text: str | None) -> "UvRange":
        if text is None:
            return cls()
        if match := re.fullmatch(rf"{_LENGTH}\s*~\s*{_LENGTH}", text.lower()):
            units = match[2] or match[4] or "m", match[4] or match[2] or "m"
            if len({"lambda" in unit for unit in units}) == 1:
                return cls(
                    float(match[1]) * _FACTORS[units[0]],
                    float(match[3]) * _FACTORS[units[1]],
                    "lambda" in units[0],
                )
        elif match := re.fullmatch(rf"([<>])\s*{_LENGTH}", text.lower()):
            limit, unit = float(match[2]) * _FACTORS[match[3] or "m"], match[3] or "m"
            return cls(*((0.0, limit) if match[1] == "<" else (limit, np.inf)), "lambda" in unit)
        raise InputError(f"uvrange must be like 0.1~50klambda, >100m or <20km, not {text!r}")

    def admits(self, metres: np.ndarray, per_metre: np.ndarray) -> np.ndarray:
        """By row and channel; ``per_metre`` is each channel's inverse wavelength."""
        lengths = metres[:, None] * (per_metre if self.in_wavelengths else np.ones_like(per_metre))
        return (lengths >= self.shortest) & (lengths <= self.longest)


def chosen_fields(text: str | None, names: Sequence[str]) -> list[int]:
    """A name may hold commas or digits: an exact match comes first."""
    if text is None or text == "*":
        return list(range(len(names)))
    items = [text] if text in names else [item.strip() for item in text.split(",")]
    runs = [_run(item) for item in items if item not in names or item.isdecimal()]
    return [
        n for n, name in enumerate(names) if name in items or any(n in run for run in runs if run)
    ]


def chosen_channels(text: str | None, window: int, count: int) -> np.ndarray:
    chosen = np.full(count, text is None)
    for item in text.split(",") if text else ():
        windows, colon, channels = item.partition(":")
        runs = [_run(part) for part in (windows, *(channels.split(";") if colon else "*"))]
        if not all(runs):
            raise InputError(f"spw must be like 0,2~3 or 0:4~20;30~59, not {text!r}")
        for run in runs[1:] if window in runs[0] else ():
            chosen[run.start : run.stop] = True
    return np.flatnonzero(chosen)


def _run(text: str) -> range:
    """Empty if the text is no number or range."""
    if text.strip() == "*":
        return range(2**31)
    match = _RUN.fullmatch(text.strip())
    return range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)

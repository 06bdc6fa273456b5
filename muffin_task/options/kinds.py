"""Options as dataclass fields that carry their help and their check."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from muffin_task.errors import InputError

ArrayOrFile = np.ndarray | str | os.PathLike[str]

ARCSEC_PER_UNIT = {
    "uas": 1e-6,
    "mas": 1e-3,
    "arcsec": 1.0,
    "arcmin": 60.0,
    "deg": 3600.0,
    "rad": math.degrees(3600.0),
}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z/]*)")


@dataclass(frozen=True)
class Kind:
    """The values that an option takes. ``parse`` gives the usual form or raises ValueError."""

    description: str
    parse: Callable[[Any], Any]
    metavar: str


def option(default: Any, kind: Kind, text: str, only: tuple[str, ...] = ()) -> Any:
    """``only`` lists the deconvolvers that have the option, unless all do."""
    return field(default=default, metadata={"kind": kind, "help": text, "only": only})


def check_options(options: Any) -> None:
    """Bring every field of a frozen dataclass to its usual form."""
    for entry in fields(options):
        value, kind = getattr(options, entry.name), entry.metadata["kind"]
        if value is None and entry.default is None:
            continue
        try:
            object.__setattr__(options, entry.name, kind.parse(value))
        except (ValueError, TypeError, OverflowError):
            given = f"an array of shape {value.shape}" if getattr(value, "ndim", 0) else repr(value)
            raise InputError(f"{entry.name} must be {kind.description}, not {given}") from None


def refuse_unknown(given: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for name in sorted(set(given) - set(names)):
        hint = "".join(f"; did you mean {n}?" for n in difflib.get_close_matches(name, names, n=1))
        raise InputError(f"there is no option {name}{hint}")


def names_of(*classes: Any) -> list[str]:
    return [entry.name for owner in classes for entry in fields(owner)]


def part_for(owner: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are fields of that class."""
    return {name: options[name] for name in names_of(owner) if name in options}


def number(
    least: float = -math.inf, *, whole: bool = False, inclusive: bool = True, most: float = math.inf
) -> Kind:
    def parse(value: Any) -> float:
        if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real | str):
            raise ValueError
        amount = float(value)
        if not (math.isfinite(amount) and least <= amount <= most) or (
            amount == least and not inclusive
        ):
            raise ValueError
        if whole and not amount.is_integer():
            raise ValueError
        return int(amount) if whole else amount

    bound = f"of at least {least}" if inclusive else f"above {least}"
    bound += f" and at most {most}" * math.isfinite(most)
    return Kind(f"a {'whole ' * whole}number {bound}", parse, "N" if whole else "X")


def choice(*names: str) -> Kind:
    def parse(value: Any) -> str:
        name = np.dtype(value).name if isinstance(value, type | np.dtype) else value
        if not isinstance(name, str) or name.lower() not in names:
            raise ValueError
        return name.lower()

    return Kind(f"one of {', '.join(names)}", parse, "|".join(names))


def several(
    kind: Kind,
    description: str,
    metavar: str,
    counts: range = range(1, 2**31),
    distinct: bool = False,
) -> Kind:
    """A sequence, a single value, or text with commas."""

    def parse(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            value = [item.strip() for item in value.split(",")]
        items = tuple(map(kind.parse, value if np.ndim(value) else [value]))
        if len(items) not in counts or (distinct and len(set(items)) < len(items)):
            raise ValueError
        return items

    return Kind(description, parse, metavar)


def split_quantity(text: str) -> tuple[float, str]:
    """The number, and the unit in lower case."""
    if not (match := _QUANTITY.fullmatch(text.strip().lower())):
        raise ValueError
    return float(match[1]), match[2]


def quantity(kind: Kind, units: Mapping[str, float], description: str, metavar: str) -> Kind:
    """A number in the unit whose factor is 1, or text or an Astropy quantity with a unit."""

    def parse(value: Any) -> float:
        if not isinstance(value, str) and not hasattr(value, "unit"):
            return kind.parse(value)
        amount, unit = split_quantity(str(value).replace(" / ", "/"))
        if unit not in units:
            raise ValueError
        return kind.parse(amount * units[unit])

    return Kind(description, parse, metavar)


def _parse_switch(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError
    return bool(value)


def _parse_text(value: Any) -> str:
    if not isinstance(value, str | numbers.Integral) or not str(value).strip():
        raise ValueError
    return str(value).strip()


def _parse_path(value: Any) -> str | os.PathLike[str]:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fspath(value):
        raise ValueError
    return value


def _parse_cube(value: Any) -> ArrayOrFile:
    if isinstance(value, str | os.PathLike):
        return _parse_path(value)
    if np.ndim(value) not in (2, 3):
        raise ValueError
    return np.asanyarray(value)


POSITIVE, NON_NEGATIVE = number(0, inclusive=False), number(0)
COUNT, WHOLE = number(1, whole=True), number(0, whole=True)
SWITCH = Kind("True or False", _parse_switch, "")
TEXT = Kind("text", _parse_text, "TEXT")
FILE = Kind("the name of a file", _parse_path, "FILE")
FOLDER = Kind("the name of a folder", _parse_path, "FOLDER")
CUBE = Kind("a file, or an array with the axes (band, y, x) or (y, x)", _parse_cube, "FILE")
ANGLE = quantity(
    POSITIVE,
    ARCSEC_PER_UNIT | {"asec": 1.0, "amin": 60.0},
    "an angle such as 0.5arcsec or 0.2mas",
    "ANGLE",
)
_JY = {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6}
FLUX = quantity(
    NON_NEGATIVE,
    {"": 1.0} | _JY | {f"{unit}/beam": factor for unit, factor in _JY.items()},
    "a flux such as 0.001 or 1mJy",
    "FLUX",
)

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
from muffin_task.options.spelling import (
    ARCSEC_PER_UNIT,
    is_quantity,
    spelled,
    split_list,
    split_quantity,
)

ArrayOrFile = np.ndarray | str | os.PathLike[str]

MASK_KEYWORDS = ("auto", "none")


class Level(float):
    """A brightness that came with a unit, as a number of ``base``. A plain one is in the cube's."""

    base = "Jy"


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
        if not isinstance(name, str) or name.strip().lower() not in names:
            raise ValueError
        return name.strip().lower()

    return Kind(f"one of {', '.join(names)}", parse, "|".join(names))


def several(
    kind: Kind,
    description: str,
    metavar: str,
    counts: range = range(1, 2**31),
    distinct: bool = False,
) -> Kind:
    """A sequence, a single value, or a list as text. A pair may also be written 48x32."""

    def parse(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            value = split_list(value, sizes=counts[-1] == 2)
        is_sequence = isinstance(value, list | tuple) or np.ndim(value)
        items = tuple(map(kind.parse, value if is_sequence else [value]))
        if len(items) not in counts or (distinct and len(set(items)) < len(items)):
            raise ValueError
        return items

    return Kind(description, parse, metavar)


def quantity(kind: Kind, units: Mapping[str, float], description: str, metavar: str) -> Kind:
    """A number in the unit whose factor is 1, or text or a quantity with one of the units."""

    def parse(value: Any) -> float:
        if not isinstance(value, str) and not is_quantity(value):
            return kind.parse(value)
        amount, unit = split_quantity(spelled(value))
        if unit not in units:
            raise ValueError
        return kind.parse(amount * units[unit])

    return Kind(description, parse, metavar)


def _parse_switch(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError
    return bool(value)


def _parse_text(value: Any) -> str:
    """Quantities, and lists of them or of text, as the command line would have them."""
    if isinstance(value, list | tuple) or (is_quantity(value) and np.ndim(value)):
        value = ",".join(map(_parse_text, value))
    elif is_quantity(value):
        value = spelled(value)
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


def _parse_mask(value: Any) -> ArrayOrFile:
    keyword = value.strip().lower() if isinstance(value, str) else None
    return keyword if keyword in MASK_KEYWORDS else _parse_cube(value)


def _parse_cell(value: Any) -> float:
    """CASA gives both sides of a pixel."""
    sides = several(_ONE_ANGLE, "", "", range(1, 3)).parse(value)
    if not math.isclose(sides[0], sides[-1]):
        raise ValueError
    return sides[0]


def _parse_level(value: Any) -> float:
    if isinstance(value, Level):
        return value
    if not isinstance(value, str) and not is_quantity(value):
        return NON_NEGATIVE.parse(value)
    # Of all the prefixes, only the Sun's megakelvins need their capital.
    amount, unit = split_quantity(spelled(value).replace("MK", "megakelvin"))
    if not unit:
        return NON_NEGATIVE.parse(amount)
    if not (match := _LEVEL_UNIT.fullmatch(unit)):
        raise ValueError
    level = Level(NON_NEGATIVE.parse(amount * _PREFIXES[match["prefix"]]))
    level.base = "K" if match["kelvin"] else "Jy"
    return level


def _parse_noise(value: Any) -> tuple[float, ...]:
    levels = several(FLUX, "", "").parse(value)
    # A unit on only some of them is a slip, or a decimal comma.
    if min(levels) == 0 or len({type(level) for level in levels}) > 1:
        raise ValueError
    return levels


POSITIVE, NON_NEGATIVE = number(0, inclusive=False), number(0)
COUNT, WHOLE = number(1, whole=True), number(0, whole=True)
SWITCH = Kind("True or False", _parse_switch, "")
TEXT = Kind("text", _parse_text, "TEXT")
FILE = Kind("the name of a file", _parse_path, "FILE")
FOLDER = Kind("the name of a folder", _parse_path, "FOLDER")
CUBE = Kind("a file, or an array with the axes (band, y, x) or (y, x)", _parse_cube, "FILE")
MASK = Kind(f"auto, none, regions, {CUBE.description}", _parse_mask, "auto|none|FILE")
_ONE_ANGLE = quantity(POSITIVE, ARCSEC_PER_UNIT, "an angle such as 0.5arcsec or 0.2mas", "ANGLE")
ANGLE = Kind(f"{_ONE_ANGLE.description}, the same along both axes", _parse_cell, "ANGLE")
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "k": 1e3}
_PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "mega": 1e6}
_LEVEL_UNIT = re.compile(
    f"(?P<prefix>{'|'.join(_PREFIXES)})"
    r"(?:(?:jy|janskys?)(?:(?:/|per)(?:beam|bm)|[.*]?beam\^?-1)?|(?P<kelvin>k|kelvins?))"
)
FLUX = Kind("a flux such as 0.001, 1mJy or 20mK", _parse_level, "FLUX")
NOISE = Kind("a flux above 0 such as 0.001 or 1mJy, or one for each band", _parse_noise, "X[,X...]")

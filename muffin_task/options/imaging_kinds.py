"""tclean's spellings of channels, tapers, polarisations and selections. Values stay text."""

import math
import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from muffin_task.options.kinds import ANGLE, TEXT, Kind
from muffin_task.options.spelling import HERTZ_PER_UNIT, spelled, split_list, split_quantity

_SPEEDS = {"m/s": 1.0, "km/s": 1e3}
_WAVELENGTHS = {"lambda": 1.0, "klambda": 1e3, "mlambda": 1e6}
_SECONDS = dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0)
_SECONDS |= dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0)
_SECONDS |= dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0)
_INTERVALS = {"int": 0.0, "inf": 1e9}  # longer than any observation, and fit for JSON
_ARCSEC = math.pi / 180 / 3600
FRAMES = {"lsrk": "LSRK", "lsrd": "LSRD", "bary": "BARYCENT", "geo": "GEOCENTR", "topo": "TOPOCENT"}


class Spectral(NamedTuple):
    amount: float
    unit: str  # "chan", "Hz" or "m/s"


class Taper(NamedTuple):
    """The Gaussian by which the image is smoothed: its FWHMs and its angle, in radians."""

    major: float
    minor: float
    angle: float  # east of north


def _split(text: str) -> tuple[float, str]:
    amount, unit = split_quantity(text.replace("λ", "lambda"))
    if not math.isfinite(amount):
        raise ValueError
    return amount, unit


def parse_spectral(text: str) -> Spectral:
    amount, unit = _split(text)
    if unit in ("", "chan") and amount.is_integer():
        return Spectral(amount, "chan")
    for name, factors in (("Hz", HERTZ_PER_UNIT), ("m/s", _SPEEDS)):
        if unit in factors:
            return Spectral(amount * factors[unit], name)
    raise ValueError


def parse_taper(text: str) -> Taper:
    """A baseline length is the half width at half maximum of the weights, as in CASA."""

    def width(part: str) -> float:
        amount, unit = _split(part)
        if unit in _WAVELENGTHS and amount > 0:
            return 2 * math.log(2) / (math.pi * amount * _WAVELENGTHS[unit])
        return ANGLE.parse(part) * _ARCSEC

    parts = text.split(",")
    angle, unit = _split(parts[2]) if len(parts) == 3 else (0.0, "")
    if len(parts) > 3 or unit not in ("", "deg", "rad"):
        raise ValueError
    angle = angle if unit == "rad" else math.radians(angle)
    return Taper(width(parts[0]), width(parts[:2][-1]), angle)


def _checked(is_valid: Callable[[str], Any]) -> Callable[[Any], str]:
    def parse(value: Any) -> str:
        items = value if isinstance(value, list | tuple) else split_list(spelled(value))
        if not is_valid(text := ",".join(spelled(item).strip() for item in items)):
            raise ValueError
        return text

    return parse


def _parse_frequency(value: Any) -> float:
    if isinstance(value, list | tuple):
        (value,) = value
    amount, unit = _split(spelled(value))
    if unit not in ("", *HERTZ_PER_UNIT) or not 0 < amount * HERTZ_PER_UNIT.get(unit, 1) < math.inf:
        raise ValueError
    return amount * HERTZ_PER_UNIT.get(unit, 1)


def _parse_stokes(value: Any) -> str:
    letters = re.sub(r"[\s,]", "", "".join(value)).upper()
    if not letters or set(letters) - set("IQUV"):
        raise ValueError
    return "".join(name for name in "IQUV" if name in letters)


def _parse_selection(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, str | numbers.Integral):
        return TEXT.parse(value)
    if not (items := tuple("" if item == "" else TEXT.parse(item) for item in value)):
        raise ValueError
    return items


def _parse_directions(value: Any) -> tuple[str, ...]:
    """Commas may stand within one. What they mean is known only with the data's frame."""
    items = value.split(";") if isinstance(value, str) else value
    return tuple(TEXT.parse(item) for item in items if item != "")


def _parse_interval(value: Any) -> float:
    """In seconds. The words are those of gaincal's ``solint``."""
    if (text := spelled(value).strip().lower()) in _INTERVALS:
        return _INTERVALS[text]
    amount, unit = _split(text)
    if amount < 0 or unit not in _SECONDS:
        raise ValueError
    return amount * _SECONDS[unit]


def _parse_column(value: Any) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name := TEXT.parse(value)):
        raise ValueError
    return name


INTERVAL = Kind("a time such as 30s, 5min or 1h, or int or inf", _parse_interval, "TIME")
COLUMN = Kind("a name of letters, digits and underscores", _parse_column, "NAME")
DIRECTIONS = Kind("a direction on the sky, or a list of them", _parse_directions, "TEXT")
SELECTION = Kind("text, or a list with text for each set", _parse_selection, "TEXT")
STOKES = Kind("some of the letters IQUV", _parse_stokes, "IQUV")
FREQUENCY = Kind("a frequency such as 1420.406MHz", _parse_frequency, "FREQUENCY")
START = Kind(
    "a channel, frequency or velocity, such as 10, 1.42GHz or -50km/s",
    _checked(lambda text: (start := parse_spectral(text)).unit == "m/s" or start.amount >= 0),
    "VALUE",
)
WIDTH = Kind(
    "a count of channels, a frequency or a velocity other than 0, such as 2, 1MHz or 5km/s",
    _checked(lambda text: parse_spectral(text).amount),
    "VALUE",
)
TAPER = Kind("like 10arcsec, 50klambda or 10arcsec,5arcsec,30deg", _checked(parse_taper), "SIZE")

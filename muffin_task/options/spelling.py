"""Quantities and lists as people type them."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

_ARCSEC = {
    1e-6: "uas uarcsec microarcsec microarcsecond microarcseconds",
    1e-3: "mas marcsec milliarcsec milliarcsecond milliarcseconds",
    1.0: "arcsec arcsecs arcsecond arcseconds asec as \" ''",
    60.0: "arcmin arcmins arcminute arcminutes amin '",
    3600.0: "deg degs degree degrees d °",
    math.degrees(3600.0): "rad radian radians",
}
ARCSEC_PER_UNIT = {name: factor for factor, names in _ARCSEC.items() for name in names.split()}
HERTZ_PER_UNIT = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}

# What word processors make of the plain signs.
_PLAIN = str.maketrans("μ−′’‘”“º", "u-'''\"\"°")
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z'\"°].*|)")
_NUMBER_NEXT = r"(?=[+-]?\.?\d)"
_SEPARATOR = rf"\s*,\s*|\s+{_NUMBER_NEXT}"
_TIMES = rf"\s*(?<!p)(?<!pi)[x×]\s*{_NUMBER_NEXT}"


def is_quantity(value: Any) -> bool:
    """Astropy's, or one of CASA's records."""
    return hasattr(value, "unit") or (
        isinstance(value, Mapping) and value.keys() == {"value", "unit"}
    )


def spelled(value: Any) -> str:
    """A quantity as its number and unit; an Astropy angle would print as 0d00m01s."""
    if not is_quantity(value):
        return str(value)
    amount, unit = (
        (value["value"], value["unit"]) if isinstance(value, Mapping) else (value.value, value.unit)
    )
    return f"{float(amount)!r}{unit}"


def split_quantity(text: str) -> tuple[float, str]:
    """The number, and the unit in lower case and without spaces."""
    plain = unicodedata.normalize("NFKC", text.translate(_PLAIN)).translate(_PLAIN)
    if not (match := _QUANTITY.fullmatch(plain.strip().lower())):
        raise ValueError
    return float(match[1]), "".join(match[2].split())


def split_list(text: str, *, sizes: bool = False) -> list[str]:
    """The items of 1,2 or 1 2 or [1, 2] or ['1', '2'], and for ``sizes`` also of 1x2."""
    text = " ".join(text.split())
    if text[:1] + text[-1:] in ("[]", "()"):
        text = text[1:-1].strip()
    items = re.split(f"{_TIMES}|{_SEPARATOR}" if sizes else _SEPARATOR, text, flags=re.IGNORECASE)
    return [item[1:-1] if item[:1] + item[-1:] in ("''", '""') else item for item in items]

"""Masks from regions in CASA's region text format, CRTF."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import FK4, FK5, ICRS, Angle, Galactic, SkyCoord
from matplotlib.path import Path as Polygon

from muffin_task.errors import InputError
from muffin_task.formats import Cube

SHAPE_START = re.compile(r"\s*[+-]?\s*(ann\s+)?[a-z]+\s*\[\s*\[", re.IGNORECASE)
_FRAMES = {"J2000": FK5(), "ICRS": ICRS(), "B1950": FK4(), "GALACTIC": Galactic()}
_KEYWORD = re.compile(r"(\w+)\s*=\s*(\[[^\]]*\]|\"[^\"]*\"|'[^']*'|[^,\s]*)")
_EDGE = 1e-6  # pixels; a centre on the boundary is inside


def region_mask(lines: Iterable[str], cube: Cube, source: str) -> np.ndarray:
    """``(band, y, x)``. Regions apply in order, and those that start with - take away."""
    mask, shared = np.zeros(cube.shape, bool), dict[str, str]()
    for number, line in enumerate(map(str.strip, lines), start=1):
        try:
            if line.startswith("global"):
                shared |= _keywords(line)
            elif line and not re.match(r"#|ann\s", line):
                sign, name, arguments, rest = _split(line)
                if name not in _ANNOTATIONS:
                    keywords = shared | _keywords(rest)
                    inside = _SHAPES[name](_Plane(cube, keywords.get("coord")), *arguments)
                    mask[_bands(keywords, cube)[:, None, None] & inside] = sign != "-"
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            cause = f": {error}" if isinstance(error, InputError) else f", {line!r}"
            raise InputError(
                f"cannot use the region in line {number} of {source}{cause}"
            ) from error
    return mask


class _Plane:
    """Positions in pixels, and offsets from them along x and y in units of a pixel's height."""

    def __init__(self, cube: Cube, frame: str | None) -> None:
        self._sky, self._matrix, self._frame = cube.coordinates.sky, cube.pixel_matrix, frame
        self.y, self.x = np.ogrid[: cube.shape[1], : cube.shape[2]]

    def point(self, pair: list[str]) -> tuple[float, float]:
        first, second = pair
        if first.endswith("pix") and second.endswith("pix"):
            return float(first[:-3]), float(second[:-3])
        if self._sky is None:
            raise InputError("the image has no sky coordinates")
        longitude, latitude = _angle(first, "hourangle"), _angle(second, "deg")
        if self._frame is None:
            x, y = self._sky.wcs_world2pix(longitude.deg, latitude.deg, 0)
        else:
            x, y = self._sky.world_to_pixel(
                SkyCoord(longitude, latitude, frame=_FRAMES[self._frame.upper()])
            )
        return float(x), float(y)

    def length(self, text: str) -> float:
        if text.endswith("pix"):
            return float(text[:-3])
        if self._matrix is None:
            raise InputError("the image has no sky coordinates")
        return float(_angle(text, "").arcsec / np.hypot(*self._matrix[:, 1]))

    def offsets(self, centre: list[str], angle: str = "0deg") -> tuple[np.ndarray, np.ndarray]:
        """Along axes turned anticlockwise by ``angle``."""
        (x, y), turn = self.point(centre), np.exp(-1j * _angle(angle, "").rad)
        turned = (self.x - x + 1j * (self.y - y)) * turn
        return turned.real, turned.imag


def _box(plane: _Plane, first: list[str], second: list[str]) -> np.ndarray:
    (left, bottom), (right, top) = np.sort(
        [plane.point(first), plane.point(second)], axis=0
    ).round()
    return (left <= plane.x) & (plane.x <= right) & (bottom <= plane.y) & (plane.y <= top)


def _centred_box(plane: _Plane, centre: list[str], sides: list[str]) -> np.ndarray:
    middle, half = np.array(plane.point(centre)), np.array(list(map(plane.length, sides))) / 2
    return _box(
        plane, *([f"{value}pix" for value in corner] for corner in (middle - half, middle + half))
    )


def _turned_box(plane: _Plane, centre: list[str], sides: list[str], angle: str) -> np.ndarray:
    (x, y), (width, height) = plane.offsets(centre, angle), map(plane.length, sides)
    return (np.abs(x) <= width / 2 + _EDGE) & (np.abs(y) <= height / 2 + _EDGE)


def _circle(plane: _Plane, centre: list[str], radius: str) -> np.ndarray:
    return np.hypot(*plane.offsets(centre)) <= plane.length(radius) + _EDGE


def _annulus(plane: _Plane, centre: list[str], radii: list[str]) -> np.ndarray:
    inner, outer = radii
    return _circle(plane, centre, outer) & ~_circle(plane, centre, inner)


def _ellipse(plane: _Plane, centre: list[str], radii: list[str], angle: str) -> np.ndarray:
    """The first semi-axis points north when the angle is 0."""
    (x, y), (along, across) = plane.offsets(centre, angle), map(plane.length, radii)
    return np.hypot(y * across, x * along) <= along * across * (1 + _EDGE)


def _polygon(plane: _Plane, *corners: list[str]) -> np.ndarray:
    outline = Polygon([plane.point(corner) for corner in corners])
    pixels = np.stack(np.broadcast_arrays(plane.x, plane.y), axis=-1)
    # The sign that widens the outline depends on its direction.
    inside = [outline.contains_points(pixels.reshape(-1, 2), radius=r) for r in (_EDGE, -_EDGE)]
    return np.logical_or(*inside).reshape(pixels.shape[:2])


_SHAPES: dict[str, Callable[..., np.ndarray]] = {
    "box": _box,
    "centerbox": _centred_box,
    "rotbox": _turned_box,
    "circle": _circle,
    "annulus": _annulus,
    "ellipse": _ellipse,
    "poly": _polygon,
}
_ANNOTATIONS = ("line", "vector", "text", "symbol")


def _split(line: str) -> tuple[str, str, list[Any], str]:
    """The sign, the shape's name, its nested arguments, and the text after them."""
    start = re.match(r"([+-]?)\s*([A-Za-z]+)\s*(?=\[)", line)
    if start is None:
        raise ValueError
    nested: list[list[Any]] = [[]]
    for token in re.finditer(r"[\[\]]|[^\[\],]+", line[start.end() :]):
        if token[0] == "[":
            nested.append([])
        elif token[0] == "]":
            finished = nested.pop()
            if len(nested) == 1:
                return start[1], start[2].lower(), finished, line[start.end() + token.end() :]
            nested[-1].append(finished)
        elif token[0].strip():
            nested[-1].append(token[0].replace(" ", ""))
    raise ValueError


def _keywords(text: str) -> dict[str, str]:
    return {name.lower(): value for name, value in _KEYWORD.findall(text)}


def _bands(keywords: dict[str, str], cube: Cube) -> np.ndarray:
    if set(cube.stokes) - set(re.findall(r"\w+", keywords.get("corr", " ".join(cube.stokes)))):
        raise InputError("a region for only some polarisations is not supported")
    if not (ends := re.findall(r"[^\[\],]+", keywords.get("range", "").replace(" ", ""))):
        return np.ones(cube.shape[0], bool)
    if all(end.endswith(("chan", "pix")) for end in ends):
        limits = [float(re.sub("chan|pix", "", end)) for end in ends]
    elif cube.frequencies is not None and all(end.endswith("Hz") for end in ends):
        order = np.argsort(cube.frequencies)
        limits = np.interp(
            [units.Quantity(end).to_value("Hz") for end in ends], cube.frequencies[order], order
        ).tolist()
    else:
        raise InputError("its range must be in chan or in frequency")
    bands = np.arange(cube.shape[0])
    return (round(min(limits)) <= bands) & (bands <= round(max(limits)))


def _angle(text: str, colons: str) -> Angle:
    """``colons`` is the unit of 12:34:56. CASA writes degrees as 12.34.56.7."""
    if dotted := re.fullmatch(r"([+-]?\d+)\.(\d+)\.([\d.]+)", text):
        return Angle(":".join(dotted.groups()), "deg")
    return Angle(text, colons) if ":" in text else Angle(text)

"""CASA's region text format.

The library draws the shapes, but its parser does not serve: it takes 500mas for 500 pixels and
degrees without ``coord=`` for pixels, makes a box on the sky too wide by 1 / cos δ, and refuses
exponents in sizes and spaces before units.
"""

import difflib
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import regions
from astropy import units
from astropy.coordinates import Angle, SkyCoord
from regions import PixCoord, PixelRegion

from muffin_task.errors import InputError
from muffin_task.formats.casa_spelling import casa_angle
from muffin_task.formats.cube import Cube
from muffin_task.formats.regions.region import Region, blaming, covered, sky_of
from muffin_task.formats.regridding import band_edges

logger = logging.getLogger(__name__)

_FRAMES = {
    **dict.fromkeys(("J2000", "FK5"), "fk5"),
    **dict.fromkeys(("B1950", "B1950_VLA", "FK4"), "fk4"),
    "ICRS": "icrs",
    "GALACTIC": "galactic",
    "SUPERGAL": "supergalactic",
    "ECLIPTIC": "barycentricmeanecliptic",
}
_ANNOTATIONS = ("line", "vector", "text", "symbol")
_DECIDING = ("coord", "range", "corr")
_COSMETIC = (
    "frame", "veltype", "restfreq", "linewidth", "linestyle", "symsize", "symthick", "color",
    "font", "fontsize", "fontstyle", "usetex", "label", "labelpos", "labelcolor", "labeloff",
)  # fmt: skip
_KEYWORD = re.compile(r"\b(\w+)\s*=\s*(\[[^\]]*\]|\"[^\"]*\"|'[^']*'|[^,\s]*)")
_BARE_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_EDGE = 1e-6  # pixels; in CASA a centre on the boundary is inside, and in the library it is not


def read_regions(lines: Sequence[str], cube: Cube, source: str) -> Iterator[Region]:
    """They apply in order, and those that start with - take away."""
    shared: dict[str, str] = {}
    for number, line in enumerate(lines, start=1):
        with blaming(number, line, source):
            if line.lower().startswith("global"):
                shared |= _keywords(line)
                continue
            if not line or re.match(r"#|ann\s", line):
                continue
            sign, name, arguments, rest = _split(line)
            if name in _ANNOTATIONS:
                continue
            own = _keywords(rest)
            keywords = shared | own
            try:
                shapes = _SHAPES[name](_Plane(cube, keywords.get("coord")), *arguments)
            except _BeyondHorizonError:
                shapes = []
            windows, label = covered(shapes, cube), own.get("label", "")
            label = label[1:-1] if label.startswith(("'", '"')) else label
            region = Region(number, windows, _bands(keywords, cube), sign != "-", label)
        yield region


class _BeyondHorizonError(Exception):
    """A position that the image's projection does not reach."""


class _Plane:
    """One region's positions and lengths, in pixels."""

    def __init__(self, cube: Cube, frame: str | None) -> None:
        self._cube, self._frame, self._is_in_bare_pixels = cube, frame, False

    def point(self, pair: list[str]) -> tuple[float, float]:
        first, second = pair
        if first.endswith("pix") and second.endswith("pix"):
            return float(first[:-3]), float(second[:-3])
        if _BARE_NUMBER.fullmatch(first) and _BARE_NUMBER.fullmatch(second):
            return self._bare_point(float(first), float(second))
        point = self._project(_angle(first, "hourangle"), _angle(second, "deg"))
        if not np.isfinite(point).all():
            raise _BeyondHorizonError
        return point

    def length(self, text: str) -> float:
        if text.endswith("pix") or (self._is_in_bare_pixels and _BARE_NUMBER.fullmatch(text)):
            length = float(text.removesuffix("pix"))
        else:
            height = np.hypot(*sky_of(self._cube).pixel_scale_matrix[:, 1] * 3600)
            length = float(_angle(text).arcsec / height)
        if length < 0:
            raise InputError(f"the size {text} is negative")
        return length

    def _bare_point(self, first: float, second: float) -> tuple[float, float]:
        """Numbers without a unit have the only one that puts them in the image."""
        readings = {"pix": (first, second)}
        for unit, pole in (("deg", 90), ("rad", np.pi / 2)):
            if self._cube.coordinates.sky is not None and abs(second) <= pole:
                readings[unit] = self._project(Angle(first, unit), Angle(second, unit))
        _, height, width = self._cube.shape
        fitting = [u for u, (x, y) in readings.items() if -1 < x < width and -1 < y < height]
        if len(fitting) != 1:
            raise InputError(f"[{first:g}, {second:g}] needs a unit, such as pix or deg")
        self._is_in_bare_pixels = fitting == ["pix"]
        return readings[fitting[0]]

    def _project(self, longitude: Angle, latitude: Angle) -> tuple[float, float]:
        sky = sky_of(self._cube)
        if self._frame is None:
            x, y = sky.wcs_world2pix(longitude.deg, latitude.deg, 0)
        elif frame := _FRAMES.get(self._frame.strip("\"'").upper()):
            x, y = sky.world_to_pixel(SkyCoord(longitude, latitude, frame=frame))
        else:
            raise InputError(f"coord must be one of {', '.join(_FRAMES)}, not {self._frame!r}")
        return float(x), float(y)


def _box(plane: _Plane, first: list[str], second: list[str]) -> list[PixelRegion]:
    return _whole_pixels(np.array([plane.point(first), plane.point(second)]))


def _centred_box(plane: _Plane, centre: list[str], sides: list[str]) -> list[PixelRegion]:
    middle, (width, height) = plane.point(centre), map(plane.length, sides)
    return _whole_pixels(middle + np.outer([-0.5, 0.5], [width, height]))


def _whole_pixels(corners: np.ndarray) -> list[PixelRegion]:
    """CASA moves the corners of an upright box to the nearest pixels."""
    if not np.isfinite(corners).all():
        raise ValueError
    corners = corners.round()
    sides = np.ptp(corners, axis=0) + 1
    return [regions.RectanglePixelRegion(PixCoord(*corners.mean(axis=0)), *sides)]


def _turned_box(
    plane: _Plane, centre: list[str], sides: list[str], angle: str
) -> list[PixelRegion]:
    middle = PixCoord(*plane.point(centre))
    width, height = (plane.length(side) + 2 * _EDGE for side in sides)
    return [regions.RectanglePixelRegion(middle, width, height, _turn(angle))]


def _circle(plane: _Plane, centre: list[str], radius: str) -> list[PixelRegion]:
    return [regions.CirclePixelRegion(PixCoord(*plane.point(centre)), plane.length(radius) + _EDGE)]


def _annulus(plane: _Plane, centre: list[str], radii: list[str]) -> list[PixelRegion]:
    middle = PixCoord(*plane.point(centre))
    inner, outer = (plane.length(radius) + _EDGE for radius in radii)
    if inner >= outer:
        raise InputError("the inner radius must come first, and be the smaller")
    return [regions.CircleAnnulusPixelRegion(middle, inner, outer)]


def _ellipse(plane: _Plane, centre: list[str], radii: list[str], angle: str) -> list[PixelRegion]:
    """The first semi-axis points north when the angle is 0."""
    middle = PixCoord(*plane.point(centre))
    height, width = (2 * (plane.length(radius) + _EDGE) for radius in radii)
    return [regions.EllipsePixelRegion(middle, width, height, _turn(angle))]


def _polygon(plane: _Plane, *corners: list[str]) -> list[PixelRegion]:
    if len(corners) < 3:
        raise InputError("a polygon needs three corners")
    points = np.array([plane.point(corner) for corner in corners])
    # Shifted copies take in the pixels on its sides, and dots those on its corners.
    shifts = _EDGE * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    outlines = [regions.PolygonPixelRegion(PixCoord(*(points + shift).T)) for shift in shifts]
    return outlines + [regions.CirclePixelRegion(PixCoord(*point), _EDGE) for point in points]


_SHAPES: dict[str, Callable[..., list[PixelRegion]]] = {
    "box": _box,
    "centerbox": _centred_box,
    "rotbox": _turned_box,
    "circle": _circle,
    "annulus": _annulus,
    "ellipse": _ellipse,
    "poly": _polygon,
}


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
    """One that is nearly a name which changes the region is taken for a slip."""
    keywords = {name.lower(): value for name, value in _KEYWORD.findall(text)}
    for name in keywords.keys() - {*_DECIDING, *_COSMETIC}:
        if meant := difflib.get_close_matches(name, _DECIDING, 1):
            raise InputError(f"there is no keyword {name}; did you mean {meant[0]}?")
        logger.warning("the regions' keyword %s is unknown, and passed over", name)
    return keywords


def _bands(keywords: dict[str, str], cube: Cube) -> np.ndarray:
    correlations = keywords.get("corr", " ".join(cube.stokes)).upper()
    if set(cube.stokes) - set(re.findall(r"\w+", correlations)):
        raise InputError("a region for only some polarisations is not supported")
    if not (ends := re.findall(r"[^\[\],]+", keywords.get("range", "").replace(" ", ""))):
        return np.ones(cube.shape[0], bool)
    if all(end.endswith(("chan", "pix")) for end in ends):
        limits = [float(re.sub("chan|pix", "", end)) for end in ends]
        bands = np.arange(cube.shape[0])
        return (round(min(limits)) <= bands) & (bands <= round(max(limits)))
    if cube.frequencies is None or not all(end.endswith("Hz") for end in ends):
        raise InputError("its range must have the unit chan, or a unit of the image's frequencies")
    limits = [units.Quantity(end).to_value("Hz") for end in ends]
    lower, upper = band_edges(cube)
    return (min(limits) < upper) & (lower <= max(limits))


def _turn(text: str) -> Angle:
    """Without a unit, only none at all and more than a turn in radians are certain."""
    is_certain = _BARE_NUMBER.fullmatch(text) and not 0 < abs(float(text)) <= 2 * np.pi
    return Angle(float(text), "deg") if is_certain else _angle(text)


def _angle(text: str, colons: str = "deg") -> Angle:
    if _BARE_NUMBER.fullmatch(text):
        raise InputError(f"{text} needs a unit, such as pix, arcsec or deg")
    return casa_angle(text, colons)

"""DS9's regions.

The library skips what it cannot read and drops spare numbers, so it gets one shape at a time.
"""

import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from regions import PixelRegion, RegionMeta, Regions

from muffin_task.errors import InputError
from muffin_task.formats.cube import Cube
from muffin_task.formats.regions.region import Region, blaming, covered, sky_of

_FRAMES = ("image", "icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic")
_ANNOTATIONS = ("point", "line", "vector", "text", "ruler", "compass", "projection", "segment")
_LABEL = re.compile(r"""\{[^{}]*\}|=\s*(?:"[^"]*"|'[^']*')""")


def read_regions(lines: Sequence[str], cube: Cube, source: str) -> list[Region]:
    """As in DS9, what is excluded stays so wherever it stands; alone, it leaves all the rest."""
    frame, regions = "image", []
    for number, statement, label in _statements(lines):
        with blaming(number, lines[number - 1], source):
            text, _, properties = statement.partition("#")
            name, *values = re.findall(r"[^\s,()|]+", text.lstrip("+-"))
            if name in ("global", "composite", *_ANNOTATIONS) or values[:1] == ["point"]:
                continue
            if not values:
                frame = _frame(name)
                continue
            adds = not (text.startswith("-") or re.search(r"\binclude\s*=\s*0", properties))
            windows = covered(_shapes(frame, name, values, cube), cube)
            regions.append(Region(number, windows, slice(None), adds, label))
    if regions and not any(region.adds for region in regions):
        everything = (slice(None), slice(None)), np.ones(cube.shape[1:], bool)
        regions.append(Region(0, [everything], slice(None), True))
    return sorted(regions, key=lambda region: not region.adds)


def _statements(lines: Sequence[str]) -> Iterator[tuple[int, str, str]]:
    """With the line's number and the text that labels it."""
    for number, line in enumerate(lines, start=1):
        # Quoted text may hold anything, so its place in the line stands in for it.
        bare = _LABEL.sub(lambda label: f"{{{label.start()}}}", line).lower()
        for statement in map(str.strip, bare.split(";")):
            if statement.startswith("#"):
                break
            place = re.search(r"\btext\s*=?\s*\{(\d+)\}", statement)
            quoted = place and _LABEL.match(line, int(place[1]))
            if statement := re.sub(r"\{\d+\}", "", statement).strip():
                yield number, statement, quoted[0].lstrip("= \t")[1:-1] if quoted else ""


def _frame(name: str) -> str:
    # Physical pixels differ from the image's only in binned event lists and IRAF's sections.
    if name != "physical" and name not in _FRAMES:
        raise InputError(f"DS9's frame must be one of {', '.join(_FRAMES)}, not {name!r}")
    return "image" if name == "physical" else name


def _shapes(frame: str, name: str, values: list[str], cube: Cube) -> list[PixelRegion]:
    if name in ("box", "ellipse") and len(values) % 2 == 0:
        values = [*values, "0"]  # the library needs the angle
    count = len(values)
    is_complete = {
        "circle": count == 3,
        "annulus": count >= 4,
        "ellipse": count >= 5,
        "box": count >= 5,
        "polygon": count >= 6 and count % 2 == 0,
    }
    if name not in is_complete:
        raise InputError(f"DS9's shape must be one of {', '.join(is_complete)}, not {name!r}")
    if not is_complete[name]:
        raise InputError(f"its {name} has too few or too many numbers")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shapes = list(Regions.parse(f"{frame}\n{name}({','.join(values)})", format="ds9"))
    if not shapes:
        raise InputError(f"its units are not those of DS9's frame {frame}")
    for shape in shapes:
        shape.meta = RegionMeta()
    if frame == "image":
        return shapes
    sky = sky_of(cube)
    place = shapes[0].vertices if name == "polygon" else shapes[0].center
    if not np.isfinite(sky.world_to_pixel(place)).all():  # beyond the projection's horizon
        return []
    return [shape.to_pixel(sky) for shape in shapes]

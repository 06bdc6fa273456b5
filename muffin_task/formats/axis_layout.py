"""Which axis of a file is x, y, band and Stokes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from muffin_task.formats.coordinates import OuterAxis

_ROLE_OF_TYPE = {
    "x": re.compile(r"RA(-|$)|[A-Z]LON|[A-Z]{2}LN(-|$)|SOLAR[-_ ]?X$"),
    "y": re.compile(r"DEC(-|$)|[A-Z]LAT|[A-Z]{2}LT(-|$)|SOLAR[-_ ]?Y$"),
    "band": re.compile(r"FREQ|VRAD|VOPT|VELO|FELO|WAVE|AWAV|WAVN|ENER|ZOPT|BETA|CHAN|BAND"),
    "stokes": re.compile(r"STOKES"),
}
_MEANINGLESS_TYPES = ("", "LINEAR", "PIXEL", "UNKNOWN")
_SPECTRAL_BEAM = "SDBEAM"  # MIRIAD's axis from a PSF to its derivative by frequency
_MOST_STOKES_PLANES = 4


@dataclass(frozen=True)
class AxisLayout:
    """The lengths of a file's axes, fastest first, and the axis that plays each role."""

    lengths: tuple[int, ...]
    axis_of: dict[str, int]

    def length(self, role: str) -> int:
        return self.lengths[self.axis_of[role]] if role in self.axis_of else 1

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.length("band"), self.length("y"), self.length("x")

    @property
    def outer_axes(self) -> tuple[OuterAxis, ...]:
        roles: tuple[OuterAxis, ...] = ("band", "stokes")
        return tuple(sorted((r for r in roles if r in self.axis_of), key=self.axis_of.__getitem__))


def find_layout(types: Sequence[str], lengths: Sequence[int]) -> AxisLayout:
    """Assign roles by FITS axis type, and by position where the types are blank.

    Raises ValueError, with the cause, for axes that do not make an image cube.
    """
    axis_of: dict[str, int] = {}
    for axis, axis_type in enumerate(types):
        for role, pattern in _ROLE_OF_TYPE.items():
            if pattern.match(axis_type):
                axis_of.setdefault(role, axis)
    free = [axis for axis in range(len(types)) if axis not in axis_of.values()]
    if "x" not in axis_of and "y" not in axis_of and len(free) >= 2:
        axis_of["x"], axis_of["y"], *free = free
    if "x" not in axis_of or "y" not in axis_of:
        raise ValueError(f"it lacks two image axes (its axis types are {list(types)})")

    long_axes = [axis for axis in free if lengths[axis] > 1 and types[axis] != _SPECTRAL_BEAM]
    if len(long_axes) == 2 and lengths[long_axes[1]] > _MOST_STOKES_PLANES:
        long_axes.reverse()
    open_roles = [role for role in ("band", "stokes") if role not in axis_of]
    for axis in long_axes:
        if re.search("TAYLOR|TERM", types[axis]):
            raise ValueError(f"axis {axis + 1} holds Taylor terms, not frequency bands")
        if not open_roles or types[axis] not in _MEANINGLESS_TYPES:
            raise ValueError(
                f"axis {axis + 1} ({types[axis]!r}, {lengths[axis]} long) is not a sky, "
                "spectral or Stokes axis"
            )
        axis_of[open_roles.pop(0)] = axis
    axis_of.update(zip(open_roles, (axis for axis in free if lengths[axis] == 1), strict=False))

    layout = AxisLayout(tuple(lengths), axis_of)
    if layout.length("stokes") > _MOST_STOKES_PLANES:
        raise ValueError(
            f"axis {axis_of['stokes'] + 1} is {layout.length('stokes')} long, too long for Stokes"
        )
    return layout

"""Directions on the sky, and visibilities turned from one phase centre to another."""

from collections.abc import Sequence

import numpy as np
from astropy.coordinates import FK4, FK5, ICRS, Galactic, SkyCoord

from muffin_task.errors import InputError
from muffin_task.formats.casa_spelling import casa_angle

Direction = tuple[float, float]  # longitude and latitude in radians

# The frames of fields, each under one name for those whose numbers are taken to be the same.
ALIKE_FRAMES = {"J2000": "J2000", "ICRS": "J2000", "B1950": "B1950", "B1950_VLA": "B1950"}
_FRAMES = {"J2000": FK5(), "FK5": FK5(), "ICRS": ICRS(), "GALACTIC": Galactic()}
_FRAMES |= dict.fromkeys(("B1950", "B1950_VLA", "FK4"), FK4())
_PHASECENTER = "phasecenter must be a field's number or name, or"


def axes(direction: Direction | np.ndarray) -> np.ndarray:
    """The rows are the unit vectors of u, v and w: east, north, and towards the direction.

    Several directions add a last axis.
    """
    (sin_x, sin_y), (cos_x, cos_y) = np.sin(direction), np.cos(direction)
    return np.array(
        [
            [-sin_x, cos_x, 0 * cos_x],
            [-sin_y * cos_x, -sin_y * sin_x, cos_y],
            [cos_y * cos_x, cos_y * sin_x, sin_y],
        ]
    )


def separation(first: Direction, second: Direction) -> float:
    """The chord, which for neighbours is the angle."""
    return float(np.linalg.norm(axes(first)[2] - axes(second)[2]))


def middle(directions: Sequence[Direction]) -> Direction:
    x, y, z = np.mean([axes(direction)[2] for direction in directions], axis=0)
    return float(np.arctan2(y, x)), float(np.arctan2(z, np.hypot(x, y)))


def in_frame(direction: Direction, frame: str, target: str) -> Direction:
    """CASA takes J2000 and ICRS to be the same, and so do we."""
    if ALIKE_FRAMES.get(frame, frame) == ALIKE_FRAMES.get(target, target):
        return direction
    place = SkyCoord(*direction, unit="rad", frame=_FRAMES[frame]).transform_to(_FRAMES[target])
    return float(place.spherical.lon.rad), float(place.spherical.lat.rad)


def parse_direction(text: str, target: str, rule: str = _PHASECENTER) -> Direction:
    """Such as "J2000 19h59m28.5 +40d44m01.5", in the frame ``target``, which is the default."""
    words = text.replace(",", " ").split() or [""]
    frame = words.pop(0).upper() if words[0].upper() in _FRAMES else target
    try:
        if len(words) == 6:
            words = [":".join(words[:3]), ":".join(words[3:])]
        first, second = words
        longitude = float(casa_angle(first, "deg" if frame == "GALACTIC" else "hourangle").rad)
        latitude = float(casa_angle(second).rad)
        if not (abs(latitude) <= np.pi / 2 and np.isfinite(longitude)):
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"{rule} a direction such as 'J2000 19h59m28.5 +40d44m01.5' or "
            f"'ICRS 299.87deg 40.73deg', not {text!r}"
        ) from None
    return in_frame(
        (longitude, latitude), frame.replace("FK5", "J2000").replace("FK4", "B1950"), target
    )


def turned(
    uvw: np.ndarray, per_metre: np.ndarray, rotation: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | float]:
    """Baselines about the new centre, and the factors ``(row, channel)`` that take values there.

    The ``rotation`` is one matrix, or one for each row.
    """
    if rotation is None:
        return uvw, 1.0
    new = uvw @ rotation.T if rotation.ndim == 2 else np.einsum("rij,rj->ri", rotation, uvw)
    return new, np.exp(2j * np.pi * np.outer(uvw[:, 2] - new[:, 2], per_metre))

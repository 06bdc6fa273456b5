"""ASKAP's FIELD holds the middle of all its beams, and FEED where each one lies from there."""

from dataclasses import replace

import erfa
import numpy as np

from muffin_task.formats.measurement_set.dish_track import DishTrack
from muffin_task.formats.measurement_set.subtables import Field, Subtables
from muffin_task.formats.tables import open_table

_SAME = 1e-4  # radians; beams lie a hundred times farther apart


def at_beam(
    field: Field, number: int, feed: int, time: float, subtables: Subtables, track: DishTrack | None
) -> Field:
    """The field of that beam, to which the data are phased. It is the same if it was moved."""
    west, north = _offset(subtables, feed, time)
    if not (west or north):
        return field
    middle = _first_centre(subtables, number)
    if middle is None and track and (label := track.labels_at(np.array([time]))[0]):
        middle = erfa.c2s(track.aims[label - 1])
    if middle is not None:
        moved = erfa.s2c(*_shifted(middle, west, north))
        if np.linalg.norm(moved - erfa.s2c(*field.aim)) < _SAME:
            return field
    centre, aim = (_shifted(place, west, north) for place in (field.centre, field.aim))
    return replace(field, centre=centre, aim=aim)


def _offset(subtables: Subtables, feed: int, time: float) -> tuple[float, float]:
    """That of the feed's row nearest to the time. FixMS sets all to zero."""
    path = subtables.paths.get("FEED")
    if path is None or not path.exists():
        return 0.0, 0.0
    with open_table(path) as table:
        if not table.nrows() or not len(rows := np.flatnonzero(table.getcol("FEED_ID") == feed)):
            return 0.0, 0.0
        beyond = np.abs(table.getcol("TIME") - time) - table.getcol("INTERVAL") / 2
        offsets = table.getcell("BEAM_OFFSET", int(rows[beyond[rows].clip(0).argmin()]))
    west, north = np.nan_to_num(np.ravel(offsets)[:2]).tolist()
    return west, north


def _first_centre(subtables: Subtables, number: int) -> tuple[float, float] | None:
    """From the copy of FIELD that the scripts which move it leave behind."""
    path = subtables.paths["FIELD"].with_name("FIELD_OLD")
    if not path.exists():
        return None
    with open_table(path) as table:
        if number >= table.nrows():
            return None
        longitude, latitude = np.ravel(table.getcell("PHASE_DIR", number))[:2].tolist()
    return longitude, latitude


def _shifted(place: tuple[float, float], west: float, north: float) -> tuple[float, float]:
    """Along the meridian first, and then along the great circle at right angles to it."""
    forwards = erfa.s2c(place[0], place[1] + north)
    east = np.array([-np.sin(place[0]), np.cos(place[0]), 0])
    longitude, latitude = erfa.c2s(np.cos(west) * forwards - np.sin(west) * east)
    return float(longitude), float(latitude)

"""Where the POINTING table says that the dishes rested, at each time."""

import warnings
from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np

from muffin_task.formats.measurement_set.sites import longitude_latitude_height, site_of
from muffin_task.formats.measurement_set.subtables import Subtables, frame_of
from muffin_task.formats.tables import open_table, selected

_MOST_ROWS = 1 << 16  # that are read; ALMA writes twenty a second for each antenna
_ON_THE_SKY = ("J2000", "ICRS")
_ON_THE_HORIZON = ("AZEL", "AZELGEO", "AZELNE", "AZELNEGEO")
_CLOCK_ERROR = np.radians(15 / 3600)  # UTC stands in for UT1, which needs no table


@dataclass(frozen=True)
class DishTrack:
    """Stretches of time in which the aim was steady."""

    starts: np.ndarray
    ends: np.ndarray
    labels: np.ndarray  # of each stretch, from 1
    aims: np.ndarray  # unit vectors in ICRS, by label − 1
    tolerance: float  # radians; nearer aims are the same

    def labels_at(self, times: np.ndarray) -> np.ndarray:
        """0 where the aim is not known."""
        stretches = np.searchsorted(self.starts, times, "right") - 1
        return self.labels[stretches] * ((stretches >= 0) & (times <= self.ends[stretches]))


def read_track(subtables: Subtables, tolerance: float, integration: float) -> DishTrack | None:
    """An aim that held for under one and a half ``integration`` seconds is that of a slew."""
    path = subtables.paths.get("POINTING")
    if path is None or not path.exists():
        return None
    with open_table(path) as table:
        if not table.nrows() or not table.iscelldefined("DIRECTION", 0):
            return None
        frame = frame_of(table, "DIRECTION", 0)
        times, intervals, angles = _sample(table)
    if frame in _ON_THE_HORIZON and (site := site_of(subtables)) is not None:
        angles = _on_the_sky(times, angles, site, frame.endswith("GEO"))
        tolerance += _CLOCK_ERROR
    elif frame not in _ON_THE_SKY:
        return None
    return _steady(times, intervals, erfa.s2c(*angles.T), tolerance, integration)


def _sample(table: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, intervals and directions of some rows."""
    count = table.nrows()
    numbers = np.arange(count)
    if count > _MOST_ROWS:
        numbers = np.unique(np.random.default_rng(0).integers(count, size=_MOST_ROWS))
    with selected(table, numbers) as rows:
        times = rows.getcol("TIME")
        intervals = np.nan_to_num(rows.getcol("INTERVAL"), posinf=0).clip(0)
        angles = rows.getcolslice("DIRECTION", [0, 0], [0, 1])[:, 0]
    is_given = (np.abs(times) < 1e11) & (np.abs(angles) < 7).all(axis=1) & angles.any(axis=1)
    return times[is_given], intervals[is_given], angles[is_given]


def _on_the_sky(
    times: np.ndarray, angles: np.ndarray, site: np.ndarray, is_geodetic: bool
) -> np.ndarray:
    """From azimuths and elevations, without refraction, as in casacore."""
    longitude, latitude, height = longitude_latitude_height(site)
    if not is_geodetic:
        latitude = float(erfa.c2s(site)[1])
    days = times / erfa.DAYSEC
    # All but the Earth's turn changes by under 0.1 arcsec in an hour.
    hours, index = np.unique(np.rint(24 * days), return_inverse=True)
    place = longitude, latitude, height
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # of leap seconds to come
        context = erfa.apco13(erfa.DJM0, hours / 24, 0, *place, 0, 0, 0, 0, 0, 1)[0][index]
    context = erfa.aper13(erfa.DJM0, days, context)
    apparent = erfa.atoiq("A", angles[:, 0], np.pi / 2 - angles[:, 1], context)
    return np.column_stack(erfa.aticq(*apparent, context))


def _steady(
    times: np.ndarray, intervals: np.ndarray, aims: np.ndarray, tolerance: float, integration: float
) -> DishTrack | None:
    """Each integration has the median of its antennas, so a stray one does not count."""
    order = np.argsort(times, kind="stable")
    steps = np.floor(times[order] / max(integration, 1e-3))
    stretches: list[tuple[float, float, np.ndarray]] = []
    for rows in np.split(order, np.flatnonzero(np.diff(steps)) + 1) if len(order) else ():
        aim = np.sort(aims[rows], axis=0)[len(rows) // 2]
        start = float(np.min(times[rows] - intervals[rows] / 2))
        end = float(np.max(times[rows] + intervals[rows] / 2))
        if stretches and np.linalg.norm(aim - stretches[-1][2]) < tolerance:
            start, earlier_end, aim = stretches.pop()
            end = max(end, earlier_end)
        stretches.append((start, end, aim))
    stretches = [one for one in stretches if one[1] - one[0] >= 1.5 * integration]
    if not stretches:
        return None
    stretches.sort(key=lambda one: one[0])
    distinct = np.empty((0, 3))
    labels = []
    for *_, aim in stretches:
        is_near = np.linalg.norm(distinct - aim, axis=1) < tolerance
        labels.append(1 + int(is_near.argmax()) if is_near.any() else 1 + len(distinct))
        if not is_near.any():
            distinct = np.vstack([distinct, aim])
    starts, ends = np.array([one[:2] for one in stretches]).T
    # The rows that were read need not reach a stretch's ends.
    margin = integration / 2
    starts[1:] = np.maximum(
        starts[1:] - margin, np.minimum(starts[1:], (starts[1:] + ends[:-1]) / 2)
    )
    starts[0] -= margin
    return DishTrack(starts, ends + margin, np.array(labels), distinct, tolerance)

"""What a row saw the sky with: its field, where the dishes aimed, and which dishes they were."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import erfa
import numpy as np
from scipy.constants import speed_of_light

from muffin_task.formats.measurement_set.askap import at_beam
from muffin_task.formats.measurement_set.dish_track import read_track
from muffin_task.formats.measurement_set.rows import Columns
from muffin_task.formats.measurement_set.subtables import Field, Subtables

_MOST_FEEDS = 256
_POINTING_ERROR = 0.05  # of λ/D; dishes are seldom aimed better
_FARTHEST_AIM = 20  # times λ/D from the field; a table that says more is of another observation
_PHASED_FEEDS = ("ASKAP", "APERTIF")  # their beams do not lie where the dishes point


@dataclass(frozen=True)
class Setup:
    number: int  # of the field
    field: Field
    telescope: str
    diameters: tuple[float, float]  # of a baseline's two dishes; 0 if unknown
    remark: str = ""  # on an aim or a centre that is not FIELD's


class Setups:
    """Each has a code, which is the field's number if nothing else differs among the rows."""

    def __init__(
        self, path: Path, subtables: Subtables, frequency: float, integration: float
    ) -> None:
        """``frequency`` is the highest, and ``integration`` a row's seconds."""
        self._path = path
        self._subtables = subtables
        self._field = cache(subtables.field)
        names, self._telescope_of = np.unique(subtables.telescopes() or [""], return_inverse=True)
        self._telescopes = names.tolist()
        self._diameters, self._kind_of = _kinds(subtables.column("ANTENNA", "DISH_DIAMETER"))
        self._beam = 0.0  # the narrowest
        self._track = None
        if self._diameters[-1] > 0:
            self._beam = speed_of_light / frequency / self._diameters[-1]
            self._track = read_track(subtables, _POINTING_ERROR * self._beam, integration)
        has_feeds = "ASKAP" in map(str.upper, self._telescopes)
        kinds = len(self._diameters)
        aims = 1 + (len(self._track.aims) if self._track else 0)
        self._sizes = _MOST_FEEDS if has_feeds else 1, len(self._telescopes), kinds, kinds, aims

    def codes(self, columns: Columns) -> np.ndarray:
        feeds, telescopes, kinds, _, aims = self._sizes
        codes = columns("FIELD_ID").astype(np.int64)
        if feeds > 1:
            codes = codes * feeds + columns("FEED1").clip(0, feeds - 1)
        if telescopes > 1:
            observations = columns("OBSERVATION_ID")
            codes = codes * telescopes + self._telescope_of.take(observations, mode="clip")
        if kinds > 1:
            ends = [self._kind_of.take(columns(f"ANTENNA{n}"), mode="clip") for n in "12"]
            codes = (codes * kinds + np.minimum(*ends)) * kinds + np.maximum(*ends)
        if self._track:
            codes = codes * aims + self._track.labels_at(columns("TIME"))
        return codes

    def field_of(self, code: int) -> int:
        return code // int(np.prod(self._sizes))

    def describe(self, code: int, start: float) -> Setup:
        """``start`` is when its field was first observed."""
        number, rest = divmod(code, int(np.prod(self._sizes)))
        feed, telescope, first, second, label = map(int, np.unravel_index(rest, self._sizes))
        diameters = self._diameters[first], self._diameters[second]
        setup = Setup(number, self._field(number, start), self._telescopes[telescope], diameters)
        if setup.telescope.upper() == "ASKAP":
            field = at_beam(setup.field, number, feed, start, self._subtables, self._track)
            remark = (
                f"the phase centre of {self._path} is that of its beam, from FEED. If ASKAPsoft "
                "calibrated it, I is XX + YY and the fluxes here are half of the true ones; FixMS "
                "corrects that, and turns Q and U"
            )
            return setup if field is setup.field else replace(setup, field=field, remark=remark)
        if label and setup.telescope.upper() not in _PHASED_FEEDS:
            return self._as_pointed(setup, label)
        return setup

    def _as_pointed(self, setup: Setup, label: int) -> Setup:
        """Programs that shift the phases may move all of FIELD with them."""
        assert self._track is not None
        field = setup.field
        aim = self._track.aims[label - 1]
        apart = np.linalg.norm(aim - erfa.s2c(*field.aim))
        # A stretch, its label and the field may each be off by the tolerance.
        if apart < 2 * self._track.tolerance or field.frame not in ("J2000", "ICRS"):
            return setup
        if apart > _FARTHEST_AIM * self._beam:
            remark = f"POINTING of {self._path} lies far from its FIELD, and is passed over"
            return replace(setup, remark=remark)
        longitude, latitude = map(float, erfa.c2s(aim))
        remark = f"the dishes of {self._path} aimed where POINTING says, which FIELD does not"
        return replace(setup, field=replace(field, aim=(longitude, latitude)), remark=remark)


def _kinds(listed: list[float | None]) -> tuple[list[float], np.ndarray]:
    """The distinct diameters, and each antenna's among them. An unknown one is the typical."""
    diameters = np.array([diameter or np.nan for diameter in listed], float)
    is_known = (diameters > 0) & (diameters < 1e6)
    if not is_known.any():
        return [0.0], np.zeros(1, int)
    diameters[~is_known] = np.sort(diameters[is_known])[is_known.sum() // 2]
    _, first, kinds = np.unique(np.round(diameters, 1), return_index=True, return_inverse=True)
    return diameters[first].tolist(), kinds

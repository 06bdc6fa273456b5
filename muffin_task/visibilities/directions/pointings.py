"""The image's centre, and the pointings that see it: where each aims, and with which dish."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light
from scipy.sparse import csgraph

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.row_selection import fields_named
from muffin_task.formats.measurement_set.subtables import Field
from muffin_task.operators.convolution import Box
from muffin_task.visibilities.directions.dishes import announce, dish_of
from muffin_task.visibilities.directions.phase_centres import (
    ALIKE_FRAMES,
    Direction,
    axes,
    middle,
    parse_direction,
    separation,
)
from muffin_task.visibilities.directions.primary_beams import Dish
from muffin_task.visibilities.fourier.gridding import ARCSEC

logger = logging.getLogger(__name__)

_SAME_CENTRE = 0.02  # pixels
_FARTHEST = np.radians(60)
_SAME_AIM = 1e-3  # of the beam's radius, which changes no gain by more than 0.2%
_SAME_GAIN = 0.02  # dishes that differ by less within the image need no beams


@dataclass(frozen=True)
class Pointing:
    aim: np.ndarray  # east, north and forwards, as seen from the image's centre
    dish: Dish | None  # None for a gain of 1 everywhere
    box: Box  # the pixels that it sees


class Pointings:
    def __init__(
        self,
        sets: Sequence[MeasurementSet],
        phasecenter: str | None,
        shape: tuple[int, int],
        cell: float,
        with_beams: bool | None,
    ) -> None:
        """``cell`` is in radians. If ``with_beams`` is None, only a mosaic has them."""
        self.shape, self.cell = shape, cell
        self._setups = {(ms.path, code): one for ms in sets for code, one in ms.setups.items()}
        self._fields = {key: setup.field for key, setup in self._setups.items()}
        self.frame = self._check_frames()
        centres = [field.centre for field in self._fields.values()]
        is_spread = any(separation(c, centres[0]) > _SAME_CENTRE * cell for c in centres)
        self.centre = middle(centres) if is_spread else centres[0]
        if phasecenter is not None:
            self.centre = self._parse(phasecenter, sets[0])
        self.all: list[Pointing] = []
        # Their indices by set, setup and data description. What misses the image has none.
        self._index: dict[tuple[Path, int, int], int] = {}
        self.has_beams = bool(with_beams)
        if with_beams or (with_beams is None and self._sees_several_beams(sets)):
            self.has_beams |= self._find_beams(sets, phasecenter is None)
        if len(self.all) <= 1:
            aim, dish = (
                (self.all[0].aim, self.all[0].dish) if self.has_beams else (np.eye(3)[2], None)
            )
            self.all = [Pointing(aim, dish, (slice(0, shape[0]), slice(0, shape[1])))]
        if not self._index:
            self._index = {(ms.path, *key): 0 for ms in sets for key in ms.parts}
            if phasecenter is None:
                self._check_connected(
                    centres, [np.hypot(*shape) * cell / 2] * len(centres), list(self._fields)
                )

    def index(self, ms: MeasurementSet, setup: int, description: int) -> int | None:
        return self._index.get((ms.path, setup, description))

    def rotation(self, field: Field, times: np.ndarray) -> np.ndarray | None:
        """Of baselines, from the field's phase centre to the image's; None if they are the same.

        If the phase centre moves there is one for each time.
        """
        if field.course is not None:
            own = axes(field.course.at(np.nan_to_num(times)))
            return np.einsum("ik,jkr->rij", axes(self.centre), own)
        is_same = separation(field.centre, self.centre) <= 1e-6 * self.cell
        return None if is_same else axes(self.centre) @ axes(field.centre).T

    def pixel_of(self, text: str) -> np.ndarray:
        """The y and x of a direction, which may lie far beyond the image."""
        direction = parse_direction(text, self.frame, "a place outside the image must be")
        east, north, forwards = axes(self.centre) @ axes(direction)[2]
        if forwards < np.cos(_FARTHEST):
            raise InputError(
                f"{text!r} lies {np.degrees(np.arccos(forwards)):.0f}° from the image's centre; "
                f"a source can be subtracted up to {np.degrees(_FARTHEST):.0f}°"
            )
        return np.floor_divide(self.shape, 2) + np.array([north, -east]) / self.cell

    def gain(self, pointing: Pointing, frequency: float) -> np.ndarray:
        """Within its box."""
        assert pointing.dish is not None
        north, west = (
            (np.arange(n)[s] - n // 2) * self.cell
            for n, s in zip(self.shape, pointing.box, strict=True)
        )
        return pointing.dish.gain(_off_axis(-west, north[:, None], pointing.aim), frequency)

    def _check_frames(self) -> str:
        first = next(iter(self._fields))
        for key, field in self._fields.items():
            if field.is_moving or field.frame not in ALIKE_FRAMES:
                kind = (
                    "follows an ephemeris" if field.is_moving else f"is in the frame {field.frame}"
                )
                raise InputError(
                    f"the phase centre of {key[0]} {kind}; it must be J2000, ICRS or B1950"
                )
            if ALIKE_FRAMES[field.frame] != ALIKE_FRAMES[self._fields[first].frame]:
                raise InputError(
                    f"the phase centres of {self._name(first)} and {self._name(key)} differ in "
                    f"frame, {self._fields[first].frame} and {field.frame}"
                )
        return self._fields[first].frame

    def _name(self, key: tuple[Path, int]) -> str:
        return f"field {self._setups[key].number} ({self._fields[key].name}) of {key[0]}"

    def _parse(self, text: str, ms: MeasurementSet) -> Direction:
        if numbers := fields_named(text, ms.subtables):
            return (ms.fields.get(numbers[0]) or ms.subtables.field(numbers[0])).centre
        if text.isdecimal():
            count = len(ms.subtables.column("FIELD", "NAME"))
            raise InputError(f"phasecenter is field {text}, but {ms.path} has {count} fields")
        return parse_direction(text, self.frame)

    def _sees_several_beams(self, sets: Sequence[MeasurementSet]) -> bool:
        """Then no one sky could be seen by all baselines."""
        if are_aimed_apart(sets, self.cell):
            return True
        if len({setup.diameters for setup in self._setups.values()}) == 1:
            return False
        highest = max(w.frequencies.max() for ms in sets for w in ms.windows.values())
        aim = next(iter(self._fields.values())).aim
        farthest = separation(aim, self.centre) + np.hypot(*self.shape) * self.cell / 2
        radii = np.linspace(0, farthest, 256)
        gains = [dish.gain(radii, highest) for dish in dishes_in(sets)]
        return bool(gains and np.ptp(gains, axis=0).max() > _SAME_GAIN)

    def _find_beams(self, sets: Sequence[MeasurementSet], must_touch: bool) -> bool:
        """Returns whether they differ, as those of a mosaic do."""
        aims, reaches, keys, dishes = [], [], [], dict[Dish, str]()
        for ms in sets:
            lowest = min(window.frequencies.min() for window in ms.windows.values())
            for code, description in ms.parts:
                setup = ms.setups[code]
                dish = dish_of(setup, ms.windows[description], str(ms.path))
                dishes[dish] = setup.telescope
                aims.append(setup.field.aim)
                reaches.append(dish.reach(lowest))
                keys.append((ms.path, code))
                if (index := self._add(setup.field, dish, reaches[-1])) is not None:
                    self._index[ms.path, code, description] = index
        if must_touch:
            self._check_connected(aims, reaches, keys)
        if not self.all:
            raise InputError("the image lies outside every primary beam; check phasecenter")
        if missed := set(keys) - {key[:2] for key in self._index}:
            logger.warning(
                "the beams of %d fields miss the image, so they are left out", len(missed)
            )
        for dish, telescope in dishes.items():
            announce(dish, telescope)
        return len(self.all) > 1 or bool(missed)

    def _add(self, field: Field, dish: Dish, reach: float) -> int | None:
        aim = axes(self.centre) @ axes(field.aim)[2]
        middles = (self.shape[0] // 2 + aim[1] / self.cell, self.shape[1] // 2 - aim[0] / self.cell)
        half = reach / self.cell + 1
        y, x = (
            slice(int(np.clip(at - half, 0, n)), int(np.clip(at + half + 1, 0, n)))
            for at, n in zip(middles, self.shape, strict=True)
        )
        if aim[2] <= 0 or y.start == y.stop or x.start == x.stop:
            return None
        for index, other in enumerate(self.all):
            if other.dish == dish and np.linalg.norm(other.aim - aim) < _SAME_AIM * reach:
                box = [
                    slice(min(a.start, b.start), max(a.stop, b.stop))
                    for a, b in zip(other.box, (y, x), strict=True)
                ]
                self.all[index] = Pointing(other.aim, dish, (box[0], box[1]))
                return index
        self.all.append(Pointing(aim, dish, (y, x)))
        return len(self.all) - 1

    def _check_connected(
        self,
        directions: Sequence[Direction],
        reaches: Sequence[float],
        keys: Sequence[tuple[Path, int]],
    ) -> None:
        """Fields that do not touch are a target and its calibrators, not a mosaic."""
        distinct = list({key: n for n, key in enumerate(keys)}.values())
        vectors, radii = (
            np.array([axes(directions[n])[2] for n in distinct]),
            np.array(reaches)[distinct],
        )
        apart = np.linalg.norm(vectors[:, None] - vectors, axis=-1)
        count, labels = csgraph.connected_components(
            apart <= radii[:, None] + radii, directed=False
        )
        if count > 1:
            other = int(np.argmax(labels != labels[0]))
            raise InputError(
                f"the phase centres of {self._name(keys[distinct[0]])} and "
                f"{self._name(keys[distinct[other]])} differ by {apart[0, other] / ARCSEC:.3g} "
                "arcsec, too far for a mosaic; select with field, or give phasecenter"
            )


def are_aimed_apart(sets: Sequence[MeasurementSet], cell: float) -> bool:
    """Against the narrowest beam, or a pixel of ``cell`` radians if no diameter is known."""
    setups = [setup for ms in sets for setup in ms.setups.values()]
    highest = max(w.frequencies.max() for ms in sets for w in ms.windows.values())
    allowed = _SAME_CENTRE * cell
    if largest := max(setup.diameters[1] for setup in setups):
        allowed = _SAME_AIM * 1.2 * speed_of_light / highest / largest
    return any(separation(setup.field.aim, setups[0].field.aim) > allowed for setup in setups)


def dishes_in(sets: Sequence[MeasurementSet]) -> list[Dish]:
    """The distinct ones; none if any has no model."""
    try:
        found = (dish_of(ms.setups[c], ms.windows[d], "") for ms in sets for c, d in ms.parts)
        return list(dict.fromkeys(found))
    except InputError:
        return []


def _off_axis(east: np.ndarray, north: np.ndarray, aim: np.ndarray) -> np.ndarray:
    forwards = np.sqrt(np.maximum(1 - east**2 - north**2, 0))
    return np.sqrt((east - aim[0]) ** 2 + (north - aim[1]) ** 2 + (forwards - aim[2]) ** 2)

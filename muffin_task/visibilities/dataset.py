"""Measurement Sets that are imaged together, and the cube that they will give."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from muffin_task import formats
from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.main_table import MeasurementSet, Window
from muffin_task.formats.measurement_set.selection import Selection
from muffin_task.formats.new_cubes import Pointing, blank_cube, resized
from muffin_task.formats.opening import PathLike
from muffin_task.options.imaging import Imaging
from muffin_task.options.kinds import part_for
from muffin_task.visibilities.bands import group_channels
from muffin_task.visibilities.gridding import ARCSEC

logger = logging.getLogger(__name__)

_PIXELS_PER_FRINGE = 3
_CENTRE_TOLERANCE = 0.02  # pixels
_ALIKE_FRAMES = {"ICRS": "J2000", "B1950_VLA": "B1950"}


class Dataset:
    """It reads no visibility."""

    def __init__(self, sources: Sequence[PathLike], imaging: Imaging) -> None:
        if not sources:
            raise InputError("no Measurement Set is given")
        opened = open_sets(sources, imaging)
        if len({ms.path.resolve() for ms in opened}) < len(opened):
            raise InputError("a Measurement Set is given twice")
        self.name = ", ".join(map(str, sources))
        self.sets = [ms for ms in opened if ms.windows]
        longest = max(ms.longest for ms in opened)
        if not longest > 0:
            raise self.no_data()
        for ms in (ms for ms in opened if not ms.windows):
            logger.warning("the selection leaves no data in %s", ms.path)
        self.bands = group_channels(*channels_of(self.sets), imaging.nchan)
        self.suggested_cell = suggest_cell(longest)
        self.cell = imaging.cell or self.suggested_cell  # arcseconds
        # The PSF is twice as wide as the image.
        if math.hypot(*imaging.shape) * self.cell * ARCSEC >= 1:
            raise InputError(
                f"{imaging.shape[1]} × {imaging.shape[0]} pixels of {self.cell:g} arcsec span too "
                "much of the sky; "
                f"the data suit pixels of {self.suggested_cell:g} arcsec"
            )
        cube = blank_cube(
            self.name,
            imaging.shape,
            self.cell,
            self._pointing(),
            self.bands.frequencies,
            self.bands.width,
        )
        cube = replace(cube, paths=tuple(ms.path for ms in opened))
        self.inputs = formats.Inputs(
            cube, resized(cube, [2 * n for n in imaging.shape]), is_from_visibilities=True
        )

    def no_data(self) -> InputError:
        return InputError(f"the selection leaves no unflagged data in {self.name}")

    def windows_of(
        self, bands: range
    ) -> Iterator[tuple[MeasurementSet, Window, np.ndarray, np.ndarray]]:
        """Each window with channels in those bands: their indices in it, and their bands."""
        for ms in self.sets:
            for window in ms.windows.values():
                band = self.bands.of(window.frequencies)
                if len(wanted := np.flatnonzero((band >= bands.start) & (band < bands.stop))):
                    yield ms, window, wanted, band[wanted]

    def _pointing(self) -> Pointing:
        fields = [
            (f"field {n} ({ms.field_names[n]}) of {ms.path}", p)
            for ms in self.sets
            for n, p in ms.pointings.items()
        ]
        name, first = fields[0]
        for other_name, other in fields[1:]:
            apart = np.linalg.norm(_direction(first) - _direction(other)) / ARCSEC
            same_frame = len({_ALIKE_FRAMES.get(p.frame, p.frame) for p in (first, other)}) == 1
            if apart > _CENTRE_TOLERANCE * self.cell or not same_frame:
                how = (
                    f"by {apart:.3g} arcsec"
                    if same_frame
                    else f"in frame, {first.frame} and {other.frame}"
                )
                raise InputError(
                    f"the phase centres of {name} and {other_name} differ {how}; select one field, "
                    "or shift the data to one centre"
                )
        return first


def open_sets(sources: Sequence[PathLike], imaging: Imaging) -> list[MeasurementSet]:
    selection = Selection(**part_for(Selection, vars(imaging)))
    return [MeasurementSet(source, selection) for source in sources]


def channels_of(sets: Sequence[MeasurementSet]) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the widths of all selected channels."""
    windows = [window for ms in sets for window in ms.windows.values()]
    return np.concatenate([w.frequencies for w in windows]), np.concatenate(
        [w.widths for w in windows]
    )


def suggest_cell(longest: float) -> float:
    """In arcseconds, for the longest baseline in wavelengths."""
    return float(f"{1 / (_PIXELS_PER_FRINGE * longest * ARCSEC):.2g}")


def _direction(pointing: Pointing) -> np.ndarray:
    ring = math.cos(pointing.latitude)
    return np.array(
        [
            ring * math.cos(pointing.longitude),
            ring * math.sin(pointing.longitude),
            math.sin(pointing.latitude),
        ]
    )

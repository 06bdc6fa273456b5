"""Measurement Sets that are imaged together, and the cube that they will give."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from muffin_task import formats
from muffin_task.errors import InputError
from muffin_task.formats.casa_spelling import MJD_ZERO
from muffin_task.formats.coordinates import Cards, stokes_step
from muffin_task.formats.fits.cards import header_text
from muffin_task.formats.measurement_set.main_table import PREVIEW_ROWS, MeasurementSet
from muffin_task.formats.measurement_set.selection import Selection
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.formats.new_cubes import Centre, blank_cube, resized
from muffin_task.formats.opening import PathLike
from muffin_task.options.imaging import Imaging
from muffin_task.options.kinds import part_for
from muffin_task.visibilities.directions.cube_beam import beam_cards
from muffin_task.visibilities.directions.pointings import Pointings
from muffin_task.visibilities.fourier.gridding import ARCSEC
from muffin_task.visibilities.spectral.spectral_frame import SpectralFrame, channels_of

logger = logging.getLogger(__name__)

_PIXELS_PER_FRINGE = 3
_ALL_SKY = 1.1  # the largest direction cosine of a side


class Dataset:
    """It reads only a few of the visibilities."""

    def __init__(
        self, sources: Sequence[PathLike], imaging: Imaging, with_beams: bool | None = None
    ) -> None:
        """If ``with_beams`` is None, only a mosaic is given primary beams."""
        self.name = ", ".join(map(str, sources))
        opened = open_sets(sources, imaging)
        self.sets = [ms for ms in opened if ms.parts]
        self.suggested_cell = suggest_cell(self.sets)
        self.cell = imaging.cell or self.suggested_cell  # arcseconds
        self.stokes = self._choose_stokes(imaging.stokes)
        self.pointings = pointings = Pointings(
            self.sets, imaging.phasecenter, imaging.shape, self.cell * ARCSEC, with_beams
        )
        self.places_outside = [pointings.pixel_of(text) for text in imaging.outside_at or ()]
        self.spectral = spectral = SpectralFrame(self.sets, imaging, self.stokes[0])
        self.bands = spectral.bands
        centre = Centre(
            *pointings.centre,
            pointings.frame,
            spectral.name,
            self._cards(),
            spectral.rest_frequency,
        )
        cube = blank_cube(
            self.name,
            imaging.shape,
            self.cell,
            centre,
            self.bands.frequencies,
            self.bands.width,
            self.stokes,
            # Flags and weights move a band's frequency among those of its channels.
            slack=(self.bands.upper - self.bands.lower) * (not self.bands.is_grid),
        )
        cube = replace(cube, paths=tuple(ms.path for ms in opened))
        self.inputs = formats.Inputs(
            cube, resized(cube, [2 * n for n in imaging.shape]), is_from_visibilities=True
        )

    def check_fits_sky(self) -> None:
        """The corners of an all-sky image may lie below the horizon, but not its sides."""
        height, width = self.pointings.shape
        if max(height, width) > widest_image(self.cell):
            raise InputError(
                f"{width} × {height} pixels of {self.cell:g} arcsec span too much of the sky; "
                f"the data suit pixels of {self.suggested_cell:g} arcsec"
            )

    @property
    def columns(self) -> str:
        """Those that are imaged."""
        return " and ".join(sorted({ms.column for ms in self.sets}))

    @property
    def reach(self) -> float:
        """In arcseconds from the centre, to about the first null of the outermost primary beam."""
        diameters = [d for ms in self.sets for d in ms.subtables.column("ANTENNA", "DISH_DIAMETER")]
        if not (known := [diameter for diameter in diameters if diameter and diameter > 0]):
            return math.inf
        radius = 1.2 * speed_of_light / channels_of(self.sets)[0].min() / float(np.median(known))
        return float(radius + max(np.hypot(*p.aim[:2]) for p in self.pointings.all)) / ARCSEC

    @cached_property
    def antennas(self) -> dict[Path, range]:
        """Each set's among those of all, since two sets seldom have the same gains."""
        numbers = {}
        start = 0
        for ms in self.sets:
            count = 1 + max(max(0, *part.antennas) for part in ms.parts.values())
            numbers[ms.path] = range(start, start + count)
            start += count
        return numbers

    @cached_property
    def antenna_names(self) -> list[str]:
        """In the order of `antennas`."""
        names = []
        for ms in self.sets:
            suffix = f" of {ms.path.name}" * (len(self.sets) > 1)
            names += [name + suffix for name in ms.antenna_names(len(self.antennas[ms.path]))]
        return names

    def has(self, stokes: str) -> bool:
        """Whether any window has the correlations for it."""
        return any(w.recipe(stokes).any() for ms in self.sets for w in ms.windows.values())

    def sampled_part(self, ms: MeasurementSet, window: Window, most: float) -> float:
        """Of the window's rows, so that all windows together give about ``most`` samples.

        It is more if the window would then have too few rows to show its coverage.
        """
        part = max(most / self._visibilities, PREVIEW_ROWS / ms.count(window))
        return min(part, 1.0)

    @cached_property
    def _visibilities(self) -> int:
        return sum(ms.count(w) * len(w.channels) for ms in self.sets for w in ms.windows.values())

    def _choose_stokes(self, wanted: str) -> tuple[str, ...]:
        for stokes in wanted:
            if not self.has(stokes):
                raise InputError(
                    f"{self.name} has no correlation from which Stokes {stokes} follows"
                )
        if stokes_step(wanted) is None:
            logger.info("no FITS axis can list %s, so all of IQUV are imaged", wanted)
            return tuple("IQUV")
        return tuple(wanted)

    def _cards(self) -> Cards:
        ms = self.sets[0]
        field = next(iter(ms.fields.values()))
        seconds = int(min(part.start for part in ms.parts.values()))
        start = np.datetime64(MJD_ZERO, "s") + np.timedelta64(seconds, "s")
        cards: Cards = {"OBJECT": header_text(field.name), "DATE-OBS": str(start)}
        if telescope := next(iter(ms.setups.values())).telescope:
            cards["TELESCOP"] = header_text(telescope)
        cards |= beam_cards(self.sets, self.cell * ARCSEC)
        if field.frame == "B1950_VLA":
            logger.info("the phase centre is in B1950_VLA, which is written as FK4 of equinox 1950")
        return cards


def open_sets(sources: Sequence[PathLike], imaging: Imaging) -> list[MeasurementSet]:
    """At least one of them has data."""
    if not sources:
        raise InputError("no Measurement Set is given")
    options = part_for(Selection, vars(imaging))
    sets = [
        MeasurementSet(
            source, Selection(**{k: _for_set(v, n, len(sources)) for k, v in options.items()})
        )
        for n, source in enumerate(sources)
    ]
    if len({ms.path.resolve() for ms in sets}) < len(sets):
        raise InputError("a Measurement Set is given twice")
    items = dict.fromkeys(item for ms in sets for item in ms.matched)
    unmatched = [
        f"{option} {text!r}"
        for option, text in items
        if not any(ms.matched.get((option, text)) for ms in sets)
    ]
    names = ", ".join(map(str, sources))
    if not any(ms.parts for ms in sets):
        cause = f"nothing matches {', '.join(unmatched)}" if unmatched else sets[0].loss
        raise InputError(f"there is nothing to image in {names}: {cause}")
    if unmatched:
        logger.warning("nothing in %s matches %s", names, ", ".join(unmatched))
    for ms in (ms for ms in sets if not ms.parts):
        logger.warning("there is nothing to image in %s: %s", ms.path, ms.loss)
    for remark in dict.fromkeys(one.remark for ms in sets for one in ms.setups.values()):
        if remark:
            logger.warning("%s", remark)
    return sets


def suggest_cell(sets: Sequence[MeasurementSet]) -> float:
    """In arcseconds."""
    if not (longest := max(ms.longest for ms in sets)) > 0:
        raise InputError(
            f"there is nothing to image in {sets[0].path}: no selected baseline has a length"
        )
    return cell_for(longest)


def cell_for(longest: float) -> float:
    """In arcseconds, for a baseline of that many wavelengths."""
    return float(f"{1 / (_PIXELS_PER_FRINGE * longest * ARCSEC):.2g}")


def widest_image(cell: float) -> int:
    """The even number of pixels of ``cell`` arcseconds that span the sky, with a rim."""
    return 2 * math.ceil(min(_ALL_SKY / (cell * ARCSEC), 2**31))


def _for_set(value: str | tuple[str, ...] | None, index: int, count: int) -> str | None:
    """As in tclean, a list with an item for each set gives each its own."""
    if isinstance(value, tuple):
        return (value[index] if len(value) == count else ",".join(filter(None, value))) or None
    return value

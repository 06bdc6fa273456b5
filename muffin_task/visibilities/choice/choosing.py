"""The pixels, the field and the bands that suit the data, where the user has left them open."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.opening import PathLike
from muffin_task.options.imaging import Imaging
from muffin_task.runtime.progress import quietly
from muffin_task.runtime.team import Team
from muffin_task.sky import Beam
from muffin_task.sky.beam import BEAM_AREA
from muffin_task.visibilities.choice.coverage import Coverage
from muffin_task.visibilities.choice.first_look import (
    SIZES,
    USUAL_SIZE,
    Choice,
    holding_sources,
    resolving_lines,
)
from muffin_task.visibilities.dataset import Dataset, cell_for, widest_image
from muffin_task.visibilities.fourier.gridding import ARCSEC
from muffin_task.visibilities.spectral.bands import group_channels
from muffin_task.visibilities.spectral.spectral_frame import channels_of

_PIXELS_PER_BEAM = 3.2  # three, and a margin for what a sample of the rows cannot tell
# In ln ν. A band's slope is known, so a steep spectrum's curvature errs by 1% across this much.
_WIDEST_BAND = 0.25
# Sparse coverage has high sidelobes everywhere. Far out the w term changes them, and a fit of the
# difference is slow and false.
_SPARSE_SIZE = 256
_LEAST_SIZE = 8
_BROADEST = 3  # fringes of the shortest baseline, which hold any emission that it sees
_FLAT = 0.01  # in ln ν; across less a continuum changes by under 1%, and needs no slope


def choose_imaging(
    sources: Sequence[PathLike],
    imaging: Imaging,
    is_sized: bool,
    threads: int,
    has_lines: bool = False,
) -> Choice:
    """The cell and the bands unless they are given, and the size unless it ``is_sized``."""
    with quietly(), Team(threads) as team:
        dataset = Dataset(sources, imaging)
        coverage = Coverage(dataset)
        if coverage.is_empty:
            return Choice(imaging, [])  # the run itself says why
        # The bands that can be filled depend on the grid, and the beam on the bands.
        grid = _grid(imaging, dataset.reach, coverage, is_sized)
        bands = Choice(grid.imaging, [])
        if not imaging.is_banded:
            bands = _filled_bands(sources, grid.imaging, coverage)
        if bands.imaging.nchan != imaging.nchan:
            banded = replace(imaging, nchan=bands.imaging.nchan)
            grid = _grid(banded, dataset.reach, coverage, is_sized)
        chosen = replace(imaging, imsize=grid.imaging.imsize, cell=grid.imaging.cell)
        reasons = grid.reasons
        if not is_sized:
            chosen, more = holding_sources(sources, chosen, team)
            reasons += more
        if not imaging.is_banded:
            chosen, more = resolving_lines(sources, chosen, team, has_lines)
            reasons += more
        if not chosen.is_banded:
            chosen = replace(chosen, nchan=bands.imaging.nchan, spw=bands.imaging.spw)
            reasons += bands.reasons
    return Choice(chosen, reasons)


def _grid(imaging: Imaging, reach: float, coverage: Coverage, is_sized: bool) -> Choice:
    """The weights, and so the beam, depend on the field. So the two are chosen in turns."""

    def with_cell(cell: float) -> Imaging:
        wanted = min(2 * reach / cell, largest)
        size = next(n for n in SIZES if n >= wanted)
        size = min(size, max(widest_image(cell), _LEAST_SIZE))
        return replace(imaging, cell=cell, imsize=imaging.imsize if is_sized else (size,))

    cell = imaging.cell or cell_for(coverage.longest)
    largest = USUAL_SIZE
    if not is_sized and _is_sparse(replace(imaging, imsize=(USUAL_SIZE,)), cell, coverage):
        broadest = _BROADEST / max(coverage.shortest * cell * ARCSEC, 1 / USUAL_SIZE)
        largest = min(max(_SPARSE_SIZE, math.ceil(broadest)), USUAL_SIZE)
    reasons = []
    while imaging.cell is None:
        beams = coverage.beams(with_cell(cell), cell)
        minor = cell * min((beam.minor for beam in beams), default=math.inf)
        if minor >= _PIXELS_PER_BEAM * cell:
            break
        cell = _rounded_down(minor / _PIXELS_PER_BEAM)
        reasons = [f"the beam is about {minor:.2g} arcsec across, so cell is {cell:g}arcsec"]
    chosen = with_cell(cell)
    if not is_sized and (size := chosen.imsize[0]) < USUAL_SIZE:
        reason = f"the primary beam ends {reach:.3g} arcsec from the centre"
        if size >= widest_image(cell):
            reason = "the image holds the whole sky"
        elif 2 * reach > size * cell:
            reason = "the coverage is too sparse for a larger image"
        reasons.append(f"{reason}, so imsize is {size}")
    return Choice(chosen, reasons)


def _is_sparse(imaging: Imaging, cell: float, coverage: Coverage) -> bool:
    """Whether that image has more beams than the data fix numbers."""
    beams = _beams_in_image(imaging, coverage.beams(imaging, cell))
    return 2 * coverage.filled_cells(imaging.shape[0], cell) < beams


def _rounded_down(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / step) * step:.2g}")


def _filled_bands(sources: Sequence[PathLike], imaging: Imaging, coverage: Coverage) -> Choice:
    """As many as usual, if each then has a sample for every beam of the image."""
    dataset = Dataset(sources, imaging)
    reasons = []
    is_empty = coverage.samples_in(dataset.bands) == 0
    # Among bands of one channel each, a few blank ones keep the frequencies evenly spaced.
    are_gaps = np.array_equal(dataset.bands.lower, dataset.bands.upper) and is_empty.mean() < 0.5
    if imaging.spw is None and is_empty.any() and not are_gaps:
        kept = tuple(_channels_with_data(ms, coverage.frequencies) for ms in dataset.sets)
        if len(kept) == len(sources) and all(kept):
            imaging = replace(imaging, spw=kept if len(kept) > 1 else kept[0])
            dataset = Dataset(sources, imaging)
            reasons.append(f"the other channels are flagged, so spw is {' and '.join(kept)}")
    channels = channels_of(dataset.sets)
    beams = _beams_in_image(imaging, coverage.beams(imaging, dataset.cell))

    def is_starved(count: int) -> bool:
        samples = coverage.samples_in(group_channels(*channels, count))
        return bool(np.any((samples > 0) & (samples < beams)))

    count = usual = len(dataset.bands.frequencies)
    while count > 1 and is_starved(count) and _follows_the_continuum(*channels, count - 1):
        count -= 1
    if count < usual:
        imaging = replace(imaging, nchan=count)
        reasons.append(f"the data are too few for more bands, so nchan is {count}")
    return Choice(imaging, reasons)


def _beams_in_image(imaging: Imaging, beams: Sequence[Beam]) -> float:
    areas = [BEAM_AREA * beam.major * beam.minor for beam in beams]
    return math.prod(imaging.shape) / float(np.median(areas)) if areas else 0.0


def _follows_the_continuum(frequencies: np.ndarray, widths: np.ndarray, count: int) -> bool:
    bands = group_channels(frequencies, widths, count)
    # A lone band has no neighbour from which to take a slope.
    widest = _WIDEST_BAND if count > 1 else _FLAT
    return bool(np.log(bands.upper / bands.lower).max() <= widest)


def _channels_with_data(ms: MeasurementSet, frequencies: np.ndarray) -> str:
    """In the notation of ``spw``."""
    items = []
    for window in ms.windows.values():
        runs = []
        flags = np.isin(window.frequencies, frequencies).tolist()
        for has_data, run in groupby(range(len(flags)), flags.__getitem__):
            channels = list(run)
            if has_data:
                runs.append(f"{channels[0]}~{channels[-1]}")
        if runs:
            items.append(f"{window.number}:{';'.join(runs)}")
    return ",".join(dict.fromkeys(items))

"""What the selected data hold, and the cube that they will give, as lines for the user."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from astropy.coordinates import Angle

from muffin_task.formats.casa_spelling import MJD_ZERO
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.options.imaging import Imaging
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.fourier.gridding import ARCSEC


def list_data(dataset: Dataset) -> Iterator[str]:
    for ms in dataset.sets:
        yield f"{ms.path}: {sum(part.rows for part in ms.parts.values()):,} rows of {ms.column}"
        yield f"  Time: {_describe_times(ms)}"
        for number, field in ms.fields.items():
            east, north = (Angle(angle, "rad") for angle in field.centre)
            longitude = east.wrap_at("360d").to_string("hourangle", precision=2, pad=True)
            latitude = north.to_string("deg", precision=1, pad=True, alwayssign=True)
            where = f"{field.frame} {longitude} {latitude}"
            yield f"  Field {number}, {field.name}: {where}; {_describe_scans(ms, number)}"
        for window in ms.windows.values():
            count, (low, high) = len(window.channels), np.sort(window.frequencies)[[0, -1]] / 1e6
            where = f"from {low:.7g} to {high:.7g}" if count > 1 else f"at {low:.7g}"
            yield (
                f"  Window {window.number}: {count} channel{'s' * (count > 1)} of "
                f"{window.widths[0] / 1e6:.4g} MHz, {where} MHz {window.frame}"
            )
    finest = 1 / (ARCSEC * max(ms.longest for ms in dataset.sets))
    yield f"Resolution: the finest fringe is {finest:.3g} arcsec"


def describe_cube(dataset: Dataset, imaging: Imaging) -> str:
    (height, width), cell, count = imaging.shape, dataset.cell, len(dataset.bands.frequencies)
    bands = f"{count} band{'s' * (count > 1)} of a continuum"
    if imaging.is_line_cube:
        bands = f"a line cube of {count} channel{'s' * (count > 1)} {dataset.spectral.name}".strip()
    robust = f" {imaging.robust or 0:g}" * imaging.weighting.startswith("briggs")
    return (
        f"{width} × {height} pixels of {cell:g} arcsec, {width * cell:.4g} arcsec wide; "
        f"{bands}; weighting {imaging.weighting}{robust}"
    )


def _describe_times(ms: MeasurementSet) -> str:
    """In the notation of ``timerange``, and rounded outwards so that it selects every row."""
    start = math.floor(min(part.start for part in ms.parts.values()))
    end = math.ceil(max(part.end for part in ms.parts.values()))
    return f"{_moment(start)}~{_moment(end)}, {(end - start) / 3600:.3g} hours"


def _moment(seconds: int) -> str:
    moment = np.datetime64(MJD_ZERO, "s") + np.timedelta64(seconds, "s")
    return str(moment).replace("-", "/").replace("T", "/")


def _describe_scans(ms: MeasurementSet, field: int) -> str:
    parts = (part for (code, _), part in ms.parts.items() if ms.setups[code].number == field)
    scans = {scan for part in parts for scan in part.scans}
    return f"scan{'s' * (len(scans) > 1)} {_as_runs(scans)}"


def _as_runs(numbers: Iterable[int]) -> str:
    """In the notation of ``scan``."""
    ordered = np.array(sorted(numbers))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return ",".join(f"{run[0]}~{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)

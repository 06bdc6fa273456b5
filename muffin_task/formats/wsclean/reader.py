"""WSClean's files of one channel and polarisation each, stacked into a cube."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.agreement import check_same_grid
from muffin_task.formats.coordinates import STOKES_CODES, SpectralAxis
from muffin_task.formats.cube import Cube
from muffin_task.formats.fits.reader import open_fits

logger = logging.getLogger(__name__)

_POLARISATION = rf"(?:{'|'.join(STOKES_CODES)})i?"
_KIND = r"(?:-(?P<kind>[a-z][a-z-]*))?\.(?i:fits)(?:\.gz)?"
_NAMES = (
    re.compile(rf"(?P<run>.*)-(?P<channel>\d{{4,}}|MFS)(?:-(?P<pol>{_POLARISATION}))?{_KIND}"),
    # A run of one channel leaves the number out.
    re.compile(rf"(?P<run>.*)(?P<channel>)-(?P<pol>{_POLARISATION}){_KIND}"),
)


@dataclass(frozen=True)
class _Member:
    path: Path
    series: tuple[Path, str, str | None]
    channel: str
    polarisation: str | None


def open_wsclean(pattern: str, paths: Sequence[Path]) -> Cube:
    """Stack the files that `pattern` matched, in the order of their channel numbers."""
    members = [_parse_name(pattern, path) for path in paths]
    if "MFS" not in Path(pattern).name or any(member.channel != "MFS" for member in members):
        members = [member for member in members if member.channel != "MFS"]
    if not members:
        raise InputError(f"{pattern} matches only MFS images, which are averages over the bands")
    for member in members:
        if member.series != members[0].series:
            raise InputError(
                f"{pattern} mixes different runs or kinds of image, such as {members[0].path} "
                f"and {member.path}"
            )

    planes = _open_planes(pattern, members)
    channels = sorted({channel for channel, _ in planes})
    stokes = tuple(sorted({name for _, name in planes}, key=lambda name: abs(STOKES_CODES[name])))
    if missing := [(c, name) for c in channels for name in stokes if (c, name) not in planes]:
        raise InputError(f"{pattern} has no {missing[0][1]} image of channel {missing[0][0]}")
    if gaps := channels[-1] - channels[0] + 1 - len(channels):
        logger.warning("%s skips %d channel numbers between its first and last", pattern, gaps)

    by_stokes = [[planes[channel, name] for channel in channels] for name in stokes]
    first = by_stokes[0][0]
    for plane in planes.values():
        check_same_grid(first, plane)
    coordinates = replace(
        first.coordinates,
        spectral=_stack_bands(pattern, by_stokes[0]),
        stokes=stokes,
        outer_axes=("band", "stokes"),
    )
    return Cube(
        name=pattern,
        paths=tuple(plane.paths[0] for row in by_stokes for plane in row),
        shape=(len(channels), *first.shape[1:]),
        unit=first.unit,
        coordinates=coordinates,
        fill=partial(_fill, by_stokes),
    )


def has_wsclean_name(path: Path) -> bool:
    return any(form.fullmatch(path.name) for form in _NAMES)


def _parse_name(pattern: str, path: Path) -> _Member:
    for form in _NAMES:
        if name := form.fullmatch(path.name):
            series = (path.parent, name["run"], name["kind"])
            return _Member(path, series, name["channel"], name["pol"])
    raise InputError(
        f"{pattern} matches {path}, which is not named like WSClean's NAME-0000-dirty.fits"
    )


def _open_planes(pattern: str, members: Sequence[_Member]) -> dict[tuple[int, str], Cube]:
    planes: dict[tuple[int, str], Cube] = {}
    for member in members:
        plane = open_fits(member.path)
        if plane.shape[0] > 1 or len(plane.stokes) > 1:
            raise InputError(f"{pattern} matches {member.path}, which holds more than one plane")
        name = member.polarisation or plane.stokes[0]
        if name not in STOKES_CODES:
            raise InputError(f"{pattern} matches {member.path}, the imaginary part of an image")
        key = (int(member.channel) if member.channel.isdigit() else 0, name)
        if key in planes:
            raise InputError(
                f"{pattern} matches two files of one plane: {planes[key].name} and {plane.name}"
            )
        planes[key] = plane
    return planes


def _stack_bands(pattern: str, planes: Sequence[Cube]) -> SpectralAxis:
    first = planes[0].coordinates.spectral
    if len(planes) == 1:
        return first
    known = [plane.frequencies[0] for plane in planes if plane.frequencies is not None]
    if len(known) < len(planes):
        return SpectralAxis(frame_cards=first.frame_cards)
    steps = np.diff(known)
    if not ((steps > 0).all() or (steps < 0).all()):
        logger.warning(
            "the frequencies of %s are out of order; are some files left from an earlier run?",
            pattern,
        )
    return SpectralAxis.from_frequencies(np.array(known), first.frame_cards)


def _fill(
    by_stokes: Sequence[Sequence[Cube]], out: np.ndarray, stokes_index: int, bands: range
) -> None:
    for index, band in enumerate(bands):
        by_stokes[stokes_index][band].fill(out[index : index + 1], 0, range(1))

"""Quick dirty images, which tell whether the defaults would cut off the field or smear a line."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.deconvolution.protocol import Cycle
from muffin_task.errors import InputError, ScratchError
from muffin_task.formats.opening import PathLike
from muffin_task.options.imaging import Imaging
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset, widest_image
from muffin_task.visibilities.fourier.gridding import ARCSEC
from muffin_task.visibilities.holding.spool import Spool
from muffin_task.visibilities.imager import Imager
from muffin_task.visibilities.samples import Samples
from muffin_task.visibilities.spectral.bands import distinct_channels
from muffin_task.visibilities.spectral.spectral_frame import channels_of

SIZES = (64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096)
USUAL_SIZE = 512  # only sources call for more
MOST_VOXELS = 1 << 27  # that are chosen unasked; they take some 6 GB
MOST_SAMPLES = 1 << 23  # in a look; they fit in the usual cache
_NARROW = 0.02  # of the frequency; across less a continuum is flat, and a line wants velocities
_WIDE_LOOK, _LINE_LOOK = 1024, 128  # pixels on a side
_LINE_BANDS = range(16, 257)  # with fewer, a line cannot be told from a bending continuum
_SIGNIFICANT = 8.0  # σ
_FAINTEST_SOURCE, _FAINTEST_LINE = 0.02, 0.1  # of the peak; less may be an error of the look
_CLEAN_STEPS, _CLEAN_GAIN = 500, 0.5
_WIDEST = 0.6  # radians; across more, the w term leaves no one PSF to clean a look with
_AROUND = 48  # pixels
_MARGIN = 0.95  # of the image, within which the sources must lie


class Choice(NamedTuple):
    imaging: Imaging
    reasons: list[str]  # for what differs from the plain defaults


def holding_sources(sources: Sequence[PathLike], imaging: Imaging, team: Team) -> Choice:
    """A larger image, if there are sources beyond this one."""
    dataset = Dataset(sources, imaging)
    cell, bands, least = dataset.cell, len(dataset.bands.frequencies), imaging.shape[0]
    # A table may misstate the dishes, and a simulation have no primary beam.
    span = max(2 * dataset.reach, USUAL_SIZE * cell)
    span = min(span, SIZES[-1] * cell, _WIDEST / ARCSEC)
    side = min(_WIDE_LOOK, 2 * math.ceil(span / cell / 2))
    if side <= least or not (look := _look(sources, imaging, side, span / side, 1, team)):
        return Choice(imaging, [])
    offset = float(_farthest_source(look) * span / side)
    if (needed := 2 * offset / cell / _MARGIN) <= least:
        return Choice(imaging, [])
    allowed = [n for n in SIZES if n**2 * bands <= MOST_VOXELS and n <= widest_image(cell)]
    size = max(next((n for n in allowed if n >= needed), max(allowed, default=least)), least)
    reason = f"there are sources up to {offset:.3g} arcsec from the centre, so imsize is {size}"
    reason += f"; it would take {math.ceil(needed)} to hold them all" * (size < needed)
    return Choice(replace(imaging, imsize=(size,)), [reason])


def _farthest_source(look: Cycle) -> int:
    """In pixels along either axis. Högbom's CLEAN tells sources from the sidelobes of others."""
    image, psf, side = np.nan_to_num(look.residual[0]), look.psf[0], look.residual.shape[1]
    is_open, farthest = image != 0, 0
    seen, least = is_open[::3, ::3].copy(), _FAINTEST_SOURCE * np.abs(image).max()
    for _ in range(_CLEAN_STEPS * bool(seen.any())):
        y, x = divmod(int(np.abs(image * is_open).argmax()), side)
        if (peak := abs(image[y, x]) * is_open[y, x]) <= max(
            least, _SIGNIFICANT * robust_rms(image[::3, ::3][seen])
        ):
            break
        # The w term leaves the distant sidelobes of a bright source, but among others as high.
        around = np.s_[max(y - _AROUND, 0) : y + _AROUND, max(x - _AROUND, 0) : x + _AROUND]
        if peak <= _SIGNIFICANT * robust_rms(image[around]):
            is_open[around] = False
            continue
        farthest = max(farthest, abs(y - side // 2), abs(x - side // 2))
        image -= _CLEAN_GAIN * image[y, x] * psf[side - y : 2 * side - y, side - x : 2 * side - x]
    return farthest


def resolving_lines(
    sources: Sequence[PathLike], imaging: Imaging, team: Team, is_asked: bool
) -> Choice:
    """A band for each channel, if the spectrum has a line or that ``is_asked``."""
    dataset = Dataset(sources, imaging)
    frequencies, widths = channels_of(dataset.sets)
    channels = len(distinct_channels(frequencies, widths)[0])
    most = max(MOST_VOXELS // math.prod(imaging.shape), 1)
    count, span = min(channels, _LINE_BANDS[-1]), float(np.ptp(frequencies))
    is_narrow = bool(span < _NARROW * frequencies.mean() and widths.all())
    reason = "lines are wanted, so "
    if not is_asked:
        if count not in _LINE_BANDS or min(count, most) <= len(dataset.bands.frequencies):
            return Choice(imaging, [])
        cell = max(max(imaging.shape) / _LINE_LOOK, 1) * dataset.cell
        look = _look(sources, imaging, _LINE_LOOK, cell, count, team)
        if look is None or not _has_line(look, is_narrow):
            return Choice(imaging, [])
        reason = "the spectrum has a line, or interference, so "
    if is_narrow:
        width = math.ceil(round(span / widths[0] + 1) / most)
        return Choice(replace(imaging, width=str(width)), [f"{reason}width is {width}"])
    count = min(count, most)
    return Choice(replace(imaging, nchan=count), [f"{reason}nchan is {count}"])


def _has_line(look: Cycle, is_flat: bool) -> bool:
    """Whether any pixel stands out from its continuum."""
    assert look.weights is not None
    cube, psf = (np.nan_to_num(c[look.weights > 0]) for c in (look.residual, look.psf[:, ::2, ::2]))
    if len(cube) < _LINE_BANDS[0]:
        return False

    def excess(cube: np.ndarray) -> np.ndarray:
        if is_flat:
            return np.abs(cube - np.median(cube, axis=0))
        return np.abs(cube - ndimage.median_filter(cube, (9, 1, 1), mode="nearest"))

    # A median often is the value itself, so the noise comes from the steps between bands.
    noise = robust_rms(np.diff(cube, axis=0), axes=2) / 2**0.5
    noise = np.maximum(np.r_[noise[0], noise], np.r_[noise, noise[-1]])
    # The sidelobes of a continuum move from band to band, and those of two sources may add up.
    part = max(_FAINTEST_LINE, 2 * excess(psf).max())
    least = np.maximum(_SIGNIFICANT * noise, part * np.abs(cube.mean(axis=0)).max())
    return bool(np.any(excess(cube).max(axis=(1, 2)) > least))


def _look(
    sources: Sequence[PathLike], imaging: Imaging, side: int, cell: float, bands: int, team: Team
) -> Cycle | None:
    """From the baselines that suit those pixels. None if there are none."""
    imaging = replace(imaging, imsize=(side,), cell=cell, weighting="briggs", robust=0, taper=None)
    imaging = replace(imaging, nchan=bands, start=None, width=None)
    try:
        dataset, share = Dataset(sources, imaging), Share(bands)
        with closing(Spool(1e6 * imaging.cache, None)) as spool:
            samples = Samples(dataset, imaging, dataset.stokes[0], share, spool, team, MOST_SAMPLES)
            return Imager(dataset, samples, np.dtype("float32"), share, team).first_cycle(None)
    except ScratchError:
        raise
    except InputError:
        return None  # the run itself names whatever else is wrong with the data

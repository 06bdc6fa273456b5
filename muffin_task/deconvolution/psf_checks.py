"""Whether a cube is a usable PSF, and where its centre is."""

import itertools
import logging
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.errors import InputError
from muffin_task.operators.convolution import Psf, Shape
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team, on_spare_threads

logger = logging.getLogger(__name__)

_SYMMETRY_REACH = 32  # pixels from the centre; farther out, wide-field terms break the symmetry
_SILENT = 1e-5  # of the peak; a PSF that ends below this is as good as whole
_ROUNDING = 16  # in units of the last place


class PsfTraits(NamedTuple):
    """Of all bands, for an image of some size."""

    beam: float  # the FWHM, in pixels, of a round beam with the area of a typical main lobe
    is_even: bool  # it reaches across the image, and is symmetric to within rounding
    is_cut_off: bool  # it ends within the image, and is not as good as zero there


def inspect_psf(planes: np.ndarray, share: Share) -> Psf:
    """Find the peak that the bands share. A band that is all zero or NaN is flagged."""
    found = on_spare_threads(lambda band: _peak(planes[band]), range(len(planes)))
    peaks = [peak for own in share.ranks.gather(found) for peak in own]
    centres = {centre for centre, value in peaks if value != 0}
    for band, (_, value) in enumerate(peaks):
        if value < 0:
            raise InputError(f"the PSF of band {band} has a negative peak, so it is not a PSF")
    if len(centres) > 1:
        first, second = sorted(centres)[:2]
        raise InputError(
            f"the PSF peaks at different pixels in different bands, such as (y, x) = {first} and "
            f"{second}, so it is not a PSF"
        )
    middle = _middle(planes[0])
    centre = centres.pop() if centres else middle
    if centre != middle:
        logger.warning(
            "the PSF peaks at (y, x) = %s, not at %s; the peak is taken as its centre",
            centre,
            middle,
        )
    return Psf(planes, centre, np.array([value for _, value in peaks[share.slice]]))


def traits_of(psf: Psf, shape: Shape, dtype: np.dtype, share: Share, team: Team) -> PsfTraits:
    live, spans = np.flatnonzero(psf.peaks).tolist(), psf.spans(shape)

    def is_odd(band: int) -> bool:
        plane = psf.window(
            band, range(1 - shape[0], shape[0]), range(1 - shape[1], shape[1]), dtype
        )
        odd = plane[: shape[0]] - plane[::-1, ::-1][: shape[0]]
        return bool(max(odd.max(), -odd.min()) > _ROUNDING * np.finfo(dtype).eps)

    def is_loud(band: int) -> bool:
        edges = psf.planes[band][[0, -1]], psf.planes[band][:, [0, -1]]
        return bool(max(np.abs(_finite(e)).max() for e in edges) > _SILENT * psf.peaks[band])

    return PsfTraits(
        beam_width(psf, shape, share),
        spans and not share.any(team.map(is_odd, live)),
        not spans and share.any(list(map(is_loud, live))),
    )


def beam_width(psf: Psf, shape: Shape, share: Share) -> float:
    """See `PsfTraits.beam`."""
    sample = share.sample(np.flatnonzero(share.gather(psf.peaks)), 16)
    areas = [_lobe_area(psf, band, shape) for band in sample]
    return float(np.sqrt(4 / np.pi * share.median(areas)))


def _lobe_area(psf: Psf, band: int, shape: Shape, side: int = 64) -> int:
    window = psf.central(band, (min(side, shape[0]), min(side, shape[1])), np.dtype(float))
    labels, _ = ndimage.label(window >= 0.5)
    lobe = labels == labels.flat[window.argmax()]
    is_cut = side < max(shape) and (lobe[[0, -1]].any() or lobe[:, [0, -1]].any())
    return _lobe_area(psf, band, shape, 4 * side) if is_cut else int(lobe.sum())


def refuse_swapped(dirty: np.ndarray, psf: np.ndarray, share: Share) -> None:
    """Judged on the first band that is blank in neither."""
    pairs = (pair for pair in zip(dirty, psf, strict=True) if all(_peak(p)[1] for p in pair))
    verdicts = share.gather([_is_more_like_a_psf(*pair) for pair in itertools.islice(pairs, 1)])
    if verdicts[:1].any():
        raise InputError(
            "the dirty cube and the PSF look swapped: the first is centred and symmetric like a "
            "PSF, and the second is not. Give the dirty cube first"
        )


def _is_more_like_a_psf(plane: np.ndarray, other: np.ndarray) -> bool:
    """A PSF peaks in its middle and is symmetric about it, which a real sky hardly is."""
    (centre, peak), (other_centre, other_peak) = _peak(plane), _peak(other)
    if peak < 0 or centre != _middle(plane):
        return False
    only_unit_peak = abs(peak - 1) < 1e-4 < abs(other_peak - 1)
    if only_unit_peak and other_centre != _middle(other):
        return True
    margin, rounding = 1 if only_unit_peak else 10, 1e-5
    return asymmetry(other, other_centre) > margin * asymmetry(plane, centre) + rounding


def asymmetry(plane: np.ndarray, centre: tuple[int, int]) -> float:
    """The norm of the odd part about ``centre``, relative to the whole."""
    reach = [min(c, n - 1 - c, _SYMMETRY_REACH) for c, n in zip(centre, plane.shape, strict=True)]
    core = plane[tuple(slice(c - r, c + r + 1) for c, r in zip(centre, reach, strict=True))]
    core = _finite(core).astype(float) / plane[centre]
    return float(np.sqrt(np.sum((core - core[::-1, ::-1]) ** 2) / np.sum(core**2)) / 2)


def _middle(plane: np.ndarray) -> tuple[int, int]:
    return plane.shape[0] // 2, plane.shape[1] // 2


def _finite(plane: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(plane), plane, np.float32(0))


def _peak(plane: np.ndarray) -> tuple[tuple[int, int], float]:
    """Place and value of the largest magnitude. The middle wins a tie with a grating lobe."""
    if not np.isfinite([high := plane.max(), low := plane.min()]).all():
        return _peak(_finite(plane))
    y, x = divmod(int(plane.argmax() if high >= -float(low) else plane.argmin()), plane.shape[1])
    if plane[_middle(plane)] >= (1 - 1e-4) * abs(plane[y, x]):
        y, x = _middle(plane)
    return (y, x), float(plane[y, x])

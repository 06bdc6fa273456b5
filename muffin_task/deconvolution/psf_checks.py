"""Whether a cube is a usable PSF, and where its centre is."""

import itertools
import logging

import numpy as np

from muffin_task.errors import InputError
from muffin_task.operators.convolution import Psf
from muffin_task.runtime.share import Share

logger = logging.getLogger(__name__)

_SYMMETRY_REACH = 32  # pixels from the centre; farther out, wide-field terms break the symmetry


def inspect_psf(planes: np.ndarray, share: Share) -> Psf:
    """Find the peak that the bands share. A band that is all zero or NaN is flagged."""
    peaks = [peak for own in share.ranks.gather(list(map(_peak, planes))) for peak in own]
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
    plane = _finite(plane)
    y, x = divmod(int(np.abs(plane).argmax()), plane.shape[1])
    if plane[_middle(plane)] >= (1 - 1e-4) * abs(plane[y, x]):
        y, x = _middle(plane)
    return (y, x), float(plane[y, x])

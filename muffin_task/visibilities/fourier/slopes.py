"""How a model's spectrum changes within each band, as the neighbouring bands tell."""

import numpy as np

from muffin_task.runtime.share import Share

# No continuum is steeper: dust rises as ν⁴ at most, and the oldest plasma falls about as fast.
_STEEPEST = 6.0


def band_slopes(
    cube: np.ndarray, frequencies: np.ndarray, live: np.ndarray, share: Share
) -> np.ndarray:
    """dS/d(ln ν) of each source in this rank's bands, and 0 in those without data.

    ``frequencies`` are of all bands, and ``live`` indexes those with data. All ranks must call it.

    Notes
    -----
    The indices towards the live bands on either side are combined by their harmonic mean, which
    is van Leer's limiter: it is exact for a power law, 0 at a peak or a trough, and hardly moved
    by a jump on one side. A change of sign, or an index that no continuum has, gives no slope.
    """
    slopes, planes = np.zeros_like(cube), _with_neighbours(cube, live, share)
    for place, band in enumerate(live.tolist()):
        others = [n for n in live[max(place - 1, 0) : place + 2].tolist() if n != band]
        if band not in share.own or not others:
            continue
        lit = planes[band] != 0
        fluxes = planes[band][lit].astype(float)
        indices = [
            _index(planes[n][lit] / fluxes, frequencies[n] / frequencies[band]) for n in others
        ]
        below, above = indices[0], indices[-1]  # the same at either end
        product = below * above
        index = np.divide(2 * product, below + above, out=np.zeros_like(fluxes), where=product > 0)
        slopes[band - share.own.start][lit] = index * fluxes
    return slopes


def _index(flux_ratios: np.ndarray, frequency_ratio: float) -> np.ndarray:
    logs = np.log(flux_ratios, out=np.zeros_like(flux_ratios), where=flux_ratios > 0)
    index = logs / np.log(frequency_ratio)
    return np.where(np.abs(index) <= _STEEPEST, index, 0)


def _with_neighbours(cube: np.ndarray, live: np.ndarray, share: Share) -> dict[int, np.ndarray]:
    """This rank's planes by band, and the nearest live one beyond each end of its run."""
    planes = dict(zip(share.own, cube, strict=True))
    outgoing, incoming = [], []
    for pair in zip(live[:-1].tolist(), live[1:].tolist(), strict=True):
        for mine, theirs in (pair, pair[::-1]):
            if mine in share.own and theirs not in share.own:
                planes[theirs] = np.empty(cube.shape[1:], cube.dtype)
                outgoing.append((share.owner(theirs), np.ascontiguousarray(planes[mine])))
                incoming.append((share.owner(theirs), planes[theirs]))
    share.ranks.exchange(outgoing, incoming)
    return planes

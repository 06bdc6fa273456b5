"""The model in bands that have no data."""

import numpy as np

from muffin_task.runtime.share import Share


def interpolate_flagged(
    model: np.ndarray, live: np.ndarray, frequencies: np.ndarray | None, share: Share
) -> None:
    """Set each from the nearest live band on either side. ``live`` indexes all bands.

    The spectral prior alone would get there too slowly for bright sources.
    """
    places = np.arange(share.bands) if frequencies is None else np.log(frequencies)
    live = live[np.argsort(places[live])]
    flagged = np.setdiff1d(range(share.bands), live)
    gaps = np.searchsorted(places[live], places[flagged])
    for gap in np.unique(gaps).tolist():
        ends = live[[max(gap - 1, 0), min(gap, len(live) - 1)]].tolist()
        own_ends = ([model[b - share.own.start]] if b in share.own else [] for b in ends)
        low, high = (share.add(planes, model.shape[1:]) for planes in own_ends)
        for band in set(flagged[gaps == gap].tolist()) & set(share.own):
            part = np.interp(places[band], places[ends], [0, 1])
            model[band - share.own.start] = (1 - part) * low + part * high

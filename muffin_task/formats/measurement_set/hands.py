"""Which correlations of a column hold any data."""

import logging
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.formats.measurement_set.rows import cells, row_weights
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.formats.tables import selected

logger = logging.getLogger(__name__)

_GLANCE = 64  # rows, which as a rule show that both hands have values


def live_hands(
    windows: Mapping[int, Window],
    row_groups: Callable[[Window], Generator[Any, None, None]],
    column: str,
    has_spectrum: bool,
) -> dict[int, np.ndarray]:
    """By correlation, for each window that is not wholly flagged."""
    found: dict[int, np.ndarray] = {}
    for number, window in windows.items():
        hands = window.recipe("I") != 0
        for rows in _with_glances(row_groups(window)):
            is_open = cells(rows, "FLAG", window.channels, window)[0] == 0
            if not is_open.any():
                continue
            is_open &= np.abs(cells(rows, column, window.channels, window)[0]) > 0
            # Weights that are all zero say nothing of the hands.
            if not has_spectrum and (has_weight := row_weights(rows, window) > 0).any():
                is_open &= has_weight
            found[number] = found.get(number, False) | is_open.any(axis=(0, 1))
            if found[number][hands].all() and found[number].any():
                break
    return found


def is_empty(live: Mapping[int, np.ndarray]) -> bool:
    return bool(live) and not any(hands.any() for hands in live.values())


def with_lone_hands(
    windows: Mapping[int, Window], live: Mapping[int, np.ndarray], path: Path
) -> dict[int, Window]:
    """Those windows in which one hand has no data, so that the other stands for Stokes I."""
    lone = {}
    for number, is_live in live.items():
        window = windows[number]
        hands = window.recipe("I") != 0
        if (hands & is_live).any() and (hands & ~is_live).any():
            dead = np.array(window.correlations)[hands & ~is_live]
            lone[number] = replace(window, dead=tuple(dead.tolist()))
    if lone:
        logger.warning(
            "one hand has no data in spw %s of %s, so the other stands for Stokes I. That is "
            "wrong by a source's polarisation",
            ",".join(str(window.number) for window in lone.values()),
            path,
        )
    return lone


def _with_glances(groups: Generator[Any, None, None]) -> Iterator[Any]:
    """Each table of rows, after a few of them."""
    # Python 3.10 keeps an abandoned frame until it collects garbage, and so the table open.
    with closing(groups):
        for rows in groups:
            with selected(rows, np.arange(0, rows.nrows(), 1 + rows.nrows() // _GLANCE)) as few:
                yield few
            yield rows

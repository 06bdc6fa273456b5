"""Writing the visibilities, with their gains removed, to the Measurement Sets."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.formats.measurement_set.corrected_column import CorrectedColumn
from muffin_task.formats.measurement_set.new_columns import staging
from muffin_task.formats.measurement_set.rows import cells
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.runtime.ranks import Ranks
from muffin_task.visibilities.selfcal.gains import Gains


def save_corrected(
    columns: Sequence[CorrectedColumn], gains: Mapping[Path, Gains], ranks: Ranks
) -> None:
    """The root writes every selected row and channel, flagged or not."""
    with staging(columns, ranks):
        for column in columns if ranks.is_root else ():
            ms = column.ms
            for window in ms.windows.values():
                correct = partial(_corrected, ms.column, window, gains.get(ms.path))
                column.write(window, np.arange(len(window.channels)), correct)


def _corrected(
    source: str, window: Window, gains: Gains | None, rows: Any, _: np.ndarray
) -> np.ndarray:
    values = cells(rows, source, window.channels, window)[0]
    if gains is None:
        return values
    pairs = np.column_stack([rows.getcol("ANTENNA1"), rows.getcol("ANTENNA2")])
    factors = gains.of(rows.getcol("TIME"), pairs, window.frequencies[None])
    return np.asarray(values / factors[..., None])

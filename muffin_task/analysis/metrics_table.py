"""The table of a comparison, as cells for the terminal and for the report."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Column(NamedTuple):
    title: str  # may name a unit among the figures
    value: Callable[[Mapping[str, Any]], float | None]
    form: str
    best: Callable[[list[float]], float] | None


def _cube_rms(figures: Mapping[str, Any]) -> float:
    return float(np.sqrt(np.nanmean(np.square(figures["residual_rms"]))))


# The lowest residual is not marked as best: fitting the noise lowers it too.
_COLUMNS = (
    Column("SNR, dB", lambda m: m.get("snr"), ".1f", max),
    Column("SNR at the beam, dB", lambda m: m.get("snr_at_beam"), ".1f", max),
    Column("WMSE", lambda m: m.get("wmse"), ".2e", min),
    Column("Residual rms, {unit}", _cube_rms, ".3g", None),
    Column("Rms of its mean, {unit}", lambda m: m["mean_residual_rms"], ".3g", None),
    Column("Mean flux, {flux_unit}", lambda m: float(np.mean(m["flux"])), ".4g", None),
    Column("Seconds", lambda m: m["seconds"], ".1f", min),
    Column("Memory, MB", lambda m: m["peak_memory"] and m["peak_memory"] / 1e6, ".0f", min),
)


def cells(metrics: Mapping[str, Mapping[str, Any]]) -> list[list[tuple[str, bool]]]:
    """Rows of text and whether it is the best of its column, starting with the titles."""
    columns = [[("Method", False), *((name, False) for name in metrics)]]
    for column in _COLUMNS:
        values = [column.value(figures) for figures in metrics.values()]
        if known := [value for value in values if value is not None]:
            best = column.best(known) if column.best and len(known) > 1 else np.nan
            texts = [("–" if v is None else format(v, column.form), v == best) for v in values]
            title = column.title.format_map(next(iter(metrics.values())))
            columns.append([(title, False), *texts])
    return [list(row) for row in zip(*columns, strict=True)]


def as_text(metrics: Mapping[str, Mapping[str, Any]]) -> str:
    """One line for each figure, which fits a terminal."""
    lines = [[text for text, _ in line] for line in zip(*cells(metrics), strict=True)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        line[0].ljust(widths[0])
        + "".join(text.rjust(w + 3) for text, w in zip(line[1:], widths[1:], strict=True))
        for line in lines
    )

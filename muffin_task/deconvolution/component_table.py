"""The list of compact components that a result holds."""

from typing import Any

import numpy as np

_PLACES = ("x", "y", "x_error", "y_error", "ra", "dec", "ra_error", "dec_error")
SHAPE = ("major", "minor", "angle")


def blank_table(count: int, bands: int) -> np.recarray:
    """A row for each component, as a point in the image with all else NaN; see docs/files.md."""
    columns: list[Any] = [(name, float) for name in _PLACES]
    columns += [(name, float, (bands,)) for name in ("flux", "flux_error")]
    columns += [("alpha", float), ("alpha_error", float)]
    columns += [(name + suffix, float) for suffix in ("", "_error") for name in SHAPE]
    table = np.recarray(count, [*columns, ("outside", bool)])
    for name in table.dtype.names or ():
        table[name] = 0 if name in (*SHAPE, "outside") else np.nan
    return table


def completed(stored: np.ndarray) -> np.recarray:
    """With any columns that the release which stored it lacked."""
    table = blank_table(*stored["flux"].shape)
    for name in stored.dtype.names or ():
        table[name] = stored[name]
    return table


def fit_indices(table: np.recarray, frequencies: np.ndarray) -> None:
    """Fill in α of S ∝ ν^α, by least squares on the fluxes, whose noise may make some negative."""
    usable = np.isfinite(table.flux_error) & (table.flux_error > 0)
    if len(np.unique(frequencies[known := usable.any(axis=0)])) < 2:
        return
    logs = np.log(frequencies[known] / frequencies[known].mean())
    errors = np.where(usable, table.flux_error, np.inf)[:, known]
    fluxes, alpha = np.where(usable, table.flux, 0)[:, known] / errors, np.zeros(len(table))
    reach = 1 / np.ptp(logs)  # a step changes the ratio of the outermost bands by e at most
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(20):
            shape = np.exp(alpha[:, None] * logs) / errors
            power = np.sum(shape**2, axis=1, keepdims=True)
            fitted = shape * np.sum(shape * fluxes, axis=1, keepdims=True) / power
            slope = fitted * (logs - np.sum(shape**2 * logs, axis=1, keepdims=True) / power)
            curvature = np.sum(slope**2, axis=1)
            step = np.sum(slope * (fluxes - fitted), axis=1) / curvature
            alpha += np.clip(step, -reach, reach)
        # A spectrum that is all in an outermost band has no index, and the steps never end.
        settled = np.abs(step) < 0.01 * curvature**-0.5
        settled &= (np.abs(alpha) < 10 * reach) & (usable.sum(axis=1) > 1)
        table["alpha"] = np.where(settled, alpha, np.nan)
        table["alpha_error"] = np.where(settled, curvature**-0.5, np.nan)

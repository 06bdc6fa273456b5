"""State as plain data: a tree of JSON values and arrays, which any number of ranks can share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

# Its values are JSON values, arrays that all ranks have alike, `ByBand`s and further states.
State = dict[str, Any]
# A state after `unwrap`.
Saved = Mapping[str, Any]


@dataclass(frozen=True)
class ByBand:
    """An array of which each rank has its own bands, along ``axis``."""

    values: np.ndarray
    axis: int = 0


def with_bands(state: Any, change: Callable[[np.ndarray], np.ndarray]) -> Any:
    """With that change to the array of each `ByBand`."""
    if isinstance(state, dict):
        return {name: with_bands(value, change) for name, value in state.items()}
    return ByBand(change(state.values), state.axis) if isinstance(state, ByBand) else state


def unwrap(state: Any) -> Any:
    """With the bare array in place of each `ByBand`."""
    if isinstance(state, dict):
        return {name: unwrap(value) for name, value in state.items()}
    return state.values if isinstance(state, ByBand) else state

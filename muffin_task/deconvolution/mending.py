"""What the major loop must know of visibilities whose faults are mended as the model improves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from muffin_task.deconvolution.levels import Levels, levels_of
from muffin_task.deconvolution.norms import weighted_sum
from muffin_task.deconvolution.protocol import Cycle
from muffin_task.runtime.share import Share

# The first two models for gains stop at these parts of the dirty image's peak. Sky that they lack
# comes back in the next cycle, but errors that they take for sky leave only slowly.
_DEPTHS = 0.3, 0.01
_MISLED = 0.7  # a change by this part of the residual's rms makes the deconvolver start afresh
_UNSTEADY = 0.2  # and one by this part, in the mean of the bands, calls for another cycle
_MOVED, _MOVED_PART = 2.0, 0.01  # as does one of a pixel, by so many σ plus this part of its sky
UNSETTLED = (
    "the gains had not settled in the last major cycle, so faint structure may be false and the "
    "flux of extended emission wrong; raise nmajor"
)


class Mending(Protocol):
    has_changed: bool  # whether the last residual is of other data than the one before
    solves_gains: bool
    is_rough: bool  # the loop says so of the next model, whose gains must then earn more trust

    def psf(self) -> np.ndarray:
        """That of the last residual."""


def is_unsteady(surprise: Levels, residual: Levels) -> bool:
    return surprise.mean_rms > _UNSTEADY * residual.mean_rms


def has_moved(share: Share, counted: np.ndarray, cubes: Sequence[np.ndarray], noise: float) -> bool:
    """The rms would not show a faint source that is still getting its flux back from the gains.

    ``cubes`` are the residual, the one that was expected, and the dirty cube.
    """
    weights = counted / max(np.count_nonzero(share.gather(counted)), 1)
    now, expected, sky = (weighted_sum(share, cube, weights) for cube in cubes)
    return bool(np.any(np.abs(now - expected) > _MOVED * noise + _MOVED_PART * np.abs(sky)))


def held_back(share: Share, cycle: Cycle, dirty: np.ndarray) -> Cycle:
    """One that may defer does so at its depth, as if the PSF were no better."""
    if cycle.number > len(_DEPTHS):
        return cycle
    none = np.zeros(len(dirty), bool)
    first, now = (levels_of(share, none, cube).peak for cube in (dirty, cycle.residual))
    depth = min(_DEPTHS[cycle.number - 1] * first / (now or 1), _DEPTHS[0])
    return replace(cycle, psf_error=max(cycle.psf_error, depth))


def is_rough(cycles: Sequence[dict[str, Any]], stop_reason: str) -> bool:
    """Whether the model that follows those cycles stopped at the first of the depths."""
    return not cycles and stop_reason == "deferred"


def was_mended(cycles: Sequence[dict[str, Any]]) -> bool:
    """Whether the data changed so much after the last model that another is due."""
    return bool(cycles and cycles[-1].get("mended", 0) > 0)


def is_misled(cycles: Sequence[dict[str, Any]]) -> bool:
    """Whether the last model went deep into faults that have been mended since."""
    last = cycles[-1] if cycles else {}
    return bool(last.get("mended", 0) > _MISLED and last["stop_reason"] != "deferred")

"""The step of a dual variable of an ℓ1 norm, shared by the spatial and the spectral prior.

With c the coefficients of the image and u the dual variable::

    ũ = clip(u + step · c, ±bound · weights)
    c ← ũ + extrapolation · (ũ − u)        # what is synthesised next
    u ← u + relaxation · (ũ − u)

State comes in *tracks*. Track 0 is the iteration itself. Any others are its derivatives, which
take the same linear steps, with the sides at which track 0 was clipped in place of the clip.
"""

from typing import NamedTuple

import numpy as np

from .jit import kernel


class DualStep(NamedTuple):
    step: float
    bound: float
    extrapolation: float = 0.0
    relaxation: float = 1.0
    bound_track: int = 0  # the track, if any, that is the derivative by log(bound)


@kernel
def clip_dual(
    coefficients: np.ndarray,
    dual: np.ndarray,
    weights: np.ndarray,
    rule: DualStep,
    sides: np.ndarray,
) -> float:
    """Step track 0. Returns ‖ũ − u‖².

    Empty ``weights`` stand for ones. ``sides``, unless empty, receives ũ where it was clipped and
    NaN elsewhere.
    """
    real = dual.dtype.type
    step, bound = real(rule.step), real(rule.bound)
    extrapolation, relaxation = real(rule.extrapolation), real(rule.relaxation)
    weighted, recorded = len(weights) > 0, len(sides) > 0
    moved = real(0)
    for i in range(len(dual)):
        limit = bound * weights[i] if weighted else bound
        free = dual[i] + step * coefficients[i]
        clipped = min(max(free, -limit), limit)
        if recorded:
            sides[i] = real(np.nan) if abs(free) < limit else clipped
        change = clipped - dual[i]
        moved += change * change
        coefficients[i] = clipped + extrapolation * change
        dual[i] += relaxation * change
    return float(moved)


@kernel
def follow_dual(
    coefficients: np.ndarray, dual: np.ndarray, rule: DualStep, sides: np.ndarray, track: int
) -> None:
    """Step a derivative, given the ``sides`` that `clip_dual` recorded."""
    real = dual.dtype.type
    step, bound_rate = real(rule.step), real(track == rule.bound_track)
    extrapolation, relaxation = real(rule.extrapolation), real(rule.relaxation)
    for i in range(len(dual)):
        free = dual[i] + step * coefficients[i]
        clipped = free if np.isnan(sides[i]) else bound_rate * sides[i]
        change = clipped - dual[i]
        coefficients[i] = clipped + extrapolation * change
        dual[i] += relaxation * change

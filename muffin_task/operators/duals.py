"""The step of a dual variable of an ℓ1 norm, shared by the spatial and the spectral prior.

With c the coefficients of the image and u the dual variable::

    ũ = clip(u + step · c, ±bound · weights)
    c ← ũ + extrapolation · (ũ − u)        # what is synthesised next
    u ← u + relaxation · (ũ − u)

State comes in *tracks*. Track 0 is the iteration itself. Any others are its derivatives, which
take the same linear steps, with a mask of where track 0 was clipped in place of the clip.
"""

from typing import NamedTuple

import numpy as np

from muffin_task.operators.jit import inlined


class DualStep(NamedTuple):
    step: float
    bound: float
    extrapolation: float = 0.0
    relaxation: float = 1.0
    # As in the paper, whose duals lie within ±1: the step is multiplied by (bound · weight)².
    step_follows_bound: bool = False
    bound_track: int = 0  # the track, if any, that is the derivative by log(bound)


@inlined
def clip_dual(
    coefficients: np.ndarray,
    dual: np.ndarray,
    weights: np.ndarray,
    rule: DualStep,
    gains: np.ndarray,
    drifts: np.ndarray,
) -> float:
    """Step track 0, and return ‖ũ − u‖². Empty ``weights`` stand for ones.

    Unless they are empty, ``gains`` receives ∂ũ/∂c, or −1 where ũ is clipped, and ``drifts``
    receives ∂ũ/∂log(bound).
    """
    real = dual.dtype.type
    step, bound = real(rule.step), real(rule.bound)
    extrapolation, relaxation = real(rule.extrapolation), real(rule.relaxation)
    weighted, recorded, follows = len(weights) > 0, len(gains) > 0, rule.step_follows_bound
    moved, step_exponent = real(0), real(2 if follows else 0)
    for i in range(len(dual)):
        limit = bound * weights[i] if weighted else bound
        gain = step * limit * limit if follows else step
        free = dual[i] + gain * coefficients[i]
        clipped = min(max(free, -limit), limit)
        if recorded:
            inside = abs(free) < limit
            gains[i] = gain if inside else real(-1)
            drifts[i] = step_exponent * gain * coefficients[i] if inside else clipped
        change = clipped - dual[i]
        moved += change * change
        coefficients[i] = clipped + extrapolation * change
        dual[i] += relaxation * change
    return float(moved)


@inlined
def follow_dual(
    coefficients: np.ndarray,
    dual: np.ndarray,
    rule: DualStep,
    gains: np.ndarray,
    drifts: np.ndarray,
    track: int,
) -> None:
    """Step a derivative, given what `clip_dual` recorded."""
    real = dual.dtype.type
    bound_rate = real(track == rule.bound_track)
    extrapolation, relaxation = real(rule.extrapolation), real(rule.relaxation)
    for i in range(len(dual)):
        free = dual[i] + gains[i] * coefficients[i]
        clipped = (free if gains[i] >= 0 else real(0)) + bound_rate * drifts[i]
        change = clipped - dual[i]
        coefficients[i] = clipped + extrapolation * change
        dual[i] += relaxation * change

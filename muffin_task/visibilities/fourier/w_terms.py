"""The w term as a sum of flat griddings.

With z the depth of a pixel, from −1 to 1, and a the angle by which a sample's w turns it,
exp(−iaz) = Σ εₖ (−i)ᵏ Jₖ(a) Tₖ(z). The higher terms concern only the few rows whose a is large.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

LARGEST_ANGLE = 63  # about there, w-gridding becomes faster
PER_RADIAN = 256  # angles of a table
_SPARE_ORDERS = 24  # beyond the angle, by when Jₖ is lost in rounding


class Term(NamedTuple):
    order: int
    least: float  # a row whose angles are all smaller is left out
    weights: np.ndarray  # εₖ Jₖ(a), with a = 0 in the middle
    turn: complex  # (−i)ᵏ


def terms_for(largest: float, error: float) -> list[Term]:
    """Those that exceed the error at some angle up to the ``largest``."""
    table = _bessel_table(1 << int(largest + 2 / PER_RADIAN).bit_length())
    terms = [Term(0, 0.0, table[0], 1 + 0j)]
    for order, weights in enumerate(table[1:], 1):
        felt = np.abs(weights[len(weights) // 2 :]) > error
        least = float(felt.argmax() - 1) / PER_RADIAN
        if not felt.any() or least >= largest:
            break
        terms.append(Term(order, least, weights, -1j * terms[-1].turn))
    return terms


@cache
def _bessel_table(limit: int) -> np.ndarray:
    """Jₖ(a) are the Fourier coefficients of exp(ia sin θ)."""
    orders = limit + _SPARE_ORDERS
    sines = np.sin(np.pi * np.arange(2 * orders) / orders)
    within_radian = np.exp(1j * np.outer(sines, np.arange(PER_RADIAN) / PER_RADIAN))
    table = np.empty((orders, 2 * limit * PER_RADIAN), np.float32)
    for angle, part in enumerate(np.hsplit(table, 2 * limit), -limit):
        waves = np.exp(1j * angle * sines)[:, None] * within_radian
        part[...] = np.fft.fft(waves, axis=0).real[:orders] / orders
    table[0] /= 2
    return table

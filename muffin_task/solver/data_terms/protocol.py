"""The data term of each band, written as ½ xᵀAx − xᵀb.

==================  ===================  =====  =====
noise model         term                 A      b
==================  ===================  =====  =====
``white``           ½ ‖M(y − Hx)‖²       HᵀMH   HᵀMy
``interferometer``  ½ xᵀHx − xᵀy         H      y
==================  ===================  =====  =====

M drops missing pixels. The second term knows nothing about a pixel whose y is missing, so the
model is held at zero there.
"""

from typing import Protocol

import numpy as np

from muffin_task.runtime.state import Saved, State


class BandFit(Protocol):
    """A data term tied to one cube of data: the real one, a perturbed one, or zeros."""

    def state(self) -> State:
        """What one step leaves to the next."""

    def restore(self, saved: Saved) -> None: ...

    def gradient(self, band: int, image: np.ndarray) -> np.ndarray:
        """Ax − b"""

    def proximal(
        self, band: int, target: np.ndarray, shift: float, start: np.ndarray
    ) -> np.ndarray:
        """The minimiser of the term plus ½ shift ‖x − target‖²; ``start`` is the iterate.

        ``target`` may be overwritten.
        """


class DataTerm(Protocol):
    lipschitz: np.ndarray  # by band, a bound on ‖A‖
    negative_curvature: np.ndarray  # by band, the lowest eigenvalue of A met so far, negated

    def fit(self, data: np.ndarray | None, model: np.ndarray) -> BandFit:
        """Tie the term to ``data``, or to zeros, for an iteration that starts at ``model``."""

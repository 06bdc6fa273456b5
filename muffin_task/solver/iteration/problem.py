"""The convex problem that the iteration solves."""

from dataclasses import dataclass, field

import numpy as np

from muffin_task.operators.dictionary import Dictionary
from muffin_task.operators.spectral import SpectralTransform
from muffin_task.runtime.share import Share
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.solver.data_terms.protocol import DataTerm
from muffin_task.solver.iteration.embedded import Embedded


@dataclass
class Prior:
    """μ Σ β_l ‖W_s x_l‖₁ + γ Σ α_n ‖W_λ xⁿ‖₁, in the solver's units. None stands for ones."""

    mu: float
    gamma: float
    beta: np.ndarray  # (band,)
    alpha: np.ndarray | None = None  # (row, pixel); see `SpectralTransform.step_dual`
    mean: float | None = None  # the weight of each spectrum's mean, if it is not γ
    atoms: np.ndarray | None = None  # a further weight for each atom of W_s, shared by the bands


@dataclass
class Problem:
    """Minimise Σ band_weights[l] · term_l(x_l) + prior(x), with x zero outside the support."""

    term: DataTerm
    band_weights: np.ndarray
    prior: Prior
    dictionary: Dictionary
    support: np.ndarray  # (1 or band, y, x)
    positive: bool
    share: Share
    embedded: Embedded | None = None  # only in the fast form, and without derivatives
    flattening: np.ndarray | None = None  # W_λ acts on x times this, which is at most 1
    spectral: SpectralTransform = field(init=False)
    is_dark: np.ndarray = field(init=False)  # by band: nothing there is free

    def __post_init__(self) -> None:
        self.spectral = SpectralTransform(self.share.bands, self.dictionary.dtype)
        is_open = self.support.any(axis=(1, 2)) | (self.embedded is not None)
        self.is_dark = np.broadcast_to(~is_open, len(self.band_weights))

    def state(self) -> State:
        prior = {**vars(self.prior), "beta": ByBand(self.prior.beta)}
        return {"prior": prior, "negative_curvature": ByBand(self.term.negative_curvature)}

    def restore(self, saved: Saved) -> None:
        self.prior = Prior(**saved["prior"])
        self.term.negative_curvature[...] = saved["negative_curvature"]

    def largest(self, values: np.ndarray) -> float:
        """Of values by band, over all ranks."""
        return float(self.share.gather(values).max())

"""The piece of sky that is solved for."""

from dataclasses import dataclass

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.solver.data_terms.choice import DataTerms


@dataclass(frozen=True)
class Patch:
    """The whole image, or the part of it on which the weights are tuned."""

    terms: DataTerms
    support: np.ndarray  # (1 or band, y, x)
    quiet: np.ndarray  # (y, x), true where the residual shows the noise
    estimate: np.ndarray  # from which the priors' weights come
    start: np.ndarray  # often the estimate itself; a run overwrites it
    truth: np.ndarray | None  # less the components
    truth_norm: float = 0.0  # with them

    @property
    def observation(self) -> Observation:
        return self.terms.observation

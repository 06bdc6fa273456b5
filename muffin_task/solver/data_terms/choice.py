"""Which data term suits an observation and a support."""

from dataclasses import dataclass, replace

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import Convolution, Psf, whole
from muffin_task.solver.data_terms.cut_off_psf import Completion, complete
from muffin_task.solver.data_terms.linear import ToeplitzTerm
from muffin_task.solver.data_terms.periodic import CirculantTerm
from muffin_task.solver.data_terms.protocol import DataTerm

_TOLERABLE_CURVATURE = 1e-3


@dataclass
class _PsfFacts:
    is_indefinite: bool = False
    completion: Completion | None = None


class DataTerms:
    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        self.psf = _PsfFacts()

    def without(self, model: np.ndarray) -> "DataTerms":
        """For what that model leaves. What either learns about the PSF, both know."""
        observation = self.observation
        if not observation.share.any(model):
            return self
        base = None if observation.base is None else observation.base - model
        rest = DataTerms(replace(observation, data=observation.residual(model), base=base))
        rest.psf = self.psf
        return rest

    def learn_from(self, term: DataTerm) -> None:
        """Gridding errors can make a PSF indefinite even where it is not cut off."""
        curved = term.negative_curvature > _TOLERABLE_CURVATURE
        self.psf.is_indefinite |= self.observation.share.any(curved)

    def knowable(self, support: np.ndarray, white: bool) -> np.ndarray:
        """The part of the support at which missing data leave the model defined."""
        valid, live, seen = self.observation.valid, self.observation.live, self.observation.seen
        if valid is None or seen is None:
            return support
        return support & (seen if white else np.where(live[:, None, None], valid, seen))

    def term(
        self, white: bool, support: np.ndarray, estimate: np.ndarray
    ) -> tuple[DataTerm, np.ndarray]:
        """A convex data term for models within ``support``, and the data that it should fit.

        Where the PSF must be replaced, the data make up for the difference at ``estimate``.
        """
        observation, data, base = self.observation, self.observation.data, self.observation.base
        completed = not (white or self.observation.periodic) and (
            self.psf.is_indefinite or observation.is_truncated(support)
        )
        if completed:
            observation = replace(observation, psf=self._completion.psf)
        if base is not None and not white:
            # At the base the term must see the exact residual, whatever it takes for the PSF.
            data, estimate = self._add_symmetric(observation.psf, base), estimate - base
        if completed:
            defect = replace(observation, psf=self._completion.defect, data=data)
            data = defect.residual(estimate)
        if self.observation.periodic and observation.valid is None:
            return CirculantTerm(observation, white), data
        return ToeplitzTerm(observation, white, support), data

    def _add_symmetric(self, psf: Psf, base: np.ndarray) -> np.ndarray:
        """The residual of ``base``, plus its response through the symmetric part of ``psf``."""
        data, image = self.observation.residual(base), whole(self.observation.shape)
        convolution = Convolution(psf, image, image, self.observation.periodic, base.dtype)

        def add(band: int) -> None:
            data[band] += convolution.forward(base[band], convolution.response(band).real)

        self.observation.team.map(add, self.observation.live_bands)
        return data

    @property
    def _completion(self) -> Completion:
        self.psf.completion = self.psf.completion or complete(self.observation)
        return self.psf.completion

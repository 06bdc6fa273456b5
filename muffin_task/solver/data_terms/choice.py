"""Which data term suits an observation and a support."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.convolution import Psf
from muffin_task.operators.responses import Responses
from muffin_task.operators.tiling import Tiling
from muffin_task.solver.data_terms.cut_off_psf import complete
from muffin_task.solver.data_terms.linear import ToeplitzTerm
from muffin_task.solver.data_terms.periodic import CirculantTerm
from muffin_task.solver.data_terms.protocol import DataTerm

_TOLERABLE_CURVATURE = 1e-3


@dataclass
class _PsfFacts:
    whole: Observation
    is_indefinite: bool = False
    completion: Psf | None = None


@dataclass(frozen=True)
class DataTerms:
    """What any of them learns about the PSF, all that come from the same one know."""

    observation: Observation
    psf: _PsfFacts
    # A band of the model whose true sidelobes the data are already without, if there is one.
    base: Callable[[int], np.ndarray] | None = None

    @classmethod
    def of(cls, observation: Observation, base: Callable[[int], np.ndarray] | None) -> "DataTerms":
        return cls(observation, _PsfFacts(observation), base)

    def with_data(self, data: np.ndarray) -> "DataTerms":
        return replace(self, observation=replace(self.observation, data=data))

    def on_atlas(self, tiling: Tiling, residual: np.ndarray, model: np.ndarray) -> "DataTerms":
        return DataTerms(self.observation.on_atlas(tiling, residual, model), self.psf)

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

        The interferometer's term takes the PSF's symmetric part, or its completion. The data then
        make up for the difference at ``estimate``, or for the completion at the base if it has one.
        """
        given = observation = self.observation
        if not (white or given.periodic) and (
            self.psf.is_indefinite or given.is_truncated(support)
        ):
            self.psf.completion = self.psf.completion or complete(self.psf.whole)
            observation = replace(given, psf=self.psf.completion)
            # Over many cycles, a series of estimates would be that of the indefinite PSF, and run
            # away. Without a base, only the estimate can take out the completion's own error.
            if self.base is not None:
                estimate = np.array([self.base(band) for band in range(given.bands)])
        data = given.data
        if not (white or (observation is given and given.traits.is_even)):
            symmetric = Responses(observation.psf, given.periodic, given.dtype, True)
            data = given.residual(estimate)
            tiles = symmetric.between([(tile, tile) for tile in given.tiles])

            def add(band: int) -> None:
                for tile, convolution in zip(given.tiles, tiles, strict=True):
                    data[band][tile] += convolution.forward(band, estimate[band][tile])

            given.team.map(add, given.live_bands)
        if given.periodic and given.valid is None:
            return CirculantTerm(observation, white), data
        return ToeplitzTerm(observation, white, support), data

"""The continuum: MUFFIN on the means of a few groups of bands, and a polynomial through them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.norms import finite_part
from muffin_task.deconvolution.observation import Observation
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.tabulated_sky import components_of, table_of
from muffin_task.runtime.progress import ignore_progress, quietly
from muffin_task.runtime.share import Share
from muffin_task.solver.lines.smooth_spectra import Basis
from muffin_task.solver.muffin import Muffin

_TOLERANCE = 3e-3  # of the flux; diffuse emission seldom exceeds 300σ in a channel
_MOST_GROUPS = 8


class Found(NamedTuple):
    """In all bands for the components, and in this rank's for the diffuse cube."""

    diffuse: np.ndarray
    components: np.recarray
    noise: np.ndarray  # of all bands, as the groups' suggests it
    stop_reason: str
    warnings: list[str]


class ContinuumSolver:
    """It runs on the root, since its cube is small. All ranks must call its methods together."""

    def __init__(self, task: Task, basis: Basis) -> None:
        self._task = task
        self.degree = basis.degree(_TOLERANCE)
        self.terms = basis.terms(self.degree)
        order = np.flatnonzero(basis.live)[np.argsort(basis.places[basis.live])]
        count = min(max(self.degree + 1, 2 * self.degree - 2), _MOST_GROUPS)
        self._groups = np.array_split(order, count)
        self._means = np.zeros((count, task.share.bands))
        for row, group in zip(self._means, self._groups, strict=True):
            row[group] = 1 / len(group)
        self._spreading = self.terms @ np.linalg.pinv(self._means @ self.terms)
        self._muffin = Muffin(self._coarse_task())

    def solve(
        self,
        cycle: Cycle,
        observation: Observation,
        left: np.ndarray,
        is_free: np.ndarray,
        level: np.ndarray,
        model: np.ndarray,
    ) -> Found:
        """``left`` is what ``model``, the continuum so far, and the lines leave of the data.

        The ``level``, its polynomial in each pixel, stands in for a line. Every PSF peaks at 1.
        """
        share, dtype = self._task.share, observation.dtype
        peaks = np.where(observation.live, observation.psf.peaks, 1)
        valid = np.broadcast_to(
            True if observation.valid is None else observation.valid, left.shape
        )
        terms = self.terms[share.slice]

        def filled(band: int) -> np.ndarray:
            smooth = np.tensordot(terms[band], level, 1)
            return np.where(is_free[band] & valid[band], left[band], smooth)

        residual = self._mean(filled)
        residual[self._mean(valid.__getitem__) == 0] = np.nan
        psf = self._mean(lambda band: finite_part(cycle.psf[band]) / peaks[band])
        before = self._mean(model.__getitem__).astype(dtype)
        coarse = Cycle(residual.astype(dtype), psf.astype(dtype), before, max(cycle.number, 1))
        coarse = replace(
            coarse, window=cycle.window, may_defer=cycle.may_defer, psf_error=cycle.psf_error
        )
        result = None
        if share.ranks.is_root:
            with quietly():
                result = self._muffin.run(coarse, lambda _: None)
            result = replace(result, model=result.diffuse, residual=result.diffuse, _findings={})
        return self._in_all_bands(share.ranks.from_root(result))  # type: ignore[arg-type]

    def _mean(self, plane_of: Callable[[int], np.ndarray]) -> np.ndarray:
        """``(group, y, x)``, from this rank's bands."""
        share = self._task.share
        shape = plane_of(0).shape
        means = np.empty((len(self._groups), *shape))
        for mean, group in zip(means, self._groups, strict=True):
            own = (band - share.own.start for band in group.tolist() if band in share.own)
            mean[...] = share.add(map(plane_of, own), shape) / len(group)
        return means

    def _in_all_bands(self, result: Result) -> Found:
        spreading = self._spreading
        own = spreading[self._task.share.slice].astype(result.diffuse.dtype)
        diffuse = np.tensordot(own, result.diffuse, 1)
        if self._task.settings.positivity:
            np.maximum(diffuse, 0, out=diffuse)
        coarse = result.components
        table = table_of(replace(components_of(coarse), fluxes=spreading @ coarse.flux.T))
        for name in set(coarse.dtype.names or ()) - {"flux", "flux_error"}:
            table[name] = coarse[name]
        table["flux_error"] = np.sqrt(coarse.flux_error**2 @ spreading.T**2)
        sizes = np.array(list(map(len, self._groups)))
        noise = np.full(len(spreading), np.nanmedian(result.noise * np.sqrt(sizes)))
        return Found(diffuse, table, noise, result.stop_reason, result.warnings)

    def _coarse_task(self) -> Task:
        """What the user said of the noise and the weights is of single bands."""
        task, settings = self._task, self._task.settings
        mask, pinned = settings.mask, task.pinned
        if isinstance(mask, np.ndarray):
            anywhere = task.share.union(np.logical_or.reduce(mask))
            mask = np.broadcast_to(anywhere, (len(self._groups), *anywhere.shape))
        if pinned is not None:
            pinned = table_of(replace(components_of(pinned), fluxes=self._means @ pinned.flux.T))
        unset = dict.fromkeys(("noise", "mu", "gamma", "start_mu", "start_gamma", "ranks"))
        settings = replace(settings, mask=mask, lines=False, **unset)  # type: ignore[arg-type]
        frequencies = None if task.frequencies is None else self._means @ task.frequencies
        share = Share(len(self._groups))
        return Task(settings, share, ignore_progress, frequencies, task.unit, pinned=pinned)

"""The list of sources beyond the image, which each major cycle revises."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from muffin_task.deconvolution.component_table import fit_indices
from muffin_task.deconvolution.tabulated_sky import table_of
from muffin_task.options.imaging import Imaging
from muffin_task.runtime.pulse import Pulse
from muffin_task.runtime.ranks import Ranks
from muffin_task.sky.components import Components
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.fourier.gridding import ARCSEC, Gridder
from muffin_task.visibilities.fourier.sky_model import Outside, Sources
from muffin_task.visibilities.outside.fit import Fitter, Source
from muffin_task.visibilities.outside.sample import Sample
from muffin_task.visibilities.outside.search import (
    SIGNIFICANT,
    find_peak,
    is_inside,
    map_about,
    wide_maps,
)

_SIDELOBE = 2.2 / 1.2  # where the primary beam's first one ends, over its first null
_MOST = 64  # sources
_MOST_MISSES = 4  # peaks in one search that turn out to be no source
_FADED = 5.0  # σ, below which a listed one is dropped


class Outsiders:
    """Every rank has the same list. Given those of Stokes I, it only measures their fluxes."""

    def __init__(
        self, dataset: Dataset, imaging: Imaging, of_intensity: Sequence[Source] | None = None
    ) -> None:
        pointings = dataset.pointings
        self._image = Gridder(pointings.shape, pointings.cell, np.dtype(np.float32))
        self._pointings = len(pointings.all)
        self._frequencies = dataset.bands.frequencies
        self._fitter = Fitter(self._image, self._frequencies, dataset.bands.has_slopes)
        self._is_pinned = of_intensity is not None
        blank = np.zeros(len(self._frequencies))
        self.sources = [replace(one, fluxes=blank, slopes=blank) for one in of_intensity or ()]
        self._given: list[Gridder] = []
        self._wide: list[Gridder] = []
        if not self._is_pinned:
            self._given = [map_about(self._image, place) for place in dataset.places_outside]
        if imaging.outside_sources and not self._is_pinned:
            self._wide = list(wide_maps(self._image, _SIDELOBE * dataset.reach * ARCSEC))

    def has_work(self, is_noisy: bool) -> bool:
        """An image whose noise is thermal has no sidelobes that are worth a search."""
        return bool(self.sources or self._given or (self._wide and is_noisy))

    def revise(
        self, parts: Sequence[Sample], least: float, is_noisy: bool, ranks: Ranks, pulse: Pulse
    ) -> bool:
        """From this rank's residuals, which lack the listed sources. Returns whether it changed.

        A change of less flux than ``least`` is not made.
        """
        parts = [part for of_rank in ranks.gather(parts) for part in of_rank]
        charts = self._given + self._wide * is_noisy
        revised = None
        if ranks.is_root:
            before = Sample.joined(parts)
            after = before._replace(values=before.values.copy())
            revised = self._refitted(after)
            self._search(after, charts, revised, pulse)
            change = np.average(np.abs(after.values - before.values) ** 2, weights=after.weights)
            revised = revised if np.sqrt(change) > least else None
        if (revised := ranks.from_root(revised)) is not None:
            self.sources = revised
        return revised is not None

    def listed(self, bands: slice) -> Outside | None:
        if not self.sources:
            return None
        components = self._components()
        slopes = np.transpose([source.slopes for source in self.sources])
        y, x = components.positions.T
        sources = Sources(y, x, components.fluxes[bands], slopes[bands], components.shapes)
        return Outside(sources, np.transpose([source.gains for source in self.sources]))

    def table(self) -> np.recarray:
        """With the fluxes that the pointing with the best view sees."""
        table = table_of(self._components())
        table["outside"] = True
        for row, source in zip(table, self.sources, strict=True):
            row["flux_error"] = source.errors
            row["y_error"], row["x_error"] = source.position_errors
        fit_indices(table, self._frequencies)
        return table

    def _components(self) -> Components:
        return Components.at(
            np.array([source.position for source in self.sources]),
            np.reshape([source.fluxes for source in self.sources], (-1, len(self._frequencies))).T,
            np.reshape([source.shape for source in self.sources], (-1, 3)),
        )

    def _refitted(self, residual: Sample) -> list[Source]:
        """It brings the ``residual`` up to date."""
        fitter = self._fitter
        kept = []
        for source in self.sources:
            residual.values[:] += fitter.predict(source, residual)
            if self._is_pinned:
                source = replace(fitter.measure(source, residual), gains=source.gains)
            else:
                source = fitter.refit(source, residual)
            if self._is_pinned or self._holds(source, _FADED):
                residual.values[:] -= fitter.predict(source, residual)
                kept.append(source)
        return kept

    def _search(
        self, residual: Sample, charts: Sequence[Gridder], found: list[Source], pulse: Pulse
    ) -> None:
        """It adds to those ``found``, brightest first, and takes them out of the ``residual``."""
        missed: list[np.ndarray] = []
        while len(found) < _MOST and len(missed) < _MOST_MISSES:
            pulse(0)
            known = [(source.position, source.fluxes.max()) for source in found]
            known += [(position, np.inf) for position in missed]
            peaks = [find_peak(residual, self._image, chart, known) for chart in charts]
            peak = max(filter(None, peaks), key=lambda one: one.flux, default=None)
            if peak is None:
                return
            source = self._fitter.grow(peak, residual, self._pointings)
            if self._holds(source, SIGNIFICANT):
                residual.values[:] -= self._fitter.predict(source, residual)
                found.append(source)
            else:
                missed.append(peak.position)

    def _holds(self, source: Source, least: float) -> bool:
        return source.significance > least and not is_inside(self._image, *source.position)

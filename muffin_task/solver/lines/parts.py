"""The parts of a sky with lines: drawing them, what they leave of the data, and their sum."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.component_table import blank_table
from muffin_task.deconvolution.norms import band_mean
from muffin_task.deconvolution.observation import Observation
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.tabulated_sky import components_of
from muffin_task.operators.smoothing import blur
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.sky.moments import FAINTEST_LINE
from muffin_task.sky.restoring import add_components
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.lines.smooth_spectra import Basis, line_channels, smooth_part


class Part(NamedTuple):
    """In the caller's unit of flux."""

    diffuse: np.ndarray
    components: np.recarray
    pixels: np.ndarray  # both


class Canvas:
    """Its images are in the caller's unit of flux, under PSFs that peak at 1, and 0 where blank."""

    def __init__(
        self, observation: Observation, task: Task, model: np.ndarray | None, free: np.ndarray
    ) -> None:
        """``observation`` is of the residual of a ``model`` whose ``free`` pixels may change."""
        if model is not None and task.share.any(model):
            observation = observation.plus_model(model, free, observation.flux_unit)
        self.observation = observation
        self.is_pinned = task.pinned is not None
        self._task = task
        self._sigma = observation.beam / FWHM_PER_SIGMA

    def blank(self) -> Part:
        zeros = np.broadcast_to(self.observation.dtype.type(0), self.observation.data.shape)
        return Part(zeros, blank_table(0, self._task.share.bands), zeros)

    def part(self, diffuse: np.ndarray, rows: np.ndarray, noise: np.ndarray) -> Part:
        """The components are drawn to well within the ``noise`` of all bands."""
        table = rows.view(np.recarray)
        if not len(table):
            return Part(diffuse, table, diffuse)
        drawn = self._fit.sky(self._fit.drawable(components_of(table), noise)).plane
        return Part(diffuse, table, np.array([d + drawn(band) for band, d in enumerate(diffuse)]))

    def smooth_components(self, part: Part, basis: Basis) -> Part:
        """The continuum of its components."""
        table = part.components.copy()
        for row in table:
            row["flux"] = smooth_part(basis, row["flux"], row["flux_error"])
        errors = table.flux_error[np.isfinite(table.flux_error)]
        noise = np.full(len(basis.live), errors.min(initial=np.inf))
        return self.part(self.blank().diffuse, table, noise)

    def residual(self, pixels: np.ndarray) -> np.ndarray:
        unit = self.observation.flux_unit
        residual = self.observation.residual(pixels / unit)
        residual *= unit
        return residual

    def prediction(self, pixels: np.ndarray) -> np.ndarray:
        return self.observation.prediction(pixels)

    def for_caller(self, image: np.ndarray) -> np.ndarray:
        return self.observation.for_caller(image / self.observation.flux_unit)

    def mean(self, cube: np.ndarray) -> np.ndarray:
        return band_mean(self._task.share, cube)

    def through_beam(self, pixels: np.ndarray) -> np.ndarray:
        """A round one, of about the PSF's area."""
        seen = blur(pixels, self._sigma)
        seen *= 2 * np.pi * self._sigma**2
        return seen

    def mask_of(self, diffuse: np.ndarray, table: np.recarray, noise: np.ndarray) -> np.ndarray:
        """Where those lines have flux. ``noise`` is the caller's, in all bands."""
        share, peaks = self._task.share, self.observation.psf.peaks
        seen = self.through_beam(diffuse)
        components = components_of(table).in_bands(share.slice)
        for band in self.observation.live_bands if len(table) else ():
            add_components(seen[band], components, band, self._sigma**2 * np.eye(2))
        least = FAINTEST_LINE * np.nan_to_num(noise[share.slice], nan=np.inf)
        return np.abs(seen) * peaks[:, None, None] > least[:, None, None]

    @cached_property
    def _fit(self) -> ComponentFit:
        return ComponentFit.of(self.observation, False, self._task)


def assemble(
    canvas: Canvas, basis: Basis, continuum: Part, emission: Part, absorption: Part, like: Result
) -> Result:
    """``like`` is the emission's result, from which all but the sky is taken."""
    held = canvas.smooth_components(emission, basis)
    parts = emission, continuum, absorption
    table = np.concatenate([part.components for part in parts]).view(np.recarray)
    smooth = np.concatenate(
        [held.components.flux, continuum.components.flux, 0 * absorption.components.flux]
    )
    if not canvas.is_pinned:
        order = np.argsort(-np.abs(table.flux.mean(axis=1)), kind="stable")
        table, smooth = table[order].view(np.recarray), smooth[order]
    lines = table.copy()
    for row, own in zip(lines, smooth, strict=True):
        excess = row["flux"] - own
        row["flux"] = excess * line_channels(excess, row["flux_error"])
    diffuse_lines = emission.diffuse + absorption.diffuse
    return replace(
        like,
        model=continuum.pixels + emission.pixels + absorption.pixels,
        diffuse=continuum.diffuse + diffuse_lines,
        components=table,
        support=like.support | (continuum.diffuse != 0) | (absorption.diffuse != 0),
        line=emission.pixels - held.pixels + absorption.pixels,
        line_mask=canvas.mask_of(diffuse_lines, lines, like.noise),
        diffuse_continuum=np.array(continuum.diffuse),
        component_continuum=smooth,
        _findings={},
    )

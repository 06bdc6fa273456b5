"""From the result for one polarisation to its images and its list of components."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib import recfunctions

from muffin_task.deconvolution.blemishes import level_of
from muffin_task.deconvolution.component_table import fit_indices
from muffin_task.deconvolution.noise import noise_of_mean, noise_weights
from muffin_task.deconvolution.norms import ratio_or_zero
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.rounded_means import rounded_mean
from muffin_task.deconvolution.tabulated_sky import components_of
from muffin_task.jobs.line_images import LineImages, line_images
from muffin_task.sky import (
    Beam,
    BeamChoice,
    choose_beams,
    fit_beams,
    restore,
    warn_of_narrow_beams,
)
from muffin_task.sky.beam_fit import find_peak
from muffin_task.sky.true_sky import gains_at, usable

logger = logging.getLogger(__name__)


class Continuum(NamedTuple):
    """Taylor terms in ν / ν₀ − 1 at one beam. Every rank has them."""

    images: np.ndarray  # (term, y, x)
    residuals: np.ndarray
    models: np.ndarray
    gains: np.ndarray | None  # the same terms of the primary beam
    beam: Beam | None
    frequency: float | None
    weights: np.ndarray  # of all bands, with a sum of 1


@dataclass(frozen=True)
class Plane:
    """The outcome for one polarisation. Arrays hold this rank's bands, and lists all."""

    result: Result  # of the sky as the primary beam shows it
    image: np.ndarray
    psf_peaks: np.ndarray  # 1 in a flagged band
    fitted: list[Beam | None]
    restoring: list[Beam | None]
    gains: np.ndarray | None
    components: np.recarray  # of the true sky
    continuum: Continuum | None = None
    alpha_error: np.ndarray | None = None  # (y, x), from the bootstrap
    outside: np.recarray | None = None  # those of `components` beyond the image, as they are seen
    lines: LineImages | None = None

    @property
    def corrected(self) -> np.ndarray:
        return self.true_sky(self.image)

    @property
    def mask(self) -> np.ndarray:
        """Of the lines, or else of the whole model."""
        return self.lines.mask if self.lines else self.result.support | (self.result.model != 0)

    def true_sky(self, cube: np.ndarray) -> np.ndarray:
        assert self.gains is not None
        return cube / usable(self.gains).astype(cube.dtype)


def restore_plane(
    task: Task,
    result: Result,
    first: Cycle,
    choice: BeamChoice,
    pixel_matrix: np.ndarray | None,
    terms: int = 0,
    reference: float | None = None,
) -> Plane:
    """With ``terms`` it has a continuum, about the ``reference`` frequency or else the mean."""
    share, psf = task.share, first.psf
    found = (beam for part in share.ranks.gather(fit_beams(psf, pixel_matrix)) for beam in part)
    # A band is also flagged when only its dirty image is blank.
    fitted = [beam if live else None for beam, live in zip(found, result.band_weights, strict=True)]
    if task.settings.lines and choice == "fit":
        choice = "common"
    beams = choose_beams(choice, fitted)
    warn_of_narrow_beams(fitted, beams, pixel_matrix)
    table = result.components
    image = restore(
        result.diffuse,
        result.residual,
        psf,
        fitted=fitted[share.slice],
        beams=beams[share.slice],
        pixel_matrix=pixel_matrix,
        components=components_of(table).in_bands(share.slice),
    )
    peaks = np.array([find_peak(plane)[0] or 1 for plane in psf], result.residual.dtype)
    plane = Plane(result, image, peaks, fitted, beams, task.gains, _true_components(table, task))
    _log_figures(task, plane, pixel_matrix)
    if task.settings.lines:
        lines = line_images(task, result, image, peaks, (fitted, beams), pixel_matrix)
        plane = replace(plane, lines=lines)
    if not terms:
        return plane
    return replace(
        plane, continuum=_continuum(task, plane, first, choice, pixel_matrix, terms, reference)
    )


def _log_figures(task: Task, plane: Plane, pixel_matrix: np.ndarray | None) -> None:
    """Those by which an image is first judged, for the mean of the bands."""
    share, result = task.share, plane.result
    levels = result.noise / share.gather(plane.psf_peaks)
    beams = [beam for beam in plane.restoring if beam]
    counted = (result.band_weights > 0) & (levels > 0)
    if not (beams and counted.any()):
        return
    weights = noise_weights(levels, counted)
    own = weights[share.slice]
    least = noise_of_mean(weights, levels)
    peak = np.abs(rounded_mean(share, plane.image, own, least)).max()
    residual = rounded_mean(share, result.residual, ratio_or_zero(own, plane.psf_peaks), least)
    noise = max(level_of(residual), least)
    beam = beams[len(beams) // 2]
    logger.info(
        "beam %.3g × %.3g %s at %.0f°%s",
        beam.major,
        beam.minor,
        "pixels" if pixel_matrix is None else "arcsec",
        beam.angle,
        " in the middle band" * (len(set(beams)) > 1),
    )
    ratio = result.thermal_ratio
    logger.info(
        "peak %s, noise %s%s, dynamic range %s",
        task.stated(peak),
        task.stated(noise),
        "" if ratio is None else f" ({ratio:.1f} times the thermal noise)",
        f"{peak / noise:,.0f}",
    )


def _true_components(apparent: np.recarray, task: Task) -> np.recarray:
    if task.gains is None:
        return apparent
    gains = task.share.gather(gains_at(usable(task.gains), apparent.y, apparent.x)).T
    seen = np.zeros(len(apparent), [("apparent_flux", float, (task.share.bands,))])
    table = np.recarray(len(apparent), apparent.dtype.descr + seen.dtype.descr)
    recfunctions.assign_fields_by_name(table, apparent)
    table["apparent_flux"], table["alpha"], table["alpha_error"] = apparent.flux, np.nan, np.nan
    table["flux"], table["flux_error"] = apparent.flux / gains, apparent.flux_error / gains
    if task.frequencies is not None:
        fit_indices(table, task.frequencies)
    return table


def _continuum(
    task: Task,
    plane: Plane,
    first: Cycle,
    choice: BeamChoice,
    pixel_matrix: np.ndarray | None,
    terms: int,
    reference: float | None,
) -> Continuum:
    """The bands count by their noise, and the beam is that of their mean PSF."""
    share, result, psf = task.share, plane.result, first.psf
    noise = result.noise / share.gather(plane.psf_peaks)
    if not result.history and first.weights is not None:
        # Before any iteration a band's rms is that of its sidelobes.
        sums = share.gather(first.weights)
        noise = np.where(sums > 0, sums, np.nan) ** -0.5
    is_live = np.array(list(map(bool, plane.fitted)))
    weights = noise_weights(noise, is_live)
    offsets = np.zeros(share.bands)
    if task.frequencies is not None:
        reference = reference or float(weights @ task.frequencies)
        offsets = task.frequencies / reference - 1
    root = np.sqrt(weights)
    fit = np.linalg.pinv(root[:, None] * offsets[:, None] ** np.arange(terms)) * root

    def combined(
        cube: np.ndarray, rows: np.ndarray = fit, per: np.ndarray | float = 1
    ) -> np.ndarray:
        factors = rows[:, share.slice] / per
        sums = (
            share.add(
                (f * np.nan_to_num(image) for f, image in zip(row, cube, strict=True) if f),
                cube.shape[1:],
            )
            for row in factors
        )
        return np.array([image.astype(result.residual.dtype) for image in sums])

    residuals = combined(result.residual, per=plane.psf_peaks)
    # Where some bands are blank the rest would be a sum of other frequencies and another beam.
    residuals[:, share.union(np.isnan(result.residual[is_live[share.slice]]).any(axis=0))] = np.nan
    mean_psf = combined(psf, weights[None], plane.psf_peaks)
    fitted = fit_beams(mean_psf, pixel_matrix)
    beams = choose_beams(choice, fitted)
    components = components_of(result.components)
    images = restore(
        combined(result.diffuse),
        residuals,
        np.broadcast_to(mean_psf, (terms, *psf.shape[1:])),
        fitted=fitted * terms,
        beams=beams * terms,
        pixel_matrix=pixel_matrix,
        components=replace(components, fluxes=fit @ components.fluxes),
    )
    gains = None if task.gains is None else combined(task.gains)
    return Continuum(images, residuals, combined(result.model), gains, beams[0], reference, weights)

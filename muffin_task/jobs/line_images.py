"""From a result with lines to its continuum image, its line cube and their moments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.noise import noise_weights
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.tabulated_sky import components_of
from muffin_task.runtime.share import Share
from muffin_task.sky import Beam, restored_parts
from muffin_task.sky.components import Components
from muffin_task.sky.moments import LineAxis
from muffin_task.sky.restoring import add_components
from muffin_task.sky.true_sky import usable


class LineImages(NamedTuple):
    """At one beam. The cubes hold this rank's bands, and every rank has the maps."""

    cube: np.ndarray
    mask: np.ndarray
    continuum: np.ndarray  # (y, x)
    frequency: float | None  # of the continuum
    gain: np.ndarray | None  # of the primary beam, for the continuum
    moments: np.ndarray  # (3, y, x)
    axis: LineAxis

    @property
    def true_continuum(self) -> np.ndarray:
        assert self.gain is not None
        return (self.continuum / usable(self.gain[None])[0]).astype(self.continuum.dtype)


def axis_of(task: Task) -> LineAxis:
    return LineAxis.of(task.share.bands, task.frequencies, task.rest_frequency)


def continuum_of(result: Result, share: Share) -> tuple[np.ndarray, Components]:
    """The diffuse cube and the components, in this rank's bands.

    Without a minor cycle nothing has been parted, and it is the whole sky.
    """
    diffuse = result.diffuse if result.diffuse_continuum is None else result.diffuse_continuum
    components = components_of(result.components)
    if result.component_continuum is not None:
        components = replace(components, fluxes=result.component_continuum.T)
    return diffuse, components.in_bands(share.slice)


def line_images(
    task: Task,
    result: Result,
    image: np.ndarray,
    psf_peaks: np.ndarray,
    beams: tuple[Sequence[Beam | None], Sequence[Beam | None]],
    pixel_matrix: np.ndarray | None,
) -> LineImages:
    """``beams`` are the fitted and the restoring ones.

    The mean residual counts as continuum, since it holds what was too faint to deconvolve.
    """
    share = task.share
    noise = result.noise / share.gather(psf_peaks)
    is_live = np.array(list(map(bool, beams[0])))
    # Before any iteration a band's rms is that of its sidelobes.
    weights = noise_weights(noise, is_live) if result.history else is_live / is_live.sum()
    own = weights[share.slice]
    diffuse, components = continuum_of(result, share)
    cube = image.copy()
    sums = np.zeros((3, *image.shape[1:]))  # of the models, the residuals and their weights
    for band, (fitted, beam) in enumerate(zip(*(b[share.slice] for b in beams), strict=True)):
        if fitted is None or beam is None:
            continue
        residual = result.residual[band] / psf_peaks[band]
        model, residual = restored_parts(diffuse[band], residual, fitted, beam, pixel_matrix)
        add_components(model, components, band, beam.covariance(pixel_matrix))
        cube[band] -= model
        sums += own[band] * np.array([model, np.nan_to_num(residual), np.isfinite(residual)])
    models, residuals, seen = share.add([sums], sums.shape)
    residual = residuals / np.where(seen > 0, seen, np.nan)
    cube -= residual.astype(cube.dtype)

    mask = np.isfinite(cube) & (False if result.line_mask is None else result.line_mask)
    axis = axis_of(task)
    terms = (
        powers[:, None, None] * np.where(inside, plane, 0)
        for powers, inside, plane in zip(axis.powers.T[share.slice], mask, cube, strict=True)
        if inside.any()
    )
    moments = axis.moments(share.add(terms, sums.shape))
    frequency = None if task.frequencies is None else float(weights @ task.frequencies)
    gain = None
    if task.gains is not None:
        gain = share.add(map(np.multiply, own, task.gains), residual.shape)
    continuum = (models + residual).astype(cube.dtype)
    return LineImages(cube, mask, continuum, frequency, gain, moments, axis)

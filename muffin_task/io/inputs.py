"""The files of one deconvolution, opened and checked against each other."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from muffin_task.errors import InputError
from muffin_task.io.agreement import (
    check_not_taylor_terms,
    check_same_bands,
    check_same_grid,
    check_same_pixels,
)
from muffin_task.io.brightness import flux_unit
from muffin_task.io.coordinates import stokes_step
from muffin_task.io.cube import Cube
from muffin_task.io.opening import PathLike, open_cube

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inputs:
    """Cubes that belong together. Every `stokes_index` counts the planes of the dirty cube."""

    dirty: Cube
    psf: Cube
    mask: Cube | None = None
    model: Cube | None = None

    @property
    def paths(self) -> tuple[Path, ...]:
        cubes = (self.dirty, self.psf, self.mask, self.model)
        return tuple(path for cube in cubes if cube is not None for path in cube.paths)

    def read_dirty(
        self, stokes_index: int, dtype: DTypeLike, bands: slice = slice(None)
    ) -> np.ndarray:
        """The dirty cube, with NaN at masked pixels."""
        return self.dirty.read(stokes_index, dtype, bands)

    def read_psf(
        self, stokes_index: int, dtype: DTypeLike, bands: slice = slice(None)
    ) -> np.ndarray:
        """The PSF of that polarisation, or the first plane where it has none of its own."""
        plane = self._matching_plane(self.psf, stokes_index)
        psf = self.psf.read(plane, dtype, bands)
        if plane == 0 or any(map(_has_signal, psf)):
            return psf
        # The other bands count too, so that the choice does not depend on `bands`.
        every_band = range(self.psf.shape[0])
        others = (band for band in every_band if band not in every_band[bands])
        if any(_has_signal(self.psf.read(plane, dtype, slice(b, b + 1))) for b in others):
            return psf
        del psf
        return self.psf.read(0, dtype, bands)

    def read_mask(self, stokes_index: int, bands: slice = slice(None)) -> np.ndarray | None:
        """A boolean ``(band, y, x)`` array, true where emission is allowed; None without a mask."""
        if self.mask is None:
            return None
        stored_bands = bands if self.mask.shape[0] > 1 else slice(None)
        plane = self._matching_plane(self.mask, stokes_index)
        values = self.mask.read(plane, np.float32, stored_bands)
        allowed = np.empty(self._shape_of(bands), bool)
        np.logical_and(np.isfinite(values), values, out=allowed)
        return allowed

    def read_model(
        self, stokes_index: int, dtype: DTypeLike, bands: slice = slice(None)
    ) -> np.ndarray | None:
        """The starting model, with zero for NaN; None when that polarisation has none."""
        name = self.dirty.stokes[stokes_index]
        if self.model is None or name not in self.model.stokes:
            return None
        model = self.model.read(self.model.stokes.index(name), dtype, bands)
        for plane in model:
            plane[~np.isfinite(plane)] = 0
        return model

    def _matching_plane(self, cube: Cube, stokes_index: int) -> int:
        return cube.stokes.index(self.dirty.stokes[stokes_index]) if len(cube.stokes) > 1 else 0

    def _shape_of(self, bands: slice) -> tuple[int, int, int]:
        count, height, width = self.dirty.shape
        return len(range(count)[bands]), height, width


def open_inputs(
    dirty: PathLike, psf: PathLike, mask: PathLike | None = None, model: PathLike | None = None
) -> Inputs:
    """Open the files and check their headers against each other; no pixel is read."""
    inputs = Inputs(
        dirty=_open_bands(dirty),
        psf=_open_bands(psf),
        mask=None if mask is None else open_cube(mask),
        model=None if model is None else _open_bands(model),
    )
    _check_dirty(inputs.dirty)
    _check_psf(inputs.dirty, inputs.psf)
    if inputs.mask is not None:
        _check_mask(inputs.dirty, inputs.mask)
    if inputs.model is not None:
        _check_model(inputs.dirty, inputs.model)
    return inputs


def _open_bands(source: PathLike) -> Cube:
    cube = open_cube(source)
    check_not_taylor_terms(cube.name, cube.paths)
    return cube


def _check_dirty(dirty: Cube) -> None:
    if stokes_step(dirty.stokes) is None:
        raise InputError(
            f"{dirty.name} holds {', '.join(dirty.stokes)}, which no FITS Stokes axis can list; "
            "deconvolve the polarisations separately"
        )
    if dirty.unit and flux_unit(dirty.unit) is None:
        logger.warning("%s is in %s; it is taken to be in Jy/beam", dirty.name, dirty.unit)


def _check_psf(dirty: Cube, psf: Cube) -> None:
    if set(dirty.paths) == set(psf.paths):
        raise InputError(f"{dirty.name} is given as both the dirty cube and the PSF")
    check_same_bands(dirty, psf)
    check_same_pixels(dirty, psf)
    _check_serves_every_polarisation(dirty, psf)


def _check_mask(dirty: Cube, mask: Cube) -> None:
    check_same_grid(dirty, mask)
    if mask.shape[0] > 1:
        check_same_bands(dirty, mask)
    _check_serves_every_polarisation(dirty, mask)


def _check_model(dirty: Cube, model: Cube) -> None:
    check_same_grid(dirty, model)
    check_same_bands(dirty, model)
    if not set(dirty.stokes) & set(model.stokes):
        raise _polarisations_differ(dirty, model)
    # Only a warning, since WSClean labels some true models JY/BEAM.
    if "beam" in model.unit.lower():
        logger.warning(
            "the starting model %s is in %s, like a restored image; its values are taken as "
            "flux per pixel",
            model.name,
            model.unit,
        )


def _check_serves_every_polarisation(dirty: Cube, other: Cube) -> None:
    if len(other.stokes) > 1 and not set(dirty.stokes) <= set(other.stokes):
        raise _polarisations_differ(dirty, other)


def _polarisations_differ(dirty: Cube, other: Cube) -> InputError:
    return InputError(
        f"the polarisations differ: {', '.join(dirty.stokes)} in {dirty.name} "
        f"and {', '.join(other.stokes)} in {other.name}"
    )


def _has_signal(values: np.ndarray) -> bool:
    return bool((np.abs(values) > 0).any())

"""The files of one deconvolution, opened and checked against each other."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from muffin_task.errors import InputError
from muffin_task.formats.agreement import (
    check_not_taylor_terms,
    check_same_bands,
    check_same_grid,
    check_same_pixels,
)
from muffin_task.formats.brightness import check_dirty_unit, converted
from muffin_task.formats.coordinates import stokes_step
from muffin_task.formats.cube import Cube
from muffin_task.formats.masks import open_mask
from muffin_task.formats.opening import PathLike, open_cube
from muffin_task.formats.psf_conventions import for_all_bands, normalise


@dataclass(frozen=True)
class Inputs:
    """Cubes that belong together. Every `stokes_index` counts the planes of the dirty cube.

    The model and the truth read in the dirty cube's unit of flux.
    """

    dirty: Cube
    psf: Cube
    mask: Cube | None = None
    model: Cube | None = None
    truth: Cube | None = None
    primary_beam: Cube | None = None
    is_from_visibilities: bool = False  # then the dirty cube and the PSF are only descriptions
    single_dish: Cube | None = None

    @property
    def paths(self) -> tuple[Path, ...]:
        cubes = (self.dirty, self.psf, self.mask, self.model, self.truth, self.primary_beam)
        return tuple(path for cube in (*cubes, self.single_dish) if cube for path in cube.paths)

    def with_files(
        self,
        mask: PathLike | None = None,
        model: PathLike | None = None,
        truth: PathLike | None = None,
        primary_beam: PathLike | None = None,
    ) -> "Inputs":
        """Open more files, and check their headers against the dirty cube's."""
        cubes: dict[str, Any] = {}
        for name, path in (("mask", mask), ("primary_beam", primary_beam)):
            if path is not None:
                cubes[name] = open_mask(path, self.dirty) if name == "mask" else open_cube(path)
                _check_overlay(self.dirty, cubes[name])
        for name, path in (("model", model), ("truth", truth)):
            if path is not None:
                cubes[name] = self.open_alike(path, "pixel")
        return replace(self, **cubes)

    def open_alike(self, path: PathLike, per: str) -> Cube:
        """A cube with the dirty one's grid and bands, in its flux per "pixel" or per "beam"."""
        cube = _open_bands(path)
        check_same_grid(self.dirty, cube)
        check_same_bands(self.dirty, cube)
        if not set(self.dirty.stokes) & set(cube.stokes):
            raise _polarisations_differ(self.dirty, cube)
        return converted(cube, self.dirty, per)

    def read_dirty(
        self, stokes_index: int, dtype: DTypeLike, bands: slice = slice(None)
    ) -> np.ndarray:
        """The dirty cube, with NaN at masked pixels."""
        return self.dirty.read(stokes_index, dtype, bands)

    def read_psf(
        self, stokes_index: int, dtype: DTypeLike, bands: slice = slice(None)
    ) -> np.ndarray:
        """The PSF of that polarisation, or the first plane where it has none of its own."""
        psf = self._read_psf(stokes_index, dtype, bands)
        normalise(psf, self.psf, self.dirty)
        return psf

    def _read_psf(self, stokes_index: int, dtype: DTypeLike, bands: slice) -> np.ndarray:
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
        values = self._read_overlay(self.mask, stokes_index, bands)
        allowed = np.empty(self._shape_of(bands), bool)
        np.logical_and(np.isfinite(values), values, out=allowed)
        return allowed

    def read_primary_beam(self, stokes_index: int, bands: slice = slice(None)) -> np.ndarray | None:
        if self.primary_beam is None:
            return None
        gains = self._read_overlay(self.primary_beam, stokes_index, bands)
        return np.broadcast_to(gains, self._shape_of(bands))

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

    def _read_overlay(self, cube: Cube, stokes_index: int, bands: slice) -> np.ndarray:
        stored_bands = bands if cube.shape[0] > 1 else slice(None)
        return cube.read(self._matching_plane(cube, stokes_index), np.float32, stored_bands)

    def _matching_plane(self, cube: Cube, stokes_index: int) -> int:
        return cube.stokes.index(self.dirty.stokes[stokes_index]) if len(cube.stokes) > 1 else 0

    def _shape_of(self, bands: slice) -> tuple[int, int, int]:
        count, height, width = self.dirty.shape
        return len(range(count)[bands]), height, width


def open_inputs(
    dirty: PathLike, psf: PathLike, mask: PathLike | None = None, model: PathLike | None = None
) -> Inputs:
    """Open the files and check their headers against each other; no pixel is read."""
    cube = _open_bands(dirty)
    inputs = Inputs(cube, for_all_bands(_open_bands(psf), cube))
    _check_dirty(inputs.dirty)
    _check_psf(inputs.dirty, inputs.psf)
    return inputs.with_files(mask, model)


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
    check_dirty_unit(dirty)


def _check_psf(dirty: Cube, psf: Cube) -> None:
    if set(dirty.paths) == set(psf.paths):
        raise InputError(f"{dirty.name} is given as both the dirty cube and the PSF")
    check_same_bands(dirty, psf)
    check_same_pixels(dirty, psf)
    _check_serves_every_polarisation(dirty, psf)


def _check_overlay(dirty: Cube, cube: Cube) -> None:
    """A mask or a primary beam, of which one plane may serve all bands."""
    check_same_grid(dirty, cube)
    if cube.shape[0] > 1:
        check_same_bands(dirty, cube)
    _check_serves_every_polarisation(dirty, cube)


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

"""The library's entry point."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from muffin_task.errors import InputError
from muffin_task.result import Progress, Result
from muffin_task.settings import Settings, file_of, with_options

_CUBE_OPTIONS = ("mask", "start_model", "truth")


def deconvolve(
    dirty: ArrayLike,
    psf: ArrayLike,
    *,
    settings: Settings | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Recover the sky cube from its dirty images.

    Parameters
    ----------
    dirty
        ``(band, y, x)``; a 2-D image is one band. NaN, masked values and a border of zeros are
        missing data. It is not changed.
    psf
        ``(band, y, x)``, of any size, centred on its peak. A band of zeros or NaN is flagged.
    settings, **options
        Any field of `Settings` can be given as a keyword, which overrides ``settings``.
    progress
        Called as the work goes on, with the name of the stage and the count of iterations.

    Raises
    ------
    InputError
        Before any work, when the data or an option cannot be used.
    DivergenceError
        When the iteration runs away.
    """
    settings = with_options(settings, options)
    paths = {name: file_of(getattr(settings, name)) for name in _CUBE_OPTIONS}
    files: dict[str, Any] = {name: _read(path) for name, path in paths.items() if path}
    # Imported here so that importing the package, and `muffin --help`, stay quick.
    from muffin_task.solver.deconvolution import solve

    return solve(dirty, psf, replace(settings, **files), progress)


def _read(path: Any) -> np.ndarray:
    from muffin_task.io import open_cube

    cube = open_cube(path)
    if len(cube.stokes) > 1:
        raise InputError(f"{cube.name} holds several polarisations; give one of them as an array")
    return cube.read(0, np.float64)

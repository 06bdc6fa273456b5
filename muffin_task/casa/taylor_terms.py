"""Between bands and the Taylor terms in ν / ν₀ − 1 that scripts for MS-MFS expect."""

from collections.abc import Sequence

import numpy as np

from muffin_task import formats
from muffin_task.deconvolution.noise import robust_rms
from muffin_task.errors import InputError
from muffin_task.formats.agreement import check_same_grid
from muffin_task.formats.brightness import converted
from muffin_task.jobs.planes import Continuum, Plane

_LEAST_SNR = 5.0  # of a pixel that is given an index


def expanded(paths: Sequence[str], like: formats.Cube, stokes: str) -> np.ndarray:
    """The model in the bands of ``like``. A lone term has a flat spectrum."""
    model = np.zeros(like.shape)
    for power, path in enumerate(paths):
        term = formats.open_cube(path)
        check_same_grid(like, term)
        if term.shape[0] != 1:
            raise InputError(f"{path} has {term.shape[0]} channels, so it is no Taylor term")
        if not set(term.stokes) & set(like.stokes):
            raise InputError(f"{path} holds {', '.join(term.stokes)}, which {like.name} lacks")
        offsets = np.zeros(like.shape[0])
        if like.frequencies is not None and term.frequencies is not None:
            offsets = like.frequencies / term.frequencies[0] - 1
        elif power:
            raise InputError(f"the Taylor term {path} needs frequencies in it and in {like.name}")
        if stokes in term.stokes:
            image = converted(term, like, "pixel").read(term.stokes.index(stokes))
            model += np.nan_to_num(image) * offsets[:, None, None] ** power
    return model


def divided(terms: np.ndarray, gains: Sequence[np.ndarray]) -> np.ndarray:
    """One series by the other, so that the beam's own spectrum is taken out too."""
    quotient: list[np.ndarray] = []
    for n, term in enumerate(terms):
        quotient.append((term - sum(quotient[k] * gains[n - k] for k in range(n))) / gains[0])
    return np.array(quotient)


def spectral_index(continuum: Continuum, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """α and its error, from the terms of the true sky."""
    noise = [robust_rms(image[np.isfinite(image)]) for image in continuum.residuals[:2]]
    seen = continuum.images[0]
    seen = np.where(np.abs(seen) > _LEAST_SNR * noise[0], seen, np.nan)
    index = true[1] / np.where(np.isnan(seen), np.nan, true[0])
    error = np.hypot(noise[1], noise[0] * continuum.images[1] / seen) / np.abs(seen)
    return index, np.where(np.isnan(index), np.nan, error)


def moments(plane: Plane, cube: np.ndarray, frequencies: np.ndarray | None) -> np.ndarray:
    """Means over the bands times each power of ν / ν₀ − 1, as are tclean's residuals and PSFs."""
    assert plane.continuum is not None
    offsets, reference = np.zeros(len(cube)), plane.continuum.frequency
    if frequencies is not None and reference:
        offsets = frequencies / reference - 1
    live = np.flatnonzero(weights := plane.continuum.weights)
    powers = offsets[live] ** np.arange(len(plane.continuum.images))[:, None]
    factors = powers * (weights / plane.psf_peaks)[live]
    return np.tensordot(factors.astype(cube.dtype), cube[live], 1)

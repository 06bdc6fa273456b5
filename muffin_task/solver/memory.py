"""How much memory MUFFIN takes: a little for the whole image, and much for the atlas."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from muffin_task.deconvolution.memory import check_memory, needed_memory
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.operators.convolution import Shape
from muffin_task.options.settings import Settings
from muffin_task.runtime.cold import resident
from muffin_task.runtime.memory import RUNTIME
from muffin_task.solver.detection.coarse_fit import COARSE_BASES
from muffin_task.solver.tuning.richest_part import tuning_shape

# benchmarks/memory.py compares the estimate with measurements.
# In whole cubes.
_SURVEY = 3.3  # the residual, its sharp view with the means of its bands, and masks
_LINES = 10  # the three parts of the sky, their data, and what they leave of it
_BESIDE_SOLVING = 0.5  # masks
_COLD = (1, 2, 1, 1)  # the data, the PSF's spectra, and a restored cube with its sharp view
# In whole images.
_IMAGES, _IMAGES_OF_A_THREAD = 20, 12
# In cubes of the atlas.
_TRACK = 6  # the iterate, the model, two duals and two syntheses, without the wavelets' duals
_COMMON = 2.5  # the data, and what is kept from one epoch to compare with the next
_PERIODIC, _LINEAR = 1.5, 7.5  # the data term
_COMPLETION = 4  # of a small PSF
_EXCHANGE = 1  # at most
_IUWT_PLANES = 7


def estimate_memory(
    shape: tuple[int, ...],
    psf_shape: tuple[int, ...],
    settings: Settings,
    bands: int,
    threads: int,
    atlas: Shape | None = None,
    is_surveyed: bool = True,
) -> float:
    """The peak in bytes of a rank with that many of the bands, beyond its dirty cube and PSF.

    Where the atlas is not known yet, and the emission will decide it, it counts as empty. One
    that ``is_surveyed`` holds the survey's fit too, which can take more than the solver.
    """
    all_bands, height, width = shape
    image, threads = height * width * np.dtype(settings.precision).itemsize, min(bands, threads)
    is_periodic = settings.boundary == "periodic"
    has_atlas = settings.applied_reweighting == "local" and settings.noise_model != "white"
    has_atlas &= not is_periodic and not (
        isinstance(settings.mask, str) and settings.mask == "none"
    )
    surveyed = atlas if atlas and is_surveyed else (0, 0)
    atlas = atlas or ((0, 0) if has_atlas else (height, width))
    on_atlas = partial(_atlas_memory, all_bands, settings, bands, threads)
    solving = on_atlas(atlas, settings.bases, len(settings.tuned))
    kept = sum(resident(n * bands * image) for n in _COLD[:2])
    kept += bands * image * sum(cube is not None for cube in (settings.start_model, settings.truth))
    if settings.lines:
        # Emission and absorption each have a solver, with PSF spectra of its own.
        kept += _LINES * bands * image + 2 * resident(_COLD[1] * bands * image)
    if not is_periodic and min(psf_shape[1] - 2 * height, psf_shape[2] - 2 * width) < -1:
        kept += (
            _COMPLETION
            * bands
            * image
            * (2 * atlas[0] > psf_shape[1] or 2 * atlas[1] > psf_shape[2])
        )
    surveying = _SURVEY * bands * image + sum(resident(n * bands * image) for n in _COLD[2:])
    surveying += 2 * on_atlas(surveyed, COARSE_BASES, 0)  # the run and its twin
    images = (_IMAGES + _IMAGES_OF_A_THREAD * threads) * image
    if atlas == (height, width):
        solving += images / (1 + is_periodic)
    else:
        solving += images + _BESIDE_SOLVING * bands * image
    return RUNTIME + kept + max(images + surveying, solving)


def _atlas_memory(
    all_bands: int,
    settings: Settings,
    bands: int,
    threads: int,
    atlas: Shape,
    bases: Sequence[str],
    tuned: int,
) -> float:
    duals = sum(_IUWT_PLANES if name == "iuwt" else 1 for name in bases)
    term, shared = _PERIODIC if settings.boundary == "periodic" else _LINEAR, bands < all_bands
    images = bands * (_COMMON + term + _TRACK + duals + shared * _EXCHANGE)
    if settings.applied_reweighting == "local":
        images += duals * (3 + 2 * shared + threads)
    values = images * math.prod(atlas)
    if tuned:
        tracks, part = 2 * (1 + tuned), math.prod(tuning_shape(all_bands, atlas))
        held = _COMMON * math.prod(atlas)
        values = max(values, bands * (held + part * (tracks * (_TRACK + duals + 2) + _LINEAR)))
    return values * np.dtype(settings.precision).itemsize


class MemoryGuard:
    """Refuses a cube that cannot fit: at once, and again when its diffuse emission is known."""

    def __init__(self, cycle: Cycle, task: Task) -> None:
        self._shapes, self._task = (cycle.residual.shape, cycle.psf.shape), task
        self._room = check_memory(self._needed(None), cycle.residual.shape, task.share)

    def check(self, atlas: Shape, is_surveyed: bool = True) -> None:
        bands = self._task.share.bands
        what = f"diffuse emission over {atlas[0]} × {atlas[1]} pixels and {bands} bands"
        needed = self._needed(atlas, is_surveyed)
        self._room.require(needed, what, "use a tight mask, fewer bands or bases")

    def _needed(self, atlas: Shape | None, is_surveyed: bool = True) -> float:
        estimate = partial(estimate_memory, atlas=atlas, is_surveyed=is_surveyed)
        return needed_memory(estimate, *self._shapes, self._task.settings, self._task.share)

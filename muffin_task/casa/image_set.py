"""The images NAME.residual, NAME.psf and their companions."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.casa.parameters import listed
from muffin_task.deconvolution.protocol import Cycle
from muffin_task.errors import InputError
from muffin_task.options.kinds import MASK_KEYWORDS


class ImageSet:
    def __init__(self, name: str) -> None:
        self.name = name
        if not self.has("residual") and self.has("residual.tt0"):
            raise InputError(
                f"{name} holds Taylor terms, not a cube; run tclean with specmode='cube'"
            )
        model, gains = (self.path(kind) if self.has(kind) else None for kind in ("model", "pb"))
        self.inputs = formats.open_inputs(self.path("residual"), self.path("psf")).with_files(
            model=model, primary_beam=gains
        )

    def path(self, kind: str) -> Path:
        return Path(f"{self.name}.{kind}")

    def has(self, kind: str) -> bool:
        return self.path(kind).exists()

    def cycle(self, index: int, dtype: np.dtype) -> Cycle:
        inputs, weights = self.inputs, None
        psf = self._widest(inputs.read_psf(index, dtype), index)
        if self.has("sumwt"):
            sums = formats.open_cube(self.path("sumwt"))
            if sums.shape[0] != len(psf):
                raise InputError(
                    f"{sums.name} has {sums.shape[0]} channels, and the PSF {len(psf)}"
                )
            weights = np.nan_to_num(sums.read(index % len(sums.stokes), float)[:, 0, 0])
            psf[weights <= 0] = 0
        return Cycle(
            inputs.read_dirty(index, dtype), psf, inputs.read_model(index, dtype), weights=weights
        )

    def _widest(self, psf: np.ndarray, index: int) -> np.ndarray:
        """NAME.widepsf, unless NAME.psf has been made anew since and is no longer its middle."""
        if not self.has("widepsf"):
            return psf
        cube = formats.open_cube(self.path("widepsf"))
        wide = cube.read(index % len(cube.stokes), psf.dtype)
        return wide if np.array_equal(middle_of(wide, psf.shape), psf) else psf


def middle_of(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The part of that ``(band, y, x)`` shape around the PSF's centre."""
    top, left = (max(n // 2 - m // 2, 0) for n, m in zip(psf.shape[1:], shape[1:], strict=True))
    return psf[:, top : top + shape[1], left : left + shape[2]]


def read_mask(value: Any, name: str, inputs: formats.Inputs, index: int) -> np.ndarray | str:
    """The union of images, region files and regions; if there is none, NAME.mask or "auto"."""
    items = listed(value)
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"mask must name images or regions, not {value!r}")
    if len(items) == 1 and (keyword := items[0].strip().lower()) in MASK_KEYWORDS:
        return keyword
    sources = items or filter(Path.exists, [Path(f"{name}.mask")])
    masks: list[Any] = [inputs.with_files(mask=source).read_mask(index) for source in sources]
    mask = np.logical_or.reduce(masks) if masks else None
    # tclean writes a mask of ones when it was given none.
    return "auto" if mask is None or (not items and mask[..., 1:-1, 1:-1].all()) else mask

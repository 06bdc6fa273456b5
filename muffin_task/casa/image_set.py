"""The images NAME.residual, NAME.psf and their companions."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.casa.parameters import listed
from muffin_task.deconvolution.protocol import Cycle
from muffin_task.errors import InputError
from muffin_task.formats.casa_image.writer import write_like
from muffin_task.formats.regions import SHAPE_START, region_mask
from muffin_task.formats.text import read_lines
from muffin_task.jobs.products import Plane, correct_for_primary_beam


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
        psf = inputs.read_psf(index, dtype)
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

    def write(self, paths: Mapping[str, Path], planes: Sequence[Plane]) -> None:
        """The model and the residual, and those of the other products that ``paths`` names."""
        template, beams = self.path("residual"), [plane.restoring for plane in planes]
        write_like(paths["model"], template, [plane.result.model for plane in planes], "Jy/pixel")
        write_like(paths["residual"], template, [plane.result.residual for plane in planes])
        if "components.ecsv" in paths:
            components = [plane.result.components for plane in planes]
            formats.write_components(paths["components.ecsv"], self.inputs.dirty, components)
        if "image" in paths:
            write_like(
                paths["image"], template, [plane.image for plane in planes], "Jy/beam", beams
            )
        if "image.pbcor" in paths:
            corrected = [
                correct_for_primary_beam(p.image, self.inputs.read_primary_beam(n, slice(None)))
                for n, p in enumerate(planes)
            ]
            write_like(paths["image.pbcor"], template, corrected, "Jy/beam", beams)


def read_mask(value: Any, name: str, inputs: formats.Inputs, index: int) -> np.ndarray | str:
    """The union of images, region files and regions; if there is none, NAME.mask or "auto"."""
    if (items := listed(value)) in (["auto"], ["none"]):
        return items[0]
    masks: list[Any] = []
    for item in items or filter(Path.exists, [Path(f"{name}.mask")]):
        if not isinstance(item, str | Path):
            raise InputError(f"mask must name images or regions, not {item!r}")
        if isinstance(item, str) and (SHAPE_START.match(item) or item.startswith("#CRTF")):
            masks.append(region_mask(item.splitlines(), inputs.dirty, "mask"))
        elif Path(item).is_file() and not str(item).lower().endswith(
            (".fits", ".fit", ".fts", ".gz")
        ):
            masks.append(region_mask(read_lines(item), inputs.dirty, str(item)))
        else:
            masks.append(inputs.with_files(mask=item).read_mask(index))
    mask = np.logical_or.reduce(masks) if masks else None
    # tclean writes a mask of ones when it was given none.
    return "auto" if mask is None or (not items and mask[..., 1:-1, 1:-1].all()) else mask

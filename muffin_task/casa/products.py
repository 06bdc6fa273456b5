"""The images that a run leaves, by their suffixes."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from muffin_task.casa.image_set import middle_of
from muffin_task.casa.parameters import Values
from muffin_task.casa.taylor_terms import divided, moments, spectral_index
from muffin_task.formats.brightness import output_unit
from muffin_task.formats.casa_image.writer import write_like
from muffin_task.formats.fits.writer import BeamsByStokes
from muffin_task.jobs.planes import Continuum, Plane
from muffin_task.sky.true_sky import usable

Writers = dict[str, Callable[[Path], object]]


class Products:
    def __init__(self, values: Values, unit: str, pblimit: float | None) -> None:
        """``unit`` is the residual's. Without ``pblimit`` only corrected images are masked."""
        self._values, self._pblimit = values, pblimit
        self._per_pixel, self._per_beam = output_unit(unit, "pixel"), output_unit(unit, "beam")

    def cube(self, template: Path, planes: Sequence[Plane]) -> Writers:
        """``template`` is a residual, whose unit and mask the new one keeps."""
        like, beams = partial(_writer, template), [plane.restoring for plane in planes]
        writers: Writers = {
            "model": like([p.result.model for p in planes], self._per_pixel),
            "residual": like([p.result.residual for p in planes]),
        }
        if self._values["restoration"]:
            images = [self._masked(p.image, p.gains) for p in planes]
            writers["image"] = like(images, self._per_beam, beams)
        if errors := [
            self._masked(e, p.gains) for p in planes if (e := p.result.error) is not None
        ]:
            writers["error"] = like(errors, self._per_beam, beams)
        if self._values["pbcor"]:
            corrected = [p.image / self._trusted(p.gains) for p in planes]
            writers["image.pbcor"] = like(corrected, self._per_beam, beams)
        return writers

    def lines(self, template: Path, flat: Path, planes: Sequence[Plane]) -> Writers:
        """``flat`` is the template of a single plane. tclean would clean within a NAME.mask."""
        parts = [p.lines for p in planes if p.lines]
        beams = [p.restoring for p in planes]
        lone = [[next(filter(None, row))] for row in beams]
        cubes = [self._masked(part.cube, p.gains) for part, p in zip(parts, planes, strict=True)]
        images = [self._masked(part.continuum, part.gain) for part in parts]
        writers: Writers = {
            "line": _writer(template, cubes, self._per_beam, beams),
            "line.mask": _writer(template, [part.mask.astype(np.float32) for part in parts], ""),
            "continuum": _writer(flat, images, self._per_beam, lone),
        }
        if self._values["pbcor"]:
            cubes = [c / self._trusted(p.gains) for c, p in zip(cubes, planes, strict=True)]
            images = [part.continuum / self._trusted(part.gain) for part in parts]
            writers["line.pbcor"] = _writer(template, cubes, self._per_beam, beams)
            writers["continuum.pbcor"] = _writer(flat, images, self._per_beam, lone)
        for number, unit in enumerate(parts[0].axis.units(self._per_beam)):
            maps = [part.moments[number] for part in parts]
            writers[f"mom{number}"] = _writer(flat, maps, unit.replace(" ", "."), lone)
        return writers

    def gridded(
        self, template: Path, wide: Path, planes: Sequence[Plane], psfs: Sequence[np.ndarray]
    ) -> Writers:
        """What only the builtin loop has to write, with ``wide`` as the template of its PSF."""
        like, beams = partial(_writer, template), [plane.fitted for plane in planes]
        psfs, shape = [np.nan_to_num(psf) for psf in psfs], planes[0].image.shape
        residuals = [self._masked(p.result.residual, p.gains) for p in planes]
        return {
            "residual": like(residuals, self._per_beam, beams),
            "widepsf": _writer(wide, psfs, "", beams),
            # tclean can use only a PSF of the image's size.
            "psf": like([middle_of(psf, shape) for psf in psfs], "", beams),
        }

    def beam(self, template: Path, planes: Sequence[Plane]) -> Writers:
        return {"pb": _writer(template, [p.gains for p in planes if p.gains is not None], "")}

    def continuum(
        self,
        template: Path,
        planes: Sequence[Plane],
        psfs: Sequence[np.ndarray],
        frequencies: np.ndarray | None,
    ) -> Writers:
        """One plane, or under mtmfs one for each Taylor term."""
        parts, like = [p.continuum for p in planes if p.continuum], partial(_writer, template)
        beams, has_terms = [[c.beam] for c in parts], self._values["deconvolver"] == "mtmfs"
        gains = [None if c.gains is None else c.gains[0] for c in parts]
        writers: Writers = {}

        def add(kind: str, stacks: Sequence[np.ndarray], unit: str, beams: BeamsByStokes) -> None:
            for term, images in enumerate(zip(*stacks, strict=True)):
                writers[kind.format(f".tt{term}" * has_terms)] = like(images, unit, beams)

        def masked(stacks: Sequence[np.ndarray]) -> list[np.ndarray]:
            return list(map(self._masked, stacks, gains))

        add("model{}", [c.models for c in parts], self._per_pixel, ())
        residuals = [moments(p, p.result.residual, frequencies) for p in planes]
        add("residual{}", masked(residuals), self._per_beam, ())
        cut = (middle_of(psf, planes[0].image.shape) for psf in psfs)
        means = [moments(p, psf, frequencies)[:1] for p, psf in zip(planes, cut, strict=True)]
        add("psf{}", means, "", beams)
        if gains[0] is not None:
            add("pb{}", [g[None] for g in gains if g is not None], "", ())
        if not self._values["restoration"]:
            return writers
        add("image{}", masked([c.images for c in parts]), self._per_beam, beams)
        if self._values["pbcor"]:
            add("image{}.pbcor", list(map(self._true_terms, parts)), self._per_beam, beams)
        if len(parts[0].images) > 1:
            maps = [spectral_index(c, self._true_terms(c)) for c in parts]
            writers["alpha"] = like([index for index, _ in maps], "", beams)
            writers["alpha.error"] = like([error for _, error in maps], "", beams)
        return writers

    def _true_terms(self, continuum: Continuum) -> np.ndarray:
        if (gains := continuum.gains) is None:
            return continuum.images
        return divided(continuum.images, [self._trusted(gains[0]), *gains[1:]])

    def _trusted(self, gains: np.ndarray | None) -> np.ndarray:
        assert gains is not None
        if self._pblimit is None:
            return usable(gains)
        return np.where(gains > abs(self._pblimit), gains, np.nan)

    def _masked(self, image: np.ndarray, gains: np.ndarray | None) -> np.ndarray:
        if gains is None or self._pblimit is None or self._pblimit <= 0:
            return image
        return np.where(gains > self._pblimit, image, np.nan)


def _writer(
    template: Path, planes: Sequence[np.ndarray], unit: str | None = None, beams: BeamsByStokes = ()
) -> Callable[[Path], None]:
    return partial(write_like, template=template, planes=planes, unit=unit, beams=beams)

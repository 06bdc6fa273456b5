"""A model as a list of sources, and its visibilities in one band and pointing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.protocol import Parts
from muffin_task.runtime.share import Share
from muffin_task.visibilities.direct_sum import direct_sum, is_cheaper
from muffin_task.visibilities.gridding import Gridder
from muffin_task.visibilities.mosaic import Mosaic, View

_NEGLIGIBLE = 0.2  # of the noise, for a bound that the effect in an image stays far below


class Sources(NamedTuple):
    """Fluxes and their slopes by ln ν are of one band, or else ``(band, source)``."""

    y: np.ndarray
    x: np.ndarray
    fluxes: np.ndarray
    slopes: np.ndarray

    def in_band(self, band: int) -> "Sources":
        lit = self.fluxes[band] != 0
        lit |= self.slopes[band] != 0
        return Sources(self.y[lit], self.x[lit], self.fluxes[band][lit], self.slopes[band][lit])


class Seen(NamedTuple):
    """One band of a model as one pointing sees it."""

    gridder: Gridder
    pixels: Sources
    points: Sources  # between pixels
    tolerance: float  # the error that could not show in an image

    def predict(self, uvw: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        gridder, pixels = self.gridder, self.pixels
        values = np.zeros(len(uvw), np.result_type(gridder.dtype, np.complex64))
        if len(uvw) and len(self.points.y):
            values += self._sum(self.points, uvw, offsets)
        if not (len(uvw) and len(pixels.y)):
            return values
        origin = int(pixels.y.min()), int(pixels.x.min())
        shape = int(pixels.y.max()) + 1 - origin[0], int(pixels.x.max()) + 1 - origin[1]
        if gridder.dtype == np.float32 and is_cheaper(len(pixels.y), len(uvw), shape[0] * shape[1]):
            return values + self._sum(pixels, uvw, offsets)
        part = replace(gridder, shape=shape, origin=origin, whole=gridder.whole or gridder.shape)
        image = np.zeros(shape, gridder.dtype)
        for amounts, factor in ((pixels.fluxes, np.ones(1)), (pixels.slopes, offsets)):
            most = float(np.abs(amounts).sum(dtype=float) * np.abs(factor).max())
            if most > self.tolerance * (amounts is pixels.slopes):
                image[pixels.y - origin[0], pixels.x - origin[1]] = amounts
                # Double precision is asked for to be exact, whatever the noise.
                slack = self.tolerance / most / gridder.accuracy * (gridder.dtype == np.float32)
                values += factor.astype(gridder.dtype) * part.predict(
                    uvw, image, np.clip(slack, 1, 1e4)
                )
        return values

    def _sum(self, sources: Sources, uvw: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        directions = np.column_stack(self.gridder.directions(sources.y, sources.x))
        return direct_sum(uvw, offsets, directions, sources.fluxes, sources.slopes)


class Sky(NamedTuple):
    """One Stokes parameter's model in this rank's bands."""

    pixels: Sources
    points: Sources
    noise: np.ndarray
    mosaic: Mosaic
    gridders: Sequence[Gridder]  # by pointing

    def seen(self, band: int, pointing: int, view: View | None) -> Seen:
        gridder, pixels = self.gridders[pointing], self.pixels.in_band(band)
        y, x = pixels.y - gridder.origin[0], pixels.x - gridder.origin[1]
        inside = (y >= 0) & (y < gridder.shape[0]) & (x >= 0) & (x < gridder.shape[1])
        pixels, place = Sources(*(values[inside] for values in pixels)), (y[inside], x[inside])
        if view is not None:
            factor, (*_, fluxes, slopes) = view.factor[place], pixels
            slopes = factor * slopes + view.slope[place] * fluxes
            pixels = pixels._replace(fluxes=factor * fluxes, slopes=slopes)
        return Seen(
            gridder, pixels, self.points.in_band(band), _NEGLIGIBLE * float(self.noise[band])
        )


def list_sources(
    model: np.ndarray,
    parts: Parts,
    slopes_of: Callable[[np.ndarray], np.ndarray],
    share: Share,
) -> tuple[Sources, Sources]:
    """The pixels and the points. All ranks must call it.

    A component has its own index, and a kernel of both signs, so it is taken apart.
    """
    diffuse, drawing = model if parts.diffuse is None else parts.diffuse, parts.drawing
    lit: np.ndarray = np.zeros(model.shape[1:], bool)
    points = Sources(np.empty(0), np.empty(0), *np.empty((2, len(model), 0)))

    def drawn(band: int) -> np.ndarray:
        if drawing is None:
            return model[band] - diffuse[band]
        rough = drawing.components.fluxes[share.own[band]] * ~drawing.is_exact
        return drawing.stamps.draw(np.zeros(lit.shape, model.dtype), rough)

    if drawing is not None:
        exact = drawing.components[drawing.is_exact]
        fluxes = exact.fluxes[share.slice]
        points = Sources(exact.positions[:, 0], exact.positions[:, 1], fluxes, slopes_of(fluxes))
    for band in range(len(model)):
        lit |= (diffuse[band] != 0) | (drawn(band) != 0)
    index = np.flatnonzero(share.union(lit))
    fluxes = np.array([plane.take(index) for plane in diffuse])
    slopes = slopes_of(fluxes)
    if diffuse is not model:
        compact = np.array([drawn(band).take(index) for band in range(len(model))])
        fluxes += compact
        slopes += slopes_of(compact)
    return Sources(*np.divmod(index, lit.shape[1]), fluxes, slopes), points

"""A model as a list of sources, and its visibilities in one band and pointing."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.runtime.share import Share
from muffin_task.sky.components import as_matrices
from muffin_task.sky.model import SkyModel
from muffin_task.visibilities.directions.mosaic import Mosaic, View
from muffin_task.visibilities.fourier.direct_sum import direct_sum, is_cheaper
from muffin_task.visibilities.fourier.gridding import Gridder
from muffin_task.visibilities.holding.blocks import Block

NEGLIGIBLE = 0.2  # of the noise, for a bound that the effect in an image stays far below


class Sources(NamedTuple):
    """Fluxes and their slopes by ln ν are of one band, or else ``(band, source)``."""

    y: np.ndarray
    x: np.ndarray
    fluxes: np.ndarray
    slopes: np.ndarray
    shapes: np.ndarray | None = None  # of components; pixels have none

    def seen(self, band: int, gridder: Gridder, view: View | None) -> "Sources":
        """Those that shine in that band and lie within a pointing's box, as it sees them."""
        places = np.array([self.y - gridder.origin[0], self.x - gridder.origin[1]])
        chosen = (self.fluxes[band] != 0) | (self.slopes[band] != 0)
        chosen &= np.all((places >= 0) & (places <= np.subtract(gridder.shape, 1)[:, None]), axis=0)
        fluxes, slopes = self.fluxes[band][chosen], self.slopes[band][chosen]
        if view is not None:
            factor, slope = (ndimage.map_coordinates(v, places[:, chosen], order=1) for v in view)
            slopes = factor * slopes + slope * fluxes
            fluxes = factor * fluxes
        shapes = None if self.shapes is None else self.shapes[chosen]
        return Sources(self.y[chosen], self.x[chosen], fluxes, slopes, shapes)


class Outside(NamedTuple):
    """The sources beyond the image."""

    sources: Sources
    gains: np.ndarray  # (pointing, source)

    def seen(self, band: int, pointing: int) -> Sources:
        fluxes, slopes = self.sources.fluxes[band], self.sources.slopes[band]
        gains = self.gains[pointing]
        return self.sources._replace(fluxes=gains * fluxes, slopes=gains * slopes)


class Seen(NamedTuple):
    """One band of a model as one pointing sees it."""

    gridder: Gridder
    pixels: Sources
    summed: list[Sources]  # the components within the image, and beyond it
    frequency: float
    tolerance: float  # the error that could not show in an image

    def in_block(self, block: Block) -> np.ndarray:
        offsets = block.offsets(self.frequency, self.gridder.dtype)
        return self.predict(block.uvw, offsets, block.per_metre)

    def predict(self, uvw: np.ndarray, offsets: np.ndarray, per_metre: np.ndarray) -> np.ndarray:
        """``offsets`` are each sample's ν / ν_band − 1, as ``(row, channel)``."""
        gridder, pixels = self.gridder, self.pixels
        values = np.zeros(offsets.shape, np.result_type(gridder.dtype, np.complex64))
        for sources in self.summed:
            if len(uvw) and len(sources.y):
                values += visibilities_of(sources, gridder, uvw, offsets, per_metre)
        if not (len(uvw) and len(pixels.y)):
            return values
        origin = int(pixels.y.min()), int(pixels.x.min())
        shape = int(pixels.y.max()) + 1 - origin[0], int(pixels.x.max()) + 1 - origin[1]
        is_cheap = is_cheaper(len(pixels.y), values.size, shape[0] * shape[1])
        if gridder.dtype == np.float32 and is_cheap:
            return values + visibilities_of(pixels, gridder, uvw, offsets, per_metre)
        part = replace(gridder, shape=shape, origin=origin, whole=gridder.whole or gridder.shape)
        image = np.zeros(shape, gridder.dtype)
        for amounts, factor in ((pixels.fluxes, np.ones(1)), (pixels.slopes, offsets)):
            most = float(np.abs(amounts).sum(dtype=float) * np.abs(factor).max())
            if most > self.tolerance * (amounts is pixels.slopes):
                image[pixels.y - origin[0], pixels.x - origin[1]] = amounts
                # Double precision is asked for to be exact, whatever the noise.
                slack = self.tolerance / most / gridder.accuracy * (gridder.dtype == np.float32)
                term = part.predict(uvw, image, np.clip(slack, 1, 1e4), per_metre)
                if factor is offsets:
                    term *= offsets
                values += term
        return values


def visibilities_of(
    sources: Sources, gridder: Gridder, uvw: np.ndarray, offsets: np.ndarray, per_metre: np.ndarray
) -> np.ndarray:
    """Of one band's, by their Fourier sum."""
    directions = np.column_stack(gridder.directions(sources.y, sources.x))
    spreads = None
    if sources.shapes is not None:
        steps = pixel_steps(gridder, sources.y, sources.x)
        spreads = steps @ as_matrices(sources.shapes) @ steps.swapaxes(1, 2)
    return direct_sum(uvw, offsets, directions, sources.fluxes, sources.slopes, spreads, per_metre)


def pixel_steps(gridder: Gridder, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``(place, 3, 2)``: the change of direction for a step in y and in x."""
    east, north, depth = gridder.directions(y, x)
    steps = np.zeros((len(y), 3, 2))
    steps[:, 1, 0], steps[:, 0, 1] = 1, -1
    steps[:, 2] = np.column_stack([-north, east]) / (1 + depth[:, None])
    return gridder.cell * steps


class SourceList(NamedTuple):
    """One Stokes parameter's model in this rank's bands."""

    pixels: Sources
    components: Sources
    outside: Outside | None
    bands: range
    frequencies: np.ndarray
    noise: np.ndarray
    mosaic: Mosaic
    gridders: Sequence[Gridder]  # by pointing

    def seen(self, band: int, pointing: int, view: View | None) -> Seen:
        gridder = self.gridders[pointing]
        pixels = self.pixels.seen(band, gridder, view)
        summed = [self.components.seen(band, gridder, view)]
        if self.outside is not None:
            summed.append(self.outside.seen(band, pointing))
        tolerance = NEGLIGIBLE * float(self.noise[band])
        return Seen(gridder, pixels, summed, float(self.frequencies[band]), tolerance)

    def beyond_image(self) -> "SourceList":
        none = Sources(np.empty(0, int), np.empty(0, int), *np.empty((2, len(self.bands), 0)))
        return self._replace(pixels=none, components=none)

    def in_place_of(
        self,
        old: "SourceList",
        residuals: Iterable[Block],
        band: int,
        pointing: int,
        view: View | None,
    ) -> Iterator[Block]:
        """What this sky leaves, from what one with the same sources outside the image has left."""
        now, then = (sky._replace(outside=None).seen(band, pointing, view) for sky in (self, old))
        for block in residuals:
            yield replace(block, values=block.values + then.in_block(block) - now.in_block(block))


def list_sources(
    sky: SkyModel, is_exact: bool, slopes_of: Callable[[np.ndarray], np.ndarray], share: Share
) -> tuple[Sources, Sources]:
    """The pixels and the components, which are among the pixels unless they are to be exact.

    All ranks must call it.
    """
    listed = sky.components if is_exact else sky.components[np.empty(0, int)]
    spectra = listed.fluxes[share.slice]
    y, x = listed.positions.T
    components = Sources(y, x, spectra, slopes_of(spectra), listed.shapes)
    is_drawn = len(listed) < len(sky.components)
    lit: np.ndarray = np.zeros(sky.diffuse.shape[1:], bool)
    for cube in (sky.diffuse, sky.pixels)[: 1 + is_drawn]:
        for plane in cube:
            lit |= plane != 0
    index = np.flatnonzero(share.union(lit))
    fluxes = np.array([plane.take(index) for plane in sky.diffuse])
    slopes = slopes_of(fluxes)
    if is_drawn:
        # A component has its own index, and pixels of both signs, so it is taken apart.
        drawn = np.array([plane.take(index) for plane in sky.pixels]) - fluxes
        fluxes += drawn
        slopes += slopes_of(drawn)
    return Sources(*np.divmod(index, lit.shape[1]), fluxes, slopes), components

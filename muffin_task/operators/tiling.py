"""Boxes of an image, packed side by side into a small one: the atlas.

Diffuse emission is solved for on an atlas, so that its cost follows its area and not the image's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from muffin_task.operators.convolution import Box, Shape, shape_of, whole
from muffin_task.runtime.records import Banded

_CELL = 8  # pixels; boxes are made of whole cells, with one to spare on every side
_WORTHWHILE = 2  # separate boxes must save this factor in area over a single one


@dataclass(frozen=True)
class Tiling:
    image: Shape
    boxes: tuple[Box, ...]  # in the image; they do not overlap
    places: tuple[Box, ...]  # of the same shapes, in the atlas
    shape: Shape  # of the atlas

    @classmethod
    def whole(cls, image: Shape) -> "Tiling":
        return cls.of(image, [whole(image)])

    @classmethod
    def around(cls, mask: np.ndarray, apart: bool = True) -> "Tiling":
        """With a box for each island if they may be ``apart``, and that pays."""
        height, width = mask.shape
        cells = np.logical_or.reduceat(mask, range(0, height, _CELL), axis=0)
        cells = np.logical_or.reduceat(cells, range(0, width, _CELL), axis=1)
        cells[0, 0] |= not cells.any()
        cells = ndimage.maximum_filter(cells, 3)

        def tiling(boxes: list[Box]) -> Tiling:
            return cls.of((height, width), [_in_pixels(box, mask.shape) for box in boxes])

        single = tiling(ndimage.find_objects(cells.astype(int)))
        several = tiling(_islands(cells)) if apart else single
        return several if _WORTHWHILE * np.prod(several.shape) <= np.prod(single.shape) else single

    @classmethod
    def of(cls, image: Shape, boxes: list[Box]) -> "Tiling":
        """They are put on shelves, the tallest first."""
        boxes = sorted(boxes, key=shape_of, reverse=True)
        shapes = [shape_of(box) for box in boxes]
        room = max(*(w for _, w in shapes), sum(h * w for h, w in shapes) ** 0.5 * (len(boxes) > 1))
        places, top, left, bottom = [], 0, 0, 0
        for height, width in shapes:
            if left + width > room:
                top, left = bottom, 0
            places.append((slice(top, top + height), slice(left, left + width)))
            left, bottom = left + width, max(bottom, top + height)
        shape = bottom, max(columns.stop for _, columns in places)
        return cls(image, tuple(boxes), tuple(places), shape)

    @property
    def is_whole(self) -> bool:
        return self.boxes == (whole(self.image),)

    def gather(self, images: np.ndarray) -> np.ndarray:
        """A new atlas of an image or a cube. It is zero between the boxes."""
        atlas = np.zeros((*images.shape[:-2], *self.shape), images.dtype)
        for index in np.ndindex(images.shape[:-2]):
            image, part = images[index], atlas[index]
            for box, place in zip(self.boxes, self.places, strict=True):
                part[place] = image[box]
        return atlas

    def scatter(self, atlas: np.ndarray) -> np.ndarray:
        """The adjoint of `gather`."""
        images = np.zeros((*atlas.shape[:-2], *self.image), atlas.dtype)
        for box, place in zip(self.boxes, self.places, strict=True):
            images[(..., *box)] = atlas[(..., *place)]
        return images

    def holds(self, mask: np.ndarray) -> bool:
        return sum(np.count_nonzero(mask[box]) for box in self.boxes) == np.count_nonzero(mask)

    def locate(self, first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rectangles by their corners: whether each lies in a box, and its way to the atlas."""
        starts, stops, places = (
            np.array([[getattr(side, end) for side in box] for box in boxes])
            for boxes, end in ((self.boxes, "start"), (self.boxes, "stop"), (self.places, "start"))
        )
        inside = np.all((first[:, None] >= starts) & (stop[:, None] <= stops), axis=2)
        return inside.any(axis=1), (places - starts)[inside.argmax(axis=1)]


@dataclass(frozen=True)
class Tiled:
    """A cube that is zero outside the boxes."""

    tiling: Tiling
    atlas: Banded  # (band, y, x)

    @classmethod
    def of(cls, cube: np.ndarray, tiling: Tiling) -> "Tiled":
        return cls(tiling, tiling.gather(cube))

    def plane(self, band: int) -> np.ndarray:
        """A new, whole image."""
        return self.tiling.scatter(self.atlas[band])

    def cube(self) -> np.ndarray:
        return self.tiling.scatter(self.atlas)

    def on(self, tiling: Tiling) -> "Tiled":
        """A copy of what lies within other boxes."""
        if tiling == self.tiling:
            return Tiled(tiling, self.atlas.copy())
        planes = (tiling.gather(self.plane(band)) for band in range(len(self.atlas)))
        return Tiled(tiling, np.fromiter(planes, (self.atlas.dtype, tiling.shape), len(self.atlas)))


def _islands(cells: np.ndarray) -> list[Box]:
    """The rectangles around them, merged until none touches another."""
    while True:
        boxes, filled = ndimage.find_objects(ndimage.label(cells)[0]), cells.copy()
        for box in boxes:
            filled[box] = True
        if np.array_equal(filled, cells):
            return boxes
        cells = filled


def _in_pixels(cells: Box, shape: tuple[int, ...]) -> Box:
    rows, columns = (
        slice(_CELL * side.start, min(_CELL * side.stop, n))
        for side, n in zip(cells, shape, strict=True)
    )
    return rows, columns

"""RASCIL's Images, of either generation, as arrays and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from muffin_task.errors import InputError

Image = Any  # an xarray.Dataset whose "pixels" are (frequency, polarisation, y, x)


def is_image(value: Any) -> bool:
    return "pixels" in getattr(value, "data_vars", ())


def as_list(images: Any, name: str) -> list[Image]:
    listed = list(images) if isinstance(images, Sequence) else [images]
    if not listed or not all(is_image(image) and image["pixels"].ndim == 4 for image in listed):
        raise InputError(
            f"{name} must be RASCIL Images, with the axes (frequency, polarisation, y, x)"
        )
    if len({image["pixels"].shape[1:] for image in listed}) > 1:
        raise InputError(f"the Images of {name} differ in size or polarisations")
    return listed


def plane_of(images: Sequence[Image], polarisation: int) -> np.ndarray:
    """A new ``(band, y, x)`` array. Images of one polarisation serve for all."""
    cubes = [np.asarray(image["pixels"].data) for image in images]
    if 1 < cubes[0].shape[1] <= polarisation:
        raise InputError("the Images have different polarisations")
    return np.concatenate([cube[:, polarisation % cube.shape[1]] for cube in cubes])


def frequencies_of(images: Sequence[Image]) -> np.ndarray:
    return np.concatenate([np.atleast_1d(image["frequency"].data) for image in images])


def polarisations_of(image: Image) -> list[str]:
    return list(map(str, np.atleast_1d(image["polarisation"].data)))


def sky_of(image: Image) -> Any:
    """The celestial WCS, or None if the Image has none."""
    try:
        return image.image_acc.wcs.celestial
    except (AttributeError, KeyError):
        return None


def read_mask(source: Any, images: Sequence[Image], polarisation: int = 0) -> np.ndarray:
    """A mask file or regions as a ``(band, y, x)`` array, in which one plane may serve all."""
    from muffin_task.formats.masks import open_mask
    from muffin_task.jobs.array_options import describe_array, read_whole

    frequencies, first = frequencies_of(images), images[0]
    shape = len(frequencies), *first["pixels"].shape[2:]
    stokes = polarisations_of(first)[polarisation]
    return read_whole(
        open_mask(source, describe_array(shape, frequencies, "", sky_of(first), stokes))
    )


def like(templates: Sequence[Image], planes: Sequence[np.ndarray]) -> list[Image]:
    """Images with the class, coordinates and attributes of the templates."""
    ends = np.cumsum([len(image["pixels"]) for image in templates])
    images = []
    for template, part in zip(
        templates, np.split(np.stack(planes, axis=1), ends[:-1]), strict=True
    ):
        # Constructors differ between the generations, and a copy needs none.
        images.append(template.copy(deep=True))
        images[-1]["pixels"].data = part.astype(
            np.result_type(template["pixels"].dtype, np.float32)
        )
    return images

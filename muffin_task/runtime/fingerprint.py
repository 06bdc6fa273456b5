"""Telling whether two cubes are the same without having both at hand."""

import hashlib
import zlib

import numpy as np

from muffin_task.runtime.share import Share


def checksums(cube: np.ndarray) -> list[int]:
    little_endian = cube.dtype.newbyteorder("<")
    return [zlib.crc32(np.ascontiguousarray(plane, little_endian).data) for plane in cube]


def fingerprint(cube: np.ndarray, share: Share) -> str:
    """Of a cube of which this rank holds its own bands."""
    numbers = [*cube.shape[1:], *share.gather(checksums(cube)).tolist()]
    return hashlib.sha256(repr(numbers).encode()).hexdigest()

"""Buffers that each thread allocates once and reuses."""

import math
import threading

import numpy as np

from muffin_task.operators.simd import aligned_zeros


class Scratch(threading.local):
    """Named buffers, zero at first, private to the thread that asks for them."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    def get(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        buffer = self._buffers.get(name)
        if buffer is None or buffer.shape != shape:
            buffer = self._buffers[name] = aligned_zeros(math.prod(shape), dtype).reshape(shape)
        return buffer

"""Buffers that each thread allocates once and reuses."""

import math
import threading

import numpy as np

from muffin_task.operators.simd import aligned


class Scratch(threading.local):
    """Named buffers, zero at first, private to the thread that asks for them."""

    def __init__(self) -> None:
        self._buffers: dict[tuple[str, np.dtype], np.ndarray] = {}

    def get(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """One name may serve for several shapes, which then share their memory."""
        buffer, size = self._buffers.get((name, dtype)), math.prod(shape)
        if buffer is None or len(buffer) < size:
            buffer = self._buffers[name, dtype] = aligned(np.zeros, size, dtype)
        return buffer[:size].reshape(shape)

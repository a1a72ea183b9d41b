"""Reusable memory. A worker returns freed pages to the system, and new ones are slow to get."""

import math

import numpy as np


class Buffer:
    def __init__(self) -> None:
        self._bytes = np.empty(0, "u1")

    def shaped(self, shape: tuple[int, ...], dtype: np.typing.DTypeLike) -> np.ndarray:
        """Return an uninitialised array that shares its memory with those returned before."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > len(self._bytes):
            # free the old memory first, so that both are never held
            self._bytes = np.empty(0, "u1")
            self._bytes = np.empty(size, "u1")
        return self._bytes[:size].view(dtype).reshape(shape)

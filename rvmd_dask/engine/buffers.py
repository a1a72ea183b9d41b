"""Memory that is used again, since a worker hands freed pages back and new ones are slow."""

import math

import numpy as np


class Buffer:
    def __init__(self) -> None:
        self._bytes = np.empty(0, "u1")

    def shaped(self, shape: tuple[int, ...], dtype: np.typing.DTypeLike) -> np.ndarray:
        """It overwrites whatever this gave before."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > len(self._bytes):
            self._bytes = np.empty(0, "u1")  # first, so that both are never held
            self._bytes = np.empty(size, "u1")
        return self._bytes[:size].view(dtype).reshape(shape)

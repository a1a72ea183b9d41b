"""How the snapshots see the coefficients.

A coefficient lives on an even grid of times, as amplitudes of a basis in which the filter is
diagonal. The penalty acts on the whole grid, and the fit only where there are snapshots.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from rvmd_dask.solver.basis import Basis
from rvmd_dask.solver.filters import memory_of

BOUNDARIES = ("free", "mirror", "periodic")

# A steady tone can fade over the overhang, which costs it 1 / (1 + this) at the record's end.
# Twice as long an overhang takes half as many products again.
_DECAY_TIMES = 5


@dataclass(frozen=True)
class Sampling:
    """``length`` snapshots on the steps of a grid, from its step ``first`` on."""

    basis: Basis
    length: int
    first: int = 0

    @classmethod
    def of(cls, length: int, boundary: str | None = None) -> Self:
        """On a grid that ends with the record."""
        return cls(Basis(length, "periodic" if boundary == "periodic" else "mirror"), length)

    def freed(self, alpha: float) -> "Sampling":
        """On a grid that overhangs both ends, by more than the filter remembers."""
        overhang = min(math.ceil(_DECAY_TIMES * memory_of(alpha)), 2 * self.length)
        size = scipy.fft.next_fast_len(self.length + 2 * overhang, real=True)
        return Sampling(Basis(size), self.length, (size - self.length) // 2) if overhang else self

    @property
    def is_complete(self) -> bool:
        """Whether every step of the grid is seen, so that ``spread`` undoes ``observe``."""
        return self.length == self.basis.length

    @cached_property
    def frequencies(self) -> np.ndarray:
        return self.basis.frequencies

    def observe(self, amplitudes: np.ndarray) -> np.ndarray:
        """The values at the snapshots."""
        return self.basis.inverse(amplitudes)[..., self.first : self.first + self.length]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``observe``: the amplitudes of the record, filled up with zeros."""
        if self.is_complete:
            return self.basis.forward(values)
        grid = np.zeros((*values.shape[:-1], self.basis.length), values.dtype)
        grid[..., self.first : self.first + self.length] = values
        return self.basis.forward(grid)

    def quadrature(self, amplitudes: np.ndarray) -> np.ndarray:
        """The amplitudes of real series a quarter cycle later."""
        size = self.basis.length
        padded = size if self.basis.boundary == "periodic" else scipy.fft.next_fast_len(2 * size)
        shifted = scipy.signal.hilbert(self.basis.inverse(amplitudes), padded)[..., :size].imag
        return self.basis.forward(shifted)

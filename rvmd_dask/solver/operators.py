"""The data as the solver sees it: products with G = Qᴴ W Q, scaled to unit trace.

Vectors are rows, expressed in the frequency basis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real part of the inner product, row by row."""
    return np.einsum("...t,...t->...", left.conj(), right).real


class _Counted(ABC):
    products = 0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        self.products += 1
        return self.apply(rows)

    @abstractmethod
    def apply(self, rows: np.ndarray) -> np.ndarray: ...


@dataclass
class Dense(_Counted):
    """G itself."""

    matrix: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return (rows.conj() @ self.matrix).conj()

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal().real.copy()

    def leading(self, count: int) -> np.ndarray:
        """Eigenvectors by falling eigenvalue."""
        size = len(self.matrix)
        _, vectors = scipy.linalg.eigh(self.matrix, subset_by_index=(size - count, size - 1))
        return vectors.T[::-1]


@dataclass
class Factored(_Counted):
    """G = Fᴴ F, for an F with few rows."""

    factor: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return ((rows @ self.factor.T).conj() @ self.factor).conj()

    @cached_property
    def diagonal(self) -> np.ndarray:
        return inner(self.factor.T, self.factor.T)

    def leading(self, count: int) -> np.ndarray:
        """Eigenvectors by falling eigenvalue; fewer than asked if F has fewer rows."""
        return scipy.linalg.svd(self.factor, full_matrices=False)[2][:count].conj()


@dataclass
class Streamed(_Counted):
    """A G whose every product costs a pass over the data."""

    product: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self.product(rows)


Operator = Dense | Factored | Streamed

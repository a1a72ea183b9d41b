"""The data as the solver sees it: products with G = Qᴴ W Q, scaled to unit trace.

Vectors are rows, with one entry per snapshot.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.problem import sketching

_ENTRIES_AT_ONCE = 2**21  # 16 MiB

# Of two sets of rows, left and right: a sum over the rows that is linear in leftᴴ right.
Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]
Product = Callable[[np.ndarray], np.ndarray]  # of rows with G


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real part of the inner product, row by row."""
    return np.einsum("...t,...t->...", left.conj(), right).real


def cumulative(values: np.ndarray) -> np.ndarray:
    """Return the sums (n + 1,) of the first 0, 1, ..., n of the ``values`` (n,)."""
    return np.r_[0, np.cumsum(values)]


class _CountingOperator(ABC):
    products = 0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        self.products += 1
        return self.apply(rows)

    @abstractmethod
    def apply(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def sketch(self) -> np.ndarray:
        """Return a few rows Y for which Yᴴ Y is G, exactly or in expectation."""


def batches(count: int, length: int) -> Iterator[slice]:
    """Of ``count`` rows, so few at a time that their transforms take little memory."""
    size = max(1, _ENTRIES_AT_ONCE // length)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def gather_factor(statistic: Statistic, factor: np.ndarray) -> np.ndarray:
    """The statistic of Fᴴ F."""
    parts = (factor[span] for span in batches(*factor.shape))
    return np.asarray(sum((statistic(part, part) for part in parts), 0.0))


@dataclass
class Dense(_CountingOperator):
    """G itself."""

    matrix: np.ndarray

    @property
    def size(self) -> int:
        return self.matrix.size

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return (rows.conj() @ self.matrix).conj()

    def sketch(self) -> np.ndarray:
        return sketching.of_gram(self.matrix)

    def gather(self, statistic: Statistic) -> np.ndarray:
        """Return the statistic of G, such as the diagonal that it has in another basis."""
        size = len(self.matrix)
        parts = (
            statistic(np.eye(span.stop - span.start, size, span.start), self.matrix[span])
            for span in batches(size, size)
        )
        return np.asarray(sum(parts))

    def leading(self, count: int) -> np.ndarray:
        """Eigenvectors by falling eigenvalue."""
        size = len(self.matrix)
        _, vectors = scipy.linalg.eigh(self.matrix, subset_by_index=(size - count, size - 1))
        return vectors.T[::-1]


@dataclass
class Factored(_CountingOperator):
    """G = Fᴴ F, for an F with few rows."""

    factor: np.ndarray

    @property
    def size(self) -> int:
        return self.factor.size

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return ((rows @ self.factor.T).conj() @ self.factor).conj()

    def sketch(self) -> np.ndarray:
        return sketching.of_factor(self.factor)

    def gather(self, statistic: Statistic) -> np.ndarray:
        return gather_factor(statistic, self.factor)

    def leading(self, count: int) -> np.ndarray:
        """Eigenvectors by falling eigenvalue; fewer than asked if F has fewer rows."""
        return scipy.linalg.svd(self.factor, full_matrices=False)[2][:count].conj()


@dataclass
class Streamed(_CountingOperator):
    """A G whose every product reads the data, and a sketch of it: G ≈ ``rows``ᴴ ``rows``."""

    product: Callable[[np.ndarray, bool], np.ndarray]  # of rows, and whether to remember Q rows
    forget: Callable[[], None]
    rows: np.ndarray
    rounding: float  # of a product, if it is made in single precision

    @property
    def size(self) -> int:
        return self.rows.size

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self.product(rows, False)

    def remembered(self, rows: np.ndarray) -> np.ndarray:
        """Multiply with G, and keep the patterns Q ``rows`` until ``forget``, to make φ of them.

        The ``rows`` must be orthonormal, also to those that are kept already.
        """
        self.products += 1
        return self.product(rows, True)

    def sketch(self) -> np.ndarray:
        return self.rows


Operator = Dense | Factored | Streamed

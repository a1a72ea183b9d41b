"""The data as the solver sees it: products with G = Qᴴ W Q, scaled to unit trace.

Calling an operator on ``rows`` (n, T) returns G x for each row x, as (n, T). Its ``size`` is the
number of values that it holds in memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.problem import sketching

_ENTRIES_AT_ONCE = 2**21  # 16 MiB

# A function of two arrays (n, T) that is linear in leftᴴ right, and so can be summed in batches.
Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]
Product = Callable[[np.ndarray], np.ndarray]  # maps rows (n, T) to their products with G


def power(values: np.ndarray) -> np.ndarray:
    """Return |x|² for each value, without the square root that ``abs`` would take."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return Re Σ_t conj(left) right over the last axis."""
    return np.einsum("...t,...t->...", left.conj(), right).real


def cumulative(values: np.ndarray) -> np.ndarray:
    """Return the sums (n + 1,) of the first 0, 1, ..., n of the ``values`` (n,)."""
    return np.r_[0, np.cumsum(values)]


class _CountingOperator(ABC):
    """An operator that counts its ``products``."""

    products = 0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        self.products += 1
        return self.apply(rows)

    @abstractmethod
    def apply(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def sketch(self) -> np.ndarray:
        """Return a few rows Y (n_rows, T) for which Yᴴ Y is G, exactly or in expectation."""


def batches(count: int, length: int) -> Iterator[slice]:
    """Split ``count`` rows of ``length`` values into slices whose transforms take little memory."""
    size = max(1, _ENTRIES_AT_ONCE // length)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def gather_factor(statistic: Statistic, factor: np.ndarray) -> np.ndarray:
    """Return the statistic of G = Fᴴ F, for the ``factor`` F (n_rows, T)."""
    parts = (factor[span] for span in batches(*factor.shape))
    return np.asarray(sum((statistic(part, part) for part in parts), 0.0))


@dataclass
class Dense(_CountingOperator):
    """G as a ``matrix`` (T, T)."""

    matrix: np.ndarray

    @property
    def size(self) -> int:
        return self.matrix.size

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return (rows.conj() @ self.matrix).conj()

    def sketch(self) -> np.ndarray:
        return sketching.sketch_gram(self.matrix)

    def gather(self, statistic: Statistic) -> np.ndarray:
        """Return the statistic of G, such as the diagonal that it has in another basis."""
        size = len(self.matrix)
        parts = (
            statistic(np.eye(span.stop - span.start, size, span.start), self.matrix[span])
            for span in batches(size, size)
        )
        return np.asarray(sum(parts))

    def leading(self, count: int) -> np.ndarray:
        """Return the leading eigenvectors of G as rows (``count``, T), by falling eigenvalue."""
        size = len(self.matrix)
        _, vectors = scipy.linalg.eigh(self.matrix, subset_by_index=(size - count, size - 1))
        return vectors.T[::-1]


@dataclass
class Factored(_CountingOperator):
    """G = Fᴴ F, for a ``factor`` F (n_rows, T) with few rows."""

    factor: np.ndarray

    @property
    def size(self) -> int:
        return self.factor.size

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return ((rows @ self.factor.T).conj() @ self.factor).conj()

    def sketch(self) -> np.ndarray:
        return sketching.sketch_factor(self.factor)

    def gather(self, statistic: Statistic) -> np.ndarray:
        return gather_factor(statistic, self.factor)

    def leading(self, count: int) -> np.ndarray:
        """Return the leading eigenvectors of G as rows (≤ ``count``, T), no more than F has."""
        return scipy.linalg.svd(self.factor, full_matrices=False)[2][:count].conj()


@dataclass
class Streamed(_CountingOperator):
    """A G whose every product reads the data, with two sketches (n_rows, T) of that data.

    The search for a start takes the few ``folded`` rows, and all else the ``rows``. A squared norm
    that is taken from those has a relative variance of up to 2 × ``coherence``. That is 1 over the
    number of rows into which the points were added, or zero if each has its own.
    """

    # It takes the rows, and whether the workers are to keep the patterns Q x.
    product: Callable[[np.ndarray, bool], np.ndarray]
    forget: Callable[[], None]  # releases those patterns
    rows: np.ndarray
    folded: np.ndarray
    coherence: float
    rounding: float  # the relative error of a product in single precision, or else 0

    @property
    def size(self) -> int:
        return self.folded.size

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self.product(rows, False)

    def apply_and_keep(self, rows: np.ndarray) -> np.ndarray:
        """Multiply with G, and keep the patterns Q ``rows`` until ``forget``, to make φ of them.

        The ``rows`` must be orthonormal, also to those that are kept already.
        """
        self.products += 1
        return self.product(rows, True)

    def sketch(self) -> np.ndarray:
        return self.rows


Operator = Dense | Factored | Streamed

"""The data as the solver sees it: products with G = Qᴴ W Q, scaled to unit trace.

Vectors are rows, with one entry per snapshot.
"""

import hashlib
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


class _Counted(ABC):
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


def gathered(statistic: Statistic, factor: np.ndarray) -> np.ndarray:
    """The statistic of Fᴴ F."""
    parts = (factor[span] for span in batches(*factor.shape))
    return np.asarray(sum(statistic(part, part) for part in parts))


@dataclass
class Dense(_Counted):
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
class Factored(_Counted):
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
        return gathered(statistic, self.factor)

    def leading(self, count: int) -> np.ndarray:
        """Eigenvectors by falling eigenvalue; fewer than asked if F has fewer rows."""
        return scipy.linalg.svd(self.factor, full_matrices=False)[2][:count].conj()


@dataclass
class Streamed(_Counted):
    """A G whose every product costs a pass over the data."""

    product: Callable[[np.ndarray], np.ndarray]
    read_sketch: Callable[[], np.ndarray]
    size: int  # the entries of G
    width: int  # so many rows cost little more than one
    rounding: float  # of a product, if it is made in single precision
    probed: np.ndarray | None  # the product with ``probes``, from the first pass

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self.product(rows)

    def sketch(self) -> np.ndarray:
        self.products += 1  # it costs a pass too
        return self.read_sketch()


def block_width(length: int) -> int:
    """The rows of a streamed product. Their arithmetic takes about as long as reading the data."""
    return min(96, -(-length // 4))


def probes(count: int, length: int) -> np.ndarray:
    """Rows of signs that every task can make for itself, in every release."""
    stream = hashlib.shake_128(b"rvmd").digest(count * length // 8 + 1)
    bits = np.unpackbits(np.frombuffer(stream, np.uint8), count=count * length)
    return 2 * bits.view(np.int8).reshape(count, length) - 1


Operator = Dense | Factored | Streamed

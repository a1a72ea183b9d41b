"""A few rows that stand for all points: signed sums of their series (a count sketch).

For the sketch Y = S Q, the expected value of Yᴴ Y is G. S does not depend on the data's
spectrum, so p-values hold on Y. It commutes with filters in time, so a weak line survives.
"""

import numpy as np
import scipy

_ENTRIES = 2**22  # of a sketch, unless that leaves too few rows
_FEWEST_ROWS, _MOST_ROWS = 61, 2039
_MOST_STREAMED_ROWS = 8191  # a short record's are compressed to as many as it has snapshots
_FEWEST_FOLDED_ROWS = 127  # unless the sketch itself has fewer
_MIN_SHIFT = 1e-15  # added to the diagonal of G, which has a trace of 1
# The most energy that shifting may add: more than double precision needs, and less than single.
_MAX_TOTAL_SHIFT = 1e-9


def row_count(length: int, points: int, is_streamed: bool = False) -> int:
    """Return the number of rows of a sketch of ``points`` series with ``length`` snapshots.

    It is a prime, or else ``points`` itself.
    The faintest line that can be found falls with length × √rows, so a long record needs few.
    """
    most = _MOST_STREAMED_ROWS if is_streamed else _MOST_ROWS
    return min(_prime_below(min(max(_ENTRIES // length, _FEWEST_ROWS), most)), points)


def folded_row_count(length: int, rows: int) -> int:
    """Return how many of a sketch's ``rows`` suffice for the search for a start."""
    return min(_prime_below(max(length // 4, _FEWEST_FOLDED_ROWS)), rows)


def _prime_below(count: int) -> int:
    while any(count % factor == 0 for factor in range(2, int(count**0.5) + 1)):
        count -= 1
    return count


def folded(sketch: np.ndarray) -> np.ndarray:
    """Return a smaller sketch of the same data as the ``sketch`` (n_rows, T)."""
    count = folded_row_count(*sketch.shape[::-1])
    return sketch if count == len(sketch) else signed_sums(sketch, np.arange(len(sketch)), count)


def compressed(sketch: np.ndarray) -> np.ndarray:
    """Return at most T rows with the same Gram matrix as the ``sketch`` (n_rows, T)."""
    return sketch_gram(sketch.conj().T @ sketch) if len(sketch) > sketch.shape[1] else sketch


def signed_sums(series: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """Add each of the ``series`` (n, T), with a random sign, to row ``index % count``.

    The sign follows from the ``index`` (n,) alone, so that sums over any parts of the points add
    up to the same sketch (count, T). ``scipy.linalg.clarkson_woodruff_transform`` lacks that.
    """
    signs = signs_of(index).astype(series.real.dtype)
    positions = index % count, np.arange(len(index))
    return scipy.sparse.csr_array((signs, positions), (count, len(index))) @ series


def signs_of(index: np.ndarray) -> np.ndarray:
    """Return a random ±1 for each index."""
    return np.where(_hashed(index) >> np.uint64(63), -1, 1)


def rows_of(index: np.ndarray, count: int) -> np.ndarray:
    """Return the row of each point of a streamed sketch, which has ``count`` rows.

    Each run of ``count`` points fills all rows once, from a random row on. So no line of a
    regular grid falls into a single row. Checkpoints depend on these rows.
    """
    run = index // count
    starts = (count * uniform_at(-2 - np.arange(run.min(), run.max() + 1))).astype(int)
    return (index + starts[run - run.min()]) % count


def uniform_at(index: np.ndarray) -> np.ndarray:
    """Return a random number from [0, 1) that depends on each index alone.

    Checkpoints depend on these numbers.
    """
    return (_hashed(index) >> np.uint64(11)) * 2.0**-53


def _hashed(index: np.ndarray) -> np.ndarray:
    mixed = index.astype(np.uint64) + np.uint64(1)
    for _ in range(2):  # a multiplicative hash, with 2⁶⁴ over the golden ratio
        mixed ^= mixed >> np.uint64(29)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
    return mixed


def sketch_factor(factor: np.ndarray) -> np.ndarray:
    """Return the sketch (n_rows, T) of a factor (n, T) of G, whatever the order of its rows."""
    count = row_count(*factor.shape[::-1])
    if count == len(factor):
        return factor
    key = (factor @ np.random.default_rng(0).normal(size=factor.shape[1])).real
    return signed_sums(factor, key.argsort().argsort(), count)


def sketch_gram(gram: np.ndarray) -> np.ndarray:
    """Return the sketch (n_rows, T) of the Cholesky factor of G (T, T), which has a trace of 1."""
    size, shift = len(gram), _MIN_SHIFT
    while True:  # rounding leaves a singular G with slightly negative eigenvalues
        shifted = gram.copy()
        shifted.flat[:: size + 1] += shift
        try:
            factor = scipy.linalg.cholesky(shifted.T, lower=True, overwrite_a=True).T
            break
        except np.linalg.LinAlgError:
            shift *= 30
    if shift * size > _MAX_TOTAL_SHIFT:
        # The shift would be white noise of many patterns, which makes p-values too small.
        # Cholesky with pivoting needs none, since it stops at the numerical rank.
        factor, order, rank, _ = scipy.linalg.get_lapack_funcs("pstrf", [gram])(gram, shift / size)
        return sketch_factor(np.triu(factor[:rank])[:, order.argsort()])
    count = row_count(size, size)
    return factor if count == size else signed_sums(factor, np.arange(size), count)

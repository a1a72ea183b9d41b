"""The memory that a solve and its result take, in rows of the record's length.

The factors are fitted to the peaks that benchmarks/memory.py measures.
"""

from rvmd_dask.solver.descending.one_series import LONG
from rvmd_dask.solver.problem import sketching

_PER_MODE, _FOR_THE_START = 45, 60  # L-BFGS remembers twenty arrays
_PER_MODE_OF_A_SERIES, _FOR_A_SERIES = 15, 15
_COPIES_OF_THE_SKETCH = 6  # while the peaks are sought
_COPIES_OF_THE_MODEL = 5


def rows(n_modes: int, length: int, points: int, streamed_width: int) -> int:
    """``streamed_width`` is zero unless G is streamed."""
    if points == 1 and length >= LONG:
        return _PER_MODE_OF_A_SERIES * n_modes + _FOR_A_SERIES
    sketch = sketching.row_count(length, min(points, length), is_streamed=streamed_width > 0)
    solving = max(_PER_MODE * n_modes + _FOR_THE_START + sketch, _COPIES_OF_THE_SKETCH * sketch)
    vectors = 8 * n_modes + 64 + 3 * streamed_width if streamed_width else 0
    return solving + _COPIES_OF_THE_MODEL * min(vectors, length)

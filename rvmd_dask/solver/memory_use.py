"""The memory that a solve and its result take, in rows of the record's length.

The factors are fitted to the peaks that benchmarks/memory.py measures.
"""

from rvmd_dask.solver.optimisation.one_series import LONG
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.refinement import block_size

_PER_MODE, _FOR_THE_START = 45, 60  # L-BFGS remembers twenty arrays
_PER_MODE_OF_A_SERIES, _FOR_A_SERIES = 15, 15
_COPIES_OF_THE_SKETCH, _COPIES_IF_STREAMED = 6, 9  # while the peaks are sought
_COPIES_OF_THE_MODEL = 6  # V, G V and Z, before and after a refinement


def rows(n_modes: int, length: int, points: int, is_streamed: bool) -> int:
    """Return the peak memory of a solve, in rows of ``length`` values."""
    if points == 1 and length >= LONG and not is_streamed:
        return _PER_MODE_OF_A_SERIES * n_modes + _FOR_A_SERIES
    sketch = sketching.row_count(length, points if is_streamed else min(points, length))
    solving = _PER_MODE * n_modes + _FOR_THE_START + sketch
    if is_streamed:
        solving += sketch + _COPIES_OF_THE_MODEL * min(2 * block_size(n_modes), length)
    return max(solving, (_COPIES_IF_STREAMED if is_streamed else _COPIES_OF_THE_SKETCH) * sketch)

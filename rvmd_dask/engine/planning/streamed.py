"""How the three reads in place cut a variable, and what they hold."""

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, working_dtype
from rvmd_dask.engine.planning import time_steps
from rvmd_dask.engine.planning.time_steps import TimeSteps
from rvmd_dask.engine.resources import Resources

_CENSUS_BYTES = 32  # for each point, in the first read
_PATTERNS_PART = 6  # patterns stay on the workers if they take one part in so many of their memory


def for_sketch(
    field: Field, have: Resources, count: int, needs_means: bool = False, may_group: bool = True
) -> TimeSteps:
    """Cut for a sketch of ``count`` rows."""
    per_point = _CENSUS_BYTES + needs_means * time_steps.phi_bytes(field, 0, True)
    per_snapshot = count * working_dtype(field.data).itemsize
    return time_steps.cut(field, have, per_point, per_snapshot, may_group)


def for_product(
    field: Field, have: Resources, count: int, fill_gaps: bool, may_group: bool = True
) -> TimeSteps:
    """Cut for a product of G with ``count`` vectors."""
    per_snapshot = count * working_dtype(field.data).itemsize
    per_point = time_steps.phi_bytes(field, count, fill_gaps)
    return time_steps.cut(field, have, per_point, per_snapshot, may_group)


def product_reads(field: Field, cut: TimeSteps) -> int:
    """Return how often a product reads each chunk."""
    return (1 if cut.has_whole_histories else 2) * tiling.visits(field.space_chunks, cut.tiles)


def task_bytes(field: Field, have: Resources, rows: int, vectors: int, fill_gaps: bool) -> int:
    """Return the most that a task holds, for a sketch of ``rows`` and products with ``vectors``."""
    itemsize, chunk = field.data.itemsize, tiling.largest(field.data.chunks)

    def held(cut: TimeSteps, per_point: int, per_snapshot: int) -> int:
        snapshots = max(cut.steps) * max(cut.steps_per_task)
        sums = per_point * tiling.largest(cut.tiles) + per_snapshot * snapshots
        return (cut.step_size + chunk) * itemsize + time_steps.COPIES * sums

    wide, patterns = (
        working_dtype(field.data).itemsize,
        time_steps.phi_bytes(field, vectors, fill_gaps),
    )
    return max(
        held(for_sketch(field, have, rows), _CENSUS_BYTES, rows * wide),
        held(for_product(field, have, vectors, fill_gaps), patterns, vectors * wide),
    )


def pattern_bytes(field: Field, count: int, is_single: bool) -> int:
    """Return the size of ``count`` patterns and the mean."""
    itemsize = working_dtype(field.data).itemsize
    return field.points * (count * itemsize // (1 + is_single) + itemsize)


def room_for_patterns(have: Resources) -> int:
    return have.workers * have.worker_memory // _PATTERNS_PART

"""How the three reads in place cut a variable, and what they hold."""

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, working_dtype
from rvmd_dask.engine.planning import time_steps
from rvmd_dask.engine.planning.time_steps import Partition
from rvmd_dask.engine.resources import Resources

_COUNT_BYTES = 32  # for each point, in the first read
_PATTERN_MEMORY_DIVISOR = (
    6  # patterns stay on the workers if they take one part in so many of their memory
)


def for_sketch(
    field: Field,
    available: Resources,
    count: int,
    needs_means: bool = False,
    may_group: bool = True,
) -> Partition:
    """Cut for a sketch of ``count`` rows."""
    per_point = _COUNT_BYTES + needs_means * time_steps.phi_bytes(field, 0, True)
    per_snapshot = count * working_dtype(field.data).itemsize
    return time_steps.for_sums(field, available, per_point, per_snapshot, may_group)


def for_product(
    field: Field, available: Resources, count: int, fill_gaps: bool, may_group: bool = True
) -> Partition:
    """Cut for a product of G with ``count`` vectors."""
    per_snapshot = count * working_dtype(field.data).itemsize
    per_point = time_steps.phi_bytes(field, count, fill_gaps)
    return time_steps.for_sums(field, available, per_point, per_snapshot, may_group)


def product_reads(field: Field, partition: Partition) -> int:
    """Return how often a product reads each chunk."""
    return (1 if partition.has_whole_histories else 2) * tiling.reads_per_chunk(
        field.space_chunks, partition.tiles
    )


def task_bytes(field: Field, available: Resources, rows: int, vectors: int, fill_gaps: bool) -> int:
    """Return the most that a task holds, for a sketch of ``rows`` and products with ``vectors``."""
    itemsize, chunk = field.data.itemsize, tiling.max_size(field.data.chunks)

    def peak_bytes(partition: Partition, per_point: int, per_snapshot: int) -> int:
        snapshots = max(partition.steps) * max(partition.steps_per_task)
        sums = per_point * tiling.max_size(partition.tiles) + per_snapshot * snapshots
        return (partition.step_size + chunk) * itemsize + time_steps.COPIES * sums

    wide, patterns = (
        working_dtype(field.data).itemsize,
        time_steps.phi_bytes(field, vectors, fill_gaps),
    )
    return max(
        peak_bytes(for_sketch(field, available, rows), _COUNT_BYTES, rows * wide),
        peak_bytes(for_product(field, available, vectors, fill_gaps), patterns, vectors * wide),
    )


def pattern_bytes(field: Field, count: int, is_single: bool) -> int:
    """Return the size of ``count`` patterns and the mean."""
    itemsize = working_dtype(field.data).itemsize
    return field.points * (count * itemsize // (1 + is_single) + itemsize)


def pattern_memory_limit(available: Resources) -> int:
    return available.workers * available.worker_memory // _PATTERN_MEMORY_DIVISOR

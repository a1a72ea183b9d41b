"""Dividing a variable into tasks for sums that need no whole time series.

The sketch, φ and projections can be accumulated a few snapshots at a time, so their tasks follow
the chunks in both time and space. The fractions of memory used here are arbitrary.
"""

import math
from dataclasses import dataclass

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, working_dtype
from rvmd_dask.engine.resources import Resources, chunk_bytes

_COPIES = 3  # a tile's patterns are held as two partial sums and their total
# A task should read 8 times the size of its partial sum, and load at least 4 steps, so that Dask's
# overhead and the wait for the first request matter little. Both numbers are arbitrary.
_INPUT_PER_SUM = 8
_LOADS_PER_TASK = 4
_MAX_USEFUL_STEP = 256  # snapshots; loading more at once makes no product faster
_COUNT_BYTES = 32  # per point, for the counts and moments of the first read
# Patterns stay on the workers if they take at most a sixth of their memory, which is arbitrary.
_PATTERN_MEMORY_DIVISOR = 6


@dataclass(frozen=True)
class Partition:
    """Tiles of points, each loaded one step of a few snapshots at a time.

    A task takes several steps of one tile, or else several tiles that have a single step.
    """

    tiles: tiling.Chunks
    steps: tuple[int, ...]  # the number of snapshots in each
    steps_per_task: tuple[int, ...]
    tiles_per_task: tuple[int, ...]

    @property
    def spans_all_times(self) -> bool:
        return len(self.steps) == 1

    @property
    def step_size(self) -> int:
        """Return the largest number of values that are loaded at once."""
        return max(self.steps) * tiling.max_size(self.tiles)

    @property
    def task_count(self) -> int:
        return len(self.steps_per_task) * len(self.tiles_per_task)


def phi_bytes(field: Field, n_modes: int, fill_gaps: bool) -> int:
    """Return the bytes per point of every φ and the mean, doubled to keep track of gaps."""
    size = (n_modes + 1) * working_dtype(field.data).itemsize
    return 2 * size if fill_gaps else size


def for_sums(
    field: Field,
    available: Resources,
    bytes_per_point: int,
    bytes_per_snapshot: int = 0,
    may_group: bool = True,
) -> Partition:
    """Partition a variable for tasks whose sums take the given bytes per point and snapshot.

    The tiles follow the chunks, unless the sums for the points of one chunk would not fit. Without
    ``may_group``, each task loads a single step.
    """
    data, budget, chunks = field.data, available.task_memory(), field.space_chunks
    max_points = max(1, budget // (_COPIES * bytes_per_point))
    load_bytes = min(chunk_bytes() // 2, budget // 6, int(data.nbytes) // available.threads)
    load = load_bytes // data.itemsize
    column = tiling.max_size(chunks) * field.length * data.itemsize
    is_whole = data.numblocks[0] == 1 or (
        column <= min(2 * chunk_bytes(), budget // 4)
        and tiling.chunk_count(chunks) >= available.threads
    )
    depth = field.length if is_whole else max(*data.chunks[0], min(_MAX_USEFUL_STEP, field.length))
    tiles = tiling.split(tiling.merge(chunks, min(max_points, load // depth)), max_points)
    points, count = tiling.max_size(tiles), tiling.chunk_count(tiles)
    if is_whole:
        wanted = _INPUT_PER_SUM * bytes_per_snapshot / (points * data.itemsize)
        size = min(max(wanted, _LOADS_PER_TASK), max_points // points) if may_group else 1
        return Partition(tiles, (field.length,), (1,), _group_sizes(count, size, available.threads))
    (steps,) = tiling.merge(data.chunks[:1], load // points)
    wanted = _INPUT_PER_SUM * bytes_per_point / (max(steps) * data.itemsize)
    size = max(wanted, _LOADS_PER_TASK) if may_group else 1
    spans = _group_sizes(len(steps), size, math.ceil(available.threads / count))
    return Partition(tiles, steps, spans, (1,) * count)


def _group_sizes(count: int, size: float, threads: int) -> tuple[int, ...]:
    """Split ``count`` loads into groups of at most about ``size``, equally many per thread.

    Dask hands a thread two tasks at a time, so three for each would leave some threads with four.
    """
    rounds = math.ceil(count / size / threads)
    if rounds > 1:
        rounds += rounds % 2
    return tiling.even_sizes(count, threads * rounds)


def phi_reads(field: Field, n_modes: int, fill_gaps: bool, available: Resources) -> int:
    """Return how often each chunk is read to compute φ from the input."""
    tiles = for_sums(field, available, phi_bytes(field, n_modes, fill_gaps)).tiles
    return tiling.reads_per_chunk(field.space_chunks, tiles)


def for_sketch(
    field: Field,
    available: Resources,
    count: int,
    needs_means: bool = False,
    may_group: bool = True,
) -> Partition:
    """Partition a variable for a sketch of ``count`` rows."""
    per_point = _COUNT_BYTES + (phi_bytes(field, 0, True) if needs_means else 0)
    per_snapshot = count * working_dtype(field.data).itemsize
    return for_sums(field, available, per_point, per_snapshot, may_group)


def for_product(
    field: Field, available: Resources, count: int, fill_gaps: bool, may_group: bool = True
) -> Partition:
    """Partition a variable for a product of G with ``count`` vectors."""
    per_snapshot = count * working_dtype(field.data).itemsize
    per_point = phi_bytes(field, count, fill_gaps)
    return for_sums(field, available, per_point, per_snapshot, may_group)


def product_reads(field: Field, partition: Partition) -> int:
    """Return how often a product reads each chunk."""
    reads = tiling.reads_per_chunk(field.space_chunks, partition.tiles)
    return reads if partition.spans_all_times else 2 * reads


def task_bytes(field: Field, available: Resources, rows: int, vectors: int, fill_gaps: bool) -> int:
    """Return a task's peak memory, for a sketch of ``rows`` and products with ``vectors``."""
    itemsize, chunk = field.data.itemsize, tiling.max_size(field.data.chunks)

    def peak_bytes(partition: Partition, per_point: int, per_snapshot: int) -> int:
        snapshots = max(partition.steps) * max(partition.steps_per_task)
        sums = per_point * tiling.max_size(partition.tiles) + per_snapshot * snapshots
        return (partition.step_size + chunk) * itemsize + _COPIES * sums

    wide = working_dtype(field.data).itemsize
    patterns = phi_bytes(field, vectors, fill_gaps)
    return max(
        peak_bytes(for_sketch(field, available, rows), _COUNT_BYTES, rows * wide),
        peak_bytes(for_product(field, available, vectors, fill_gaps), patterns, vectors * wide),
    )


def pattern_bytes(field: Field, count: int, is_single: bool) -> int:
    """Return the bytes of ``count`` patterns and the mean."""
    itemsize = working_dtype(field.data).itemsize
    pattern_itemsize = itemsize // 2 if is_single else itemsize
    return field.points * (count * pattern_itemsize + itemsize)


def pattern_memory_limit(available: Resources) -> int:
    """Return the bytes of patterns that may stay on all workers together."""
    return available.workers * available.worker_memory // _PATTERN_MEMORY_DIVISOR

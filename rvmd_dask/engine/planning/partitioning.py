"""Dividing a variable into tasks.

The sketch, φ and projections can be accumulated a few snapshots at a time, so their tasks follow
the chunks in both time and space. G and the filling of gaps need whole histories. The fractions of
memory used here are arbitrary.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, working_dtype
from rvmd_dask.engine.resources import Resources, chunk_bytes

_COPIES = 3  # a tile's patterns are held as two partial sums and their total
# A task should read 8 times the size of its partial sum, and load at least 4 steps, so that Dask's
# overhead and the wait for the first request matter little. Both numbers are arbitrary.
_INPUT_PER_SUM = 8
_LOADS_PER_TASK = 4
_MAX_USEFUL_STEP = 256  # snapshots; loading more at once makes no product faster
_COUNT_BYTES = 64  # per point, for the counts, moments and checksums of the first read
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

    def by_tile(self) -> "Partition":
        """Return the partition with a single tile in each task."""
        return replace(self, tiles_per_task=(1,) * tiling.chunk_count(self.tiles))

    def ungrouped(self) -> "Partition":
        """Return the partition with a single step of a single tile in each task."""
        return replace(self.by_tile(), steps_per_task=(1,) * len(self.steps))


def for_histories(field: Field, limit: int, threads: int) -> Partition:
    """Merge or split the chunks in space, so that tasks hold all times in up to ``limit`` bytes."""
    series_bytes, chunks = field.length * field.data.itemsize, field.space_chunks
    # A chunk that spans all times is decoded whole, so splitting it would save nothing.
    if field.data.numblocks[0] == 1 or tiling.max_size(chunks) * series_bytes <= limit:
        wanted = min(min(limit, chunk_bytes()) // series_bytes, math.ceil(field.points / threads))
        # A task takes two tiles, so that one is fetched while the other is reduced.
        tiles = tiling.merge(chunks, wanted // 2)
        size = max(1, wanted // tiling.max_size(tiles))
    else:
        tiles, size = tiling.split(chunks, limit // series_bytes), 1
    count = tiling.chunk_count(tiles)
    return Partition(
        tiles, (field.length,), (1,), tiling.even_sizes(count, math.ceil(count / size))
    )


def phi_bytes(field: Field, n_modes: int, fill_gaps: bool) -> int:
    """Return the bytes per point of every φ and the mean, doubled to keep track of gaps."""
    size = (n_modes + 1) * working_dtype(field.data).itemsize
    return 2 * size if fill_gaps else size


def for_sums(
    field: Field,
    available: Resources,
    bytes_per_point: int,
    bytes_per_snapshot: int = 0,
) -> Partition:
    """Partition a variable for tasks whose sums take the given bytes per point and snapshot.

    The tiles follow the chunks, unless the sums for the points of one chunk would not fit.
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
        size = min(max(wanted, _LOADS_PER_TASK), max_points // points)
        return Partition(tiles, (field.length,), (1,), _group_sizes(count, size, available.threads))
    (steps,) = tiling.merge(data.chunks[:1], load // points)
    wanted = _INPUT_PER_SUM * bytes_per_point / (max(steps) * data.itemsize)
    size = max(wanted, _LOADS_PER_TASK)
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


def sketch_bytes(field: Field, count: int) -> tuple[int, int]:
    """Return the bytes per point and per snapshot of the sums for a sketch of ``count`` rows."""
    return _COUNT_BYTES, count * working_dtype(field.data).itemsize


def product_bytes(field: Field, count: int, fill_gaps: bool) -> tuple[int, int]:
    """Return the bytes per point and per snapshot for a product of G with ``count`` vectors."""
    return phi_bytes(field, count, fill_gaps), count * working_dtype(field.data).itemsize


def product_reads(field: Field, count: int, fill_gaps: bool, available: Resources) -> int:
    """Return how often a product of G with ``count`` vectors reads each chunk."""
    partition = for_sums(field, available, *product_bytes(field, count, fill_gaps))
    reads = tiling.reads_per_chunk(field.space_chunks, partition.tiles)
    return reads if partition.spans_all_times else 2 * reads


def task_bytes(field: Field, available: Resources, per_point: int, per_snapshot: int) -> int:
    """Return the peak memory of a task whose sums take so many bytes per point and snapshot."""
    partition = for_sums(field, available, per_point, per_snapshot)
    snapshots = max(partition.steps) * max(partition.steps_per_task)
    sums = per_point * tiling.max_size(partition.tiles) + per_snapshot * snapshots
    values = partition.step_size + tiling.max_size(field.data.chunks)
    return int(values * field.data.itemsize + _COPIES * sums)


def patterns_fit(
    fields: Sequence[Field], count: int, is_single: bool, available: Resources
) -> bool:
    """Return whether ``count`` patterns and the mean of all variables may stay on the workers."""
    rows = (count / 2 if is_single else count) + 1
    size = rows * sum(field.points * working_dtype(field.data).itemsize for field in fields)
    return size <= available.workers * available.worker_memory / _PATTERN_MEMORY_DIVISOR

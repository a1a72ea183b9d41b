"""The layout for rechunking a variable to equal chunks that span all times, in bounded memory."""

import math
from dataclasses import replace

import dask.array as da

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field
from rvmd_dask.engine.planning.design import Layout
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.resources import Resources, chunk_bytes


def layout_for(field: Field, available: Resources, can_stage: bool) -> Layout:
    """Return a layout of equal tiles. If it is staged, no tile crosses a chunk boundary."""
    series_bytes = field.length * field.data.itemsize
    points = max(1, min(chunk_bytes() // 2, available.task_memory() // 6) // series_bytes)
    chunks = field.space_chunks
    sizes = tuple(map(max, tiling.merge(chunks, points)))
    if tiling.max_size(chunks) > points and field.data.numblocks[0] > 1:
        # Splitting chunks that span all times would only read them again.
        sizes = tuple(map(_divisor_near, sizes, map(max, tiling.split(chunks, points))))
    tiles = da.core.normalize_chunks(sizes, field.data.shape[1:])
    layout = Layout.of(field, Partition(tiles, (field.length,), (1,), ()).by_tile(), can_stage)
    if not layout.staged or tiling.max_size(chunks) <= points:
        return replace(layout, staged=False)
    columns = [size * math.ceil(max(each) / size) for each, size in zip(chunks, sizes, strict=True)]
    data = field.data.rechunk((field.data.chunks[0], *columns))
    return replace(layout, field=replace(field, data=data))


def _divisor_near(chunk: int, limit: int) -> int:
    """Return the largest divisor of ``chunk`` in (limit / 2, limit], or else ``limit``."""
    fitting = (size for size in range(limit, limit // 2, -1) if chunk % size == 0)
    return next(fitting, limit)

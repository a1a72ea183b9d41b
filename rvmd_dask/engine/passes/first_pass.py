"""The graph of the first read."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from dask.typing import Key

from rvmd_dask.engine import precision
from rvmd_dask.engine.graphs.graph import OnProgress
from rvmd_dask.engine.graphs.source import Shared
from rvmd_dask.engine.passes.reader import Reader, TimeReduction, add_job, add_over_time
from rvmd_dask.engine.passes.slabs import Context, Slab
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.reductions import first_read, missing_counts
from rvmd_dask.engine.reductions.first_read import Kernel, Sketch
from rvmd_dask.engine.reductions.over_time import means_of, sums_of, weight_rows
from rvmd_dask.engine.reductions.panels import Tile
from rvmd_dask.engine.reductions.sums import Sums, piece


def read(
    reader: Reader,
    partition: Partition,
    kernel: Kernel,
    done: int,
    start: Sums,
    on_progress: OnProgress,
) -> None:
    """Add the sums of the tasks from ``done`` on to ``start``, and report the growing total.

    A sketch is summed step by step, unless an earlier read has found gaps. These need each point's
    mean, which comes from whole histories if the tasks hold those, and otherwise from a read.
    """
    length, preprocessing = reader.field.length, reader.preprocessing
    of_mean = weight_rows(reader.field, np.zeros((0, length)), preprocessing)
    graph, context = reader.graph(partition, of_mean)
    has_gaps = preprocessing.lost is not None
    is_by_steps = isinstance(kernel, Sketch) and not (has_gaps and partition.spans_all_times)
    function: Callable[..., Sums] = sketch_steps if is_by_steps else reduce_histories
    task, means = functools.partial(function, kernel), TimeReduction(sums_of, means_of)

    def tasks() -> Iterator[Key]:
        index = itertools.count()
        for column in reader.columns(partition):
            left, inputs = [slab for slab in column if next(index) >= done], [context]
            if left and has_gaps and is_by_steps:
                inputs.append(add_over_time(graph, column, context, means)[0])
            yield from (add_job(graph, "reduce", task, slab, *inputs) for slab in left)

    # Every combining task holds a copy, so the arrays of length T are left out.
    stripped = replace(preprocessing, time_weights=None, lost=None, filling=None)
    combine = functools.partial(missing_counts.combine, length, stripped)
    count = partition.task_count
    reader.fold(
        graph, "reading", tasks(), count, combine, done=done, start=start, on_progress=on_progress
    )


def reduce_histories(kernel: Kernel, slab: Slab, shared: Shared, context: Context) -> Sums:
    return slab.sums(shared, context, lambda _, tile: first_read.reduce_histories(tile, kernel))


def sketch_steps(
    kernel: Sketch, slab: Slab, shared: Shared, context: Context, means: list | None = None
) -> Sums:
    """Return the sums of one task. ``means`` has an array (1, n_points) for each tile."""
    times, preprocessing = slab.times, context.preprocessing
    shape = times.stop - times.start, kernel.count
    dtype = precision.panel_dtype(slab.dtype, preprocessing.is_single)
    sketch = {"sketch": np.zeros(shape, dtype), "shift": np.zeros((1, kernel.count))}

    def reduce(index: int, tile: Tile) -> Sums:
        state = kernel.of_steps(tile, times, None if means is None else means[index][0], sketch)
        return missing_counts.tile_entries(slab.first_tile + index, state)

    combine = functools.partial(missing_counts.combine, slab.shape[0], preprocessing)
    total = slab.sums(shared, context, reduce, combine)
    return total | {piece(name, times): values for name, values in sketch.items()}

"""The reader of one variable, which lays out the tasks of every pass over it."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.typing import Key

from rvmd_dask.common import progress
from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, Preprocessing
from rvmd_dask.engine.graphs.graph import Combine, Graph, Job, OnProgress, noop
from rvmd_dask.engine.graphs.source import Shared, Source
from rvmd_dask.engine.passes.slabs import Context, Slab
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.reductions.checksums import Checksums
from rvmd_dask.engine.reductions.panels import Tile
from rvmd_dask.engine.resources import Resources


class TimeReduction(NamedTuple):
    """A sum over time at each point, in the manner of ``dask.array.reduction``.

    ``chunk`` takes a tile and the rows, and returns sums that ``+`` adds in the order of time.
    ``aggregate`` takes their total and the rows.
    """

    chunk: Callable[[Tile, np.ndarray], Any]
    aggregate: Callable[[Any, np.ndarray], Any]


@dataclass(frozen=True)
class Reader:
    """A variable with its ``sources``: that of the values, and then any of the weights.

    ``available`` are the resources at planning time, so that a lost worker does not reorder any
    sum. ``histories`` is the partition for all passes, if those must hold all times of a point.
    """

    field: Field
    sources: Sequence[Source]
    available: Resources
    preprocessing: Preprocessing
    checksums: Checksums
    show_progress: bool | None = False
    purpose: str = ""  # added to the labels of the progress bars
    histories: Partition | None = None

    @property
    def loads_incrementally(self) -> bool:
        return all(source.loads_incrementally for source in self.sources)

    def partition(self, per_point: int, per_snapshot: int = 0) -> Partition:
        """Return the partition for tasks whose sums take so many bytes."""
        if self.histories:
            return self.histories
        found = partitioning.for_sums(self.field, self.available, per_point, per_snapshot)
        return found if self.loads_incrementally else found.ungrouped()

    def graph(self, partition: Partition, rows: np.ndarray) -> tuple[Graph, Key]:
        """Return the graph for a pass, and the key of its ``Context``."""
        graph = Graph(self.sources, self.available.blas_threads(partition.task_count))
        return graph, graph.constant(Context(self.preprocessing, self.checksums, rows))

    def columns(self, partition: Partition) -> Iterator[list[Slab]]:
        """Yield lists of the slabs at the same points."""
        field, (source, *of_weights) = self.field, self.sources
        all_tiles, all_steps = tiling.all_slices(partition.tiles), tiling.spans(partition.steps)
        described = field.data.shape, field.data.dtype, field.invalid, self.available.panel_bytes
        for group in tiling.spans(partition.tiles_per_task):
            tiles, column = all_tiles[group], []
            weights = [each.loader(tile) for each in of_weights for tile in tiles]
            for steps in (all_steps[span] for span in tiling.spans(partition.steps_per_task)):
                values = [source.loader((step, *tile)) for tile in tiles for step in steps]
                column.append(Slab(group.start, tiles, steps, values, weights, *described))
            yield column

    def fold(
        self,
        graph: Graph,
        label: str,
        tasks: Iterator[Key],
        count: int,
        combine: Combine,
        *,
        reads: int = 1,
        done: int = 0,
        start: Any = None,
        on_progress: OnProgress = noop,
        keep: Sequence[Key] = (),
    ) -> Any:
        """Run the ``count`` tasks of so many ``reads``, less those ``done``, with a progress bar.

        ``on_progress`` gets the number of tasks done, and their sums combined with ``start``.
        """
        name, size = f"{label} {self.field.name}{self.purpose}", reads * int(self.field.data.nbytes)
        with progress.byte_bar(self.show_progress, name, size, count, done) as show:

            def report(more: int, sums: Any) -> None:
                show(done + more)
                on_progress(done + more, sums)

            return graph.fold(tasks, count - done, combine, start or {}, report, keep)

    def over_time(
        self, reduction: TimeReduction, rows: np.ndarray, count: int, bytes_per_point: int
    ) -> da.Array:
        """Return a lazy array (``count``, *space) of a ``reduction`` with the ``rows`` (n, T)."""
        partition = self.partition(bytes_per_point).by_tile()
        graph, context = self.graph(partition, rows)
        columns = self.columns(partition)
        keys = [add_over_time(graph, column, context, reduction)[:1] for column in columns]
        return stacked_array(graph, partition.tiles, keys, itemgetter(0), count, rows.dtype)


def sources_of(field: Field, available: Resources, inline: bool = True) -> list[Source]:
    return [Source(each, inline, prefetch_bytes=available.prefetch_bytes) for each in field.arrays]


def add_job(graph: Graph, label: str, function: Callable, slab: Slab, *inputs: Key) -> Key:
    """Add the task ``function(slab, shared, *inputs)``, and return its key."""
    return graph.add_job(label, Job(functools.partial(function, slab), slab.loaders), *inputs)


def add_over_time(
    graph: Graph, column: list[Slab], context: Key, reduction: TimeReduction
) -> tuple[Key, list[Key]]:
    """Add a ``reduction`` of a ``column`` of slabs to the graph, which checks what it has read.

    Returns the key of a list with the result for each tile, and the keys of the slabs' tasks. The
    last task has two inputs, so that Dask never fuses it and changes its key.
    """
    chunk = functools.partial(sum_slab, reduction.chunk)
    parts = [add_job(graph, "patterns", chunk, slab, context) for slab in column]
    aggregate = functools.partial(_aggregate, reduction.aggregate, column[0].tiles)
    return graph.add_task("aggregate", aggregate, graph.tree_reduce(_added, parts), context), parts


def sum_slab(chunk: Callable, slab: Slab, shared: Shared, context: Context) -> list[tuple]:
    return [(chunk(tile, context.rows), tile.checksums) for tile in slab.load(shared, context)]


def _added(earlier: list[tuple], later: list[tuple]) -> list[tuple]:
    return [(a + b, x + y) for (a, x), (b, y) in zip(earlier, later, strict=True)]


def _aggregate(
    aggregate: Callable, tiles: list[tiling.Slices], totals: list[tuple], context: Context
) -> list[Any]:
    for tile, (_, found) in zip(tiles, totals, strict=True):
        context.checksums.require(found, tile)
    return [aggregate(total, context.rows) for total, _ in totals]


def stacked_array(
    graph: Graph,
    tiles: tiling.Chunks,
    inputs: Sequence[Sequence[Key]],
    function: Callable,
    count: int,
    dtype: np.dtype,
) -> da.Array:
    """Return an array (``count``, *space), whose tiles are a ``function`` of their ``inputs``."""
    tasks = (
        (functools.partial(_shaped, function, (count, *tiling.shape_of(slices))), *keys)
        for slices, keys in zip(tiling.all_slices(tiles), inputs, strict=True)
    )
    return graph.to_array("phi", tasks, ((count,), *tiles), dtype)


def _shaped(function: Callable, shape: tuple[int, ...], *inputs: Any) -> np.ndarray:
    return function(*inputs).reshape(shape)

"""Products with G, and the patterns φ.

A product with k series V is two reads. The second read makes the patterns P = Q V, which may stay
on the workers, and the third read their products Pᴴ W Q with each snapshot. They are one read if a
task holds all times of its points.
"""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias
from dask.typing import Key

from rvmd_dask.engine.graphs.source import Shared
from rvmd_dask.engine.passes import kept_patterns
from rvmd_dask.engine.passes import reader as readers
from rvmd_dask.engine.passes.kept_patterns import KeptPatterns
from rvmd_dask.engine.passes.reader import Reader, TimeReduction, add_job
from rvmd_dask.engine.passes.slabs import Context, Slab
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.reductions import over_points, over_time
from rvmd_dask.engine.reductions.over_points import TilePatterns
from rvmd_dask.engine.reductions.panels import Tile
from rvmd_dask.engine.reductions.sums import Sums, add, joined


class Patterns(NamedTuple):
    """The patterns φ (K, *space) with the mean that was removed as a last row, ``stacked``.

    They are NaN at the points left out. If gaps were filled, ``observed`` (T, K + 1, K + 1) has the
    inner products of the φ and then the snapshot itself, over each snapshot's real values.
    """

    stacked: da.Array
    observed: da.Array | np.ndarray | None = None


def product(reader: Reader, rows: np.ndarray, kept: list[KeptPatterns] | None) -> Sums:
    """Return the ``product`` (k, T) of ``rows`` (k, T) with G, and the ``snapshot_energy`` (T,).

    Given a list ``kept``, the patterns stay on the workers, and are added to it.
    """
    field, preprocessing = reader.field, reader.preprocessing
    # Kept patterns can be combined only if they have the same tiles.
    count = max([len(rows), *(len(each.rows) for each in kept or ())])
    partition = reader.partition(*partitioning.product_bytes(field, count, preprocessing.fill_gaps))
    graph, context = reader.graph(partition, over_time.weight_rows(field, rows, preprocessing))
    reduction = TimeReduction(over_time.sums_of, functools.partial(_split, preprocessing.is_single))
    keys: list[Key] = []

    def tasks() -> Iterator[Key]:
        for column in reader.columns(partition):
            if partition.spans_all_times:
                both = add_job(graph, "patterns", both_reads, column[0], context)
                keys.append(graph.add_task("kept", _first, both, context))
                yield graph.add_task("coordinates", operator.itemgetter(1), both)
                continue
            patterns, parts = readers.add_over_time(graph, column, context, reduction)
            keys.append(patterns)
            yield from (graph.add_task("progress", _no_sums, part) for part in parts)
            for slab in column:
                yield add_job(graph, "coordinates", third_read, slab, context, patterns)

    reads, keep = 1 if partition.spans_all_times else 2, () if kept is None else keys
    sums = reader.fold(
        graph, "refining", tasks(), reads * partition.task_count, add, reads=reads, keep=keep
    )
    sums, weights = joined(sums, field.length), preprocessing.snapshot_weights(field.length)
    reader.checksums.require(sums["checksums"])
    if kept is not None:
        kept.append(KeptPatterns(rows, partition, graph, keys))
    return {
        "product": sums["inner"].T.conj() * np.sqrt(weights),
        "snapshot_energy": sums["energy"] * weights,
    }


def _split(is_single: bool, sums: np.ndarray, rows: np.ndarray) -> TilePatterns:
    return TilePatterns.of(over_time.patterns_of(sums, rows), is_single)


def third_read(slab: Slab, shared: Shared, context: Context, patterns: list[TilePatterns]) -> Sums:
    def reduce(index: int, tile: Tile) -> Sums:
        return over_points.coordinates(tile, slab.times, patterns[index])

    return slab.sums(shared, context, reduce)


def both_reads(slab: Slab, shared: Shared, context: Context) -> tuple[list[TilePatterns], Sums]:
    """Make both reads of a slab that spans all times, and load its values only once."""
    preprocessing, rows, patterns = context.preprocessing, context.rows, []

    def reduce(_: int, tile: Tile) -> Sums:
        patterns.append(_split(preprocessing.is_single, over_time.sums_of(tile, rows), rows))
        context.checksums.require(tile.checksums, tile.slices)
        return over_points.coordinates(tile, slab.times, patterns[-1])

    return patterns, slab.sums(shared, context, reduce)


def _first(both: tuple[Any, Any], _: object = None) -> Any:
    """Return the patterns. With a second input, Dask never fuses this task and changes its key."""
    return both[0]


def _no_sums(_: object) -> Sums:
    return {}


def phi_and_mean(reader: Reader, a: np.ndarray, kept: list[KeptPatterns]) -> Patterns:
    """Return φ = Q a and the mean lazily, for ``a`` (K, T), from ``kept`` patterns or a read."""
    field, preprocessing = reader.field, reader.preprocessing
    rows = over_time.weight_rows(field, a, preprocessing)
    if preprocessing.filling is not None:
        return _of_filled_data(reader, rows)
    stacked = kept_patterns.combined(kept, a, rows.dtype, preprocessing.center)
    if stacked is None:
        reduction = TimeReduction(over_time.sums_of, functools.partial(_phi, preprocessing.center))
        per_point = partitioning.phi_bytes(field, len(a), preprocessing.fill_gaps)
        stacked = reader.over_time(reduction, rows, len(rows), per_point)
    return Patterns(stacked)


def _phi(center: bool, sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    stacked = over_time.patterns_of(sums, rows)
    stacked[-1] *= center
    return stacked


def _of_filled_data(reader: Reader, rows: np.ndarray) -> Patterns:
    """Return φ, and from the same read the inner products that measure its fit to real values."""
    partition = reader.partition(0).by_tile()
    graph, context = reader.graph(partition, rows)
    keys = [
        add_job(graph, "patterns", _fitted, slab, context) for (slab,) in reader.columns(partition)
    ]
    parts = [graph.add_task("observed", operator.itemgetter(1), key) for key in keys]
    total, count = graph.tree_reduce(operator.add, parts), len(rows)
    inputs = [[key] for key in keys]
    stacked = readers.stacked_array(graph, partition.tiles, inputs, _first, count, rows.dtype)
    name = f"rvmd-observed-{graph.token}"
    layer: dict[Key, Any] = {(name, 0, 0, 0): Alias((name, 0, 0, 0), total)}
    layers = HighLevelGraph.from_collections(name, layer, [stacked])  # type: ignore[list-item]
    chunks = (reader.field.length,), (count,), (count,)
    return Patterns(stacked, da.Array(layers, name, chunks, dtype=rows.dtype))


def _fitted(slab: Slab, shared: Shared, context: Context) -> tuple[np.ndarray, np.ndarray]:
    (tile,) = slab.load(shared, context)
    stacked = _phi(
        context.preprocessing.center, over_time.sums_of(tile, context.rows), context.rows
    )
    context.checksums.require(tile.checksums, tile.slices)
    return stacked, over_points.observed_products(tile, TilePatterns.of(stacked))

"""Computing φ = Q a and the time mean in one lazy pass over the input.

Both are weighted sums over time, so any chunks will do. As in ``dask.array.reduction``, a ``chunk``
function sums some steps of a tile, a tree adds the results, and ``aggregate`` finishes them.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.field import Field, InvalidRanges, Preprocessing, working_dtype
from rvmd_dask.engine.graphs import reachability
from rvmd_dask.engine.graphs.graph import Graph, Job
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.graphs.summaries import Summaries
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.precision import match_precision
from rvmd_dask.engine.reductions.panels import PanelSplitter
from rvmd_dask.engine.resources import Resources, resources

_ZERO_WEIGHT = 1e-12  # the relative weight that rounding leaves to a point that is all gaps

# A chunk function takes steps, shared results and rows; an aggregate function the total and rows.
ChunkFunction = Callable[[Sequence[tuple[slice, Loadable]], Shared, np.ndarray], Any]
AggregateFunction = Callable[[Any, np.ndarray], np.ndarray]


class Patterns(NamedTuple):
    """The patterns φ (K, *space) and the mean that was removed, NaN at the points left out.

    If gaps were filled, ``observed`` (T, K + 1, K + 1) has the inner products of the φ and then the
    snapshot itself, over each snapshot's real values.
    """

    phi: da.Array
    mean: da.Array
    observed: da.Array | np.ndarray | None


def phi_and_mean(
    field: Field, source: Source, a: np.ndarray, preprocessing: Preprocessing, available: Resources
) -> Patterns:
    """Return the lazy patterns for ``a`` (K, T)."""
    rows = weight_rows(field, a, preprocessing)
    per_point = partitioning.phi_bytes(field, len(a), preprocessing.fill_gaps)
    chunk = functools.partial(accumulate, field.invalid, preprocessing)
    aggregate = functools.partial(_aggregate_phi, preprocessing)
    stacked = _reduce_over_time(
        field, source, available, per_point, rows, chunk, aggregate, len(rows)
    )
    return split_phi_and_mean(field, stacked)


def weighted_means(field: Field, rows: np.ndarray) -> da.Array:
    """Return each point's mean over its finite values, for each of the weights ``rows`` (n, T)."""
    is_single = precision.resolve("auto", [field], "streaming") == "single"
    preprocessing = Preprocessing(fill_gaps=True, is_single=is_single)
    chunk = functools.partial(accumulate, field.invalid, preprocessing)
    rows = rows.astype(working_dtype(field.data))
    return read_and_reduce(field, rows, chunk, _means, len(rows), 2 * len(rows))


def _means(sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    whole = rows.real.sum(axis=1)
    means = np.full_like(sums[0], np.nan)
    for index, (total, missed) in enumerate(zip(*sums, strict=True)):
        present = whole[index] - missed.real
        np.divide(
            total, present, out=means[index, ...], where=present > _ZERO_WEIGHT * whole[index]
        )
    return means


def read_and_reduce(
    field: Field,
    rows: np.ndarray,
    chunk: ChunkFunction,
    aggregate: AggregateFunction,
    count: int,
    sums: int,
) -> da.Array:
    """Reduce a variable that has not been prepared over time, to a lazy (count, *space) array.

    ``sums`` is how many numbers per point the ``chunk`` function returns.
    """
    available = resources()
    source = checked_source(field, available)
    per_point = sums * rows.itemsize
    return _reduce_over_time(field, source, available, per_point, rows, chunk, aggregate, count)


def checked_source(field: Field, available: Resources) -> Source:
    """Return the variable's source, with its summaries computed and its reachability checked."""
    summaries = Summaries([field.data], [])
    summaries.compute()
    source = Source(summaries.put_into(field.data), prefetch_bytes=available.prefetch_bytes)
    reachability.require_everywhere(source.reachability_checks, available.client)
    return source


def _reduce_over_time(
    field: Field,
    source: Source,
    available: Resources,
    bytes_per_point: int,
    rows: np.ndarray,
    chunk: ChunkFunction,
    aggregate: AggregateFunction,
    count: int,
) -> da.Array:
    """Sum over time in each tile. ``aggregate`` turns the total into an array (count, *tile)."""
    partition = partitioning.for_sums(
        field, available, bytes_per_point, may_group=source.loads_incrementally
    )
    all_slices, all_steps = tiling.all_slices(partition.tiles), tiling.spans(partition.steps)
    graph = Graph([source], available.blas_threads(len(all_slices) * len(partition.steps_per_task)))
    weights, name = graph.constant(rows), f"rvmd-phi-{graph.token}"
    for index, tile in zip(tiling.all_indices(partition.tiles), all_slices, strict=True):
        steps = [(span, source.loader((span, *tile))) for span in all_steps]
        partials = []
        for group in tiling.spans(partition.steps_per_task):
            job = Job(functools.partial(chunk, steps[group]), [each for _, each in steps[group]])
            partials.append(graph.add_job("phi-sum", job, weights))
        total = graph.tree_reduce(operator.add, partials)
        graph.add_task("phi", aggregate, total, weights, key=(name, 0, *index))
    return da.Array(
        graph.to_high_level_graph(name), name, ((count,), *partition.tiles), dtype=rows.dtype
    )


def _aggregate_phi(preprocessing: Preprocessing, sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return finalize(preprocessing, rows.shape[1], sums)


def weight_rows(field: Field, a: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """Return the weights (K + 1, T) of the snapshots in each φ and, last, in the mean."""
    # Centring a in place of the data keeps this a plain sum over time, whatever the chunks.
    snapshot_weights = preprocessing.snapshot_weights(field.length)
    rows = np.empty((len(a) + 1, field.length), working_dtype(a, field.data))
    rows[:-1] = a
    rows[-1] = snapshot_weights
    rows[:-1] *= np.sqrt(snapshot_weights)
    if preprocessing.center:
        for row in rows[:-1]:
            row -= row.sum() / snapshot_weights.sum() * snapshot_weights
    return rows


def split_phi_and_mean(
    field: Field, stacked: da.Array, observed: da.Array | np.ndarray | None = None
) -> Patterns:
    mean = stacked[-1] if field.data.dtype.kind == "c" else stacked[-1].real
    return Patterns(stacked[:-1], mean, observed)


def accumulate(
    invalid: InvalidRanges,
    preprocessing: Preprocessing,
    steps: Sequence[tuple[slice, Loadable]],
    shared: Shared,
    rows: np.ndarray,
) -> np.ndarray:
    """Load the ``steps`` of one tile, and return their ``sum_over_time`` in the tile's shape."""
    _, first = steps[0]
    space = first.shape[1:]
    splitter = PanelSplitter(math.prod(space), first.dtype, invalid, preprocessing.is_single)
    total = sum_over_time(splitter, load_steps(steps, shared), rows, preprocessing)
    return total.reshape(*total.shape[:2], *space)


def load_steps(
    steps: Sequence[tuple[slice, Loadable]], shared: Shared
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the times of each step and its values (time, point), which the next may overwrite."""
    spans, loaders = zip(*steps, strict=True)
    for span, values in zip(spans, loaders[0].load_each(loaders, shared), strict=True):
        yield span, values.reshape(len(values), -1)


def sum_over_time(
    splitter: PanelSplitter,
    steps: Iterator[tuple[slice, np.ndarray]],
    rows: np.ndarray,
    preprocessing: Preprocessing,
) -> np.ndarray:
    """Return Σ_t rows · values as (1, n_rows, n_points), with NaN at the points that have gaps.

    If gaps are filled, the shape is (2, n_rows, n_points): that sum over the finite values, and
    then Σ_t rows over the gaps.
    """
    layers = 2 if preprocessing.fill_gaps else 1
    total = np.zeros((layers, len(rows), len(splitter.shift)), rows.dtype)
    sizes = np.abs(rows).max(axis=1, keepdims=True).clip(1e-300)
    row_sums = np.zeros((len(rows), 1), rows.dtype)
    has_gaps = np.zeros(total.shape[2], bool)
    with np.errstate(invalid="ignore", over="ignore"):
        for span, values in steps:
            weights = rows[:, span] / sizes
            row_sums += weights.sum(axis=1, keepdims=True)
            for times, points, panel, absent, _ in splitter.split(values):
                total[0, :, points] += splitter.product(
                    match_precision(weights[:, times], panel), panel
                )
                if absent is None:
                    continue
                if not preprocessing.fill_gaps:
                    has_gaps[points] |= absent[weights[-1, times] != 0].any(axis=0)
                    continue
                never = absent.all(axis=0)
                varying = np.flatnonzero(absent.any(axis=0) & ~never)
                total[1, :, points] += weights[:, times].sum(axis=1, keepdims=True) * never
                total[1, :, points][:, varying] += weights[:, times] @ absent[:, varying]
        for points in splitter.columns:
            present = row_sums - total[1, :, points] if preprocessing.fill_gaps else row_sums
            total[0, :, points] += present * splitter.shift[points]
            total[0, :, points] *= sizes
            if total[1:, :, points].any():  # zeros that are never written take no memory
                total[1, :, points] *= sizes
    total[0][:, has_gaps] = np.nan
    return total


def finalize(
    preprocessing: Preprocessing, length: int, sums: np.ndarray, keeps_mean: bool = False
) -> np.ndarray:
    """Return φ and then the mean, (K + 1, ...), from the ``sum_over_time`` of all snapshots.

    The mean is zero for data that is not centred, unless ``keeps_mean``.
    """
    whole, fill_gaps = preprocessing.snapshot_weights(length).sum(), preprocessing.fill_gaps
    present = whole - sums[1, -1].real if fill_gaps else whole
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(present > _ZERO_WEIGHT * whole, sums[0, -1] / present, np.nan)
        stacked = sums[0] + mean * sums[1] if fill_gaps else sums[0].copy()
    stacked[-1] = mean if preprocessing.center or keeps_mean else 0
    np.copyto(stacked, np.nan, where=~np.isfinite(mean))
    return stacked

"""Single passes over fields that have not been prepared: their means, fits and projections."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from rvmd_dask.engine import precision, reachability
from rvmd_dask.engine.field import Field, Preprocessing, working_dtype
from rvmd_dask.engine.graphs.graph import Job
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.graphs.summaries import Summaries
from rvmd_dask.engine.passes.reader import Reader, TimeReduction, sources_of
from rvmd_dask.engine.passes.slabs import Context, Slab
from rvmd_dask.engine.reductions import least_squares, over_points, over_time
from rvmd_dask.engine.reductions.checksums import Checksums
from rvmd_dask.engine.reductions.least_squares import Term
from rvmd_dask.engine.reductions.over_points import TilePatterns
from rvmd_dask.engine.reductions.sums import Sums, add, joined
from rvmd_dask.engine.resources import resources


class Fit(NamedTuple):
    """The regression coefficients β, ``factors`` (n, *space), and two maps for each term.

    ``error`` is the standard error of the norm of the term's coefficients. ``explained`` is the
    fraction of the point's variance that the term explains.
    """

    factors: da.Array
    error: da.Array
    explained: da.Array


def _reader_of(field: Field, wanted_precision: str = "auto") -> Reader:
    """Return a reader of the variable, with its summaries computed and its reachability checked."""
    available, summaries = resources(), Summaries([field.data], [])
    summaries.compute()
    field = replace(field, data=summaries.put_into(field.data), weights=None)
    sources = sources_of(field, available)
    reachability.require_everywhere(sources[0].reachability_checks, available.client)
    is_single = precision.resolve(wanted_precision, [field], "streaming") == "single"
    preprocessing = Preprocessing(fill_gaps=True, is_single=is_single)
    one_cell = tuple((size,) for size in field.data.shape[1:])
    return Reader(field, sources, available, preprocessing, Checksums(field.name, one_cell))


def weighted_means(field: Field, rows: np.ndarray) -> da.Array:
    """Return each point's mean over its finite values, for each of the weights ``rows`` (n, T)."""
    rows = rows.astype(working_dtype(field.data))
    reduction = TimeReduction(over_time.sums_of, over_time.means_of)
    return _reader_of(field).over_time(reduction, rows, len(rows), 2 * len(rows) * rows.itemsize)


def least_squares_fit(
    field: Field, rows: np.ndarray, weights: np.ndarray, count: int, terms: Sequence[Term] = ()
) -> Fit:
    """Minimise Σ_t w |y − Σ β x|² over each point's finite values y, lazily.

    ``rows`` (n_rows, T) are the ``count`` series x and then the probes, and ``weights`` (T,) are w.
    With ``terms``, the first series must be the constant 1. A point with no more values than
    there are series gets NaN.
    """
    weighted = np.concatenate([rows.conj() * weights, weights[None]])
    weighted = weighted.astype(working_dtype(rows, field.data), copy=False)
    solve = functools.partial(least_squares.solve_tile, count, terms)
    reduction, per_point = TimeReduction(least_squares.sums_of, solve), weighted[:, :1].nbytes + 8
    stacked = _reader_of(field).over_time(reduction, weighted, count + 2 * len(terms), per_point)
    statistics = stacked[count:].real
    return Fit(stacked[:count], statistics[: len(terms)], statistics[len(terms) :])


def project(
    field: Field, phi: da.Array, mean: da.Array, weight: da.Array, show_progress: bool | None
) -> Sums:
    """Return the sums of ``over_points.coordinates`` for the data as it is seen, over all times."""
    stack = da.concatenate([phi, mean[None], weight[None]])
    reader = replace(_reader_of(field, "double"), show_progress=show_progress)
    partition = reader.partition(len(stack) * stack.itemsize).by_tile()
    patterns = Source(stack.rechunk((-1, *partition.tiles)), inline=False)
    reachability.require_everywhere(patterns.reachability_checks, reader.available.client)
    graph, context = replace(reader, sources=[*reader.sources, patterns]).graph(
        partition, np.empty(0)
    )
    slabs = (slab for column in reader.columns(partition) for slab in column)
    pairs = ((slab, patterns.loader((slice(0, len(stack)), *slab.tiles[0]))) for slab in slabs)
    jobs = (Job(functools.partial(_project, *pair), [*pair[0].loaders, pair[1]]) for pair in pairs)
    tasks = (graph.add_job("project", job, context) for job in jobs)
    return joined(reader.fold(graph, "reading", tasks, partition.task_count, add), field.length)


def _project(slab: Slab, patterns: Loadable, shared: Shared, context: Context) -> Sums:
    stack = patterns.load(shared).reshape(patterns.shape[0], -1)
    stack = stack.astype(working_dtype(stack), copy=False)
    tile = replace(next(slab.load(shared, context)), weight=stack[-1].real)
    return over_points.coordinates(tile, slab.times, TilePatterns(stack[:-2], stack[-2]), True)

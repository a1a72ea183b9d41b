"""φᴴ W (q − mean) for every snapshot, in one pass over any chunks."""

import functools
import itertools
import operator

import dask.array as da
import numpy as np

from rvmd_dask import progress
from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, Invalid, working_dtype
from rvmd_dask.engine.graphs import landmarks
from rvmd_dask.engine.graphs.graph import Graph, Job
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.graphs.summaries import Summaries
from rvmd_dask.engine.planning import time_steps
from rvmd_dask.engine.resources import resources

_PANEL_BYTES = 8 * 2**20


def project(
    field: Field, probes: da.Array, mean: da.Array, fill_gaps: bool, show_progress: bool | None
) -> np.ndarray:
    """Return Σ_x probes · (values − mean) by probe and snapshot, over the points with a mean.

    A snapshot with a gap at such a point gives NaN, unless gaps are filled. One more row counts
    the values that are not NaN.
    """
    stack = da.concatenate([probes, mean[None]])
    have = resources()
    cut = time_steps.cut(field, len(stack) * stack.itemsize, have)
    summaries = Summaries([field.data], [])
    summaries.compute()
    values = Source(summaries.put_into(field.data), room=have.room_ahead)
    patterns = Source(stack.rechunk((-1, *cut.tiles)), inline=False)
    landmarks.require_everywhere([*values.landmarks, *patterns.landmarks], have.client)
    jobs = []
    for slices, span in itertools.product(tiling.all_slices(cut.tiles), cut.steps):
        loaders = values.loader((span, *slices)), patterns.loader((slice(0, len(stack)), *slices))
        task = functools.partial(
            _accumulate, *loaders, span, field.length, field.invalid, fill_gaps
        )
        jobs.append(Job(task, loaders))
    graph = Graph([values, patterns], have.blas_threads(len(jobs)))
    name, size = f"reading {field.name}", int(field.data.nbytes)
    with progress.of_bytes(show_progress, name, size, len(jobs)) as show:
        return np.asarray(graph.total("project", jobs, operator.add, 0, show))


def _accumulate(
    loader: Loadable,
    patterns: Loadable,
    span: slice,
    length: int,
    invalid: Invalid,
    fill_gaps: bool,
    shared: Shared,
) -> np.ndarray:
    values = loader.load(shared).reshape(loader.shape[0], -1)
    stack = patterns.load(shared).reshape(patterns.shape[0], -1)
    dtype = working_dtype(values, stack)
    total = np.zeros((len(stack), length), dtype)
    width = max(1, _PANEL_BYTES // (max(len(values), len(stack)) * dtype.itemsize))
    for start in range(0, values.shape[1], width):
        part = slice(start, start + width)
        used = np.isfinite(stack[:, part]).all(axis=0) & stack[:-1, part].any(axis=0)
        anomaly = values[:, part][:, used].astype(dtype, copy=False)
        invalid.blank(anomaly)
        anomaly -= stack[-1, part][used]
        total[-1, span] += np.count_nonzero(~np.isnan(anomaly), axis=1)
        anomaly[~np.isfinite(anomaly)] = 0 if fill_gaps else np.nan
        total[:-1, span] += stack[:-1, part][:, used] @ anomaly.T
    return total

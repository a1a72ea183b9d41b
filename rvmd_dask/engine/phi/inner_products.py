"""The projections φᴴ W (q − mean) of every snapshot q, in one pass over any chunks."""

import functools
import itertools

import dask.array as da
import numpy as np

from rvmd_dask.common import progress
from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, InvalidRanges, working_dtype
from rvmd_dask.engine.graphs import reachability
from rvmd_dask.engine.graphs.graph import Graph, Job
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.phi import from_input
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.reductions import gaps, kernels
from rvmd_dask.engine.resources import resources


def project(
    field: Field, phi: da.Array, mean: da.Array, weight: da.Array, show_progress: bool | None
) -> kernels.Sums:
    """Return these sums over the points that have a mean and a weight.

    - ``inner`` (K, T): the inner products of the φ with the centred snapshots.
    - ``seen`` (T,): the number of finite values.
    - ``unseen``: for each snapshot, the packed φᴴ W φ over its gaps. It is left out if there are
      none.
    """
    stack = da.concatenate([phi, mean[None], weight[None]])
    available = resources()
    partition = partitioning.for_sums(field, available, len(stack) * stack.itemsize)
    values = from_input.checked_source(field, available)
    patterns = Source(stack.rechunk((-1, *partition.tiles)), inline=False)
    reachability.require_everywhere(patterns.reachability_checks, available.client)
    jobs = []
    all_tiles, all_steps = tiling.all_slices(partition.tiles), tiling.spans(partition.steps)
    for tile, span in itertools.product(all_tiles, all_steps):
        loaders = values.loader((span, *tile)), patterns.loader((slice(0, len(stack)), *tile))
        task = functools.partial(_accumulate, *loaders, span, field.length, field.invalid)
        jobs.append(Job(task, loaders))
    graph = Graph([values, patterns], available.blas_threads(len(jobs)))
    name, size = f"reading {field.name}", int(field.data.nbytes)
    with progress.byte_bar(show_progress, name, size, len(jobs)) as show:
        return dict(graph.total("project", jobs, kernels.add, {}, show))


def _accumulate(
    loader: Loadable,
    patterns: Loadable,
    span: slice,
    length: int,
    invalid: InvalidRanges,
    shared: Shared,
) -> kernels.Sums:
    values = loader.load(shared).reshape(loader.shape[0], -1)
    stack = patterns.load(shared).reshape(patterns.shape[0], -1)
    dtype = working_dtype(values, stack)
    phi, mean, weight = stack[:-2], stack[-2], stack[-1].real
    sums = {"inner": np.zeros((len(phi), length), dtype), "seen": np.zeros(length, int)}
    used = np.flatnonzero(np.isfinite(stack).all(axis=0) & (weight != 0) & phi.any(axis=0))
    for points in gaps.batches(used, max(len(values), len(phi) ** 2)):
        anomaly = values[:, points].astype(dtype, copy=False)
        invalid.set_nan(anomaly)
        anomaly -= mean[points]
        absent = ~np.isfinite(anomaly)
        sums["seen"][span] += len(points) - np.count_nonzero(absent, axis=1)
        if absent.any():
            anomaly[absent] = 0
            unseen = (absent * weight[points]) @ gaps.packed_products(phi[:, points]).T
            sums.setdefault("unseen", np.zeros((length, unseen.shape[1]), dtype))[span] += unseen
        sums["inner"][:, span] += (phi[:, points].conj() * weight[points]) @ anomaly.T
    return sums

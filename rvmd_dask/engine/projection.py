"""φᴴ W (q − mean) for every snapshot, in one pass over any chunks."""

import functools
import math
import operator

import dask.array as da
import numpy as np

from rvmd_dask import progress
from rvmd_dask.engine import slabs, tiling
from rvmd_dask.engine.cluster import resources
from rvmd_dask.engine.field import Field, working_dtype
from rvmd_dask.engine.lanes import Job, Lanes
from rvmd_dask.engine.source import Region, Shared, Source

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
    cut = slabs.cut(field, len(stack) * stack.itemsize, have)
    stack = stack.rechunk((-1, *cut.tiles))
    if len(cut.steps) > 1 and stack.nbytes < have.threads * have.task_memory() / 3:
        stack = stack.persist()  # or a lazy φ would be lifted again for every round
    values, patterns = Source(field.data), Source(stack, inline=False)
    boxes = tiling.boxes(cut.tiles)

    def job(index: int) -> Job:
        box, span = boxes[index // len(cut.steps)], cut.steps[index % len(cut.steps)]
        regions = values.region((span, *box)), patterns.region((slice(0, len(stack)), *box))
        task = functools.partial(_accumulate, *regions, span, field.length, fill_gaps)
        return Job(task, regions, math.prod(regions[0].shape) * field.data.itemsize)

    lanes = Lanes("project", [values, patterns], operator.add)
    with progress.byte_bar(show_progress, f"reading {field.name}", int(field.data.nbytes)) as bar:
        rounds = lanes.run(job, range(len(boxes) * len(cut.steps)), bar.update)
        return np.asarray(sum(total for _, total in rounds))


def _accumulate(
    region: Region,
    patterns: Region,
    span: slice,
    length: int,
    fill_gaps: bool,
    shared: Shared,
    before: np.ndarray | None = None,
) -> np.ndarray:
    values = region.load(shared).reshape(region.shape[0], -1)
    stack = patterns.load(shared).reshape(patterns.shape[0], -1)
    dtype = working_dtype(values, stack)
    total = np.zeros((len(stack), length), dtype) if before is None else before.copy()
    width = max(1, _PANEL_BYTES // (max(len(values), len(stack)) * dtype.itemsize))
    for start in range(0, values.shape[1], width):
        part = slice(start, start + width)
        used = np.isfinite(stack[:, part]).all(axis=0) & stack[:-1, part].any(axis=0)
        anomaly = values[:, part][:, used] - stack[-1, part][used]
        total[-1, span] += np.count_nonzero(~np.isnan(anomaly), axis=1)
        anomaly[~np.isfinite(anomaly)] = 0 if fill_gaps else np.nan
        total[:-1, span] += stack[:-1, part][:, used] @ anomaly.T
    return total

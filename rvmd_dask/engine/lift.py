"""φ = Q a and the time mean, as one lazy pass over the original data."""

import functools
import operator
from collections.abc import Sequence

import dask.array as da
import numpy as np

from rvmd_dask.engine import slabs, tiling
from rvmd_dask.engine.cluster import resources
from rvmd_dask.engine.field import Field, Invalid, Treatment, working_dtype
from rvmd_dask.engine.graph import Graph, Job
from rvmd_dask.engine.source import Region, Shared, Source

_PANEL_BYTES = 2**20  # converted to double precision and used while still in the cache
_NO_SHARE = 1e-12  # what rounding leaves of the weights of a point that is all gaps
_INPUT_PER_SUM = 8  # what a task reads, in sizes of the partial sum that it leaves


def lift(
    field: Field, source: Source, a: np.ndarray, treatment: Treatment
) -> tuple[da.Array, da.Array]:
    """Return φ, with one row of ``a`` per mode, and the mean that was removed.

    Both are NaN at the points that were left out.
    """
    # Centring a in place of the data keeps this a plain sum over time, whatever the chunks.
    shares = treatment.shares(field.length)
    a = a * np.sqrt(shares)
    centred = a - np.outer(a.sum(axis=1), shares / shares.sum()) if treatment.center else a
    rows = np.r_[centred, shares[None]].astype(working_dtype(a, field.data))
    have = resources()
    per_point = slabs.lift_bytes(len(a), rows.itemsize, treatment.fill_gaps)
    cut = slabs.cut(field, per_point, have)
    boxes = tiling.boxes(cut.tiles)
    graph = Graph([source], have.blas_threads(len(boxes) * len(cut.steps)))
    weights, name = graph.constant(rows), f"rvmd-phi-{graph.token}"
    finish = functools.partial(_finish, shares.sum(), treatment.center, treatment.fill_gaps)

    sum_bytes = per_point * tiling.largest(cut.tiles)
    tasks = -(-len(cut.steps) * cut.step_bytes // (_INPUT_PER_SUM * sum_bytes))

    for index, box in zip(np.ndindex(*map(len, cut.tiles)), boxes, strict=True):
        steps = [(span, source.region((span, *box))) for span in cut.steps]
        # What the scheduler's tasks provide has to be in memory all at once when ours starts.
        streams = all(source.is_constant(key) for _, region in steps for key in region.needs)
        ends = []
        for part in tiling.spans(tiling.even(len(steps), tasks if streams else len(steps))):
            task = functools.partial(_accumulate, steps[part], field.invalid, treatment.fill_gaps)
            ends.append(graph.load("lift", Job(task, [r for _, r in steps[part]]), weights))
        graph.call("phi", finish, graph.combine(operator.add, ends), key=(name, 0, *index))

    chunks = ((len(rows),), *cut.tiles)
    lifted = da.Array(
        graph.layered(name), name, chunks, meta=np.empty((0,) * len(chunks), rows.dtype)
    )
    mean = lifted[-1] if field.data.dtype.kind == "c" else lifted[-1].real
    return lifted[:-1], mean


def _accumulate(
    steps: Sequence[tuple[slice, Region]],
    invalid: Invalid,
    fill_gaps: bool,
    shared: Shared,
    rows: np.ndarray,
) -> np.ndarray:
    """Σ_t rows · values; with ``fill_gaps`` over the finite values, and then Σ rows over gaps."""
    space = steps[0][1].shape[1:]
    shape = (1 + fill_gaps, len(rows), *space)
    total = np.zeros(shape, rows.dtype)
    flat = total.reshape(*shape[:2], -1)
    for span, region in steps:
        values = region.load(shared).reshape(region.shape[0], -1)
        weights = np.ascontiguousarray(rows[:, span])
        lost = np.flatnonzero(weights[-1] == 0)
        width = max(128, _PANEL_BYTES // (max(weights.shape) * rows.itemsize))
        # Reused: workers hand freed memory back to the system, and fresh pages are slow.
        panels, products = (np.empty((n, width), rows.dtype) for n in (len(values), len(rows)))
        for start in range(0, values.shape[1], width):
            part = slice(start, min(start + width, values.shape[1]))
            panel, product = panels[:, : part.stop - start], products[:, : part.stop - start]
            np.copyto(panel, values[:, part])
            invalid.blank(panel)
            panel[lost] = 0
            if fill_gaps and (gaps := ~np.isfinite(panel)).any():
                panel[gaps] = 0
                flat[1, :, part] += weights @ gaps
            with np.errstate(invalid="ignore"):
                flat[0, :, part] += np.matmul(weights, panel, out=product)
        del values
    return total


def _finish(whole: float, center: bool, fill_gaps: bool, sums: np.ndarray) -> np.ndarray:
    present = whole - sums[1, -1].real if fill_gaps else whole
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(present > _NO_SHARE * whole, sums[0, -1] / present, np.nan)
        lifted = sums[0] + mean * sums[1] if fill_gaps else sums[0].copy()
    lifted[-1] = mean if center else 0
    np.copyto(lifted, np.nan, where=~np.isfinite(mean))
    return lifted

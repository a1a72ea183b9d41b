"""φ = Q a and the time mean, as one lazy pass over the original data."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np

from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.field import Field, Invalid, Treatment, working_dtype
from rvmd_dask.engine.graphs.graph import Graph, Job
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.planning import time_steps
from rvmd_dask.engine.resources import resources

_PANEL_BYTES = 2**21  # converted and used while still in the cache
_NO_SHARE = 1e-12  # what rounding leaves of the weights of a point that is all gaps
_INPUT_PER_SUM = 8  # what a task reads, in sizes of the partial sum that it leaves


class Patterns(NamedTuple):
    """φ and the mean that was removed, both NaN at the points that were left out.

    If gaps were filled, ``observed`` has the inner products over each snapshot's real values,
    among the φ and then the snapshot itself.
    """

    phi: da.Array
    mean: da.Array
    observed: da.Array | np.ndarray | None


def phi_and_mean(field: Field, source: Source, a: np.ndarray, treatment: Treatment) -> Patterns:
    """With one row of ``a`` per mode."""
    rows = rows_of(field, a, treatment)
    have = resources()
    per_point = time_steps.phi_bytes(len(a), rows.itemsize, treatment.fill_gaps)
    cut = time_steps.cut(field, per_point, have)
    all_slices = tiling.all_slices(cut.tiles)
    graph = Graph([source], have.blas_threads(len(all_slices) * len(cut.steps)))
    weights, name = graph.constant(rows), f"rvmd-phi-{graph.token}"
    finish = functools.partial(finished, treatment, field.length)

    sum_bytes = per_point * tiling.largest(cut.tiles)
    tasks = -(-len(cut.steps) * cut.step_bytes // (_INPUT_PER_SUM * sum_bytes))

    for index, slices in zip(np.ndindex(*map(len, cut.tiles)), all_slices, strict=True):
        steps = [(span, source.loader((span, *slices))) for span in cut.steps]
        # What the scheduler's tasks provide has to be in memory all at once when ours starts.
        needs = (key for _, loader in steps for key in loader.needs)
        streams = source.is_inline and all(map(source.is_constant, needs))
        ends = []
        for part in tiling.spans(tiling.even(len(steps), tasks if streams else len(steps))):
            task = functools.partial(accumulate, steps[part], field.invalid, treatment)
            ends.append(graph.load("phi-sum", Job(task, [r for _, r in steps[part]]), weights))
        graph.call("phi", finish, graph.combine(operator.add, ends), key=(name, 0, *index))

    stacked = da.Array(graph.layered(name), name, ((len(rows),), *cut.tiles), dtype=rows.dtype)
    return parted(field, stacked)


def rows_of(field: Field, a: np.ndarray, treatment: Treatment) -> np.ndarray:
    """The weights of the snapshots in each φ, and in the mean."""
    # Centring a in place of the data keeps this a plain sum over time, whatever the chunks.
    shares = treatment.shares(field.length)
    rows = np.empty((len(a) + 1, field.length), working_dtype(a, field.data))
    rows[:-1], rows[-1] = a, shares
    rows[:-1] *= np.sqrt(shares)
    for row in rows[:-1] if treatment.center else ():
        row -= row.sum() / shares.sum() * shares
    return rows


def parted(
    field: Field, stacked: da.Array, observed: da.Array | np.ndarray | None = None
) -> Patterns:
    mean = stacked[-1] if field.data.dtype.kind == "c" else stacked[-1].real
    return Patterns(stacked[:-1], mean, observed)


def accumulate(
    steps: Sequence[tuple[slice, Loadable]],
    invalid: Invalid,
    treatment: Treatment,
    shared: Shared,
    rows: np.ndarray,
) -> np.ndarray:
    """Σ_t rows · values; if gaps are filled, over the finite values, and then Σ rows over gaps."""
    spans, loaders = zip(*steps, strict=True)
    total = np.zeros((1 + treatment.fill_gaps, len(rows), *loaders[0].shape[1:]), rows.dtype)
    flat, loaded = total.reshape(*total.shape[:2], -1), loaders[0].in_turn(loaders, shared)
    with np.errstate(invalid="ignore", over="ignore"):
        for span in spans:
            _add(flat, rows[:, span], next(loaded).reshape(-1, flat.shape[2]), invalid, treatment)
    return total


def _add(
    total: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    invalid: Invalid,
    treatment: Treatment,
) -> None:
    dtype = precision.single(weights.dtype) if treatment.is_single else weights.dtype
    exact = dtype if np.can_cast(values.dtype, dtype) else weights.dtype
    lost, seen = np.flatnonzero(weights[-1] == 0), np.argmax(weights[-1] != 0)
    sums, narrow = weights.sum(axis=1)[:, None], weights
    if treatment.is_single:
        sizes = np.abs(weights).max(axis=1, keepdims=True).clip(1e-300)
        narrow = (weights / sizes).astype(dtype)
    width = min(values.shape[1], max(128, _PANEL_BYTES // (max(weights.shape) * exact.itemsize)))
    # Reused: workers hand freed memory back to the system, and fresh pages are slow.
    panels, products = np.empty((len(values), width), exact), np.empty((len(weights), width), dtype)
    for start in range(0, values.shape[1], width):
        part = slice(start, min(start + width, values.shape[1]))
        panel, product = panels[:, : part.stop - start], products[:, : part.stop - start]
        np.copyto(panel, values[:, part])
        invalid.blank(panel)
        if treatment.is_single:  # a large mean would drown the rest in rounding
            level = panel[seen].copy()
            if len(unknown := np.flatnonzero(~np.isfinite(level))):
                level[unknown] = np.nan_to_num(
                    np.fmax.reduce(panel[:, unknown].real), posinf=0, neginf=0
                )
            panel -= level
            total[0, :, part] += sums * level
        panel[lost] = 0
        if treatment.fill_gaps and (gaps := ~np.isfinite(panel)).any():
            panel[gaps] = 0
            total[1, :, part] += (missed := weights @ gaps)
            if treatment.is_single:
                total[0, :, part] -= missed * level
        np.matmul(narrow, panel.astype(dtype, copy=False), out=product)
        total[0, :, part] += sizes * product if treatment.is_single else product


def finished(treatment: Treatment, length: int, sums: np.ndarray) -> np.ndarray:
    """φ and the mean, from all of a point's sums."""
    whole, center, fill_gaps = treatment.shares(length).sum(), treatment.center, treatment.fill_gaps
    present = whole - sums[1, -1].real if fill_gaps else whole
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(present > _NO_SHARE * whole, sums[0, -1] / present, np.nan)
        stacked = sums[0] + mean * sums[1] if fill_gaps else sums[0].copy()
    stacked[-1] = mean if center else 0
    np.copyto(stacked, np.nan, where=~np.isfinite(mean))
    return stacked

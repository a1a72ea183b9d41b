"""φ = Q a and the time mean, as one lazy pass over the original data."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, Invalid, Treatment, working_dtype
from rvmd_dask.engine.graphs.graph import Graph, Job
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.planning import time_steps
from rvmd_dask.engine.resources import Resources
from rvmd_dask.engine.sums.panels import Panels, like

_NO_SHARE = 1e-12  # what rounding leaves of the weights of a point that is all gaps


class Patterns(NamedTuple):
    """φ and the mean that was removed, both NaN at the points that were left out.

    If gaps were filled, ``observed`` has the inner products over each snapshot's real values,
    among the φ and then the snapshot itself.
    """

    phi: da.Array
    mean: da.Array
    observed: da.Array | np.ndarray | None


def phi_and_mean(
    field: Field, source: Source, a: np.ndarray, treatment: Treatment, have: Resources
) -> Patterns:
    """With one row of ``a`` per mode."""
    rows = rows_of(field, a, treatment)
    per_point = time_steps.phi_bytes(field, len(a), treatment.fill_gaps)
    cut = time_steps.cut(field, have, per_point, may_group=source.streams)
    all_slices, all_steps = tiling.all_slices(cut.tiles), tiling.spans(cut.steps)
    graph = Graph([source], have.blas_threads(len(all_slices) * len(cut.steps_per_task)))
    weights, name = graph.constant(rows), f"rvmd-phi-{graph.token}"
    finish = functools.partial(finished, treatment, field.length)
    for index, slices in zip(np.ndindex(*map(len, cut.tiles)), all_slices, strict=True):
        steps, ends = [(span, source.loader((span, *slices))) for span in all_steps], []
        for part in tiling.spans(cut.steps_per_task):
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
    """Load the ``steps`` of one tile, and return their ``summed`` in the tile's shape."""
    spans, loaders = zip(*steps, strict=True)
    space = loaders[0].shape[1:]
    cutter = Panels(math.prod(space), loaders[0].dtype, invalid, treatment.is_single)
    loaded = (each.reshape(len(each), -1) for each in loaders[0].in_turn(loaders, shared))
    total = summed(cutter, zip(spans, loaded, strict=True), rows, treatment)
    return total.reshape(*total.shape[:2], *space)


def summed(
    cutter: Panels,
    steps: Iterator[tuple[slice, np.ndarray]],
    rows: np.ndarray,
    treatment: Treatment,
) -> np.ndarray:
    """Return Σ_t rows · values as (1, n_rows, n_points), with NaN at the points that have gaps.

    If gaps are filled, that sum is over the finite values, and Σ_t rows over the gaps follows it.
    """
    total = np.zeros((1 + treatment.fill_gaps, len(rows), len(cutter.level)), rows.dtype)
    sizes = np.abs(rows).max(axis=1, keepdims=True).clip(1e-300)
    row_sums, has_gaps = np.zeros((len(rows), 1), rows.dtype), np.zeros(total.shape[2], bool)
    with np.errstate(invalid="ignore", over="ignore"):
        for span, values in steps:
            weights = rows[:, span] / sizes
            row_sums += weights.sum(axis=1, keepdims=True)
            for times, points, panel, absent, _ in cutter.of(values):
                total[0, :, points] += cutter.product(like(weights[:, times], panel), panel)
                if absent is None:
                    continue
                if not treatment.fill_gaps:
                    has_gaps[points] |= absent[weights[-1, times] != 0].any(axis=0)
                    continue
                never = absent.all(axis=0)
                varying = np.flatnonzero(absent.any(axis=0) & ~never)
                total[1, :, points] += weights[:, times].sum(axis=1, keepdims=True) * never
                total[1, :, points][:, varying] += weights[:, times] @ absent[:, varying]
        for points in cutter.columns:
            present = row_sums - total[1, :, points] if treatment.fill_gaps else row_sums
            total[0, :, points] += present * cutter.level[points]
        total *= sizes
    total[0][:, has_gaps] = np.nan
    return total


def finished(
    treatment: Treatment, length: int, sums: np.ndarray, keeps_mean: bool = False
) -> np.ndarray:
    """Return φ and the mean that is removed, or the true one, from all of a point's sums."""
    whole, fill_gaps = treatment.shares(length).sum(), treatment.fill_gaps
    present = whole - sums[1, -1].real if fill_gaps else whole
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(present > _NO_SHARE * whole, sums[0, -1] / present, np.nan)
        stacked = sums[0] + mean * sums[1] if fill_gaps else sums[0].copy()
    stacked[-1] = mean if treatment.center or keeps_mean else 0
    np.copyto(stacked, np.nan, where=~np.isfinite(mean))
    return stacked

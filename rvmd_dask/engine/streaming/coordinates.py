"""The second and the third read: the patterns Q V, and their products with each snapshot."""

import functools
from typing import NamedTuple

import numpy as np

from rvmd_dask.engine import precision
from rvmd_dask.engine.field import Preprocessing
from rvmd_dask.engine.graphs.source import Shared
from rvmd_dask.engine.phi import from_input
from rvmd_dask.engine.reductions import panels
from rvmd_dask.engine.reductions.cleaning import Sums, valid_weights
from rvmd_dask.engine.streaming.slabs import Slab, Tile
from rvmd_dask.solver.problem.operators import power

_KEY_PREFIX = "coordinates@"  # followed by the piece's first snapshot


class TilePatterns(NamedTuple):
    """The patterns Q V (k, n_points) and the time mean (n_points,), NaN at the points left out."""

    values: np.ndarray
    mean: np.ndarray


def patterns_of(preprocessing: Preprocessing, length: int, sums: np.ndarray) -> TilePatterns:
    """Finalise the second read's ``sums`` of a tile.

    The patterns may be cast to single precision, so V must be scaled to keep them in its range.
    """
    stacked = from_input.finalize(preprocessing, length, sums.reshape(*sums.shape[:2], -1), True)
    dtype = precision.single_dtype(stacked.dtype) if preprocessing.is_single else stacked.dtype
    return TilePatterns(stacked[:-1].astype(dtype), stacked[-1].copy())


def second_read(
    slab: Slab, shared: Shared, rows: np.ndarray, preprocessing: Preprocessing
) -> np.ndarray:
    """Return the slab's term of Q V, for the ``rows`` of ``from_input.weight_rows``."""
    (tile,) = slab.load(shared)
    return from_input.sum_over_time(
        slab.panels(tile, preprocessing), tile.steps, rows, preprocessing
    )


def third_read(
    slab: Slab, shared: Shared, patterns: list[TilePatterns], preprocessing: Preprocessing
) -> Sums:
    """Return the products of the slab's snapshots with the ``patterns``, and their energies."""
    (tile,), (tile_patterns,) = slab.load(shared), patterns
    total = _zeros(slab, len(tile_patterns.values), tile_patterns.mean.dtype)
    _add_projections(slab, tile, tile_patterns, preprocessing, total)
    return {f"{_KEY_PREFIX}{slab.times.start}": total}


def both_reads(
    slab: Slab, shared: Shared, rows: np.ndarray, preprocessing: Preprocessing
) -> tuple[list[TilePatterns], Sums]:
    """Make both reads of a slab that spans all times, and load its values only once."""
    total, patterns = _zeros(slab, len(rows) - 1, rows.dtype), []
    finish = functools.partial(patterns_of, preprocessing, slab.shape[0])
    for tile in slab.load(shared):
        steps = list(tile.steps)
        sums = from_input.sum_over_time(
            slab.panels(tile, preprocessing), iter(steps), rows, preprocessing
        )
        patterns.append(finish(sums))
        _add_projections(slab, tile._replace(steps=iter(steps)), patterns[-1], preprocessing, total)
    return patterns, {f"{_KEY_PREFIX}0": total}


def _zeros(slab: Slab, count: int, dtype: np.dtype) -> np.ndarray:
    return np.zeros((slab.times.stop - slab.times.start, count + 1), dtype)


def _add_projections(
    slab: Slab, tile: Tile, patterns: TilePatterns, preprocessing: Preprocessing, total: np.ndarray
) -> None:
    """Add to ``total`` (time, k + 1) the products Pᴴ W q and the energy qᴴ W q of each snapshot.

    A panel holds q + offset, where the offset is the mean to be removed minus the panel's shift.
    Its terms are subtracted from the sums, which saves a pass over the panel.
    """
    mean = patterns.mean if slab.dtype.kind == "c" else patterns.mean.real
    splitter = slab.panels(tile, preprocessing, mean)
    used = splitter.has_shift
    weight = valid_weights(tile.weight) * used
    filling = np.where(used, mean - splitter.shift, 0)
    offset = filling if preprocessing.center else -precision.to_double(splitter.shift)
    total[:, -1] += power(offset) @ weight
    # The factors are normalised, so that single precision can hold them.
    sizes = np.array([weight.max(), abs(offset * weight).max()]).clip(1e-300)
    offset_row = precision.match_precision(offset.conj() * weight / sizes[1], patterns.values)
    scaled_weight = precision.match_precision(weight / sizes[0], patterns.values)
    sizes = sizes.repeat([len(patterns.values), 1])
    prepared = {}
    for span in splitter.columns:
        rows = np.concatenate([patterns.values[:, span], offset_row[None, span]])
        np.conjugate(rows[:-1], out=rows[:-1])
        rows[:-1] *= scaled_weight[span]
        rows[:, ~used[span]] = 0
        total[:, :-1] -= sizes[:-1] * np.einsum("kp,p->k", rows[:-1], offset[span])
        prepared[span.start] = rows
    for step, values in tile.steps:
        step_total = total[step.start - slab.times.start :]
        for times, points, panel, absent, _ in splitter.split(values):
            if absent is not None and preprocessing.fill_gaps:
                np.copyto(panel, filling[points], where=absent)
            products = (panel @ prepared[points.start].T) * sizes
            step_total[times, :-1] += products[:, :-1]
            step_total[times, -1] += (
                panels.energies(panel, weight[points]) - 2 * products[:, -1].real
            )


def finalize(sums: Sums, snapshot_weights: np.ndarray) -> Sums:
    """Return the ``product`` (k, T) with G and each snapshot's energy, both weighted in time."""
    pieces = sorted(sums.items(), key=lambda item: int(item[0].removeprefix(_KEY_PREFIX)))
    total = np.concatenate([piece for _, piece in pieces]).T
    return {
        "product": total[:-1].conj() * np.sqrt(snapshot_weights),
        "snapshot_energy": total[-1].real.clip(0) * snapshot_weights,
    }

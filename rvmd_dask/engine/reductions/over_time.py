"""Sums over time at each point, such as the patterns φ = Q a and the mean. Any chunks will do."""

from collections.abc import Iterable

import numpy as np

from rvmd_dask.engine.buffers import Buffer
from rvmd_dask.engine.field import Field, Preprocessing, working_dtype
from rvmd_dask.engine.precision import match_precision
from rvmd_dask.engine.reductions import gaps
from rvmd_dask.engine.reductions.panels import Panel, Tile, sum_over_gaps

_ZERO_WEIGHT = 1e-12  # the relative weight that rounding leaves to a point that is all gaps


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


def sums_of(tile: Tile, rows: np.ndarray, panels: Iterable[Panel] | None = None) -> np.ndarray:
    """Return Σ_t rows · values as (1, n_rows, n_points), with NaN at the points that have gaps.

    If gaps are filled, the shape is (2, n_rows, n_points): that sum over the finite values, and
    then Σ_t rows over the gaps. The ``panels`` are the tile's, if the caller has to see them too.
    """
    fill_gaps, buffer = tile.preprocessing.fill_gaps, Buffer()
    total = np.zeros((1 + fill_gaps, len(rows), len(tile.weight)), rows.dtype)
    has_gaps = np.zeros(len(tile.weight), bool)
    # The rows are normalised, so that single precision can hold them.
    sizes = np.abs(rows).max(axis=1, keepdims=True).clip(1e-300)
    row_sums = np.zeros_like(rows[:, :1])
    with np.errstate(invalid="ignore", over="ignore"):
        for panel in panels or tile.panels():
            _, times, points, values, absent, _ = gaps.filled(tile, panel)
            weights = rows[:, times] / sizes
            left = match_precision(weights, values)
            product = buffer.shaped((len(rows), values.shape[1]), np.result_type(left, values))
            total[0, :, points] += np.matmul(left, values, out=product)
            if not points.start:
                row_sums += weights.sum(axis=1, keepdims=True)
            if absent is not None and fill_gaps:
                total[1, :, points] += sum_over_gaps(weights, absent)
            elif absent is not None:
                has_gaps[points] |= absent[weights[-1] != 0].any(axis=0)
        for points in tile.columns():
            present = row_sums - total[1, :, points] if fill_gaps else row_sums
            total[0, :, points] += present * tile.shift[points]
            total[0, :, points] *= sizes
            if total[1:, :, points].any():  # zeros that are never written take no memory
                total[1, :, points] *= sizes
    total[0][:, has_gaps] = np.nan
    return total


def patterns_of(sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return φ and then the mean, (K + 1, n_points), from the ``sums_of`` all times.

    The ``rows`` are from ``weight_rows``. Gaps count as the mean, and points without one are NaN.
    """
    mean = means_of(sums[:, -1:], rows[-1:])[0]
    with np.errstate(invalid="ignore"):
        stacked = sums[0] + mean * sums[1] if len(sums) > 1 else sums[0].copy()
    stacked[-1] = mean
    np.copyto(stacked, np.nan, where=~np.isfinite(mean))
    return stacked


def means_of(sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the means (n, n_points) of the finite values, for each of the weights ``rows``."""
    whole = rows.real.sum(axis=1, keepdims=True)
    present = whole - sums[1].real if len(sums) > 1 else whole
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(present > _ZERO_WEIGHT * whole, sums[0] / present, np.nan)

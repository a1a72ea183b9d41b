"""A least-squares fit of the same series to every point, in one read of any chunks.

The read sums the products of the series with the data, and records where the gaps are. A point with
gaps then gets normal equations of its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.precision import match_precision
from rvmd_dask.engine.reductions import over_time
from rvmd_dask.engine.reductions.panels import Panel, Tile
from rvmd_dask.solver.problem.operators import power

_RIDGE = 1e-11  # relative; collinear series get a large error, and cause no failure
_ZERO_VARIANCE = 1e-14  # the variance that rounding leaves, over the mean square


class Term(NamedTuple):
    """A group of regressors, as slices of the rows.

    ``probes`` are further rows, along which the residual estimates the noise in the ``series``.
    """

    series: slice
    probes: slice


class _MaskChanges(NamedTuple):
    """The ``times`` at which the mask of missing values changes, and the new masks as ``bits``."""

    points: slice
    times: np.ndarray
    bits: np.ndarray


@dataclass(frozen=True)
class _Sums:
    products: np.ndarray  # (n_rows, n_points)
    squares: np.ndarray  # (n_points,)
    changes: list[_MaskChanges]  # in the order of time

    def __add__(self, later: "_Sums") -> "_Sums":
        changes = self.changes + later.changes
        return _Sums(self.products + later.products, self.squares + later.squares, changes)


def sums_of(tile: Tile, rows: np.ndarray) -> _Sums:
    """Return the tile's products with the ``rows``, the last of which are the weights w.

    This also sums w |y|², and records each change in the mask of gaps. A constant mask, such as
    land, costs one row of bits per task. Clouds cost a bit per value.
    """
    weights, squares, present = rows[-1].real, np.zeros(len(tile.weight)), 0.0
    changes, last = [], dict[int, np.ndarray]()  # the latest mask of each column of panels

    def recorded() -> Iterator[Panel]:
        nonlocal present
        for panel in tile.panels():
            _, times, points, values, absent, _ = panel
            present += 0 if points.start else weights[times].sum()
            squares[points] += match_precision(weights[times], values) @ power(values)
            bits = np.packbits(
                np.zeros_like(values[:1], bool) if absent is None else absent, axis=1
            )
            is_new = (bits != np.r_[last.get(points.start, ~bits[:1]), bits[:-1]]).any(axis=1)
            last[points.start] = bits[-1:].copy()
            if is_new.any():
                changes.append(
                    _MaskChanges(points, times.start + np.flatnonzero(is_new), bits[is_new])
                )
            yield panel

    products, missed = over_time.sums_of(tile, rows, recorded())
    shift = precision.to_double(tile.shift)
    squares += 2 * (shift.conj() * products[-1]).real - (present - missed[-1].real) * power(shift)
    return _Sums(products[:-1], squares, changes)


def solve_tile(count: int, terms: Sequence[Term], sums: _Sums, rows: np.ndarray) -> np.ndarray:
    """Return the coefficients, the errors and the explained fractions of one tile, stacked."""
    times = np.flatnonzero(rows[-1])
    weights, products = rows[-1, times].real, sums.products
    series = (rows[:-1, times] / weights).conj()
    found = np.full((count + 2 * len(terms), products.shape[1]), np.nan, rows.dtype)
    for points, is_present in _group_by_mask(sums.changes, times):
        point_sums = products[:, points].T, sums.squares[points]
        solved = _solve_points(series, count, terms, is_present * weights, *point_sums)
        found[:, points] = np.where(is_present.sum(axis=1) > count, solved.T, np.nan)
    return found


def _group_by_mask(
    changes: list[_MaskChanges], times: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield points, and a mask of the ``times`` that they have: a row for each, or one for all."""
    columns: dict[int, list[_MaskChanges]] = {}
    for each in changes:
        columns.setdefault(each.points.start, []).append(each)
    for column in columns.values():
        points = np.arange(column[0].points.start, column[0].points.stop)
        bits = np.concatenate([each.bits for each in column])
        row = np.searchsorted(np.concatenate([each.times for each in column]), times, "right") - 1
        seen = bits[np.unique(row)]
        is_blank = (seen == np.packbits(np.ones(len(points), bool))).all(axis=1)
        ever, always = (
            np.unpackbits(reduce(seen[~is_blank], axis=0), count=len(points)).astype(bool)
            for reduce in (np.bitwise_or.reduce, np.bitwise_and.reduce)
        )
        yield points[~ever & ~always], ~np.isin(row, np.unique(row)[is_blank])[None]
        for batch in tiling.batches(np.flatnonzero(ever & ~always), len(times)):
            is_absent = bits[:, batch // 8] >> (7 - batch % 8).astype("u1") & 1
            yield points[batch], is_absent[row].T == 0


def _solve_points(
    series: np.ndarray,
    count: int,
    terms: Sequence[Term],
    weights: np.ndarray,
    products: np.ndarray,
    squares: np.ndarray,
) -> np.ndarray:
    """Solve for points with the ``weights`` (1 or n_points, T), which are zero in their gaps.

    ``products`` (n_points, n_rows) are Σ w x̄ y, and ``squares`` (n_points,) are Σ w |y|².
    The variance of β is S (Xᴴ W X)⁻¹, where S is the residual's mean power along a term's probes.
    """
    x = series[:count]

    def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.stack([weights @ (each.conj() * right).T for each in left], axis=1)

    gram = inner(x, x)
    ridge = _RIDGE * np.trace(gram, axis1=1, axis2=2).real.clip(1e-100)[:, None, None] / count
    inverse = np.linalg.inv(gram + ridge * np.eye(count))
    factors = (inverse @ products[:, :count, None])[..., 0]
    if not terms:
        return factors
    if len(weights) == 1:
        fitted = factors @ ((series.conj() * weights) @ x.T).T
    else:
        fitted = ((factors @ x) * weights) @ series.conj().T
    errors, explained = [], []
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = gram - gram[:, :, :1] * gram[:, :1] / gram[:, :1, :1]
        variance = squares - power(products[:, 0]) / gram[:, 0, 0].real
        variance[variance <= _ZERO_VARIANCE * squares] = np.inf
        for term, probes in terms:
            # With gaps the probes are not orthogonal to the series, which absorb part of them.
            sizes = gram[:, term, term].diagonal(axis1=1, axis2=2).real
            absorbed = (power(inner(x[term], series[probes])).sum(axis=2) / sizes).sum(axis=1)
            degrees_of_freedom = weights @ power(series[probes]).sum(axis=0) - absorbed
            noise = power(products[:, probes] - fitted[:, probes]).sum(axis=1) / degrees_of_freedom
            beta = factors[:, term]
            direction = np.where(beta.any(axis=1, keepdims=True), beta, 1)
            unit_variance = _quadratic_form(direction, inverse[:, term, term]) / power(
                direction
            ).sum(axis=1)
            components = 2 if np.iscomplexobj(beta) else 1
            errors.append(np.sqrt(noise * unit_variance / components))
            explained.append(_quadratic_form(beta, centred[:, term, term]) / variance)
    return np.column_stack([factors, *errors, *explained])


def _quadratic_form(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return vᴴ M v for each point."""
    return (vectors.conj() * (matrices @ vectors[..., None])[..., 0]).sum(axis=1).real

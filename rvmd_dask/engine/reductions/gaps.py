"""Filling the gaps of a panel by ridge regression of each point on the filling's series.

Matrices over those series are Hermitian, and are stored packed: the upper triangle, row by row.
"""

import math

import numpy as np

from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.reductions.panels import Panel, Tile
from rvmd_dask.engine.reductions.sums import Sums, add
from rvmd_dask.solver.filling import Filling, RegressionSums
from rvmd_dask.solver.problem.operators import power

# The sums of a trial, all of which are quadratic in the data.
TRIAL_SUMS = ("fit_overlap", "fit_seen", "fit_b", "unfitted", "held_error", "held_energy")

# Values are held out in 8 intervals that cover 5% of the record. Both numbers are arbitrary.
_HELD_OUT_INTERVALS = 8
_HELD_OUT_FRACTION = 0.05
# The mask of gaps is shifted by this fraction of the record. As the golden section, it matches no
# cycle of the gaps.
_MASK_LAG = 0.382


def packed_products(rows: np.ndarray) -> np.ndarray:
    """Return conj(rows[i]) * rows[k] for each i ≤ k, in packed order along the first axis."""
    return np.concatenate([row.conj() * rows[index:] for index, row in enumerate(rows)])


def unpack_hermitian(pairs: np.ndarray) -> np.ndarray:
    """Return the Hermitian matrices (..., n, n) that are packed along the last axis."""
    count = math.isqrt(2 * pairs.shape[-1])
    rows, columns = np.triu_indices(count)
    positions = np.empty((count, count), int)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    matrices = pairs[..., positions]
    if np.iscomplexobj(matrices):
        matrices.imag *= np.where(np.tri(count, k=-1), -1, 1)
    return matrices


def evidence_in(sums: Sums, energy: float) -> RegressionSums | None:
    """Return the sums of a trial divided by ``energy``, or None if the read was no trial."""
    if "fit_b" not in sums:
        return None
    overlap, seen = (unpack_hermitian(sums[name] / energy) for name in ("fit_overlap", "fit_seen"))
    return RegressionSums(overlap, seen, sums["fit_b"] / energy, float(sums["unfitted"]) / energy)


def filled(tile: Tile, panel: Panel, total: Sums | None = None) -> Panel:
    """Return the panel with its gaps filled in place, if the tile's preprocessing has a filling.

    Lost snapshots stay absent, and so do points with too few values to fit. Those are counted in
    ``total``. A trial also replaces held-out values with their fit, and adds to ``total`` the
    ``TRIAL_SUMS`` from which the next filling is made.
    """
    preprocessing, values = tile.preprocessing, panel.values
    if preprocessing.filling is None:
        return panel
    fitter = _Fitter(preprocessing.filling, preprocessing.snapshot_weights(len(values)))
    counted, weight = fitter.snapshot_weights > 0, tile.valid_weight[panel.points]
    gaps = np.zeros(values.shape, bool) if panel.absent is None else panel.absent & counted[:, None]
    present = counted.sum() - np.count_nonzero(gaps, axis=0)
    is_gappy = (present > 0) & (present < counted.sum())
    is_sparse = is_gappy & (present < len(fitter.series))
    entries = max(len(values), len(fitter.series) ** 2)
    for points in tiling.batches(np.flatnonzero(is_gappy & ~is_sparse), entries):
        given, seen = precision.to_double(values[:, points]), ~gaps[:, points] & counted[:, None]
        if preprocessing.is_trial:
            held_out = _choose_held_out(seen, gaps[:, points])
            fitted = fitter.fit(given, seen, held_out, weight[points])
        else:
            held_out = np.zeros_like(seen)
            fitted = fitter.fit(given, seen, held_out, None)
        values[:, points] = np.where(seen & ~held_out, given, fitted)
    if preprocessing.is_trial:  # complete points need no filling, but they add to the sums
        seen = counted[:, None]
        for points in tiling.batches(np.flatnonzero(present == counted.sum()), entries):
            fitter.fit(
                precision.to_double(values[:, points]), seen, np.zeros_like(seen), weight[points]
            )
    if total is not None:
        count = np.count_nonzero(is_sparse & (weight != 0))
        counts = {"sparse_points": np.array(count), "masked_points": np.array(is_sparse.sum())}
        total |= add(total, fitter.sums | counts)
    absent = np.logical_or(~counted[:, None], is_sparse | (present == 0), out=gaps)
    np.copyto(values, 0, where=absent)
    return panel._replace(absent=absent if absent.any() else None, infinite=None)


def _choose_held_out(seen: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return a mask (time, point) of the real values to hold out for cross-validation.

    It is the mask of the gaps, shifted in time, since scattered values would be far easier to
    predict than those under a cloud. It depends on each point alone, and so not on the chunks.
    """
    length = len(seen)
    count = min(_HELD_OUT_INTERVALS, math.ceil(length / 10))
    width = max(1, round(_HELD_OUT_FRACTION * length / count))
    starts = (np.arange(count) + 0.5) * length // count
    is_sampled = np.isin(np.arange(length), starts[:, None] + np.arange(width))
    candidates = seen & np.roll(gaps, math.ceil(_MASK_LAG * length), axis=0)
    held_out = candidates & is_sampled[:, None]
    none = ~held_out.any(axis=0)
    held_out[:, none] = candidates[:, none] & (np.cumsum(candidates[:, none], axis=0) <= width)
    return held_out & (held_out.sum(axis=0) < seen.sum(axis=0))


class _Fitter:
    """A ridge regression of points on a constant and the filling's series."""

    def __init__(self, filling: Filling, snapshot_weights: np.ndarray) -> None:
        self.series = np.concatenate([np.ones((1, len(snapshot_weights))), filling.series])
        self.snapshot_weights = snapshot_weights
        self.sums: Sums = {}
        self._pairs = packed_products(self.series.conj()).T
        self._ridge = np.diag(np.r_[0, filling.ridge])

    def fit(
        self, values: np.ndarray, seen: np.ndarray, held_out: np.ndarray, weight: np.ndarray | None
    ) -> np.ndarray:
        """Return the fit (time, point) to the ``values`` that are ``seen`` and not ``held_out``.

        The masks have a column for each point, or one for all. If the points' ``weight`` is given,
        the fit is also added to ``sums``.
        """
        used = seen & ~held_out
        fit_weights = used * self.snapshot_weights[:, None]
        normal = unpack_hermitian(fit_weights.T @ self._pairs) + self._ridge
        values = np.where(seen, values, 0)
        mean = (fit_weights * values).sum(axis=0) / fit_weights.sum(axis=0)
        anomaly = values - mean
        right = (self.series @ (fit_weights * anomaly)).T[..., None]
        if weight is None:
            fitted = self.series.conj().T @ np.linalg.solve(normal, right)[..., 0].T
            return mean + (fitted if np.iscomplexobj(values) else fitted.real)
        inverse = np.linalg.inv(normal)
        phi = (inverse @ right)[..., 0].T
        fitted = self.series.conj().T @ phi
        errors = power(anomaly - fitted)
        unfitted = (fit_weights * errors).sum(axis=0)
        # A poorly determined φ counts with its covariance, as in EM, or it would bias the series.
        scatter = inverse.conj()[:, *np.triu_indices(len(phi))].T * (
            unfitted / fit_weights.sum(axis=0)
        )
        overlap = packed_products(phi) * weight
        expected = overlap + scatter * weight
        held_out_weights = held_out * self.snapshot_weights[:, None]
        if used.shape[1] == 1:
            expected = expected.sum(axis=1, keepdims=True)
        sums = {
            "fit_overlap": overlap.sum(axis=1),
            "fit_seen": used.astype(float) @ expected.T,
            "fit_b": (phi * weight) @ (used * anomaly).conj().T,
            "unfitted": unfitted @ weight,
            "held_error": (held_out_weights * errors).sum(axis=0) @ weight,
            "held_energy": (held_out_weights * power(anomaly)).sum(axis=0) @ weight,
        }
        for name, value in sums.items():
            self.sums[name] = self.sums.get(name, 0) + value
        return mean + (fitted if np.iscomplexobj(values) else fitted.real)

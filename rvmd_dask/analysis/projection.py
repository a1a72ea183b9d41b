"""Projection: the coefficients of other snapshots on given modes.

Here T counts the projected snapshots. ``lost``, ``inner`` and ``overlap`` are as in ``Products``.
"""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from rvmd_dask.analysis.other_snapshots import Products, with_time_axis
from rvmd_dask.analysis.resampling import coefficients_at
from rvmd_dask.common.errors import warn
from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.results.result import Result, cached_per_result
from rvmd_dask.results.series import over_time, without_padding
from rvmd_dask.solver.coefficients.filter_bank import FilterBank
from rvmd_dask.solver.optimisation.separation import RANK_TOLERANCE
from rvmd_dask.solver.problem.filters import decay_time
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.operators import power

_MAX_ERROR = 0.1  # relative to a coefficient's root mean square
_DECAY_TIMES = 6  # of a filter; a longer record has times that neither end affects


def project(result: Result, data: xr.DataArray | xr.Dataset, progress: bool | None) -> xr.DataArray:
    """Return the coefficients of ``data``, which is read once, with φ and the frequencies fixed."""
    dataset, time, is_scalar = with_time_axis(result, data)
    seen = Products.of(result, dataset, time, progress)
    if seen.lost.all():
        raise ValueError("The data has no value at any point where the modes have one.")
    c = _coefficients(result, time, seen.lost, seen.inner, seen.overlap)
    coords = {
        name: coordinate
        for name, coordinate in dataset.coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(time.dims)
    }
    attrs = result.dataset["coefficient"].attrs | _end_effect_attrs(result, time)
    found = xr.DataArray(
        over_time(c, time, attrs), {**coords, "mode": result.labels}, name="coefficient"
    )
    return found.isel({time.dim: 0}) if is_scalar else found


def _end_effect_attrs(result: Result, time: TimeAxis) -> dict[str, str]:
    """Return a ``comment`` on how far the ends affect the coefficients, if they do."""
    steps = np.ceil(decay_time(result.alpha_at(time.step))).astype(int)
    if not steps.any() or result.attrs["boundary"] == "periodic":
        return {}
    return {
        "comment": f"Within {steps.tolist()} steps of an end, mode by mode, the filter sees only "
        "one side. Values there hold more noise, and change when snapshots are added."
    }


def _coefficients(
    result: Result, time: TimeAxis, lost: np.ndarray, inner: np.ndarray, overlap: np.ndarray
) -> np.ndarray:
    """Return the coefficients (K, T), and warn if the record is too short to give them well.

    A filter needs a record of several decay times. On a shorter one, a fit to each snapshot on its
    own may be better. Both are tried on the record that gave the modes, and a mode whose
    filter errs too much gets the better one.
    """
    errors = _short_record_errors(result, time)
    if len(time.positions) == 1:
        c = inner * np.nan
    else:
        c, _ = fit_with_filters(result, time, lost, inner, overlap)
    if errors.max() <= _MAX_ERROR:
        return c
    misfit = _fit_each_snapshot(result.series("projection"), result.overlap) - result.coefficient
    unfiltered_errors = np.sqrt(power(misfit) @ result.sampling.weights.ravel() / _energies(result))
    is_better = (errors > _MAX_ERROR) & (unfiltered_errors < errors)
    c = np.where(is_better[:, None] & ~lost, _fit_each_snapshot(inner, overlap), c)
    errors = np.where(is_better, unfiltered_errors, errors)
    if (is_inaccurate := errors > _MAX_ERROR).any():
        decay = decay_time(result.alpha_at(time.step))[is_inaccurate].max()
        enough = math.ceil(min(_DECAY_TIMES * decay, result.time.span * result.step / time.step))
        warn(
            f"{len(time.positions)} snapshot(s) are too few for the modes "
            f"{result.labels[is_inaccurate].tolist()}: on the modes' own record, so few give "
            f"coefficients that are off by up to {errors.max():.0%}. Project up to {enough} "
            "snapshots, with the earlier ones included, and select from the result."
        )
    return c


def _energies(result: Result) -> np.ndarray:
    return (power(result.coefficient) @ result.sampling.weights.ravel()).clip(1e-300)


def _short_record_errors(result: Result, time: TimeAxis) -> np.ndarray:
    """Return the relative RMS error (K,) that the filters make on a record as short as ``time``.

    It is measured on three excerpts of the result's coefficients, with their noise.
    It is infinite for one snapshot.
    """
    if len(time.positions) == 1:
        return np.full(len(result.labels), np.inf)
    positions = time.positions * time.step / result.step
    last_start = result.time.positions[-1] - positions[-1]
    is_short = time.span < _DECAY_TIMES * decay_time(result.alpha_at(time.step))
    if last_start < 1 or not is_short.any():
        return np.zeros(len(result.labels))
    one_run, none_lost = replace(time, run_dim=None, runs=1), np.zeros(len(positions), bool)
    squared_errors, run = [], int(result.sampling.weights.sum(axis=1).argmax())
    seen = np.flatnonzero(result.sampling.weights[run])
    noise = result.series("projection") - result.overlap @ result.coefficient
    noise = result.sampling.by_run(noise)[:, run]
    for start in last_start * np.array([0.2, 0.5, 0.9]):
        truth = coefficients_at(result, start + positions)[:, run]
        nearest = seen[
            np.searchsorted(result.time.positions[seen], start + positions).clip(max=len(seen) - 1)
        ]
        inner = result.overlap @ truth + noise[:, nearest]
        found, _ = fit_with_filters(result, one_run, none_lost, inner, result.overlap)
        squared_errors.append(power(found - truth).mean(axis=1))
    mean_square = _energies(result) / result.sampling.weights.sum()
    return np.asarray(is_short * np.sqrt(np.mean(squared_errors, axis=0) / mean_square))


def _fit_each_snapshot(inner: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Return the least-squares coefficients (K, T) of each snapshot on its own."""
    return (np.linalg.pinv(overlap, RANK_TOLERANCE**2, hermitian=True) @ inner.T[..., None])[
        ..., 0
    ].T


def fit_with_filters(
    result: Result, time: TimeAxis, lost: np.ndarray, inner: np.ndarray, overlap: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the coefficients (K, T), made in the same way as those of the result.

    Also return the variance that came back with their events, as in ``Coefficients.let_in``.
    """
    sampling = result.sampling_of(time, lost)
    bank = filter_bank(result).at_step(time.step / result.step)
    found = bank.fit(sampling, inner.conj() * sampling.sqrt_weights, overlap, result.offset.conj())
    return without_padding(sampling.values(found.c_hat), sampling, time).conj(), found.let_in


@cached_per_result
def filter_bank(result: Result) -> FilterBank:
    """Return the filters that made the result's coefficients."""
    sampling = result.sampling
    modes = Modes.empty(result.centres * result.step, result.alpha_at(result.step), sampling)
    modes = replace(modes, c=result.c, group=result.group)
    return FilterBank.of(sampling, modes, result.overlap, result.settings)

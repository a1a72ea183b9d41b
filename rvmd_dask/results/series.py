"""From the solver's rows to labelled series and spectra."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.solver.problem.sampling import Sampling


def density(
    spectrum: np.ndarray, energy: float, sampling: Sampling, time: TimeAxis, weight: float
) -> xr.DataArray:
    """``energy``, shared out like ``spectrum``, as a one-sided PSD that is averaged over the
    snapshots and over points of that total weight."""
    folded, width = sampling.fold(spectrum), sampling.basis.resolution / time.step
    variance = energy / (sampling.weights.sum() * weight)
    units = {"long_name": "frequency", "units": time.frequency_units}
    return xr.DataArray(
        folded / (folded.sum() or 1) * variance / width,
        {"frequency": ("frequency", width * np.arange(len(folded)), units)},
        name="psd",
        attrs={"long_name": "spatially averaged power spectral density"},
    )


def unweighted(rows: np.ndarray, sampling: Sampling) -> np.ndarray:
    """The solver's rows without their weights; NaN at lost frames."""
    roots = sampling.sqrt_weights
    return np.divide(rows, roots, out=np.full_like(rows, np.nan), where=roots > 0)


def estimates(c_hat: np.ndarray, sampling: Sampling, time: TimeAxis) -> np.ndarray:
    """The coefficients at all snapshots, lost ones included, but not in the padding of a run."""
    values, seen = sampling.values(c_hat), sampling.weights > 0
    if time.run_dim is None:
        return values
    begun, unfinished = (np.logical_or.accumulate(each, axis=1) for each in (seen, seen[:, ::-1]))
    return np.where((begun & unfinished[:, ::-1]).ravel(), values, np.nan)


def over_time(
    rows: np.ndarray, time: TimeAxis, attrs: Mapping[Any, Any] | None = None
) -> xr.Variable:
    """Rows over the snapshots, one per mode, or a single series."""
    dims = (*time.dims, "mode")[: len(time.dims) + rows.ndim - 1]
    return xr.Variable(dims, rows.T.reshape(*time.shape, *rows.shape[:-1]), attrs)

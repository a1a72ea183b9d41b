"""The conversion of the solver's arrays to labelled time series and spectra."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.solver.problem.sampling import Sampling


def one_sided_psd(
    spectrum: np.ndarray, energy: float, sampling: Sampling, time: TimeAxis, weight: float
) -> xr.DataArray:
    """Return a one-sided power spectral density, averaged over the snapshots and the points.

    ``spectrum`` (N,) over the DCT coefficients gives only the shape. The PSD's integral is the mean
    variance: ``energy`` over the sum of the time weights and over ``weight``, that of all points.
    """
    folded = sampling.fold(spectrum)
    width = sampling.basis.resolution / time.step
    variance = energy / (sampling.weights.sum() * weight)
    units = {"long_name": "frequency", "units": time.frequency_units}
    return xr.DataArray(
        folded / (folded.sum() or 1) * variance / width,
        {"frequency": ("frequency", width * np.arange(len(folded)), units)},
        name="psd",
        attrs={"long_name": "spatially averaged power spectral density"},
    )


def unweighted(rows: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Divide ``rows`` (..., T) by the roots of the time weights; NaN at lost frames."""
    roots = sampling.sqrt_weights
    return np.divide(rows, roots, out=np.full_like(rows, np.nan), where=roots > 0)


def without_padding(values: np.ndarray, sampling: Sampling, time: TimeAxis) -> np.ndarray:
    """Set ``values`` (K, T) to NaN before the first and after the last data of several runs."""
    if time.run_dim is None:
        return values
    has_data = sampling.weights > 0
    has_begun = np.logical_or.accumulate(has_data, axis=1)
    has_not_ended = np.logical_or.accumulate(has_data[:, ::-1], axis=1)[:, ::-1]
    return np.where((has_begun & has_not_ended).ravel(), values, np.nan)


def over_time(
    rows: np.ndarray, time: TimeAxis, attrs: Mapping[Any, Any] | None = None, dim: str = "mode"
) -> xr.Variable:
    """Label ``rows`` (K, T) as a variable over (time, ``dim``), or a series (T,) as one over time.

    With several runs, their dimension comes first.
    """
    dims = (*time.dims, dim)[: len(time.dims) + rows.ndim - 1]
    return xr.Variable(dims, rows.T.reshape(*time.shape, *rows.shape[:-1]), attrs)

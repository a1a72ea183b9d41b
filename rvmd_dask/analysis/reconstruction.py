"""Reconstruction of the snapshots from the modes."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.analysis.hilbert import analytic_coefficients
from rvmd_dask.analysis.resampling import at_times
from rvmd_dask.engine.resources import chunk_bytes
from rvmd_dask.inputs import variables
from rvmd_dask.inputs.plain_types import with_intervals
from rvmd_dask.results.result import Part, Result
from rvmd_dask.results.series import over_time


def reconstruct(result: Result, add_mean: bool, time: Any) -> xr.DataArray | xr.Dataset:
    """Return Σ_k φ_k c_k lazily, labelled like the input (Liao et al. (2023), eq. 1)."""
    parts, quadrature = result.parts, None
    if any(part.quadrature is not None for part in parts):
        quadrature = _quadrature_result(result)
        quadrature = quadrature if time is None else at_times(quadrature, time)
    if time is not None:
        result = at_times(result, time)
    names = ["phi" if result.from_array else part.name for part in parts]
    sums = [_field(result, quadrature, part, add_mean) for part in parts]
    rebuilt = with_intervals(result.like_the_input(dict(zip(names, sums, strict=True))))
    return rebuilt["phi"].rename(parts[0].name) if result.from_array else rebuilt


def _quadrature_result(result: Result) -> Result:
    """Return the result with each coefficient replaced by its Hilbert transform."""
    quadrature = over_time(analytic_coefficients(result).imag, result.time)
    coefficient = result.dataset["coefficient"]
    without_offset = result.dataset.drop_vars(result.roles.get("coefficient_offset", []))
    return Result(without_offset.assign(coefficient=coefficient * 0 + quadrature))


def _field(result: Result, quadrature: Result | None, part: Part, add_mean: bool) -> xr.Variable:
    """Return the reconstruction of one variable.

    A variable of zero weight may also have patterns for the coefficients in ``quadrature``.
    """
    total = _sum_of_modes(result, part.phi, part.scale)
    if quadrature is not None and part.quadrature is not None:
        total = total + _sum_of_modes(quadrature, part.quadrature, part.scale)
    if add_mean:
        total = total + part.mean.variable
    total = total.transpose(*part.dims, missing_dims="ignore")
    total.attrs = dict(part.mean.attrs)
    return total


def _sum_of_modes(result: Result, spatial: xr.DataArray, scale: float) -> xr.Variable:
    """Return ``scale`` · Σ_k spatial_k c_k lazily, with time before space."""
    phi = variables.chunked(spatial.variable, "mode").transpose("mode", ...)
    patterns = da.asarray(phi.data).rechunk({0: -1})
    snapshot_bytes = patterns.itemsize * int(np.prod(patterns.chunksize[1:]))
    c = result.dataset["coefficient"].variable.transpose(..., "mode")
    # A chunk holds snapshots of one run, up to half of the chunk size.
    per_chunk = max(1, chunk_bytes() // 2 // snapshot_bytes)
    chunks = [per_chunk if dim == result.dim else 1 for dim in c.dims[:-1]]
    in_time = da.from_array(c.values * scale, chunks=(*chunks, -1))
    return xr.Variable((*c.dims[:-1], *phi.dims[1:]), da.tensordot(in_time, patterns, axes=1))

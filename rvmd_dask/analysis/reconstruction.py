"""The field of the modes, and the data without it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.analysis.hilbert import analytic_coefficients
from rvmd_dask.analysis.other_snapshots import matching_variable, require_same_runs, with_time_axis
from rvmd_dask.analysis.resampling import at_times
from rvmd_dask.common.errors import warn
from rvmd_dask.engine.resources import chunk_bytes
from rvmd_dask.inputs import validity, variables
from rvmd_dask.inputs.incomplete.holes import holes_as_nan
from rvmd_dask.inputs.plain_types import with_intervals
from rvmd_dask.results.result import Part, Result
from rvmd_dask.results.series import over_time


def reconstruct(result: Result, add_mean: bool, time: Any) -> xr.DataArray | xr.Dataset:
    """Return Σ_k φ_k c_k lazily, labelled like the input (Liao et al. (2023), eq. 1)."""
    parts, (result, quadrature) = result.parts, _coefficients(result, time)
    names = ["phi" if result.from_array else part.name for part in parts]
    sums = [_field(result, quadrature, part, add_mean) for part in parts]
    rebuilt = with_intervals(result.like_the_input(dict(zip(names, sums, strict=True))))
    return rebuilt["phi"].rename(parts[0].name) if result.from_array else rebuilt


def remove_from(result: Result, data: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Return ``data`` less Σ_k φ_k c_k lazily, with all else about it kept."""
    dataset, time, _ = with_time_axis(result, data)
    require_same_runs(result, dataset)
    given = data.to_dataset(name=next(iter(dataset))) if isinstance(data, xr.DataArray) else data
    # The data may hold only some of the variables, but not none.
    parts = [part for part in result.parts if part.name in list(map(str, dataset))] or result.parts
    series = _coefficients(result, _times_of(result, given, dataset))
    changed = {}
    for part in parts:
        name = matching_variable(result, part, dataset, time.dims).name
        values = _valid_values(str(name), given[name].variable, time.dim)
        chunks = {dim: sizes for dim, sizes in values.chunksizes.items() if dim in part.phi.dims}
        part = replace(part, phi=part.phi.chunk(chunks) if chunks else part.phi)
        field = _field(*series, part, False, values.chunksizes.get(time.dim)).fillna(0)
        field = field.squeeze([dim for dim in field.dims if dim not in values.dims])
        rest = values - field.astype(np.result_type(values.dtype, np.float32))
        changed[name] = xr.Variable(rest.dims, rest.data, values.attrs)
    removed = given.assign(changed)
    return removed[name].rename(data.name) if isinstance(data, xr.DataArray) else removed


def _valid_values(name: str, variable: xr.Variable, time: Hashable) -> xr.Variable:
    """Return the values with NaN wherever they are missing, since a marker would not survive."""
    values = variables.chunked(validity.unpacked(variable))
    if time in values.dims:
        first = values.transpose(time, ...)
        marked, messages = holes_as_nan(name, first.data, time)
        for message in messages:
            warn(message)
        values = xr.Variable(first.dims, marked, first.attrs, first.encoding).transpose(
            *values.dims
        )
    return validity.mask_invalid(values)


def _times_of(result: Result, given: xr.Dataset, decoded: xr.Dataset) -> np.ndarray | None:
    """Return the times of the data in its own order, or None if they are those of the result."""
    name, count = result.time.coordinate, len(result.time.positions)
    if name not in decoded.coords:
        if decoded.sizes.get(result.dim) != count:
            raise ValueError(
                f"The data or the modes have no times, so the data needs the modes' {count} "
                f"snapshots along {result.dim!r}. Select the same of both."
            )
        return None
    # Ages may have been turned round.
    is_as_given = name in given.coords and given[name].dtype == decoded[name].dtype
    times = np.ravel((given if is_as_given else decoded)[name].values)
    return None if np.array_equal(times, result.dataset[name].values) else times


def _coefficients(result: Result, time: Any) -> tuple[Result, Result | None]:
    """Return the result at any given ``time``, and its Hilbert transform if a variable needs it."""
    quadrature = None
    if any(part.quadrature is not None for part in result.parts):
        quadrature = _quadrature_result(result)
        quadrature = quadrature if time is None else at_times(quadrature, time)
    return result if time is None else at_times(result, time), quadrature


def _quadrature_result(result: Result) -> Result:
    """Return the result with each coefficient replaced by its Hilbert transform."""
    quadrature = over_time(analytic_coefficients(result).imag, result.time)
    coefficient = result.dataset["coefficient"]
    without_offset = result.dataset.drop_vars(result.roles.get("coefficient_offset", []))
    return Result(without_offset.assign(coefficient=coefficient * 0 + quadrature))


def _field(
    result: Result,
    quadrature: Result | None,
    part: Part,
    add_mean: bool,
    in_time: tuple[int, ...] | None = None,
) -> xr.Variable:
    """Return the reconstruction of one variable, in any given chunks ``in_time``.

    A variable of zero weight may also have patterns for the coefficients in ``quadrature``.
    """
    total = _sum_of_modes(result, part.phi, part.scale, in_time)
    if quadrature is not None and part.quadrature is not None:
        total = total + _sum_of_modes(quadrature, part.quadrature, part.scale, in_time)
    if add_mean:
        total = total + part.mean.variable
    total = total.transpose(*part.dims, missing_dims="ignore")
    total.attrs = dict(part.mean.attrs)
    return total


def _sum_of_modes(
    result: Result, spatial: xr.DataArray, scale: float, in_time: tuple[int, ...] | None
) -> xr.Variable:
    """Return ``scale`` · Σ_k spatial_k c_k lazily, with time before space."""
    phi = variables.chunked(spatial.variable, "mode").transpose("mode", ...)
    patterns = da.asarray(phi.data).rechunk({0: -1})
    snapshot_bytes = patterns.itemsize * int(np.prod(patterns.chunksize[1:]))
    c = result.dataset["coefficient"].variable.transpose(..., "mode")
    # A chunk holds snapshots of one run, up to half of the chunk size.
    per_chunk = max(1, chunk_bytes() // 2 // snapshot_bytes)
    chunks = [in_time or per_chunk if dim == result.dim else 1 for dim in c.dims[:-1]]
    series = da.from_array(c.values * scale, chunks=(*chunks, -1))
    return xr.Variable((*c.dims[:-1], *phi.dims[1:]), da.tensordot(series, patterns, axes=1))

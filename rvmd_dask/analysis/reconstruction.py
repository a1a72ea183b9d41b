"""From modes back to snapshots."""

import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.engine.cluster import chunk_bytes
from rvmd_dask.inputs import variables
from rvmd_dask.results.result import Part, Result


def reconstruct(result: Result, add_mean: bool) -> xr.DataArray | xr.Dataset:
    parts = result.parts
    names = ["phi" if result.from_array else part.name for part in parts]
    sums = [_sum_of_modes(result, part, add_mean) for part in parts]
    rebuilt = result.like_the_input(dict(zip(names, sums, strict=True)))
    return rebuilt["phi"].rename(parts[0].name) if result.from_array else rebuilt


def _sum_of_modes(result: Result, part: Part, add_mean: bool) -> xr.Variable:
    phi = variables.chunked(part.phi.variable, whole="mode").transpose("mode", ...)
    patterns = da.asarray(phi.data).rechunk({0: -1})
    snapshot = patterns.itemsize * int(np.prod(patterns.chunksize[1:]))
    series = result.coefficient.reshape(len(patterns), -1).T * part.scale
    in_time = da.from_array(series, chunks=(max(1, chunk_bytes() // 2 // snapshot), -1))
    total = xr.Variable((result.dim, *phi.dims[1:]), da.tensordot(in_time, patterns, axes=1))
    if result.dim not in result.dataset.dims:
        total = total.squeeze(result.dim)
    if add_mean:
        total = total + part.mean.variable
    total = total.transpose(*part.dims, missing_dims="ignore")
    total.attrs = dict(part.mean.attrs)
    return total

"""Conversion of xarray variables to Dask arrays."""

from collections.abc import Hashable

import dask.array as da
import xarray as xr

from rvmd_dask.engine import internals, tiling
from rvmd_dask.engine.resources import chunk_bytes


def chunked(variable: xr.Variable, *whole: Hashable) -> xr.Variable:
    """Chunk a variable that is in memory or in a file, along the file's own chunks.

    If there are no such chunks, the dimensions ``whole`` are the last to be split.
    A variable that is already a Dask array, a scalar or empty is returned as it is.
    """
    internals.require_graphs()
    if variable.chunks is not None or not variable.ndim or not variable.size:
        return variable
    limit = max(1, chunk_bytes() // 4 // variable.dtype.itemsize)
    stored = variable.encoding.get("preferred_chunks") or {}
    dims = sorted(variable.dims, key=lambda dim: dim in whole)
    sizes = tuple(variable.sizes[dim] for dim in dims)
    native = tuple(stored[dim] if isinstance(stored.get(dim), int) else -1 for dim in dims)
    chunks = da.core.normalize_chunks(native, sizes)
    chunks = tiling.merge(chunks, limit) if stored else tiling.split(chunks, limit)
    return variable.chunk(dict(zip(dims, chunks, strict=True)))


def time_first(variable: xr.Variable, dims: tuple[Hashable, ...]) -> da.Array:
    """Return the values as a Dask array of shape (T, *space).

    ``dims`` is (time,) or (runs, time). The runs follow one another along the first axis.
    """
    values = da.asarray(chunked(variable, *dims).transpose(*dims, ...).data)
    if len(dims) == 1:
        return values
    # Chunks that hold whole runs stay as they are. Other chunks are split, but never merged.
    shape = (values.shape[0] * values.shape[1], *values.shape[2:])
    return values.reshape(shape, merge_chunks=values.numblocks[1] == 1)

"""Which variables of a Dataset are snapshots, and their values as Dask arrays."""

from collections.abc import Collection, Hashable

import dask.array as da
import xarray as xr

from rvmd_dask.engine import tiling
from rvmd_dask.engine.cluster import chunk_bytes

_POINTERS = ("bounds", "climatology", "grid_mapping", "cell_measures")
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def snapshot_names(
    data: xr.Dataset, dim: Hashable, weights: Collection[Hashable]
) -> list[Hashable]:
    """Numeric variables that vary in time, less CF's bounds, measures and flags."""
    helpers = set(weights)
    for variable in data.variables.values():
        for pointer in _POINTERS:
            helpers.update(str((variable.encoding | variable.attrs).get(pointer, "")).split())
    names = [
        name
        for name, variable in data.data_vars.items()
        if dim in variable.dims
        and variable.dtype.kind in "iufc"
        and name not in helpers
        and not str(name).endswith(("_bnds", "_bounds"))
        and "flag_meanings" not in variable.attrs
    ]
    if not names:
        found = ", ".join(f"{name} ({v.dtype}, {v.dims})" for name, v in data.data_vars.items())
        raise ValueError(
            f"Nothing to decompose: no numeric variable has the dimension {dim!r}. "
            f"Found: {found or 'no variables'}."
        )
    return sorted(names, key=str)  # a Zarr store lists them in another order every time


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Decode what was opened with ``mask_and_scale=False``, or fill values would pass for data."""
    if _PACKING.isdisjoint(variable.attrs):
        return variable
    bare = xr.Dataset({"values": variable.drop_encoding()})
    decoded = xr.decode_cf(bare, decode_times=False, decode_timedelta=False, decode_coords=False)
    return decoded["values"].variable


def chunked(variable: xr.Variable, *whole: Hashable) -> xr.Variable:
    """Chunk a variable that is in memory or in a file, along the file's own chunks.

    Where there are none, the dimensions ``whole`` are left in one piece.
    """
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
    """``dims`` is time, or the runs and time; then one run follows the other on the first axis."""
    values = da.asarray(chunked(variable, *dims).transpose(*dims, ...).data)
    if len(dims) == 1:
        return values
    # Chunks of whole runs stay as they are; any others are only ever cut, never joined.
    shape = (values.shape[0] * values.shape[1], *values.shape[2:])
    return values.reshape(shape, merge_chunks=values.numblocks[1] == 1)

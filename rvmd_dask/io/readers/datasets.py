"""Opening Zarr, NetCDF and other formats with named dimensions, through xarray's back ends."""

import functools
import importlib.util
import io
import math
import re
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError, import_optional, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.inputs.time.decoding import without_unwritten_end
from rvmd_dask.inputs.variables import chunked
from rvmd_dask.io.readers import cdf5, stores
from rvmd_dask.io.readers.formats import Format, engine_for
from rvmd_dask.io.readers.grib import open_grib
from rvmd_dask.io.readers.reader_options import ReaderOptions

# Indexes would load the coordinates, before their declared sizes have been checked.
_WITHOUT_INDEXES: dict[str, Any] = {"create_default_indexes": False}


def open_labelled(
    file: Location, kind: Format, options: ReaderOptions, group: str = "/"
) -> xr.Dataset:
    """Open one group of a file lazily.

    Only Zarr and remote NetCDF 3 give Dask arrays. The others are left to ``chunk_variables``,
    since good chunks depend on which dimension is time.
    """
    group_keyword = {} if group == "/" else {"group": group.strip("/")}
    opener = functools.partial(_open, file, kind, options, **group_keyword)
    try:
        data = opener()
    except InputError:
        raise
    except (ValueError, OverflowError):  # perhaps from times that cannot be decoded
        opener = functools.partial(opener, decode_times=False)
        data = _try_decode_times(opener())
    if kind is Format.NETCDF3 and not file.is_local:
        with data:
            numeric = _numeric_variables(data)
            labels = data.drop_vars(numeric).load()
            return labels.assign(
                {n: _lazy_remote_variable(opener, n, each) for n, each in numeric.items()}
            )
    return data


def chunk_variables(data: xr.Dataset, time: Hashable | None) -> xr.Dataset:
    """Turn the numeric variables into Dask arrays, in chunks that suit the dimension ``time``."""
    return data.assign(
        {name: chunked(each, time) for name, each in _numeric_variables(data).items()}
    )


def _numeric_variables(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    return {n: each.variable for n, each in data.data_vars.items() if each.dtype.kind in "biufc"}


def _try_decode_times(data: xr.Dataset) -> xr.Dataset:
    """Drop records that were never written, and decode the CF times or warn that it fails."""
    written = without_unwritten_end(data)
    timed = {n: v for n, v in written.variables.items() if " since " in str(v.attrs.get("units"))}
    try:
        decoded = xr.decode_cf(xr.Dataset(timed), decode_timedelta=False).load()
    except (ValueError, OverflowError):
        hint = "" if importlib.util.find_spec("cftime") else " (pip install cftime may help)"
        units = sorted({each.attrs["units"] for each in timed.values()})
        warn(f"Times in {units} cannot be decoded{hint}: they stay numbers.")
    else:
        written = written.assign({name: decoded[name].variable for name in timed})
    if written is not data:
        written.set_close(data.close)
    return written


def _open(file: Location, kind: Format, options: ReaderOptions, **keywords: Any) -> xr.Dataset:
    keywords["decode_timedelta"] = False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        warnings.filterwarnings("ignore", "Unable to decode time axis into full")  # uses cftime
        warnings.filterwarnings("ignore", "this date/calendar/year zero")
        if kind is Format.ZARR:
            return _open_zarr(file, options.names, keywords)
        if kind is Format.GRIB:
            return open_grib(file, options, **keywords)
        if kind is Format.OTHER:
            source = file.path if file.is_local else file.open()
            return xr.open_dataset(source, engine=engine_for(file))
        return open_netcdf(file, kind, keywords)


def _open_zarr(file: Location, names: list[str], keywords: dict[str, Any]) -> xr.Dataset:
    """Open a Zarr group, after checking its declared sizes: decoding would load the times."""
    group = keywords.get("group", "")
    paths = [(name if "/" in name else f"{group}/{name}").lstrip("/") for name in names]
    store: Any = file.path if file.is_local else stores.open_store(file, paths)
    backend = xr.backends.ZarrStore.open_group(store, group=group or None, consolidated=None)
    undecoded = xr.open_dataset(backend, engine="store", decode_cf=False, **_WITHOUT_INDEXES)
    if isinstance(store, stores.UnlistableStore) and not undecoded.variables and not names:
        raise InputError(
            f"{file} cannot be listed, and has no consolidated metadata to say what it holds. "
            "Name its variables with var (--var)."
        )
    _require_limits(file, undecoded)
    # Given ``backend``, xarray does not fetch the metadata again.
    return xr.open_dataset(store, engine="zarr", chunks={}, store=backend, **keywords)


def open_netcdf(file: Location, kind: Format, keywords: dict[str, Any]) -> xr.Dataset:
    """Open a NetCDF file, and check its declared sizes before the indexes are loaded."""
    data = _open_with_engine(file, kind, keywords | _WITHOUT_INDEXES)
    try:
        _require_limits(file, data)
        if file.head(4) == b"CDF\x05" and cdf5.declared_length(file) > (file.size() or math.inf):
            raise _truncation_error(file)
        labels = {n: each.variable for n, each in data.coords.items() if each.dims == (n,)}
        indexed = data.assign_coords(xr.Coordinates(labels))
    except BaseException:
        data.close()
        raise
    indexed.set_close(data.close)
    return indexed


def _open_with_engine(file: Location, kind: Format, keywords: dict[str, Any]) -> xr.Dataset:
    """Open NetCDF 3 with SciPy, local NetCDF 4 with netCDF4, and remote with h5netcdf."""
    if kind is Format.NETCDF3:  # the NetCDF library would read a truncated file as zeros
        source = file.path if file.is_local else io.BytesIO(file.read())
        try:
            return xr.open_dataset(source, engine="scipy", **keywords)
        except ValueError as error:
            if re.search("reshape|larger dtype", str(error)):
                raise _truncation_error(file) from None
            raise error from None
    if file.is_local:
        import_optional("netCDF4", "netcdf", "Reading NetCDF 4")
        return xr.open_dataset(file.path, engine="netcdf4", auto_complex=True, **keywords)
    import_optional("h5netcdf", "netcdf", "Reading NetCDF 4 from a URL")
    return xr.open_dataset(file.open(), engine="h5netcdf", **keywords)


def _truncation_error(file: Location) -> InputError:
    return InputError(
        f"Cannot read {file}: its header declares more values than the limit that its size sets. "
        "If it is truncated or damaged, copy or write it again."
    )


def _require_limits(file: Location, data: xr.Dataset) -> None:
    """Raise if a variable, a coordinate or a stored chunk declares an implausible size."""
    for name, each in data.variables.items():
        what = f"{name!r} in {file}"
        stored = each.encoding.get("preferred_chunks") or {}
        chunks = [int(np.max(stored.get(dim, size))) for dim, size in each.sizes.items()]
        limits.require_array(what, each.shape, each.dtype.itemsize, chunks)
        if each.dims == (name,):
            limits.require(what, each.size, limits.MAX_LABELS, "labels")
        if stored:
            limits.require_chunk(what, chunks, each.dtype.itemsize)


def _lazy_remote_variable(
    opener: Callable[[], xr.Dataset], name: Hashable, like: xr.Variable
) -> xr.Variable:
    """Return a variable of one chunk, whose task fetches the remote NetCDF 3 file again.

    SciPy holds such a file whole in memory, and cannot pass it to a worker.
    """
    values = dask.delayed(_load_variable, pure=False)(opener, name, like.shape)
    return like.copy(data=da.from_delayed(values, like.shape, like.dtype))


def _load_variable(
    opener: Callable[[], xr.Dataset], name: Hashable, shape: tuple[int, ...]
) -> np.ndarray:
    with opener() as data:
        return data[name].values[tuple(map(slice, shape))]

"""Zarr, NetCDF and other labelled formats, through xarray's back ends."""

import functools
import importlib.util
import io
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.errors import require, warn
from rvmd_dask.inputs.time.clocks import without_unwritten_end
from rvmd_dask.inputs.time.time_dimension import find_time
from rvmd_dask.inputs.variables import chunked
from rvmd_dask.io.readers.formats import Format, Unusable, engine_for
from rvmd_dask.locations import Location


def open_labelled(file: Location, kind: Format, group: str = "/") -> xr.Dataset:
    within = {} if group == "/" else {"group": group.strip("/")}
    opener = functools.partial(_open, file, kind, **within)
    try:
        data = opener()
    except (ValueError, OverflowError):
        opener = functools.partial(opener, decode_times=False)
        data = _with_times_if_possible(opener())
    numeric = {
        name: each.variable for name, each in data.data_vars.items() if each.dtype.kind in "biufc"
    }
    if kind is Format.NETCDF3 and not file.is_local:
        with data:
            labels = data.drop_vars(numeric).load()
            return labels.assign(
                {name: _refetched(opener, name, each) for name, each in numeric.items()}
            )
    try:
        time = find_time(data, None)[0]
    except ValueError:
        time = None
    lazy = data.assign({name: chunked(each, time) for name, each in numeric.items()})
    lazy.set_close(data.close)
    return lazy


def _with_times_if_possible(data: xr.Dataset) -> xr.Dataset:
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


def _open(file: Location, kind: Format, **options: Any) -> xr.Dataset:
    options["decode_timedelta"] = False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        warnings.filterwarnings("ignore", "Unable to decode time axis into full")  # uses cftime
        warnings.filterwarnings("ignore", "this date/calendar/year zero")
        if kind is Format.ZARR:
            return xr.open_zarr(file.path if file.is_local else file.store(), **options)
        if kind is Format.NETCDF3:  # the NetCDF library would read a truncated file as zeros
            source = file.path if file.is_local else io.BytesIO(file.read())
            return xr.open_dataset(source, engine="scipy", **options)
        if kind is Format.GRIB:
            require("cfgrib", "grib", "Reading GRIB")
            if not file.is_local:
                raise Unusable(f"{file} is GRIB, which is read from local files only. Copy it.")
            # No index file: that would be a pickle beside the user's data.
            return xr.open_dataset(file.path, engine="cfgrib", indexpath="", **options)
        if kind is Format.OTHER:
            return xr.open_dataset(
                file.path if file.is_local else file.open(), engine=engine_for(file)
            )
        if file.is_local:
            require("netCDF4", "netcdf", "Reading NetCDF 4")
            return xr.open_dataset(file.path, engine="netcdf4", auto_complex=True, **options)
        require("h5netcdf", "netcdf", "Reading NetCDF 4 from a URL")
        return xr.open_dataset(file.open(), engine="h5netcdf", **options)


def _refetched(opener: Callable[[], xr.Dataset], name: Hashable, like: xr.Variable) -> xr.Variable:
    """SciPy holds a remote file whole, and cannot pass it to a worker: let that fetch its own."""
    values = dask.delayed(_values, pure=False)(opener, name, like.shape)
    return like.copy(data=da.from_delayed(values, like.shape, like.dtype))


def _values(opener: Callable[[], xr.Dataset], name: Hashable, shape: tuple[int, ...]) -> np.ndarray:
    with opener() as data:
        return data[name].values[tuple(map(slice, shape))]

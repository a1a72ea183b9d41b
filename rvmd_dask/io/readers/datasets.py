"""Zarr and NetCDF, through xarray's back ends."""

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
from rvmd_dask.inputs.time_dimension import find_time
from rvmd_dask.inputs.variables import chunked
from rvmd_dask.io.readers.formats import Format
from rvmd_dask.locations import Location


def open_labelled(file: Location, kind: Format) -> xr.Dataset:
    opener = functools.partial(_open, file, kind)
    try:
        data = opener()
    except (ValueError, OverflowError):
        opener = functools.partial(opener, decode_times=False)
        data = opener()
        units = {str(each.attrs.get("units")) for each in data.variables.values()}
        hint = "" if importlib.util.find_spec("cftime") else " (pip install cftime may help)"
        undecoded = sorted(text for text in units if " since " in text)
        warn(f"Times in {undecoded} cannot be decoded{hint}: they stay numbers.")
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


def _open(file: Location, kind: Format, **options: Any) -> xr.Dataset:
    options["decode_timedelta"] = False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        warnings.filterwarnings("ignore", "Unable to decode time axis into full")  # uses cftime
        if kind is Format.ZARR:
            return xr.open_zarr(file.path if file.is_local else file.store(), **options)
        if kind is Format.NETCDF3:  # the NetCDF library would read a truncated file as zeros
            source = file.path if file.is_local else io.BytesIO(file.read())
            return xr.open_dataset(source, engine="scipy", **options)
        if file.is_local:
            require("netCDF4", "netcdf", "Reading NetCDF 4")
            return xr.open_dataset(file.path, engine="netcdf4", auto_complex=True, **options)
        require("h5netcdf", "netcdf", "Reading NetCDF 4 from a URL")
        return xr.open_dataset(file.open(), engine="h5netcdf", **options)


def _refetched(opener: Callable[[], xr.Dataset], name: Hashable, like: xr.Variable) -> xr.Variable:
    """SciPy holds a remote file whole, and cannot pass it to a worker: let that fetch its own."""
    values = dask.delayed(_values, pure=False)(opener, name)
    return like.copy(data=da.from_delayed(values, like.shape, like.dtype))


def _values(opener: Callable[[], xr.Dataset], name: Hashable) -> np.ndarray:
    with opener() as data:
        return data[name].values

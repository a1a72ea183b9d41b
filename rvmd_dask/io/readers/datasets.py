"""Zarr and NetCDF, through xarray's back ends."""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import xarray as xr

from rvmd_dask.errors import require, warn
from rvmd_dask.io.readers.formats import Format
from rvmd_dask.labelled.time_dimension import find_time
from rvmd_dask.labelled.variables import chunked
from rvmd_dask.locations import Location, StorageOptions


def open_labelled(file: Location, kind: Format, storage_options: StorageOptions) -> xr.Dataset:
    opener = _opener(file, kind, storage_options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        warnings.filterwarnings("ignore", "Unable to decode time axis into full")  # uses cftime
        try:
            data = opener()
        except (ValueError, OverflowError):
            data = opener(decode_times=False)
            units = sorted(
                {
                    u
                    for v in data.variables.values()
                    if " since " in (u := str(v.attrs.get("units")))
                }
            )
            hint = "" if importlib.util.find_spec("cftime") else " (pip install cftime may help)"
            warn(f"Times in {units} cannot be decoded{hint}: they stay numbers.")
    try:
        time = find_time(data, None)[0]
    except ValueError:
        time = None
    numeric = {name: each for name, each in data.data_vars.items() if each.dtype.kind in "biufc"}
    lazy = data.assign({name: chunked(each.variable, time) for name, each in numeric.items()})
    lazy.set_close(data.close)
    return lazy


def _opener(
    file: Location, kind: Format, storage_options: StorageOptions
) -> Callable[..., xr.Dataset]:
    options: dict[str, Any] = {"decode_timedelta": False}
    if kind is Format.ZARR:
        if not file.is_local and storage_options:
            options["storage_options"] = dict(storage_options)
        return functools.partial(xr.open_zarr, file.url, **options)
    if kind is Format.NETCDF3:
        options["engine"] = "scipy"  # the NetCDF library reads a truncated file as zeros
    elif file.is_local:
        require("netCDF4", "netcdf", "Reading NetCDF 4")
        options |= {"engine": "netcdf4", "auto_complex": True}
    else:
        require("h5netcdf", "netcdf", "Reading NetCDF 4 from a URL")
        options["engine"] = "h5netcdf"
    return lambda **more: xr.open_dataset(
        file.path if file.is_local else file.fs.open(file.path, "rb"), **options, **more
    )

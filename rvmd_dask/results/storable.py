"""Making attributes, coordinates and chunks fit for both Zarr and NetCDF."""

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.marks import holds_dates


def name(original: Hashable) -> str:
    """Either slash would open a group in a Zarr store."""
    return re.sub(r"[/\\]", "_", str(original))


def attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep text, numbers and flat lists of numbers; anything nested becomes JSON."""
    return {str(name): _attribute(value) for name, value in attrs.items() if value is not None}


def _attribute(value: Any) -> Any:
    value = _plain(value)
    if isinstance(value, bool):
        return int(value)
    is_numbers = isinstance(value, list) and value and all(type(v) in (int, float) for v in value)
    return value if is_numbers or isinstance(value, str | int | float) else json.dumps(value)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "Mm" else value).tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, str | int | float) else str(value)


def regular(array: da.Array) -> da.Array:
    """With the equal chunks that Zarr requires."""
    return array.rechunk(tuple(max(sizes) for sizes in array.chunks))


def variable(source: xr.Variable) -> xr.Variable:
    """A copy without the encoding of the file that it came from."""
    attrs = attributes(source.attrs)
    if source.dtype.kind == "m" or holds_dates(source):
        attrs = {name: value for name, value in attrs.items() if name not in ("units", "calendar")}
    data = regular(source.data) if source.chunks else source.values
    if not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    return xr.Variable(source.dims, data, attrs)


def mesh_variable(source: xr.Variable) -> xr.Variable:
    """UGRID's connectivity is stored as whole numbers, though xarray has made it floats."""
    copy = variable(source)
    if source.dtype.kind == "f" and np.dtype(source.encoding.get("dtype", float)).kind in "iu":
        copy.encoding = {"dtype": "int32", "_FillValue": -1} if "cf_role" in source.attrs else {}
    return copy

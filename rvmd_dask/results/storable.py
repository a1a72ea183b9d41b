"""Making attributes, coordinates and chunks fit for both Zarr and NetCDF."""

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.inputs.space.topology import mesh_variables
from rvmd_dask.inputs.time.marks import holds_dates


def name(original: Hashable) -> str:
    """Replace slashes and backslashes, either of which would open a group in a Zarr store."""
    return re.sub(r"[/\\]", "_", str(original))


def attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes that can be stored: flags become 0 or 1, and nested values JSON.

    Text, numbers and flat lists of numbers stay as they are, and None is dropped.
    """
    return {str(name): _attribute(value) for name, value in attrs.items() if value is not None}


def _attribute(value: Any) -> Any:
    value = _plain(value)
    if isinstance(value, bool):
        return int(value)
    is_numbers = isinstance(value, list) and value and all(type(v) in (int, float) for v in value)
    return value if is_numbers or isinstance(value, str | int | float) else json.dumps(value)


def _plain(value: Any) -> Any:
    """Convert a value, and all that it contains, to the types that JSON has."""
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
    """Rechunk to the equal chunks that Zarr requires."""
    return array.rechunk(tuple(max(sizes) for sizes in array.chunks))


def variable(source: xr.Variable) -> xr.Variable:
    """Return a copy in native byte order and equal chunks, without the encoding of its file."""
    attrs = attributes(source.attrs)
    if source.dtype.kind == "m" or holds_dates(source):
        attrs = {name: value for name, value in attrs.items() if name not in ("units", "calendar")}
    data = regular(source.data) if source.chunks else source.values
    if not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    return xr.Variable(source.dims, data, attrs)


def mesh_variable(source: xr.Variable) -> xr.Variable:
    """Return a copy of a variable of a mesh that can be stored.

    xarray decodes UGRID's connectivity to floats, so the copy is encoded as integers again.
    """
    copy = variable(source)
    if source.dtype.kind == "f" and np.dtype(source.encoding.get("dtype", float)).kind in "iu":
        copy.encoding = {"dtype": "int32", "_FillValue": -1} if "cf_role" in source.attrs else {}
    return copy


def dataset(source: xr.Dataset) -> xr.Dataset:
    """Return a copy in which all variables, names and attributes can be stored."""
    mesh = mesh_variables(source)
    stored = {n: (mesh_variable if n in mesh else variable)(v) for n, v in source.variables.items()}
    coords = {each: stored.pop(each) for each in source.coords}
    ready = xr.Dataset(stored, coords, attributes(source.attrs))
    return ready.rename({each: name(each) for each in ready.variables if name(each) != each})

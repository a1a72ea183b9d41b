"""Which coordinates say where a point lies, and which dimensions count a vector's components."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

_NAMES = {
    "x": ("x", "lon", "longitude", "nav_lon", "rlon", "xc", "xlong", "tlong", "lon_rho"),
    "y": ("y", "lat", "latitude", "nav_lat", "rlat", "yc", "xlat", "tlat", "lat_rho"),
    "z": ("z", "zc"),
}
_STANDARD_NAMES = {"x": "longitude", "y": "latitude", "z": "altitude"}
_COMPONENT = re.compile(r"comp(onents?)?(_\d+)?|vector|direction|xyz", re.IGNORECASE)
_MOST_COMPONENTS = 9


def is_named(name: Hashable, axis: str) -> bool:
    return str(name).lower() in _NAMES[axis]


def axes_of(array: xr.DataArray) -> dict[str, xr.DataArray]:
    """Those of x, y and z that it has coordinates for."""
    usable = {
        name: each
        for name, each in array.coords.items()
        if each.dims and each.dtype.kind in "iuf" and np.isfinite(each).all()
    }
    found = {}
    for axis, standard in _STANDARD_NAMES.items():
        fitting = [
            each
            for name, each in usable.items()
            if is_named(name, axis) or each.attrs.get("standard_name") == standard
        ] or [each for name, each in usable.items() if str(name).lower().endswith(f"_{axis}")]
        if fitting:
            found[axis] = max(fitting, key=lambda each: each.ndim)
    return found


def is_component(array: xr.DataArray, dim: Hashable) -> bool:
    if array.sizes[dim] > _MOST_COMPONENTS:
        return False
    labels = "".join(map(str, array[dim].values)).lower()
    return bool(_COMPONENT.fullmatch(str(dim))) or labels in ("xy", "xyz", "uv", "uvw")

"""From variables of any dimensions to what one panel can show."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr

from rvmd_dask.plot import canvas
from rvmd_dask.plot.shapes import Curve, Dots, Grid, Shape
from rvmd_dask.results.result import Part

_MOST_POINTS = 400_000  # per panel: more than it has pixels
_ACROSS = ("x", "lon", "longitude", "nav_lon", "rlon", "xc", "xlong", "tlong", "lon_rho")
_UP = ("y", "lat", "latitude", "nav_lat", "rlat", "yc", "xlat", "tlat", "lat_rho")


@dataclass(frozen=True)
class Choice:
    """What the user wants to see."""

    var: str | Sequence[str] | None = None
    isel: Mapping[str, int] | None = None


@dataclass(frozen=True)
class View:
    """One variable's φ in memory, a row per mode, with at most two spatial dimensions."""

    part: Part
    caption: str
    phi: np.ndarray
    shape: Shape


def views_of(parts: list[Part], choice: Choice) -> list[View]:
    canvas.pyplot()  # a missing extra should not wait for φ
    var, isel = choice.var, choice.isel or {}
    if var is not None:
        known = {part.name: part for part in parts}
        names = [var] if isinstance(var, str) else list(var)
        if not names or not set(names) <= known.keys():
            raise ValueError(f"var must be among {list(known)}, not {var!r}.")
        parts = [known[name] for name in names]
    dims = {dim for part in parts for dim in part.mean.dims}
    if not isel.keys() <= dims:
        raise ValueError(f"isel must name some of {sorted(map(str, dims))}, not {list(isel)}.")
    captions, slices = zip(*(_sliced(part, isel) for part in parts), strict=True)
    loaded = dask.compute(*slices)  # together: a lazy φ is a pass over all the snapshots
    return [
        View(part, caption, phi.values, _shape_of(phi[0]))
        for part, caption, phi in zip(parts, captions, loaded, strict=True)
    ]


def _sliced(part: Part, isel: Mapping[str, int]) -> tuple[str, xr.DataArray]:
    sizes = part.mean.sizes
    picks: dict[Hashable, int] = {dim: index for dim, index in isel.items() if dim in sizes}
    free = sorted(
        (dim for dim in sizes if dim not in picks and sizes[dim] > 1), key=sizes.__getitem__
    )
    picks |= {dim: sizes[dim] // 2 for dim in free[:-2]}
    where = [f"{dim} = {_short(part.phi[dim].values[index])}" for dim, index in picks.items()]
    phi = part.phi.isel(picks | {dim: 0 for dim in sizes if sizes[dim] == 1}).transpose("mode", ...)
    stride = math.ceil((phi[0].size / _MOST_POINTS) ** (1 / max(1, phi.ndim - 1)))
    thinned = phi.isel({dim: slice(None, None, stride) for dim in phi.dims[1:]})
    return canvas.literal(", ".join([part.name, *where] if part.name else where)), thinned


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, np.floating) else str(value)


def _shape_of(phi: xr.DataArray) -> Shape:
    across, up = _map_axes(phi)
    if across is not None and up is not None:
        across, up = (axis.broadcast_like(phi).transpose(*phi.dims) for axis in (across, up))
        return (Dots if phi.ndim == 1 else Grid)(across, up, None, None)
    if not phi.ndim:
        return Curve(xr.DataArray(0, name=""))
    labels = phi[phi.dims[0]]
    is_named = phi.size <= 12 and labels.dtype.kind in "OUT"
    names = list(map(canvas.literal, labels.values)) if is_named else None
    return Curve(_along(phi, phi.dims[0]), names)


def _map_axes(phi: xr.DataArray) -> tuple[xr.DataArray | None, xr.DataArray | None]:
    space = phi.dims
    usable = {
        name: each
        for name, each in phi.coords.items()
        if each.dims and each.dtype.kind in "iuf" and np.isfinite(each).all()
    }

    def find(names: tuple[str, ...], standard: str) -> xr.DataArray | None:
        fitting = [
            c
            for n, c in usable.items()
            if str(n).lower() in names or c.attrs.get("standard_name") == standard
        ]
        return max(fitting, key=lambda each: each.ndim, default=None)

    across, up = find(_ACROSS, "longitude"), find(_UP, "latitude")
    if across is not None and up is not None and {*across.dims, *up.dims} == set(space):
        is_scattered = len(space) == 1
        if not is_scattered or (
            space[0] not in (across.name, up.name) and _fills_an_area(across, up)
        ):
            return across, up
    if len(space) < 2:
        return None, None
    up_dim, across_dim = space[::-1] if str(space[0]).lower() in _ACROSS else space
    return _along(phi, across_dim), _along(phi, up_dim)


def _fills_an_area(across: xr.DataArray, up: xr.DataArray) -> bool:
    """Points along a line read better as a curve."""
    spread = np.linalg.svd([across - across.mean(), up - up.mean()], compute_uv=False)
    return across.size > 16 and bool(spread[1] > 0.02 * spread[0])


def _along(phi: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """The dimension's coordinate if it can serve as an axis, or else its positions."""
    steps = np.diff(phi[dim].values.astype(float)) if phi[dim].dtype.kind in "iuf" else np.zeros(1)
    is_ordered = (steps > 0).all() or (steps < 0).all()
    return phi[dim] if is_ordered else xr.DataArray(np.arange(phi.sizes[dim]), dims=[dim], name=dim)

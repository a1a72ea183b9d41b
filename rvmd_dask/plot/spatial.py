"""Figures of the spatial modes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import scipy
import xarray as xr

from rvmd_dask.plot import canvas
from rvmd_dask.results.result import Part, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 400_000  # per panel: more than it has pixels
_STRIP = 0.15  # height over width
_ACROSS = ("x", "lon", "longitude", "nav_lon", "rlon", "xc", "xlong", "tlong", "lon_rho")
_UP = ("y", "lat", "latitude", "nav_lat", "rlat", "yc", "xlat", "tlat", "lat_rho")


@dataclass(frozen=True)
class View:
    """One variable's φ in memory, with at most two spatial dimensions."""

    caption: str
    phi: xr.DataArray
    across: xr.DataArray | None  # both None unless it is a map
    up: xr.DataArray | None

    @property
    def is_map(self) -> bool:
        return self.across is not None

    @property
    def has_true_aspect(self) -> bool:
        if self.across is None or self.up is None:
            return False
        units = {str(axis.attrs.get("units", ""))[:6].lower() for axis in (self.across, self.up)}
        return len(units) == 1

    @property
    def is_strip(self) -> bool:
        return self.shape_ratio < _STRIP

    @property
    def shape_ratio(self) -> float:
        """Height over width."""
        if self.across is None or self.up is None or not self.has_true_aspect:
            return 0.45
        return float(np.ptp(self.up.values) / (np.ptp(self.across.values) or 1)) or 0.45


def views_of(
    parts: list[Part], var: str | Sequence[str] | None, isel: Mapping[str, int] | None
) -> list[View]:
    isel = isel or {}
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
        View(caption, phi, *_map_axes(phi)) for caption, phi in zip(captions, loaded, strict=True)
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


def _map_axes(phi: xr.DataArray) -> tuple[xr.DataArray | None, xr.DataArray | None]:
    space = phi.dims[1:]
    usable = {
        name: each
        for name, each in phi.coords.items()
        if each.dims
        and set(each.dims) <= set(space)
        and each.dtype.kind in "iuf"
        and np.isfinite(each).all()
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


def draw(view: View, index: int, ax: Axes) -> Any:
    """Draw one mode. A map is scaled by its largest value, and is returned for a colour bar."""
    phi = view.phi[index].real
    if view.is_map:
        phi = phi / (float(abs(phi).fillna(0).max()) or 1)
    return paint(view, phi, ax, cmap=canvas.DIVERGING, vmin=-1, vmax=1)


def paint(view: View, phi: xr.DataArray, ax: Axes, **style: Any) -> Any:
    """Draw values at the view's points: as a map in that ``style``, or else as a curve."""
    ax.tick_params(labelsize="small")
    if view.across is None or view.up is None:
        ax.axhline(0, color=canvas.FAINT, lw=0.6)
        line = _along(phi, phi.dims[0]) if phi.ndim else xr.DataArray(0, name="")
        ax.plot(line, phi, "o-" if phi.size < 30 else "-", color=canvas.LINE, ms=3, lw=1)
        if phi.ndim and phi.size <= 12 and phi[phi.dims[0]].dtype.kind in "OUT":
            ax.set_xticks(line, list(map(canvas.literal, phi[phi.dims[0]].values)))
        ax.set_xlabel(canvas.axis_label(line), size="small")
        return None
    style["rasterized"] = True
    x, y = (axis.broadcast_like(phi).transpose(*phi.dims).values for axis in (view.across, view.up))
    if phi.ndim == 1:
        artist: Any = ax.scatter(
            x, y, float(np.clip(2e4 / phi.size, 1, 40)), phi.values, lw=0, **style
        )
    else:
        artist = _mesh(ax, x, y, phi.values, style)
    ax.set(facecolor="0.8", aspect="equal" if view.has_true_aspect else "auto")
    if view.is_strip:
        ax.locator_params(axis="y", nbins=2, min_n_ticks=1)
    ax.set_xlabel(canvas.axis_label(view.across), size="small")
    ax.set_ylabel(canvas.axis_label(view.up), size="small")
    return artist


def _mesh(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    # Cells that straddle the seam of a curvilinear longitude would smear across the map.
    torn = np.zeros(x.shape, bool)
    for axis in (0, 1):
        if x.shape[axis] > 8:
            torn |= np.abs(np.gradient(x, axis=axis)) > np.ptp(x) / 6
    if torn.any():
        torn = scipy.ndimage.binary_dilation(torn, np.ones((3, 3))) & (np.ptp(x) > 300)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
        mesh = ax.pcolormesh(x, y, np.where(torn, np.nan, values), shading="nearest", **style)
    if torn.any():
        ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    return mesh


def gallery(
    result: Result, var: str | Sequence[str] | None, isel: Mapping[str, int] | None
) -> Figure:
    canvas.pyplot()  # a missing extra should not wait for φ
    views, count = views_of(result.parts, var, isel), len(result.labels)
    ratio = float(np.clip(max(view.shape_ratio for view in views), 0.03, 2.5))
    panels = count * len(views)
    fitting = np.clip(round(math.sqrt(panels * (ratio + 0.1) * 1.1)), 1, 6 if ratio > 0.8 else 4)
    columns = len(views) * min(count, max(1, int(fitting) // len(views)))
    rows = math.ceil(panels / columns)
    width = min(11.5 / columns, 4.5 / math.sqrt(ratio))
    figure = canvas.figure(columns * width + 1.5, rows * (0.93 * width * ratio + 0.36) + 0.6)
    maps = []
    for place in range(panels):
        index, view = place // len(views), views[place % len(views)]
        ax = figure.add_subplot(rows, columns, place + 1)
        maps.append(draw(view, index, ax))
        title = ": ".join(filter(None, [canvas.mode_title(result, index), view.caption]))
        ax.set_title(title, size="small", loc="left", pad=3)
        if place < panels - columns:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        if place % columns or (ratio < _STRIP and place != panels // 2):
            ax.set_ylabel("")
    if any(maps):
        bar: dict[str, Any] = {
            "label": "phi over its largest value in the panel",
            "shrink": min(1, 3.5 / figure.get_figheight()),
        }
        figure.colorbar(next(filter(None, maps)), ax=figure.axes, aspect=25, pad=0.015, **bar)
    return figure

"""Views: variables of any dimensions, reduced to what one panel can show."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from rvmd_dask.inputs.space import axes
from rvmd_dask.inputs.space.mesh import locate_on_mesh
from rvmd_dask.inputs.space.topology import Variables
from rvmd_dask.plot import canvas
from rvmd_dask.plot.maps.cells import AXES, cells_of
from rvmd_dask.plot.maps.globe import Limits, globe_of, projection_of
from rvmd_dask.plot.maps.raster import on_globe
from rvmd_dask.plot.maps.shapes import Curve, Dots, Grid, Shape, max_abs
from rvmd_dask.results.result import Part, Result, select_parts

_MAX_POINTS = 400_000  # per panel: more than it has pixels
_MAX_NAMES = 20  # that fit under a panel
_NEGLIGIBLE = 1e-6  # of the largest; hides a component such as the third of a plane flow


@dataclass(frozen=True)
class ViewOptions:
    """The user's choice of variables, slice, limits and projection; see ``Plots.spatial``."""

    var: str | Sequence[str] | None = None
    isel: Mapping[str, int] | None = None
    sel: Mapping[str, Any] | None = None
    xlim: Limits = None
    ylim: Limits = None
    projection: Any = None


@dataclass(frozen=True)
class View:
    """One variable or component of φ, in memory, and the ``shape`` that draws it.

    ``phi`` has the modes along its first axis, and up to two axes of space.
    """

    part: Part
    caption: str
    phi: np.ndarray
    shape: Shape

    @property
    def has_extent(self) -> bool:
        """Return whether the view has more than one point."""
        return self.phi.ndim > 1

    @property
    def units(self) -> str:
        return str(self.part.mean.attrs.get("units", ""))

    def quantity(self, what: str) -> str:
        """Return a title such as "amplitude of u (m/s)", where ``what`` is "amplitude of"."""
        units = canvas.escape_math(f" ({self.units})") if self.units not in ("", "1") else ""
        return f"{what} {self.caption or 'the data'}{units}".strip()


def views_of(result: Result, choice: ViewOptions) -> list[View]:
    return views_of_parts(result.parts, result.mesh, choice)


def views_of_parts(parts: list[Part], mesh: Variables, choice: ViewOptions) -> list[View]:
    """Load the chosen slices of the variables, and return a view of each component."""
    canvas.pyplot()  # fail before φ is computed if Matplotlib is missing
    parts = select_parts(parts, choice.var)
    _check_choice(mesh, parts, choice)
    choice = replace(choice, projection=projection_of(choice.projection))
    sections = [_section(mesh, part, choice) for part in parts]
    # Compute them together, since a lazy φ costs a pass over all the snapshots.
    loaded = dask.compute(*(phi for phi, _, _ in sections))
    return [
        view
        for part, phi, (_, shape, where) in zip(parts, loaded, sections, strict=True)
        for view in _components(part, phi, shape, where)
    ]


def _check_choice(mesh: Variables, parts: list[Part], choice: ViewOptions) -> None:
    dims = {str(dim) for part in parts for dim in part.mean.dims}
    is_on_mesh = any(locate_on_mesh(part.mean, mesh) for part in parts)
    for name, known in (("isel", dims), ("sel", dims | set(AXES) if is_on_mesh else dims)):
        given = getattr(choice, name) or {}
        if not isinstance(given, Mapping) or not given.keys() <= known:
            raise ValueError(f"{name} must name some of {sorted(known)}, not {given!r}.")
        if any(np.ndim(each) or isinstance(each, slice) for each in given.values()):
            raise ValueError(f"{name} must choose one plane along each dimension, not {given!r}.")
    for name in ("xlim", "ylim"):
        limits = getattr(choice, name)
        if limits is not None and not (_are_numbers(limits, (2,)) and limits[0] != limits[1]):
            raise ValueError(f"{name} must be two different numbers, not {limits!r}.")


def _are_numbers(given: Any, shape: tuple[int, ...] = ()) -> bool:
    values = np.asarray(given)
    return values.shape == shape and values.dtype.kind in "iuf" and not np.isnan(values).any()


def _section(
    mesh: Variables, part: Part, choice: ViewOptions
) -> tuple[xr.DataArray, Shape, list[str]]:
    """Return the slice of φ that is drawn, still lazy; its shape; and captions such as "z = 0.5".

    The slice has the dimensions mode, any components, and those of the panel.
    """
    space, isel, sel = part.mean, choice.isel or {}, choice.sel or {}
    picks = {dim: _checked_index(space[dim], at) for dim, at in isel.items() if dim in space.dims}
    picks |= {dim: _nearest(space[dim], label) for dim, label in sel.items() if dim in space.dims}
    components = [d for d in space.dims if d not in picks and axes.is_component(space, d)]
    free = [d for d in space.dims if d not in (*picks, *components) and space.sizes[d] > 1]
    place = locate_on_mesh(space, mesh)
    cut = {axis: level for axis, level in sel.items() if axis not in space.dims}
    cells = (
        place
        and place.dim in free
        and cells_of(place, cut, choice.xlim, choice.ylim, choice.projection)
    )
    shown = _panel_dims(space, free)
    if place and cells:
        shown = [place.dim]
    named: dict[Hashable, int] = {**picks}  # type: ignore[dict-item]
    named |= {dim: space.sizes[dim] // 2 for dim in free if dim not in shown}
    where = [f"{dim} = {_format_label(space[dim].values[index])}" for dim, index in named.items()]
    named |= {dim: 0 for dim in space.dims if space.sizes[dim] == 1}
    phi = part.complex_phi.isel(named)
    components = [dim for dim in components if dim in phi.dims]
    phi = phi.transpose("mode", *components, ...)
    if place and cells:
        shape, needed, levels = cells
        where += [f"{axis} = {level:.4g}" for axis, level in levels.items()]
        return phi.isel({place.dim: needed}), shape, where
    points = math.prod(phi.sizes[dim] for dim in shown)
    stride = math.ceil((points / _MAX_POINTS) ** (1 / max(1, len(shown))))
    phi = phi.isel(dict.fromkeys(shown, slice(None, None, stride)))
    order, drawn = _shape_of(phi.isel(dict.fromkeys(["mode", *components], 0)), choice)
    return phi.isel(order).transpose(..., *order), drawn, where


def _components(part: Part, phi: xr.DataArray, shape: Shape, where: list[str]) -> Iterator[View]:
    """Yield a view of each component that is not negligible, or one view of a scalar."""
    dims = [dim for dim in phi.dims[1:] if axes.is_component(part.mean, dim)]
    shape = shape.fitted_to(phi.values)
    threshold = _NEGLIGIBLE * max_abs(phi.values)
    for index in itertools.product(*(range(phi.sizes[dim]) for dim in dims)):
        values = phi.isel(dict(zip(dims, index, strict=True))).values
        labels = [str(phi[dim].values[each]) for dim, each in zip(dims, index, strict=True)]
        name = "_".join([part.name or "data", *labels]) if labels else part.name
        if max_abs(values) >= threshold:
            caption = canvas.escape_math(", ".join(filter(None, [name, *where])))
            yield View(part, caption, values, shape)


def _checked_index(coordinate: xr.DataArray, index: Any) -> int:
    if np.asarray(index).dtype.kind not in "iu" or not -coordinate.size <= index < coordinate.size:
        raise ValueError(
            f"isel must give {coordinate.name!r} a whole number below {coordinate.size}, not "
            f"{index!r}. To choose by a label, use sel."
        )
    return int(index)


def _nearest(coordinate: xr.DataArray, label: Any) -> int:
    """Return the index of the nearest number, or of the equal label."""
    if coordinate.dtype.kind in "iuf" and _are_numbers(label):
        return int(np.abs(coordinate.values.astype(float) - label).argmin())
    if label not in (labels := coordinate.values.tolist()):
        raise ValueError(f"{coordinate.name!r} has no label {label!r}. Choose from {labels}.")
    return int(labels.index(label))


def _format_label(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, np.floating) else str(value)


def _panel_dims(space: xr.DataArray, free: list[Hashable]) -> list[Hashable]:
    """Return a panel's dimensions: those of a map or of scattered points, or the two longest."""
    found = axes.axes_of(space)
    angles = [each for each in found.values() if axes.angle_of(each.name, each.attrs)]
    scattered = {each.dims for each in found.values() if each.dims != (each.name,)}
    if len(angles) == 2 and (dims := {*angles[0].dims, *angles[1].dims}) <= set(free):
        return list(dims)
    if len(scattered) == 1 and len(only := scattered.pop()) == 1 and only[0] in free:
        return list(only)
    return sorted(free, key=space.sizes.__getitem__)[-2:]


def _shape_of(phi: xr.DataArray, choice: ViewOptions) -> tuple[dict[Any, Any], Shape]:
    """Return indexers that order the dimensions and points for drawing, and the shape."""
    if not phi.ndim:
        return {}, Curve(xr.DataArray(0, name=""))
    if not (plane := _plane_of(phi)):
        labels = phi[phi.dims[0]]
        is_named = phi.size <= _MAX_NAMES and labels.dtype.kind in "OUT"
        names = list(map(canvas.escape_math, labels.values)) if is_named else None
        return {}, Curve(_axis_coordinate(phi, phi.dims[0]), names, choice.xlim)
    across, up = plane
    limits = choice.xlim, choice.ylim
    globe = globe_of(across, up, choice.projection, choice.xlim)
    order: dict[Any, Any] = {}
    is_rectilinear = phi.ndim == 2 and across.ndim == up.ndim == 1
    if globe is not None and (globe.projection is not None or not is_rectilinear):
        lon, lat = (axes.in_degrees(c.broadcast_like(phi).transpose(*phi.dims)) for c in plane)
        return {}, on_globe(globe, lon, lat, *limits)
    if is_rectilinear:
        order = dict.fromkeys([*up.dims, *across.dims], slice(None))
        if globe is not None:
            lon, lat = globe.project(axes.in_degrees(across), axes.in_degrees(up))
            order[across.dims[0]] = np.argsort(lon, kind="stable")
            across, up = across.copy(data=np.sort(lon)), up.copy(data=lat)
    across, up = (each.broadcast_like(phi).transpose(*order or phi.dims) for each in (across, up))
    return order, (Dots if phi.ndim == 1 else Grid)(across, up, *limits, globe=globe)


def _plane_of(phi: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return the coordinates across and up, or None if the points do not make a map."""
    space = phi.dims
    for across, up in itertools.combinations(axes.axes_of(phi).values(), 2):
        has_extent = len(space) == 2 or (
            not {across.name, up.name} & set(space)
            and across.dims == up.dims
            and _are_mostly_distinct(across, up)
            and (globe_of(across, up, None, None) is not None or _fills_an_area(across, up))
        )
        if {*across.dims, *up.dims} == set(space) and has_extent:
            return across, up
    if len(space) < 2:
        return None
    is_swapped = axes.axis_of(space[0], phi[space[0]].attrs) == "x"
    up_dim, across_dim = space[::-1] if is_swapped or axes.grows_downwards(phi[space[1]]) else space
    return _axis_coordinate(phi, across_dim), _axis_coordinate(phi, up_dim)


def _are_mostly_distinct(across: xr.DataArray, up: xr.DataArray) -> bool:
    """Return whether the distinct positions are more than half as many as the points.

    On a map, the sensors of a mooring or a mast would hide one another.
    """
    return 2 * len(np.unique(across.values + 1j * up.values)) > across.size


def _fills_an_area(across: xr.DataArray, up: xr.DataArray) -> bool:
    """Return whether over 16 points spread in two directions. Others read better as a curve."""
    spread = np.linalg.svd([across - across.mean(), up - up.mean()], compute_uv=False)
    return across.size > 16 and bool(spread[1] > 0.02 * spread[0])


def _axis_coordinate(phi: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return the dimension's coordinate if it is numeric and monotonic, or else its indices."""
    steps = np.diff(phi[dim].values.astype(float)) if phi[dim].dtype.kind in "iuf" else np.zeros(1)
    is_ordered = (steps > 0).all() or (steps < 0).all()
    return phi[dim] if is_ordered else xr.DataArray(np.arange(phi.sizes[dim]), dims=[dim], name=dim)

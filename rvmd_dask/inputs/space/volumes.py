"""Cell volumes for ``weights="volume"``, and checks of data on a mesh that has no weights."""

import functools
import operator
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import format_option
from rvmd_dask.inputs.space import axes
from rvmd_dask.inputs.space.mesh import CELL, POINT, locate_on_mesh
from rvmd_dask.inputs.space.topology import VTK, Variables, mesh_variables, topologies

VOLUME = "volume"
_RADII = ("r", "radius", "radial")
_SECTOR_GAP = 1.5  # a gap this many times wider than all others lies outside a sector
_GRADED = 2  # ratio of the largest cell to the smallest from which a mesh is graded


def cell_volumes(data: xr.Dataset, name: Hashable, time: Hashable) -> xr.DataArray:
    """Return the volume, area or length that each point of a variable stands for.

    The first that applies is taken: stored volumes, the areas of a mesh's polygons, or the product
    of the widths along a grid's axes.
    A point of a mesh gets its share of the cells around it.
    """
    array = data[name]
    if f"{POINT}_{VOLUME}" in array.coords:
        return array[f"{POINT}_{VOLUME}"]
    if VOLUME in data.variables:
        return data[VOLUME]
    if (place := locate_on_mesh(array, mesh_variables(data))) and place.mesh.is_polygons:
        areas = place.mesh.areas()
        values = areas if place.location == CELL else place.mesh.point_volumes(areas)
        return xr.DataArray(values[place.ids], dims=[place.dim])
    lines = {axis: c for axis, c in axes.axes_of(array).items() if c.dims == (c.name,)}
    polar = _polar_widths(array)
    if any(axes.angle_of(each.name, each.attrs) for each in lines.values()):
        polar = []
    widths = [*map(_widths, lines.values()), *polar]
    others = set(array.dims) - {time, *(each.dims[0] for each in widths)}
    if not widths or not all(axes.is_component(array, dim) for dim in others):
        raise ValueError(
            f"weights='volume' needs a mesh, or a grid over x, y and z or over x, r and theta, but "
            f"{name!r} lies over {array.dims}. A mesh does not count if its nodes have been "
            "thinned or shuffled. Pass the weights as a DataArray."
        )
    return functools.reduce(operator.mul, widths)


def _polar_widths(array: xr.DataArray) -> list[xr.DataArray]:
    """Return r dr and, if there is an azimuth, dθ in radians. Without a radius there are none."""
    lines = [array[d] for d in array.dims if d in array.coords and array[d].dtype.kind in "iuf"]
    radii = [each for each in lines if str(each.name).lower() in _RADII]
    azimuths = [each for each in lines if axes.is_azimuth(each)]
    if len(radii) != 1 or len(azimuths) > 1:  # two angles would make a sphere
        return []
    return [_widths(radii[0]) * abs(radii[0].variable), *map(_arc_widths, azimuths)]


def _arc_widths(azimuth: xr.DataArray) -> xr.DataArray:
    """Return the arc dθ, in radians, that each azimuth stands for.

    It reaches halfway to the neighbours on either side, and at the edge of a sector as far outwards
    as inwards.
    An angle that occurs twice, as 0 and 2π, shares its arc.
    """
    turn = axes.full_circle(azimuth) or 360
    positions = (azimuth.values.astype(float) / turn).round(6) % 1
    around, index, counts = np.unique(positions, return_inverse=True, return_counts=True)
    after = np.diff(around, append=around[0] + 1)
    before = np.roll(after, 1)
    widest = after.argmax()
    if len(around) > 1 and after[widest] > _SECTOR_GAP * np.delete(after, widest).max():
        following = (widest + 1) % len(around)
        after[widest], before[following] = before[widest], after[following]
    return xr.DataArray(np.pi * ((before + after) / counts)[index], dims=azimuth.dims)


def _widths(line: xr.DataArray) -> xr.DataArray:
    """Return the cell widths by central differences; along a latitude, times its cosine."""
    angle = axes.angle_of(line.name, line.attrs)
    values = axes.in_degrees(line) if angle else line.values.astype(float)
    if angle == "x":
        values = axes.unwrap_longitudes(values)
    order = np.argsort(values)
    widths = np.ones(len(values))
    if len(values) > 1:
        widths[order] = np.gradient(values[order])
    if angle == "y":
        widths *= np.cos(np.deg2rad(values))
    return xr.DataArray(widths, dims=line.dims)


def ratio_of(volumes: np.ndarray) -> float:
    """Return the ratio of the largest volume to the smallest positive one."""
    return float(volumes.max(initial=0) / volumes[volumes > 0].min(initial=np.inf))


def grading_notices(array: xr.DataArray, mesh: Variables) -> list[str]:
    """Return a warning if the cells of a mesh differ much in size, for unweighted data."""
    ratios = [each.attrs.get("volume_ratio", 1) for each in topologies(mesh, VTK).values()]
    if not ratios and (place := locate_on_mesh(array, mesh)):
        ratios = [ratio_of(place.mesh.areas())]
    if max(ratios, default=1) < _GRADED:
        return []
    return [
        f"The mesh is graded: its largest cell is {max(ratios):.3g} times its smallest. Without "
        "weights the finely resolved parts count most, which changes the modes. Pass "
        "weights='volume' (--weights volume), or weights=1 to count all cells alike."
    ]


def refuse_mixed_fields(
    names: list[Hashable], named: Collection[Hashable], mesh: Variables
) -> None:
    """Raise if a VTK mesh has several fields, whose units may differ, and the user chose none."""
    if len(names) > 1 and topologies(mesh, VTK) and not set(names) <= set(named):
        raise ValueError(
            f"The case has the fields {names}, whose units may differ. Choose with var "
            f"({format_option('var', names[0])}), or give them equal energy with standardize=True "
            "(--standardize)."
        )

"""``weights="volume"``, and what goes wrong on a mesh without it."""

import functools
import operator
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import flag
from rvmd_dask.inputs.space import axes
from rvmd_dask.inputs.space.mesh import CELL, POINT, place_of
from rvmd_dask.inputs.space.topology import VTK, Variables, mesh_variables, topologies

VOLUME = "volume"
_GRADED = 2  # the largest cell over the smallest


def volumes_of(data: xr.Dataset, name: Hashable, time: Hashable) -> xr.DataArray:
    """Of the cells; for values at points, each point's share of the cells around it."""
    array = data[name]
    if f"{POINT}_{VOLUME}" in array.coords:
        return array[f"{POINT}_{VOLUME}"]
    if VOLUME in data.variables:
        return data[VOLUME]
    if (place := place_of(array, mesh_variables(data))) and place.mesh.is_polygons:
        areas = place.mesh.areas()
        values = areas if place.location == CELL else place.mesh.shared_out(areas)
        return xr.DataArray(values[place.ids], dims=[place.dim])
    lines = {axis: c for axis, c in axes.axes_of(array).items() if c.dims == (c.name,)}
    others = set(array.dims) - {time, *(each.name for each in lines.values())}
    if not lines or not all(axes.is_component(array, dim) for dim in others):
        raise ValueError(
            f"weights='volume' needs a mesh, or a grid over x, y and z, but {name!r} lies over "
            f"{array.dims}. A mesh does not count if its nodes have been thinned or shuffled. Pass "
            "the weights as a DataArray."
        )
    return functools.reduce(operator.mul, map(_widths, lines.values()))


def _widths(line: xr.DataArray) -> xr.DataArray:
    angle = axes.angle_of(line.name, line.attrs)
    values = axes.in_degrees(line) if angle else line.values.astype(float)
    if angle == "x":
        values = axes.in_one_piece(values)
    order, widths = np.argsort(values), np.ones(len(values))
    if len(values) > 1:
        widths[order] = np.gradient(values[order])
    if angle == "y":
        widths *= np.cos(np.deg2rad(values))
    return xr.DataArray(widths, dims=line.dims)


def ratio_of(volumes: np.ndarray) -> float:
    """The largest over the smallest that is not zero."""
    return float(volumes.max(initial=0) / volumes[volumes > 0].min(initial=np.inf))


def of_grading(array: xr.DataArray, mesh: Variables) -> list[str]:
    """A notice for data that is decomposed without weights."""
    ratios = [each.attrs.get("volume_ratio", 1) for each in topologies(mesh, VTK).values()]
    if not ratios and (place := place_of(array, mesh)):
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
    if len(names) > 1 and topologies(mesh, VTK) and not set(names) <= set(named):
        raise ValueError(
            f"The case has the fields {names}, whose units may differ. Choose with var "
            f"({flag('var', names[0])}), or give them equal energy with standardize=True "
            "(--standardize)."
        )

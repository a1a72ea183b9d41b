"""The variables that describe a mesh, and how they stay with a selection of the data.

A scalar variable names them in its attributes: UGRID's, or ours for VTK's cells.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import xarray as xr

UGRID, VTK = "mesh_topology", "vtk_mesh"  # values of cf_role
_KEPT = "rvmd_mesh"  # in a coordinate's encoding

Variables = Mapping[Hashable, xr.Variable]


@dataclass(frozen=True, repr=False, eq=False)
class _Kept:
    variables: Variables

    def __deepcopy__(self, _: dict) -> Self:
        return self


def topologies(variables: Variables, role: str) -> dict[Hashable, xr.Variable]:
    return {n: v for n, v in variables.items() if str(v.attrs.get("cf_role")) == role}


def _listed(variables: Variables) -> dict[Hashable, xr.Variable]:
    found = topologies(variables, UGRID) | topologies(variables, VTK)
    names = [
        name
        for each in found.values()
        for key, value in each.attrs.items()
        if key.endswith(("_coordinates", "_connectivity", "_arrays"))
        for name in str(value).split()
    ]
    return found | {name: variables[name] for name in names if name in variables}


def with_mesh_kept(data: xr.Dataset) -> xr.Dataset:
    """``data["U"]`` and ``data[["U"]]`` drop the mesh, whose dimensions U lacks. So the
    coordinates that they do keep refer to it."""
    if not (mesh := _listed(data.variables)):
        return data
    data = data.copy()
    for name in mesh.keys() & data.coords.keys():
        data.variables[name].encoding[_KEPT] = _Kept(mesh)
    return data


def mesh_variables(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    own = data.variables
    for coordinate in data.coords.values():
        kept = coordinate.encoding.get(_KEPT)
        if kept is not None and all(_agrees(data, *each) for each in kept.variables.items()):
            return dict(kept.variables)
    return _listed(own)


def _agrees(data: xr.Dataset, name: Hashable, variable: xr.Variable) -> bool:
    """Not after a selection of nodes or faces, which renumbers them."""
    if name in data.variables:
        return data.variables[name].equals(variable)
    return all(data.sizes.get(dim, size) == size for dim, size in variable.sizes.items())

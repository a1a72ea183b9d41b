"""The variables that describe a mesh, and how they stay with a selection of the data.

A scalar variable names them in its attributes: UGRID's, or ours for VTK's cells.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

UGRID, VTK = "mesh_topology", "vtk_mesh"  # values of cf_role
_ENCODING_KEY = "rvmd_mesh"  # in a coordinate's encoding

Variables = Mapping[Hashable, xr.Variable]


@dataclass(frozen=True, repr=False, eq=False)
class _MeshReference:
    """The variables of a mesh, as an entry in an encoding that a deep copy does not duplicate."""

    variables: Variables

    def __deepcopy__(self, _: dict) -> Self:
        return self


def topologies(variables: Variables, role: str) -> dict[Hashable, xr.Variable]:
    """Return the variables whose ``cf_role`` is ``role``, each of which describes a mesh."""
    return {n: v for n, v in variables.items() if str(v.attrs.get("cf_role")) == role}


def _find_mesh(variables: Variables) -> dict[Hashable, xr.Variable]:
    """Return the topology variables, and all variables that their attributes name."""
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
    """Store a reference to the mesh in the encoding of the coordinates that belong to it.

    ``data["U"]`` and ``data[["U"]]`` drop the mesh, whose dimensions U lacks, but keep those
    coordinates.
    """
    if not (mesh := _find_mesh(data.variables)):
        return data
    data = data.copy()
    for name in mesh.keys() & data.coords.keys():
        data.variables[name].encoding[_ENCODING_KEY] = _MeshReference(mesh)
    return data


def mesh_variables(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the variables of the data's mesh: by a reference that still fits, or its own."""
    for coordinate in data.coords.values():
        reference = coordinate.encoding.get(_ENCODING_KEY)
        if reference is not None and all(
            _agrees(data, *each) for each in reference.variables.items()
        ):
            return dict(reference.variables)
        if reference is not None and (mesh := _reordered(data, reference.variables)):
            return mesh
    return _find_mesh(data.variables)


def _reordered(data: xr.Dataset, mesh: Variables) -> dict[Hashable, xr.Variable] | None:
    """Return a UGRID mesh renumbered for data that has all its nodes in another order, or None."""
    for topology in topologies(mesh, UGRID).values():
        names = str(topology.attrs.get("node_coordinates")).split()
        if not set(names) <= mesh.keys() & data.variables.keys():
            continue
        old, new = (np.array([each[name].values for name in names]) for each in (mesh, data))
        others = [(n, v) for n, v in mesh.items() if mesh[names[0]].dims[0] not in v.dims]
        if old.shape != new.shape or not all(_agrees(data, *each) for each in others):
            continue
        position = np.empty(old.shape[1], int)
        position[np.lexsort(old)] = np.lexsort(new)
        if np.array_equal(new[:, position], old):
            lists = [v for key, v in topology.attrs.items() if key.endswith("_node_connectivity")]
            nodes = {name: data[name].variable for name in names}
            renumbered = {n: _renumbered(mesh[n], position) for n in lists if n in mesh}
            return dict(others) | nodes | renumbered
    return None


def _renumbered(nodes: xr.Variable, position: np.ndarray) -> xr.Variable:
    """Return a connectivity array in which node n is replaced by ``position[n]``."""
    start = int(nodes.attrs.get("start_index", 0))
    values = nodes.values.copy()
    is_node = (values >= start) & (values != nodes.attrs.get("_FillValue"))
    values[is_node] = position[values[is_node].astype(int) - start] + start
    return nodes.copy(data=values)


def _agrees(data: xr.Dataset, name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable of the mesh still fits the data.

    It does not after a selection of nodes or faces, which renumbers them.
    """
    if name in data.variables:
        return data.variables[name].equals(variable)
    return all(data.sizes.get(dim, size) == size for dim, size in variable.sizes.items())

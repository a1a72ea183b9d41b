"""An unstructured mesh as plain arrays, and the place of a variable on it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import import_optional
from rvmd_dask.inputs.space.axes import angle_of, axis_of, in_degrees
from rvmd_dask.inputs.space.topology import UGRID, VTK, Variables, topologies

CELL, POINT = "cell", "point"
_TRIANGLE, _POLYGON, _QUAD, _POLYHEDRON = 5, 7, 9, 42  # VTK's cell types
_SAMPLED_CELLS = 20_000  # that are checked for overlaps
_FOLDED = 0.1  # of the shared edges that may be folded, as at the seam of a periodic mesh
_CELLS = ("offsets", "connectivity", "types")
# Polyhedra also list the points of each face, and the faces of each cell.
_FACES = ("face_offsets", "face_connectivity", "cell_face_offsets", "cell_faces")


def pyvista(purpose: str) -> Any:
    """Import PyVista, or raise an error that says that ``purpose`` needs it."""
    return import_optional("pyvista", "mesh", purpose)


@dataclass(frozen=True)
class Mesh:
    """An unstructured mesh in VTK's layout.

    ``points`` has the shape (n_points, 3), and ``types`` holds VTK's type of each cell.
    The points of cell i are ``connectivity[offsets[i] : offsets[i + 1]]``.
    """

    points: np.ndarray
    offsets: np.ndarray
    connectivity: np.ndarray
    types: np.ndarray
    faces: tuple[np.ndarray, ...] = ()
    axes: dict[str, xr.DataArray] = field(default_factory=dict)  # for their names and units

    @classmethod
    def of_grid(cls, grid: Any) -> Self:
        """Copy the mesh of a PyVista UnstructuredGrid."""
        faces: tuple[np.ndarray, ...] = ()
        if _POLYHEDRON in grid.celltypes:
            faces = (
                *cell_array_lists(grid.GetPolyhedronFaces()),
                *cell_array_lists(grid.GetPolyhedronFaceLocations()),
            )
        return cls(
            np.array(grid.points),
            *cell_array_lists(grid.GetCells()),
            np.array(grid.celltypes),
            faces,
        )

    def as_grid(self, purpose: str) -> Any:
        """Return a PyVista UnstructuredGrid. ``purpose`` is for the error if PyVista is missing."""
        library = pyvista(purpose)

        def lists(*arrays: np.ndarray) -> Any:
            return library.CellArray.from_arrays(*(a.astype("i8") for a in arrays), deep=True)

        cells = lists(self.offsets, self.connectivity)
        grid = library.UnstructuredGrid()
        grid.points = self.points
        types = library.convert_array(self.types.astype("u1"), deep=True)
        if self.faces:
            grid.SetPolyhedralCells(types, cells, lists(*self.faces[2:]), lists(*self.faces[:2]))
        else:
            grid.SetCells(types, cells)
        return grid

    def as_variables(self) -> dict[str, xr.Variable]:
        """Return the arrays as the variables in which a Dataset stores the mesh."""
        arrays = {name: getattr(self, name) for name in _CELLS}
        arrays |= dict(zip(_FACES, self.faces, strict=False))
        return {"mesh_points": xr.Variable(("n_mesh_points", "n_mesh_axes"), self.points)} | {
            f"mesh_{name}": xr.Variable(f"n_mesh_{name}", each) for name, each in arrays.items()
        }

    @property
    def is_polygons(self) -> bool:
        return bool(np.isin(self.types, (_TRIANGLE, _POLYGON, _QUAD)).all())

    @property
    def is_geographic(self) -> bool:
        if (x := self.axes.get("x")) is None:
            return False
        return bool(angle_of(x.name, x.attrs)) or "degree" in str(x.attrs.get("units"))

    def corners(self) -> np.ndarray:
        """Return a row of point indices per cell. Short rows are padded with their last point."""
        sizes = np.diff(self.offsets)[:, None]
        positions = np.minimum(np.arange(sizes.max(initial=1)), sizes - 1)
        return self.connectivity[self.offsets[:-1, None] + positions]

    def _cartesian(self, ids: np.ndarray) -> np.ndarray:
        """Return the positions of some points, on the unit sphere if they are given in degrees."""
        points = self.points[ids].astype(float)
        if not self.is_geographic:
            return points
        lon, lat = np.deg2rad(points[..., 0]), np.deg2rad(points[..., 1])
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)

    @cached_property
    def has_overlaps(self) -> bool:
        """Return whether the polygons overlap, as they do when the nodes are out of order.

        An edge is folded if the two cells that share it have their centres on the same side of it.
        """
        starts = replace(self, offsets=self.offsets[:_SAMPLED_CELLS]).corners()
        ends = np.roll(starts, -1, axis=1)
        centres = self._cartesian(starts).mean(axis=1)
        cell, corner = np.nonzero(starts != ends)
        edges = np.sort(np.c_[starts[cell, corner], ends[cell, corner]], axis=1)
        order = np.lexsort(edges.T)
        edges = edges[order]
        first, second = self._cartesian(edges.T)
        sides = np.cross(second - first, centres[cell[order]] - first)
        is_shared = (edges[1:] == edges[:-1]).all(axis=1)
        is_folded = (sides[1:] * sides[:-1]).sum(axis=1) > 0
        return bool(np.sum(is_shared & is_folded) > _FOLDED * is_shared.sum())

    def areas(self) -> np.ndarray:
        """Return the area of each polygon, by the shoelace formula in three dimensions.

        The areas of a geographic mesh are those of flat polygons with corners on the unit sphere.
        """
        spokes = self._cartesian(self.corners())
        spokes -= spokes[:, :1]
        return np.linalg.norm(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1), axis=1) / 2

    def point_volumes(self, volumes: np.ndarray) -> np.ndarray:
        """Divide each cell's volume equally among its points, and return the sum at each point."""
        sizes = np.diff(self.offsets)
        shares = np.repeat(volumes / sizes.clip(1), sizes)
        return np.bincount(self.connectivity, shares, len(self.points))


def cell_array_lists(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and the connectivity of a vtkCellArray."""
    offsets, entries = np.asarray(cells.GetOffsetsArray()), np.asarray(cells.GetConnectivityArray())
    # The view replaces VTK's type, a C long long, which Zarr does not know.
    dtype = np.int32 if max(len(entries), entries.max(initial=0)) < 2**31 else np.int64
    return offsets.astype(dtype).view(dtype), entries.astype(dtype).view(dtype)


@dataclass(frozen=True)
class MeshLocation:
    """The place of a variable on a mesh.

    ``location`` is "cell" or "point". ``ids`` holds the mesh's number of each entry along ``dim``.
    """

    mesh: Mesh
    dim: Hashable
    location: str
    ids: np.ndarray

    @property
    def count(self) -> int:
        """Return the number of cells, or of points, in the whole mesh."""
        return len(self.mesh.types if self.location == CELL else self.mesh.points)


def locate_on_mesh(array: xr.DataArray, variables: Variables) -> MeshLocation | None:
    """Return the place of an array on a mesh that ``variables`` describe, or None."""
    location = next((dim for dim in (CELL, POINT) if dim in array.indexes), None)
    if location and topologies(variables, VTK) and "mesh_points" in variables:
        points, offsets, connectivity, types, *faces = (
            variables[f"mesh_{name}"].values
            for name in ("points", *_CELLS, *_FACES)
            if f"mesh_{name}" in variables
        )
        mesh = Mesh(points, offsets, connectivity, types, tuple(faces))
        return MeshLocation(mesh, location, location, array[location].values)
    for topology in topologies(variables, UGRID).values():
        if place := _place_on_ugrid(array, variables, topology):
            return place
    return None


def _place_on_ugrid(
    array: xr.DataArray, variables: Variables, topology: xr.Variable
) -> MeshLocation | None:
    """Return the place of an array on a 2-D UGRID mesh, or None if the two do not fit."""
    names = str(topology.attrs.get("node_coordinates")).split()[:2]
    faces = variables.get(topology.attrs.get("face_node_connectivity"))
    if faces is None or len(names) < 2 or not set(names) <= variables.keys():
        return None
    if topology.attrs.get("face_dimension") == faces.dims[-1]:
        faces = faces.T
    axes = [xr.DataArray(variables[name], name=name) for name in names]
    if axis_of(names[0], axes[0].attrs) == "y" or names[0].lower().endswith("_y"):
        axes.reverse()
    dims = {faces.dims[0]: CELL, axes[0].dims[0]: POINT}
    dim = next((each for each in dims if each in array.dims), None)
    nodes = faces.values.astype(float) - int(faces.attrs.get("start_index", 0))
    is_node = (nodes >= 0) & (faces.values != faces.attrs.get("_FillValue"))
    # After a selection of nodes, the faces refer to some that are gone.
    if dim is None or not is_node.any() or nodes[is_node].max() >= axes[0].size:
        return None
    sizes = is_node.sum(axis=1)
    axes = [
        each.copy(data=in_degrees(each)).assign_attrs(units="degrees")
        if angle_of(each.name, each.attrs) and "rad" in str(each.attrs.get("units"))
        else each
        for each in axes
    ]
    mesh = Mesh(
        np.c_[axes[0].values, axes[1].values, np.zeros(axes[0].size)],
        np.r_[0, sizes.cumsum()],
        nodes[is_node].astype(int),
        np.select([sizes == 3, sizes == 4], [_TRIANGLE, _QUAD], _POLYGON),
        axes=dict(zip("xy", axes, strict=True)),
    )
    labels = array[dim].values if dim in array.indexes and dims[dim] == POINT else np.empty(0)
    # If the nodes were reordered, their labels may be their original numbers.
    if mesh.has_overlaps and labels.dtype.kind in "iu":
        mesh = replace(mesh, connectivity=np.argsort(labels)[mesh.connectivity])
    return (
        None
        if mesh.has_overlaps
        else MeshLocation(mesh, dim, dims[dim], np.arange(array.sizes[dim]))
    )

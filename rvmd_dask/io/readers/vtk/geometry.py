"""Building a Dataset's coordinates and volumes from the pieces of a VTK mesh.

A *ghost* cell or point is a copy of one that another piece owns. Ghosts and blanked (hidden) cells
and points are left out. A *location* is CELL or POINT.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.inputs.space.mesh import CELL, POINT, Mesh, cell_array_lists, pyvista
from rvmd_dask.inputs.space.topology import VTK
from rvmd_dask.inputs.space.volumes import VOLUME, ratio_of
from rvmd_dask.io.readers.vtk.vtk_steps import PURPOSE

_GHOSTS = "vtkGhostType"
# The bits of that array, for cells and for points.
_DUPLICATE_OR_HIDDEN = 1 | 32
_DUPLICATE_POINT = 1
_HIDDEN_POINT = 2

Coords = dict[str, xr.Variable]


@dataclass(frozen=True)
class Layout:
    """The dimensions of the values at one location, and the index that takes them from a file."""

    sizes: dict[str, int]
    kept: np.ndarray | slice


def layouts_and_coords(pieces: list[Any], locations: set[str]) -> tuple[dict[str, Layout], Coords]:
    """Return the layout for each of the ``locations``, and the coordinates of all.

    A single rectilinear grid keeps its axes, and any other mesh has one dimension per location. If
    there are values on both cells and points, the points' coordinates get a prefix.
    """
    prefixes = {
        each: f"{POINT}_" if each == POINT and CELL in locations else "" for each in locations
    }
    piece = pieces[0]
    if piece.IsA("vtkImageData") and np.array_equal(piece.direction_matrix, np.eye(3)):
        piece = piece.cast_to_rectilinear_grid()
    if len(pieces) == 1 and piece.IsA("vtkRectilinearGrid") and (box := _owned_box(piece)):
        return _rectilinear_layouts(piece, box, prefixes)
    return _unstructured_layouts(pieces, prefixes)


def _points_flagged(piece: Any, flag: int) -> np.ndarray:
    """Return the mask of the points that have any of the bits ``flag`` in vtkGhostType."""
    return np.array(piece.point_data.get(_GHOSTS, np.zeros(piece.n_points)), "u1") & flag > 0


def _merge_ghost_points(mesh: Mesh, is_ghost: np.ndarray) -> Mesh:
    """Let cells use the owned point in place of its ghost, so that the seam has no hole."""
    if not is_ghost.any():
        return mesh
    # With the ghosts last, the first of several equal points is the owned one.
    order = np.argsort(is_ghost, kind="stable")
    _, firsts, inverse = np.unique(
        mesh.points[order], return_index=True, return_inverse=True, axis=0
    )
    owners = np.arange(len(order), dtype=mesh.connectivity.dtype)
    owners[order[is_ghost[order]]] = order[firsts[inverse.ravel()]][is_ghost[order]]
    faces = (mesh.faces[0], owners[mesh.faces[1]], *mesh.faces[2:]) if mesh.faces else ()
    return replace(mesh, connectivity=owners[mesh.connectivity], faces=faces)


def _owned_cells(piece: Any) -> np.ndarray:
    """Return the mask of the cells that are not ghosts, not blanked, and have no blanked point."""
    flags = np.array(piece.cell_data.get(_GHOSTS, np.zeros(piece.n_cells)), "u1")
    is_owned = flags & _DUPLICATE_OR_HIDDEN == 0
    is_hidden = _points_flagged(piece, _HIDDEN_POINT)
    if is_hidden.any():
        offsets, points = cell_array_lists(_bare_grid(piece).GetCells())
        hidden_corners = np.diff(np.r_[0, is_hidden[points].cumsum()][offsets])
        is_owned &= hidden_corners == 0
    return is_owned


def _bare_grid(piece: Any) -> Any:
    """Return a piece as an unstructured grid without arrays, and so with all its cells.

    Given the flags, VTK would leave out the blanked cells, and the values would no longer line up.
    """
    bare = piece.copy(deep=False)
    bare.clear_data()
    return bare.cast_to_unstructured_grid()


def _cell_shape(grid: Any) -> list[int]:
    """Return the numbers of cells along z, y and x."""
    return [max(1, size - 1) for size in grid.dimensions[::-1]]


def _owned_box(grid: Any) -> tuple[slice, ...] | None:
    """Return the slices along z, y and x of the owned cells, or None unless these fill a box."""
    is_owned = _owned_cells(grid).reshape(_cell_shape(grid))
    box = tuple(slice(each.min(), each.max() + 1) for each in is_owned.nonzero() if len(each))
    return box if box and is_owned[box].all() else None


def _topology_coords(ratio: float, arrays: Coords) -> Coords:
    """Return ``arrays`` and the scalar ``mesh``, which lists them.

    ``ratio`` is the largest cell volume over the smallest.
    """
    attrs = {"cf_role": VTK, "mesh_arrays": " ".join(arrays), "volume_ratio": ratio}
    return {"mesh": xr.Variable((), 0, attrs), **arrays}


def _rectilinear_layouts(
    grid: Any, box: tuple[slice, ...], prefixes: dict[str, str]
) -> tuple[dict[str, Layout], Coords]:
    """Return the layouts and coordinates of the cells ``box`` of a rectilinear grid.

    Axes without extent are dropped. Along each other axis a cell weighs its width, and a point half
    of the widths beside it. The volume is the product of those weights.
    """
    spans = {CELL: box, POINT: tuple(slice(each.start, each.stop + 1) for each in box)}
    edges = {
        a: np.array(getattr(grid, a), float)[s] for a, s in zip("zyx", spans[POINT], strict=True)
    }
    widths = {axis: np.abs(np.diff(each)) for axis, each in edges.items() if len(each) > 1}
    # Planes of points at the rim may belong to a neighbour.
    is_owned = ~_points_flagged(grid, _DUPLICATE_POINT).reshape(grid.dimensions[::-1])[spans[POINT]]
    owned = {a: slice(i.min(), i.max() + 1) for a, i in zip("zyx", is_owned.nonzero(), strict=True)}
    spans[POINT] = tuple(
        slice(each.start + owned[a].start, each.start + owned[a].stop)
        for a, each in zip("zyx", box, strict=True)
    )
    layouts = {}
    coords = _topology_coords(math.prod(map(ratio_of, widths.values()), start=1.0), {})
    for location, prefix in prefixes.items():
        weights_by_axis = {}
        for axis, width in widths.items():
            if location == POINT:
                line = edges[axis][owned[axis]]
                share = np.convolve(width, [0.5, 0.5])[owned[axis]]
            else:
                line = (edges[axis][1:] + edges[axis][:-1]) / 2
                share = width
            coords[prefix + axis] = xr.Variable(prefix + axis, line)
            weights_by_axis[prefix + axis] = xr.Variable(prefix + axis, share).chunk()
        coords[prefix + VOLUME] = functools.reduce(xr.Variable.__mul__, weights_by_axis.values())
        sizes = {dim: each.size for dim, each in weights_by_axis.items()}
        whole = _cell_shape(grid) if location == CELL else grid.dimensions[::-1]
        kept: np.ndarray | slice = slice(None)
        if math.prod(sizes.values()) < math.prod(whole):
            kept = np.arange(math.prod(whole)).reshape(whole)[spans[location]].ravel()
        layouts[location] = Layout(sizes, kept)
    return layouts, coords


def _unstructured_layouts(
    pieces: list[Any], prefixes: dict[str, str]
) -> tuple[dict[str, Layout], Coords]:
    """Return the layouts and coordinates of any pieces, joined into one list of cells or points.

    Cells and points without volume are left out. If no cell has any, as in a cloud of points, there
    is no mesh and no volume.
    """
    grids = list(map(_bare_grid, pieces))
    grid = grids[0] if len(grids) == 1 else pyvista(PURPOSE).MultiBlock(grids).combine()
    # Cells of a lower dimension are boundaries; and a cell that is inside out has a negative size.
    measures = grid.compute_cell_sizes().cell_data if grid.n_cells else {}
    sizes = (np.abs(np.array(measures.get(name, []))) for name in ("Volume", "Area", "Length"))
    volumes = next((each for each in sizes if each.any()), np.zeros(grid.n_cells))
    volumes = volumes * np.concatenate(list(map(_owned_cells, pieces)))
    flags = _DUPLICATE_POINT | _HIDDEN_POINT
    is_ghost = np.concatenate([_points_flagged(piece, flags) for piece in pieces])
    mesh = _merge_ghost_points(Mesh.of_grid(grid), is_ghost) if volumes.any() else None
    layouts = {}
    coords = _topology_coords(ratio_of(volumes), mesh.as_variables() if mesh else {})
    for location, prefix in prefixes.items():
        positions = _cell_centres(grid) if location == CELL else np.array(grid.points)
        is_counted = ~is_ghost if location == POINT else np.ones(len(positions), bool)
        kept = np.flatnonzero(is_counted)
        if mesh is not None:
            weights = volumes if location == CELL else mesh.point_volumes(volumes)
            kept = np.flatnonzero(weights * is_counted)
            coords[prefix + VOLUME] = xr.Variable(location, weights[kept])
        coords[location] = xr.Variable(location, kept)
        for axis, values in zip("xyz", positions[kept].T, strict=True):
            coords[prefix + axis] = xr.Variable(location, values)
        layouts[location] = Layout(
            {location: len(kept)}, slice(None) if len(kept) == len(positions) else kept
        )
    return layouts, coords


def _cell_centres(grid: Any) -> np.ndarray:
    """Return the centres, (n_cells, 3), with zeros for empty cells, for which VTK gives none."""
    found = grid.cell_centers(pass_cell_data=False).points
    centres = np.zeros((grid.n_cells, 3))
    centres[slice(None) if len(found) == grid.n_cells else grid.celltypes != 0] = found
    return centres.astype(found.dtype)

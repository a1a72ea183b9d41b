"""The coordinates of a Dataset, from the pieces of a VTK mesh."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.inputs.space.mesh import CELL, POINT, Mesh, lists_in, pyvista
from rvmd_dask.inputs.space.topology import VTK
from rvmd_dask.inputs.space.volumes import VOLUME, ratio_of
from rvmd_dask.io.readers.vtk.vtk_steps import PURPOSE

_GHOSTS = "vtkGhostType"
_DUPLICATE_OR_HIDDEN, _DUPLICATE_POINT, _HIDDEN_POINT = 1 | 32, 1, 2  # among its flags

Coords = dict[str, xr.Variable]


@dataclass(frozen=True)
class Layout:
    """The dimensions of values on cells or on points, and which of a file's values they hold."""

    sizes: dict[str, int]
    kept: np.ndarray | slice


def layouts_and_coords(pieces: list[Any], locations: set[str]) -> tuple[dict[str, Layout], Coords]:
    """If there are values on both cells and points, the points' coordinates get a prefix."""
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
    return np.array(piece.point_data.get(_GHOSTS, np.zeros(piece.n_points)), "u1") & flag > 0


def _merge_ghost_points(mesh: Mesh, is_ghost: np.ndarray) -> Mesh:
    """Let cells use a point's owner in place of its ghost, so that the seam has no hole."""
    if not is_ghost.any():
        return mesh
    order = np.argsort(is_ghost, kind="stable")
    _, firsts, inverse = np.unique(mesh.points[order], True, True, axis=0)
    owners = np.arange(len(order), dtype=mesh.connectivity.dtype)
    owners[order[is_ghost[order]]] = order[firsts[inverse.ravel()]][is_ghost[order]]
    faces = (mesh.faces[0], owners[mesh.faces[1]], *mesh.faces[2:]) if mesh.faces else ()
    return replace(mesh, connectivity=owners[mesh.connectivity], faces=faces)


def _owned_cells(piece: Any) -> np.ndarray:
    """Of each cell: whether it is no ghost, and is not blanked."""
    flags = np.array(piece.cell_data.get(_GHOSTS, np.zeros(piece.n_cells)), "u1")
    is_owned = flags & _DUPLICATE_OR_HIDDEN == 0
    is_hidden = _points_flagged(piece, _HIDDEN_POINT)
    if is_hidden.any():
        offsets, points = lists_in(_bare_grid(piece).GetCells())
        is_owned &= np.diff(np.r_[0, is_hidden[points].cumsum()][offsets]) == 0
    return is_owned


def _bare_grid(piece: Any) -> Any:
    """With all its cells: VTK would leave out the blanked ones, and so shift the values."""
    bare = piece.copy(deep=False)
    bare.clear_data()
    return bare.cast_to_unstructured_grid()


def _owned_box(grid: Any) -> tuple[slice, ...] | None:
    """The cells that are no ghosts, along z, y and x, if they form a grid."""
    is_owned = _owned_cells(grid).reshape([max(1, size - 1) for size in grid.dimensions[::-1]])
    box = tuple(slice(each.min(), each.max() + 1) for each in is_owned.nonzero() if len(each))
    return box if box and is_owned[box].all() else None


def _topology_coords(ratio: float, arrays: Coords) -> Coords:
    attrs = {"cf_role": VTK, "mesh_arrays": " ".join(arrays), "volume_ratio": ratio}
    return {"mesh": xr.Variable((), 0, attrs), **arrays}


def _rectilinear_layouts(
    grid: Any, box: tuple[slice, ...], prefixes: dict[str, str]
) -> tuple[dict[str, Layout], Coords]:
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
    layouts, coords = {}, _topology_coords(math.prod(map(ratio_of, widths.values()), start=1.0), {})
    for location, prefix in prefixes.items():
        weights_by_axis = {}
        for axis, width in widths.items():
            line, share = (edges[axis][1:] + edges[axis][:-1]) / 2, width
            if location == POINT:
                line, share = edges[axis][owned[axis]], np.convolve(width, [0.5, 0.5])[owned[axis]]
            coords[prefix + axis] = xr.Variable(prefix + axis, line)
            weights_by_axis[prefix + axis] = xr.Variable(prefix + axis, share).chunk()
        coords[prefix + VOLUME] = functools.reduce(xr.Variable.__mul__, weights_by_axis.values())
        sizes = {dim: each.size for dim, each in weights_by_axis.items()}
        whole = [max(1, size - (location == CELL)) for size in grid.dimensions[::-1]]
        kept: np.ndarray | slice = slice(None)
        if math.prod(sizes.values()) < math.prod(whole):
            kept = np.arange(math.prod(whole)).reshape(whole)[spans[location]].ravel()
        layouts[location] = Layout(sizes, kept)
    return layouts, coords


def _unstructured_layouts(
    pieces: list[Any], prefixes: dict[str, str]
) -> tuple[dict[str, Layout], Coords]:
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
    layouts, coords = {}, _topology_coords(ratio_of(volumes), mesh.as_variables() if mesh else {})
    for location, prefix in prefixes.items():
        positions = _cell_centres(grid) if location == CELL else np.array(grid.points)
        is_counted = ~is_ghost if location == POINT else np.ones(len(positions), bool)
        kept = np.flatnonzero(is_counted)
        if mesh is not None:
            weights = volumes if location == CELL else mesh.shared_out(volumes)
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
    """VTK gives none for an empty cell."""
    found, centres = grid.cell_centers(pass_cell_data=False).points, np.zeros((grid.n_cells, 3))
    centres[slice(None) if len(found) == grid.n_cells else grid.celltypes != 0] = found
    return centres.astype(found.dtype)

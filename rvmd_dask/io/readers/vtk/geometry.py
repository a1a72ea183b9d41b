"""The coordinates of a Dataset, from the pieces of a VTK mesh."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.inputs.space.mesh import CELL, POINT, Mesh, pyvista
from rvmd_dask.inputs.space.topology import VTK
from rvmd_dask.inputs.space.volumes import VOLUME, ratio_of
from rvmd_dask.io.readers.vtk.vtk_steps import PURPOSE

_DUPLICATE_OR_HIDDEN = 1 | 32  # among VTK's flags for ghost cells

Coords = dict[str, xr.Variable]


@dataclass(frozen=True)
class Site:
    """The dimensions of values on cells or on points, and which of a file's values they hold."""

    sizes: dict[str, int]
    kept: np.ndarray | slice


def sites_of(pieces: list[Any], locations: set[str]) -> tuple[dict[str, Site], Coords]:
    """If there are values on both cells and points, the points' coordinates get a prefix."""
    prefixes = {
        each: f"{POINT}_" if each == POINT and CELL in locations else "" for each in locations
    }
    piece = pieces[0]
    if piece.IsA("vtkImageData") and np.array_equal(piece.direction_matrix, np.eye(3)):
        piece = piece.cast_to_rectilinear_grid()
    if len(pieces) == 1 and piece.IsA("vtkRectilinearGrid"):
        return _of_grid(piece, prefixes)
    return _of_cells(pieces, prefixes)


def _topology(ratio: float, arrays: Coords) -> Coords:
    attrs = {"cf_role": VTK, "mesh_arrays": " ".join(arrays), "volume_ratio": ratio}
    return {"mesh": xr.Variable((), 0, attrs), **arrays}


def _of_grid(grid: Any, prefixes: dict[str, str]) -> tuple[dict[str, Site], Coords]:
    edges = {axis: np.array(getattr(grid, axis), float) for axis in "zyx"}
    widths = {axis: np.abs(np.diff(each)) for axis, each in edges.items() if len(each) > 1}
    sites, coords = {}, _topology(math.prod(map(ratio_of, widths.values()), start=1.0), {})
    for location, prefix in prefixes.items():
        shares = {}
        for axis, width in widths.items():
            line, share = (edges[axis][1:] + edges[axis][:-1]) / 2, width
            if location == POINT:
                line, share = edges[axis], np.convolve(width, [0.5, 0.5])
            coords[prefix + axis] = xr.Variable(prefix + axis, line)
            shares[prefix + axis] = xr.Variable(prefix + axis, share).chunk()
        coords[prefix + VOLUME] = functools.reduce(xr.Variable.__mul__, shares.values())
        sites[location] = Site({dim: each.size for dim, each in shares.items()}, slice(None))
    return sites, coords


def _of_cells(pieces: list[Any], prefixes: dict[str, str]) -> tuple[dict[str, Site], Coords]:
    grids = [piece.cast_to_unstructured_grid() for piece in pieces]
    is_ghost = np.concatenate(
        [np.array(g.cell_data.get("vtkGhostType", np.zeros(g.n_cells)), "u1") for g in grids]
    )
    for each in grids:
        each.clear_data()
    grid = grids[0] if len(grids) == 1 else pyvista(PURPOSE).MultiBlock(grids).combine()
    # Cells of a lower dimension are boundaries; and a cell that is inside out has a negative size.
    measures = grid.compute_cell_sizes().cell_data if grid.n_cells else {}
    sizes = (np.abs(np.array(measures.get(name, []))) for name in ("Volume", "Area", "Length"))
    volumes = next((each for each in sizes if each.any()), np.zeros(grid.n_cells))
    volumes = volumes * (is_ghost & _DUPLICATE_OR_HIDDEN == 0)
    mesh = Mesh.of_grid(grid) if volumes.any() else None
    sites, coords = {}, _topology(ratio_of(volumes), mesh.as_variables() if mesh else {})
    for location, prefix in prefixes.items():
        positions = np.array(grid.cell_centers().points if location == CELL else grid.points)
        kept = np.arange(len(positions))
        if mesh is not None:
            weights = volumes if location == CELL else mesh.shared_out(volumes)
            kept = np.flatnonzero(weights)
            coords[prefix + VOLUME] = xr.Variable(location, weights[kept])
        coords[location] = xr.Variable(location, kept)
        for axis, values in zip("xyz", positions[kept].T, strict=True):
            coords[prefix + axis] = xr.Variable(location, values)
        sites[location] = Site(
            {location: len(kept)}, slice(None) if len(kept) == len(positions) else kept
        )
    return sites, coords

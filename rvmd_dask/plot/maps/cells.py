"""Maps of a mesh's cells: all of a surface mesh, or a slice through a volume mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.inputs.space.mesh import CELL, Mesh, MeshLocation, cell_array_lists
from rvmd_dask.plot import canvas
from rvmd_dask.plot.maps.globe import Limits, globe_of, within
from rvmd_dask.plot.maps.shapes import Map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AXES = "xyz"
_ACTIVE = 0.1  # of a mode's largest value; the view zooms in on the cells above it
_MARGIN = 0.1  # around those cells, as a share of their span
_CUT_OFFSET = 1e-6  # of the mesh's size; a cut along faces would meet the cells on both sides


@dataclass(frozen=True)
class Cells(Map):
    """A map of polygons, whose vertices lie at ``across`` and ``up``.

    ``corners`` (n_polygons, n_corners) holds each polygon's vertices. ``rows`` holds the index of
    the value of each polygon or, if ``is_smooth``, of each vertex.
    """

    corners: np.ndarray
    rows: np.ndarray
    is_smooth: bool

    @cached_property
    def _outlines(self) -> np.ndarray:
        return np.c_[self.across.values, self.up.values][self.corners]

    @cached_property
    def _triangles(self) -> np.ndarray:
        """Return the polygons as triangle fans (n, 3), without the padding's empty triangles."""
        count = self.corners.shape[1]
        fans = np.concatenate([self.corners[:, [0, i, i + 1]] for i in range(1, count - 1)])
        return fans[fans[:, 1] != fans[:, 2]]

    def fitted_to(self, phi: np.ndarray) -> Self:
        return Map.fitted_to(self._zoomed(phi), phi)

    def _zoomed(self, phi: np.ndarray) -> Self:
        """Zoom in on where the modes are, if that halves the area and no limits are set."""
        size = np.nan_to_num(np.abs(phi)).reshape(len(phi), -1, phi.shape[-1]).max(axis=1)
        is_active = (size > _ACTIVE * size.max(axis=1, keepdims=True)).any(axis=0)[self.rows]
        if self.xlim is not None or self.ylim is not None or not is_active.any():
            return self
        if self.is_smooth:
            is_active = is_active[self.corners].any(axis=1)
        outlines = self._outlines[is_active]
        low, high = outlines.min(axis=(0, 1)), outlines.max(axis=(0, 1))
        whole = np.array(self.spans)
        limits = np.c_[low, high] + _MARGIN * (high - low).max() * np.array([-1, 1])
        limits = limits.clip(whole[:, :1], whole[:, 1:])
        if np.ptp(limits, axis=1).prod() > np.ptp(whole, axis=1).prod() / 2:
            return self
        return replace(self, xlim=tuple(limits[0]), ylim=tuple(limits[1]))

    def _fill(self, ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
        x, y, shown = self.across.values, self.up.values, values[self.rows]
        ax.set(xlim=self.spans[0], ylim=self.spans[1])
        if self.is_smooth:
            is_known = np.isfinite(shown)[self._triangles].all(axis=1)
            whole = self._triangles[is_known] if is_known.any() else self._triangles[:1]
            triangles = canvas.pyplot().matplotlib.tri.Triangulation(x, y, whole)
            ax.tripcolor(triangles, shown, shading="gouraud", **style)
            return
        limits = style.pop("vmin"), style.pop("vmax")
        artist = canvas.pyplot().matplotlib.collections.PolyCollection(
            self._outlines, array=shown, clim=limits, lw=0, antialiased=False, **style
        )
        ax.add_collection(artist, autolim=False)


def cells_of(
    place: MeshLocation, cut: Mapping[str, float], xlim: Limits, ylim: Limits, projection: Any
) -> tuple[Cells, np.ndarray, dict[str, float]] | None:
    """Return the map of a mesh, the indices of the values that it shows, and where it was cut.

    ``cut`` and the last result map an axis, "x", "y" or "z", to a level. Returns None if the cells
    cover no area, like those of a line or of a wall that is seen edge on.
    """
    flat, ids, normal, where = _polygons(place, cut)
    position = np.full(place.count, -1)
    position[place.ids] = np.arange(len(place.ids))
    rows, corners, points = position[ids], flat.corners(), flat.points
    plane = [index for index in range(3) if index != normal]
    is_smooth = place.location != CELL
    is_shown = (rows[corners] >= 0).all(axis=1) if is_smooth else rows >= 0
    globe = globe_of(
        _coordinate(flat, 0, points[:, 0]), _coordinate(flat, 1, points[:, 1]), projection, xlim
    )
    if globe is not None:
        lon, lat = globe.wrap_longitude(points[:, 0]), points[:, 1]
        if projection is not None:  # the limits are in degrees, and so choose cells
            is_shown &= (within(lon, xlim) & within(lat, ylim))[corners].any(axis=1)
            xlim = ylim = None
        points = np.column_stack([*globe.project(lon, lat), points[:, 2]])
        is_shown &= ~globe.crosses_seam(np.ptp(points[corners, :2], axis=1).max(axis=1))
    # The areas as they appear in the plane, against the true ones.
    seen = replace(flat, points=points * np.isin(range(3), plane), axes={}).areas()
    if seen[is_shown].sum() <= 0.01 * replace(flat, axes={}).areas()[is_shown].sum():
        return None
    order = np.flatnonzero(is_shown)
    order = order[np.argsort(points[corners[order, 0], normal], kind="stable")]  # back to front
    used, corners = np.unique(corners[order], return_inverse=True)
    needed, rows = np.unique(rows[used if is_smooth else order], return_inverse=True)
    across, up = (_coordinate(flat, index, points[used, index]) for index in plane)
    shape = Cells(
        across, up, xlim, ylim, corners.reshape(len(order), -1), rows, is_smooth, globe=globe
    )
    return shape, needed, where


def _coordinate(mesh: Mesh, index: int, values: np.ndarray) -> xr.DataArray:
    """Return ``values`` with the name and the attributes of the mesh's axis ``index``."""
    like = mesh.axes.get(AXES[index], xr.DataArray(name=AXES[index]))
    return xr.DataArray(values, name=like.name, attrs=like.attrs)


def _polygons(
    place: MeshLocation, cut: Mapping[str, float]
) -> tuple[Mesh, np.ndarray, int, dict[str, float]]:
    """Reduce a mesh to polygons: its own, its surface, or a slice through its volume.

    Returns the polygons; the mesh's cell for each polygon, or its point for each vertex; the index
    of the axis that is looked along; and the level of the slice, if the mesh is over one cell
    thick.
    """
    mesh = place.mesh
    where: dict[str, float] = {}
    asked = [AXES.index(axis) for axis in cut]
    if mesh.is_polygons:
        normal = asked[0] if asked else _thinnest_axis(mesh.points)
        return mesh, np.arange(place.count), normal, where
    grid = mesh.as_grid("Drawing a mesh")
    grid.cell_data[CELL] = np.arange(grid.n_cells)
    centres = np.asarray(grid.cell_centers().points, float)
    normal = asked[0] if asked else _thinnest_axis(centres)
    if grid.GetMaxSpatialDimension() < 3:
        surface = grid.extract_surface(algorithm="dataset_surface")
    else:
        taken = (centres if place.location == CELL else mesh.points)[place.ids, normal]
        level = float(next(iter(cut.values()), (taken.min() + taken.max()) / 2))
        low, high = grid.bounds[2 * normal : 2 * normal + 2]
        if not low <= level <= high:
            raise ValueError(f"{AXES[normal]} = {level} is outside the mesh: {low:g} to {high:g}.")
        nudged = level + _CUT_OFFSET * (high - low) * (1 if level < high else -1)
        surface = grid.slice(AXES[normal], origin=[nudged] * 3)
        if np.ptp(centres[:, normal]) > 1e-3 * (high - low):  # more than one cell thick
            where = {AXES[normal]: level}
    if surface.n_strips:
        surface = surface.triangulate()
    offsets, connectivity = cell_array_lists(surface.GetPolys())
    flat = Mesh(np.array(surface.points), offsets, connectivity, np.zeros(len(offsets) - 1))
    if place.location == CELL:
        ids = np.array(surface.cell_data.get(CELL, []), int)[surface.n_verts + surface.n_lines :]
    else:
        ids = scipy.spatial.KDTree(mesh.points).query(flat.points)[1]
    return flat, ids, normal, where


def _thinnest_axis(points: np.ndarray) -> int:
    """Return the index of the axis along which the points (n, 3) extend least; z wins a tie."""
    return 2 - int(np.argmin(np.ptp(points, axis=0)[::-1] * [0.999, 1, 1]))

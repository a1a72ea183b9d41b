"""Writing results as VTK files, for ParaView."""

import importlib
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax import saxutils

import dask
import numpy as np
import xarray as xr

from rvmd_dask.common import progress
from rvmd_dask.common.errors import warn
from rvmd_dask.common.locations import Location
from rvmd_dask.common.path_types import PathLike
from rvmd_dask.inputs.space import axes
from rvmd_dask.inputs.space.mesh import CELL, POINT, MeshLocation, locate_on_mesh, pyvista
from rvmd_dask.results.result import Part, Result, select_parts

_PURPOSE = "Writing VTK files"
_HIDDEN_CELL = 32  # the bit of vtkGhostType that hides a cell
_STEP_FILE = r"step-\d+\.vtu"


def to_vtk(
    result: Result,
    path: PathLike,
    var: str | Sequence[str] | None,
    add_mean: bool,
    overwrite: bool,
    analytic: Callable[[Result], np.ndarray],
) -> None:
    """Write the modes to a .vtu file, or their sum at each time to a .pvd series.

    ``analytic`` returns c + i H(c), with H the Hilbert transform, which a variable with a
    quadrature pattern needs. All files are written to a temporary directory and then moved.
    """
    target = _checked_target(path, overwrite)
    parts = select_parts(result.parts, var)
    writer = _GridWriter(result, parts)
    loaded = dask.compute(
        *((part.complex_phi.transpose("mode", ...), part.mean, part.weight) for part in parts)
    )
    writer.hide_cells([mean for _, mean, _ in loaded])
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        prefix=f"{target.name}.partial-", dir=target.parent, ignore_cleanup_errors=True
    ) as directory:
        draft = Path(directory)
        if target.suffix == ".vtu":
            _write_modes(result, writer, parts, loaded, draft / target.name)
        else:
            series = [
                result.coefficient if p.quadrature is None else analytic(result) for p in parts
            ]
            _write_series(result, writer, parts, loaded, series, add_mean, draft / target.name)
            if (steps := _steps_directory(target)).exists():
                os.rename(steps, draft / "replaced")
            os.rename(draft / steps.name, steps)
        os.replace(draft / target.name, target)


def _steps_directory(series: Path) -> Path:
    return series.with_name(f"{series.stem}-steps")


def _checked_target(path: PathLike, overwrite: bool) -> Path:
    """Return the resolved path, and raise if it cannot be written or must not be replaced."""
    place = Location.of(path)
    target = Path(os.path.realpath(place.path))
    if not place.is_local or target.suffix not in (".vtu", ".pvd") or target.is_dir():
        raise ValueError(
            f"Cannot write {place}. Name a local file: .vtu for the modes, or .pvd for their sum "
            "as a time series."
        )
    steps = _steps_directory(target)
    is_series = target.suffix == ".pvd"
    for each in [target, steps] if is_series else [target]:
        if each.exists() and not overwrite:
            raise ValueError(f"{each} exists. Use overwrite=True (--overwrite) to replace it.")
    if is_series and steps.exists():
        has_only_steps = steps.is_dir() and all(
            re.fullmatch(_STEP_FILE, n) for n in os.listdir(steps)
        )
        if not has_only_steps:
            raise ValueError(f"{steps} holds other files than steps, so it is not replaced.")
    return target


def _write_modes(
    result: Result, writer: "_GridWriter", parts: list[Part], loaded: Any, file: Path
) -> None:
    """Write an array per mode, the time mean and the weights of each variable to one file.

    ``loaded`` holds the computed (φ, mean, weight) of each of the ``parts``.
    """
    digits = len(str(result.labels.max()))
    for part, (phi, mean, weight) in zip(parts, loaded, strict=True):
        for row, label in enumerate(result.labels):
            is_active = part is parts[0] and row == result.shares.argmax()
            writer.add_array(f"phi{part.suffix}_{label:0{digits}}", phi[row], is_active)
        writer.add_array(f"time_mean{part.suffix}", mean)
        if weight is not None:
            first_component = {
                d: 0 for d in mean.dims if axes.is_component(mean, d) and d not in weight.dims
            }
            writer.add_array(
                f"spatial_weight{part.suffix}", weight.broadcast_like(mean.isel(first_component))
            )
    for name in ("mode", "frequency", "energy"):
        writer.grid.field_data[name] = result.rows(name)
    writer.save(file)


def _write_series(
    result: Result,
    writer: "_GridWriter",
    parts: list[Part],
    loaded: Any,
    series: list[np.ndarray],
    add_mean: bool,
    file: Path,
) -> None:
    """Write the sum of the modes to a .vtu file per snapshot, and list those in a .pvd file.

    ``loaded`` holds the computed (φ, mean, weight) of each of the ``parts``, and ``series`` its
    coefficients, of shape (K, T).
    """
    if result.time.runs > 1:
        choice = {result.time.run_dim: 0}
        raise ValueError(f"A time series is of one run. Select it: modes.isel({choice}).")
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    entries = ElementTree.SubElement(root, "Collection")
    steps = _steps_directory(file)
    steps.mkdir()
    times = result.numeric_times[0].tolist()
    with progress.bar(None, "writing", iterable=times, unit="step") as pending:
        for index, time in enumerate(pending):
            for part, (phi, mean, _), c in zip(parts, loaded, series, strict=True):
                values = np.tensordot(part.scale * c[:, index], phi.values, 1)
                field = phi[0].copy(data=values if part.quadrature is None else values.real)
                field = field + mean.variable if add_mean else field
                writer.add_array(part.name or "data", field, is_active=part is parts[0])
            name = f"step-{index:0{len(str(len(times)))}}.vtu"
            writer.save(steps / name, is_step=True)
            ElementTree.SubElement(
                entries, "DataSet", timestep=repr(time), file=f"{steps.name}/{name}"
            )
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(file, "utf-8", xml_declaration=True)


class _GridWriter:
    """A VTK unstructured grid for the variables' mesh, grid or points, and the arrays on it."""

    def __init__(self, result: Result, parts: list[Part]) -> None:
        self._pyvista = pyvista(_PURPOSE)
        self._mesh = result.mesh
        self._places: dict[Any, MeshLocation | None] = {}
        places = [self._place(part.mean) for part in parts]
        if len({frozenset(_spatial_dims(part.mean)) for part in parts}) > 1 and not all(places):
            raise ValueError("The variables lie on different grids. Export each with var (--var).")
        first = parts[0].mean
        self._dims = [places[0].dim] if places[0] else _spatial_dims(first)
        self._order: dict[Any, np.ndarray] = {}  # the indexer that sorts the longitudes
        self.grid = (
            places[0].mesh.as_grid(_PURPOSE) if places[0] else self._grid_from_coordinates(first)
        )
        east = places[0].mesh.axes.get("x") if places[0] else axes.axes_of(first).get("x")
        self._is_geographic = east is not None and axes.angle_of(east.name, east.attrs) == "x"

    def _place(self, array: xr.DataArray) -> MeshLocation | None:
        """Return the position of ``array`` on the result's mesh, or None if it lies on none."""
        if (key := frozenset(_spatial_dims(array))) not in self._places:
            self._places[key] = locate_on_mesh(array, self._mesh)
        return self._places[key]

    def _grid_from_coordinates(self, array: xr.DataArray) -> Any:
        """Build a structured grid, or a cloud of scattered points, from the coordinates.

        Dimensions without a spatial coordinate take the axes that are free, the last one first.
        """
        found = axes.axes_of(array)
        if (east := found.get("x")) is not None and axes.angle_of(east.name, east.attrs):
            found["x"] = east.copy(data=axes.as_region(axes.in_degrees(east)))
            if "y" in found:
                found["y"] = found["y"].copy(data=axes.in_degrees(found["y"]))
            if east.dims == (east.name,):
                self._order = {east.name: np.argsort(found["x"].values, kind="stable")}
                found["x"] = found["x"].isel(self._order)
        unmapped_dims = [
            d for d in self._dims if all(d not in each.dims for each in found.values())
        ]
        free_axes = [axis for axis in "xyz" if axis not in found]
        if len(self._dims) > 3 or len(unmapped_dims) > len(free_axes):
            raise ValueError(f"VTK has three dimensions, not all of {self._dims}. Select first.")
        for axis, dim in zip(free_axes, unmapped_dims[::-1], strict=False):
            is_number = array[dim].dtype.kind in "iuf"
            found[axis] = array[dim] if is_number else array[dim].copy(data=range(array.sizes[dim]))
        sizes = {dim: array.sizes[dim] for dim in self._dims}
        zero = xr.DataArray(0.0)
        points = np.column_stack(
            [found.get(axis, zero).variable.set_dims(sizes).values.ravel() for axis in "xyz"]
        ).astype(float)
        is_scattered = len(sizes) == 1 and np.count_nonzero(np.ptp(points, axis=0)) > 1
        if is_scattered or not sizes:
            if "cell" in sizes and "volume" in array.coords:
                warn("The result has lost its mesh, so the cells' centres are written as points.")
            return self._pyvista.PolyData(points).cast_to_unstructured_grid()
        grid = self._pyvista.StructuredGrid()
        grid.points = points
        grid.dimensions = [*reversed(sizes.values()), 1, 1][:3]  # VTK's first axis runs fastest
        return grid.cast_to_unstructured_grid()

    def hide_cells(self, means: list[xr.DataArray]) -> None:
        """Hide the cells that all variables mask, and those that span over 180° of longitude.

        ParaView would paint the first yellow, and smear the second across the map.
        """
        grid = self.grid
        is_hidden = np.ones(grid.n_cells, bool)
        corners, starts = grid.cell_connectivity, np.asarray(grid.cell_offsets)[:-1]
        for mean in means:
            place = self._place(mean)
            grid_dims = [place.dim] if place else self._dims
            has_data = mean.notnull().any(set(mean.dims) - set(grid_dims))
            location, values = self._flatten(has_data)
            is_masked = values[:, 0] != 1
            if location == POINT:  # a cell is masked if any of its corners is
                is_masked = np.logical_or.reduceat(is_masked[corners], starts)
            is_hidden &= is_masked
        if self._is_geographic:
            lon = grid.points[corners, 0]
            is_hidden |= np.maximum.reduceat(lon, starts) - np.minimum.reduceat(lon, starts) > 180
        if is_hidden.any():
            grid.cell_data.set_array(_HIDDEN_CELL * is_hidden.astype("u1"), "vtkGhostType")

    def add_array(self, name: str, array: xr.DataArray, is_active: bool = False) -> None:
        """Add ``array`` to the grid, split into real and imaginary parts and into layers.

        ParaView colours by the active array when it opens the file.
        """
        if array.dtype.kind == "c":
            self.add_array(f"{name}_real", array.real, is_active)
            self.add_array(f"{name}_imag", array.imag)
            return
        place = self._place(array)
        if place and (layers := [d for d in _spatial_dims(array) if d != place.dim]):
            for index in range(array.sizes[layers[0]]):
                layer = array.isel({layers[0]: index})
                self.add_array(f"{name}_{layers[0]}_{index}", layer, is_active and not index)
            return
        location, values = self._flatten(array)
        arrays = self.grid.cell_data if location == CELL else self.grid.point_data
        arrays.set_array(values[:, 0] if values.shape[1] == 1 else values, _escape_xml(name))
        if is_active and values.shape[1] <= 4:  # more components cannot be VTK's scalars
            arrays.active_scalars_name = _escape_xml(name)

    def _flatten(self, array: xr.DataArray) -> tuple[str, np.ndarray]:
        """Return CELL or POINT, and the values with a row for each cell or point of the grid.

        The columns are the components. Cells or points of a mesh that the array lacks are NaN.
        """
        place = self._place(array)
        dims = [place.dim] if place else self._dims
        values = array.isel(self._order).transpose(*dims, ...).values
        values = values.reshape(int(np.prod(values.shape[: len(dims)])), -1)
        if values.shape[1] == 2:  # ParaView's vectors have three components
            values = np.c_[values, np.zeros(len(values))]
        if not place:
            return POINT, values
        whole = np.full((place.count, values.shape[1]), np.nan)
        whole[place.ids] = values
        return place.location, whole

    def save(self, file: Path, is_step: bool = False) -> None:
        """Write the grid. Each step of a series repeats the mesh, and so gets the fastest codec."""
        writer = importlib.import_module("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridWriter()
        writer.SetInputData(self.grid)
        writer.SetFileName(str(file))
        writer.SetCompressionLevel(1)
        if is_step:
            writer.SetCompressorTypeToLZ4()
            writer.EncodeAppendedDataOff()
        with self._pyvista.VtkErrorCatcher(raise_errors=True, send_to_logging=False):
            if not writer.Write():
                raise OSError(f"Cannot write {file}. Check the free space there.")


def _escape_xml(name: str) -> str:
    """Escape an array's name, which VTK writes into its XML as it is."""
    escaped = saxutils.escape(re.sub(r"[\0-\x1f]", " ", name), {'"': "&quot;"})
    return escaped.encode("ascii", "xmlcharrefreplace").decode()


def _spatial_dims(array: xr.DataArray) -> list[Any]:
    return [dim for dim in array.dims if not axes.is_component(array, dim)]

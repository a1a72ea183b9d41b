"""``open_snapshots``: files of any supported kind as one lazy Dataset."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common import checks
from rvmd_dask.common.errors import warn
from rvmd_dask.common.path_types import PathLike, StorageOptions
from rvmd_dask.engine import internals
from rvmd_dask.inputs.provenance import Provenance
from rvmd_dask.inputs.space.topology import mesh_variables, with_mesh_kept
from rvmd_dask.inputs.time.decoding import without_unwritten_end
from rvmd_dask.inputs.time.marks import DECODED
from rvmd_dask.inputs.time.time_axis import time_axis as build_time_axis
from rvmd_dask.inputs.time.time_dimension import (
    NoTimeDimension,
    TimeDimension,
    find_time_dimension,
    oldest_first,
)
from rvmd_dask.io.readers import datasets, subsets
from rvmd_dask.io.readers.dispatch import locate, read_all
from rvmd_dask.io.readers.formats import open_by_format
from rvmd_dask.io.readers.reader_options import ReaderOptions


def open_snapshots(
    paths: PathLike | Sequence[PathLike],
    *,
    var: str | Sequence[str] | None = None,
    group: str | None = None,
    dim: str | None = None,
    time_axis: int | None = None,
    time_column: int | str | None = None,
    dt: float | None = None,
    time: slice | None = None,
    isel: Mapping[str, Any] | None = None,
    shape: Sequence[int] | None = None,
    order: str | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Open files of snapshots as one Dataset, which is lazy where the format allows.

    They may be Zarr, NetCDF, GRIB, HDF5, MATLAB, ``.npy`` or ``.npz``; text tables of probes or
    of points; an OpenFOAM case, VTK, Exodus, XDMF, EnSight or Nek5000; images, video or sound; or
    whatever an xarray back end opens.

    Args:
        paths: A path, fsspec URL or glob, or several. Files are ordered by their times, or
            else naturally by name.
        var: The variable or variables to keep. ``decompose`` passes over none of them.
        group: The group of a NetCDF file or Zarr store, if several hold data.
        dim: The time dimension of Zarr or NetCDF data, if it cannot be found.
        time_axis: Which axis of a bare array is time. Several files of bare arrays without
            it are one snapshot each.
        time_column: Which column of a table holds the times, by name or position from 0;
            ``"none"`` if none does.
        dt: The time step. It replaces any times in the files.
        time: The span to keep, as ``slice(start, stop)`` in numbers or dates; both are included.
        isel: The positions to keep along any dimensions, as in ``Dataset.isel``.
        shape: Of one snapshot, if the files hold its points in one row or column.
        order: In which they are listed: ``"C"`` if the last index runs fastest, as in NumPy, or
            ``"F"`` if the first does, as in MATLAB.
        storage_options: For fsspec, to reach URLs.
    """
    internals.require_graphs()
    names = [var] if isinstance(var, str) else list(var or [])
    step = None if dt is None else checks.number("dt", dt)
    sizes = subsets.checked_shape(shape, order)
    files, provenance = locate(paths, storage_options), Provenance()
    options = ReaderOptions(
        names, group, dim, time_axis, time_column, step, time, sizes, provenance
    )
    result = open_by_format(files[0], names, functools.partial(read_all, files, options))
    whole = data = result.data
    is_any_data = not whole.data_vars.keys().isdisjoint(names)
    if unknown := [name for name in names if name not in whole.variables or not is_any_data]:
        whole.close()
        raise ValueError(
            f"There is no variable {unknown[0]!r}. Choose from {list(whole.data_vars)}."
        )
    is_result = "format_version" in whole.attrs and "time_dim" in whole.attrs
    time_dim: TimeDimension | None = TimeDimension(
        "time", "time" if "time" in data.coords else None, ""
    )
    if not result.is_stepwise:
        try:
            data = without_unwritten_end(data)
            data, time_dim = find_time_dimension(
                data, dim, spared=list(data) if is_result else names
            )
        except NoTimeDimension:  # decompose may yet be told
            if (step, time, sizes) != (None, None, None):
                raise
            time_dim = None
    if result.needs_chunks:
        data = datasets.chunk_variables(data, time_dim and time_dim.dim)
    if time_dim is not None and not result.is_stepwise:
        if step is not None and not is_result:
            data, time_dim = _with_time_step(oldest_first(data, time_dim), time_dim, step, dim)
        data = subsets.during(data, time, time_dim)
    if step is not None:
        provenance.time = "as dt says"
    if time_dim is not None and sizes is not None:
        data, provenance.space = (
            subsets.reshape_snapshots(data, time_dim.dim, sizes, order),
            "as shape says",
        )
    if names:
        provenance.named = [name for name in names if name in whole.data_vars]
        data = _select_variables(data, provenance.named, time_dim)
    data = with_mesh_kept(subsets.select_positions(data, isel))
    if data is not whole:
        data.set_close(whole.close)
    provenance.attach(data)
    return data


def _with_time_step(
    data: xr.Dataset, time_dim: TimeDimension, step: float, dim: str | None
) -> tuple[xr.Dataset, TimeDimension]:
    name = time_dim.coordinate
    if name is not None and not _is_evenly_spaced(data, time_dim):
        warn(f"dt replaces {name!r}, which is not evenly spaced. The frequencies assume it is.")
    if name is not None and DECODED in data[name].attrs and name != dim:
        data, name = data.drop_vars([name]), None
    name = name or time_dim.dim
    times = time_dim.dim, step * np.arange(data.sizes[time_dim.dim])
    return data.assign_coords({name: times}), TimeDimension(time_dim.dim, name, time_dim.reason)


def _is_evenly_spaced(data: xr.Dataset, time_dim: TimeDimension) -> bool:
    try:
        return build_time_axis(data, time_dim).spacing == "even"
    except ValueError:
        return False


def _select_variables(
    data: xr.Dataset, names: list[str], time_dim: TimeDimension | None
) -> xr.Dataset:
    chosen = data[names].assign_coords(mesh_variables(data))
    # Without the times, the only dimension of a static variable would pass for them.
    if time_dim is not None and time_dim.coordinate is not None and len(chosen.dims) == 1:
        chosen = chosen.assign_coords({time_dim.coordinate: data[time_dim.coordinate].variable})
    chosen.encoding = data.encoding
    return chosen

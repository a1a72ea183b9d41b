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
from rvmd_dask.inputs.time.time_axis import time_axis as axis_of
from rvmd_dask.inputs.time.time_dimension import (
    NoTimeDimension,
    TimeDimension,
    find_time_dimension,
    oldest_first,
)
from rvmd_dask.io.readers import datasets, subsets
from rvmd_dask.io.readers.dispatch import locate, read_all
from rvmd_dask.io.readers.formats import opened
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
    found = opened(files[0], names, functools.partial(read_all, files, options))
    whole = data = found.data
    is_any_data = not whole.data_vars.keys().isdisjoint(names)
    if unknown := [name for name in names if name not in whole.variables or not is_any_data]:
        whole.close()
        raise ValueError(
            f"There is no variable {unknown[0]!r}. Choose from {list(whole.data_vars)}."
        )
    is_result = "format_version" in whole.attrs and "time_dim" in whole.attrs
    clock: TimeDimension | None = TimeDimension(
        "time", "time" if "time" in data.coords else None, ""
    )
    if not found.is_stepwise:
        try:
            data = without_unwritten_end(data)
            data, clock = find_time_dimension(data, dim, spared=list(data) if is_result else names)
        except NoTimeDimension:  # decompose may yet be told
            if (step, time, sizes) != (None, None, None):
                raise
            clock = None
    if found.needs_chunks:
        data = datasets.in_chunks(data, clock and clock.dim)
    if clock is not None and not found.is_stepwise:
        if step is not None and not is_result:
            data, clock = _with_step(oldest_first(data, clock), clock, step, dim)
        data = subsets.during(data, time, clock)
    if step is not None:
        provenance.time = "as dt says"
    if clock is not None and sizes is not None:
        data, provenance.space = subsets.in_shape(data, clock.dim, sizes, order), "as shape says"
    if names:
        provenance.named = [name for name in names if name in whole.data_vars]
        data = _only(data, provenance.named, clock)
    data = with_mesh_kept(subsets.at_positions(data, isel))
    if data is not whole:
        data.set_close(whole.close)
    provenance.attach(data)
    return data


def _with_step(
    data: xr.Dataset, clock: TimeDimension, step: float, dim: str | None
) -> tuple[xr.Dataset, TimeDimension]:
    name = clock.coordinate
    if name is not None and not _is_even(data, clock):
        warn(f"dt replaces {name!r}, which is not evenly spaced. The frequencies assume it is.")
    if name is not None and DECODED in data[name].attrs and name != dim:
        data, name = data.drop_vars([name]), None
    name = name or clock.dim
    times = clock.dim, step * np.arange(data.sizes[clock.dim])
    return data.assign_coords({name: times}), TimeDimension(clock.dim, name, clock.reason)


def _is_even(data: xr.Dataset, clock: TimeDimension) -> bool:
    try:
        return axis_of(data, clock).spacing == "even"
    except ValueError:
        return False


def _only(data: xr.Dataset, names: list[str], clock: TimeDimension | None) -> xr.Dataset:
    chosen = data[names].assign_coords(mesh_variables(data))
    # Without the times, the only dimension of a static variable would pass for them.
    if clock is not None and clock.coordinate is not None and len(chosen.dims) == 1:
        chosen = chosen.assign_coords({clock.coordinate: data[clock.coordinate].variable})
    chosen.encoding = data.encoding
    return chosen

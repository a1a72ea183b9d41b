"""``open_snapshots``: files of any supported kind as one lazy Dataset."""

import contextlib
import functools
import glob
import os
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from rvmd_dask import checks
from rvmd_dask._typing import PathLike, StorageOptions
from rvmd_dask.errors import warn
from rvmd_dask.inputs.selection import NAMED
from rvmd_dask.inputs.space.topology import mesh_variables, with_mesh_kept
from rvmd_dask.inputs.time.clocks import with_clock, without_unwritten_end
from rvmd_dask.inputs.time.time_axis import time_axis as axis_of
from rvmd_dask.inputs.time.time_dimension import DECODED, find_time
from rvmd_dask.io.readers import arrays, combine, datasets, hierarchy, subsets
from rvmd_dask.io.readers.formats import ZARR_METADATA, Format, Unusable, identify
from rvmd_dask.io.readers.text import probe_tables
from rvmd_dask.io.readers.text.point_tables import open_point_tables
from rvmd_dask.io.readers.vtk.cases import open_meshes
from rvmd_dask.io.readers.wishes import Wishes
from rvmd_dask.locations import Location, without_secrets
from rvmd_dask.retrying import may_pass, retried

T = TypeVar("T")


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
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Open files of snapshots as one Dataset, which is lazy where the format allows.

    They may be Zarr, NetCDF, HDF5, MATLAB, ``.npy``, text tables of probes or of points, an
    OpenFOAM case, VTK, XDMF, EnSight or Nek5000, or whatever an xarray back end opens.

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
        storage_options: For fsspec, to reach URLs.
    """
    names = [var] if isinstance(var, str) else list(var or [])
    step = None if dt is None else checks.number("dt", dt)
    files = locate(paths, storage_options)
    wishes = Wishes(names, group, dim, time_axis, time_column, step, time, len(files) > 1)
    first, is_stepwise = _opened(files[0], functools.partial(_read_first, files, wishes))
    whole = first if is_stepwise else _joined(first, files, wishes)
    is_any_data = not whole.data_vars.keys().isdisjoint(names)
    if unknown := [name for name in names if name not in whole.variables or not is_any_data]:
        raise ValueError(
            f"There is no variable {unknown[0]!r}. Choose from {list(whole.data_vars)}."
        )
    is_result = "format_version" in whole.attrs and "time_dim" in whole.attrs
    data = whole
    if not is_stepwise:
        data = subsets.during(data if is_result else _with_times(data, dim, step, names), time, dim)
    if names:
        data = _only(data, [name for name in names if name in whole.data_vars], dim)
    data = with_mesh_kept(subsets.at_positions(data, isel))
    if data is not whole:
        data.set_close(whole.close)
    return data


def _read_first(files: list[Location], wishes: Wishes, kind: Format) -> tuple[xr.Dataset, bool]:
    """The first file; or all of them, and True, if they are the steps of one series."""
    steps = _read_steps(files, wishes, kind)
    return (_read(files[0], wishes, kind), False) if steps is None else (steps, True)


def _read_steps(files: list[Location], wishes: Wishes, kind: Format) -> xr.Dataset | None:
    """For the formats that hold a snapshot at a time, and choose their times themselves."""
    is_plain = wishes.group is None and wishes.time_axis is None
    if kind is Format.MESH:
        if not is_plain or wishes.time_column is not None:
            raise Unusable(f"{files[0]} is a mesh. Leave out group, time_axis and time_column.")
        return open_meshes(files, wishes)
    return open_point_tables(files, wishes) if kind is Format.TEXT and is_plain else None


def _joined(first: xr.Dataset, files: list[Location], wishes: Wishes) -> xr.Dataset:
    others = [_opened(file, functools.partial(_read, file, wishes)) for file in files[1:]]
    return combine.along_time([first, *others], files, wishes.dim) if others else first


def _with_times(
    data: xr.Dataset, dim: str | None, step: float | None, names: list[str]
) -> xr.Dataset:
    data = without_unwritten_end(data)
    timed = with_clock(data, dim)
    if not set(names) <= timed.data_vars.keys():  # what was asked for is data, whatever it holds
        timed = data
    if step is None:
        return timed
    time, clock = find_time(timed, dim)
    if clock is not None and not _is_even(timed, clock):
        warn(f"dt replaces {clock!r}, which is not evenly spaced. The frequencies assume it is.")
    if clock is not None and DECODED in timed[clock].attrs and clock != dim:
        timed, clock = timed.drop_vars([clock]), None
    return timed.assign_coords({clock or time: (time, step * np.arange(timed.sizes[time]))})


def _only(data: xr.Dataset, names: list[str], dim: str | None) -> xr.Dataset:
    chosen = data[names].assign_coords(mesh_variables(data))
    with contextlib.suppress(ValueError):
        # Without the times, the only dimension of a static variable would pass for them.
        if (clock := find_time(data, dim)[1]) is not None and len(chosen.dims) == 1:
            chosen = chosen.assign_coords({clock: data[clock].variable})
    chosen.encoding = data.encoding | {NAMED: names}
    return chosen


def _is_even(data: xr.Dataset, clock: Hashable) -> bool:
    try:
        return axis_of(data, clock).spacing == "even"
    except ValueError:
        return False


def locate(paths: PathLike | Sequence[PathLike], storage_options: StorageOptions) -> list[Location]:
    files = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        place = Location.of(path, storage_options)
        # Over HTTP a directory has no existence of its own.
        if place.exists() or any((place / name).exists() for name in ZARR_METADATA):
            files.append(place)
        elif glob.has_magic(without_secrets(place.path)) and (matches := place.fs.glob(place.path)):
            files += map(place.at, matches)
        else:
            raise FileNotFoundError(f"{place} does not exist, or matches no file. Check the path.")
    if not files:
        raise ValueError("No input was given.")
    return sorted(files, key=_natural_order)


def _natural_order(file: Location) -> list[str | float]:
    pieces = re.split(r"(\d+(?:\.\d+)?)", file.path)
    return [float(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _read(file: Location, wishes: Wishes, kind: Format) -> xr.Dataset:
    names, time_axis = wishes.names, wishes.time_axis
    if kind is Format.MESH:
        raise Unusable(f"{file} is a mesh, unlike the files before it. Narrow the glob.")
    if wishes.group is not None and kind not in hierarchy.FORMATS:
        cure = "Name an array's path with var" if kind is Format.HDF5 else "Leave out group"
        raise Unusable(f"{file} is {kind.value}, and has no groups with named dimensions. {cure}.")
    if kind is Format.TEXT:
        return probe_tables.open_table(file, names, time_axis, wishes.time_column)
    if wishes.time_column is not None:
        raise Unusable(f"{file} is {kind.value}, not a table. Leave out time_column.")
    if kind in hierarchy.FORMATS:
        if (
            data := hierarchy.open_chosen(file, kind, wishes.group, names, wishes.dim, time_axis)
        ) is not None:
            return data
        kind = Format.HDF5
    if kind in arrays.READERS:
        found = arrays.READERS[kind](file, names)
        return arrays.labelled(file, found, names, time_axis, wishes.is_one_of_many)
    if time_axis is not None:
        raise Unusable(f"{file} names its dimensions. Use dim (--dim), not time_axis.")
    return datasets.open_labelled(file, kind)


def _opened(file: Location, read: Callable[[Format], T]) -> T:
    kind = None

    def attempt() -> T:
        nonlocal kind
        kind = identify(file)
        return read(kind)

    try:
        return attempt() if file.is_local else retried(attempt)
    except (Unusable, ImportError, PermissionError):
        raise
    except Exception as error:  # each library has its own
        # HDF5 and SciPy report damage as a plain OSError without a number.
        if may_pass(error) and not (file.is_local and getattr(error, "errno", 0) is None):
            error.add_note(f"While opening {file}.")
            raise
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        cure = "If it is truncated or damaged, copy or write it again."
        if kind in (Format.GRIB, Format.OTHER):
            cure = (
                "If its back end needs options, open it with xarray, and call data.rvmd.decompose."
            )
        raise ValueError(
            f"Cannot read {file}{f' as {kind.value}' if kind else ''}: {without_secrets(reason)}. "
            + cure
        ) from error

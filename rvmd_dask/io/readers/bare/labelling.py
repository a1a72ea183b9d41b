"""Choosing among bare arrays, and naming their axes ``time`` and ``dim_<position>``.

A *vector* here has at most one axis longer than 1, and a *field* has more.
"""

import math
from collections.abc import Callable

import dask
import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs.description import join_truncated
from rvmd_dask.inputs.time.marks import is_time_name
from rvmd_dask.io.readers.bare import containers, matlab
from rvmd_dask.io.readers.bare.containers import Array, Contents
from rvmd_dask.io.readers.formats import Format, open_by_format
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import order_steps
from rvmd_dask.io.readers.text.probe_tables import read_matrix

_READERS: dict[Format, Callable[[Location, list[str]], Contents]] = {
    Format.HDF5: containers.read_hdf5,
    Format.MAT73: matlab.read_mat73,
    Format.MAT5: matlab.read_mat5,
    Format.NPY: containers.read_npy,
    Format.NPZ: containers.read_npz,
    Format.ZARR_ARRAY: containers.read_zarr_array,
}
FORMATS = _READERS.keys()


def _read(file: Location, kind: Format, options: ReaderOptions) -> Contents:
    if kind is Format.TEXT:
        return Contents({"data": read_matrix(file, options)})
    return _READERS[kind](file, options.names)


def open_arrays(
    file: Location, options: ReaderOptions, kind: Format, is_only_file: bool
) -> xr.Dataset:
    """Open the chosen arrays of one file.

    One of many files gets no time dimension, unless ``time_axis`` or a vector of times gives one.
    """
    found = _read(file, kind, options)
    chosen = _select_arrays(file, found, options.names)
    axis = options.time_axis
    coords = {}
    used = list(chosen)
    if axis is not None:
        options.provenance.time = "as time_axis says"
    elif time_vector := _find_time_vector(found, chosen, options):
        name, axis, coords["time"] = time_vector
        used.append(name)
        options.provenance.time = f"{name!r} has the length of axis {axis}"
    _record_unused(found, used, options)
    has_time = is_only_file or axis is not None
    positions = {n: _time_axis(n, a.shape, axis, options) for n, a in chosen.items() if has_time}
    return _as_dataset(file, chosen, positions).assign_coords(coords)


def open_array_steps(
    files: list[Location], options: ReaderOptions, kind: Format
) -> xr.Dataset | None:
    """Open files that hold one snapshot each.

    Return None if they hold different variables, or vectors of times and so many snapshots each.
    """

    def contents(file: Location) -> Contents:
        def read(detected: Format) -> Contents:
            return _read(file, detected if detected in (*FORMATS, Format.TEXT) else kind, options)

        return open_by_format(file, read)

    first, last = contents(files[0]), contents(files[-1])
    if _all_arrays(first).keys().isdisjoint(_all_arrays(last)):
        return None
    names = options.names or _varying_names(first, last, options)
    chosen = _select_arrays(files[0], first, names)
    if _find_time_vector(first, chosen, options):
        return None
    every = [first, *map(contents, files[1:-1]), last]
    scalars = (n for n, each in first.arrays.items() if each.size == 1 and _is_time_name(n))
    time_name = next(scalars, None) if kind in (Format.HDF5, Format.NPZ) else None
    stated = [
        float(_compute(each.arrays[time_name]).item())
        if time_name and time_name in each.arrays
        else None
        for each in every
    ]
    order, times = order_steps(files, stated, options, by_folder=False)
    _record_unused(first, [*chosen, time_name or ""], options)
    steps = [_select_arrays(files[index], every[index], list(chosen)) for index in order]
    for index, step in zip(order, steps, strict=True):
        if any(step[name].shape != each.shape for name, each in chosen.items()):
            raise InputError(
                f"{files[index]} and {files[0]} do not share one grid. Narrow the glob."
            )
    like = _as_dataset(files[0], chosen, {})
    variables = {n: (("time", *like[n].dims), np.stack([s[n] for s in steps])) for n in chosen}
    return xr.Dataset(variables, times)


def _all_arrays(found: Contents) -> dict[str, Array]:
    return found.arrays | found.nested


def _compute(array: Array) -> np.ndarray:
    return dask.compute(array, scheduler="sync")[0]


def _is_time_name(path: str) -> bool:
    """Return whether an array is named like times. "T" is a temperature, "snapshots" are data."""
    base_name = path.rpartition("/")[2]
    return is_time_name(base_name) and base_name != "T" and not base_name.startswith("snapshot")


def _is_vector(shape: tuple[int, ...]) -> bool:
    return max(shape, default=1) == math.prod(shape)


def _candidate_names(found: Contents) -> list[str]:
    """Return the arrays that could be the snapshots.

    Fields come first, since the vectors and scalars beside them are their axes and parameters.
    """
    fields = [n for n, each in found.arrays.items() if not _is_vector(each.shape)]
    inner = [n for n, each in found.nested.items() if not _is_vector(each.shape)]
    if fields or (len(found.arrays) == 1 and not _is_time_name(*found.arrays)):
        return fields or list(found.arrays)
    series = [name for name, each in _all_arrays(found).items() if each.size > 1]
    return inner or [name for name in series if not _is_time_name(name)] or series


def _varying_names(first: Contents, last: Contents, options: ReaderOptions) -> list[str]:
    """Return the candidates that differ between the first file and the last.

    The others are taken for the grid. If several vary and not all are floating-point, return none,
    so that the user has to choose.
    """
    old, new = _all_arrays(first), _all_arrays(last)
    names = [name for name in _candidate_names(first) if name in new]
    if len(names) < 2:
        return names
    fixed = [n for n in names if np.array_equal(_compute(old[n]), _compute(new[n]), equal_nan=True)]
    options.provenance.passed_over |= dict.fromkeys(
        fixed, "the same in the first file and the last"
    )
    varying = [name for name in names if name not in fixed]
    are_fields = all(old[name].dtype.kind in "fc" for name in varying)
    return varying if are_fields or len(varying) == 1 else []


def _select_arrays(file: Location, found: Contents, names: list[str]) -> dict[str, Array]:
    """Return the arrays ``names``, in which a dot may stand for a slash, or the only candidate."""
    every = _all_arrays(found)
    listing = (
        join_truncated([f"{name} {each.shape}" for name, each in every.items()], most=40) or "none"
    )
    if not names and len(names := _candidate_names(found)) != 1:
        raise InputError(f"Choose the arrays of {file} with var (--var). It has: {listing}.")
    chosen = {}
    for name in names:
        spellings = name, name.removeprefix("/"), name.replace(".", "/")
        if not (paths := [each for each in spellings if each in every]):
            raise InputError(f"There is no variable {name!r} in {file}. It has: {listing}.")
        chosen[name] = every[paths[0]]
        if paths[0] in found.warnings:
            warn(found.warnings[paths[0]])
    return chosen


def _record_unused(found: Contents, used: list[str], options: ReaderOptions) -> None:
    """Record in the provenance why each array was left out, unless the user named the arrays."""
    if options.names:
        return
    for name, each in _all_arrays(found).items():
        if name not in used:
            reason = (
                "not used as the times: give dt" if _is_time_name(name) else f"shape {each.shape}"
            )
            options.provenance.passed_over.setdefault(name, reason)


def _find_time_vector(
    found: Contents, chosen: dict[str, Array], options: ReaderOptions
) -> tuple[str, int, np.ndarray] | None:
    """Find a rising vector that is named like time, and whose length fits exactly one axis.

    Return its name, that axis of the ``chosen`` arrays, and its values.
    """
    if options.names and all(_is_vector(each.shape) for each in chosen.values()):
        return None  # a vector that the user names is indexed by its samples
    for name, array in _all_arrays(found).items():
        if (
            name not in chosen
            and _is_time_name(name)
            and _is_vector(array.shape)
            and array.size > 1
        ):
            axes = {tuple(np.flatnonzero(np.equal(a.shape, array.size))) for a in chosen.values()}
            if len(axes) == 1 and len(axis := axes.pop()) == 1 and array.dtype.kind in "iuf":
                times = _compute(array).ravel()
                if np.all(times[1:] > times[:-1]):
                    return name, int(axis[0]), times
    return None


def _time_axis(name: str, shape: tuple[int, ...], axis: int | None, options: ReaderOptions) -> int:
    """Return the time axis of an array: ``axis`` if given, or else the one that shapes imply."""
    if axis is None and shape and _is_vector(shape):
        options.provenance.time = "a single series"
        return shape.index(max(shape))
    points = math.prod(options.shape or (0,))
    if axis is None and len(shape) == 2 and shape.count(points) == 1:
        options.provenance.time = "the other axis has the points of shape"
        return 1 - shape.index(points)
    if not isinstance(axis, int | np.integer) or not -len(shape) <= axis < len(shape):
        raise InputError(
            f"Say which axis of {name!r}, of shape {shape}, is time: time_axis (--time-axis) "
            f"from 0 to {len(shape) - 1}."
        )
    return axis


def _as_dataset(file: Location, chosen: dict[str, Array], times: dict[str, int]) -> xr.Dataset:
    """Name the axes of the arrays, given the time axis of each in ``times``.

    An axis whose length differs from that in an earlier array gets the array's name as a suffix.
    """
    variables: dict[str, xr.Variable] = {}
    sizes: dict[str, int] = {}
    for name, array in chosen.items():
        dims = [f"dim_{axis}" for axis in range(array.ndim)]
        if name in times:
            dims[times[name]] = "time"
        for axis, size in enumerate(array.shape):
            if sizes.setdefault(dims[axis], size) != size:
                if dims[axis] == "time":
                    listing = ", ".join(f"{n} {each.shape}" for n, each in chosen.items())
                    raise InputError(
                        f"The arrays of {file} differ in length along time: {listing}."
                    )
                dims[axis] += "_" + name.replace("/", "_")
        variables[name] = xr.Variable(dims, array)
    return xr.Dataset(variables)

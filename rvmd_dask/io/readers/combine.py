"""Joining the Datasets of several files, along time and by variable."""

import itertools
from collections.abc import Hashable, Sequence
from contextlib import ExitStack

import numpy as np
import xarray as xr

from rvmd_dask.common import units
from rvmd_dask.common.errors import InputError, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import validity
from rvmd_dask.inputs.space.axes import axis_of
from rvmd_dask.inputs.space.topology import mesh_variables
from rvmd_dask.inputs.time.decoding import with_text_decoded
from rvmd_dask.inputs.time.marks import is_time_name, time_evidence
from rvmd_dask.inputs.time.time_dimension import find_time_dimension
from rvmd_dask.io.readers.datasets import chunk_variables
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import order_by_names
from rvmd_dask.io.readers.subsets import take_snapshots

_GRID_RTOL = 1e-6  # of the largest coordinate; allows for rounding to single precision


def join_files(
    parts: list[xr.Dataset], files: list[Location], options: ReaderOptions, is_lazy: bool
) -> tuple[xr.Dataset, Hashable | None]:
    """Concatenate the ``parts`` that have the same variables along time, and merge the results.

    ``parts`` are in the order of their ``files``' names, which is kept if they have no times.
    If each is then one snapshot, the names give the times, the options ``dt`` and ``time`` are
    applied, and the time dimension is returned too. Closing the result closes all parts.
    """
    groups: dict[frozenset[Hashable], tuple[list[xr.Dataset], list[Location]]] = {}
    for part, file in zip(parts, files, strict=True):
        members, sources = groups.setdefault(frozenset(part.data_vars), ([], []))
        members.append(part)
        sources.append(file)
    files_by_group = [sources for _, sources in groups.values()]
    try:
        results = [_concatenate(*group, options.dim, is_lazy) for group in groups.values()]
        series, dims = zip(*results, strict=True)
        _require_one_grid(series, [sources[0] for sources in files_by_group], None)
        if (time := dims[0] if len(set(dims)) == 1 else None) is not None:
            pairs = zip(series, files_by_group, strict=True)
            series = tuple(_timed_by_names(*each, time, options) for each in pairs)
        joined = xr.merge(series, join="exact", compat="override")
    except xr.AlignmentError as error:
        raise InputError(
            f"The files from {files[0]} to {files[-1]} do not share one grid and one set of "
            f"variables. Narrow the glob, or regrid them. ({error})"
        ) from error
    closing = ExitStack()
    for part in parts:
        closing.callback(part.close)
    joined.set_close(closing.close)
    return joined, time


def _timed_by_names(
    data: xr.Dataset, files: list[Location], time: Hashable, options: ReaderOptions
) -> xr.Dataset:
    chosen, coords = order_by_names(files, options)
    return take_snapshots(data, time, chosen).assign_coords(
        {time: coords["time"]} if coords else {}
    )


def _concatenate(
    parts: list[xr.Dataset], files: list[Location], dim: str | None, is_lazy: bool
) -> tuple[xr.Dataset, Hashable | None]:
    """Concatenate ``parts`` in the order of their first times.

    A scalar coordinate that differs between them gets the time dimension. That dimension is
    returned too if the parts are single snapshots without times.
    """
    parts = _with_time_dimension(list(map(with_text_decoded, parts)), dim)
    found = find_time_dimension(parts[0], dim)[1]
    time, coordinate = found.dim, found.coordinate
    if coordinate not in parts[0].coords:
        # It was decoded from other variables. That is done again once all files are joined.
        coordinate = time if time in parts[0].coords else None
    _require_one_grid(parts, files, time)
    parts = [chunk_variables(part, time) for part in parts] if is_lazy else parts
    if coordinate is not None:
        stated = parts[0][coordinate].attrs.get("units")
        for part, file in zip(parts, files, strict=True):
            if coordinate not in part.coords or part[coordinate].attrs.get("units") != stated:
                raise InputError(
                    f"{file} does not give {coordinate!r} as {files[0]} does. Leave it out."
                )
    for name in [name for name, each in parts[0].data_vars.items() if time in each.dims]:
        parts = _harmonise_attributes(parts, files, name)
    if coordinate is not None:
        parts.sort(key=lambda part: part[coordinate].values[0])
    scalars = [name for name, each in parts[0].coords.items() if not each.ndim]
    varying = [n for n in scalars if all(n in p.coords for p in parts) and _differs(parts, n)]
    joined = xr.concat(
        parts,
        time,
        data_vars="minimal",
        coords=varying or "minimal",
        compat="override",
        join="exact",
    )
    is_untimed = found.coordinate is None and 1 < len(files) == joined.sizes[time]
    # Packed dates such as 202405 may show only now that there are several.
    is_untimed = is_untimed and find_time_dimension(joined, time)[1].coordinate is None
    return joined, time if is_untimed else None


def _differs(parts: list[xr.Dataset], name: Hashable) -> bool:
    return not all(part[name].variable.equals(parts[0][name].variable) for part in parts)


def _with_time_dimension(parts: list[xr.Dataset], dim: str | None) -> list[xr.Dataset]:
    """Give a time dimension to each part that has only a scalar time, or none.

    If the start or the step of forecasts repeats from file to file, their valid time is used.
    """

    def is_time(part: xr.Dataset, name: Hashable) -> bool:
        if dim is not None:
            return name == dim
        return is_time_name(name) or (name in part.coords and bool(time_evidence(part[name])))

    def repeats(name: Hashable) -> bool:
        times = np.concatenate([np.ravel(part[name]) for part in parts if name in part.variables])
        return len(np.unique(times)) < len(times)

    def expanded(part: xr.Dataset) -> xr.Dataset:
        vectors = [*part.dims, *(name for name, each in part.coords.items() if each.ndim == 1)]
        time_vectors = [name for name in vectors if is_time(part, name)]
        scalars = [n for n, each in part.variables.items() if not each.ndim and is_time(part, n)]
        if by_valid_time and time_vectors:
            return part.swap_dims({part["valid_time"].dims[0]: "valid_time"})
        if time_vectors:
            return part
        # Prefer the valid time if that is in use, and then a scalar that is named like time.
        scalars.sort(
            key=lambda name: (by_valid_time and name != "valid_time", not is_time_name(name))
        )
        return part.set_coords(scalars[:1]).expand_dims(scalars[0] if scalars else dim or "time")

    by_valid_time = (
        dim in (None, "valid_time")
        and all({"time", "valid_time"} <= p.coords.keys() and p.valid_time.ndim < 2 for p in parts)
        and repeats("step" if "step" in parts[0].dims else "time")
        and not repeats("valid_time")
    )
    return list(map(expanded, parts))


def _require_one_grid(parts: Sequence[xr.Dataset], files: list[Location], time: Hashable) -> None:
    """Raise if a spatial coordinate or a mesh variable differs between the parts.

    xarray compares only the indexes, and would take any other coordinate from the first part.
    """
    first = parts[0]
    mesh = mesh_variables(first)
    for name, each in first.variables.items():
        is_spatial = name in mesh or axis_of(name, each.attrs)
        if not is_spatial or name in first.indexes or time in each.dims or not each.ndim:
            continue
        if each.dtype.kind not in "iuf" or (time is None and name in first.data_vars):
            continue
        reference = each.values
        tolerance = _GRID_RTOL * np.abs(reference[np.isfinite(reference)]).max(initial=0)
        for part, file in zip(parts[1:], files[1:], strict=True):
            other = part.variables.get(name)
            if other is None or other.sizes != each.sizes:
                continue  # xarray refuses other sizes
            # A copy, so that xarray does not cache the values of every file.
            other = other.copy(deep=False).transpose(*each.dims)[...]
            if not np.allclose(other.values, reference, rtol=0, atol=tolerance, equal_nan=True):
                raise InputError(
                    f"{file} and {files[0]} do not share one grid: {name!r} differs. Narrow the "
                    "glob, or regrid them."
                )


def _harmonise_attributes(
    parts: list[xr.Dataset], files: list[Location], name: Hashable
) -> list[xr.Dataset]:
    """Prepare the variable ``name`` for getting the attributes of the first file.

    Raise if its units differ. If the files mark missing values differently, turn those into NaN.
    """
    variables = [part[name].variable for part in parts]
    stated = {str(v.attrs.get("units", "")): f for v, f in zip(variables, files, strict=True)}
    unstated = stated.pop("", None)
    for one, other in itertools.pairwise(stated):
        if units.differ(one, other):
            raise InputError(
                f"{stated[one]} gives {name!r} in {one!r}, but {stated[other]} in {other!r}. "
                "Convert the files to one unit, or open them apart, convert, and use xr.concat."
            )
    if unstated and stated:
        warn(f"{unstated} gives {name!r} no units. It is taken to be in {next(iter(stated))!r}.")
    if variables[0].chunks is None or len(set(map(validity.invalid_spans, variables))) == 1:
        return parts
    return [part.assign({name: validity.mask_invalid(part[name].variable)}) for part in parts]

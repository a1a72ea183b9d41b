"""Joining files that hold other times, or other variables."""

from collections import defaultdict
from collections.abc import Hashable
from contextlib import ExitStack

import xarray as xr

from rvmd_dask.inputs.time.clocks import with_text_decoded
from rvmd_dask.inputs.time.time_dimension import TIME_NAMES, find_time, is_marked
from rvmd_dask.locations import Location


def along_time(parts: list[xr.Dataset], files: list[Location], dim: str | None) -> xr.Dataset:
    """``parts`` come in the natural order of their names, which holds if they have no times."""
    groups: dict[frozenset[Hashable], list[tuple[xr.Dataset, Location]]] = defaultdict(list)
    for part, file in zip(parts, files, strict=True):
        groups[frozenset(part.data_vars)].append((part, file))
    try:
        joined = xr.merge(
            [_concatenated(group, dim) for group in groups.values()],
            join="exact",
            compat="override",
        )
    except xr.AlignmentError as error:
        raise ValueError(
            f"The files from {files[0]} to {files[-1]} do not share one grid and one set of "
            f"variables. Narrow the glob, or regrid them. ({error})"
        ) from error
    closing = ExitStack()
    for part in parts:
        closing.callback(part.close)
    joined.set_close(closing.close)
    return joined


def _concatenated(group: list[tuple[xr.Dataset, Location]], dim: str | None) -> xr.Dataset:
    parts = [_with_time_dimension(with_text_decoded(part), dim) for part, _ in group]
    time, clock = find_time(parts[0], dim)
    if clock is not None:
        for part, (_, file) in zip(parts, group, strict=True):
            if clock not in part.coords or part[clock].attrs.get("units") != parts[0][
                clock
            ].attrs.get("units"):
                raise ValueError(
                    f"{file} does not give {clock!r} as {group[0][1]} does. Leave it out."
                )
        parts.sort(key=lambda part: part[clock].values[0])
    return xr.concat(
        parts, time, data_vars="minimal", coords="minimal", compat="override", join="exact"
    )


def _with_time_dimension(part: xr.Dataset, dim: str | None) -> xr.Dataset:
    """A file of one snapshot may have a time dimension, a scalar time, or neither."""

    def is_time(name: Hashable) -> bool:
        if dim is not None:
            return name == dim
        return str(name).lower() in TIME_NAMES or (name in part.coords and is_marked(part[name]))

    if any(map(is_time, part.dims)) or any(
        is_time(n) and c.ndim == 1 for n, c in part.coords.items()
    ):
        return part
    scalars = [name for name, each in part.variables.items() if not each.ndim and is_time(name)]
    scalars.sort(key=lambda name: str(name).lower() not in TIME_NAMES)
    return part.set_coords(scalars[:1]).expand_dims(scalars[0] if scalars else dim or "time")

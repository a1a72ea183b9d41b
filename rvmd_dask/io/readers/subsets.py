"""Taking a span of time, or a part of space, before anything is read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.time_dimension import find_time
from rvmd_dask.inputs.time.time_order import label
from rvmd_dask.io.readers.formats import Unusable


def within(times: np.ndarray, span: slice | None) -> np.ndarray:
    """The positions of the times from the start of ``span`` to its stop, both included."""
    positions = np.arange(len(times))
    if span is None:
        return positions
    if not isinstance(span, slice) or span.step is not None:
        raise Unusable(f"time must be slice(start, stop), not {span!r}. For a stride use isel.")
    ordered = xr.DataArray(positions, {"time": times}).sortby("time")
    reach = f"{label(ordered.time.values[0])} to {label(ordered.time.values[-1])}"
    try:
        if times.dtype.kind in "iuf":  # times that were stored in single precision miss their mark
            slack = 1e-2 * np.median(np.diff(ordered.time)) if len(times) > 1 else 0
            low = -np.inf if span.start is None else float(span.start) - slack
            high = np.inf if span.stop is None else float(span.stop) + slack
            chosen = positions[(low <= times) & (times <= high)]
        else:
            chosen = np.sort(ordered.sel(time=span).values)
    except (TypeError, ValueError, KeyError) as error:
        raise Unusable(
            f"{span.start}:{span.stop} is no span of times like the data's, which run from {reach}."
        ) from error
    if not len(chosen):
        raise Unusable(f"No time lies within {span.start}:{span.stop}. They run from {reach}.")
    return chosen


def during(data: xr.Dataset, span: slice | None, dim: str | None) -> xr.Dataset:
    if span is None:
        return data
    time, clock = find_time(data, dim)
    chosen = within(data[clock or time].values, span)
    is_unbroken = chosen[-1] - chosen[0] == len(chosen) - 1
    return data.isel({time: slice(chosen[0], chosen[-1] + 1) if is_unbroken else chosen})


def at_positions(data: xr.Dataset, isel: Mapping[str, Any] | None) -> xr.Dataset:
    for dim, choice in (isel or {}).items():
        if dim not in data.dims:
            sizes = {d: n for each in data.data_vars.values() for d, n in each.sizes.items()}
            raise ValueError(f"isel names {dim!r}, but the dimensions are {sizes}.")
        size = data.sizes[dim]
        try:
            data = data.isel({dim: choice})
        except IndexError as error:
            raise ValueError(f"{dim!r} has {size} positions, and none is {choice}.") from error
        if not data.sizes.get(dim, 1):
            raise ValueError(f"{choice} takes none of the {size} positions of {dim!r}.")
    return data

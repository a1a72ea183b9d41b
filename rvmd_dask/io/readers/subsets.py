"""Applying the options ``time``, ``isel`` and ``shape`` lazily, before any values are read."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common import checks
from rvmd_dask.common.errors import InputError
from rvmd_dask.inputs.time.time_dimension import TimeDimension
from rvmd_dask.inputs.time.time_order import label

WHOLE_SECOND = re.compile(r"\d:\d\d:\d\d$")


def indices_in_span(times: np.ndarray, span: slice | None) -> np.ndarray:
    """Return the ascending indices of the ``times`` in ``span``, both of its ends included."""
    positions = np.arange(len(times))
    if span is None:
        return positions
    if not isinstance(span, slice) or span.step is not None:
        raise InputError(f"time must be slice(start, stop), not {span!r}. For a stride use isel.")
    ordered = xr.DataArray(positions, {"time": times}).sortby("time")
    extent = f"{label(ordered.time.values[0])} to {label(ordered.time.values[-1])}"
    try:
        if times.dtype.kind in "iuf":
            # Times that were stored in single precision may lie just outside the span.
            tolerance = 1e-2 * np.median(np.diff(ordered.time)) if len(times) > 1 else 0
            low = -np.inf if span.start is None else float(span.start) - tolerance
            high = np.inf if span.stop is None else float(span.stop) + tolerance
            chosen = positions[(low <= times) & (times <= high)]
        else:
            stop = span.stop
            if times.dtype.kind == "m" and isinstance(stop, str) and WHOLE_SECOND.search(stop):
                # This is the end of that second. pandas 2 takes "12:00:00" for the whole hour.
                stop = f"{stop}.999999"
            chosen = np.sort(ordered.sel(time=slice(span.start, stop)).values)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"{span.start}:{span.stop} is no span of times like the data's, which run from "
            f"{extent}."
        ) from error
    if not len(chosen):
        raise InputError(f"No time lies within {span.start}:{span.stop}. They run from {extent}.")
    return chosen


def select_time_span(data: xr.Dataset, span: slice | None, time_dim: TimeDimension) -> xr.Dataset:
    """Return the snapshots whose times lie in ``span``."""
    if span is None:
        return data
    time = time_dim.dim
    chosen = indices_in_span(data[time_dim.coordinate or time].values, span)
    return take_snapshots(data, time, chosen)


def take_snapshots(data: xr.Dataset, time: Hashable, chosen: np.ndarray) -> xr.Dataset:
    """Select by position, with a slice if that serves, since it leaves the chunks as they are."""
    is_contiguous = np.all(np.diff(chosen) == 1)
    return data.isel({time: slice(chosen[0], chosen[-1] + 1) if is_contiguous else chosen})


def select_positions(data: xr.Dataset, isel: Mapping[str, Any] | None) -> xr.Dataset:
    """Apply ``isel``, and raise if it names an unknown dimension or selects nothing."""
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


def checked_shape(shape: Sequence[int] | None, order: str | None) -> tuple[int, ...] | None:
    """Validate the options ``shape`` and ``order``, and return the shape as a tuple."""
    if order is not None:
        checks.one_of("order", order, ("C", "F"))
    if shape is None and order is None:
        return None
    if shape is None or np.ndim(shape) != 1 or not len(shape):
        raise ValueError(f"shape must list the sizes of a snapshot, as (5, 6) does, not {shape!r}.")
    return tuple(checks.integer("Each size in shape", each) for each in shape)


def reshape_snapshots(
    data: xr.Dataset, time: Hashable, shape: tuple[int, ...], order: str | None
) -> xr.Dataset:
    """Give each snapshot the ``shape``, with the dimensions ``dim_1``, ``dim_2`` and so on."""
    dims = [time, *(f"dim_{axis}" for axis in range(1, len(shape) + 1))]
    shaped = {}
    for name, array in data.data_vars.items():
        if time in array.dims and array.ndim > 1:
            values = array.variable.transpose(time, ...).data
            sizes = tuple(size for size in values.shape[1:] if size > 1)
            if sizes != tuple(size for size in shape if size > 1):
                _require_flat(name, values.shape[1:], shape, order)
                if order == "F":
                    values = values.reshape(-1, *shape[::-1])
                    values = values.transpose(0, *range(len(shape), 0, -1))
            values = values.reshape(-1, *shape)
            shaped[name] = xr.Variable(dims, values, array.attrs, array.encoding)
    old = {dim for name in shaped for dim in data[name].dims} - {time}
    return data.drop_dims(old).assign(shaped)


def _require_flat(
    name: Hashable, sizes: tuple[int, ...], shape: tuple[int, ...], order: str | None
) -> None:
    """Raise unless ``sizes`` has the points of ``shape`` along one axis, and ``order`` is given."""
    if not math.prod(sizes) == max(sizes) == math.prod(shape):
        raise ValueError(
            f"shape {shape} has {math.prod(shape)} points, but a snapshot of {name!r} is of shape "
            f"{sizes}. It must list just those points along one axis."
        )
    if order is None:
        raise ValueError(
            "Say in which order the points are listed: order='F' (--order F) if the first index "
            "runs fastest, as in MATLAB's q(:), or order='C' (--order C) if the last one does, as "
            "in NumPy's ravel."
        )

"""The choice of the time dimension, and of the coordinate that holds its times."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.common.errors import InputError, format_option
from rvmd_dask.inputs.space import axes
from rvmd_dask.inputs.time import decoding
from rvmd_dask.inputs.time.marks import (
    DECODED,
    age_order,
    holds_dates,
    is_age,
    is_lead_time,
    is_time_name,
    time_evidence,
)
from rvmd_dask.inputs.time.time_order import label

_WEAKER_NAMES = {"step", "timestep", "time_step", "frame", "date"}
_GIVEN, _ONLY_DIMENSION = "as dim says", "the only dimension"


class NoTimeDimension(InputError):
    """The data does not show which dimension is time."""


@dataclass(frozen=True)
class TimeDimension:
    """The time dimension, the coordinate with its times if there is one, and why it was chosen."""

    dim: Hashable
    coordinate: Hashable | None
    reason: str


def find_time_dimension(
    data: xr.Dataset,
    dim: Hashable | None,
    runs: Hashable | None = None,
    spared: Collection[Hashable] = (),
) -> tuple[xr.Dataset, TimeDimension]:
    """Return the data with its times decoded into a coordinate, and its time dimension.

    ``dim`` is the user's choice, if any: a dimension, or a variable along one.
    The dimension ``runs`` is never chosen, and data variables in ``spared`` never become the times.
    """
    if dim in data.data_vars and data[dim].ndim == 1 and dim not in spared:
        data = data.set_coords([dim])
    dims = [each for each in data.dims if each != runs]
    found = _candidates(data, dims) if dim is None else {dim: _GIVEN}
    if len(found) != 1:
        for each in dims:
            data, _ = decoding.decode_times(data, each, None, spared)
        found = _candidates(data, dims)
    if not found and _scalar_times(data):
        raise NoTimeDimension(_one_snapshot_message(data))
    if len(found) != 1:
        raise NoTimeDimension(
            "Cannot tell which dimension is time. Pass dim= (--dim) with one of "
            f"{_format_dims(data)}."
        )
    ((name, reason),) = found.items()
    time = time_dimension_named(data, name)
    data, coordinate = decoding.decode_times(data, time.dim, time.coordinate, spared)
    if coordinate is not None and DECODED in data[coordinate].attrs:
        reason = f"{coordinate!r} {time_evidence(data[coordinate])}"
    if reason == _ONLY_DIMENSION and (_scalar_times(data) or _is_space(data, time.dim)):
        raise NoTimeDimension(_one_snapshot_message(data))
    return data, TimeDimension(time.dim, coordinate, reason)


def time_dimension_named(data: xr.Dataset, name: Hashable) -> TimeDimension:
    """Return the time dimension for the name of a dimension, or of a coordinate along one.

    For a dimension, the times are the first of these:
    1. A coordinate that has been decoded.
    2. Its index, if that is named time or t, or is marked as time by its type or attributes.
    3. Another coordinate that is named like a time or, if there is no index, is marked as one.
    4. A coordinate of ages.
    5. Its index, if it has one.
    """
    if name not in data.dims:
        if name in data.coords and data[name].ndim == 1:
            return TimeDimension(data[name].dims[0], name, _GIVEN)
        raise NoTimeDimension(
            f"There is no dimension {name!r}. Choose dim from {_format_dims(data)}."
        )
    along = _coords_along(data, name)
    index = name if name in along else None
    if decoded := [each for each in along if DECODED in data[each].attrs]:
        return TimeDimension(name, decoded[0], _GIVEN)
    if name in along and (time_evidence(data[name]) or str(name).lower() in ("time", "t")):
        return TimeDimension(name, name, _GIVEN)
    others = [each for each in along if each != name]
    choices = [each for each in others if is_time_name(each)]
    choices = choices or [each for each in others if index is None and time_evidence(data[each])]
    choices = choices or [each for each in along if is_age(data[each])][:1]
    if len(choices) > 1:
        raise NoTimeDimension(f"Each of {choices} could hold the times. Name one with dim=.")
    return TimeDimension(name, choices[0] if choices else index, _GIVEN)


def oldest_first(data: xr.Dataset, time_dim: TimeDimension) -> xr.Dataset:
    """Reverse data whose times are ages that begin with the newest, so that time runs forward."""
    if time_dim.coordinate is not None and age_order(data[time_dim.coordinate]) == "newest first":
        return data.isel({time_dim.dim: slice(None, None, -1)})
    return data


def find_forecast_times(
    data: xr.Dataset, dim: Hashable | None, runs: Hashable | None
) -> Hashable | None:
    """Return the name of the 2-D coordinate that holds the valid times of forecasts.

    Return None if there is none, or if ``dim`` or ``runs`` is one of its two dimensions.
    """
    for name, times in data.coords.items():
        if times.ndim != 2 or runs in times.dims or name in data.dims:
            continue
        is_time = is_time_name(name) or times.attrs.get("standard_name") == "time"
        if name == dim or (dim is None and is_time and _is_forecast(data, times)):
            return name
    return None


def _is_forecast(data: xr.Dataset, times: xr.DataArray) -> bool:
    """Return whether 2-D times are start plus lead time, and not, say, a satellite's scan times."""
    is_used = any(set(each.dims) >= set(times.dims) for each in data.data_vars.values())
    has_lead_time = any(is_lead_time(dim, data[dim].variable) for dim in times.dims)
    return holds_dates(times) and is_used and has_lead_time


def stack_forecasts(data: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Stack the start and the lead time of forecasts into one dimension, ``name``.

    ``name`` is their 2-D valid time. Raise if the forecasts overlap or are out of order.
    """
    start, step = sorted(data[name].dims, key=lambda dim: is_lead_time(dim, data[dim].variable))
    times = data[name].transpose(start, step).values
    if len(clashes := np.flatnonzero(times[1:].min(axis=1) <= times[:-1].max(axis=1))):
        if np.any(times[1:, 0] < times[:-1, 0]):
            raise ValueError(f"{start!r} is out of order. Mend it with data.sortby({start!r}).")
        fitting = max(1, int((times[:-1] < times[1:, :1]).sum(axis=1).min()))
        raise ValueError(
            f"The forecasts overlap: {name!r} reaches {label(times[clashes[0] + 1, 0])} from more "
            f"than one {start!r}. Keep the steps up to the next start with "
            f"data.isel({{{step!r}: slice({fitting})}}), or one lead time with "
            f"data.isel({{{step!r}: 0}}), or take each forecast as a run with "
            f"dim={step!r}, runs={start!r} "
            f"({format_option('dim', step)} {format_option('runs', start)})."
        )
    attrs = data[name].attrs
    joined = data.drop_vars([name]).stack({name: (start, step)}, create_index=False)
    return joined.assign_coords({name: (name, times.ravel(), attrs)}).transpose(name, ...)


def _coords_along(data: xr.Dataset, dim: Hashable) -> list[Hashable]:
    return [name for name, coordinate in data.coords.items() if coordinate.dims == (dim,)]


def _evidence_for(data: xr.Dataset, name: Hashable) -> str | None:
    """Say why a coordinate or dimension looks like time, or return None if it does not."""
    mark = time_evidence(data[name]) if name in data.coords else None
    return f"{name!r} {mark or 'is named so'}" if mark or is_time_name(name) else None


def _candidates(data: xr.Dataset, dims: list[Hashable]) -> dict[Hashable, str]:
    """Return the dimensions with the strongest evidence of being time, and that evidence."""
    long = [dim for dim in dims if data.sizes[dim] > 1] or dims
    along = [(dim, name) for dim in long for name in _coords_along(data, dim)]
    tiers: tuple[dict[Hashable, str], ...] = (
        {dim: sign for dim in long if (sign := _evidence_for(data, dim))},
        {dim: sign for dim, name in along if (sign := _evidence_for(data, name))},
        {dim: f"{dim!r} is named so" for dim in dims if is_time_name(dim)},
        {dim: f"{dim!r} is named so" for dim in long if str(dim).lower() in _WEAKER_NAMES},
        {dim: f"{name!r} holds ages" for dim, name in along if is_age(data[name])},
        dict.fromkeys(dims if len(dims) == 1 else (), _ONLY_DIMENSION),
    )
    return next((tier for tier in tiers if tier), {})


def _scalar_times(data: xr.Dataset) -> list[Hashable]:
    return [
        name for name, each in data.coords.items() if not each.ndim and _evidence_for(data, name)
    ]


def _is_space(data: xr.Dataset, dim: Hashable) -> bool:
    """Return whether a dimension lists the points of one map or section, and so is not time.

    A flattened map has rows of equal latitude, and no point twice. A ship's track, which is a time
    series, has no such rows.
    """
    if dim in data.coords and axes.axis_of(None, data[dim].attrs):
        return True
    angles = {
        axes.angle_of(name, data[name].attrs): data[name] for name in _coords_along(data, dim)
    }
    if not {"x", "y"} <= angles.keys():
        return False
    points = pd.DataFrame({axis: angles[axis].values for axis in "yx"})
    rows = points["y"].nunique(dropna=False)
    return 1 < rows <= len(points) / 2 and not axes.count_repeats(points.dropna())


def _one_snapshot_message(data: xr.Dataset) -> str:
    cause = next(
        (f"{name!r} has one value" for name in _scalar_times(data)), "it lies over space alone"
    )
    return (
        f"This is one snapshot: {cause}. Give all the snapshots, for instance by a glob of their "
        f"files. If time does run along one of {_format_dims(data)}, name it with dim= (--dim)."
    )


def _format_dims(data: xr.Dataset) -> str:
    return ", ".join(f"{dim!r} ({size})" for dim, size in data.sizes.items()) or "none"

"""The one decision on which dimension is time, and which coordinate tells the times."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError
from rvmd_dask.inputs.space import axes
from rvmd_dask.inputs.time import decoding
from rvmd_dask.inputs.time.marks import DECODED, is_age, is_named, mark_of

_WEAKER_NAMES = {"step", "timestep", "time_step", "frame", "date"}
_GIVEN, _ONLY_DIMENSION = "as dim says", "the only dimension"


class NoTimeDimension(InputError):
    """The data does not show which dimension is time."""


@dataclass(frozen=True)
class TimeDimension:
    dim: Hashable
    coordinate: Hashable | None
    reason: str


def find_time_dimension(
    data: xr.Dataset,
    dim: Hashable | None,
    runs: Hashable | None = None,
    spared: Collection[Hashable] = (),
) -> tuple[xr.Dataset, TimeDimension]:
    """The data with its times in a coordinate. The variables ``spared`` do not become that."""
    if dim in data.data_vars and data[dim].ndim == 1 and dim not in spared:
        data = data.set_coords([dim])
    dims = [each for each in data.dims if each != runs]
    found = _candidates(data, dims) if dim is None else {dim: _GIVEN}
    if len(found) != 1:
        for each in dims:
            data = decoding.from_other_variables(data, each, spared)
        found = _candidates(data, dims)
    if len(found) != 1:
        raise NoTimeDimension(
            _one_snapshot_message(data) if not found and _scalar_times(data) else _ask(data)
        )
    ((name, reason),) = found.items()
    time_dim = time_dimension_named(data, name)
    data = decoding.decode_times(data, time_dim.dim, time_dim.coordinate, spared)
    time_dim = time_dimension_named(data, name)
    if time_dim.coordinate is not None and DECODED in data[time_dim.coordinate].attrs:
        reason = f"{time_dim.coordinate!r} {mark_of(data[time_dim.coordinate])}"
    if reason == _ONLY_DIMENSION and (_scalar_times(data) or _is_space(data, time_dim.dim)):
        raise NoTimeDimension(_one_snapshot_message(data))
    return data, TimeDimension(time_dim.dim, time_dim.coordinate, reason)


def time_dimension_named(data: xr.Dataset, name: Hashable) -> TimeDimension:
    """``name`` is the dimension, or a coordinate along it."""
    if name not in data.dims:
        if name in data.coords and data[name].ndim == 1:
            return TimeDimension(data[name].dims[0], name, _GIVEN)
        raise NoTimeDimension(
            f"There is no dimension {name!r}. Choose dim from {_format_dims(data)}."
        )
    along = _coords_along(data, name)
    if decoded := [each for each in along if DECODED in data[each].attrs]:
        return TimeDimension(name, decoded[0], _GIVEN)
    if name in along and (mark_of(data[name]) or str(name).lower() in ("time", "t")):
        return TimeDimension(name, name, _GIVEN)
    others = [each for each in along if each != name]
    choices = [each for each in others if is_named(each)]
    choices = choices or [each for each in others if mark_of(data[each]) and name not in along]
    choices = choices or [each for each in along if is_age(data[each])][:1]
    if len(choices) > 1:
        raise NoTimeDimension(f"Each of {choices} could hold the times. Name one with dim=.")
    return TimeDimension(name, choices[0] if choices else name if name in along else None, _GIVEN)


def oldest_first(data: xr.Dataset, time_dim: TimeDimension) -> xr.Dataset:
    """Ages before the present fall as time runs."""
    ages = None if time_dim.coordinate is None else data[time_dim.coordinate]
    if ages is not None and is_age(ages) and ages.size and ages[0] < ages[-1]:
        return data.isel({time_dim.dim: slice(None, None, -1)})
    return data


def _coords_along(data: xr.Dataset, dim: Hashable) -> list[Hashable]:
    return [name for name, coordinate in data.coords.items() if coordinate.dims == (dim,)]


def _evidence_for(data: xr.Dataset, name: Hashable) -> str | None:
    mark = mark_of(data[name]) if name in data.coords else None
    return f"{name!r} {mark or 'is named so'}" if mark or is_named(name) else None


def _candidates(data: xr.Dataset, dims: list[Hashable]) -> dict[Hashable, str]:
    """The dimensions with the strongest evidence, and what that is."""
    long = [dim for dim in dims if data.sizes[dim] > 1] or dims
    along = [(dim, name) for dim in long for name in _coords_along(data, dim)]
    tiers: tuple[dict[Hashable, str], ...] = (
        {dim: sign for dim in long if (sign := _evidence_for(data, dim))},
        {dim: sign for dim, name in along if (sign := _evidence_for(data, name))},
        {dim: f"{dim!r} is named so" for dim in dims if is_named(dim)},
        {dim: f"{dim!r} is named so" for dim in long if str(dim).lower() in _WEAKER_NAMES},
        {dim: f"{name!r} holds ages" for dim, name in along if is_age(data[name])},
        dict.fromkeys(dims if len(dims) == 1 else (), _ONLY_DIMENSION),
    )
    return next((tier for tier in tiers if tier), {})


def _scalar_times(data: xr.Dataset) -> list[Hashable]:
    """The scalar times."""
    return [
        name for name, each in data.coords.items() if not each.ndim and _evidence_for(data, name)
    ]


def _is_space(data: xr.Dataset, dim: Hashable) -> bool:
    """A map has rows of one latitude, and no place twice. A ship's track has neither."""
    if dim in data.coords and axes.axis_of(None, data[dim].attrs):
        return True
    angles = {
        axes.angle_of(name, data[name].attrs): data[name] for name in _coords_along(data, dim)
    }
    if not {"x", "y"} <= angles.keys():
        return False
    positions = np.c_[angles["y"], angles["x"]]
    rows = len(np.unique(positions[:, 0]))
    return 1 < rows <= len(positions) / 2 and len(np.unique(positions, axis=0)) == len(positions)


def _one_snapshot_message(data: xr.Dataset) -> str:
    cause = next(
        (f"{name!r} has one value" for name in _scalar_times(data)), "it lies over space alone"
    )
    return (
        f"This is one snapshot: {cause}. Give all the snapshots, for instance by a glob of their "
        f"files. If time does run along one of {_format_dims(data)}, name it with dim= (--dim)."
    )


def _ask(data: xr.Dataset) -> str:
    return (
        f"Cannot tell which dimension is time. Pass dim= (--dim) with one of {_format_dims(data)}."
    )


def _format_dims(data: xr.Dataset) -> str:
    return ", ".join(f"{dim!r} ({size})" for dim, size in data.sizes.items()) or "none"

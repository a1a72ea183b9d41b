"""Forecasts, whose times are a start and a step, as one sequence of snapshots."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import flag
from rvmd_dask.inputs.time.marks import holds_dates, is_named
from rvmd_dask.inputs.time.time_order import label


def stack_forecasts(data: xr.Dataset, dim: Hashable | None, runs: Hashable | None) -> xr.Dataset:
    """Join the two dimensions of a 2-D time, unless ``dim`` or ``runs`` is one of them."""
    for name, coordinate in data.coords.items():
        is_time = is_named(name) or coordinate.attrs.get("standard_name") == "time"
        is_chosen = name == dim or (dim is None and is_time and _is_forecast(data, coordinate))
        if (
            coordinate.ndim == 2
            and is_chosen
            and runs not in coordinate.dims
            and name not in data.dims
        ):
            return _stacked(data, name)
    return data


def _is_forecast(data: xr.Dataset, coordinate: xr.DataArray) -> bool:
    """And not the time at which a satellite saw each point."""
    has_more = any(set(each.dims) >= set(coordinate.dims) for each in data.data_vars.values())
    return (
        holds_dates(coordinate)
        and has_more
        and any(is_lead_time(d, data[d].variable) for d in coordinate.dims)
    )


def is_lead_time(dim: Hashable, coordinate: xr.Variable | None) -> bool:
    """Whether a dimension holds the lead times of forecasts."""
    words = "step", "lead", "forecast", "fcst", "timedelta", "horizon"
    if any(word in str(dim).lower() for word in words):
        return True
    return coordinate is not None and coordinate.attrs.get("standard_name") == "forecast_period"


def _stacked(data: xr.Dataset, name: Hashable) -> xr.Dataset:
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
            f"dim={step!r}, runs={start!r} ({flag('dim', step)} {flag('runs', start)})."
        )
    attrs = data[name].attrs
    joined = data.drop_vars([name]).stack({name: (start, step)}, create_index=False)
    return joined.assign_coords({name: (name, times.ravel(), attrs)}).transpose(name, ...)

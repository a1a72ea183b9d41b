"""Checks of a dimension of independent runs, or ensemble members."""

from collections.abc import Hashable

import xarray as xr

_NAMES = {"member", "members", "member_id", "ens", "ensemble", "ensemble_member", "number"}
_NAMES |= {"realization", "realisation", "run", "runs"}


def require_runs(data: xr.Dataset, runs: Hashable, time: Hashable | None) -> None:
    """Raise unless ``runs`` is a dimension other than time, and all runs share their times."""
    if runs not in data.dims or runs == time or len(data.dims) < 2 or not data.sizes[runs]:
        raise ValueError(
            f"runs must be a dimension beside time, not {runs!r}. The data has {dict(data.sizes)}."
        )
    if str(runs).lower() == "time" and time is None:
        raise ValueError("runs='time' leaves no dimension for the time. Name one with dim=.")
    for name, coordinate in data.coords.items():
        is_time = name == time or (time is None and str(name).lower() == "time")
        if is_time and set(coordinate.dims) > {runs}:
            raise ValueError(
                f"{name!r} differs from run to run. Put the runs on common times, padded with NaN "
                "(xr.concat with join='outer'), or name a coordinate that they share with dim=."
            )


def require_variable_in_runs(
    name: Hashable, variable: xr.Variable, weight: xr.Variable | None, runs: Hashable
) -> None:
    """Raise unless a variable has the dimension of the runs, and its weight does not."""
    if runs not in variable.dims:
        raise ValueError(
            f"{name!r} lacks the dimension {runs!r} of the runs. Leave it out with "
            f"data.drop_vars({name!r}), or broadcast it to all runs."
        )
    if weight is not None and runs in weight.dims:
        raise ValueError(
            f"The weights of {name!r} vary along {runs!r}, but the runs share their patterns. "
            f"Pick one: weights.isel({{{runs!r}: 0}})."
        )


def is_ensemble(dim: Hashable, coordinate: xr.Variable | None) -> bool:
    """Return whether its name or CF attributes mark a dimension as an ensemble."""
    attrs = {} if coordinate is None else coordinate.attrs
    marks = str(attrs.get("standard_name")), str(attrs.get("axis")).upper()
    return str(dim).lower() in _NAMES or marks[0] == "realization" or marks[1] == "E"

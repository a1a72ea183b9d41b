"""Conversion of pandas, pint and object arrays to NumPy types that can be saved."""

import datetime
import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.engine import internals

_CLOSED = "interval_closed"
_ENDS = ("left", "right")


def to_numpy_types(data: xr.Dataset) -> xr.Dataset:
    """Convert all variables to NumPy types, except those of a MultiIndex.

    A coordinate of intervals becomes their midpoints, with their ends in ``<name>_left`` and
    ``<name>_right``.
    """
    changed: dict[Hashable, xr.Variable] = {}
    for name, variable in data.variables.items():
        if name in data.xindexes and data.xindexes.is_multi(name):
            continue
        if name in data.coords and (intervals := _intervals(variable)) is not None:
            for end, suffix in {"mid": "", "left": "_left", "right": "_right"}.items():
                attrs = {} if suffix else variable.attrs | {_CLOSED: intervals.closed}
                values = _convert_index(getattr(intervals, end))
                changed[f"{name}{suffix}"] = xr.Variable(variable.dims, values, attrs)
        elif (simple := _convert_variable(variable, name in data.coords)) is not variable:
            changed[name] = simple
    if not changed:
        return data
    coords = {name: each for name, each in changed.items() if name not in data.data_vars}
    rest = data.drop_vars([name for name in coords if name in data.coords])
    fields = {name: each for name, each in changed.items() if name in data.data_vars}
    return rest.assign_coords(coords).assign(fields)


def with_intervals(data: xr.Dataset) -> xr.Dataset:
    """Restore the coordinates of intervals that ``to_numpy_types`` took apart."""
    for name, middle in list(data.coords.items()):
        ends = [f"{name}_{end}" for end in _ENDS]
        if _CLOSED in middle.attrs and middle.ndim == 1 and set(ends) <= data.coords.keys():
            attrs = dict(middle.attrs)
            index = pd.IntervalIndex.from_arrays(
                *(data[end].values for end in ends), attrs.pop(_CLOSED)
            )
            data = data.drop_vars(ends).assign_coords({name: (middle.dims, index, attrs)})
    return data


def _intervals(variable: xr.Variable) -> pd.IntervalIndex | None:
    is_foreign = isinstance(variable.dtype, pd.IntervalDtype) or variable.dtype == object
    if is_foreign and variable.ndim == 1 and variable.size:
        values = np.asarray(variable.values, object)
        if all(isinstance(each, pd.Interval) for each in values):
            return pd.IntervalIndex(values)
    return None


def _convert_variable(variable: xr.Variable, is_coordinate: bool) -> xr.Variable:
    """Return the variable with a NumPy type, or the same object if it needs no change."""
    attrs = variable.attrs
    if type(internals.values_of(variable)).__module__.startswith("pint"):
        values, attrs = variable.data.magnitude, attrs | {"units": str(variable.data.units)}
    elif not isinstance(variable.dtype, np.dtype):
        values = _convert_index(pd.Index(variable.data)).reshape(variable.shape)
    elif variable.dtype == object and variable.size:
        values = _convert_objects(variable, is_coordinate)
    elif type(attrs.get("units")).__module__.startswith("pint"):
        values, attrs = variable.data, attrs | {"units": str(attrs["units"])}
    else:
        values = None
    return variable if values is None else xr.Variable(variable.dims, values, attrs)


def _convert_index(index: pd.Index) -> np.ndarray:
    """Return the values as a NumPy array: dates in UTC, and missing numbers as NaN."""
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    if index.dtype.kind in "biuf":
        dtype = getattr(index.dtype, "numpy_dtype", index.dtype)
        return index.to_numpy(float, na_value=np.nan) if index.hasnans else index.to_numpy(dtype)
    return index.to_numpy(object, na_value="")


def _convert_objects(variable: xr.Variable, is_coordinate: bool) -> Any:
    """Convert Python objects to dates, durations, numbers or text, or return None to keep them."""
    if variable.chunks and variable.ndim > 1:  # too large to load, so look at one value
        first = variable[(0,) * variable.ndim].values.item()
        return variable.data.astype(float) if isinstance(first, numbers.Number | None) else None
    flat = pd.Series(variable.values.ravel(), dtype=object)
    kinds = set(map(type, flat.dropna()))

    def all_are(*wanted: Any) -> bool:
        return bool(kinds) and all(issubclass(kind, wanted) for kind in kinds)

    if all_are(datetime.date, np.datetime64):
        values = _convert_index(pd.Index(pd.to_datetime(flat, utc=True)))
    elif all_are(datetime.timedelta):
        values = pd.to_timedelta(flat).to_numpy()
    elif all_are(pd.Period):
        values = _convert_index(pd.PeriodIndex(flat))
    elif all_are(numbers.Number) or (not is_coordinate and _are_numbers(flat)):
        values = pd.to_numeric(flat.where(_is_filled(flat), np.nan)).to_numpy()
    elif not is_coordinate or hasattr(flat[0], "calendar") or (all_are(str) and flat.notna().all()):
        return None
    else:
        values = np.array([str(each) for each in flat.fillna("")], object)
    return values.reshape(variable.shape)


def _is_filled(flat: pd.Series) -> pd.Series:
    return flat.notna() & (flat.astype(str) != "")


def _are_numbers(flat: pd.Series) -> bool:
    """Return whether all entries that are not empty can be parsed as numbers."""
    given = flat[_is_filled(flat)]
    return bool(len(given) and pd.to_numeric(given, errors="coerce").notna().all())

"""Times that a Dataset holds as text, as packed numbers or in data variables, as a coordinate."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.common.errors import warn
from rvmd_dask.inputs.time import dates
from rvmd_dask.inputs.time.marks import DECODED, TIME_NAMES, holds_dates, is_named
from rvmd_dask.inputs.validity import default_fill

_DATE_NAMES = TIME_NAMES | {"date", "dates", "datetime", "date_time", "timestamp", "time_stamp"}


def with_times_decoded(
    data: xr.Dataset, dim: Hashable, clock: Hashable | None, spared: Collection[Hashable]
) -> xr.Dataset:
    """An index is never changed, so that a reconstruction still aligns with the data."""
    if clock is not None:
        if DECODED in data[clock].attrs:
            return data
        if (times := _decoded(data, clock)) is not None:
            return _assigned(data, clock, times)
        if clock != dim or not _only_counts(data[clock]):
            return data
    return from_other_variables(data, dim, spared)


def with_text_decoded(data: xr.Dataset) -> xr.Dataset:
    """For one file of many, whose few times cannot show whether numbers are packed dates."""
    for name, variable in data.variables.items():
        if is_named(name) and name not in data.dims and variable.ndim < 2:
            times = _decoded(data, name) if _is_text(variable) else None
            if times is not None:
                clock = variable.dims, times.reshape(variable.shape), {DECODED: str(name)}
                return data.assign_coords({name: clock})
    return data


def without_unwritten_end(data: xr.Dataset) -> xr.Dataset:
    """A writer that stops early leaves last records whose time is NetCDF's fill value."""
    for dim in data.dims:
        values = _as_stored(data[dim].variable) if dim in data.coords else np.empty(0)
        if values.dtype.kind in "iuf" and values.itemsize > 2:
            stored = np.dtype(data[dim].encoding.get("dtype", values.dtype))
            fills = [default_fill(each) for each in (values.dtype, stored, np.dtype("i4"))]
            is_written = np.all([values != fill for fill in fills], axis=0)
            written = len(np.trim_zeros(is_written, "b"))
            if 0 < written < len(values):
                warn(
                    f"The last {len(values) - written} record(s) of {dim!r} were never written, "
                    "and are left out."
                )
                data = data.isel({dim: slice(written)})
    return data


def _as_stored(index: xr.Variable) -> np.ndarray:
    """xarray decodes the fill value of whole numbers into a date long ago."""
    if (
        index.size
        and holds_dates(index)
        and "units" in index.encoding
        and index.values[-1] < index.values[0]
    ):
        return xr.coders.CFDatetimeCoder().encode(index).values
    return index.values


def _only_counts(clock: xr.DataArray) -> bool:
    is_bare = clock.dtype.kind in "iu" and clock.attrs.get("units", "1") in ("", "1")
    return is_bare and bool(np.all(np.diff(clock.values) == 1)) and clock.values[0] in (0, 1)


def from_other_variables(
    data: xr.Dataset, dim: Hashable, spared: Collection[Hashable]
) -> xr.Dataset:
    series = [
        name
        for name, each in data.variables.items()
        if _runs_along(each, dim) and not (name in spared and name in data.data_vars)
    ]
    named = [name for name in series if str(name).lower() in _DATE_NAMES]
    ready = [name for name in series if name in data.data_vars and _is_dated(data[name].variable)]
    for name in [name for name in named if name in ready or not _is_dated(data[name].variable)]:
        times = data[name].values if name in ready else _decoded(data, name)
        if times is not None:
            return _assigned(data, name, times)
    if dim in series and _is_text(data[dim].variable):
        times = _decoded(data, dim, is_expected=False)
        return data if times is None else _assigned(data, dim, times)
    if len(ready) == 1:
        return _assigned(data, ready[0], data[ready[0]].values)
    numbers = [name for name in series if data[name].dtype.kind in "iuf"]
    if dates.are_a_date(columns := dates.calendar_columns(numbers)):
        return _from_columns(data, dim, columns)
    for name in numbers if not is_named(dim) or dim not in series else []:
        # A temperature may be called t as well.
        may_be_time = name in data.data_vars and is_named(name)
        if may_be_time and np.mean(np.diff(data[name].values) > 0) > 0.9:
            return _assigned(data, name, data[name].values)
    return data


def _from_columns(data: xr.Dataset, dim: Hashable, columns: dict[str, Hashable]) -> xr.Dataset:
    names = list(columns.values())
    try:
        values = {part: data[name].values.astype(float) for part, name in columns.items()}
        times = dates.from_columns(values, _calendar(data, names[0]))
    except dates.Doubt as doubt:
        warn(f"{names} are not taken as times: position {doubt.position} has a date {doubt}.")
        return data
    source = {DECODED: " ".join(map(str, names))}
    return data.set_coords(names).assign_coords({_free_name(data): (dim, times, source)})


def _runs_along(variable: xr.Variable, dim: Hashable) -> bool:
    is_letters = variable.ndim == 2 and variable.dtype == "S1"
    return variable.dims[:1] == (dim,) and (variable.ndim == 1 or is_letters)


def _is_text(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], str | bytes)
    return variable.dtype.kind in "SUT"


def _is_dated(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "m" or holds_dates(variable)


def _decoded(data: xr.Dataset, name: Hashable, is_expected: bool = True) -> np.ndarray | None:
    variable, calendar = data[name].variable, _calendar(data, name)
    described = " ".join(str(variable.attrs.get(key, "")) for key in ("units", "long_name"))
    if variable.dtype.kind in "iuf":
        units = str(variable.attrs.get("units", "")).lower()
        may_be_packed = units in ("", "1") or "%y" in units or "yyyy" in units
        return dates.from_packed(variable.values, described, calendar) if may_be_packed else None
    if not _is_text(variable):
        return None
    entries = (
        [b"".join(row) for row in variable.values] if variable.ndim == 2 else variable.values.flat
    )
    text = pd.Series([e.decode(errors="replace") if isinstance(e, bytes) else e for e in entries])
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    if not np.isnan(numbers).any():
        packed = dates.from_packed(numbers, described, calendar)
        return numbers if packed is None and is_expected else packed
    try:
        return dates.from_text(text, described, calendar)
    except dates.Doubt as doubt:
        fault = f"{name!r} has {str(text[doubt.position])!r} at position {doubt.position}, {doubt}"
        if is_expected and name in data.data_vars:
            warn(f"{fault}. It is not taken as the time, so gaps in the record go unnoticed.")
        elif is_expected and doubt.is_order:
            raise ValueError(
                f"{fault}. Say which, for instance with data.assign_coords({{{name!r}: "
                f"data[{name!r}].assign_attrs(units='dd/mm/yyyy')}})."
            ) from None
        return None


def _calendar(data: xr.Dataset, name: Hashable) -> str | None:
    stated = data[name].attrs.get("calendar") or data.attrs.get("config_calendar_type")  # MPAS
    return None if stated is None else str(stated).lower().removeprefix("gregorian_")


def _assigned(data: xr.Dataset, name: Hashable, times: np.ndarray) -> xr.Dataset:
    source = data[name]
    attrs = {DECODED: str(name)} | (source.attrs if times.dtype.kind in "iuf" else {})
    if name in data.dims:
        return data.assign_coords({_free_name(data): (name, times, attrs)})
    return data.drop_vars([name]).assign_coords({name: (source.dims[0], times, attrs)})


def _free_name(data: xr.Dataset) -> str:
    name = "datetime"
    while name in data.variables or name in data.dims:
        name += "_"
    return name

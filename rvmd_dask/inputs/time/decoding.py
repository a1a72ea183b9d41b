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


def decode_times(
    data: xr.Dataset, dim: Hashable, coordinate: Hashable | None, spared: Collection[Hashable]
) -> xr.Dataset:
    """An index is never changed, so that a reconstruction still aligns with the data."""
    if coordinate is not None:
        if DECODED in data[coordinate].attrs:
            return data
        if (times := _decode_variable(data, coordinate)) is not None:
            return _assign_times(data, coordinate, times)
        if coordinate != dim or not _is_row_counter(data[coordinate]):
            return data
    return from_other_variables(data, dim, spared)


def with_text_decoded(data: xr.Dataset) -> xr.Dataset:
    """For one file of many, whose few times cannot show whether numbers are packed dates."""
    for name, variable in data.variables.items():
        if is_named(name) and name not in data.dims and variable.ndim < 2:
            times = _decode_variable(data, name) if _is_text(variable) else None
            if times is not None:
                coordinate = variable.dims, times.reshape(variable.shape), {DECODED: str(name)}
                return data.assign_coords({name: coordinate})
    return data


def without_unwritten_end(data: xr.Dataset) -> xr.Dataset:
    """A writer that stops early leaves last records whose time is NetCDF's fill value."""
    for dim in data.dims:
        values = _stored_values(data[dim].variable) if dim in data.coords else np.empty(0)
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


def _stored_values(index: xr.Variable) -> np.ndarray:
    """xarray decodes the fill value of whole numbers into a date long ago."""
    if (
        index.size
        and holds_dates(index)
        and "units" in index.encoding
        and index.values[-1] < index.values[0]
    ):
        return xr.coders.CFDatetimeCoder().encode(index).values
    return index.values


def _is_row_counter(coordinate: xr.DataArray) -> bool:
    is_bare = coordinate.dtype.kind in "iu" and coordinate.attrs.get("units", "1") in ("", "1")
    return (
        is_bare and bool(np.all(np.diff(coordinate.values) == 1)) and coordinate.values[0] in (0, 1)
    )


def from_other_variables(
    data: xr.Dataset, dim: Hashable, spared: Collection[Hashable]
) -> xr.Dataset:
    series = [
        name
        for name, each in data.variables.items()
        if _runs_along(each, dim) and not (name in spared and name in data.data_vars)
    ]
    named = [name for name in series if str(name).lower() in _DATE_NAMES]
    typed = [
        name for name in series if name in data.data_vars and _has_time_dtype(data[name].variable)
    ]
    for name in [
        name for name in named if name in typed or not _has_time_dtype(data[name].variable)
    ]:
        times = data[name].values if name in typed else _decode_variable(data, name)
        if times is not None:
            return _assign_times(data, name, times)
    if dim in series and _is_text(data[dim].variable):
        times = _decode_variable(data, dim, is_expected=False)
        return data if times is None else _assign_times(data, dim, times)
    if len(typed) == 1:
        return _assign_times(data, typed[0], data[typed[0]].values)
    numbers = [name for name in series if data[name].dtype.kind in "iuf"]
    if dates.form_a_date(columns := dates.calendar_columns(numbers)):
        return _from_columns(data, dim, columns)
    for name in numbers if not is_named(dim) or dim not in series else []:
        # A temperature may be called t as well.
        may_be_time = name in data.data_vars and is_named(name)
        if may_be_time and np.mean(np.diff(data[name].values) > 0) > 0.9:
            return _assign_times(data, name, data[name].values)
    return data


def _from_columns(data: xr.Dataset, dim: Hashable, columns: dict[str, Hashable]) -> xr.Dataset:
    names = list(columns.values())
    try:
        values = {part: data[name].values.astype(float) for part, name in columns.items()}
        times = dates.from_columns(values, _calendar(data, names[0]))
    except dates.DateError as error:
        warn(f"{names} are not taken as times: position {error.position} has a date {error}.")
        return data
    source = {DECODED: " ".join(map(str, names))}
    return data.set_coords(names).assign_coords({_unused_name(data): (dim, times, source)})


def _runs_along(variable: xr.Variable, dim: Hashable) -> bool:
    is_letters = variable.ndim == 2 and variable.dtype == "S1"
    return variable.dims[:1] == (dim,) and (variable.ndim == 1 or is_letters)


def _is_text(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], str | bytes)
    return variable.dtype.kind in "SUT"


def _has_time_dtype(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "m" or holds_dates(variable)


def _decode_variable(
    data: xr.Dataset, name: Hashable, is_expected: bool = True
) -> np.ndarray | None:
    variable, calendar = data[name].variable, _calendar(data, name)
    description = " ".join(str(variable.attrs.get(key, "")) for key in ("units", "long_name"))
    if variable.dtype.kind in "iuf":
        units = str(variable.attrs.get("units", "")).lower()
        may_be_packed = units in ("", "1") or "%y" in units or "yyyy" in units
        return dates.from_packed(variable.values, description, calendar) if may_be_packed else None
    if not _is_text(variable):
        return None
    entries = (
        [b"".join(row) for row in variable.values] if variable.ndim == 2 else variable.values.flat
    )
    text = pd.Series([e.decode(errors="replace") if isinstance(e, bytes) else e for e in entries])
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    if not np.isnan(numbers).any():
        packed = dates.from_packed(numbers, description, calendar)
        return numbers if packed is None and is_expected else packed
    try:
        return dates.from_text(text, description, calendar)
    except dates.DateError as error:
        fault = f"{name!r} has {str(text[error.position])!r} at position {error.position}, {error}"
        if is_expected and name in data.data_vars:
            warn(f"{fault}. It is not taken as the time, so gaps in the record go unnoticed.")
        elif is_expected and error.is_ambiguous:
            raise ValueError(
                f"{fault}. Say which, for instance with data.assign_coords({{{name!r}: "
                f"data[{name!r}].assign_attrs(units='dd/mm/yyyy')}})."
            ) from None
        return None


def _calendar(data: xr.Dataset, name: Hashable) -> str | None:
    stated = data[name].attrs.get("calendar") or data.attrs.get("config_calendar_type")  # MPAS
    return None if stated is None else str(stated).lower().removeprefix("gregorian_")


def _assign_times(data: xr.Dataset, name: Hashable, times: np.ndarray) -> xr.Dataset:
    source = data[name]
    attrs = {DECODED: str(name)} | (source.attrs if times.dtype.kind in "iuf" else {})
    if name in data.dims:
        return data.assign_coords({_unused_name(data): (name, times, attrs)})
    return data.drop_vars([name]).assign_coords({name: (source.dims[0], times, attrs)})


def _unused_name(data: xr.Dataset) -> str:
    name = "datetime"
    while name in data.variables or name in data.dims:
        name += "_"
    return name

"""Decoding of times that a Dataset holds as text, as packed numbers or in data variables."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.common.errors import warn
from rvmd_dask.inputs.time import dates
from rvmd_dask.inputs.time.marks import DECODED, TIME_NAMES, holds_dates, is_time_name
from rvmd_dask.inputs.validity import default_fill

_DATE_NAMES = TIME_NAMES | {"date", "dates", "datetime", "date_time", "timestamp", "time_stamp"}


# Decoded times, and the names of the variables that they come from.
_Found = tuple[np.ndarray, list[Hashable]]


def decode_times(
    data: xr.Dataset, dim: Hashable, coordinate: Hashable | None, spared: Collection[Hashable]
) -> tuple[xr.Dataset, Hashable | None]:
    """Return the data with its times along ``dim`` in a coordinate, and that coordinate's name.

    ``coordinate`` is the one that is known to hold the times, if any. Without it, or if it only
    counts the rows, the other variables are searched, except the data variables in ``spared``.
    An index is never changed, so that a reconstruction still aligns with the data.
    """
    if coordinate is None:
        found = _search(data, dim, spared)
    elif DECODED in data[coordinate].attrs:
        found = None
    elif (times := _decode_variable(data, coordinate)) is not None:
        found = times, [coordinate]
    elif coordinate == dim and _is_row_counter(data[coordinate]):
        found = _search(data, dim, spared)
    else:
        found = None
    if found is None:
        return data, coordinate

    times, sources = found
    name, attrs = sources[0], {DECODED: " ".join(map(str, sources))}
    if times.dtype.kind in "iuf":
        attrs |= data[name].attrs
    if len(sources) == 1 and name not in data.dims:
        data = data.drop_vars([name])
    else:
        data, name = data.set_coords(sources), "datetime"
        while name in data.variables or name in data.dims:
            name = f"{name}_"
    return data.assign_coords({name: (dim, times, attrs)}), name


def with_text_decoded(data: xr.Dataset) -> xr.Dataset:
    """Decode the first variable of text that is named like a time, in one file of many.

    Numeric variables are left alone: the few times in one file cannot show whether they are packed
    dates.
    """
    for name, variable in data.variables.items():
        is_time = is_time_name(name) and name not in data.dims and variable.ndim < 2
        if is_time and _is_text(variable) and (times := _decode_variable(data, name)) is not None:
            coordinate = variable.dims, times.reshape(variable.shape), {DECODED: str(name)}
            return data.assign_coords({name: coordinate})
    return data


def without_unwritten_end(data: xr.Dataset) -> xr.Dataset:
    """Drop, with a warning, the last records whose coordinate is NetCDF's fill value.

    A writer that stops early leaves such records.
    """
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
    """Return an index as the file stores it, if it may end in a fill value.

    xarray decodes the fill value of integers into a date long ago.
    """
    if (
        index.size
        and holds_dates(index)
        and "units" in index.encoding
        and index.values[-1] < index.values[0]
    ):
        return xr.coders.CFDatetimeCoder().encode(index).values
    return index.values


def _is_row_counter(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate has no units and counts up by one, from 0 or 1."""
    is_bare = coordinate.dtype.kind in "iu" and coordinate.attrs.get("units", "1") in ("", "1")
    return (
        is_bare and bool(np.all(np.diff(coordinate.values) == 1)) and coordinate.values[0] in (0, 1)
    )


def _search(data: xr.Dataset, dim: Hashable, spared: Collection[Hashable]) -> _Found | None:
    """Look for times among the variables along ``dim``, from the strongest evidence down."""
    series = [
        name
        for name, each in data.variables.items()
        if _runs_along(each, dim) and not (name in spared and name in data.data_vars)
    ]
    typed = [name for name in series if _has_time_dtype(data[name].variable)]
    typed_data = [name for name in typed if name in data.data_vars]
    numeric = [name for name in series if data[name].dtype.kind in "iuf"]

    # 1. A variable that is named like a date.
    for name in series:
        if str(name).lower() not in _DATE_NAMES:
            continue
        if name in typed_data:
            return data[name].values, [name]
        if name not in typed and (times := _decode_variable(data, name)) is not None:
            return times, [name]
    # 2. An index of text.
    if dim in series and _is_text(data[dim].variable):
        times = _decode_variable(data, dim, is_expected=False)
        return None if times is None else (times, [dim])
    # 3. The only data variable of dates or durations.
    if len(typed_data) == 1:
        return data[typed_data[0]].values, typed_data
    # 4. Variables for the year, the month and so on.
    if dates.form_a_date(columns := dates.calendar_columns(numeric)):
        return _from_columns(data, columns)
    # 5. Numbers that are named like a time. They must rise, as a temperature may be called t too.
    if is_time_name(dim) and dim in series:
        return None
    for name in numeric:
        may_be_time = name in data.data_vars and is_time_name(name)
        if may_be_time and np.mean(np.diff(data[name].values) > 0) > 0.9:
            return data[name].values, [name]
    return None


def _from_columns(data: xr.Dataset, columns: dict[str, Hashable]) -> _Found | None:
    """Combine the year, the month and so on into dates, or warn that they form none."""
    names = list(columns.values())
    values = {part: data[name].values.astype(float) for part, name in columns.items()}
    try:
        return dates.from_columns(values, _calendar(data, names[0])), names
    except dates.DateError as error:
        warn(f"{names} are not taken as times: position {error.position} has a date {error}.")
        return None


def _runs_along(variable: xr.Variable, dim: Hashable) -> bool:
    """Return whether a variable is 1-D along ``dim``, or a NetCDF array of characters along it."""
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
    """Return the times in a variable of text or packed dates, or None if it holds none.

    ``is_expected`` says that the variable should hold times. Then text that spells plain numbers is
    returned as numbers, a data variable that cannot be read causes a warning, and a coordinate
    whose day and month could be confused causes an error.
    """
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
        return dates.past_midnight(dates.from_text(text, description, calendar))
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
    """Return the CF calendar that the variable or the Dataset states, if any."""
    stated = data[name].attrs.get("calendar") or data.attrs.get("config_calendar_type")  # MPAS
    return None if stated is None else str(stated).lower().removeprefix("gregorian_")

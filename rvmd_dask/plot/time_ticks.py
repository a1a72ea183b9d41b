"""The time axis of a figure, with dates of any calendar shown as dates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.marks import holds_dates
from rvmd_dask.plot import canvas
from rvmd_dask.results.result import Result, cached_per_result

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_MICROSECONDS_PER_DAY = 864e8
_YEARS = 2, 9998  # the range that Matplotlib can label, with room for a tick beyond it


@cached_per_result
def times(result: Result) -> np.ndarray:
    """Return the time (T,) of every snapshot: NumPy dates where possible, or else numbers."""
    coordinate, values = result.dataset[result.time_name], result.numeric_times[0]
    if holds_dates(coordinate):
        first, last = coordinate[[0, -1]].dt.year.values
        if _YEARS[0] <= first and last <= _YEARS[1]:
            is_numpy = coordinate.dtype.kind == "M"
            values = coordinate.values if is_numpy else _as_numpy_dates(coordinate)
    return np.tile(values, result.time.runs)


def _as_numpy_dates(coordinate: xr.DataArray) -> np.ndarray:
    """Convert cftime dates to NumPy dates in the same year and month.

    If any day is not in the Gregorian calendar, such as 30 February, each month is rescaled to its
    Gregorian length.
    """
    fields = coordinate.dt
    months = (12 * (fields.year.values - 1970) + fields.month.values - 1).astype("M8[M]")
    next_months = months + np.timedelta64(1, "M")
    lengths = (next_months.astype("M8[D]") - months.astype("M8[D]")).astype(int)
    hours = (fields.hour + fields.minute / 60 + fields.second / 3600).values
    days = fields.day.values - 1 + hours / 24
    days += fields.microsecond.values / _MICROSECONDS_PER_DAY
    if (fields.day.values > lengths).any():
        days *= lengths / fields.days_in_month.values
    return months.astype("M8[us]") + np.round(days * _MICROSECONDS_PER_DAY).astype("m8[us]")


def are_dates(result: Result) -> bool:
    return times(result).dtype.kind == "M"


def as_numbers(result: Result) -> np.ndarray:
    """Return the times (T,) as Matplotlib's axis coordinates."""
    values = times(result)
    return canvas.pyplot().matplotlib.dates.date2num(values) if are_dates(result) else values


def set_on(result: Result, axis: Axis, max_ticks: int = 6) -> None:
    """Set the ticks and the label of a time axis."""
    matplotlib = canvas.pyplot().matplotlib
    if are_dates(result):
        locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=max_ticks + 1)
        axis.set_major_locator(locator)
        axis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        axis.get_offset_text().set_fontsize("small")
    else:
        axis.set_major_locator(matplotlib.ticker.MaxNLocator(max_ticks, steps=[1, 2, 5, 10]))
    axis.set_label_text(
        "date" if are_dates(result) else canvas.escape_math(result.numeric_times[1])
    )


def format_time(result: Result, snapshot: int) -> str:
    """Return the time of one snapshot as text."""
    coordinate, index = result.dataset[result.time_name], snapshot % len(result.time.positions)
    if holds_dates(coordinate):
        style = "%Y-%m-%d" if result.unit == "year" else "%Y-%m-%d %H:%M:%S"
        return str(coordinate[index].dt.strftime(style).item()).removesuffix(" 00:00:00")
    values, label = result.numeric_times
    return canvas.escape_math(f"{label} = {values[index]:.6g}")

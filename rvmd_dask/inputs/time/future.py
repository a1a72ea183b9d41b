"""The times that follow a record, in its own type and calendar."""

import datetime

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.time_axis import TimeAxis, elapsed_months, elapsed_since


def next_times(times: xr.DataArray, axis: TimeAxis, steps: int) -> np.ndarray:
    """Return the ``steps`` times of the grid of ``axis`` that follow its ``times``."""
    values, last = times.values, axis.positions[-1]
    elapsed = elapsed_since(values[0], values)
    months = elapsed_months(times, elapsed)
    if months is not None and axis.spacing != "uneven":
        return _next_months(times, round(months[-1] / last), steps)
    ahead = (round(last) - last + np.arange(1, steps + 1)) * (elapsed[-1] / last)
    if values.dtype.kind in "iuf":
        is_whole = values.dtype.kind != "f" and np.allclose(ahead, ahead.round(), 0, 1e-6)
        return np.asarray(values[-1].item() + (ahead.round().astype(int) if is_whole else ahead))
    return _after(values[-1:], ahead)


def _after(dates: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Add ``seconds`` to dates or durations. Nanoseconds give way where they would overflow."""
    if dates.dtype.kind == "O":
        return np.asarray(dates + np.array([datetime.timedelta(seconds=each) for each in seconds]))
    latest = abs(dates.astype(f"{dates.dtype.kind}8[s]").astype(float) + seconds).max()
    is_fine = latest < np.iinfo(np.int64).max / 1e9
    unit, per_second = ("ns", 1e9) if is_fine else ("us", 1e6)
    whole = seconds.round()
    parts = whole.astype("m8[s]") + ((seconds - whole) * per_second).round().astype(f"m8[{unit}]")
    return np.asarray(dates.astype(f"{dates.dtype.kind}8[{unit}]") + parts)


def _next_months(times: xr.DataArray, stride: int, steps: int) -> np.ndarray:
    """Return dates that are ``stride`` months apart, at the same place in their months.

    That place counts from the month's start, from its end, or as a share of it, whichever is the
    steadiest.
    """
    dates = times.dt
    months = (12 * dates.year + dates.month - 1).values
    months = np.r_[months, months[-1] + stride * np.arange(1, steps + 1)]

    def first_days(counts: np.ndarray) -> np.ndarray:
        if times.dtype.kind == "M":
            return (counts - 12 * 1970).astype("M8[M]").astype("M8[s]")
        midnight = times.values[-1].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        return np.array([midnight.replace(year=n // 12, month=n % 12 + 1) for n in counts.tolist()])

    starts, count = first_days(months), len(times)
    begun, ended = (elapsed_since(starts[0], each) for each in (starts, first_days(months + 1)))
    place, length = elapsed_since(starts[0], times.values) - begun[:count], ended - begun
    share = min((0, 1, 0.5), key=lambda each: np.ptp(place - each * length[:count]))
    rest = np.median(place - share * length[:count])
    return _after(starts[count:], share * length[count:] + rest)

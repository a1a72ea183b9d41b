"""The time step and its unit, from a coordinate that must be evenly spaced."""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time_dimension import find_time, holds_dates

_DAY = 86400.0
_DAYS_PER_YEAR = {
    "noleap": 365,
    "365_day": 365,
    "all_leap": 366,
    "366_day": 366,
    "360_day": 360,
    "julian": 365.25,
}
_GREGORIAN_YEAR = 365.2425
_SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": _DAY,
    "week": 7 * _DAY,
}
_ABBREVIATIONS = {
    "ns": "nanosecond",
    "us": "microsecond",
    "ms": "millisecond",
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "hr": "hour",
    "d": "day",
    "yr": "year",
    "y": "year",
}

# How far from an even grid a time may lie, in steps. A lost snapshot shifts one by a third.
_JITTER, _ROUNDING, _SINGLE_PRECISION = 0.01, 0.1, 0.25


@dataclass(frozen=True)
class TimeAxis:
    dim: Hashable
    coordinate: Hashable | None
    length: int
    step: float
    unit: str

    @property
    def frequency_units(self) -> str:
        return f"cycles per {self.unit}"


def time_axis(data: xr.Dataset, dim: Hashable | None = None, unit: str | None = None) -> TimeAxis:
    dim, name = find_time(data, dim)
    length = data.sizes[dim]
    if length < 2:
        raise ValueError(f"{dim!r} has {length} snapshot(s), and at least 2 are needed.")
    if name is None:
        if unit not in (None, "sample"):
            raise ValueError(
                f"time_unit={unit!r} needs times, but {dim!r} has no coordinate. Add one with "
                f"data.assign_coords({{{dim!r}: dt * np.arange({length})}})."
            )
        return TimeAxis(dim, None, length, 1.0, "sample")
    times = data[name]
    if times.isnull().any():
        index = int(np.argmax(times.isnull().values))
        raise ValueError(f"{name!r} is missing at position {index}. Mend it with assign_coords.")
    calendar = getattr(times.values[0], "calendar", times.attrs.get("calendar"))
    year = _DAYS_PER_YEAR.get(str(calendar), _GREGORIAN_YEAR) * _DAY
    seconds = _SECONDS | {"month": year / 12, "year": year}
    if holds_dates(times) or times.dtype.kind == "m":
        step, native = _calendar_step(times, year), "second"
        unit = unit or ("second" if step < 3599 else "day" if step < 27.99 * _DAY else "year")
    elif times.dtype.kind in "iuf":
        native = _canonical(str(times.attrs.get("units", "")).split(" since ")[0], seconds)
        step = _numeric_step(times, seconds.get(native))
        if native in ("", "1"):
            native = _canonical(unit or "unit of time", seconds)
    else:
        raise ValueError(
            f"{name!r} holds {times.dtype} values, not times. Convert them with assign_coords "
            f"(pd.to_datetime reads text), or count snapshots with data.drop_vars({name!r})."
        )
    wanted = _canonical(unit or native, seconds)
    if wanted != native:
        if native not in seconds or wanted not in seconds:
            raise ValueError(
                f"Cannot convert times in {native!r} to time_unit={unit!r}. Known units: "
                f"{', '.join(seconds)}."
            )
        step *= seconds[native] / seconds[wanted]
    return TimeAxis(dim, name, length, float(step), wanted)


def _canonical(unit: str, known: dict[str, float]) -> str:
    unit = unit.strip()
    singular = unit.lower().removesuffix("s")
    # A lone capital is a scale of the problem, such as the diameter D, and not a day.
    return singular if singular in known else _ABBREVIATIONS.get(unit, unit)


def _calendar_step(times: xr.DataArray, year: float) -> float:
    """In seconds."""
    values = times.values
    second = datetime.timedelta(seconds=1) if values.dtype.kind == "O" else np.timedelta64(1, "s")
    elapsed = np.asarray((values - values[0]) / second, float)
    _require_rising(times, elapsed)
    typical = np.median(np.diff(elapsed))
    if holds_dates(times) and typical >= 27.9 * _DAY:
        months = (12 * times.dt.year + times.dt.month).values
        place = ((times.dt.day - 0.5) / times.dt.days_in_month).values
        if np.ptp(place) < 0.15 and np.diff(months).min() > 0 and np.ptp(np.diff(elapsed)) > 0:
            return _even_step(times, months.astype(float), 0) * year / 12
    rounding = _last_digit(elapsed)
    if _is_monthly(typical) or times.encoding.get("dtype") == np.float32:
        rounding = typical
    return _even_step(times, elapsed, min(rounding, _ROUNDING * typical))


def _numeric_step(times: xr.DataArray, seconds_per_unit: float | None) -> float:
    values = times.values
    if np.isinf(values).any():
        raise ValueError(f"{times.name!r} holds an infinite time. Mend it with assign_coords.")
    is_float = values.dtype.kind == "f"
    wide = values.astype(float if is_float else np.int64)
    elapsed = (wide - wide[0]).astype(float)
    _require_rising(times, elapsed)
    typical = np.median(np.diff(elapsed))
    is_monthly = seconds_per_unit is not None and _is_monthly(typical * seconds_per_unit)
    slack = min(typical if is_monthly else _last_digit(values), _ROUNDING * typical)
    if is_float:
        slack = max(slack, min(np.spacing(np.abs(values).max()), _SINGLE_PRECISION * typical))
    return _even_step(times, elapsed, slack)


def _is_monthly(seconds: float) -> bool:
    return 28 * _DAY <= seconds <= 31 * _DAY


def _last_digit(values: np.ndarray) -> float:
    """The place value of the last digit to which the largest values were written."""
    texts = [np.format_float_scientific(value, trim="-") for value in np.abs(values[-200:] * 1.0)]
    digits = max(len(text.split("e")[0].replace(".", "")) for text in texts)
    return float(10 ** (np.floor(np.log10(float(np.abs(values).max()))) - digits + 1))


def _require_rising(times: xr.DataArray, elapsed: np.ndarray) -> None:
    falling = np.flatnonzero(np.diff(elapsed) <= 0)
    if not len(falling):
        return
    index, name = falling[0] + 1, times.name
    cure = f"data{_as_index(times)}"
    if len(np.unique(elapsed)) < len(elapsed):
        fault = "repeats (was the solver restarted?)"
        cure += f".drop_duplicates({name!r}, keep='last').sortby({name!r})"
    else:
        fault = "runs backwards" if len(falling) == len(elapsed) - 1 else "is out of order"
        cure += f".sortby({name!r})"
    raise ValueError(
        f"{name!r} {fault}: {label(times.values[index])} at position {index} follows "
        f"{label(times.values[index - 1])}. Mend it with {cure}."
    )


def _even_step(times: xr.DataArray, elapsed: np.ndarray, slack: float) -> float:
    steps = np.diff(elapsed)
    step = steps.mean()
    slack = max(slack, _JITTER * step) * (1 + 1e-9)
    drift = np.abs(elapsed - elapsed[0] - step * np.arange(len(elapsed)))
    if drift.max() <= slack:
        return float(step)
    usual = np.quantile(steps, 0.5, method="lower")
    odd = np.abs(steps - usual) > 2 * slack
    index = int(np.argmax(odd)) + 1 if odd.any() else int(np.argmax(drift > slack))
    name, data = times.name, f"data{_as_index(times)}"
    if holds_dates(times) or times.dtype.kind == "m":
        cure = f"{data}.resample({name}={_frequency_alias(times)!r}).interpolate('linear')"
    else:
        count = round((elapsed[-1] - elapsed[0]) / usual) + 1
        first, last = label(times.values[0]), label(times.values[-1])
        cure = f"{data}.interp({name}=np.linspace({first}, {last}, {count}))"
    raise ValueError(
        f"{name!r} is not evenly spaced: the step from {label(times.values[index - 1])} to "
        f"{label(times.values[index])} (position {index}) is {steps[index - 1] / usual:.3g} times "
        f"the usual one. Select an even stretch, or interpolate with {cure}."
    )


def _frequency_alias(times: xr.DataArray) -> str:
    usual = np.sort(np.diff(times.values))[(times.size - 2) // 2]
    seconds = np.timedelta64(usual) / np.timedelta64(1, "s")
    if holds_dates(times) and seconds >= 28 * _DAY:
        return f"{round(seconds / (30.44 * _DAY))}MS"
    for alias, size in {"D": _DAY, "h": 3600, "min": 60, "s": 1, "ms": 1e-3}.items():
        if seconds >= size and np.isclose(seconds / size, round(seconds / size)):
            return f"{round(seconds / size)}{alias}"
    return f"{round(seconds * 1e9)}ns"


def _as_index(times: xr.DataArray) -> str:
    dim = times.dims[0]
    return "" if dim == times.name else f".swap_dims({{{dim!r}: {times.name!r}}})"


def label(value: object) -> str:
    """A coordinate value as one would type it."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return str(value)

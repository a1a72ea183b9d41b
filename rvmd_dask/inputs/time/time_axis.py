"""The step of the times, its unit, and where each snapshot lies."""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.inputs import limits
from rvmd_dask.inputs.time.marks import holds_dates, is_age, unit_of_age
from rvmd_dask.inputs.time.spacing import fit_grid, quadrature_weights
from rvmd_dask.inputs.time.time_dimension import TimeDimension
from rvmd_dask.inputs.time.time_order import label, require_rising
from rvmd_dask.solver.problem.sampling import Sampling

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
_ROUNDING, _SINGLE_PRECISION = 0.1, 0.25


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """``positions`` are the times of one run, in steps from the first."""

    dim: Hashable
    coordinate: Hashable | None
    positions: np.ndarray
    step: float
    unit: str
    run_dim: Hashable | None
    runs: int

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return (self.dim,) if self.run_dim is None else (self.run_dim, self.dim)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.runs, len(self.positions))[-len(self.dims) :]

    @property
    def length(self) -> int:
        """The snapshots of all runs."""
        return self.runs * len(self.positions)

    @property
    def span(self) -> float:
        """The steps that a run lasts."""
        return float(self.positions[-1] + 1)

    @property
    def spacing(self) -> str:
        if self.positions.dtype.kind != "i":
            return "uneven"
        return "even" if self.span == len(self.positions) else "gaps"

    @property
    def weights(self) -> np.ndarray:
        return np.tile(quadrature_weights(self.positions), self.runs)

    @property
    def frequency_units(self) -> str:
        return f"cycles per {self.unit}"

    def sampling(self, boundary: str | None, lost: np.ndarray | None = None) -> Sampling:
        if boundary == "periodic" and self.spacing == "uneven":
            raise ValueError(
                "boundary='periodic' needs a period, which uneven times do not give. Leave it out."
            )
        weights = self.weights if lost is None else self.weights * ~lost
        return Sampling.of(self.positions, boundary, weights.reshape(self.runs, -1))


def time_axis(
    data: xr.Dataset, time_dim: TimeDimension, unit: str | None = None, runs: Hashable | None = None
) -> TimeAxis:
    """``runs`` is a dimension of independent runs, all at these times."""
    dim, name = time_dim.dim, time_dim.coordinate
    length, run_count = data.sizes[dim], 1 if runs is None else data.sizes[runs]
    limits.require(repr(dim), length, limits.MAX_SNAPSHOTS, "snapshots")
    if length < 2:
        raise ValueError(f"{dim!r} has {length} snapshot(s), and at least 2 are needed.")
    if name is None:
        if unit not in (None, "sample"):
            raise ValueError(
                f"time_unit={unit!r} needs times, but {dim!r} has no coordinate. Add one with "
                f"data.assign_coords({{{dim!r}: dt * np.arange({length})}})."
            )
        return TimeAxis(dim, None, np.arange(length), 1.0, "sample", runs, run_count)
    times = data[name]
    if times.isnull().any():
        index = int(np.argmax(times.isnull().values))
        raise ValueError(f"{name!r} is missing at position {index}. Mend it with assign_coords.")
    seconds = seconds_per_unit(times)
    if holds_dates(times) or times.dtype.kind == "m":
        (step, positions), native = _calendar_grid(times, seconds["year"]), "second"
        unit = unit or ("second" if step < 3599 else "day" if step < 27.99 * _DAY else "year")
    elif times.dtype.kind in "iuf":
        native = _canonical_unit(str(times.attrs.get("units", "")).split(" since ")[0], seconds)
        step, positions = _numeric_grid(times, seconds.get(native))
        if native in ("", "1"):
            native = _canonical_unit(unit or "unit of time", seconds)
    else:
        raise ValueError(
            f"{name!r} holds {times.dtype} values such as {label(times.values[0])}, not times. "
            "Give it numbers or dates with assign_coords. Only if the snapshots are evenly spaced "
            f"and none is missing, count them with data.drop_vars({name!r})."
        )
    wanted = _canonical_unit(unit or native, seconds)
    if wanted != native:
        if native not in seconds or wanted not in seconds:
            raise ValueError(
                f"Cannot convert times in {native!r} to time_unit={unit!r}. Known units: "
                f"{', '.join(seconds)}."
            )
        step *= seconds[native] / seconds[wanted]
    return TimeAxis(dim, name, positions, float(step), wanted, runs, run_count)


def seconds_per_unit(times: xr.DataArray) -> dict[str, float]:
    """For every known unit, in the calendar of these times."""
    calendar = getattr(times.values.flat[0], "calendar", times.attrs.get("calendar"))
    year = _DAYS_PER_YEAR.get(str(calendar), _GREGORIAN_YEAR) * _DAY
    return _SECONDS | {"month": year / 12, "year": year, "kyr": 1e3 * year, "Myr": 1e6 * year}


def _canonical_unit(unit: str, known: dict[str, float]) -> str:
    unit = unit_of_age(unit) or unit.strip()
    singular = unit.lower().removesuffix("s")
    # A lone capital is a scale of the problem, such as the diameter D, and not a day.
    return singular if singular in known else _ABBREVIATIONS.get(unit, unit)


def elapsed_since(first: Any, values: np.ndarray) -> np.ndarray:
    """In seconds, or for plain numbers in their own unit."""
    if values.dtype.kind in "iuf":
        wide = float if "f" in (values.dtype.kind, np.asarray(first).dtype.kind) else np.int64
        return (values.astype(wide) - np.asarray(first, wide)).astype(float)
    if values.dtype.kind == "O":
        return np.asarray((values - first) / datetime.timedelta(seconds=1), float)
    # Whole seconds apart from the rest: a difference in nanoseconds holds only 292 years.
    whole, start = (each.astype(f"{values.dtype.kind}8[s]") for each in (values, np.asarray(first)))
    second = np.timedelta64(1, "s")
    return (whole - start) / second + ((values - whole) - (first - start)) / second


def _calendar_grid(times: xr.DataArray, year: float) -> tuple[float, np.ndarray]:
    """The step is in seconds."""
    elapsed = elapsed_since(times.values[0], times.values)
    require_rising(times, elapsed)
    median_step = _median_step(elapsed)
    if holds_dates(times) and median_step >= 27.9 * _DAY:
        months = (12 * times.dt.year + times.dt.month).values
        place = ((times.dt.day - 0.5) / times.dt.days_in_month).values
        if np.ptp(place) < 0.15 and np.diff(months).min() > 0 and np.ptp(np.diff(elapsed)) > 0:
            step, positions = fit_grid(times, (months - months[0]).astype(float), 0)
            return step * year / 12, positions
    rounding = _last_digit_value(elapsed)
    if _is_monthly(median_step) or times.encoding.get("dtype") == np.float32:
        rounding = median_step
    return fit_grid(times, elapsed, min(rounding, _ROUNDING * median_step))


def _numeric_grid(times: xr.DataArray, seconds: float | None) -> tuple[float, np.ndarray]:
    values = times.values
    if np.isinf(values).any():
        raise ValueError(f"{times.name!r} holds an infinite time. Mend it with assign_coords.")
    elapsed = elapsed_since(values[0], values)
    if is_age(times) and elapsed[-1] < 0:
        elapsed = -elapsed
    require_rising(times, elapsed)
    median_step = _median_step(elapsed)
    is_monthly = seconds is not None and _is_monthly(median_step * seconds)
    tolerance = min(
        median_step if is_monthly else _last_digit_value(values), _ROUNDING * median_step
    )
    if values.dtype.kind == "f":
        tolerance = max(
            tolerance, min(np.spacing(np.abs(values).max()), _SINGLE_PRECISION * median_step)
        )
    return fit_grid(times, elapsed, tolerance)


def _median_step(elapsed: np.ndarray) -> float:
    return float(np.median(np.diff(elapsed)))


def _is_monthly(seconds: float) -> bool:
    return 28 * _DAY <= seconds <= 31 * _DAY


def _last_digit_value(values: np.ndarray) -> float:
    """The place value of the last digit to which the largest values were written."""
    texts = [np.format_float_scientific(value, trim="-") for value in np.abs(values[-200:] * 1.0)]
    digits = max(len(text.split("e")[0].replace(".", "")) for text in texts)
    return float(10 ** (np.floor(np.log10(float(np.abs(values).max()))) - digits + 1))

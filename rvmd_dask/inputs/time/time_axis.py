"""The time axis: its step and unit, and the position of each snapshot on an even grid."""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.inputs import limits
from rvmd_dask.inputs.time.marks import age_order, holds_dates, unit_of_age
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
    **dict.fromkeys(["ns", "nsec"], "nanosecond"),
    **dict.fromkeys(["us", "usec", "\u00b5s", "\u00b5sec", "\u03bcs", "\u03bcsec"], "microsecond"),
    **dict.fromkeys(["ms", "msec"], "millisecond"),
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
_JITTER = 0.01  # in any case
_ROUNDING = 0.1  # if the rounding of its last digit explains it
_SINGLE_PRECISION = 0.25  # if its floating-point type explains it

_MIN_SHARE = 0.15  # of the steps that must be the shortest, for that to be the grid's step
_MAX_WEIGHTED_STEP = 2.0  # grid steps on either side of a snapshot that count for its weight
_MAX_STRAYS = 3  # snapshots at one end that may be stray times
_STRAY_DISTANCE = 3  # from which they are stray, in lengths of the rest of the record
_MAX_STEPS_PER_SNAPSHOT = 100
_SMALL_GRID = 10_000  # steps; a grid of this size is cheap, however sparse


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The times of the snapshots, which all runs share.

    ``positions`` holds the times of one run, in steps from its first snapshot. They are integers if
    the times lie on an even grid, and floats if not.
    ``step`` is in ``unit``. ``coordinate`` is None if the data has no times, and the unit is then
    "sample".
    """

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
        """Return the number of snapshots in all runs, T."""
        return self.runs * len(self.positions)

    @property
    def span(self) -> float:
        """Return the length of one run in grid steps, with its gaps."""
        return float(self.positions[-1] + 1)

    @property
    def spacing(self) -> str:
        """Return "even", "gaps" for an even grid with steps left out, or else "uneven"."""
        if self.positions.dtype.kind != "i":
            return "uneven"
        return "even" if self.span == len(self.positions) else "gaps"

    @property
    def weights(self) -> np.ndarray:
        """Return the quadrature weight of each snapshot, of shape (T,) and with a mean of 1.

        With uneven times it is proportional to the sum of the steps before and after the snapshot,
        each limited to two grid steps. The first and the last snapshot count their one step twice.
        """
        if self.spacing != "uneven":
            return np.ones(self.length)
        steps = np.pad(np.diff(self.positions).clip(max=_MAX_WEIGHTED_STEP), 1, mode="edge")
        weights = steps[:-1] + steps[1:]
        return np.tile(weights / weights.mean(), self.runs)

    @property
    def frequency_units(self) -> str:
        return f"cycles per {self.unit}"

    def sampling(self, boundary: str | None, lost: np.ndarray | None = None) -> Sampling:
        """Return the solver's sampling, in which snapshots that ``lost`` marks have no weight."""
        if boundary == "periodic" and self.spacing == "uneven":
            raise ValueError(
                "boundary='periodic' needs a period, which uneven times do not give. Leave it out."
            )
        weights = self.weights if lost is None else self.weights * ~lost
        return Sampling.of(self.positions, boundary, weights.reshape(self.runs, -1))


def time_axis(
    data: xr.Dataset, time_dim: TimeDimension, unit: str | None = None, runs: Hashable | None = None
) -> TimeAxis:
    """Build the time axis of the data, or raise if its times are unusable.

    ``unit`` is the unit wanted for the step. By default it is the coordinate's own or, for dates
    and durations, second, day or year, as suits the step.
    ``runs`` is a dimension of independent runs, which all have these times.
    """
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
        native = "second"
        step, positions = _find_grid(times, 1.0, seconds["year"])
        unit = unit or ("second" if step < 3599 else "day" if step < 27.99 * _DAY else "year")
    elif times.dtype.kind in "iuf":
        if np.isinf(times.values).any():
            raise ValueError(f"{times.name!r} holds an infinite time. Mend it with assign_coords.")
        native = _canonical_unit(str(times.attrs.get("units", "")).split(" since ")[0], seconds)
        step, positions = _find_grid(times, seconds.get(native), seconds["year"])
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
    """Return the length in seconds of every known unit, in the calendar of these times."""
    calendar = getattr(times.values.flat[0], "calendar", times.attrs.get("calendar"))
    year = _DAYS_PER_YEAR.get(str(calendar), _GREGORIAN_YEAR) * _DAY
    return _SECONDS | {"month": year / 12, "year": year, "kyr": 1e3 * year, "Myr": 1e6 * year}


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit that needs no calendar, in any spelling, or None."""
    return _SECONDS.get(_canonical_unit(unit, _SECONDS))


def _canonical_unit(unit: str, known: dict[str, float]) -> str:
    """Return the standard name of a unit of time. An unknown unit keeps its name."""
    unit = unit_of_age(unit) or unit.strip()
    singular = unit.lower().removesuffix("s")
    # A lone capital is a scale of the problem, such as the diameter D, and not a day.
    return singular if singular in known else _ABBREVIATIONS.get(unit, unit)


def elapsed_since(first: Any, values: np.ndarray) -> np.ndarray:
    """Return ``values - first`` as floats: in seconds, or for plain numbers in their own unit."""
    if values.dtype.kind in "iuf":
        wide = float if "f" in (values.dtype.kind, np.asarray(first).dtype.kind) else np.int64
        return (values.astype(wide) - np.asarray(first, wide)).astype(float)
    if values.dtype.kind == "O":
        return np.asarray((values - first) / datetime.timedelta(seconds=1), float)
    # Subtract the whole seconds separately: a difference in nanoseconds overflows at 292 years.
    whole, start = (each.astype(f"{values.dtype.kind}8[s]") for each in (values, np.asarray(first)))
    second = np.timedelta64(1, "s")
    return (whole - start) / second + ((values - whole) - (first - start)) / second


def _find_grid(times: xr.DataArray, unit: float | None, year: float) -> tuple[float, np.ndarray]:
    """Return the step of the times and their positions in steps, or raise if they are unusable.

    The step is in seconds for dates and durations, and otherwise in the unit of the times.
    ``unit`` is that unit in seconds, if known, and ``year`` the calendar's year in seconds.
    """
    elapsed = elapsed_since(times.values[0], times.values)
    if age_order(times) == "oldest first":
        elapsed = -elapsed
    require_rising(times, elapsed)
    if (months := elapsed_months(times, elapsed)) is not None:
        step, positions = _fit_grid(months, tolerance=0)
        step = step * year / 12
    else:
        step, positions = _fit_grid(elapsed, _tolerance(times, elapsed, unit))
    _require_dense(times, positions)
    return step, positions


def elapsed_months(times: xr.DataArray, elapsed: np.ndarray) -> np.ndarray | None:
    """Count the calendar months since the first date, if the dates step by whole months.

    They do if their steps differ in length, yet all lie at about the same place in their month.
    """
    steps = np.diff(elapsed)
    if not holds_dates(times) or np.median(steps) < 27.9 * _DAY:
        return None
    months = (12 * times.dt.year + times.dt.month).values
    place_in_month = ((times.dt.day - 0.5) / times.dt.days_in_month).values
    if np.ptp(place_in_month) < 0.15 and np.diff(months).min() > 0 and np.ptp(steps) > 0:
        return (months - months[0]).astype(float)
    return None


def _tolerance(times: xr.DataArray, elapsed: np.ndarray, unit: float | None) -> float:
    """Return how far rounding may have moved a time off its grid, in the unit of ``elapsed``."""
    step, values = float(np.median(np.diff(elapsed))), times.values
    is_numeric = values.dtype.kind in "iuf"
    is_monthly = unit is not None and 28 * _DAY <= step * unit <= 31 * _DAY
    tolerance = _ROUNDING * step
    # Months differ in length, and dates decoded from float32 no longer show their last digit.
    if not is_monthly and (is_numeric or times.encoding.get("dtype") != np.float32):
        tolerance = min(_last_digit_value(values if is_numeric else elapsed), tolerance)
    if values.dtype.kind == "f":
        tolerance = max(tolerance, min(np.spacing(np.abs(values).max()), _SINGLE_PRECISION * step))
    return tolerance


def _last_digit_value(values: np.ndarray) -> float:
    """Return the place value of the last digit to which the largest values were written.

    The number of significant digits is taken from the last 200 values.
    """
    texts = [np.format_float_scientific(value, trim="-") for value in np.abs(values[-200:] * 1.0)]
    digits = max(len(text.split("e")[0].replace(".", "")) for text in texts)
    return float(10 ** (np.floor(np.log10(float(np.abs(values).max()))) - digits + 1))


def _fit_grid(elapsed: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
    """Return a step for rising times that start at 0, and their positions in such steps.

    The positions are integers if the times lie within ``tolerance`` of an even grid, with or
    without gaps. Otherwise they are floats, and the step is a typical one.
    """
    steps = np.diff(elapsed)
    shortest = steps[steps < 1.5 * steps.min()]
    # Try a grid without gaps, and then one whose step is the shortest.
    multiples = [np.ones(len(steps))]
    if len(shortest) >= _MIN_SHARE * len(steps):
        multiples.append(np.round(steps / shortest.mean()))
    for multiple in multiples:
        positions = np.r_[0, np.cumsum(multiple)]
        step = elapsed[-1] / positions[-1]
        error = np.abs(elapsed - step * positions).max()
        if error <= max(tolerance, _JITTER * step) * (1 + 1e-9) and _is_affordable(positions):
            return float(step), positions.astype(int)
    # The median alone would be tiny after a burst of short steps.
    is_typical = steps <= np.quantile(steps, 0.9) * (1 + 1e-6)  # rounding must not break a tie
    step = max(np.median(steps), steps[is_typical].mean())
    return float(step), elapsed / step


def _is_affordable(positions: np.ndarray) -> bool:
    """Return whether the grid is small, or has few enough steps per snapshot."""
    return bool(positions[-1] <= max(_MAX_STEPS_PER_SNAPSHOT * len(positions), _SMALL_GRID))


def _require_dense(times: xr.DataArray, positions: np.ndarray) -> None:
    """Raise if a few times lie far from the rest, or if the grid would be mostly empty."""
    steps = np.diff(positions)
    count, span = len(positions), positions[-1]
    cut = int(steps.argmax()) + 1
    fewer = min(cut, count - cut)
    is_stray = fewer <= _MAX_STRAYS < count - fewer and steps.max() > _STRAY_DISTANCE * (
        span - steps.max()
    )
    if not is_stray and _is_affordable(positions):
        return
    kept = f"{cut}, None" if cut <= count - cut else f"None, {cut}"
    raise ValueError(
        f"{times.name!r} jumps from {label(times.values[cut - 1])} to {label(times.values[cut])} "
        f"at position {cut}, which is {steps.max():.3g} usual steps, so its {count} snapshots "
        f"would be lost on a grid of {span:.3g}. If a time is wrong, correct it; if these are "
        "separate runs, give them a dimension and pass runs=. Or keep the longer part with "
        f"data.isel({{{times.dims[0]!r}: slice({kept})}})."
    )

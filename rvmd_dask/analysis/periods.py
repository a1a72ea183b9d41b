"""Formatting of frequencies and periods in their customary units: 45 days, 12.42 h, 440 Hz."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.time_axis import seconds_per_unit

_MAX_DIGITS = 5
_DIGITS_WITHOUT_ERROR = 3
_MAX_PERIOD_IN_HERTZ = 120  # seconds; faster oscillations are given in Hz
# The longest period that is given in each unit, counted in that unit.
_MAX_PERIODS = {"minute": 120, "hour": 72, "day": 730, "month": 11, "year": 1e4, "kyr": 1e3}
_SYMBOLS = {"minute": "min", "hour": "h", "kyr": "kyr", "Myr": "Myr", "second": "s"}


@dataclass(frozen=True)
class TimeUnits:
    """A result's ``unit`` of time, and the ``seconds`` in each known unit of its calendar.

    The methods take frequencies, and their standard errors, in cycles per ``unit``.
    """

    unit: str
    seconds: dict[str, float]

    @classmethod
    def of(cls, modes: xr.Dataset) -> Self:
        times = modes.coords.get(modes.attrs.get("time_coordinate"), xr.DataArray([0]))
        return cls(str(modes.attrs["time_unit"]), seconds_per_unit(times))

    def is_in_hertz(self, frequency: float) -> bool:
        return frequency * _MAX_PERIOD_IN_HERTZ > self.seconds.get(self.unit, np.inf)

    def period_unit(self, frequency: float) -> tuple[str, float]:
        """Return the unit that suits the period, and the factor that converts periods to it."""
        if (unit_seconds := self.seconds.get(self.unit)) is None:
            return {"sample": "samples", "unit of time": ""}.get(self.unit, self.unit), 1.0
        # Months suit only data that is counted in months or longer units, and days only the rest.
        excluded = "day" if unit_seconds >= self.seconds["month"] else "month"
        suitable = (
            name
            for name, limit in _MAX_PERIODS.items()
            if name != excluded and unit_seconds < frequency * limit * self.seconds[name]
        )
        name = "second" if self.is_in_hertz(frequency) else next(suitable, "Myr")
        return _SYMBOLS.get(name, f"{name}s"), unit_seconds / self.seconds[name]

    def frequency_unit(self, frequency: float) -> tuple[str, float]:
        """Return the unit that suits the frequency, and the factor that converts to it."""
        if self.is_in_hertz(frequency):
            return "Hz", 1 / self.seconds[self.unit]
        if self.seconds.get(self.unit, np.inf) < self.seconds["hour"]:
            return "cycles per day", self.seconds["day"] / self.seconds[self.unit]
        return f"cycles per {self.unit}", 1.0

    def format_period(self, frequency: float, error: float = np.nan) -> str:
        name, factor = self.period_unit(frequency)
        return f"{format_value(factor / frequency, factor * error / frequency**2)} {name}".strip()

    def describe(self, frequency: float, error: float = np.nan) -> str:
        """Format a frequency in Hz if it is fast, or else as a period.

        In a unit of unknown length, such as D/U, it stays a frequency: the Strouhal number.
        """
        if self.is_in_hertz(frequency):
            factor = self.frequency_unit(frequency)[1]
            return f"{format_value(factor * frequency, factor * error)} Hz"
        if self.unit in self.seconds:
            return self.format_period(frequency, error)
        if self.unit == "sample":
            return f"period {self.format_period(frequency, error)}"
        if self.unit == "unit of time":
            return f"f = {format_value(frequency, error)} (period {self.format_period(frequency)})"
        return f"f = {format_value(frequency, error)} per {self.unit}"


def format_value(value: float, error: float) -> str:
    """Format a positive value as "value ± error", or alone if the error is NaN or zero.

    Both are rounded to the error's first digit, or to its second if the first is 1. The error is
    never rounded to zero.
    """
    # The powers of ten of the first and the last digit that are shown.
    first = math.floor(math.log10(value * (1 + 1e-5)))
    if not error > 0:
        return f"{value:.{max(0, _DIGITS_WITHOUT_ERROR - 1 - first)}f}"
    last = min(first, max(math.floor(math.log10(error / 2)), first + 1 - _MAX_DIGITS))
    decimals = max(0, -last)
    value, error = round(value, -last), round(max(error, 10.0**last), -last)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"

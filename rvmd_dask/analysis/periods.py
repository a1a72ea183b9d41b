"""Frequencies as people say them: 45 days, 12.42 h, 440 Hz."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.time_axis import seconds_per_unit

_DIGITS, _DIGITS_WITHOUT_ERROR = 5, 3
_SLOWEST_IN_HERTZ = 120  # seconds
# Each serves periods up to so many of it. Months serve only data that is counted in them or years.
_NATURAL = {"minute": 120, "hour": 72, "day": 730, "month": 11, "year": 1e4, "kyr": 1e3}
_SHORT = {"minute": "min", "hour": "h", "kyr": "kyr", "Myr": "Myr", "second": "s"}


@dataclass(frozen=True)
class Units:
    """Of a result's times. ``seconds`` has the length of each known unit in its calendar."""

    unit: str
    seconds: dict[str, float]

    @classmethod
    def of(cls, modes: xr.Dataset) -> Self:
        clock = modes.coords.get(modes.attrs.get("time_coordinate"), xr.DataArray([0]))
        return cls(str(modes.attrs["time_unit"]), seconds_per_unit(clock))

    def is_in_hertz(self, frequency: float) -> bool:
        return frequency * _SLOWEST_IN_HERTZ > self.seconds.get(self.unit, np.inf)

    def has_natural_period(self, frequency: float) -> bool:
        return self.unit in self.seconds and not self.is_in_hertz(frequency)

    def of_period(self, frequency: float) -> tuple[str, float]:
        """The unit that suits that period, and how many of it the result's unit is."""
        if (own := self.seconds.get(self.unit)) is None:
            return {"sample": "samples", "unit of time": ""}.get(self.unit, self.unit), 1.0
        name, unsuited = "second", "day" if own >= self.seconds["month"] else "month"
        if not self.is_in_hertz(frequency):
            fitting = (
                n for n, most in _NATURAL.items() if own < frequency * most * self.seconds[n]
            )
            name = next((each for each in fitting if each != unsuited), "Myr")
        return _SHORT.get(name, f"{name}s"), own / self.seconds[name]

    def of_frequency(self, frequency: float) -> tuple[str, float]:
        """The same for that frequency."""
        if self.is_in_hertz(frequency):
            return "Hz", 1 / self.seconds[self.unit]
        if self.seconds.get(self.unit, np.inf) < self.seconds["hour"]:
            return "cycles per day", self.seconds["day"] / self.seconds[self.unit]
        return f"cycles per {self.unit}", 1.0

    def period(self, frequency: float, error: float = np.nan) -> str:
        name, factor = self.of_period(frequency)
        return f"{with_error(factor / frequency, factor * error / frequency**2)} {name}".strip()

    def in_words(self, frequency: float, error: float = np.nan) -> str:
        """A flow's own units, such as D/U, keep the frequency: it is the Strouhal number."""
        if self.is_in_hertz(frequency):
            factor = self.of_frequency(frequency)[1]
            return f"{with_error(factor * frequency, factor * error)} Hz"
        if self.unit in self.seconds:
            return self.period(frequency, error)
        if self.unit == "sample":
            return f"period {self.period(frequency, error)}"
        if self.unit == "unit of time":
            return f"f = {with_error(frequency, error)} (period {self.period(frequency)})"
        return f"f = {with_error(frequency, error)} per {self.unit}"


def with_error(value: float, error: float) -> str:
    """To the error's first digit, or its second after a 1. The error is never rounded to zero."""
    first = math.floor(math.log10(value * (1 + 1e-5)))
    if not error > 0:
        return f"{value:.{max(0, _DIGITS_WITHOUT_ERROR - 1 - first)}f}"
    last = min(first, max(math.floor(math.log10(error / 2)), first + 1 - _DIGITS))
    decimals, least = max(0, -last), 10.0**last
    return f"{round(value, -last):.{decimals}f} ± {round(max(error, least), -last):.{decimals}f}"

"""The names, types and attributes that mark a coordinate as time, age or lead time."""

import re
from collections.abc import Hashable
from typing import Literal

import xarray as xr

TIME_NAMES = {"time", "times", "t", "valid_time", "xtime", "time_counter", "snapshot", "snapshots"}
DECODED = "times_from"  # the attribute of a coordinate that we made from the one that it names

# To geologists, ka and Ma are dates before the present, and kyr and Myr are durations.
_AGE = re.compile(
    r"(?:cal(?:\.|endar)?[ _]*)?(?:(?P<unit>[kM]?(?i:a|y|yrs?|years?))[ _]*(?:cal\.?[ _]*)?"
    r"(?i:b\.?p\.?|b2k|ago|before[ _](?:present|1950))(?:[ _]*1950)?|(?P<date>[kM]a))"
)

Coordinate = xr.DataArray | xr.Variable


def is_time_name(name: Hashable) -> bool:
    """Return whether this is a customary name for the time, in any letter case."""
    return str(name).lower() in TIME_NAMES


def holds_dates(coordinate: Coordinate) -> bool:
    """Return whether a coordinate holds NumPy or cftime dates."""
    if coordinate.dtype.kind == "O" and coordinate.size:
        return hasattr(coordinate.values.flat[0], "calendar")
    return coordinate.dtype.kind == "M"


def unit_of_age(units: object) -> str | None:
    """Return "year", "kyr" or "Myr" for the units of an age before the present, and else None."""
    found = _AGE.fullmatch(str(units).strip())
    return found and {"k": "kyr", "M": "Myr"}.get((found["unit"] or found["date"])[0], "year")


def is_age(coordinate: Coordinate) -> bool:
    return coordinate.dtype.kind in "iuf" and bool(unit_of_age(coordinate.attrs.get("units")))


def age_order(coordinate: Coordinate) -> Literal["oldest first", "newest first"] | None:
    """Return the order of a coordinate of ages, which fall as time runs forward.

    Return None if it holds no ages, or if its two ends do not tell.
    """
    if not is_age(coordinate) or not coordinate.size:
        return None
    first, last = coordinate.values[[0, -1]]
    if first > last:
        return "oldest first"
    return "newest first" if first < last else None


def time_evidence(coordinate: Coordinate) -> str | None:
    """Say how its type or attributes mark a coordinate as time, or return None if they do not."""
    attrs = {name: str(value).lower() for name, value in coordinate.attrs.items()}
    marks = {
        f"is decoded from {coordinate.attrs.get(DECODED)!r}": DECODED in attrs,
        "holds dates": holds_dates(coordinate),
        "holds durations": coordinate.dtype.kind == "m",
        "has the CF attributes of time": attrs.get("axis") == "t"
        or attrs.get("standard_name") == "time"
        or " since " in attrs.get("units", ""),
    }
    return next((mark for mark, applies in marks.items() if applies), None)


def is_lead_time(dim: Hashable, coordinate: xr.Variable | None) -> bool:
    """Return whether a dimension holds the lead times of forecasts."""
    words = "step", "lead", "forecast", "fcst", "timedelta", "horizon"
    if any(word in str(dim).lower() for word in words):
        return True
    return coordinate is not None and coordinate.attrs.get("standard_name") == "forecast_period"

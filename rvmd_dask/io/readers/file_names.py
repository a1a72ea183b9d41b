"""The order and the times of a series of files, from the numbers or the dates in their names."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rvmd_dask.common.locations import Location
from rvmd_dask.inputs.time.dates import with_century

_NUMBER = r"(-?\d+(?:\.\d+)?(?:[eE][-+]\d\d(?!\d))?)"
_TRIAL_NAMES = 100  # so many rule out most layouts, which spares parsing a long series
_STEP_RTOL = 0.11  # the longest month is this much longer than the shortest

# The parts of a date, as regular expressions.
_YEAR = r"(?P<year>(?:1[789]|2[01])\d\d)"
_SHORT_YEAR = r"(?P<year>\d\d)"
_MONTH = r"(?P<month>\d\d|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)"
_DAY = r"(?P<day>\d\d)"
_DAY_OF_YEAR = r"(?P<day_of_year>\d{3})"
_HOUR = r"(?P<hour>\d\d)"
_MINUTE = r"[-_.:h]?(?P<minute>\d\d)"
_SECOND = r"[-_.:m]?(?P<second>\d\d)"
_FRACTION = r"\.?(?P<fraction>(?<=\.)\d+|\d{3})"
_BEFORE_TIME = r"(?:[-_. T]| at )?(?!\d{4}[-_.]\d\d[-_.]\d\d)"  # a second date is no time
_ANY_TIME = rf"(?:{_BEFORE_TIME}{_HOUR}(?:{_MINUTE}(?:{_SECOND}(?:{_FRACTION})?)?)?)?"
_joined = r"[-_. ]?".join

# Names in these layouts are dates, provided that all of them are valid.
_YEAR_FIRST = [_joined([_YEAR, _MONTH, _DAY]) + _ANY_TIME]
_YEAR_LAST = [
    _joined([_DAY, _MONTH, _YEAR]) + _ANY_TIME,
    _joined([_MONTH, _DAY, _YEAR]) + _ANY_TIME,
]
# A counter can look like these layouts, so they need the evidence of ``_is_no_counter``.
_DOUBTFUL = [
    _joined([_YEAR, _MONTH]),
    _joined([_MONTH, _YEAR]),
    _joined([_YEAR, _DAY_OF_YEAR]) + _ANY_TIME,
    _joined([_SHORT_YEAR, _MONTH, _DAY]) + _ANY_TIME,
    _joined([_DAY, _MONTH, _SHORT_YEAR]) + _ANY_TIME,
    _joined([_MONTH, _DAY, _SHORT_YEAR]) + _ANY_TIME,
    _HOUR + _MINUTE + _SECOND,
    _joined([_YEAR, _MONTH, _DAY, f"T?{_HOUR}{_MINUTE}{_SECOND}", r"(?P<fraction>\d{3}|\d{6})"]),
]


class _Reading(NamedTuple):
    """The times that one layout finds in the names."""

    times: np.ndarray  # one for each file
    gaps: int  # the number of steps that are longer than the shortest
    is_no_counter: bool


def sort_by_name(files: Sequence[Location]) -> list[Location]:
    """Sort by the dates in the names, or else by path with numbers compared by their values."""
    dates = dates_in(files)
    keys = _natural_keys([file.path for file in files]) if dates is None else list(dates)
    return [files[index] for index in sorted(range(len(files)), key=keys.__getitem__)]


def _natural_keys(names: Sequence[str]) -> list[list]:
    """Split each name into a list in which texts alternate with tuples of numbers.

    All names together decide what a hyphen or a point means. A hyphen is a minus sign if only some
    names have it. A point separates two counters if no format would write the numbers as decimals,
    as in ``cam1.9`` and ``cam1.10``.
    """
    keys: list[list] = [re.split(_NUMBER, name) for name in names]
    # The names that have a number at the same position, after the same text.
    by_field: dict[tuple[int, str], list[list]] = {}
    for each in keys:
        for position in range(1, len(each), 2):
            by_field.setdefault((position, each[position - 1]), []).append(each)
    for (position, _), sharing in by_field.items():
        fractions = {each[position].partition(".")[2] for each in sharing} - {""}
        has_padding = any(re.fullmatch(r"\d+0", each) for each in fractions)
        is_decimal = not has_padding or len(set(map(len, fractions))) == 1
        is_signed = not all(each[position].startswith("-") for each in sharing)
        for each in sharing:
            text = each[position] if is_signed else each[position][1:]
            each[position] = tuple(map(float, [text] if is_decimal else text.split(".")))
    return keys


def _counter_in(files: Sequence[Location]) -> np.ndarray | None:
    """Return the one number that varies between the names, or None if it repeats or others vary."""
    numbers = [sum(each[1::2], ()) for each in _natural_keys([file.name for file in files])]
    varying = [each for each in zip(*numbers, strict=False) if len(set(each)) > 1]
    is_counter = len(varying) == 1 and len(set(varying[0])) == len(files)
    return np.array(varying[0]) if is_counter else None


def dates_in(files: Sequence[Location]) -> np.ndarray | None:
    """Return the date in each name, or None unless all names have different ones.

    A time of day without a date is returned as the time since midnight. If several layouts fit,
    the one with the fewest gaps is taken. A tie of day-first and month-first gives None.
    """
    if len(files) < 2:
        return None
    names = [file.name for file in files]
    readings = list(_readings(names, _YEAR_FIRST)) or list(_readings(names, _YEAR_LAST))
    # One date followed by a counter such as 0001 would pass for times just after midnight.
    readings = [each for each in readings if not _lie_in_first_hour(each.times)]
    if len(readings) == 2:
        day_first, month_first = readings
        if day_first.gaps == month_first.gaps and np.any(day_first.times != month_first.times):
            return None
    if not readings:
        readings = [each for each in _readings(names, _DOUBTFUL) if each.is_no_counter]
    return min(readings, key=lambda each: each.gaps).times if readings else None


def _lie_in_first_hour(dates: np.ndarray) -> bool:
    return bool(np.all(dates.astype("datetime64[h]") == dates[0].astype("datetime64[D]")))


def _readings(names: list[str], layouts: list[str]) -> Iterator[_Reading]:
    """Yield, for each of the ``layouts``, its first place in the names that has distinct dates."""
    for layout in layouts:
        if len(names) > _TRIAL_NAMES and not list(_readings(names[:_TRIAL_NAMES], [layout])):
            continue
        pattern = re.compile(rf"(?<!\d){layout}(?!\d)", re.IGNORECASE)
        for matches in zip(*map(pattern.finditer, names), strict=False):
            times = _parsed([each.groupdict() for each in matches])
            if times is not None and len(np.unique(times)) == len(names):
                gaps = _count_gaps(times)
                yield _Reading(times, gaps, _is_no_counter(matches, gaps))
                break


def _is_no_counter(matches: Sequence[re.Match], gaps: int) -> bool:
    """Return whether the matched texts advance evenly as dates, where a counter would not.

    The evidence is a month's name, a carry as from 202312 to 202401, or several numbers that change
    together without a gap.
    """
    if matches[0].groupdict().get("month", "").isalpha():
        return True
    groups = [re.findall(r"\d+", each[0]) for each in matches]
    if not gaps and sum(len(set(each)) > 1 for each in zip(*groups, strict=False)) > 1:
        return True
    numbers = [int("".join(each)) for each in groups]
    gaps_as_counter = _count_gaps(np.array([each - numbers[0] for each in numbers], float))
    is_mostly_even = 2 * gaps < len(matches) - 1
    return is_mostly_even and gaps < gaps_as_counter


def _parsed(fields: list[dict[str, str | None]]) -> np.ndarray | None:
    """Return the times that the ``fields`` of each name state, or None if any is invalid."""
    first = fields[0]
    years = np.array([each.get("year", 1970) for each in fields], int)
    years = with_century(years) if years.max() < 100 else years
    form = "%Y %j" if "day_of_year" in first else "%Y %m %d"
    form = form.replace("%m", "%b") if str(first.get("month", 1)).isalpha() else form
    texts = [_as_text(year, each) for year, each in zip(years, fields, strict=True)]
    times = pd.to_datetime(texts, format=f"{form} %H %M %S %f", errors="coerce")
    # pandas carries day 366 and second 60 over, which would let a counter pass for times.
    if np.any(times.year != years) or any((each.get("second") or "") > "59" for each in fields):
        return None
    values = times.to_numpy("datetime64[ns]")
    return values if "year" in first else values - np.datetime64("1970-01-01")


def _as_text(year: int, fields: dict[str, str | None]) -> str:
    """Write the fields in a row. Absent ones are those of midnight on 1 January."""
    day = fields.get("day_of_year") or f"{(fields.get('month') or '1')[:3]} {fields.get('day', 1)}"
    clock = ((fields.get(name) or "0")[:9] for name in ("hour", "minute", "second", "fraction"))
    return f"{year} {day} {' '.join(clock)}"


def _relative_steps(times: np.ndarray) -> np.ndarray:
    """Return the steps between the distinct ``times``, in units of the shortest.

    Dates on the same day of each month are counted in months, whose lengths differ.
    """
    times = np.unique(times)
    if times.dtype.kind == "M":
        months = times.astype("datetime64[M]")
        if len(np.unique(times - months)) == 1:
            times = months
    steps = np.diff(times)
    return np.asarray(steps / steps.min()) if len(steps) else np.ones(0)


def _count_gaps(times: np.ndarray) -> int:
    return int((_relative_steps(times).round() > 1).sum())


def step_numbers(files: Sequence[Location], dates: np.ndarray | None) -> np.ndarray:
    """Return the time steps from the first file to each, so that a missing file leaves a gap.

    The ``files`` are sorted. The steps come from ``dates``, the result of ``dates_in``, or else
    from the one number that varies between the names. Without either, the files are consecutive.
    Numbers that lie on no even grid give fractions of their median step.
    """
    if dates is not None:
        steps, rtol = _relative_steps(dates), _STEP_RTOL
    elif (counter := _counter_in(files)) is not None:
        steps, rtol = np.diff(counter) / np.abs(np.diff(counter)).min(), 0.0
    else:
        return np.arange(float(len(files)))
    is_even = np.allclose(steps, steps.round(), atol=1e-3, rtol=rtol)
    return np.r_[0, np.cumsum(steps.round() if is_even else steps / np.median(np.abs(steps)))]

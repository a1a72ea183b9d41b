"""Parsing of dates from text, from packed numbers, and from columns of years, months and days."""

import datetime
import re
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from rvmd_dask.common.errors import import_optional

_GERMAN = {"mär|mrz": "mar", "mai": "may", "okt": "oct", "dez": "dec"}
_MONTHS = "|".join(["jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", *_GERMAN])
_MONTH = rf"(?:{_MONTHS})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
TIME_OF_DAY = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?(?: ?(?:z|utc|gmt))?"
    r"(?: ?(?P<east>[-+]\d\d):?(?P<east_minutes>\d\d))?"
)
_NUMBERED = r"\d{1,4}(?P<mark>[-/.]) ?\d\d?(?P=mark) ?\d{1,4}|\d\d?/\d{4}|\d{4}-\d\d"
_WORDED = (
    rf"(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*{_MONTH}|{_MONTH}(?:[-/ ]\d\d?(?:st|nd|rd|th)?)?)"
    r",?[-/ ]?\d{2,4}"
)
DATE = rf"{_WEEKDAY}(?P<date>{_NUMBERED}|{_WORDED})(?:(?:t|_|:|,? +){TIME_OF_DAY})?"
_ORDERS = {"ymd": "yyyy-mm-dd", "dmy": "dd/mm/yyyy", "mdy": "mm/dd/yyyy"}
_PARTS = {
    "year": "year years yr yy yyyy jahr",
    "month": "month months mon mo mm monat",
    "day": "day days dy dd tag",
    "day of year": "doy dayofyear day_of_year yday jday",
    "hour": "hour hours hr hh stunde",
    "minute": "minute minutes min mn mi mm",
    "second": "second seconds sec ss sekunde",
}
_STANDARD_CALENDARS = (None, "standard", "gregorian", "proleptic_gregorian")
_LIKELY_YEARS = 1600, 2400


class DateError(ValueError):
    """An entry that is no date, or can be read in more than one way.

    ``position`` is the entry's index. The message is a clause for the caller to append to it.
    ``is_ambiguous`` says that day and month could be confused.
    """

    def __init__(self, position: int, reason: str, is_ambiguous: bool = False) -> None:
        super().__init__(reason)
        self.position, self.is_ambiguous = position, is_ambiguous


def from_text(text: pd.Series, heading: str = "", calendar: str | None = None) -> np.ndarray:
    """Parse text as dates, or as durations since midnight if it holds only times of day.

    ``heading`` may state the order, as in "date (dd/mm/yyyy)". Otherwise the order is the one in
    which all dates are valid and rise best.
    Time zones are converted to UTC.
    """
    text = text.str.strip("\0 \t").str.replace(r"\s+", " ", regex=True).reset_index(drop=True)
    if calendar in _STANDARD_CALENDARS:
        iso = text.where(text.str.match(r"\d{4}", na=False)).str.replace("_", "T")
        dates = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
        if dates.notna().all():
            return dates.dt.tz_localize(None).to_numpy()
    of_day = text.str.extract(f"^{TIME_OF_DAY}$", re.IGNORECASE)
    if of_day["hour"].notna().all():
        return _duration(_seconds_of_day(of_day))
    parts = text.str.extract(f"^{DATE}$", re.IGNORECASE)
    if parts["date"].isna().any():
        raise DateError(int(parts["date"].isna().argmax()), "which is no date that we know")
    seconds = _seconds_of_day(parts)
    candidates = {}
    furthest = 0  # the position at which the most successful order fails
    for order, (year, month, day) in _date_fields(parts["date"], heading).items():
        try:
            candidates[order] = from_fields(year, month, day, seconds, calendar)
        except DateError as error:
            furthest = max(furthest, error.position)
    if not candidates:
        raise DateError(
            furthest, "which is no day of the calendar if read like the lines before it"
        )
    return _choose_order(candidates)


def past_midnight(times: np.ndarray) -> np.ndarray:
    """Count times of day on into the next day. Dates are returned as they are.

    A step back is a midnight only if that makes it at most twice the longest step forward.
    """
    day = np.timedelta64(1, "D")
    if times.dtype.kind != "m" or len(times) < 2 or times.max() >= day:
        return times
    steps = np.diff(times)
    is_midnight = (times[1:] < times[:-1]) & (steps + day <= 2 * steps.max())
    return times + day * np.r_[0, np.cumsum(is_midnight)]


def _date_fields(dates: pd.Series, heading: str) -> dict[str, np.ndarray]:
    """Return the years, months and days in each possible order, or zeros where it does not fit."""
    text = dates.str.lower().str.findall(rf"\d+|{_MONTHS}").str.join(" ")
    if text.str.fullmatch(r"\d{3,4} \d+ \d+").all():  # pandas 2 lacks the early years of models
        return {"ymd": np.array(text.str.split().tolist(), int).T}
    text = text.replace(_GERMAN, regex=True)
    is_short = not re.search(r"\d{4}", text[0])
    stated = re.search(r"([dmy])\1+\W([dmy])\2+\W([dmy])\3+", heading.lower())
    orders = list(_ORDERS)
    if text[0].count(" ") == 1:
        orders = ["ym" if re.match(r"\d{4}", text[0]) else "my"]
    elif is_short and not stated and not re.fullmatch(r"[-\d]+", dates[0]):
        orders.remove("ymd")  # 24.01.25 is never year first
    # The day is parsed as a minute, since pandas knows no calendar with a 30 February.
    month = "%b" if re.search("[a-z]", text[0]) else "%m"
    codes = {"y": "%y" if is_short else "%Y", "m": month, "d": "%M"}
    found = {}
    for order in orders:
        read = pd.to_datetime(text, format=" ".join(map(codes.__getitem__, order)), errors="coerce")
        day = read.dt.minute if "d" in order else read.dt.day
        year = with_century(read.dt.year.to_numpy() % 100) if is_short else read.dt.year
        found[order] = np.nan_to_num([year, read.dt.month, day])
    order = "".join(stated.groups()) if stated else ""
    applies = order in found and (found[order].any() or (month == "%m" and order != "ymd"))
    return {order: found[order]} if applies else found


def with_century(years: np.ndarray) -> np.ndarray:
    """Complete years of two digits, so that they form the shortest record.

    One that passes from 99 to 00 does so in 2000. Any other starts between 1950 and 2049.
    """
    known = np.unique(years)
    first = known[np.diff(known, prepend=known[-1] - 100).argmax()]
    return years + np.where((years < first) | (known[0] == first < 50), 2000, 1900)


def _seconds_of_day(parts: pd.DataFrame) -> np.ndarray:
    """Return the seconds since midnight UTC, from the groups of ``TIME_OF_DAY``."""
    hour, minute, second, east, east_minutes = (
        parts[name].fillna("0").str.replace(",", ".").to_numpy(float)
        for name in ("hour", "minute", "second", "east", "east_minutes")
    )
    half = parts["half"].fillna("").str.lower().to_numpy(str)
    hour = np.where(half == "", hour, hour % 12 + np.where(half == "p", 12, 0))
    return 3600 * (hour - east) + 60 * (minute - np.copysign(east_minutes, east)) + second


def _choose_order(candidates: dict[str, np.ndarray]) -> np.ndarray:
    """Return the dates in the order with the fewest steps back, or raise if that is ambiguous."""
    falls = {order: np.sum(dates[1:] < dates[:-1]) for order, dates in candidates.items()}
    # Allow some steps back, so that a restart is later reported as such.
    first, *others = [order for order in candidates if falls[order] == min(falls.values())]
    for other in others:
        if len(differs := np.flatnonzero(candidates[first] != candidates[other])):
            reason = (
                f"in which day and month could be confused: all dates can be read as "
                f"{_ORDERS[first]} and as {_ORDERS[other]}"
            )
            raise DateError(int(differs[0]), reason, is_ambiguous=True)
    return candidates[first]


def _duration(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def from_fields(
    year: np.ndarray, month: np.ndarray, day: np.ndarray, seconds: np.ndarray, calendar: str | None
) -> np.ndarray:
    """Build dates from their parts, and raise if one is no day of the calendar.

    They are datetime64 in the standard calendar, and cftime objects in any other.
    Dates that have a 30 February and no 31st are taken to be in the 360-day calendar.
    """
    year, month, day = (np.asarray(each, np.int64) for each in (year, month, day))
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months + (day - 1).astype("timedelta64[D]")
    is_wrong = (month < 1) | (month > 12) | (day < 1) | (day > 31)
    if calendar in _STANDARD_CALENDARS and not is_wrong.any():
        is_wrong = days.astype("datetime64[M]") != months
        if not is_wrong.any():
            return days + _duration(seconds)
        if day.max() == 30 and np.any((month == 2) & (day == 30)):
            return from_fields(year, month, day, seconds, "360_day")
    if is_wrong.any():
        raise DateError(int(is_wrong.argmax()), "which is no day of the calendar")
    cftime = import_optional("cftime", "netcdf", f"The calendar {calendar!r}")
    dates = []
    for position, (*fields, offset) in enumerate(zip(year, month, day, seconds, strict=True)):
        try:
            midnight = cftime.datetime(*fields, calendar=calendar)
        except ValueError as error:
            raise DateError(position, f"which is no day of the calendar {calendar!r}") from error
        dates.append(midnight + datetime.timedelta(seconds=float(offset)))
    return np.array(dates)


def from_packed(values: np.ndarray, description: str, calendar: str | None) -> np.ndarray | None:
    """Unpack numbers such as 20240131.5 or 2024013112, or return None if they are no dates.

    ``description`` may state the pattern, as in "day as %Y%m%d.%f". If it does not, all numbers
    must be valid dates from 1600 to 2400, and those of six digits must not look like a counter.
    """
    pattern = re.search(r"(%Y|yyyy)(%m|mm)(%d|dd)?(%H|hh)?(%M|mm)?(%S|ss)?", description, re.I)
    if not values.size or not np.all(np.isfinite(values) & (values > 0) & (values < 1e14)):
        return None
    whole = np.floor(values).astype(np.int64)
    digits = 2 + 2 * (pattern.lastindex or 0) if pattern else len(str(whole.max()))
    if digits not in (6, 8, 10, 12, 14):
        return None
    stamp = whole * 10 ** (14 - digits)  # yyyymmddhhmmss
    fraction = values - whole
    month, day, hour, minute, second = (stamp // 10**power % 100 for power in (8, 6, 4, 2, 0))
    year = stamp // 10**10
    if not pattern:
        is_likely = _LIKELY_YEARS[0] <= year.min() and year.max() <= _LIKELY_YEARS[1]
        could_count = digits == 6 and (len(set(np.diff(values))) < 2 or fraction.any())
        if not is_likely or could_count or hour.max() > 24 or np.max([minute, second]) > 59:
            return None
    unit = {6: 0, 8: 86400, 10: 3600, 12: 60, 14: 1}[digits]
    seconds = 3600 * hour + 60 * minute + second + np.round(fraction * unit, 2)
    if digits == 6:  # yyyymm stands for the first of the month
        day = np.ones_like(day)
    try:
        return from_fields(year, month, day, seconds, calendar)
    except DateError:
        return None


def calendar_columns(names: Iterable[Hashable]) -> dict[str, Hashable]:
    """Map each part of a date, such as "month", to the name that stands for it.

    The first MM is the month, and a second one the minute.
    """
    found: dict[str, Hashable] = {}
    for name in names:
        word = re.sub(r" \d+$", "", str(name).lower())  # a repeated heading has been numbered
        parts = [part for part, words in _PARTS.items() if word in words.split()]
        if part := next((part for part in parts if part not in found), None):
            found[part] = name
    if "hour" not in found:  # then "min" is a minimum
        found.pop("minute", None)
    if "minute" not in found:
        found.pop("second", None)
    return found


def form_a_date(columns: Mapping[str, object]) -> bool:
    """Return whether the parts include a year, and a month or a day of the year."""
    return "year" in columns and ("month" in columns or "day of year" in columns)


def time_of_day(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the seconds since midnight. If an hour exceeds 24, all hours are read as hhmm."""
    hour = columns.get("hour", np.zeros(1))
    if hour.max() > 24:
        return 3600 * (hour // 100) + 60 * (hour % 100)
    return 3600 * hour + 60 * columns.get("minute", 0 * hour) + columns.get("second", 0)


def from_columns(columns: Mapping[str, np.ndarray], calendar: str | None) -> np.ndarray:
    """Build dates from arrays of their parts, keyed as by ``calendar_columns``."""
    is_absent = ~np.isfinite(list(columns.values())).all(axis=0)
    if is_absent.any():
        raise DateError(int(is_absent.argmax()), "in which a part is missing")
    year = columns["year"]
    one = np.ones(len(year))
    # Two-digit years get a century, unless they are a model's, which count from 0 or 1.
    if year.max() < 100 and calendar is None and year[0] > 1:
        year = with_century(year)
    seconds = time_of_day(columns) * one
    if "day of year" in columns and not {"month", "day"} <= columns.keys():
        return from_fields(year, one, one, seconds + 86400 * (columns["day of year"] - 1), calendar)
    return from_fields(year, columns["month"], columns.get("day", one), seconds, calendar)

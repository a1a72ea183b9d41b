"""The choice and the parsing of the columns that hold the times in a table of probes."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rvmd_dask.common.errors import InputError, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import bookkeeping
from rvmd_dask.inputs.time import dates
from rvmd_dask.inputs.time.marks import unit_of_age
from rvmd_dask.io.readers.text.dialect import DATE, TIME_HEADING, plain
from rvmd_dask.io.readers.text.number_parser import NumberParser

_AGE = re.compile(r"age[-_ ,]*[(\[]?(.*?)[)\]]?", re.IGNORECASE)


@dataclass(frozen=True)
class Times:
    """The time of each row, and the columns that were used up for it."""

    values: np.ndarray
    columns: list[Hashable]
    attrs: dict[str, str] = field(default_factory=dict)


class TimeColumns:
    """A finder of the times in a table's cells."""

    def __init__(self, file: Location, cells: pd.DataFrame, parser: NumberParser) -> None:
        self._file, self._cells, self._parser = file, cells, parser
        self._names = list(cells.columns)
        self._values = {str(name): parser.parsed(column) for name, column in cells.items()}
        numeric = {name: each for name, each in self._values.items() if not np.isnan(each).all()}
        self._parts = dates.calendar_columns(numeric)
        # Columns of text that holds dates or times; those with times of day; and those with days.
        self._dated = [
            n for n in self._names if n not in numeric and DATE.fullmatch(self._first_cell(n))
        ]
        self._of_day = [n for n in self._dated if DATE.fullmatch(self._first_cell(n))["of_day"]]  # type: ignore[index]
        self._days = [n for n in self._dated if n not in self._of_day]

    def read(self, given: int | str | None) -> Times | None:
        """Return the times, or None if the table has none.

        ``given`` is the user's ``time_column``: a heading, a position from 0, "none", or None to
        guess.
        """
        if given == "none":
            return None
        has_date = dates.form_a_date(self._parts)
        name = self._guess_column() if given is None else self._given_column(given)
        if has_date and name in (None, self._parts["year"], *self._of_day):
            return self._from_parts(self._parts, adds_time_of_day=name in self._of_day)
        if name is None:
            return self._from_content()
        times = self._from_column(name)
        if has_date and (rest := [n for n in self._parts.values() if n not in times.columns]):
            warn(f"The columns {rest} repeat the times, and are left out.")
            return Times(times.values, times.columns + rest, times.attrs)
        return times

    def _first_cell(self, name: str) -> str:
        return " ".join(self._cells[name].dropna().iloc[0].split())

    def _numbers(self, name: Hashable) -> np.ndarray:
        return self._parser.values(self._cells[name])

    def _given_column(self, given: int | str) -> str:
        """Return the column with this heading or position. Empty ones count, except at the left."""
        every = list(self._parser.cells.loc[:, self._names[0] :])
        name = plain(str(given))
        is_heading = isinstance(given, str) and name in self._names
        if not is_heading and name.isdigit() and int(name) < len(every):
            name = every[int(name)]
        if name not in self._names:
            raise InputError(
                f"{self._file} has no column {given!r}, or it is empty. Choose time_column from "
                f"{self._names}."
            )
        return name

    def _guess_column(self) -> str | None:
        """Return the column that is most likely the time, by its heading or its dates."""
        named = [name for name in self._names if TIME_HEADING.fullmatch(name)]
        named = named or [name for name in self._names if _time_units(name)]
        named.sort(key=lambda name: not name.lower().startswith("time"))
        days = self._days
        has_date = dates.form_a_date(self._parts)
        # Beside dates or years, a column T that does not rise is a temperature.
        if days or len(named) > 1 or has_date:
            rising = [
                n for n in named if np.mean(np.diff(self._values[n], prepend=np.inf) > 0) > 0.97
            ]
            dated = [n for n in named if n in days or n.lower().startswith("dat")]
            others = self._of_day if has_date else named
            return next(iter([*rising, *dated, *days, *others]), None)
        return next(iter([*named, *self._dated]), None) if named or len(self._names) > 1 else None

    def _from_column(self, name: str) -> Times:
        """Read a column of numbers or dates as the times.

        Packed dates are unpacked here only if they repeat, and so need a time of day.
        """
        if name in self._of_day and self._days:
            name = self._days[0]
        if np.isnan(self._values[name]).all():
            return self._with_time_of_day(dates.past_midnight(self._dates(name)), [name])
        values = self._numbers(name)
        is_repeated = len(np.unique(values)) < len(values)
        if is_repeated and (packed := dates.from_packed(values, name, None)) is not None:
            return self._with_time_of_day(packed, [name])
        return Times(values, [name], {"units": units} if (units := _time_units(name)) else {})

    def _with_time_of_day(self, days: np.ndarray, used: list[Hashable]) -> Times:
        """Add the time of day from other columns to dates that all lie at midnight."""
        if days.dtype.kind != "M" or np.any(days != days.astype("datetime64[D]")):
            return Times(days, used)
        if self._of_day:
            return Times(days + self._dates(self._of_day[0]), [*used, self._of_day[0]])
        parts = {p: self._parts[p] for p in ("hour", "minute", "second") if p in self._parts}
        time_names = [n for n in self._names if n not in used and n.lower().startswith("time")]
        if not parts and time_names:
            parts = {"hour": time_names[0]}
        # With one row a day, a column of hours may be data.
        if not parts or len(np.unique(days)) == len(days):
            return Times(days, used)
        seconds = dates.time_of_day({part: self._numbers(name) for part, name in parts.items()})
        return Times(days + pd.to_timedelta(seconds, "s").to_numpy(), [*used, *parts.values()])

    def _dates(self, name: str) -> np.ndarray:
        column = self._cells[name]
        try:
            return dates.from_text(column.fillna(""), name)
        except dates.DateError as error:
            remedy = "Write times as numbers, or as dates like 2024-01-31 12:00."
            if error.is_ambiguous:
                remedy = "Say which in the column's heading, such as 'date (dd/mm/yyyy)'."
            raise InputError(
                f"Line {column.index[error.position]} of {self._file} has the time "
                f"{column.fillna('').iloc[error.position]!r}, {error}. {remedy}"
            ) from None

    def _from_parts(self, parts: dict[str, Hashable], adds_time_of_day: bool = False) -> Times:
        """Read the times from the columns for the year, the month and so on."""
        try:
            values = dates.from_columns({p: self._numbers(n) for p, n in parts.items()}, None)
        except dates.DateError as error:
            raise InputError(
                f"Line {self._cells.index[error.position]} of {self._file} has a date in "
                f"{list(parts.values())} {error}. Mend or remove that line."
            ) from None
        used = list(parts.values())
        return self._with_time_of_day(values, used) if adds_time_of_day else Times(values, used)

    def _from_content(self) -> Times | None:
        """Find times that no heading names, with a warning.

        They are adjacent columns that form dates, or else a first column that is mostly monotonic.
        """
        if len(self._names) < 2:
            return None
        confirm = "or say time_column='none' (--time-column)."
        if found := bookkeeping.find_calendar_columns(list(self._values.values())):
            parts: dict[str, Hashable] = {part: self._names[at] for part, at in found.items()}
            warn(
                f"The table's columns {list(parts.values())} are taken as {', '.join(parts)}. "
                f"Head them so, {confirm}"
            )
            return self._from_parts(parts)
        column = self._cells[self._names[0]]
        first = self._values[self._names[0]]
        # Mostly monotonic is enough: a restart is then reported, and not taken for a probe.
        is_monotonic = abs(np.sign(pd.Series(first).diff()).mean()) >= 0.8
        if not is_monotonic and (not np.isnan(first).all() or self._parser.is_text(column)):
            return None
        warn(
            f"The table's first column is taken as the time. Confirm with time_column=0, {confirm}"
        )
        return self._from_column(self._names[0])


def _time_units(heading: str) -> str | None:
    """Return the units in a heading such as "Time (s)" or "Age (kyr BP)", or None."""
    if found := TIME_HEADING.fullmatch(heading):
        return found[1]
    if found := _AGE.fullmatch(heading):
        return found[1] if unit_of_age(found[1]) else None
    # A bare Ma is more likely a Mach number.
    return heading if unit_of_age(heading) and heading not in ("ka", "Ma") else None

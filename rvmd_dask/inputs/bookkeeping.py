"""Detection, by their values, of columns that count, date or label the rows of a table."""

import itertools
from collections.abc import Sequence

import numpy as np

from rvmd_dask.inputs.time import dates

_MIN_ROWS = 16  # fewer measurements may look like a counter or like codes by chance
_MAX_CODES = 12
_MIN_SHARE = 0.9  # of the steps; a counter restarts now and then, and a record has gaps
_TIME_OF_DAY = ("hour", "minute", "second")
_CALENDARS = (
    ("year", "month", "day", *_TIME_OF_DAY),
    ("year", "day of year", *_TIME_OF_DAY),
    ("day", "month", "year", *_TIME_OF_DAY),
    ("month", "day", "year", *_TIME_OF_DAY),
)


def is_integral(values: np.ndarray) -> bool:
    """Return whether all finite values are whole numbers."""
    return not np.any(values[np.isfinite(values)] % 1)


def holds_codes(values: np.ndarray) -> bool:
    """Return whether the values are 2 to 12 different whole numbers.

    A constant does not count: it may be a velocity at a wall, and it has no energy.
    """
    if values.size < _MIN_ROWS or not is_integral(values):
        return False
    return 1 < len(np.unique(values[np.isfinite(values)])) <= _MAX_CODES


def is_counter(values: np.ndarray) -> bool:
    """Return whether the values mostly rise by one fixed step, or are rising whole numbers."""
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    if values.size < _MIN_ROWS or not np.mean(steps >= 0) > _MIN_SHARE or not np.any(steps > 0):
        return False
    moves = steps[steps != 0] if is_integral(values) else steps
    median_step = np.median(moves)
    is_steady = (
        median_step > 0 and np.mean(np.abs(moves - median_step) < 0.01 * median_step) >= _MIN_SHARE
    )
    return bool(is_steady or (is_integral(values) and np.all(steps > 0)))


def find_calendar_columns(columns: Sequence[np.ndarray]) -> dict[str, int]:
    """Find the fewest adjacent columns that form valid and rising dates.

    Return the index of the column for each part, such as "month", or an empty dict.
    The dates must leave at least one column for data.
    """
    years = [i for i, c in enumerate(columns) if np.all(abs(c - 2000) < 400) and is_integral(c)]
    for year, parts in itertools.product(years, _CALENDARS):
        start = year - parts.index("year")
        # Years that rise in every row are the times by themselves.
        if start < 0 or np.all(np.diff(columns[year]) > 0):
            continue
        shortest = max(2, parts.index("year") + 1)
        for count in range(shortest, min(len(parts), len(columns) - start) + 1):
            found = {part: start + index for index, part in enumerate(parts[:count])}
            values = {part: columns[index] for part, index in found.items()}
            if count == len(columns) or not _are_in_range(values):
                break
            try:
                times = dates.from_columns(values, None)
            except dates.DateError:
                break
            if np.all(times[1:] > times[:-1]):
                return found
    return {}


def _are_in_range(values: dict[str, np.ndarray]) -> bool:
    """Return whether the columns have values that are possible for their parts of a date."""
    most = {"day of year": 366, "hour": 2400, "minute": 59, "second": 60}
    return all(
        (part == "second" or is_integral(each))
        and np.all((each >= 0) & (each <= most.get(part, 9999)))
        for part, each in values.items()
    )

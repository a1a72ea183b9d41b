"""The order and the times of a series of files, from their names."""

import re
from collections.abc import Sequence

import numpy as np

from rvmd_dask.common.errors import warn
from rvmd_dask.common.locations import Location

_NUMBER = r"(-?\d+(?:\.\d+)?)"
_DATE = re.compile(
    r"(?<!\d)((?:1[789]|2[01])\d\d)[-_.]?(\d\d)[-_.]?(\d\d)"
    r"(?:[-_. T]?(\d\d)(?:[-_:h]?(\d\d)(?:[-_:m]?(\d\d(?:\.\d+)?))?)?)?(?!\d)"
)
_MONTH_RTOL = 0.11  # the longest month is this much longer than the shortest


def natural_sort(files: Sequence[Location]) -> list[Location]:
    """Sort by path, comparing numbers by value, so that ``snap_2`` precedes ``snap_10``."""
    keys = _natural_keys([file.path for file in files])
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
        has_padding = any(len(each) > 1 and each.endswith("0") for each in fractions)
        is_decimal = not has_padding or len(set(map(len, fractions))) == 1
        is_signed = not all(each[position].startswith("-") for each in sharing)
        for each in sharing:
            text = each[position] if is_signed else each[position][1:]
            each[position] = tuple(map(float, [text] if is_decimal else text.split(".")))
    return keys


def dates_in(files: Sequence[Location]) -> np.ndarray | None:
    """Return the date in each name, or None unless all have one and these rise."""
    found = [match for file in files if (match := _DATE.search(file.name))]
    if len(found) < max(2, len(files)):
        return None
    if len({each.groups()[:4] for each in found}) == 1 and found[0][4] == "00":
        return None  # one date followed by a counter such as 0001, which is no time of day
    try:
        texts = ["{}-{}-{}T{}:{}:{}".format(*each.groups("00")) for each in found]
        dates = np.array(texts, "datetime64[ns]")
    except ValueError:
        return None
    return dates if (dates[1:] > dates[:-1]).all() else None


def step_numbers(files: Sequence[Location], dates: np.ndarray | None) -> np.ndarray:
    """Return the time steps from the first file to each, so that a missing file leaves a gap.

    They come from ``dates``, the result of ``dates_in``, or else from the one number that varies
    between the names. If those do not lie on an even grid, the files are numbered consecutively.
    """
    if dates is not None:
        steps = np.diff(dates) / np.diff(dates).min()
        if np.allclose(steps, steps.round(), atol=0, rtol=_MONTH_RTOL):
            return np.r_[0, np.cumsum(steps.round())]
        return np.arange(float(len(files)))
    numbers = [sum(each[1::2], ()) for each in _natural_keys([file.name for file in files])]
    counters = [each for each in zip(*numbers, strict=False) if len(set(each)) > 1]
    if len(counters) == 1 and len(set(counters[0])) == len(files):
        values = np.array(counters[0])
        frames = (values - values[0]) / np.diff(values).min()
        if np.all(np.diff(values) > 0) and np.allclose(frames, frames.round(), atol=1e-3, rtol=0):
            return frames.round()
        warn(f"The numbers in the names, from {files[0].name} on, are uneven, but count as even.")
    return np.arange(float(len(files)))

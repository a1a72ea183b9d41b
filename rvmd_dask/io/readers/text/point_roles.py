"""Inference, from their content, of whether tables list points, and of what each column holds."""

import collections
import functools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rvmd_dask.inputs import bookkeeping
from rvmd_dask.inputs.space.axes import angle_of, count_repeats
from rvmd_dask.inputs.time import dates
from rvmd_dask.io.readers.text.point_columns import VELOCITY, Columns

_LETTER = re.compile(r"(?<![a-z])[xyz](?![a-z])|(?<=[a-z])(?-i:[XYZ])$", re.IGNORECASE)


@dataclass(frozen=True)
class Roles:
    """The role of each column in a series of tables of points."""

    axes: dict[str, str]  # the column of each coordinate, slowest first
    fields: list[str]
    flags: list[str]  # status columns, and columns of a few codes
    ignored: dict[str, str]  # the reason for each column
    evidence: str  # why these are the axes, in words


def grid_lines(points: pd.DataFrame) -> dict[str, np.ndarray] | None:
    """Return the sorted values of each coordinate that varies, or None unless they form a grid."""
    lines = {str(axis): np.unique(each) for axis, each in points.items() if each.nunique() > 1}
    is_full = np.prod([float(len(each)) for each in lines.values()]) == len(points)
    return lines if is_full and not count_repeats(points) else None


def infer_roles(columns: Columns, tables: list[pd.DataFrame]) -> Roles | None:
    """Infer the roles from a sample of the tables, or return None if they do not list points.

    Only the tables of the most common length count, since some may be faulty.
    """
    common_length = collections.Counter(map(len, tables)).most_common(1)[0][0]
    sample = [each for each in tables if len(each) == common_length]
    first = sample[0]
    if columns.time_column and first[columns.time_column].nunique() > 1:
        return None
    if not columns.is_named and bookkeeping.find_calendar_columns(first.to_numpy().T):
        return None
    fixed = _fixed_columns(columns, sample) if len(sample) > max(1, len(tables) / 2) else []
    found = _axes_from_headings(columns, sample) or _axes_from_content(columns, fixed, sample)
    if found is None:
        return None
    axes, evidence = found
    moving = [n for n in columns.axes if n not in axes.values() and first[n].nunique() > 1]
    rest = [name for name in columns.values or moving if name not in axes.values()]
    values = {name: np.stack([each[name] for each in sample]) for name in rest}
    ignored = {
        n: "holds no numbers" for n in rest if np.isnan(values[n]).all() and n not in VELOCITY
    }
    ignored |= {n: "a coordinate that changes" for n in moving if n not in (*rest, *fixed)}
    if list(axes.values()) != columns.axes:
        ignored |= {name: "the same in every file" for name in fixed if name in rest}
    uniform = [name for name in rest if np.all(values[name] == values[name][:, :1])]
    if set(rest) - set(uniform) - set(ignored) and len(sample) > 2:
        counters = (name for name in uniform if np.all(np.diff(values[name][:, 0]) > 0))
        ignored |= dict.fromkeys(counters, "counts the snapshots")
    rest = [name for name in rest if name not in ignored]
    has_reals = not all(bookkeeping.is_integral(values[name]) for name in rest)
    codes = [
        n for n in rest if has_reals and n not in VELOCITY and bookkeeping.holds_codes(values[n])
    ]
    fields = [name for name in rest if name not in codes]
    return Roles(axes, fields, [*columns.status, *codes], ignored, evidence) if fields else None


def _are_mostly_distinct(points: pd.DataFrame) -> bool:
    """Return whether there are at least three points, and at most half of them are repeats."""
    return len(points) > 2 and count_repeats(points) <= len(points) / 2


def _axes_from_headings(
    columns: Columns, sample: list[pd.DataFrame]
) -> tuple[dict[str, str], str] | None:
    """Return the columns x, y and z as the axes, with the evidence, if they are coordinates.

    Probes may be headed x, y and z too. Such columns form no grid, and differ from file to file.
    """
    axes = {axis: axis for axis in columns.axes}
    if not axes:
        return None
    points = sample[0][columns.axes]
    listed = ", ".join(columns.axes[::-1])
    if len(grid_lines(points) or ()) > 1:
        return axes, f"the columns {listed} form a grid"
    if columns.origin is not None and len(axes) > 1:
        return axes, f"{columns.origin}'s columns {listed}"
    if not _are_mostly_distinct(points):
        return None
    first, *others = (np.sort(each[columns.axes].to_numpy(), axis=0) for each in sample)
    same = functools.partial(np.array_equal, equal_nan=True)
    # The first table may be the faulty one, but then all others must agree, and their points must
    # be distinct: probes that stay constant would agree too.
    is_repeated = any(same(first, each) for each in others) or (
        len(others) > 1
        and all(same(others[0], each) for each in others[1:])
        and _are_mostly_distinct(sample[1][columns.axes])
    )
    return (axes, f"the columns {listed} are the same in every file") if is_repeated else None


def _fixed_columns(columns: Columns, sample: list[pd.DataFrame]) -> list[str]:
    """Return the columns that vary from row to row, and are the same in every file."""
    calendar = dates.calendar_columns(columns.names).values()
    return [
        name
        for name in (*columns.axes[::-1], *columns.values)
        if name not in calendar
        and sample[0][name].nunique() > 1
        and all(each[name].equals(sample[0][name]) for each in sample[1:])
    ]


def _axes_from_content(
    columns: Columns, fixed: list[str], sample: list[pd.DataFrame]
) -> tuple[dict[str, str], str] | None:
    """Choose up to three of the ``fixed`` columns as the axes, and give the evidence.

    Return None if those columns do not tell the rows apart, or if another one runs on like a time.
    """
    first = sample[0]
    leading = list(columns.names[:2])
    is_grid = not columns.is_named and len(sample) > 1 and len(grid_lines(first[leading]) or ()) > 1
    if is_grid and not set(leading) <= set(fixed):  # the rows may come in any order
        fixed = leading
    if not fixed or not _are_mostly_distinct(first[fixed]) or _has_running_column(sample):
        return None
    # Numbers of nodes, and indices i and j, often stand beside the coordinates.
    named = [name for name in fixed if _axis_from_name(columns, name)]
    reals = [name for name in fixed if not bookkeeping.is_integral(first[name].to_numpy())]
    choices = (leading if is_grid else [], named, reals, fixed)
    repeats = count_repeats(first[fixed])
    chosen = next(each for each in choices if each and count_repeats(first[each]) == repeats)[:3]
    axes: dict[str, str] = {}
    for name in sorted(chosen, key=lambda name: name not in named):
        options = [_axis_from_name(columns, name), *"xyz"]
        axes[next(each for each in options if each and each not in axes)] = name
    order = sorted(axes, key=lambda axis: {"lon": "x", "lat": "y"}.get(axis, axis), reverse=True)
    evidence = f"the columns {', '.join(chosen)} are the same in every file"
    return {axis: axes[axis] for axis in order}, evidence


def _axis_from_name(columns: Columns, name: str) -> str | None:
    """Return "lon", "lat", "x", "y" or "z" if a column's name or units suggest it."""
    if angle := angle_of(name, columns.attrs_of(name)):
        return {"x": "lon", "y": "lat"}[angle]
    return found[0].lower() if (found := _LETTER.search(name)) else None


def _has_running_column(tables: list[pd.DataFrame]) -> bool:
    """Return whether a column rises through each file and on through the next, like a time."""
    for name in tables[0]:
        pieces = sorted((each[name].to_numpy() for each in tables), key=lambda piece: piece[0])
        if np.all(np.diff(np.concatenate(pieces)) > 0):
            return True
    return False

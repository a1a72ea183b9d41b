"""Text tables with a row per point as snapshots: PIV exports, sampled surfaces, Tecplot."""

import contextlib
import functools
import zlib
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.common.errors import InputError, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import bookkeeping
from rvmd_dask.inputs.space.axes import count_repeats
from rvmd_dask.io.readers.formats import naming
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import lazily, timeline
from rvmd_dask.io.readers.text import dialect, tecplot
from rvmd_dask.io.readers.text.dialect import Dialect
from rvmd_dask.io.readers.text.point_columns import Columns, tecplot_variables
from rvmd_dask.io.readers.text.point_roles import Roles, grid_lines, infer_roles
from rvmd_dask.io.readers.text.snapshot_tables import (
    SnapshotTable,
    match_columns,
    open_snapshot_table,
    read_head,
)

_SAMPLED = 6  # snapshots, to tell what the columns are


def open_point_tables(files: list[Location], options: ReaderOptions) -> xr.Dataset | None:
    """None if the rows are times, as in a series of probes."""
    if options.time_column == "none":
        return None
    groups, mismatched = _group_by_columns(files, options)
    if not groups:
        return None
    snapshots = groups[0]
    if (first := _roles(snapshots)) is None:
        if len(snapshots) == 1 and len(files) > 2:  # the first file may be the odd one
            others, _ = _group_by_columns(files[1:_SAMPLED], options)
            if others and _roles(others[0]):
                raise _mismatch_error(files[0], files[1])
        _check_not_points(snapshots[0], len(files))
        return None
    every = [first]
    for group in groups[1:]:
        if roles := _roles(group):
            every.append(roles)
        else:
            mismatched.append(group[0].file)
    if mismatched:
        raise _mismatch_error(mismatched[0], files[0])
    origin = snapshots[0].columns.origin
    options.provenance.format = f"tables of points{f' ({origin})' if origin else ''}"
    names = [name for roles in every for name in roles.fields]
    with contextlib.suppress(xr.AlignmentError, xr.MergeError):
        if len(set(names)) == len(names):
            parts = [_build_dataset(*each, options) for each in zip(groups, every, strict=True)]
            return xr.merge(parts, join="exact", compat="equals", combine_attrs="override")
    one, other = (group[0].file for group in groups[:2])
    raise InputError(
        f"{one} and {other} differ in their columns, points or times. Narrow the glob."
    )


def _group_by_columns(
    files: list[Location], options: ReaderOptions
) -> tuple[list[list[SnapshotTable]], list[Location]]:
    """The tables that are written like the first, and the files that hold none."""
    start, form = read_head(files[0]), None
    snapshots = None if tecplot_variables(start) is None else tecplot.open_zones(files[0])
    if snapshots is None:
        if (sample := dialect.sniff(start)) is None or sample.components > 1:
            return [], files
        form = sample.dialect
        snapshots = _open_file(files[0], form)
    if not snapshots or options.time_column not in (None, snapshots[0].columns.time_column):
        return [], files
    groups: dict[Columns, list[SnapshotTable]] = defaultdict(
        list, {snapshots[0].columns: snapshots}
    )
    mismatched = []
    for file in files[1:]:
        found = _open_file(file, form, snapshots[0].zones == 1)
        is_known = found and found[0].columns in groups
        if form and not is_known and (sample := dialect.sniff(read_head(file))):
            found = _open_file(file, sample.dialect)  # it may have another separator
        mismatched += [] if found else [file]
        for snapshot in found:
            snapshot = match_columns(groups, snapshot)
            groups[snapshot.columns].append(snapshot)
    return list(groups.values()), mismatched


def _mismatch_error(file: Location, reference: Location) -> InputError:
    return InputError(
        f"{file} is no table of points like {reference}. Write it with the same columns, or "
        "narrow the glob."
    )


def _open_file(
    file: Location, form: Dialect | None, has_one_zone: bool = False
) -> list[SnapshotTable]:
    with naming(file):
        if form is None:
            return tecplot.open_zones(file, has_one_zone) or []
        return list(filter(None, [open_snapshot_table(file, form)]))


def _roles(snapshots: list[SnapshotTable]) -> Roles | None:
    columns, tables, faults = snapshots[0].columns, [], []
    if not columns.axes and (len(snapshots) == 1 or snapshots[0].has_dates):
        return None
    # The second too: those that are evenly spread could all meet a cycle in one phase.
    spread = np.linspace(0, len(snapshots) - 1, _SAMPLED - 1).astype(int)
    for index in sorted({*spread, min(1, len(snapshots) - 1)}):
        try:
            tables.append(snapshots[index].load())
        except InputError as fault:  # it is raised again if that snapshot is used
            faults.append(fault)
    if not tables and columns.origin is not None:
        raise faults[0]
    return infer_roles(columns, tables) if tables else None


def _check_not_points(snapshot: SnapshotTable, count: int) -> None:
    """Before a table that looks like points is read as probes."""
    columns, file = snapshot.columns, snapshot.file
    is_headed = len(columns.axes) > 1 and bool(columns.values) and not columns.time_column
    is_headerless = count == 1 and not columns.is_named and len(columns.names) > 2
    table = None
    with contextlib.suppress(InputError):
        table = snapshot.load() if is_headed or is_headerless else None
    if table is not None and not bookkeeping.find_calendar_columns(table.to_numpy().T):
        points = table[columns.axes[::-1][:2] if is_headed else list(columns.names[:2])]
        lines = points.nunique()
        if lines.min() > 2 and lines.prod() < 2 * len(points) and not count_repeats(points):
            raise InputError(
                f"The columns {list(points)} of {file} look like a grid. If it is one snapshot, "
                "give a glob of them all, with the same points in each and no coordinate missing. "
                "If its rows are times, say time_column='none' (--time-column none)."
            )
    if is_headed:
        warn(
            f"The columns {columns.axes[::-1]} of {file} are no fixed points, so they are read as "
            "probes, and the rows as times. Confirm with time_column='none'; or give one table "
            "per snapshot, all with the same points."
        )


def _sort_points(table: pd.DataFrame, roles: Roles) -> tuple[np.ndarray, int]:
    """The rows by z, y and x, and a digest of the points in that order."""
    points = table[list(roles.axes.values())].to_numpy() + 0.0  # -0.0 has other bits
    order = np.lexsort(points.T[::-1])
    return order, zlib.crc32(np.ascontiguousarray(points[order]).data)


@dataclass(frozen=True, repr=False)
class _FieldReader:
    roles: Roles
    first: Location
    digest: int
    ranks: np.ndarray | slice  # of the points, as the first file lists them, among the sorted

    def values(self, name: str, snapshot: SnapshotTable) -> np.ndarray:
        table = snapshot.load()
        order, digest = _sort_points(table, self.roles)
        if digest != self.digest:
            raise InputError(
                f"The {len(table)} points in {snapshot.file} are not those in {self.first}. Leave "
                "out the one that is cut short, or resample all onto one fixed grid."
            )
        values = table[name].to_numpy()
        if name not in self.roles.flags:
            values = np.where(snapshot.columns.is_invalid(table), np.nan, values)
        return values[order][self.ranks]


def _build_dataset(
    snapshots: list[SnapshotTable], roles: Roles, options: ReaderOptions
) -> xr.Dataset:
    order, time_coords = timeline([s.file for s in snapshots], [s.time for s in snapshots], options)
    columns, provenance = snapshots[0].columns, options.provenance
    snapshots = [snapshots[index] for index in order]
    if len(columns.names) > 4 and len(roles.fields) > 1 and not (columns.is_named or options.names):
        raise InputError(
            f"{snapshots[0].file} is a table of points without headings. Say which of "
            f"{roles.fields} to decompose with var (--var)."
        )
    table = snapshots[0].load()
    rows, digest = _sort_points(table, roles)
    points = pd.DataFrame({axis: table[name] for axis, name in roles.axes.items()})
    lines, coords = grid_lines(points), {}
    for axis, name in reversed(roles.axes.items()):
        dims, values = (axis, lines[axis]) if lines and axis in lines else ("point", points[axis])
        if points[axis].nunique() == 1:
            dims, values = (), points[axis].iloc[0]  # type: ignore[assignment]
        heading = {"long_name": name} if name != axis and columns.is_named else {}
        coords[axis] = xr.Variable(dims, np.asarray(values), columns.attrs_of(name) | heading)
    sizes = {axis: len(each) for axis, each in lines.items()} if lines else {"point": len(table)}
    reader = _FieldReader(
        roles, snapshots[0].file, digest, slice(None) if lines else np.argsort(rows)
    )
    reader.values(roles.fields[0], snapshots[-1])  # so that other points are refused now
    provenance.space, provenance.missing = roles.evidence, columns.missing
    provenance.passed_over |= {} if options.names else roles.ignored
    others = [name for name in columns.names if name not in roles.axes.values()]
    is_pair = not columns.is_named and len(others) == len(roles.axes) == 2
    renamed = dict(zip(others, "uv", strict=True)) if is_pair else {}
    asked = [name for name in roles.ignored if renamed.get(name, name) in options.names]
    variables = {}
    for name in (*roles.fields, *roles.flags, *asked):
        load = functools.partial(reader.values, name)
        attrs = {"standard_name": "status_flag"} if name in roles.flags else columns.attrs_of(name)
        array = lazily(load, snapshots, tuple(sizes.values()), np.dtype(float))
        variables[renamed.get(name, name)] = ("time", *sizes), array, attrs
    return xr.Dataset(variables, {**time_coords, **coords})

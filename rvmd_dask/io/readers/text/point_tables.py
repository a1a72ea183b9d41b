"""The reader of text tables with a row per point: PIV exports, sampled surfaces and Tecplot."""

import contextlib
import functools
import zlib
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.common.errors import InputError, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import bookkeeping
from rvmd_dask.inputs.space.axes import count_repeats
from rvmd_dask.io.readers.formats import wrap_read_errors
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import order_steps, stack_lazily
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

_SAMPLED = 6  # snapshots that are loaded to tell what the columns are


def open_point_tables(files: list[Location], options: ReaderOptions) -> xr.Dataset | None:
    """Open tables of points as a lazy Dataset, or return None if their rows are times.

    Files with different columns hold different fields, which are merged.
    """
    if options.time_column == "none":
        return None
    groups, mismatched = _group_by_columns(files, options)
    if not groups:
        return None
    snapshots = groups[0]
    first_roles, first_table = _sample_roles(snapshots)
    if first_roles is None:
        if len(snapshots) == 1 and len(files) > 2:  # the first file may be the odd one
            others, _ = _group_by_columns(files[1:_SAMPLED], options)
            if others and _sample_roles(others[0])[0]:
                raise _mismatch_error(files[0], files[1])
        _check_not_points(snapshots[0], first_table, is_alone=len(files) == 1)
        return None
    every = [first_roles]
    for group in groups[1:]:
        if roles := _sample_roles(group)[0]:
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
    """Group the snapshots by their columns, and list the files that hold no table.

    The first group is that of the first file. There are no groups if that cannot be a table of
    points.
    """
    encoding = options.encoding
    head = read_head(files[0], encoding)
    form = None  # stays None for Tecplot's zones
    snapshots = None if tecplot_variables(head) is None else tecplot.open_zones(files[0], encoding)
    if snapshots is None:
        if (sample := dialect.sniff(head)) is None or sample.components > 1:
            return [], files
        form = sample.dialect
        with wrap_read_errors(files[0]):
            snapshot = open_snapshot_table(files[0], head, form, encoding)
        snapshots = [snapshot] if snapshot else []
    if not snapshots or options.time_column not in (None, snapshots[0].columns.time_column):
        return [], files
    groups: dict[Columns, list[SnapshotTable]] = defaultdict(list)
    groups[snapshots[0].columns] = snapshots
    mismatched = []
    for file in files[1:]:
        with wrap_read_errors(file):
            if form is None:
                found = tecplot.open_zones(file, encoding, snapshots[0].zones == 1) or []
            else:
                found = _open_like(file, form, groups, encoding)
        if not found:
            mismatched.append(file)
        for snapshot in found:
            snapshot = match_columns(groups, snapshot)
            groups[snapshot.columns].append(snapshot)
    return list(groups.values()), mismatched


def _mismatch_error(file: Location, reference: Location) -> InputError:
    return InputError(
        f"{file} is no table of points like {reference}. Write it with the same columns, or "
        "narrow the glob."
    )


def _open_like(
    file: Location, form: Dialect, known: Collection[Columns], encoding: str | None
) -> list[SnapshotTable]:
    """Open a table in the first file's dialect, or in its own if that gives no known columns."""
    head = read_head(file, encoding)
    snapshot = open_snapshot_table(file, head, form, encoding)
    is_known = snapshot is not None and snapshot.columns in known
    if not is_known and (sample := dialect.sniff(head)):
        snapshot = open_snapshot_table(file, head, sample.dialect, encoding)
    return [snapshot] if snapshot else []


def _sample_roles(snapshots: list[SnapshotTable]) -> tuple[Roles | None, pd.DataFrame | None]:
    """Infer the roles of the columns from a few tables; they are None if the rows are times.

    Also return the first table if it was loaded, so that it need not be parsed again.
    """
    columns = snapshots[0].columns
    if not columns.axes and (len(snapshots) == 1 or snapshots[0].date_columns):
        return None, None
    # Take the second too: evenly spaced samples could all meet a cycle in the same phase.
    evenly_spaced = np.linspace(0, len(snapshots) - 1, _SAMPLED - 1).astype(int)
    tables, errors = {}, []
    for index in sorted({*evenly_spaced, min(1, len(snapshots) - 1)}):
        try:
            tables[index] = snapshots[index].load()
        except InputError as error:  # it is raised again if that snapshot is used
            errors.append(error)
    if not tables and columns.origin is not None:
        raise errors[0]
    roles = infer_roles(columns, list(tables.values())) if tables else None
    return roles, tables.get(0)


def _check_not_points(snapshot: SnapshotTable, table: pd.DataFrame | None, is_alone: bool) -> None:
    """Raise or warn if a table that is about to be read as probes looks like points.

    ``table`` is its content, if that has been loaded.
    """
    columns, file = snapshot.columns, snapshot.file
    is_headed = len(columns.axes) > 1 and bool(columns.values) and not columns.time_column
    if not is_headed:
        # A single table without headings may have the coordinates of a grid in its first columns.
        is_headerless = is_alone and not columns.is_named and len(columns.names) > 2
        if not is_headerless or {0, 1} & set(snapshot.date_columns):
            return
        with contextlib.suppress(InputError):
            table = snapshot.load()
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
    """Return the order that sorts the rows by z, y and x, and a checksum of the sorted points."""
    points = table[list(roles.axes.values())].to_numpy() + 0.0  # turns -0.0 into 0.0
    order = np.lexsort(points.T[::-1])
    return order, zlib.crc32(np.ascontiguousarray(points[order]).data)


@dataclass(frozen=True, repr=False)
class _FieldReader:
    """A loader of columns that checks each snapshot's points, and puts them in one order."""

    roles: Roles
    first: Location
    digest: int  # of the points in the file ``first``
    ranks: np.ndarray | slice  # from sorted points to the first file's order; a grid stays sorted

    def values(self, name: str, snapshot: SnapshotTable) -> np.ndarray:
        """Return one column of a snapshot. A field is NaN in the rows that are marked invalid."""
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
    """Build the lazy Dataset of one group of snapshots, on a grid if their points form one."""
    order, time_coords = order_steps(
        [s.file for s in snapshots], [s.time for s in snapshots], options
    )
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
    lines = grid_lines(points)
    coords = {}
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
    # Load the last snapshot, so that a change of the points is refused at once.
    reader.values(roles.fields[0], snapshots[-1])
    provenance.space, provenance.missing = roles.evidence, columns.missing
    if not options.names:
        provenance.passed_over |= roles.ignored
    others = [name for name in columns.names if name not in roles.axes.values()]
    is_pair = not columns.is_named and len(others) == len(roles.axes) == 2
    renamed = dict(zip(others, "uv", strict=True)) if is_pair else {}
    asked = [name for name in roles.ignored if renamed.get(name, name) in options.names]
    variables = {}
    for name in (*roles.fields, *roles.flags, *asked):
        load = functools.partial(reader.values, name)
        attrs = {"standard_name": "status_flag"} if name in roles.flags else columns.attrs_of(name)
        array = stack_lazily(load, snapshots, tuple(sizes.values()), np.dtype(float))
        variables[renamed.get(name, name)] = ("time", *sizes), array, attrs
    return xr.Dataset(variables, {**time_coords, **coords})

"""One text table per snapshot, with a row per point: PIV exports and sampled surfaces."""

import functools
import io
import itertools
import re
import zlib
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.errors import warn
from rvmd_dask.io.readers.formats import Unusable
from rvmd_dask.io.readers.steps import lazily, timeline
from rvmd_dask.io.readers.text import dialect, probe_tables
from rvmd_dask.io.readers.text.dialect import Dialect
from rvmd_dask.io.readers.text.point_columns import Columns, columns_under, unnamed
from rvmd_dask.io.readers.wishes import Wishes
from rvmd_dask.locations import Location
from rvmd_dask.retrying import retried

_HEAD_BYTES = 2**14
_SOLUTION_TIME = re.compile(r"SOLUTIONTIME\s*=\s*([-+\d.e]+)", re.IGNORECASE)


@dataclass(frozen=True)
class _Head:
    file: Location
    columns: Columns
    time: float | None


def open_point_tables(files: list[Location], wishes: Wishes) -> xr.Dataset | None:
    """None if the rows are times, as in a series of probes."""
    sample = dialect.sniff(_start_of(files[0]))
    if sample is None or sample.components > 1 or wishes.time_column == "none":
        return None
    form = sample.dialect
    first = _head_of(files[0], form)
    if first is None or wishes.time_column not in (None, first.columns.clock):
        return None
    if not _holds_points(first, files, form):
        if first.columns.is_named and len(first.columns.axes) > 1 and not first.columns.clock:
            warn(
                f"The columns {first.columns.axes[::-1]} of {files[0]} are no fixed points, so "
                "they are read as probes, and the rows as times. Confirm with "
                "time_column='none'; or give one table per snapshot, all with the same points."
            )
        return None
    groups: dict[Columns, list[_Head]] = defaultdict(list)
    for file in files:
        if (head := _head_of(file, form)) is None:
            raise Unusable(f"{file} is no table of points like {files[0]}. Narrow the glob.")
        groups[head.columns].append(head)
    names = [name for columns in groups for name in columns.values]
    try:
        if len(set(names)) == len(names):
            parts = [_series(heads, form, wishes) for heads in groups.values()]
            return xr.merge(parts, join="exact", compat="equals", combine_attrs="override")
    except (xr.AlignmentError, xr.MergeError):
        pass
    one, other = (heads[0].file for heads in list(groups.values())[:2])
    raise Unusable(f"{one} and {other} differ in their columns, points or times. Narrow the glob.")


def _start_of(file: Location) -> str:
    head = retried(lambda: file.fs.cat_file(file.path, start=0, end=_HEAD_BYTES))[:_HEAD_BYTES]
    text = dialect.decoded(head)
    return text if len(head) < _HEAD_BYTES else text.rpartition("\n")[0]


def _is_row(form: Dialect, line: str) -> bool:
    """A first row with a faulty cell must not pass for a heading."""
    fields = list(filter(None, form.fields(line)))
    is_comment = line.lstrip().startswith(("#", "%")) or "=" in line
    return not is_comment and sum(map(form.is_value, fields)) > max(1, (len(fields) - 1) / 2)


def _head_of(file: Location, form: Dialect) -> _Head | None:
    lines = _start_of(file).splitlines()
    above = list(itertools.takewhile(lambda line: not _is_row(form, line), lines))
    if len(above) == len(lines):
        return None
    *header, first = (line.rstrip(f" {form.delimiter}") for line in lines[: len(above) + 1])
    row = form.fields(first)
    columns = columns_under(list(filter(None, header)), form, len(row))
    if columns is None and len(row) > 2 and not above:
        columns = unnamed(len(row))
    if columns is None or not columns.axes or not columns.values:
        return None
    stated = _SOLUTION_TIME.search("\n".join(above))
    time = row[columns.names.index(columns.clock)] if columns.clock else stated and stated[1]
    try:
        return _Head(file, columns, float(time.replace(",", ".")) if time else None)
    except ValueError:  # a date
        return None


def _holds_points(head: _Head, files: list[Location], form: Dialect) -> bool:
    """Probes may be headed x, y and z too: then those columns form no grid, and never repeat."""
    columns, is_named = head.columns, head.columns.is_named
    if not is_named and len(files) == 1:
        return False
    try:
        table = _table(head.file, columns, form)
    except Unusable:
        if columns.origin is None:
            return False
        raise
    if columns.clock and table[columns.clock].nunique() > 1:
        return False
    axes = len(_lines(table[columns.axes]) or ())
    if axes > 1 or (columns.origin is not None and len(columns.axes) > 1):
        return True
    others = (_head_of(file, form) for file in files[1:8]) if is_named else ()
    twin = next((each for each in others if each and each.columns == columns), None)
    if twin is None or table[columns.axes].duplicated().mean() > 0.5 or len(table) < 3:
        return False
    return _sorting(table, columns)[1] == _sorting(_table(twin.file, columns, form), columns)[1]


def _table(file: Location, columns: Columns, form: Dialect) -> pd.DataFrame:
    text = io.StringIO(dialect.decoded(file.read()), newline=None)
    above = sum(1 for _ in itertools.takewhile(lambda line: not _is_row(form, line), text))
    last = text.getvalue().rstrip("\r\n").rpartition("\n")[2]
    text.seek(0)
    try:
        if len(form.fields(last)) < len(columns.names) and not last.startswith("#"):
            raise ValueError("its last line is cut short")  # pandas would pad it with NaN
        return pd.read_csv(
            text,
            sep=r"\s+" if form.delimiter == " " else form.delimiter,
            decimal=form.decimal,
            skiprows=above,
            names=columns.names,
            usecols=range(len(columns.names)),
            dtype=float,
            comment="#",
            skipinitialspace=True,
        ).dropna(how="all")
    except ValueError:  # the slow reader knows more ways to write a number, and names the line
        values = probe_tables.numbers_in(file)
    if values.shape[1] != len(columns.names):
        raise Unusable(f"{file} has not the columns {columns.names}. Mend or remove it.")
    return pd.DataFrame(values, columns=columns.names)


def _sorting(table: pd.DataFrame, columns: Columns) -> tuple[np.ndarray, int]:
    """The rows by z, y and x, and a digest of the points in that order."""
    points = table[columns.axes].to_numpy() + 0.0  # -0.0 has other bits
    order = np.lexsort(points.T[::-1])
    return order, zlib.crc32(np.ascontiguousarray(points[order]).data)


def _lines(points: pd.DataFrame) -> dict[str, np.ndarray] | None:
    """The coordinates that vary, if the points form a grid of them."""
    lines = {str(axis): np.unique(each) for axis, each in points.items() if each.nunique() > 1}
    is_full = np.prod([float(len(each)) for each in lines.values()]) == len(points)
    return lines if is_full and not points.duplicated().any() else None


@dataclass(frozen=True, repr=False)
class _Reader:
    columns: Columns
    form: Dialect
    digest: int
    ranks: np.ndarray | slice  # of the points, as the first file lists them, among the sorted

    def values(self, name: str, file: Location) -> np.ndarray:
        table = _table(file, self.columns, self.form)
        order, digest = _sorting(table, self.columns)
        if digest != self.digest:
            raise Unusable(
                f"The {len(table)} points in {file} are not those of the first file. Leave it out "
                "if it is cut short, or resample all onto one fixed grid."
            )
        values = table[name].to_numpy()
        if name not in self.columns.status:
            values = np.where(self.columns.is_invalid(table), np.nan, values)
        return values[order][self.ranks]


def _series(heads: list[_Head], form: Dialect, wishes: Wishes) -> xr.Dataset:
    order, clock = timeline([head.file for head in heads], [head.time for head in heads], wishes)
    files, columns = [heads[index].file for index in order], heads[0].columns
    if len(columns.names) > 4 and not columns.is_named and not wishes.names:
        raise Unusable(
            f"{files[0]} is a grid of points without headings. Say which of {columns.values} "
            "to decompose with var (--var)."
        )
    table = _table(files[0], columns, form)
    rows, digest = _sorting(table, columns)
    lines = _lines(table[columns.axes])
    coords = {}
    for axis in columns.axes[::-1]:
        dims, values = (axis, lines[axis]) if lines and axis in lines else ("point", table[axis])
        if table[axis].nunique() == 1:
            dims, values = (), table[axis].iloc[0]  # type: ignore[assignment]
        coords[axis] = xr.Variable(dims, np.asarray(values), columns.attrs_of(axis))
    sizes = {axis: len(each) for axis, each in lines.items()} if lines else {"point": len(table)}
    reader = _Reader(columns, form, digest, slice(None) if lines else np.argsort(rows))
    reader.values(columns.values[0], files[-1])  # so that other points are refused now
    variables = {
        name: (
            ("time", *sizes),
            lazily(
                functools.partial(reader.values, name), files, (*sizes.values(),), np.dtype(float)
            ),
            columns.attrs_of(name),
        )
        for name in (*columns.values, *columns.status)
    }
    return xr.Dataset(variables, {**clock, **coords})

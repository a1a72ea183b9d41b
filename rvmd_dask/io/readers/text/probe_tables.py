"""The reader of text tables of probes, with a row per snapshot and a column per probe."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.common.errors import InputError, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import bookkeeping
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.text import dialect
from rvmd_dask.io.readers.text.number_parser import NumberParser
from rvmd_dask.io.readers.text.time_columns import TimeColumns

_DAY = r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{4}\b.*|\d\d?:\d\d.*"
_COMPONENTS = {  # in OpenFOAM's order
    2: ["x", "y"],
    3: ["x", "y", "z"],
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [row + column for row in "xyz" for column in "xyz"],
}
_JUMP = 3  # ratio of the RMS change between files to that between rows, above which is a jump


def open_table(file: Location, options: ReaderOptions) -> xr.Dataset:
    """Read a table into the variable ``data``, over time, probe and perhaps component.

    If the user names variables, each probe becomes a variable instead.
    """
    table = _sniff_file(file, options)
    provenance = options.provenance
    parser = NumberParser(file, table)
    cells = parser.cells.dropna(axis=1, how="all")
    header = table.header or []
    is_numbered = (
        bool(header) and not header[0] and any(map(dialect.TIME_HEADING.fullmatch, header))
    )
    times = TimeColumns(file, cells, parser).read(options.time_column)
    coords: dict[str, Any] = {}
    provenance.format, provenance.time = "a table of probes", "the rows; no column holds times"
    if times is not None:
        cells = cells.drop(columns=times.columns)
        coords["time"] = "time", times.values, times.attrs
        provenance.time = f"the column(s) {', '.join(map(repr, times.columns))}"
    if is_numbered:  # beside the times, an unnamed first column numbers the rows, as from pandas
        cells = cells.drop(columns=parser.cells.columns[0], errors="ignore")
    if labels := [name for name, column in cells.items() if _is_label(parser, column)]:
        provenance.passed_over |= dict.fromkeys(map(str, labels), "text")
        warn(f"The columns {labels} hold text, and are left out.")
    probes = {n: parser.values(column) for n, column in cells.items() if n not in labels}
    if not probes:
        raise InputError(
            f"{file} has no column of numbers beside the time. Try time_column='none'."
        )
    values = np.column_stack(list(probes.values()))
    if times is None:  # each row is a step, so leaving one out would shift all later phases
        values = np.insert(values, cells.index.searchsorted(table.empty_rows), np.nan, axis=0)
    data = xr.DataArray(values, dims=("time", "probe"))
    headings = list(probes)
    if table.components > 1 and not len(probes) % table.components:
        values = values.reshape(len(data), -1, table.components)
        data = xr.DataArray(values, dims=("time", "probe", "component"))
        headings = header[1:] or list(map(str, range(values.shape[1])))
        coords["component"] = _COMPONENTS.get(table.components, range(table.components))
    if options.names and options.names != ["data"]:
        return xr.Dataset({name: data[:, index] for index, name in enumerate(headings)}, coords)
    return xr.Dataset({"data": data}, {**coords, "probe": headings})


def _is_label(parser: NumberParser, column: pd.Series) -> bool:
    """Return whether a column holds text or dates, and so is no probe."""
    if not np.isnan(parser.parsed(column)).any():
        return False
    return parser.is_text(column) or bool(column.str.fullmatch(_DAY).all())


def drop_bookkeeping(
    data: xr.Dataset, parts: list[xr.Dataset], file: Location, options: ReaderOptions
) -> xr.Dataset:
    """Check the record joined from ``parts``, and drop its columns of counters and codes."""
    if "probe" not in data.dims or "component" in data.dims:
        return data
    is_specified = options.time_column is not None or options.time_axis is not None
    if len(parts) > 2 and "time" not in data.coords and not is_specified:
        pieces = [part["data"].values for part in parts]
        has_axes = {"x", "y"} <= {str(name).lower() for name in data.probe.values}
        if has_axes and len(set(map(len, pieces[:-1]))) > 1:  # as tracked particles come and go
            raise InputError(
                f"The files from {file} on list different numbers of points. Resample them onto "
                "one grid. If their rows are times, say time_column='none' (--time-column none)."
            )
        _check_continuity(pieces, file)
    columns = dict(zip(data.probe.values.tolist(), data["data"].values.T, strict=True))
    reasons = {}
    if options.time_column != "none":
        reasons = {
            name: "a counter" for name, each in columns.items() if bookkeeping.is_counter(each)
        }
    rest = {name: each for name, each in columns.items() if name not in reasons}
    if not all(map(bookkeeping.is_integral, rest.values())):
        reasons |= {name: "codes" for name, each in rest.items() if bookkeeping.holds_codes(each)}
    if not reasons or len(reasons) == len(columns) or options.shape:
        return data
    options.provenance.passed_over |= reasons
    warn(
        f"The columns {list(reasons)} hold counters or a few codes, and are left out. To decompose "
        "them, name the columns with var (--var)."
    )
    return data.drop_sel(probe=list(reasons))


def _check_continuity(pieces: list[np.ndarray], file: Location) -> None:
    """Warn that tables of one shape and without times are joined, or raise if they jump.

    A record continues from one file to the next, whereas a matrix per snapshot starts anew.
    """
    if len({each.shape for each in pieces}) > 1 or min(pieces[0].shape) < 2:
        return
    values = np.nan_to_num(pieces)
    within = np.diff(values, axis=1)
    between = values[1:, 0] - values[:-1, -1]
    shape = values.shape[1:]
    remedy = (
        f"If each is a snapshot, say shape={shape} (--shape {shape[0]},{shape[1]}). If their rows "
        "are times, say time_axis=0 (--time-axis 0)."
    )
    if np.mean(between**2) > _JUMP**2 * np.mean(within**2):
        raise InputError(f"The files from {file} on have no times, and do not join up. {remedy}")
    warn(f"The files have one length and no times, and are joined row by row. {remedy}")


def is_matrix(file: Location, options: ReaderOptions) -> bool:
    """Return whether the user's options say that the rows are points, or the file one snapshot."""
    if options.time_axis is not None or options.shape is None or options.time_column is not None:
        return options.time_axis not in (None, 0)
    table = _sniff_file(file, options)
    if any(map(dialect.TIME_HEADING.fullmatch, table.header or [])):
        return False
    width = len(table.dialect.fields(next(iter(table.rows.values()))))
    return math.prod(options.shape) in (len(table.rows), len(table.rows) * width)


def read_matrix(file: Location, options: ReaderOptions) -> np.ndarray:
    """Return a table as a matrix of numbers, without its empty columns."""
    parser = NumberParser(file, _sniff_file(file, options))
    cells = parser.cells.dropna(axis=1, how="all")
    return np.column_stack([parser.values(column) for _, column in cells.items()])


def parse_numbers(file: Location, text: str) -> np.ndarray:
    """Return the text of ``file`` as a matrix of numbers, with NaN for empty and text columns."""
    parser = NumberParser(file, _sniff_text(file, text))
    cells = parser.cells
    blank = np.full(len(cells), np.nan)
    return np.column_stack(
        [blank if _is_label(parser, each) else parser.values(each) for _, each in cells.items()]
    )


def _sniff_file(file: Location, options: ReaderOptions) -> dialect.Table:
    return _sniff_text(file, dialect.text_of(file, file.read(), options.encoding))


def _sniff_text(file: Location, text: str) -> dialect.Table:
    if (table := dialect.sniff(text)) is None:
        raise InputError(
            f"{file} is in no format that rvmd knows, and holds no rows of numbers. Convert it, "
            "or open it with xarray yourself."
        )
    return table

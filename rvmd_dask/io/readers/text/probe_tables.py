"""The reader of text tables of probes, with a row per snapshot and a column per probe."""

import collections
import io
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
    table = _sniff_file(file)
    provenance = options.provenance
    cells = _cells(file, table).dropna(axis=1, how="all")
    parser = NumberParser(file, cells, table.dialect)
    times = TimeColumns(file, cells, parser).read(options.time_column)
    coords: dict[str, Any] = {}
    provenance.format, provenance.time = "a table of probes", "the rows; no column holds times"
    if times is not None:
        cells = cells.drop(columns=times.columns)
        coords["time"] = "time", times.values, times.attrs
        provenance.time = f"the column(s) {', '.join(map(repr, times.columns))}"
    if labels := [name for name, column in cells.items() if _is_label(parser, column)]:
        provenance.passed_over |= dict.fromkeys(map(str, labels), "text")
        warn(f"The columns {labels} hold text, and are left out.")
    probes = {n: parser.values(column) for n, column in cells.items() if n not in labels}
    if not probes:
        raise InputError(
            f"{file} has no column of numbers beside the time. Try time_column='none'."
        )
    data = xr.DataArray(np.column_stack(list(probes.values())), dims=("time", "probe"))
    headings = list(probes)
    if table.components > 1 and not len(probes) % table.components:
        values = data.values.reshape(len(data), -1, table.components)
        data = xr.DataArray(values, dims=("time", "probe", "component"))
        headings = [*(table.header or [])[1:]] or list(map(str, range(values.shape[1])))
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
        _check_continuity([part["data"].values for part in parts], file)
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
    table = _sniff_file(file)
    if any(map(dialect.TIME_HEADING.fullmatch, table.header or [])):
        return False
    width = len(table.dialect.fields(next(iter(table.rows.values()))))
    return math.prod(options.shape) in (len(table.rows), len(table.rows) * width)


def read_matrix(file: Location) -> np.ndarray:
    """Return a table as a matrix of numbers, without its empty columns."""
    table = _sniff_file(file)
    cells = _cells(file, table).dropna(axis=1, how="all")
    parser = NumberParser(file, cells, table.dialect)
    return np.column_stack([parser.values(column) for _, column in cells.items()])


def parse_numbers(file: Location, text: str) -> np.ndarray:
    """Return the text of ``file`` as a matrix of numbers, with NaN for empty and text columns."""
    table = _sniff_file(file, text)
    cells = _cells(file, table)
    parser = NumberParser(file, cells, table.dialect)
    blank = np.full(len(cells), np.nan)
    return np.column_stack(
        [blank if _is_label(parser, each) else parser.values(each) for _, each in cells.items()]
    )


def _sniff_file(file: Location, text: str | None = None) -> dialect.Table:
    """Find the table in a file, or in its ``text`` if that has been read already."""
    table = dialect.sniff(dialect.decoded(file.read()) if text is None else text)
    if table is None:
        raise InputError(
            f"{file} is in no format that rvmd knows, and holds no rows of numbers. Convert it, "
            "or open it with xarray yourself."
        )
    return table


def _cells(file: Location, table: dialect.Table) -> pd.DataFrame:
    """Return the cells as text, indexed by line number and with unique column names.

    An unnamed first column is dropped as the row number if another column is headed as the time.
    """
    widths = pd.Series({n: len(table.dialect.fields(line)) for n, line in table.rows.items()})
    width = int(widths.mode().max())
    if len(ragged := widths[widths != width]):  # pandas would pad a short row with NaN
        is_last = bool(ragged.index[0] == widths.index[-1])
        remark = "the file may be truncated." if is_last else "or is this no table of probes?"
        raise InputError(
            f"Line {ragged.index[0]} of {file} has {ragged.iloc[0]} field(s), the others {width}. "
            f"Mend or remove that line; {remark}"
        )
    cells = pd.read_csv(
        io.StringIO("\n".join(table.rows.values())),
        sep=r"\s+" if table.dialect.delimiter == " " else table.dialect.delimiter,
        header=None,
        dtype=object,
        skipinitialspace=True,
    )
    headings = (table.header or [])[: None if table.components == 1 else 1]
    headings = [*headings, *[""] * width][:width]
    uses = collections.Counter(headings)
    unique = [h if h and uses[h] == 1 else f"{h} {i}".strip() for i, h in enumerate(headings)]
    # Rebuilding the frame from one array gives pandas a single block.
    cells = pd.DataFrame(cells.to_numpy(), widths.index, unique, object)
    is_row_number = (
        table.header is not None
        and not headings[0]
        and any(map(dialect.TIME_HEADING.fullmatch, headings))
    )
    return cells.iloc[:, 1:] if is_row_number else cells

"""Text tables of probes: a row per snapshot, a column per probe."""

import io

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.errors import warn
from rvmd_dask.io.readers import dialect
from rvmd_dask.io.readers.formats import Unusable
from rvmd_dask.locations import Location


def open_table(
    file: Location, names: list[str], time_axis: int | None, time_column: int | str | None
) -> xr.Dataset:
    """The variable ``data`` over (time, probe), or one series for each of ``names``."""
    if time_axis not in (None, 0):
        raise Unusable(f"{file} is a table, whose rows are read as times. Transpose it first.")
    table = dialect.sniff(dialect.decoded(file.read()))
    if table is None:
        raise Unusable(
            f"{file} is not Zarr, NetCDF, HDF5, MATLAB or .npy, and holds no rows of numbers. "
            "Convert it, or open it with xarray yourself."
        )
    cells = _cells(file, table)
    clock = _time_column(file, cells, table, time_column)
    coords = {}
    if clock is not None:
        heading = dialect.TIME_HEADING.fullmatch(clock)
        units = {"units": heading[1]} if heading and heading[1] else {}
        coords["time"] = ("time", _times(file, cells.pop(clock), table), units)
    if labels := [name for name, column in cells.items() if _is_text(column, table)]:
        warn(f"The columns {labels} hold text, and are left out.")
    probes = {name: _numbers(file, cells[name], table) for name in cells if name not in labels}
    if not probes:
        raise Unusable(f"{file} has no column of numbers beside the time. Try time_column='none'.")
    if names and names != ["data"]:
        return xr.Dataset({name: ("time", values) for name, values in probes.items()}, coords)
    values = np.column_stack(list(probes.values()))
    return xr.Dataset({"data": (("time", "probe"), values)}, {**coords, "probe": list(probes)})


def _cells(file: Location, table: dialect.Table) -> pd.DataFrame:
    """As text, indexed by line number."""
    widths = pd.Series({n: len(table.dialect.fields(line)) for n, line in table.rows.items()})
    width = int(widths.mode().max())
    if len(ragged := widths[widths != width]):  # pandas would pad a short row with NaN
        raise Unusable(
            f"Line {ragged.index[0]} of {file} has {ragged.iloc[0]} field(s), the others {width}. "
            "Mend or remove that line; the file may be truncated."
        )
    cells = pd.read_csv(
        io.StringIO("\n".join(table.rows.values())),
        sep=r"\s+" if table.dialect.delimiter == " " else table.dialect.delimiter,
        header=None,
        dtype=str,
        skipinitialspace=True,
    )
    cells.index = widths.index
    headings = [*(table.header or []), *[""] * width][:width]
    unique = [
        h if h and headings.count(h) == 1 else f"{h} {i}".strip() for i, h in enumerate(headings)
    ]
    cells.columns = pd.Index(unique)
    is_row_number = (
        table.header is not None
        and not headings[0]
        and any(map(dialect.TIME_HEADING.fullmatch, headings))
    )
    return cells.iloc[:, int(is_row_number) :].dropna(axis=1, how="all")


def _parsed(column: pd.Series, table: dialect.Table) -> pd.Series:
    """NaN where a cell is not a number in the table's dialect."""
    text = column.str.strip().str.replace(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", regex=True)
    if table.dialect.decimal == ",":
        text = text.mask(text.str.contains(".", regex=False, na=False)).str.replace(",", ".")
    # to_numeric finds the numbers; astype rounds them correctly.
    return text.where(pd.to_numeric(text, errors="coerce").notna()).astype(float)


def _is_text(column: pd.Series, table: dialect.Table) -> bool:
    return not column.str.match(r"\W*\d", na=False).any() and _parsed(column, table).isna().all()


def _numbers(file: Location, column: pd.Series, table: dialect.Table) -> np.ndarray:
    values = _parsed(column, table)
    if len(bad := column[values.isna() & column.notna()]):
        raise Unusable(
            f"Line {bad.index[0]} of {file} has {bad.iloc[0]!r} in column {column.name!r}. Write "
            f"plain numbers with the decimal mark {table.dialect.decimal!r}, or leave it empty."
        )
    commas = column[column.str.contains(",", na=False)]
    if 0 < len(commas) < column.count() and commas.str.fullmatch(r"-?[1-9]\d{0,2},\d{3}").all():
        raise Unusable(
            f"Line {commas.index[0]} of {file} has {commas.iloc[0]!r}: the comma could mark "
            "decimals or thousands. Save the table with decimal points and no grouping."
        )
    return values.to_numpy(float)


def _times(file: Location, column: pd.Series, table: dialect.Table) -> np.ndarray:
    if _parsed(column, table).notna().any():
        return _numbers(file, column, table)
    dates = pd.to_datetime(column.str.strip(), format="ISO8601", errors="coerce", utc=True)
    if len(bad := column[dates.isna()]):
        raise Unusable(
            f"Line {bad.index[0]} of {file} has the time {bad.iloc[0]!r}. Write times as numbers, "
            "or as dates like 2024-01-31 12:00, in which day and month cannot be confused."
        )
    return dates.dt.tz_localize(None).to_numpy()


def _time_column(
    file: Location, cells: pd.DataFrame, table: dialect.Table, given: int | str | None
) -> str | None:
    names = list(cells.columns)
    if given == "none":
        return None
    if given is not None:
        if given in names:
            return str(given)
        if str(given).isdigit() and int(given) < len(names):
            return str(names[int(given)])
        raise Unusable(f"{file} has no column {given!r}. Choose time_column from {names}.")
    if named := [name for name in names if dialect.TIME_HEADING.fullmatch(name)]:
        return str(max(named, key=lambda name: name.lower().startswith("time")))
    first = _parsed(cells[names[0]], table)
    are_dates = first.isna().all() and not _is_text(cells[names[0]], table)
    # Mostly rising is enough: a restart or a gap is then reported, not taken for a probe.
    if len(names) > 1 and (are_dates or abs(np.sign(first.diff()).mean()) >= 0.8):
        warn(
            "The table's first column is taken as the time. Confirm with time_column=0, or "
            "say time_column='none' (--time-column)."
        )
        return str(names[0])
    return None

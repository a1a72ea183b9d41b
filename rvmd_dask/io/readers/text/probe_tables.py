"""Text tables of probes: a row per snapshot, a column per probe."""

import io
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.errors import warn
from rvmd_dask.io.readers.formats import Unusable
from rvmd_dask.io.readers.text import dialect
from rvmd_dask.io.readers.text.numerals import Numerals
from rvmd_dask.io.readers.text.time_columns import TimeColumns
from rvmd_dask.locations import Location

_DAY = r"\d{4}-\d\d-\d\d.*|\d\d?[./]\d\d?[./]\d{4}\b.*|\d\d?:\d\d.*"
_COMPONENTS = {  # in OpenFOAM's order
    2: ["x", "y"],
    3: ["x", "y", "z"],
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [row + column for row in "xyz" for column in "xyz"],
}


def open_table(
    file: Location, names: list[str], time_axis: int | None, time_column: int | str | None
) -> xr.Dataset:
    """``data`` over time, probe and perhaps component; with ``names``, a variable per probe."""
    if time_axis not in (None, 0):
        raise Unusable(f"{file} is a table, whose rows are read as times. Transpose it first.")
    table = _sniffed(file)
    cells = _cells(file, table)
    numerals = Numerals(file, cells, table.dialect)
    times = TimeColumns(file, cells, numerals).read(time_column)
    coords: dict[str, Any] = {}
    if times is not None:
        cells, coords["time"] = (
            cells.drop(columns=times.columns),
            ("time", times.values, times.attrs),
        )
    if labels := [
        n for n, c in cells.items() if numerals.is_text(c) or c.str.fullmatch(_DAY).all()
    ]:
        warn(f"The columns {labels} hold text, and are left out.")
    probes = {name: numerals.values(cells[name]) for name in cells if name not in labels}
    if not probes:
        raise Unusable(f"{file} has no column of numbers beside the time. Try time_column='none'.")
    data = xr.DataArray(np.column_stack(list(probes.values())), dims=("time", "probe"))
    headings = list(probes)
    if table.components > 1 and not len(probes) % table.components:
        values = data.values.reshape(len(data), -1, table.components)
        data = xr.DataArray(values, dims=("time", "probe", "component"))
        headings = (table.header or [])[1:] or list(map(str, range(values.shape[1])))
        coords["component"] = _COMPONENTS.get(table.components, range(table.components))
    if names and names != ["data"]:
        return xr.Dataset({name: data[:, index] for index, name in enumerate(headings)}, coords)
    return xr.Dataset({"data": data}, {**coords, "probe": headings})


def numbers_in(file: Location) -> np.ndarray:
    table = _sniffed(file)
    cells = _cells(file, table)
    numerals = Numerals(file, cells, table.dialect)
    return np.column_stack([numerals.values(column) for _, column in cells.items()])


def _sniffed(file: Location) -> dialect.Table:
    table = dialect.sniff(dialect.decoded(file.read()))
    if table is None:
        raise Unusable(
            f"{file} is not Zarr, NetCDF, HDF5, MATLAB or .npy, and holds no rows of numbers. "
            "Convert it, or open it with xarray yourself."
        )
    return table


def _cells(file: Location, table: dialect.Table) -> pd.DataFrame:
    """As text, indexed by line number."""
    widths = pd.Series({n: len(table.dialect.fields(line)) for n, line in table.rows.items()})
    width = int(widths.mode().max())
    if len(ragged := widths[widths != width]):  # pandas would pad a short row with NaN
        is_last = bool(ragged.index[0] == widths.index[-1])
        doubt = "the file may be truncated" if is_last else "or is this no table of probes?"
        raise Unusable(
            f"Line {ragged.index[0]} of {file} has {ragged.iloc[0]} field(s), the others {width}. "
            f"Mend or remove that line; {doubt}{'.' * is_last}"
        )
    cells = pd.read_csv(
        io.StringIO("\n".join(table.rows.values())),
        sep=r"\s+" if table.dialect.delimiter == " " else table.dialect.delimiter,
        header=None,
        dtype=str,
        skipinitialspace=True,
    )
    cells.index = widths.index
    headings = [*(table.header or [])[: None if table.components == 1 else 1], *[""] * width][
        :width
    ]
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

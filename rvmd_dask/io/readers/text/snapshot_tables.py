"""One snapshot as a table with a row per point: its header, and the loading of its numbers."""

import functools
import io
import itertools
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rvmd_dask.common.errors import InputError
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers.text import dialect, probe_tables
from rvmd_dask.io.readers.text.dialect import Dialect
from rvmd_dask.io.readers.text.point_columns import Columns, parse_header, unnamed_columns

_HEAD_BYTES = 2**14
_SOLUTION_TIME = re.compile(r"SOLUTIONTIME\s*=\s*([-+\d.e]+)", re.IGNORECASE)


@dataclass(frozen=True)
class SnapshotTable:
    """A snapshot whose header has been read. ``time`` is the time that its file states, if any."""

    file: Location
    columns: Columns
    time: float | None
    load: Callable[[], pd.DataFrame]
    date_columns: tuple[int, ...] = ()  # the positions of the dates in the first row
    zones: int = 1  # Tecplot zones in the file


def read_head(file: Location, encoding: str | None) -> str:
    """Return the text at the start of a file, without a last line that is cut off."""
    head = file.head(_HEAD_BYTES)
    if len(head) < _HEAD_BYTES:
        return dialect.text_of(file, head, encoding)
    while not head[-1:].isascii():  # half a character is no text; UTF-32 has four bytes to one
        head = head[:-4]
    text = dialect.text_of(file, head, encoding)
    return text[: max(0, *map(text.rfind, "\r\n"))]


def open_snapshot_table(
    file: Location, head: str, form: Dialect, encoding: str | None
) -> SnapshotTable | None:
    """Parse the header in ``head``, the start of the file, in the dialect ``form``.

    Return None if there is no row of numbers, or if the stated time is no number.
    """
    lines = head.splitlines()
    above = list(itertools.takewhile(lambda line: not _is_row(form, line), lines))
    if len(above) == len(lines):
        return None
    # Spreadsheets pad their lines with empty cells.
    padding = f" {form.delimiter}"
    header = [stripped for line in above if (stripped := line.rstrip(padding))]
    padded_row = form.fields(lines[len(above)])
    row = form.fields(lines[len(above)].rstrip(padding))
    found = (parse_header(header, form, width) for width in range(len(row), len(padded_row) + 1))
    columns = next(filter(None, found), None) or unnamed_columns(len(row))
    if columns.time_column:
        stated = padded_row[columns.names.index(columns.time_column)]
    else:
        stated = match[1] if (match := _SOLUTION_TIME.search("\n".join(above))) else ""
    try:
        time = float(re.sub("[dD]", "e", stated.replace(",", "."))) if stated else None
    except ValueError:  # a date
        return None
    load = functools.partial(_load, file, columns, form, encoding)
    date_columns = tuple(index for index, cell in enumerate(row) if dialect.DATE.fullmatch(cell))
    return SnapshotTable(file, columns, time, load, date_columns)


def match_columns(known: Collection[Columns], snapshot: SnapshotTable) -> SnapshotTable:
    """Give a snapshot the ``known`` columns that differ from its own only in order and case."""

    def units_of(columns: Columns) -> dict[str, str]:
        return dict(zip(map(str.casefold, columns.names), columns.units, strict=True))

    actual = snapshot.columns
    if actual in known or not actual.is_named or len(units_of(actual)) < len(actual.names):
        return snapshot
    for columns in known:
        if units_of(columns) == units_of(actual) and len(columns.names) == len(actual.names):
            load = functools.partial(_load_as, columns.names, snapshot.load)
            return replace(snapshot, columns=columns, load=load)
    return snapshot


def _load_as(names: tuple[str, ...], load: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    """Load a table with its columns in the order and the letter case of ``names``."""
    table = load().rename(columns=str.casefold)
    return table[[name.casefold() for name in names]].set_axis(list(names), axis=1)


def _is_row(form: Dialect, line: str) -> bool:
    """Return whether a line is a row of data.

    Most of its cells must be values, but not all: a first row with a faulty cell is no heading.
    """
    fields = form.fields(line)
    values = sum(map(form.is_value, fields))
    is_comment = line.lstrip().startswith(("#", "%")) or "=" in line
    return not is_comment and values > max(1, (len(list(filter(None, fields))) - 1) / 2)


def _load(file: Location, columns: Columns, form: Dialect, encoding: str | None) -> pd.DataFrame:
    """Load a whole table as floats, with NaN in the columns that hold text."""
    content = dialect.text_of(file, file.read(), encoding)
    text = io.StringIO(content, newline=None)
    above = sum(1 for _ in itertools.takewhile(lambda line: not _is_row(form, line), text))
    text.seek(0)
    width = len(columns.names)
    try:
        table = pd.read_csv(
            text,
            sep=r"\s+" if form.delimiter == " " else form.delimiter,
            decimal=form.decimal,
            skiprows=above,
            header=None,
            dtype=float,
            # pandas would cut a row short at #N/A, and read -1.#IND as -1.
            comment=None if re.search("#[A-Z]", content) else "#",
            skipinitialspace=True,
        ).dropna(how="all")
        values = table.to_numpy()
        if table.shape[1] < width or _has_short_row(text.getvalue(), above, form, values, width):
            raise ValueError("a row is short")
    except ValueError:
        # The slow parser knows more ways to write a number, and names a faulty line.
        values = probe_tables.parse_numbers(file, content)
    if values.shape[1] < width or pd.notna(values[:, width:]).any():
        raise InputError(f"{file} has not the columns {columns.names}. Mend or remove it.")
    return pd.DataFrame(values[:, :width], columns=columns.names)


def _has_short_row(text: str, above: int, form: Dialect, values: np.ndarray, width: int) -> bool:
    """Return whether a row has too few fields, which pandas would silently pad with NaN."""
    if not np.isnan(values[:, width - 1]).any():
        return False
    rows = (line for line in text.splitlines()[above:] if line.strip() and line[0] != "#")
    return any(len(form.fields(row)) < width for row in rows)

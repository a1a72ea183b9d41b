"""A table's cells as text and as numbers, with either decimal mark and with digit grouping."""

import collections
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from rvmd_dask.common.errors import InputError
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers.text.dialect import Table, grouped_number_pattern

_OTHER_MARK = {".": ",", ",": "."}
_MAY_GROUP = r"[.,]\d{3}(?![\deE])"
_NAMES = {".": "point", ",": "comma"}
# Only from version 3.1 on does pandas round correctly without being asked.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT = {} if _IS_EXACT else {"float_precision": "round_trip"}


class NumberParser:
    """The ``cells`` of one table as text, and their values.

    The decimal mark is the one with which most cells are numbers.
    """

    def __init__(self, file: Location, table: Table) -> None:
        self._file, self._delimiter = file, table.dialect.delimiter
        self.cells = _cells(file, table)
        marks = [table.dialect.decimal]
        if self._delimiter == ";" or "," in "".join(map(str, self.cells.to_numpy().flat)):
            marks.append(_OTHER_MARK[marks[0]])
        numbers = {mark: _numbers(table, self.cells, mark) for mark in marks}
        counts = {mark: np.sum(~np.isnan(each)) for mark, each in numbers.items()}
        self._mark = max(counts, key=counts.__getitem__)
        self._is_certain = len(set(counts.values())) == len(counts)
        self._numbers = dict(zip(self.cells, numbers[self._mark], strict=True))

    def parsed(self, column: pd.Series) -> np.ndarray:
        """Return a column as floats, with NaN where a cell is no number."""
        return self._numbers[column.name]

    def is_text(self, column: pd.Series) -> bool:
        """Return whether no cell of a column is a number, or begins like one."""
        has_digits = column.str.match(r"\W*\d", na=False).any() if column.count() else False
        return not has_digits and bool(np.isnan(self.parsed(column)).all())

    def values(self, column: pd.Series) -> np.ndarray:
        """Return a column as floats, and raise if a cell is neither a number nor empty."""
        values = self.parsed(column)
        if np.isnan(values).any() and len(bad := column[np.isnan(values) & column.notna()]):
            raise InputError(
                f"Line {bad.index[0]} of {self._file} has {bad.iloc[0]!r} in column "
                f"{column.name!r}. Write all numbers alike, with the decimal mark {self._mark!r}, "
                "or leave the cell empty."
            )
        if not self._is_certain:
            self._check_ambiguous_mark(column)
        return values

    def _check_ambiguous_mark(self, column: pd.Series) -> None:
        """Raise for a comma or a point that could mark decimals or thousands."""
        marked = column[column.str.contains(self._mark, regex=False, na=False)]
        # With three decimals in every cell, the unit is all that could be wrong.
        if not len(marked) or (len(marked) == column.count() and self._delimiter != ","):
            return
        raise InputError(
            f"Line {marked.index[0]} of {self._file} has {marked.iloc[0]!r}: the "
            f"{_NAMES[self._mark]} could mark decimals or thousands. Save the table with commas "
            "between its fields, decimal points and no grouping."
        )


def _read(table: Table, **options: Any) -> pd.DataFrame:
    text = io.StringIO("\n".join(table.rows.values()))
    sep = r"\s+" if table.dialect.delimiter == " " else table.dialect.delimiter
    return pd.read_csv(
        text, sep=sep, header=None, skipinitialspace=True, low_memory=False, **options
    )


def _cells(file: Location, table: Table) -> pd.DataFrame:
    """Return the cells as text, indexed by line number and with unique column names."""
    widths = pd.Series({n: len(table.dialect.fields(line)) for n, line in table.rows.items()})
    width = int(widths.mode().max())
    if len(ragged := widths[widths != width]):  # pandas would pad a short row with NaN
        is_last = bool(ragged.index[0] == widths.index[-1])
        remark = "the file may be truncated." if is_last else "or is this no table of probes?"
        raise InputError(
            f"Line {ragged.index[0]} of {file} has {ragged.iloc[0]} field(s), the others {width}. "
            f"Mend or remove that line; {remark}"
        )
    headings = (table.header or [])[: None if table.components == 1 else 1]
    headings = [*headings, *[""] * width][:width]
    uses = collections.Counter(headings)
    unique = [h if h and uses[h] == 1 else f"{h} {i}".strip() for i, h in enumerate(headings)]
    # Rebuilding the frame from one array gives pandas a single block.
    return pd.DataFrame(_read(table, dtype=object).to_numpy(), widths.index, unique, object)


def _numbers(table: Table, cells: pd.DataFrame, mark: str) -> np.ndarray:
    """Return a row of floats for each column of ``cells``, with NaN where a cell is no number."""
    read = _read(table, decimal=mark, **_EXACT)
    return np.array(
        [
            each if each.dtype.kind in "iuf" else _unusual_numbers(cells.iloc[:, index], mark)
            for index, (_, each) in enumerate(read.items())
        ],
        float,
    )


def _unusual_numbers(column: pd.Series, mark: str) -> np.ndarray:
    """Parse a column with words, Fortran's exponents or grouped digits.

    The option ``thousands`` of pandas will not do: it would read 1.5 as 15.
    """
    # This spares the steps below, each of a millisecond, for what may be 100,000 columns.
    cells = list(map(str, column.to_numpy()))
    if all(_OTHER_MARK[mark] in c for c in cells) and not re.search(_MAY_GROUP, "\n".join(cells)):
        return np.full(len(cells), np.nan)
    text = column.str.strip().str.replace(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", regex=True)
    # No format that groups digits also writes exponents, or four digits in a row.
    if not text.str.contains(r"\d[eE]|^[-+]?\d{4}", na=False).any():
        bare = text.str.replace(rf"[^-+\d{mark}]", "", regex=True)
        text = text.mask(text.str.fullmatch(grouped_number_pattern(mark), na=False), bare)
    if mark == ",":
        text = text.mask(text.str.contains(".", regex=False, na=False)).str.replace(",", ".")
    # to_numeric finds the numbers; astype rounds them correctly.
    return text.where(pd.to_numeric(text, errors="coerce").notna()).astype(float).to_numpy()

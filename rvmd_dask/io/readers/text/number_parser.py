"""Parsing of a table's cells as numbers, with either decimal mark and with digit grouping."""

import contextlib
import re

import numpy as np
import pandas as pd

from rvmd_dask.common.errors import InputError, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers.text.dialect import Dialect, grouped_number_pattern

_OTHER_MARK = {".": ",", ",": "."}
_MAY_GROUP = r"[.,]\d{3}(?![\deE])"
_NAMES = {".": "point", ",": "comma"}


class NumberParser:
    """A parser for the columns of one table, which caches its results.

    The decimal mark is the one with which most cells are numbers.
    """

    def __init__(self, file: Location, cells: pd.DataFrame, dialect: Dialect) -> None:
        self._file, self._delimiter = file, dialect.delimiter
        self._parsed: dict[tuple[object, str], np.ndarray] = {}
        self._mark = dialect.decimal
        self._is_certain = True
        if dialect.delimiter == ";" or any("," in str(cell) for cell in cells.to_numpy().flat):
            counts = {
                mark: sum(
                    np.sum(~np.isnan(self._parse_cached(mark, each))) for _, each in cells.items()
                )
                for mark in (dialect.decimal, _OTHER_MARK[dialect.decimal])
            }
            self._mark = max(counts, key=counts.__getitem__)
            self._is_certain = counts["."] != counts[","]

    def parsed(self, column: pd.Series) -> np.ndarray:
        """Return a column as floats, with NaN where a cell is no number."""
        return self._parse_cached(self._mark, column)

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
        """Raise for a comma, and warn for a point, that could mark decimals or thousands."""
        marked = column[column.str.contains(self._mark, regex=False, na=False)]
        # With three decimals in every cell, the unit is all that could be wrong.
        if not len(marked) or (len(marked) == column.count() and self._delimiter != ","):
            return
        problem = (
            f"Line {marked.index[0]} of {self._file} has {marked.iloc[0]!r}: the "
            f"{_NAMES[self._mark]} could mark decimals or thousands"
        )
        if self._mark == ",":
            raise InputError(f"{problem}. Save the table with decimal points and no grouping.")
        warn(f"{problem}, and is taken for decimals. If that is wrong, save it without grouping.")

    def _parse_cached(self, mark: str, column: pd.Series) -> np.ndarray:
        if (column.name, mark) not in self._parsed:
            self._parsed[column.name, mark] = _parse(column, mark)
        return self._parsed[column.name, mark]


def _parse(column: pd.Series, mark: str) -> np.ndarray:
    """Parse a column with this decimal mark, giving NaN where a cell is no number."""
    # Try without pandas first: it takes a millisecond a step, and there may be 100,000 columns.
    cells = list(map(str, column.to_numpy()))
    joined = "\n".join(cells)
    if _OTHER_MARK[mark] not in joined and "_" not in joined:
        with contextlib.suppress(ValueError):
            return np.array(joined.replace(",", ".").split("\n"), float)
    elif all(_OTHER_MARK[mark] in cell for cell in cells) and not re.search(_MAY_GROUP, joined):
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

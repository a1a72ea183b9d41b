"""The headings of a table of points: coordinates, values, and the status of each vector."""

import operator
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rvmd_dask.io.readers.text import dialect
from rvmd_dask.io.readers.text.dialect import Dialect

_HEADING = re.compile(r"(.*?)\s*(?:\(([^\[]*)\)|\[([^\[]*)\])|([xyzuvw])\s+(\S+)", re.IGNORECASE)
_AXIS = re.compile(r"(?:coordinate ?|position )?([xyz])(?:[-_ ]coord(?:inate)?)?", re.IGNORECASE)
_PARAVIEW = {f"Points{mark}{index}": axis for index, axis in enumerate("xyz") for mark in ":_"}
_STATUS = re.compile(
    r"chc|mask|flags?|is_?valid|s2n|sig2noise|(node|cell)number|vector type|vtk\w+", re.IGNORECASE
)
_DAVIS = re.compile(r"#DaVis .*?(\d)[DC][- ]vector(.*)")
_VARIABLES = re.compile(
    r'(?is)\bVARIABLES\s*=((?:"[^"]*"|[^"])*?)(?=\bZONE\b|\b\w*AUXDATA\b|\w+\s*=|\n\s*[-+.\d]|\Z)'
)
_COMPARISONS = {"<=": operator.le, "==": operator.eq, "!=": operator.ne}
VELOCITY = ["u", "v", "w"]


@dataclass(frozen=True)
class Columns:
    """The names and units of a table's columns.

    Coordinates are named x, y and z, and velocities u, v and w, however the file spells them.
    ``is_named`` is False for a table without headings, whose names are made up.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    origin: str | None = None  # the program whose header this is
    is_named: bool = True

    @property
    def axes(self) -> list[str]:
        """Return the columns that are headed as coordinates, in the order z, y, x."""
        return [axis for axis in "zyx" if axis in self.names]

    @property
    def time_column(self) -> str | None:
        """Return the column that is headed as the time, if any. A bare T is a temperature."""
        return next((n for n in self.names if dialect.TIME_HEADING.fullmatch(n) and n != "T"), None)

    @property
    def status(self) -> list[str]:
        """Return the columns that hold a status or an identifier, and no measurement."""
        return [name for name in self.names if _STATUS.fullmatch(name)]

    @property
    def values(self) -> list[str]:
        """Return the columns that are neither coordinates, status nor time."""
        return [n for n in self.names if n not in (*self.axes, *self.status, self.time_column)]

    def attrs_of(self, name: str) -> dict[str, str]:
        units = self.units[self.names.index(name)]
        return {"units": units} if units else {}

    @property
    def _invalid_rules(self) -> list[tuple[str, str, int]]:
        """Return the rules (column, comparison, value) by which a row holds no measurement."""
        rules = {"chc": ("<=", 0), "isvalid": ("==", 0), "vector type": ("==", 0)}
        rules["vtkvalidpointmask"] = ("==", 0)
        if self.origin == "OpenPIV":  # its flag 2 marks an interpolated vector, which is kept
            rules |= {"flags": ("==", 1), "mask": ("!=", 0)}
        keys = {name: name.lower().replace("_", "") for name in self.status}
        return [(name, *rules[key]) for name, key in keys.items() if key in rules]

    @property
    def missing(self) -> str:
        """Return the rules for missing values, in words."""
        rules = [f"where {name} {test} {value}" for name, test, value in self._invalid_rules]
        if self.origin == "DaVis":
            rules.append("where all components are 0")
        return ", ".join(rules)

    def is_invalid(self, table: pd.DataFrame) -> np.ndarray:
        """Return a mask of the rows that hold no measurement."""
        rows = [_COMPARISONS[test](table[name], value) for name, test, value in self._invalid_rules]
        if self.origin == "DaVis":
            rows.append((table[self.values] == 0).all(axis=1))
        return np.any([np.zeros(len(table), bool), *rows], axis=0)


def parse_header(header: list[str], form: Dialect, width: int) -> Columns | None:
    """Return the ``width`` columns that the lines above the numbers name, or None."""
    text = "\n".join(header)
    if davis := _DAVIS.match(text):
        count = int(davis[1])  # of velocity components
        quoted = re.findall(r'"(.*?)"', davis[2]) or ["", ""]
        names = [*"xyz"[: width - count], *VELOCITY[:count]]
        units = [quoted[1]] * (width - count) + [quoted[-1]] * count
        if len(header) == 1 or not dialect.find_headings(header[1:], form, width, False):
            return Columns(tuple(names), tuple(units), "DaVis") if len(names) == width else None
    origin = "OpenFOAM" if re.search(r"(FACE|POINT)_DATA", text) else None
    if (headings := tecplot_variables(text)) is not None:
        origin = "Tecplot"
    else:
        headings = dialect.find_headings(header, form, width, False) or []
    return named_columns(headings, origin) if len(headings) == width else None


def tecplot_variables(header: str) -> list[str] | None:
    """Return the names in Tecplot's VARIABLES record, or None if there is no such record."""
    found = _VARIABLES.search(header)
    return found and [a or b for a, b in re.findall(r'"([^"]*)"|([^\s,"]+)', found[1])]


def named_columns(headings: list[str], origin: str | None) -> Columns | None:
    """Return the columns for these headings, or None if their names are not unique."""
    names, units = map(list, zip(*map(_name_and_units, headings), strict=True))
    for index in [index for index, name in enumerate(names) if names.count(name) > 1]:
        names[index], units[index] = headings[index], ""  # Velocity[i] has no unit i
    if names[:4] == ["x", "y", "u", "v"] and "mask" in names and origin is None:
        origin = "OpenPIV"
    return Columns(tuple(names), tuple(units), origin) if len(set(names)) == len(names) else None


def unnamed_columns(width: int) -> Columns:
    return Columns(tuple(f"column_{n}" for n in range(width)), ("",) * width, is_named=False)


def _name_and_units(heading: str) -> tuple[str, str]:
    """Split a heading such as "X [mm]" into a normalised name and its units."""
    name, units = heading, ""
    if found := _HEADING.fullmatch(heading):
        name, units = found[1] or found[4] or heading, found[2] or found[3] or found[5] or ""
    if axis := _AXIS.fullmatch(name):
        name = axis[1].lower()
    return _PARAVIEW.get(name, name.lower() if name.lower() in VELOCITY else name), units

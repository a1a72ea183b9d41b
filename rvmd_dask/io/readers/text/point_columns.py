"""What the columns of a table of points hold: coordinates, values, or a vector's status."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rvmd_dask.io.readers.text import dialect
from rvmd_dask.io.readers.text.dialect import Dialect

_HEADING = re.compile(r"(.*?)\s*[(\[](.*)[)\]]|([xyzuvw])\s+(\S+)", re.IGNORECASE)
_AXIS = re.compile(r"(?:coordinate ?|position )?([xyz])(?:[-_ ]coord(?:inate)?)?", re.IGNORECASE)
_PARAVIEW = {f"Points{mark}{index}": axis for index, axis in enumerate("xyz") for mark in ":_"}
_STATUS = re.compile(r"chc|mask|flags?|is_?valid|s2n|sig2noise|(node|cell)number", re.IGNORECASE)
_DAVIS = re.compile(r"#DaVis .*?(\d)[DC]-vector(.*)")
_VELOCITY = ["u", "v", "w"]


@dataclass(frozen=True)
class Columns:
    names: tuple[str, ...]
    units: tuple[str, ...]
    origin: str | None = None  # the program whose header this is
    is_named: bool = True

    @property
    def axes(self) -> list[str]:
        return [axis for axis in "zyx" if axis in self.names]

    @property
    def clock(self) -> str | None:
        """A bare T among the fields is a temperature."""
        return next((n for n in self.names if dialect.TIME_HEADING.fullmatch(n) and n != "T"), None)

    @property
    def status(self) -> list[str]:
        return [name for name in self.names if _STATUS.fullmatch(name)]

    @property
    def values(self) -> list[str]:
        return [n for n in self.names if n not in (*self.axes, *self.status, self.clock)]

    def attrs_of(self, name: str) -> dict[str, str]:
        if name in self.status:
            return {"standard_name": "status_flag"}
        units = self.units[self.names.index(name)]
        return {"units": units} if units else {}

    def is_invalid(self, table: pd.DataFrame) -> np.ndarray:
        """The rows that the format marks as holding no measurement."""
        status = {name.lower().replace("_", ""): table[name].to_numpy() for name in self.status}
        marks = [status.get("chc", 1) <= 0, status.get("isvalid", 1) == 0]
        if self.origin == "OpenPIV":  # the flag 2 is a vector that it has interpolated
            marks += [status.get("flags", 0) == 1, status.get("mask", 0) != 0]
        if self.origin == "DaVis":
            marks.append((table[self.values] == 0).all(axis=1).to_numpy())
        return np.any([np.broadcast_to(each, len(table)) for each in marks], axis=0)


def columns_under(header: list[str], form: Dialect, width: int) -> Columns | None:
    """``header`` is the lines above the numbers. None if they name no columns."""
    text = "\n".join(header)
    if davis := _DAVIS.match(text):
        count, quoted = int(davis[1]), re.findall(r'"(.*?)"', davis[2]) or ["", ""]
        names = [*"xyz"[: width - count], *_VELOCITY[:count]]
        units = [quoted[1]] * (width - count) + [quoted[-1]] * count
        return Columns(tuple(names), tuple(units), "DaVis") if len(names) == width else None
    origin = "OpenFOAM" if re.search(r"(FACE|POINT)_DATA", text) else None
    if tecplot := re.search(r'VARIABLES\s*=((?:\s*"[^"]*"\s*,?)+)', text, re.IGNORECASE):
        headings, origin = re.findall(r'"(.*?)"', tecplot[1]), "Tecplot"
    else:
        headings = dialect.headings_in(header, form, width, False) or []
    if len(headings) != width:
        return None
    names, units = map(list, zip(*map(_name_and_units, headings), strict=True))
    if names[:4] == ["x", "y", "u", "v"] and "mask" in names and origin is None:
        origin = "OpenPIV"
    return Columns(tuple(names), tuple(units), origin) if len(set(names)) == width else None


def unnamed(width: int) -> Columns:
    """Of a table without headings whose first two columns form a grid."""
    values = _VELOCITY[:2] if width == 4 else [f"column_{index}" for index in range(2, width)]
    return Columns(("x", "y", *values), ("",) * width, is_named=False)


def _name_and_units(heading: str) -> tuple[str, str]:
    name, units = heading, ""
    if found := _HEADING.fullmatch(heading):
        name, units = found[1] or found[3] or heading, found[2] or found[4] or ""
    if axis := _AXIS.fullmatch(name):
        name = axis[1].lower()
    return _PARAVIEW.get(name, name.lower() if name.lower() in _VELOCITY else name), units

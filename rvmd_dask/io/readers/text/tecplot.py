"""Tecplot's ASCII files that are no plain table: by variable, with elements, or with many zones.

Variables and zones are counted from 0 here, and from 1 in the files.
"""

import functools
import itertools
import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rvmd_dask.common.errors import InputError
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.formats import wrap_read_errors
from rvmd_dask.io.readers.text import dialect
from rvmd_dask.io.readers.text.point_columns import Columns, named_columns, tecplot_variables
from rvmd_dask.io.readers.text.snapshot_tables import SnapshotTable

_ZONE = re.compile(rb"(?im)^[ \t]*ZONE\b")
_NUMBERS = re.compile(r"(?im)^[ \t]*(?:[-+.\d]|nan\b)")
_OTHER_RECORD = re.compile(r"(?im)^[ \t]*(?:TEXT|GEOMETRY|TITLE|VARIABLES|\w*AUXDATA)\b")
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
_HEADER_BYTES = 2**13
_CACHED_ZONES = 4  # per process

# The values of each variable that a zone lists, and the numbers after them: its elements.
_Contents = tuple[dict[int, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Zone:
    """The header of a zone. ``settings`` holds its NAME=VALUE pairs, in upper case."""

    index: int  # from 0
    span: tuple[int, int]  # its bytes in the file
    settings: dict[str, str]

    def number(self, *names: str) -> int | None:
        """Return the first of these settings that the zone has, as an integer."""
        return next((int(self.settings[name]) for name in names if name in self.settings), None)

    @property
    def time(self) -> float | None:
        stated = self.settings.get("SOLUTIONTIME")
        return None if stated is None else float(stated.replace("D", "E"))

    @property
    def packing(self) -> str:
        return self.settings.get("DATAPACKING", self.settings.get("F", ""))

    @functools.cached_property
    def centred(self) -> set[int]:
        """Return the variables that lie at the cells' centres."""
        return set(_parse_variable_list(self.settings.get("VARLOCATION", ""), "CELLCENTERED"))

    @functools.cached_property
    def shared(self) -> dict[int, int]:
        """Return the variables that the zone does not list, and the zones that hold them."""
        if "D" in self.settings:
            return {int(n) - 1: self.index - 1 for n in re.findall(r"\d+", self.settings["D"])}
        shared = _parse_variable_list(self.settings.get("VARSHARELIST", ""), r"\d*")
        return {variable: int(zone or self.index) - 1 for variable, zone in shared.items()}

    @property
    def corners(self) -> int | None:
        """Return the number of corners of each element, or None for a structured grid."""
        kind = self.settings.get("ZONETYPE", self.settings.get("ET", "ORDERED"))
        if kind != "ORDERED" and kind.removeprefix("FE") not in _CORNERS:
            raise ValueError(f"zones of the type {kind} are not read; export them as VTK")
        return _CORNERS.get(kind.removeprefix("FE"))


def open_zones(
    file: Location, encoding: str | None, has_one_zone: bool = False
) -> list[SnapshotTable] | None:
    """Return a snapshot for each time in a file, made of all zones of that time.

    Return None if the file is not Tecplot's, has no coordinates, or is a plain table: one zone with
    a row per point and no elements.
    With ``has_one_zone``, only the start of the file is read.
    """
    size = file.size() if has_one_zone else None
    content = file.head(2 * _HEADER_BYTES) if size else file.read()
    starts = [found.start() for found in _ZONE.finditer(content)]
    text_of = functools.partial(dialect.text_of, file, encoding=encoding)
    names = tecplot_variables(text_of(content[: starts[0]])) if starts else None
    if names is None or (columns := named_columns(names, "Tecplot")) is None:
        return None
    zones: list[_Zone] = []
    first_row = ""
    for span in itertools.pairwise([*starts, size or len(content)]):
        header, body = _split_zone(
            text_of(content[span[0] : min(span[1], span[0] + _HEADER_BYTES)])
        )
        zones.append(_Zone(len(zones), span, dict(_SETTING.findall(header.upper()))))
        first_row = first_row or body.partition("\n")[0]
    is_by_row = "POINT" in zones[0].packing or (
        not zones[0].packing and len(first_row.replace(",", " ").split()) == len(names)
    )
    if not columns.axes or (len(zones) == 1 and is_by_row and zones[0].corners is None):
        return None
    reader = _ZoneReader(file, columns, zones, is_by_row, encoding)
    # Zones without times are snapshots if they lie on the same points, and else parts of one.
    is_series = len({zone.time for zone in zones}) == 1 and reader.has_repeated_points()
    groups: dict[object, list[int]] = {}
    for zone in zones:
        groups.setdefault(zone.index if is_series else zone.time, []).append(zone.index)
    snapshots = []
    for indices in groups.values():
        time, load = zones[indices[0]].time, functools.partial(reader.load, indices)
        snapshots.append(SnapshotTable(file, columns, time, load, zones=len(zones)))
    return snapshots


def _split_zone(text: str) -> tuple[str, str]:
    """Split a zone into its header and its numbers, without comments and other records."""
    text = re.sub(r"(?m)^[ \t]*#.*\n?", "", text)
    start = found.start() if (found := _NUMBERS.search(text)) else len(text)
    return text[:start], _OTHER_RECORD.split(text[start:], maxsplit=1)[0]


@dataclass(frozen=True, eq=False)
class _ZoneReader:
    """A loader of the zones in one file.

    ``is_by_row`` says whether a zone that states no packing has a row per point.
    """

    file: Location
    columns: Columns
    zones: list[_Zone]
    is_by_row: bool
    encoding: str | None

    def has_repeated_points(self) -> bool:
        """Return whether there are several zones, and the last has the points of the first."""
        last, axes = len(self.zones) - 1, self.columns.axes
        return last > 0 and self.load([0])[axes].equals(self.load([last])[axes])

    def load(self, indices: list[int]) -> pd.DataFrame:
        """Load some zones, and join their rows into one table."""
        with wrap_read_errors(self.file):
            return pd.concat(map(self._table, indices), ignore_index=True)

    def _table(self, index: int) -> pd.DataFrame:
        """Load a zone with a row per point, or per cell if its fields are cell-centred."""
        zone, names = self.zones[index], self.columns.names
        variables = range(len(names))
        is_all_shared = zone.shared.keys() >= set(variables)
        contents = None if is_all_shared else self.parse(index)

        def contents_of(source: int) -> _Contents:
            return contents if contents and source == index else _parse_shared(self, source)

        values = [contents_of(self._source(zone, each))[0][each] for each in variables]
        if zone.centred:
            if zone.centred != {names.index(name) for name in self.columns.values}:
                raise InputError(
                    f"{self.file} has fields at both points and cells. Write them at one of these."
                )
            elements = None
            if zone.corners is not None:
                source = (zone.number("CONNECTIVITYSHAREZONE") or index + 1) - 1
                elements = contents_of(source)[1].astype(int).reshape(-1, zone.corners) - 1
            for each in set(variables) - zone.centred:
                values[each] = _at_centres(zone, values[each], elements)
        return pd.DataFrame(dict(zip(names, values, strict=True)))

    def _source(self, zone: _Zone, variable: int) -> int:
        """Return the index of the zone that lists the values which ``zone`` has for a variable."""
        while variable in zone.shared:
            if not 0 <= zone.shared[variable] < zone.index:
                raise ValueError(f"zone {zone.index + 1} shares variables with no earlier one")
            zone = self.zones[zone.shared[variable]]
        return zone.index

    def parse(self, index: int) -> _Contents:
        """Return the values of each variable that a zone lists, and the numbers after them."""
        zone, count = self.zones[index], len(self.columns.names)
        text = dialect.text_of(self.file, self.file.part(*zone.span), self.encoding)
        numbers = _parse_numbers(self.file, _split_zone(text)[1])
        listed = sorted(range(count) - zone.shared.keys())
        sizes = [zone.number(name) or 1 for name in "IJK"]
        points = zone.number("NODES", "N") or math.prod(sizes)
        cells = zone.number("ELEMENTS", "E") or math.prod(max(1, size - 1) for size in sizes)
        if not zone.settings.keys() & {"I", "N", "NODES"}:
            points = -(-len(numbers) // len(listed))  # rounded up
        lengths = [cells if position in zone.centred else points for position in listed]
        end = sum(lengths)
        if len(numbers) - end not in (0, cells * (zone.corners or 0)):
            raise ValueError(
                f"zone {index + 1} declares {end:,} values, and the limit is the "
                f"{len(numbers):,} numbers that it has, less those of its elements"
            )
        if "POINT" in zone.packing or (not zone.packing and self.is_by_row):
            parts = list(numbers[:end].reshape(points, -1).T)
        else:
            parts = np.split(numbers[:end], np.cumsum(lengths)[:-1])
        return dict(zip(listed, parts, strict=True)), numbers[end:]


@functools.lru_cache(maxsize=_CACHED_ZONES)
def _parse_shared(reader: _ZoneReader, index: int) -> _Contents:
    """Parse a zone from which others take their coordinates or elements, once for all of them.

    The cache is not part of the reader, which is pickled into tasks.
    """
    return reader.parse(index)


def _at_centres(zone: _Zone, values: np.ndarray, elements: np.ndarray | None) -> np.ndarray:
    """Average values at the points over the corners of each cell.

    ``elements`` has a row of point indices per cell, or is None for a structured grid.
    """
    if elements is not None:
        return values[elements].mean(axis=1)
    grid = values.reshape([size for name in "KJI" if (size := zone.number(name) or 1) > 1])
    for _ in range(grid.ndim):
        grid = np.moveaxis((grid[1:] + grid[:-1]) / 2, 0, -1)
    return grid.ravel()


def _parse_variable_list(setting: str, value: str) -> dict[int, str]:
    """Map each variable in a setting such as "([1-3,5]=X)" to its value.

    Only values that match the regular expression ``value`` count.
    """
    found: dict[int, str] = {}
    for spans, given in re.findall(r"\[([^\]]*)\]\s*=?\s*(\w*)", setting):
        for first, last in re.findall(r"(\d{1,4})(?:\s*-\s*(\d{1,4}))?", spans):
            if re.fullmatch(value, given):
                found |= dict.fromkeys(range(int(first) - 1, int(last or first)), given)
    return found


def _parse_numbers(file: Location, text: str) -> np.ndarray:
    """Parse a zone's numbers, in which 3*0.5 stands for three values of 0.5."""
    words = text.upper().replace(",", " ").replace("D", "E").split()
    if "*" not in text:
        return np.array(words, float)
    repeats, _, values = zip(*(word.rpartition("*") for word in words), strict=True)
    counts = [int(each or 1) for each in repeats]
    limits.require_whole(file, 8 * sum(counts), len(text))
    return np.repeat(np.array(values, float), counts)

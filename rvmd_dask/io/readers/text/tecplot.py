"""Tecplot's ASCII files that are no plain table: by variable, with elements, or of many zones."""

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
from rvmd_dask.io.readers.formats import naming
from rvmd_dask.io.readers.text import dialect
from rvmd_dask.io.readers.text.point_columns import Columns, named_columns, tecplot_variables
from rvmd_dask.io.readers.text.snapshot_tables import SnapshotTable

_ZONE = re.compile(rb"(?im)^[ \t]*ZONE\b")
_NUMBERS = re.compile(r"(?im)^[ \t]*(?:[-+.\d]|nan\b)")
_OTHER_RECORD = re.compile(r"(?im)^[ \t]*(?:TEXT|GEOMETRY|TITLE|VARIABLES|\w*AUXDATA)\b")
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
_HEADER_BYTES = 2**13


@dataclass(frozen=True)
class _Zone:
    span: tuple[int, int]  # of bytes
    settings: dict[str, str]

    def number(self, *names: str) -> int | None:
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
        """The variables that lie at the cells' centres."""
        return set(_parse_variable_list(self.settings.get("VARLOCATION", ""), "CELLCENTERED"))

    @property
    def corners(self) -> int | None:
        """Of each element; None if the zone is a grid."""
        kind = self.settings.get("ZONETYPE", self.settings.get("ET", "ORDERED"))
        if kind != "ORDERED" and kind.removeprefix("FE") not in _CORNERS:
            raise ValueError(f"zones of the type {kind} are not read; export them as VTK")
        return _CORNERS.get(kind.removeprefix("FE"))


def open_zones(file: Location, has_one_zone: bool = False) -> list[SnapshotTable] | None:
    """A sheet for each time, of all its zones. None if it is one zone with a row per point."""
    size = file.size() if has_one_zone else None
    content = file.head(2 * _HEADER_BYTES) if size else file.read()
    starts = [found.start() for found in _ZONE.finditer(content)]
    names = tecplot_variables(dialect.decoded(content[: starts[0]])) if starts else None
    if names is None or (columns := named_columns(names, "Tecplot")) is None:
        return None
    zones, first_row = [], ""
    for span in itertools.pairwise([*starts, size or len(content)]):
        header, body = _split_zone(content[span[0] : min(span[1], span[0] + _HEADER_BYTES)])
        zones.append(_Zone(span, dict(_SETTING.findall(header.upper()))))
        first_row = first_row or body.partition("\n")[0]
    is_by_row = "POINT" in zones[0].packing or (
        not zones[0].packing and len(first_row.replace(",", " ").split()) == len(names)
    )
    if not columns.axes or (len(zones) == 1 and is_by_row and zones[0].corners is None):
        return None
    reader = _ZoneReader(file, columns, zones, is_by_row)
    times: dict[object, list[int]] = {}
    # Zones without times are snapshots if they lie on the same points, and else parts of one.
    is_series = len({zone.time for zone in zones}) == 1 and reader.has_repeated_points()
    for index, zone in enumerate(zones):
        times.setdefault(index if is_series else zone.time, []).append(index)
    loads = [
        (zones[listed[0]].time, functools.partial(reader.load, listed)) for listed in times.values()
    ]
    return [SnapshotTable(file, columns, time, load, zones=len(zones)) for time, load in loads]


def _split_zone(content: bytes) -> tuple[str, str]:
    text = re.sub(r"(?m)^[ \t]*#.*\n?", "", dialect.decoded(content))
    start = found.start() if (found := _NUMBERS.search(text)) else len(text)
    return text[:start], _OTHER_RECORD.split(text[start:], maxsplit=1)[0]


@dataclass(frozen=True)
class _ZoneReader:
    file: Location
    columns: Columns
    zones: list[_Zone]
    is_by_row: bool

    def has_repeated_points(self) -> bool:
        """Whether the last of several zones has the points of the first."""
        last, axes = len(self.zones) - 1, self.columns.axes
        return last > 0 and self.load([0])[axes].equals(self.load([last])[axes])

    def load(self, indices: list[int]) -> pd.DataFrame:
        with naming(self.file):
            return pd.concat(map(self._table, indices), ignore_index=True)

    def _table(self, index: int) -> pd.DataFrame:
        """At the points; or at the cells' centres, if that is where the fields are."""
        names = self.columns.names
        values = self._values(index, set(range(len(names))))
        if centred := self.zones[index].centred:
            fields = {names.index(name) for name in self.columns.values}
            if centred != fields:
                raise InputError(
                    f"{self.file} has fields at both points and cells. Write them at one of these."
                )
            for axis in values.keys() - fields:
                values[axis] = self._at_centres(index, values[axis])
        return pd.DataFrame({name: values[position] for position, name in enumerate(names)})

    def _values(self, index: int, wanted: set[int]) -> dict[int, np.ndarray]:
        found: dict[int, np.ndarray] = {}
        while wanted:
            shared = self._shared(index)
            if wanted - shared.keys():
                listed = self._parse(index)[0]
                found |= {position: listed[position] for position in wanted - shared.keys()}
            wanted &= shared.keys()
            sources = sorted({shared[position] for position in wanted})
            if sources and not 0 <= sources[0] <= sources[-1] < index:
                raise ValueError(f"zone {index + 1} shares variables with no earlier one")
            for source in sources[1:]:
                found |= self._values(source, {p for p in wanted if shared[p] == source})
            wanted, index = wanted - found.keys(), sources[0] if sources else index
        return found

    def _shared(self, index: int) -> dict[int, int]:
        """The zone from which each variable that it does not list is taken."""
        settings = self.zones[index].settings
        if "D" in settings:
            return {int(n) - 1: index - 1 for n in re.findall(r"\d+", settings["D"])}
        shared = _parse_variable_list(settings.get("VARSHARELIST", ""), r"\d*")
        return {position: int(zone or index) - 1 for position, zone in shared.items()}

    def _parse(self, index: int) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The variables that the zone lists, and the numbers after them."""
        zone, count = self.zones[index], len(self.columns.names)
        numbers = _parse_numbers(self.file, _split_zone(self.file.part(*zone.span))[1])
        listed = sorted(range(count) - self._shared(index).keys())
        sizes = [zone.number(name) or 1 for name in "IJK"]
        points = zone.number("NODES", "N") or math.prod(sizes)
        cells = zone.number("ELEMENTS", "E") or math.prod(max(1, size - 1) for size in sizes)
        if not zone.settings.keys() & {"I", "N", "NODES"}:
            points = -(-len(numbers) // len(listed))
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

    def _at_centres(self, index: int, values: np.ndarray) -> np.ndarray:
        zone = self.zones[index]
        if zone.corners is not None:
            source = zone.number("CONNECTIVITYSHAREZONE") or index + 1
            corners = self._parse(source - 1)[1].astype(int).reshape(-1, zone.corners)
            return values[corners - 1].mean(axis=1)
        grid = values.reshape([size for name in "KJI" if (size := zone.number(name) or 1) > 1])
        for _ in range(grid.ndim):
            grid = np.moveaxis((grid[1:] + grid[:-1]) / 2, 0, -1)
        return grid.ravel()


def _parse_variable_list(setting: str, value: str) -> dict[int, str]:
    """The variables, counted from 0, to which "([1-3,5]=X)" gives a value like that."""
    found: dict[int, str] = {}
    for spans, given in re.findall(r"\[([^\]]*)\]\s*=?\s*(\w*)", setting):
        for first, last in re.findall(r"(\d{1,4})(?:\s*-\s*(\d{1,4}))?", spans):
            if re.fullmatch(value, given):
                found |= dict.fromkeys(range(int(first) - 1, int(last or first)), given)
    return found


def _parse_numbers(file: Location, text: str) -> np.ndarray:
    """3*0.5 stands for three times 0.5."""
    words = text.upper().replace(",", " ").replace("D", "E").split()
    if "*" not in text:
        return np.array(words, float)
    repeats, _, values = zip(*(word.rpartition("*") for word in words), strict=True)
    counts = [int(each or 1) for each in repeats]
    limits.require_whole(file, 8 * sum(counts), len(text))
    return np.repeat(np.array(values, float), counts)

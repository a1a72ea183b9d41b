"""Reading mesh files without VTK: the sizes that they declare, and the list in a PVD file."""

import contextlib
import glob
import itertools
import math
import mmap
import os
import re
from collections.abc import Iterator
from typing import Any, Literal
from xml.etree import ElementTree

from rvmd_dask.common.errors import InputError
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.datasets import open_netcdf
from rvmd_dask.io.readers.formats import Format, open_hdf5
from rvmd_dask.io.readers.vtk import lengths

_HEAD_BYTES = 2**16
_XML_COUNTS = re.compile(
    rb'\b(?:NumberOf(?:Points|Cells|Polys|Elements|Tuples)|Dimensions)="([\d ]+)"'
)
_EXTENTS = re.compile(rb'Extent="([-\d ]+)"')
_LEGACY_COUNTS = re.compile(
    rb"\n(?:(?:POINTS|CELLS|POLYGONS|POINT_DATA|CELL_DATA) (\d+)|DIMENSIONS ([\d ]+))"
)
_LEGACY_ARRAY = re.compile(
    rb"\n(?:(?P<kind>SCALARS|VECTORS|NORMALS|TENSORS) +\S+ +\w+ *(?P<width>\d*)"
    rb"(?:\s+LOOKUP_TABLE +\S+)?"
    rb"|[^-+.\d\s]\S* +(?P<own_width>\d+) +(?P<count>\d+) +(?:float|double))"
)
_WIDTHS = {b"VECTORS": 3, b"NORMALS": 3, b"TENSORS": 9}
_ENSIGHT_MODEL = re.compile(rb"(?m)^\s*model:(?: +\d+)* +(\S+)")
_ENSIGHT_COUNTS = re.compile(rb"(?s)coordinates(?:[ \r]*\n\s*(\d+)|[\0 ]{69}(.{4}))")
_FOAM_COUNTS = re.compile(rb"\n(\d+)\s*\(()")
_BYTE_ORDERS: tuple[Literal["little", "big"], ...] = ("little", "big")
_STEP_COUNTS = re.compile(rb"(?i)number of steps: *(\d+)")


def check_declared_sizes(path: str) -> None:
    """Raise if a mesh file declares implausible sizes, or visibly holds less than it declares.

    VTK allocates what a header declares, and ends the process if it cannot.
    """
    size = os.path.getsize(path) if os.path.isfile(path) else 0
    if not size:
        return
    with _memory_mapped(path) as content:
        head = content[:_HEAD_BYTES]
        tail = b""
        listed = _XML_COUNTS.findall(head)
        if head.startswith(b"# vtk"):
            listed = [one or many for one, many in _LEGACY_COUNTS.findall(content)]
        if re.match(rb"# vtk.*\n.*\n\s*ASCII", head, re.IGNORECASE):
            start = max(content.rfind(b"\nPOINT_DATA"), content.rfind(b"\nCELL_DATA"))
            tail = content[start:] if start > 0 else b""
    counts = [math.prod(map(int, each.split())) for each in listed]
    for extent in _EXTENTS.findall(head):
        ends = list(map(int, extent.split()))
        counts.append(math.prod(b - a + 1 for a, b in zip(ends[::2], ends[1::2], strict=False)))
    if head.startswith(b"\x89HDF"):
        with open_hdf5(Location.of(path)) as root:
            stated = [root.get(f"VTKHDF/NumberOf{each}") for each in ("Points", "Cells")]
            counts += [
                int(each[:_HEAD_BYTES].max(initial=0)) for each in stated if each is not None
            ]
    if head.startswith(b"CDF"):  # Exodus, in which VTK would read zeros beyond the end
        kind = Format.NETCDF3 if head[3] < 5 else Format.NETCDF4
        open_netcdf(Location.of(path), kind, {"decode_cf": False}).close()
    # A parallel XML file (.pvtu and the like) only points to others, so its size says nothing.
    holds_its_values = re.search(rb'\A# vtk|<VTKFile[^>]*type="(?!P[IRSUP])', head)
    limits.require_whole(path, 8 * max(counts, default=0), size if holds_its_values else None)
    for count in _STEP_COUNTS.findall(head):
        limits.require(path, int(count), limits.MAX_CHUNKS, "steps")
    _require_last_array(tail)
    if head.lstrip().startswith((b"FORMAT", b"#")) and (model := _ENSIGHT_MODEL.search(head)):
        with open(path, errors="replace") as case:
            lengths.file_numbers(case.read())
        _require_counts(os.path.dirname(path), os.fsdecode(model[1]).strip('"'), _ENSIGHT_COUNTS)


def check_foam_sizes(directory: str) -> None:
    """Check the declared sizes of an OpenFOAM mesh, whole or of the first processor."""
    for part in ("", "processor0"):
        _require_counts(
            os.path.join(directory, part, "constant", "polyMesh"), "*", _FOAM_COUNTS, _HEAD_BYTES
        )


def _require_counts(
    directory: str, pattern: str, counts: re.Pattern, length: int | None = None
) -> None:
    """Check the sizes that ``counts`` finds in up to eight files that match the glob ``pattern``.

    ``counts`` has two groups: a number as text, and one in binary of unknown byte order. If
    ``length`` is given, only the first match within so many bytes is checked.
    """
    for path in glob.glob(os.path.join(glob.escape(directory), pattern))[:8]:
        if os.path.isfile(path) and (size := os.path.getsize(path)):
            with _memory_mapped(path) as content:
                found = counts.findall(content, 0, length or size)[: 1 if length else None]
            for text, binary in found:
                count = int(text) if text else min(int.from_bytes(binary, o) for o in _BYTE_ORDERS)
                limits.require_whole(path, 8 * count, size)


@contextlib.contextmanager
def _memory_mapped(path: str) -> Iterator[mmap.mmap]:
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield content


def _require_last_array(tail: bytes) -> None:
    """Raise if the last array in the data section ``tail`` of a legacy ASCII file is too short.

    VTK would say nothing, and return whatever was in memory.
    """
    if not (headings := list(_LEGACY_ARRAY.finditer(tail))):
        return
    last = headings[-1]
    width = _WIDTHS.get(last["kind"]) or int(last["width"] or last["own_width"] or 1)
    declared = width * int(last["count"] or tail.split(maxsplit=2)[1])
    if (found := len(tail[last.end() :].split())) < declared:
        raise ValueError(f"its last array has {found} of {declared} values")


def cgns_has_steps(path: str, count: int) -> bool:
    """Return whether a CGNS file that lists ``count`` times has a solution for each.

    Without pointers from the times to the solutions, VTK would repeat the first solution.
    """

    def children(node: Any, label: bytes) -> list[Any]:
        return [
            each for each in node.values() if each is not None and each.attrs.get("label") == label
        ]

    with open_hdf5(Location.of(path)) as root:
        zones = [z for base in children(root, b"CGNSBase_t") for z in children(base, b"Zone_t")]
        has_steps = count < 2
        for zone in zones:
            if any("FlowSolutionPointers" in n for n in children(zone, b"ZoneIterativeData_t")):
                has_steps = True
            elif len(children(zone, b"FlowSolution_t")) >= count > 1:
                raise InputError(
                    f"{path} lists {count} times, but has no FlowSolutionPointers to say which "
                    "solution belongs to which. Export it with those, or as a file for each time."
                )
        return has_steps


def read_pvd(path: str) -> dict[float, tuple[str, ...]]:
    """Return the files of each time in a PVD file, in the order of time.

    A solver that restarts lists some times again. Then the later entries replace the earlier ones.
    """
    entries = list(ElementTree.parse(path).iter("DataSet"))
    times = [float(each.get("timestep", 0)) for each in entries]
    files = [os.path.join(os.path.dirname(path), each.attrib["file"]) for each in entries]
    listed: dict[float, list[str]] = {time: [] for time in sorted(times)}
    for time, file in zip(times, files, strict=True):
        listed[time].append(file)
    # The number of files that make up one step.
    pieces = min(map(len, listed.values()), default=0)
    if len({each.get("part") for each in entries}) == 1:
        # Without part numbers, the files of one step are those that are listed consecutively.
        pieces = min(len(list(entries_of_time)) for _, entries_of_time in itertools.groupby(times))
    if all(len(each) == pieces for each in listed.values()):
        return {time: tuple(each) for time, each in listed.items()}
    # Going backwards, drop the times that a later restart has gone back on.
    kept: list[float] = []
    for time in reversed(times):
        if time < (kept[-1] if kept else math.inf):
            kept.append(time)
    return {time: tuple(listed[time][-pieces:]) for time in reversed(kept)}

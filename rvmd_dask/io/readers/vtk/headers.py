"""What is read of a mesh file before VTK sees it: the sizes that it declares, and PVD's list."""

import contextlib
import glob
import itertools
import math
import mmap
import os
import re
from collections.abc import Iterator
from typing import Literal
from xml.etree import ElementTree

from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.bare.containers import open_hdf5
from rvmd_dask.io.readers.datasets import open_netcdf
from rvmd_dask.io.readers.formats import Format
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
_STEP_COUNTS = re.compile(rb"(?i)(?:numtimesteps|number of steps): *(\d+)")


def check_declared_sizes(path: str) -> None:
    """VTK allocates what a header declares, and ends the process if it cannot."""
    size = os.path.getsize(path) if os.path.isfile(path) else 0
    if not size:
        return
    with _memory_mapped(path) as content:
        head, tail = content[:_HEAD_BYTES], b""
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
    if head.startswith(b"CDF"):  # VTK would read zeros where it ends
        kind = Format.NETCDF3 if head[3] < 5 else Format.NETCDF4
        open_netcdf(Location.of(path), kind, {"decode_cf": False}).close()
    holds_its_values = re.search(rb'\A# vtk|<VTKFile[^>]*type="(?!P[IRSUP])', head)
    limits.require_whole(path, 8 * max(counts, default=0), size if holds_its_values else None)
    for count in _STEP_COUNTS.findall(head):
        limits.require(path, int(count), limits.MOST_CHUNKS, "steps")
    _require_last_array(tail)
    if head.lstrip().startswith((b"FORMAT", b"#")) and (model := _ENSIGHT_MODEL.search(head)):
        with open(path, errors="replace") as case:
            lengths.file_numbers(case.read())
        _require_counts(os.path.dirname(path), os.fsdecode(model[1]).strip('"'), _ENSIGHT_COUNTS)


def check_foam_sizes(directory: str) -> None:
    """Of OpenFOAM: the mesh, whole or of the first processor."""
    for part in ("", "processor0"):
        _require_counts(
            os.path.join(directory, part, "constant", "polyMesh"), "*", _FOAM_COUNTS, _HEAD_BYTES
        )


def _require_counts(
    directory: str, pattern: str, counts: re.Pattern, length: int | None = None
) -> None:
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
    """Where legacy text ends early, VTK says nothing, and returns whatever was in memory."""
    if not (headings := list(_LEGACY_ARRAY.finditer(tail))):
        return
    last = headings[-1]
    width = _WIDTHS.get(last["kind"]) or int(last["width"] or last["own_width"] or 1)
    declared = width * int(last["count"] or tail.split(maxsplit=2)[1])
    if (found := len(tail[last.end() :].split())) < declared:
        raise ValueError(f"its last array has {found} of {declared} values")


def read_pvd(path: str) -> dict[float, tuple[str, ...]]:
    """The files of each time in a PVD file. After a restart, the later entries count."""
    entries = list(ElementTree.parse(path).iter("DataSet"))
    times = [float(each.get("timestep", 0)) for each in entries]
    files = [os.path.join(os.path.dirname(path), each.attrib["file"]) for each in entries]
    listed: dict[float, list[str]] = {time: [] for time in sorted(times)}
    for time, file in zip(times, files, strict=True):
        listed[time].append(file)
    pieces = min(map(len, listed.values()), default=0)
    if len({each.get("part") for each in entries}) == 1:  # then those of a time stand together
        pieces = min(len(list(entries_of_time)) for _, entries_of_time in itertools.groupby(times))
    if all(len(each) == pieces for each in listed.values()):
        return {time: tuple(each) for time, each in listed.items()}
    kept = [math.inf]
    for time in times[::-1]:  # what a restart has gone back on is void
        kept += [time] * (time < kept[-1])
    return {time: tuple(listed[time][-pieces:]) for time in kept[:0:-1]}

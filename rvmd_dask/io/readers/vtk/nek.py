"""Reading a Nek5000 case through pymech, since VTK's reader gives wrong values for many."""

import functools
import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from rvmd_dask.common.errors import InputError, import_optional
from rvmd_dask.inputs import limits
from rvmd_dask.inputs.space.mesh import pyvista

_PURPOSE = "Reading Nek5000"
_HEADER_BYTES = 136  # with the number that tells the byte order
# The z, y and x of a hexahedron's corners, in VTK's order. The first four are a quadrilateral's.
_CORNERS = [(z, y, x) for z in (0, 1) for y, x in ((0, 0), (0, 1), (1, 1), (1, 0))]


def _pymech() -> Any:
    return import_optional("pymech.neksuite.field", "nek", _PURPOSE)


def list_files(path: str) -> dict[float, tuple[str, ...]]:
    """Return, for each time of a ``.nek5000`` file, the file of its mesh and that of its fields.

    Often only the first file holds the mesh. If a restart repeats a time, the later file counts.
    """
    text = Path(path).read_text(errors="replace")
    stated = {key.lower(): value for key, value in re.findall(r"(?m)^\s*(\w+): *(\S+)", text)}
    if not {"filetemplate", "numtimesteps"} <= stated.keys():
        raise ValueError("it must state filetemplate and numtimesteps")
    first, count = int(stated.get("firsttimestep", 1)), int(stated["numtimesteps"])
    limits.require(path, count, limits.MAX_CHUNKS, "steps")
    template, headers = stated["filetemplate"], {}
    for number in range(first, first + count):
        name = template % (*[0] * (template.count("%") - 1), number)
        file = os.path.join(os.path.dirname(path), name)
        try:
            headers[file] = _pymech().read_header(file)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot read {file}: {str(error).rstrip('.')}. Copy it again, or leave it out "
                f"with firsttimestep and numtimesteps in {path}."
            ) from error
        if headers[file].nb_files > 1:
            raise InputError(
                f"{file} is one of {headers[file].nb_files} files of its step, which pymech cannot "
                "join. Have Nek5000 write the steps again, each as one file."
            )
    mesh = next((file for file, header in headers.items() if header.nb_vars[0]), None)
    if mesh is None:
        raise InputError(f"No file of {path} holds the mesh. Set firsttimestep to one that does.")
    listed: dict[float, tuple[str, ...]] = {}
    for file, header in headers.items():
        mesh = file if header.nb_vars[0] else mesh
        if any(header.nb_vars[1:]):
            listed[header.time] = mesh, file
    if len(listed) < 1 + (sum(any(each.nb_vars[1:]) for each in headers.values()) > 1):
        raise InputError(f"The files of {path} hold no fields, or all one time. Write them again.")
    return listed


def read_grid(mesh: str, file: str, open_id: str, only: Collection[str] | None) -> Any:
    """Return the grid in the file ``mesh``, with all fields of ``file`` or ``only`` some."""
    grid = _bare_grid(mesh, open_id).copy(deep=False)
    _, has_velocity, has_pressure, has_temperature, scalars = _pymech().read_header(file).nb_vars
    # For each field: pymech's attribute, the index in that, and the names by which it is skipped.
    fields: dict[str, tuple[str, int | slice, list[str]]] = {}
    if has_velocity:
        fields["Velocity"] = fields["Velocity Magnitude"] = "vel", slice(3), ["ux", "uy", "uz"]
    if has_pressure:
        fields["Pressure"] = "pres", 0, ["p"]
    if has_temperature:
        fields["Temperature"] = "temp", 0, ["t"]
    fields |= {f"S{n + 1:02}": ("scal", n, [f"s{n + 1:02}"]) for n in range(scalars)}
    wanted = {name: each for name, each in fields.items() if only is None or name in only}
    needed = {key for *_, keys in wanted.values() for key in keys}
    skipped = [key for *_, keys in fields.values() for key in keys if key not in needed]
    elements = _read_elements(file, "x", "y", "z", *skipped)
    if len(elements) * elements[0].pos[0].size != grid.n_points:
        raise InputError(
            f"The mesh changes: {file} has other elements than {mesh}. Resample the fields onto "
            "one fixed mesh, or take a span without change with time (--time)."
        )
    for name, (attribute, index, _) in wanted.items():
        values = np.stack([getattr(each, attribute)[index] for each in elements], axis=-4)
        values = values.reshape(3, -1).T if attribute == "vel" else values.ravel()
        grid.point_data[name] = np.linalg.norm(values, axis=1) if "Magnitude" in name else values
    return grid


def _read_elements(file: str, *skipped: str) -> list[Any]:
    """Return the elements in the order of their numbers, whichever ranks wrote them."""
    header = _pymech().read_header(file)
    per_element = 4 + header.wdsz * int(header.nb_pts_elem) * sum(header.nb_vars)
    declared = _HEADER_BYTES + header.nb_elems * per_element
    if (size := os.path.getsize(file)) < declared:
        raise ValueError(f"{os.path.basename(file)} has {size:,} of its {declared:,} bytes")
    if header.nb_elems == header.nb_elems_file > 0:
        data = _pymech().readnek(file, f"f{header.wdsz}", skipped)
        if np.array_equal(np.sort(data.elmap), 1 + np.arange(data.nel)):
            return list(data.elem)
    raise ValueError(f"{os.path.basename(file)} does not hold each element once")


@functools.lru_cache(maxsize=1)
def _bare_grid(file: str, open_id: str) -> Any:
    """Return the linear cells between the points of each element. ``open_id`` keys the cache."""
    points = np.stack([each.pos for each in _read_elements(file, "ux", "uy", "uz", "p", "t")], 1)
    numbers: np.ndarray = np.arange(points[0].size).reshape(points.shape[1:])
    nz, ny, nx = (max(1, size - 1) for size in numbers.shape[1:])
    library, is_solid = pyvista(_PURPOSE), numbers.shape[1] > 1
    corners = [
        numbers[:, z : z + nz, y : y + ny, x : x + nx].ravel()
        for z, y, x in _CORNERS[: 8 if is_solid else 4]
    ]
    kind = library.CellType.HEXAHEDRON if is_solid else library.CellType.QUAD
    return library.UnstructuredGrid({kind: np.column_stack(corners)}, points.reshape(3, -1).T)

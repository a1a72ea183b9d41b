"""Opening OpenFOAM cases, and series of VTK, XDMF, EnSight and other meshes, lazily."""

import functools
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError, UnreadableEnd
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs.space.mesh import CELL, POINT
from rvmd_dask.inputs.space.volumes import VOLUME
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import order_steps, stack_lazily
from rvmd_dask.io.readers.vtk import geometry, vtk_steps
from rvmd_dask.io.readers.vtk.vtk_steps import Step

_COMPONENTS = {  # in VTK's order
    2: ["x", "y"],
    3: ["x", "y", "z"],
    6: ["xx", "yy", "zz", "xy", "yz", "xz"],
    9: [row + column for row in "xyz" for column in "xyz"],
}
_RESERVED_NAMES = ("time", "mesh", VOLUME, "x", "y", "z", "component", CELL, POINT)


@dataclass(frozen=True)
class _ArrayInfo:
    """An array of a mesh file: its name there, CELL or POINT, and the shape and type of a value."""

    name: str
    location: str
    components: tuple[int, ...]
    dtype: np.dtype


def open_meshes(files: list[Location], options: ReaderOptions) -> xr.Dataset:
    """Open the fields on a mesh that does not change, with its geometry as coordinates.

    The first and the last step are read here, for the mesh and the list of fields.
    """
    steps, time_coords = _ordered_steps(files, options)
    options.provenance.format += f" ({vtk_steps.mesh_format(files[0])})"
    # Try the named fields alone first, since another one may be unreadable.
    for only in (options.names, None) if options.names else (None,):
        with vtk_steps.read_pieces(steps[0], only) as pieces:
            checksum = vtk_steps.mesh_checksum(pieces)
            first = _describe_arrays(pieces)
            pieces = [piece.copy() for piece in pieces]
        if first and set(options.names) <= {*first, VOLUME}:
            break
    try:
        with vtk_steps.read_pieces(steps[-1], only) as later:
            vtk_steps.require_same_mesh(later, checksum, steps[-1])
            last = _describe_arrays(later)
        arrays = _select_arrays(first, last, options.names, steps[0])
    except InputError as error:
        if len(time_coords.get("time", ())) < 2:
            raise
        failure = UnreadableEnd(*error.args)
        failure.last_whole = time_coords["time"][-2]
        raise failure from error
    layouts, coords = geometry.layouts_and_coords(
        pieces, {each.location for each in arrays.values()}
    )
    variables, labels = {}, {}
    if not options.names:
        for name in first | last:
            if name not in arrays:
                is_persistent = name in first and name in last
                reason = "whole numbers" if is_persistent else "not there at all times"
                options.provenance.passed_over[name] = reason
    for name, array in arrays.items():
        layout = layouts[array.location]
        dims = ["time", *layout.sizes]
        for size in array.components:
            dims.append("component" if size == 3 else f"component_{size}")
            names = _COMPONENTS.get(size) or list(map(str, range(size)))
            labels[dims[-1]] = np.array(names, object)
        load = functools.partial(
            vtk_steps.read_field, array.name, array.location, checksum, layout.kept
        )
        shape = (*layout.sizes.values(), *array.components)
        dtype = np.result_type(array.dtype, "f4")
        variables[name] = dims, stack_lazily(load, steps, shape, dtype)
    return xr.Dataset(variables, {**time_coords, **coords, **labels})


def _ordered_steps(
    files: list[Location], options: ReaderOptions
) -> tuple[list[Step], dict[str, np.ndarray]]:
    """Return the selected steps of all files in the order of time, and their coordinates."""
    if remote := [file for file in files if not file.is_local]:
        raise InputError(f"{remote[0]} is a mesh, which is read from local files only. Copy it.")
    open_id = uuid.uuid4().hex
    steps = vtk_steps.list_steps(files[0].path, open_id)
    # Listing costs a read of each file, but in these formats any of them may hold several steps.
    may_vary = vtk_steps.mesh_format(files[0]) in (".cgns", ".vtkhdf")
    for file in files[1:]:
        if steps[0].time is None and not may_vary:
            steps.append(Step(file.path, None, open_id))
        else:
            steps += vtk_steps.list_steps(file.path, open_id)
    stated: list[float | None] = [None] * len(steps)
    if (first_time := vtk_steps.stated_time(steps[0])) is not None:
        stated = [first_time, *map(vtk_steps.stated_time, steps[1:])]
    order, time_coords = order_steps([files[0].at(step.path) for step in steps], stated, options)
    return [steps[index] for index in order], time_coords


def _describe_arrays(pieces: list[Any]) -> dict[str, _ArrayInfo]:
    """Return the numeric arrays of a step, except VTK's own, by their names in the Dataset.

    A name that is reserved, or that a cell array already has, gets the location as a suffix.
    """
    found: dict[str, _ArrayInfo] = {}
    for location in (CELL, POINT):
        for piece in pieces:
            for name, values in vtk_steps.arrays_in(piece, location).items():
                is_taken = name in _RESERVED_NAMES or (
                    name in found and found[name].location != location
                )
                if values.dtype.kind in "iuf" and not name.startswith("vtk"):
                    array = _ArrayInfo(name, location, values.shape[1:], values.dtype)
                    found[f"{name}_{location}" if is_taken else name] = array
    return found


def _select_arrays(
    first: dict[str, _ArrayInfo], last: dict[str, _ArrayInfo], names: list[str], step: Step
) -> dict[str, _ArrayInfo]:
    """Return the arrays ``names``, or else the default fields.

    The default fields are the floating-point arrays that both the ``first`` and the ``last`` step
    have, since integers only label cells. If a name is unknown, they are added for the error of
    ``open_snapshots`` to list.
    """
    default_fields = {n: each for n, each in first.items() if n in last and each.dtype.kind == "f"}
    if transient := [name for name in names if (name in first) != (name in last)]:
        raise InputError(
            f"{step.path} has {transient[0]!r} at only one of its first and last times. Take the "
            "span that has it with time (--time)."
        )
    chosen = {name: each for name, each in first.items() if name in names} or default_fields
    if not chosen:
        raise InputError(f"{step} has no field of real numbers. Its arrays are {list(first)}.")
    return chosen if set(names) <= {*first, VOLUME} else default_fields | chosen

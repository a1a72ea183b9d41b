"""Reading one time step of a case or a mesh file, through PyVista.

The *pieces* of a step are the datasets that make it up, such as blocks or partitions.
"""

import contextlib
import functools
import glob
import os
import re
import threading
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvmd_dask.common.errors import InputError
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs.space.mesh import CELL, POINT, pyvista
from rvmd_dask.io.readers.formats import mesh_extension
from rvmd_dask.io.readers.vtk import headers, lengths, nek

PURPOSE = "Reading meshes"
_FOAM = "OpenFOAM"
_TIME_ARRAYS = ("TimeValue", "TIME", "Time", "time")
_LOCK = threading.RLock()  # VTK's readers have state, and some share it


@dataclass(frozen=True)
class Step:
    """The address of one time step, which can be sent to a worker."""

    path: str
    time: float | None  # None if the file holds one step
    open_id: str  # unique to each call of open_snapshots, since files may change between calls
    files: tuple[str, ...] = ()  # its files, if a PVD or Nek5000 file lists it

    def __str__(self) -> str:
        return self.path if self.time is None else f"time {self.time:g} of {self.path}"


@contextlib.contextmanager
def _raising_vtk_errors(what: object) -> Iterator[None]:
    """Hold the lock, and raise the errors that VTK only logs, as an error about ``what``."""
    with _LOCK, pyvista(PURPOSE).vtk_verbosity("off"), _error_catcher() as log:
        try:
            yield
        except InputError:
            if not log.error_events:
                raise
        except (RuntimeError, TypeError, AttributeError, SyntaxError, ValueError) as error:
            _reader.cache_clear()
            raise _damage_error(
                what, log.error_events[0].alert if log.error_events else error
            ) from error
    # The legacy reader only warns when binary values run out.
    if errors := [*log.error_events, *(e for e in log.warning_events if "rror reading" in e.alert)]:
        _reader.cache_clear()
        raise _damage_error(what, errors[0].alert)


def _error_catcher() -> Any:
    return pyvista(PURPOSE).VtkErrorCatcher(send_to_logging=False)


def _damage_error(what: object, reason: object) -> InputError:
    return InputError(
        f"Cannot read {what}: {' '.join(str(reason).split())[:200].rstrip('.')}. If it is "
        "cut short or damaged, write it again, or leave it out with time (--time)."
    )


def mesh_format(file: Location) -> str:
    """Return "OpenFOAM", or the extension by which PyVista knows the format."""
    if os.path.isdir(file.path) or file.name.lower().endswith("foam"):
        return _FOAM
    return mesh_extension(file) or os.path.splitext(file.name)[1].lower()


@functools.lru_cache(maxsize=1)
def _reader(path: str, open_id: str) -> tuple[Any, dict[float, int]]:
    """Return PyVista's reader for ``path``, and the index of each of its times.

    A reader cannot be sent to a worker, and a new one would read the mesh again. So each process
    keeps its last one. ``open_id`` serves only as part of the cache's key.
    """
    if (kind := mesh_format(Location.of(path))) == _FOAM:
        reader = _foam_reader(path)
    else:
        headers.check_declared_sizes(path)
        reader = pyvista(PURPOSE).get_reader(path, None if kind == ".series" else kind)
    times = getattr(reader, "time_values", ())
    if _is_a(reader, "vtkExodusIIReader"):
        reader.disable_displacements()  # they stay a field, and do not move the mesh
        reader.disable_all_side_set_arrays()
    if kind == ".cgns" or (kind == ".vtkhdf" and reader.reader.GetNumberOfSteps() > 1):
        stated = reader.reader.GetOutputInformation(0)  # PyVista does not know their times
        times = stated.Get(reader.reader.GetExecutive().TIME_STEPS()) or ()
    if kind == ".cgns" and not headers.cgns_has_steps(path, len(times)):
        times = ()
    return reader, {time: index for index, time in enumerate(times)}


def _is_a(reader: Any, kind: str) -> bool:
    """Return whether PyVista's ``reader`` wraps VTK's class of the name ``kind``."""
    return type(reader.reader).__name__ == kind


def _foam_reader(path: str) -> Any:
    """Return a reader of the internal mesh, decomposed if that has more times than the whole."""
    directory = path if os.path.isdir(path) else os.path.dirname(path)
    whole = _count_time_directories(directory)
    first_part = _count_time_directories(os.path.join(directory, "processor0"))
    if not whole and not first_part:
        is_collated = glob.glob(os.path.join(glob.escape(directory), "processors*"))
        remedy = (
            "Run reconstructPar: collated files are not read" if is_collated else "Run the solver"
        )
        raise InputError(f"{directory} has no time directory after 0. {remedy}.")
    headers.check_foam_sizes(directory)
    name = path if path != directory else os.path.join(directory, "system", "controlDict")
    with _error_catcher():  # it logs errors for a decomposed case until case_type is set
        reader = pyvista(PURPOSE).POpenFOAMReader(name)
    reader.case_type = "decomposed" if first_part > whole else "reconstructed"
    # Time 0 is the initial condition, and often holds other fields.
    reader.skip_zero_time = True
    reader.cell_to_point_creation = False
    for patch in reader.patch_array_names:
        if not patch.endswith("internalMesh"):
            reader.disable_patch_array(patch)
    return reader


def _count_time_directories(directory: str) -> int:
    """Return the number of entries that are named by a time above 0."""
    names = os.listdir(directory) if os.path.isdir(directory) else []
    return sum(bool(re.fullmatch(r"[\d.]*\d(e[-+]?\d+)?", n)) and float(n) > 0 for n in names)


def list_steps(path: str, open_id: str) -> list[Step]:
    """Return the steps that a file or case holds: a single one without a time, if it lists none."""
    with _raising_vtk_errors(path):
        if path.lower().endswith(".pvd"):
            return [Step(path, t, open_id, files) for t, files in headers.read_pvd(path).items()]
        if path.lower().endswith(".nek5000"):
            return [Step(path, t, open_id, files) for t, files in nek.list_files(path).items()]
        return [Step(path, time, open_id) for time in _reader(path, open_id)[1] or [None]]


def stated_time(step: Step) -> float | None:
    """Return the time of a step, by its listing or else by its field data, or None."""
    if step.time is not None:
        return step.time
    with read_pieces(step, only=()) as pieces:
        holders = [_reader(step.path, step.open_id)[0].reader.GetOutputDataObject(0), *pieces]
        arrays = (each.GetFieldData().GetArray(n) for each in holders for n in _TIME_ARRAYS)
        return next((each.GetTuple1(0) for each in arrays if each is not None), None)


@contextlib.contextmanager
def read_pieces(step: Step, only: Collection[str] | None) -> Iterator[list[Any]]:
    """Yield the pieces of a step, with all arrays or ``only`` some.

    They belong to the reader, so copy what is needed after the ``with`` block.
    """
    with _raising_vtk_errors(step):
        if step.path.lower().endswith(".nek5000"):
            yield [nek.read_grid(step.files[0], step.files[1], step.open_id, only)]
            return
        pieces: list[Any] = []
        if only is not None:  # VTK splits EnSight's complex vector U into U_r and U_i
            only = {*only, *(name[:-2] for name in only if name.endswith(("_r", "_i")))}
        for path in step.files or [step.path]:
            reader, positions = _reader(path, step.open_id)
            _select_arrays(reader.reader, only)
            if step.time is not None and not step.files:
                if step.time not in positions:
                    raise InputError(f"The {step} has gone since it was opened. Open it again.")
                if _is_a(reader, "vtkGenericEnSightReader"):
                    lengths.require_whole_step(path, positions[step.time], only)
                if _is_a(reader, "vtkCGNSReader"):
                    reader.reader.UpdateTimeStep(step.time)
                elif _is_a(reader, "vtkHDFReader"):
                    reader.reader.SetStep(positions[step.time])
                else:
                    reader.set_active_time_point(positions[step.time])
            pieces += _leaves(_output_of(reader))
        if not pieces:
            raise InputError(f"There is no mesh in {step}. Check that all its files are there.")
        yield pieces


def _select_arrays(reader: Any, only: Collection[str] | None) -> None:
    """Have VTK's ``reader`` load all arrays or ``only`` some, if it offers that choice."""
    for kind in ("Cell", "Point"):
        if hasattr(reader, f"Set{kind}ArrayStatus"):
            for index in range(getattr(reader, f"GetNumberOf{kind}Arrays")()):
                name = getattr(reader, f"Get{kind}ArrayName")(index)
                wanted = int(only is None or name in only)
                if getattr(reader, f"Get{kind}ArrayStatus")(name) != wanted:
                    getattr(reader, f"Set{kind}ArrayStatus")(name, wanted)


def _output_of(reader: Any) -> Any:
    """Return the output of a VTK reader itself, since PyVista would copy it."""
    if hasattr(reader.reader, "GetOutputInformation"):
        reader.reader.Update()
        return reader.reader.GetOutputDataObject(0)
    return reader.read()


def _leaves(data: Any) -> Iterator[Any]:
    """Yield the datasets that have points, from a dataset that may be composite."""
    if data is not None and data.IsA("vtkCompositeDataSet"):
        cursor = data.NewIterator()
        cursor.InitTraversal()
        while not cursor.IsDoneWithTraversal():
            yield from _leaves(cursor.GetCurrentDataObject())
            cursor.GoToNextItem()
    elif data is not None and data.GetNumberOfPoints():
        yield pyvista(PURPOSE).wrap(data, validate=False)


def arrays_in(piece: Any, location: str) -> Any:
    return piece.cell_data if location == CELL else piece.point_data


def mesh_checksum(pieces: list[Any]) -> int:
    """Return a CRC-32 of the points and the cells, by which a change of the mesh is detected."""
    checksum = 0
    for piece in pieces:
        if piece.IsA("vtkPointSet"):
            arrays = [piece.points, [piece.n_cells]]
        else:
            arrays = [piece.dimensions, piece.bounds]
            arrays += [piece.x, piece.y, piece.z] if piece.IsA("vtkRectilinearGrid") else []
        for kind, name in (("vtkUnstructuredGrid", "GetCells"), ("vtkPolyData", "GetPolys")):
            if piece.IsA(kind) and piece.n_cells:
                arrays.append(getattr(piece, name)().GetConnectivityArray())
        for each in arrays:
            checksum = zlib.crc32(np.ascontiguousarray(each).data, checksum)
    return checksum


def require_same_mesh(pieces: list[Any], checksum: int, step: Step) -> None:
    if mesh_checksum(pieces) != checksum:
        raise InputError(
            f"The mesh moves or changes: at {step} it is not that of the first step. Resample the "
            "fields onto one fixed mesh, or take a span without change with time (--time)."
        )


def read_field(
    name: str, location: str, checksum: int, kept: np.ndarray | slice, step: Step
) -> np.ndarray:
    """Return the ``kept`` part of an array, joined over a step's pieces, after checking the mesh.

    It is NaN in the pieces that lack the array, such as the solid beside a fluid.
    """
    with read_pieces(step, [name]) as pieces:
        require_same_mesh(pieces, checksum, step)
        arrays = [arrays_in(piece, location).get(name) for piece in pieces]
        known = next((each for each in arrays if each is not None), None)
        if known is None:
            raise InputError(f"{step} lacks the field {name!r}. Leave it out with time (--time).")
        sizes = [piece.n_points if location == POINT else piece.n_cells for piece in pieces]
        if any(a is not None and len(a) != size for a, size in zip(arrays, sizes, strict=True)):
            raise _damage_error(step, f"{name!r} has not one value for each {location}")
        return np.concatenate(
            [
                np.full((size, *known.shape[1:]), np.nan) if each is None else np.asarray(each)
                for each, size in zip(arrays, sizes, strict=True)
            ]
        )[kept]

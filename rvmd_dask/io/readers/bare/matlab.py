"""The arrays in a MATLAB file, with those inside its structs and cells.

A member of a struct is ``s/u``. Cells, and arrays of structs, whose entries have one shape become
one array, with the entries along its first axis. Other entries are ``c/1``, ``c/2`` and so on.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.bare.containers import Array, Contents, lazy_hdf5_array
from rvmd_dask.io.readers.formats import open_hdf5

Arrays = dict[str, Array]


def read_mat5(file: Location, names: list[str]) -> Contents:
    """Load the variables that hold ``names``, or else all. Sparse matrices are left out."""
    wanted = {name.lstrip("/").replace(".", "/").partition("/")[0] for name in names}
    with file.open() as stream:
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
        wanted = wanted if wanted and wanted <= listed.keys() else set(listed)
        wanted = {name for name in wanted if listed[name][1] != "sparse"}
        limits.require_whole(file, sum(math.prod(listed[n][0]) for n in wanted), file.size())
        stream.seek(0)
        content = scipy.io.loadmat(stream, variable_names=list(wanted))
    found = {p: a for n in listed if n in wanted for p, a in _flatten_v5(n, content.get(n)).items()}
    plain = {name: each for name, each in found.items() if each is content.get(name)}
    return Contents(plain, {name: each for name, each in found.items() if name not in plain})


def _flatten_v5(path: str, value: Any) -> Arrays:
    """Return the numeric arrays within a value from ``loadmat``, by their paths."""
    if not isinstance(value, np.ndarray) or not value.size:
        return {}
    if value.dtype.names:
        members = (_flatten_v5(f"{path}/{name}", value[name]) for name in value.dtype.names)
        return {name: each for member in members for name, each in member.items()}
    if value.dtype.kind == "O":
        return _stack_cells(path, (_flatten_v5("", each) for each in value.ravel("F")))
    return {path: value} if value.dtype.kind in "iufc" else {}


def read_mat73(file: Location, names: list[str]) -> Contents:
    """List the arrays of a MATLAB v7.3 file lazily, with their axes in MATLAB's order."""
    found = Contents()

    def visit(path: str, entry: Any) -> None:
        if hasattr(entry, "dtype") and not path.startswith("#"):
            is_cell = entry.dtype.kind == "O"
            target = found.nested if is_cell else found.arrays
            target.update(_flatten_v73(file, path, entry))

    with open_hdf5(file) as root:
        root.visititems(visit)
    return found


def _flatten_v73(file: Location, path: str, entry: Any) -> Arrays:
    """Return the numeric arrays within an HDF5 group or dataset, following a cell's references."""
    if not hasattr(entry, "dtype"):
        members = (_flatten_v73(file, f"{path}/{name}", each) for name, each in entry.items())
        return {name: each for member in members for name, each in member.items()}
    if entry.dtype.kind == "O" and (entry.dtype.metadata or {}).get("ref"):
        limits.require_whole(file, 8 * math.prod(entry.shape), file.size())
        return _stack_cells(
            path, (_flatten_v73(file, "", entry.file[r]) for r in np.ravel(entry[()]) if r)
        )
    array = lazy_hdf5_array(file, entry)
    return {} if array is None else {path: array.T}  # MATLAB stores its axes reversed


def _stack_cells(path: str, entries: Iterable[Arrays]) -> Arrays:
    """Stack the arrays that all cells have with one shape, and number the others from 1.

    ``entries`` holds the arrays of each cell, by their paths within it.
    """
    cells = list(entries)
    found = {}
    for inner in dict.fromkeys(name for cell in cells for name in cell):
        arrays = [cell[inner] for cell in cells if inner in cell]
        if len(arrays) == len(cells) and len({each.shape for each in arrays}) == 1:
            found[path + inner] = np.stack(arrays) if len(arrays) > 1 else arrays[0]
        else:
            found |= {f"{path}/{n}{inner}": c[inner] for n, c in enumerate(cells, 1) if inner in c}
    return found

"""Formats that hold bare arrays: HDF5, MATLAB, .npy, and a Zarr array with no group."""

import contextlib
import math
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import scipy
import xarray as xr
import zarr

from rvmd_dask.engine import tiling
from rvmd_dask.engine.resources import chunk_bytes
from rvmd_dask.errors import require
from rvmd_dask.io.readers.formats import Format, Unusable
from rvmd_dask.locations import Location

Array = da.Array | np.ndarray

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


@dataclass(frozen=True)
class _OnDisk:
    """An array that opens its file for each read, since open files cannot go to workers."""

    file: Location
    name: str | None  # within an HDF5 file; None for .npy
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        if self.name is None:
            return np.array(np.load(self.file.path, mmap_mode="r")[index], self.dtype)
        with _hdf5(self.file) as root:
            values = root[self.name][index]
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return np.asarray(values, self.dtype)

    def lazy(self, stored: tuple[int, ...] | None = None) -> da.Array:
        limit = chunk_bytes() // 4 // self.dtype.itemsize
        chunks = da.core.normalize_chunks(
            stored or "auto", self.shape, limit * self.dtype.itemsize, self.dtype
        )
        name, meta = f"file-{uuid.uuid4().hex}", np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, tiling.merge(chunks, limit), name, fancy=False, meta=meta)


@contextlib.contextmanager
def _hdf5(file: Location) -> Iterator[Any]:
    h5py = require("h5py", "netcdf", "Reading HDF5 or MATLAB v7.3")
    source = contextlib.nullcontext(file.path) if file.is_local else file.open()
    with source as opened, h5py.File(opened, "r") as root:
        yield root


def _read_hdf5(file: Location, names: list[str], matlab: bool = False) -> dict[str, Array]:
    found: dict[str, Array] = {}

    def visit(name: str, entry: Any) -> None:
        if not getattr(entry, "shape", None) or not entry.size or name.startswith("#"):
            return
        dtype = entry.dtype
        if dtype.names == ("real", "imag"):
            dtype = np.result_type(dtype["real"], 1j)
        kind = np.bytes_(entry.attrs.get("MATLAB_class", b"double")).decode()
        if dtype.kind in "iufc" and kind.startswith(_MATLAB_NUMBERS):
            array = _OnDisk(file, name, entry.shape, dtype.newbyteorder("=")).lazy(entry.chunks)
            found[name] = array.T if matlab else array  # MATLAB stores its axes reversed

    with _hdf5(file) as root:
        root.visititems(visit)
    return found


def _read_mat5(file: Location, names: list[str]) -> dict[str, Array]:
    with file.open() as stream:
        listed = [name for name, *_ in scipy.io.whosmat(stream)]
        stream.seek(0)
        content = scipy.io.loadmat(
            stream, variable_names=names if {*names} <= {*listed} and names else None
        )
    return {
        name: value
        for name, value in content.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size
    }


def _read_npy(file: Location, names: list[str]) -> dict[str, Array]:
    if not file.is_local:
        with file.open() as stream:
            return {"data": np.load(stream)}
    mapped = np.load(file.path, mmap_mode="r")
    return {"data": _OnDisk(file, None, mapped.shape, mapped.dtype.newbyteorder("=")).lazy()}


def _read_zarr_array(file: Location, names: list[str]) -> dict[str, Array]:
    return {"data": da.from_zarr(zarr.open_array(file.store(), mode="r"))}


READERS: dict[Format, Callable[[Location, list[str]], dict[str, Array]]] = {
    Format.HDF5: _read_hdf5,
    Format.MAT73: lambda file, names: _read_hdf5(file, names, matlab=True),
    Format.MAT5: _read_mat5,
    Format.NPY: _read_npy,
    Format.ZARR_ARRAY: _read_zarr_array,
}


def labelled(
    file: Location,
    found: dict[str, Array],
    names: list[str],
    time_axis: int | None,
    may_be_a_snapshot: bool,
) -> xr.Dataset:
    """Name the axes ``time`` and ``dim_<position>``."""
    found |= {name: found[name[1:]] for name in names if name[:1] == "/" and name[1:] in found}
    listed = ", ".join(f"{name} {array.shape}" for name, array in found.items()) or "none"
    # Beside one field, vectors and scalars are its axes and parameters.
    fields = [name for name, array in found.items() if max(array.shape) < math.prod(array.shape)]
    chosen = names or fields or list(found)
    if absent := [name for name in names if name not in found]:
        raise Unusable(f"There is no variable {absent[0]!r} in {file}. It has: {listed}.")
    if not names and len(chosen) != 1:
        raise Unusable(f"Choose the arrays of {file} with var (--var). It has: {listed}.")
    variables: dict[str, xr.Variable] = {}
    sizes: dict[str, int] = {}
    for name in chosen:
        array = found[name]
        dims = [f"dim_{axis}" for axis in range(array.ndim)]
        if time_axis is not None or not may_be_a_snapshot:
            dims[_time_position(name, array.shape, time_axis)] = "time"
        for axis, size in enumerate(array.shape):
            if sizes.setdefault(dims[axis], size) != size:
                if dims[axis] == "time":
                    raise Unusable(f"The arrays of {file} differ in length along time: {listed}.")
                dims[axis] += "_" + name.replace("/", "_")
        variables[name] = xr.Variable(dims, array)
    return xr.Dataset(variables)


def _time_position(name: str, shape: tuple[int, ...], time_axis: int | None) -> int:
    if time_axis is None and max(shape) == math.prod(shape):
        return shape.index(max(shape))  # a single series has no other axis
    if not isinstance(time_axis, int) or not -len(shape) <= time_axis < len(shape):
        raise Unusable(
            f"Say which axis of {name!r}, of shape {shape}, is time: time_axis (--time-axis) "
            f"from 0 to {len(shape) - 1}."
        )
    return time_axis

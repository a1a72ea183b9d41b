"""Listing the arrays in HDF5, .npy and .npz files, and a Zarr array without a group.

Each ``read_*`` function takes the variable ``names``, though only MATLAB v5 has a use for them.
"""

import math
import struct
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any

import dask.array as da
import numpy as np
import zarr

from rvmd_dask.common.locations import Location
from rvmd_dask.engine import tiling
from rvmd_dask.engine.direct import is_regular
from rvmd_dask.engine.resources import chunk_bytes
from rvmd_dask.inputs import limits
from rvmd_dask.inputs.time.marks import is_time_name
from rvmd_dask.io.readers.formats import open_hdf5
from rvmd_dask.io.readers.stores import open_store

Array = da.Array | np.ndarray

_MATLAB_NUMBERS = ("double", "single", "int", "uint")


@dataclass
class Contents:
    """The numeric arrays of a file, by their paths.

    ``nested`` holds those from inside MATLAB's cells and v5 structs. Unless they are named, they
    are taken only if ``arrays`` has no field. ``warnings`` are issued if their array is taken.
    """

    arrays: dict[str, Array] = field(default_factory=dict)
    nested: dict[str, Array] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class FileArray:
    """An array that opens its file for each read, since open files cannot be sent to workers."""

    file: Location
    read: Callable[[Location, Any], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self.read(self.file, index), self.dtype)

    def to_dask(self, stored_chunks: tuple[int, ...] | None = None) -> da.Array:
        """Return a Dask array, with stored chunks merged up to a quarter of Dask's chunk size."""
        size = self.dtype.itemsize
        limits.require_array(self.file, self.shape, size, stored_chunks)
        limit = chunk_bytes() // 4 // size
        chunks = da.core.normalize_chunks(
            stored_chunks or "auto", self.shape, limit * size, self.dtype
        )
        name = f"file-{uuid.uuid4().hex}"
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, tiling.merge(chunks, limit), name, fancy=False, meta=meta)


def lazy_hdf5_array(file: Location, entry: Any) -> da.Array | None:
    """Return an entry of an HDF5 file lazily, or None unless it is an array of numbers."""
    if not getattr(entry, "shape", None) or not all(entry.shape):
        return None
    dtype = entry.dtype
    if dtype.names == ("real", "imag"):
        dtype = np.result_type(dtype["real"], 1j)
    kind = np.bytes_(entry.attrs.get("MATLAB_class", b"double")).decode()
    is_empty = entry.attrs.get("MATLAB_empty")  # then the dataset holds only the array's shape
    if dtype.kind not in "iufc" or not kind.startswith(_MATLAB_NUMBERS) or is_empty:
        return None
    read = partial(_read_dataset, entry.name)
    return FileArray(file, read, entry.shape, dtype.newbyteorder("=")).to_dask(entry.chunks)


def _read_dataset(name: str, file: Location, index: Any) -> np.ndarray:
    with open_hdf5(file) as root:
        values = root[name][index]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def read_hdf5(file: Location, names: list[str]) -> Contents:
    """List the numeric datasets, and the scalars and attributes that are named like time."""
    found: dict[str, Array] = {}
    warnings = {}

    def visit(path: str, entry: Any) -> None:
        times = {f"{path}/{n}".lstrip("/"): entry.attrs[n] for n in entry.attrs if is_time_name(n)}
        if getattr(entry, "shape", None) == () and is_time_name(path.rpartition("/")[2]):
            times[path] = entry[()]
        for name, value in times.items():
            if np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf":
                found.setdefault(name, np.asarray(value))
        if (array := lazy_hdf5_array(file, entry)) is not None:
            found[path] = array
            if (written := _written_chunks(entry)) is not None:
                read = partial(_is_written, written, entry.chunks, entry.shape)
                mask = FileArray(file, read, entry.shape, written.dtype)
                lazy_mask = da.from_array(mask, array.chunks, False, fancy=False, meta=written)
                found[path] = da.where(lazy_mask, array, np.nan)
                warnings[path] = (
                    f"{np.sum(~written):,} of the {written.size:,} chunks of {path!r} in {file} "
                    "were never written, and count as missing values."
                )

    with open_hdf5(file) as root:
        visit("", root)
        root.visititems(visit)
    return Contents(found, warnings=warnings)


def _written_chunks(entry: Any) -> np.ndarray | None:
    """Return a mask of the chunks that were written, if HDF5 would give a number for others."""
    if not entry.chunks or entry.dtype.kind not in "iuf" or np.isnan(entry.fillvalue):
        return None
    written = np.zeros(-(-np.array(entry.shape) // entry.chunks), bool)
    if entry.id.get_num_chunks() == written.size:
        return None
    corners: list[tuple[int, ...]] = []
    entry.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    written[*(np.array(corners, int).reshape(-1, entry.ndim) // entry.chunks).T] = True
    return written


def _is_written(
    written: np.ndarray, chunks: tuple[int, ...], shape: tuple[int, ...], _: Location, index: Any
) -> np.ndarray:
    axes = zip(np.indices(shape, sparse=True), chunks, strict=True)
    return written[*(np.broadcast_to(at // size, shape)[index] for at, size in axes)]


def read_npy(file: Location, names: list[str]) -> Contents:
    with file.open() as stream:
        array = _lazy_npy(file, stream, file.size(), 0 if file.is_local else None, None)
    if array is None:
        return Contents()
    return Contents({"data": array if file.is_local else array.compute()})


def read_npz(file: Location, names: list[str]) -> Contents:
    found: dict[str, Array] = {}
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
            start = None
            if file.is_local and member.compress_type == zipfile.ZIP_STORED:
                # A local zip header has 30 bytes, and ends with the lengths of two more fields.
                stream.seek(member.header_offset + 26)
                start = member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
            with archive.open(member) as inner:
                array = _lazy_npy(file, inner, member.file_size, start, member.filename)
            if array is not None:
                found[member.filename.removesuffix(".npy")] = array
    return Contents(found)


def _lazy_npy(
    file: Location, stream: IO[bytes], size: int | None, start: int | None, member: str | None
) -> da.Array | None:
    """Return the .npy array in ``stream`` lazily, or None if it is empty or not numeric.

    ``size`` is the length of the stream in bytes, and ``member`` its name in an .npz archive.
    ``start`` is its offset if it lies uncompressed in a local file. Then it is memory-mapped, and
    otherwise it is read as one chunk. Nothing is ever unpickled.
    """
    npy = np.lib.format
    major_version, _ = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if major_version < 2 else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    if dtype.kind not in "biufc" or not all(shape):
        return None
    limits.require_array(file, shape, dtype.itemsize)
    declared = math.prod(shape) * dtype.itemsize
    native = dtype.newbyteorder("=")
    if size is not None and stream.tell() + declared > size:
        raise ValueError(f"the shape {shape} is beyond the limit that its {size:,} bytes set")
    if start is None or not shape:
        limits.require_whole(file, declared, file.size())
        return FileArray(file, partial(_read_whole, member), shape, native).to_dask(shape)
    order = "F" if is_fortran else "C"
    layout = {"shape": shape, "dtype": dtype, "offset": start + stream.tell(), "order": order}
    return FileArray(file, partial(_read_mapped, layout), shape, native).to_dask()


def _read_mapped(layout: dict[str, Any], file: Location, index: Any) -> np.ndarray:
    return np.array(np.memmap(file.path, mode="r", **layout)[index])


def _read_whole(member: str | None, file: Location, index: Any) -> np.ndarray:
    with file.open() as stream:
        return (np.load(stream) if member is None else np.load(stream)[member])[index]


def read_zarr_array(file: Location, names: list[str]) -> Contents:
    array = zarr.open_array(open_store(file, []), mode="r")
    chunks = array.chunks if is_regular(array) else list(map(max, array.read_chunk_sizes))  # type: ignore[attr-defined, unused-ignore]
    limits.require_array(file, array.shape, array.dtype.itemsize, chunks)
    limits.require_chunk(file, chunks, array.dtype.itemsize)
    return Contents({"data": da.from_zarr(array)})

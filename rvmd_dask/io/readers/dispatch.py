"""Expanding paths into files, and passing those to the reader of their format."""

import functools
import glob
import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import xarray as xr

from rvmd_dask.common.errors import InputError
from rvmd_dask.common.locations import Location, without_secrets
from rvmd_dask.common.path_types import PathLike, StorageOptions
from rvmd_dask.io.readers import combine, datasets, file_names, hierarchy
from rvmd_dask.io.readers.bare import labelling
from rvmd_dask.io.readers.formats import Format, open_by_format
from rvmd_dask.io.readers.media.davis import open_davis
from rvmd_dask.io.readers.media.images import open_images
from rvmd_dask.io.readers.media.photron import open_mraw
from rvmd_dask.io.readers.media.sound import open_sound
from rvmd_dask.io.readers.media.video import open_video
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.stores import ZARR_METADATA
from rvmd_dask.io.readers.text import probe_tables
from rvmd_dask.io.readers.text.point_tables import open_point_tables
from rvmd_dask.io.readers.vtk.cases import open_meshes

# These read one snapshot at a time, and apply the options dt and time themselves.
_STEPWISE_READERS = {
    Format.MESH: open_meshes,
    Format.IMAGE: open_images,
    Format.VIDEO: open_video,
    Format.MRAW: open_mraw,
    Format.DAVIS: open_davis,
}


@dataclass(frozen=True)
class ReadResult:
    """The Dataset that a reader returned, and what ``open_snapshots`` still has to do with it."""

    data: xr.Dataset
    step_dim: Hashable | None = None  # its time dimension, if dt and time have been applied
    needs_chunks: bool = False  # it is to be chunked once its time dimension is known


def expand_paths(
    paths: PathLike | Sequence[PathLike], storage_options: StorageOptions
) -> list[Location]:
    """Return the files that the paths, URLs and globs name, in the order of their names."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = [file for path in given for file in _expand(Location.of(path, storage_options))]
    if not files:
        raise ValueError("No input was given.")
    return file_names.sort_by_name(files)


def _expand(location: Location) -> list[Location]:
    """Return ``location`` itself if it exists, and otherwise its matches as a glob."""
    failure: OSError = FileNotFoundError(
        f"{location} does not exist, or matches no file. Check the path."
    )
    try:
        if location.exists():
            return [location]
    except PermissionError as denial:
        failure = denial
    # On a server that lists nothing, a directory shows only by the files in it.
    if location.first_existing(*ZARR_METADATA):
        return [location]
    if glob.has_magic(without_secrets(location.path)) and (matches := location.matches()):
        return matches
    raise failure


def read_all(files: list[Location], options: ReaderOptions, kind: Format) -> ReadResult:
    """Open all ``files`` as one Dataset. ``kind`` is the format of the first.

    The readers of one snapshot at a time are tried first. Those of bare arrays and of tables return
    None if the files are no such series. Then each file is opened on its own, and all are joined.
    """
    first = files[0]
    is_only_file = len(files) == 1
    _reject_inapplicable_options(first, options, kind)
    options.provenance.format = kind.value
    is_matrix = kind is Format.TEXT and probe_tables.is_matrix(first, options)
    is_bare = is_matrix or kind in labelling.FORMATS
    steps = None
    if kind in _STEPWISE_READERS:
        steps = _STEPWISE_READERS[kind](files, options)
    elif is_bare and not is_only_file and options.time_axis is None:
        steps = labelling.open_array_steps(files, options, kind)
    elif kind is Format.TEXT and not is_matrix and options.time_axis is None:
        steps = open_point_tables(files, options)
    elif kind is Format.SOUND and not is_only_file:
        raise InputError(
            f"{first} and {files[1]} may be channels of one recording, or follow each other. Open "
            "each, and join them with xr.concat along 'channel' or 'time'."
        )
    if steps is not None:
        result = ReadResult(steps, step_dim="time")
    else:
        read = functools.partial(
            _read_file, options=options, is_matrix=is_matrix, is_only_file=is_only_file
        )
        parts = [read(first, kind)]
        parts += [open_by_format(file, functools.partial(read, file)) for file in files[1:]]
        is_lazy = not is_bare and kind is not Format.TEXT
        data, step_dim = (
            (parts[0], None) if is_only_file else combine.join_files(parts, files, options, is_lazy)
        )
        if kind is Format.TEXT and not is_matrix:
            data = probe_tables.drop_bookkeeping(data, parts, first, options)
        result = ReadResult(data, step_dim, needs_chunks=is_lazy and is_only_file)
    if not is_only_file:
        options.provenance.format += f", {len(files)} files"
    return result


def _reject_inapplicable_options(file: Location, options: ReaderOptions, kind: Format) -> None:
    if options.group is not None and kind not in hierarchy.FORMATS:
        remedy = "Name an array's path with var" if kind is Format.HDF5 else "Leave out group"
        raise InputError(
            f"{file} is {kind.value}, and has no groups with named dimensions. {remedy}."
        )
    for name in ("time_column", "encoding"):
        if getattr(options, name) is not None and kind is not Format.TEXT:
            raise InputError(f"{file} is {kind.value}, not a table. Leave out {name}.")
    if options.time_axis is not None and kind in (*_STEPWISE_READERS, Format.SOUND):
        raise InputError(f"{file} is {kind.value}, whose time is known. Leave out time_axis.")


def _read_file(
    file: Location, kind: Format, options: ReaderOptions, is_matrix: bool, is_only_file: bool
) -> xr.Dataset:
    """Open one file that may hold many snapshots."""
    if kind in _STEPWISE_READERS or (kind is Format.SOUND and not is_only_file):
        raise InputError(f"{file} is {kind.value}, unlike the files before it. Narrow the glob.")
    if kind is Format.SOUND:
        return open_sound(file, options)
    if kind is Format.TEXT and not is_matrix:
        return probe_tables.open_table(file, options)
    if kind in hierarchy.FORMATS:
        if (data := hierarchy.open_group(file, kind, options)) is not None:
            return data
        kind = Format.HDF5
    if kind in labelling.FORMATS or kind is Format.TEXT:
        return labelling.open_arrays(file, options, kind, is_only_file)
    if options.time_axis is not None:
        raise InputError(f"{file} names its dimensions. Use dim (--dim), not time_axis.")
    return datasets.open_labelled(file, kind, options)

"""The readers, and ``open_snapshots``, which opens files of any format as one Dataset."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common import checks
from rvmd_dask.common.errors import keeping_warnings, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.common.path_types import PathLike, StorageOptions
from rvmd_dask.engine import internals
from rvmd_dask.inputs.provenance import Provenance
from rvmd_dask.inputs.space.topology import mesh_variables, with_mesh_kept
from rvmd_dask.inputs.time.decoding import without_unwritten_end
from rvmd_dask.inputs.time.marks import DECODED
from rvmd_dask.inputs.time.time_axis import time_axis as build_time_axis
from rvmd_dask.inputs.time.time_dimension import (
    NoTimeDimension,
    TimeDimension,
    find_time_dimension,
    oldest_first,
)
from rvmd_dask.io.readers import datasets, subsets
from rvmd_dask.io.readers.dispatch import expand_paths, read_all
from rvmd_dask.io.readers.formats import open_by_format
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import even_positions
from rvmd_dask.io.readers.text.dialect import plain


def open_snapshots(
    paths: PathLike | Sequence[PathLike],
    *,
    var: str | Sequence[str] | None = None,
    group: str | None = None,
    dim: str | None = None,
    time_axis: int | None = None,
    time_column: int | str | None = None,
    dt: float | None = None,
    time: slice | None = None,
    isel: Mapping[str, Any] | None = None,
    shape: Sequence[int] | None = None,
    order: str | None = None,
    encoding: str | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Open files of snapshots as one Dataset, which is lazy where the format allows.

    The format is detected, mostly from the content. It may be Zarr, NetCDF, GRIB, HDF5, MATLAB,
    ``.npy`` or ``.npz``; text tables of probes or of points; an OpenFOAM case, VTK, Exodus, CGNS,
    XDMF, EnSight or Nek5000; images, video, high-speed cameras' files or sound; or whatever an
    installed xarray back end opens.

    Parameters
    ----------
    paths : str, path-like or sequence of these
        Paths, fsspec URLs or globs. Files are ordered by their times, or else by the dates or
        numbers in their names, so that ``snap_2`` comes before ``snap_10``.
    var : str or sequence of str, optional
        The variables to keep. ``decompose`` then uses all of them.
    group : str, optional
        The group of a NetCDF file or Zarr store, if several hold data.
    dim : str, optional
        The time dimension of Zarr or NetCDF data, if it cannot be detected.
    time_axis : int, optional
        The time axis of a bare array, which is one without named dimensions. If it is not given,
        several files of bare arrays are one snapshot each.
    time_column : int or str, optional
        The column of a table that holds the times, by name or by position from 0. Give
        ``"none"`` if no column does.
    dt : float, optional
        The time step. It replaces any times in the files, but keeps their gaps.
    time : slice, optional
        The span to keep, as ``slice(start, stop)`` in numbers or dates. Both ends are included.
    isel : mapping, optional
        The positions to keep along any dimensions, as in ``Dataset.isel``.
    shape : sequence of int, optional
        The shape of one snapshot, if the files hold its points in one row or column.
    order : {"C", "F"}, optional
        The order of those points: ``"C"`` if the last index runs fastest, as in NumPy, or
        ``"F"`` if the first does, as in MATLAB.
    encoding : str, optional
        The encoding of text tables, such as ``"cp1251"`` or ``"gbk"``. UTF-8, UTF-16, UTF-32 and
        cp1252 are recognised without it.
    storage_options : dict, optional
        Options for fsspec, to reach URLs.

    Returns
    -------
    xarray.Dataset
        The snapshots, ready for ``.rvmd.decompose``. The dimensions of bare arrays are named
        ``time`` and ``dim_<axis>``. Close it, or use it in a ``with`` block, to release the files.

    Raises
    ------
    FileNotFoundError
        If a path does not exist, or a glob matches nothing.
    ValueError
        If a file is damaged, or can be read in several ways. The message says what to do.
    ImportError
        If the format needs an optional dependency that is not installed.

    Examples
    --------
    Open a matrix of 6 points by 10 times, and keep the snapshots from t = 1 to t = 2:

    >>> import tempfile
    >>> import numpy as np
    >>> import rvmd_dask
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     np.save(f"{directory}/q.npy", np.ones((6, 10)))
    ...     snapshots = rvmd_dask.open_snapshots(
    ...         f"{directory}/q.npy", shape=(2, 3), order="C", dt=0.5, time=slice(1, 2)
    ...     ).load()
    >>> dict(snapshots["data"].sizes)
    {'time': 3, 'dim_1': 2, 'dim_2': 3}
    >>> snapshots.time.values.tolist()
    [1.0, 1.5, 2.0]
    """
    internals.require_graphs()
    names = [var] if isinstance(var, str) else list(var or [])
    step = None if dt is None else checks.positive_number("dt", dt)
    sizes = subsets.checked_shape(shape, order)
    files = expand_paths(paths, storage_options)
    options = ReaderOptions(
        names, group, dim, time_axis, time_column, step, time, sizes, encoding, Provenance()
    )
    with keeping_warnings(options.provenance.warnings):
        return _open(files, options, order, isel)


def _open(
    files: list[Location], options: ReaderOptions, order: str | None, isel: Mapping[str, Any] | None
) -> xr.Dataset:
    names, dim, provenance = options.names, options.dim, options.provenance
    step, time, sizes = options.dt, options.time, options.shape
    result = open_by_format(files[0], functools.partial(read_all, files, options))
    whole = data = result.data
    names = [name if name in whole.variables else plain(name) for name in names]  # as in headings
    # ``var`` may name coordinates, but only beside a data variable.
    is_any_data = not whole.data_vars.keys().isdisjoint(names)
    if unknown := [name for name in names if name not in whole.variables or not is_any_data]:
        whole.close()
        raise ValueError(
            f"There is no variable {unknown[0]!r}. Choose from {list(whole.data_vars)}."
        )
    is_rvmd_result = "format_version" in whole.attrs and "time_dim" in whole.attrs
    time_dim: TimeDimension | None
    if (along := result.step_dim) is not None:
        time_dim = TimeDimension(along, along if along in data.coords else None, "")
    else:
        try:
            data = without_unwritten_end(data)
            data, time_dim = find_time_dimension(
                data, dim, spared=list(data) if is_rvmd_result else names
            )
        except NoTimeDimension:  # not yet an error: decompose may be given dim
            if (step, time, sizes) != (None, None, None):
                raise
            time_dim = None
    if result.needs_chunks:
        data = datasets.chunk_variables(data, time_dim and time_dim.dim)
    if time_dim is not None and result.step_dim is None:
        if step is not None and not is_rvmd_result:
            data, time_dim = _with_time_step(oldest_first(data, time_dim), time_dim, step, dim)
        data = subsets.select_time_span(data, time, time_dim)
    if step is not None:
        provenance.time = "as dt says"
    if time_dim is not None and sizes is not None:
        data = subsets.reshape_snapshots(data, time_dim.dim, sizes, order)
        provenance.space = "as shape says"
    if names:
        provenance.named = [name for name in names if name in whole.data_vars]
        data = _select_variables(data, provenance.named, time_dim)
    data = with_mesh_kept(subsets.select_positions(data, isel))
    if data is not whole:
        data.set_close(whole.close)
    provenance.attach(data)
    return data


def _with_time_step(
    data: xr.Dataset, time_dim: TimeDimension, step: float, dim: str | None
) -> tuple[xr.Dataset, TimeDimension]:
    """Replace the times by multiples of ``step``.

    A coordinate that we decoded from another is dropped, unless the user named it as ``dim``.
    """
    name = time_dim.coordinate
    positions = np.arange(data.sizes[time_dim.dim])
    try:
        axis = None if name is None else build_time_axis(data, time_dim)
    except ValueError:  # dt is the cure for a broken clock
        warn(f"dt replaces {name!r}, which is not evenly spaced. The frequencies assume it is.")
    else:
        if axis is not None and axis.spacing != "even":
            positions = even_positions(axis.positions, f"the times in {name!r}")
    if name is not None and DECODED in data[name].attrs and name != dim:
        data = data.drop_vars([name])
        name = None
    name = name or time_dim.dim
    times = time_dim.dim, step * positions
    return data.assign_coords({name: times}), TimeDimension(time_dim.dim, name, time_dim.reason)


def _select_variables(
    data: xr.Dataset, names: list[str], time_dim: TimeDimension | None
) -> xr.Dataset:
    """Return the variables ``names``, with the mesh and the encoding of ``data``."""
    chosen = data[names].assign_coords(mesh_variables(data))
    # Keep the times, or the only dimension of a static variable would be taken for time.
    if time_dim is not None and time_dim.coordinate is not None and len(chosen.dims) == 1:
        chosen = chosen.assign_coords({time_dim.coordinate: data[time_dim.coordinate].variable})
    chosen.encoding = data.encoding
    return chosen

"""Finding the group of a NetCDF file or Zarr store that holds the snapshots."""

import contextlib
import warnings
from pathlib import PurePosixPath

import xarray as xr
import zarr

from rvmd_dask.common.errors import InputError, format_option
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs.time.marks import is_time_name
from rvmd_dask.inputs.time.time_dimension import find_time_dimension
from rvmd_dask.io.readers.datasets import open_labelled
from rvmd_dask.io.readers.formats import Format, open_hdf5
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.stores import open_store

FORMATS = (Format.NETCDF4, Format.ZARR)
_ROOT = "/"
_NOTHING, _ARRAYS, _FIELDS = range(3)  # the ranks of a group; fields vary in time and space


def open_group(file: Location, kind: Format, options: ReaderOptions) -> xr.Dataset | None:
    """Open the group that the options name, or else the one that holds the snapshots.

    The names of variables may be paths. Return None if ``time_axis`` is given and is not the time
    dimension that the labels show: the caller then reads the file as bare HDF5 arrays.
    """
    names, time_axis = options.names, options.time_axis
    with contextlib.ExitStack() as closing:
        tree = _GroupTree(file, kind, options, closing)
        root = tree.open(_ROOT)
        if time_axis is not None and (kind is Format.ZARR or (root.data_vars and root.dims)):
            raise InputError(f"{file} names its dimensions. Use dim (--dim), not time_axis.")
        if options.group is not None:
            data = tree.open(tree.require(options.group))
        elif any("/" in name and name not in root for name in names):
            data = tree.variables(names)
        else:
            data = tree.open(tree.best_group(names, options.dim))
        if time_axis is not None and not _is_time_axis(data, names, time_axis):
            return None
        data = data.copy()
        data.set_close(closing.pop_all().close)
        return data


def _is_time_axis(data: xr.Dataset, names: list[str], axis: int) -> bool:
    try:
        time = find_time_dimension(data, None)[1].dim
        return all(data[name].dims[axis] == time for name in names or data.data_vars)
    except (ValueError, LookupError):
        return False


class _GroupTree:
    """The groups of a file, each opened on demand and once. ``closing`` closes them."""

    def __init__(
        self, file: Location, kind: Format, options: ReaderOptions, closing: contextlib.ExitStack
    ) -> None:
        self._file = file
        self._kind = kind
        self._options = options
        self._closing = closing
        self._opened: dict[str, xr.Dataset] = {}

    def open(self, path: str) -> xr.Dataset:
        """Return a group, with the coordinates that it inherits from its parents."""
        if path not in self._opened:
            data = open_labelled(self._file, self._kind, self._options, path)
            self._closing.enter_context(data)
            for parent in PurePosixPath(path).parents:
                above = self.open(str(parent))
                inherited = {
                    name: each.variable
                    for name, each in above.coords.items()
                    if name not in data.variables and each.sizes.items() <= data.sizes.items()
                }
                data = data.assign_coords(inherited)
            self._opened[path] = data
        return self._opened[path]

    def paths(self) -> list[str]:
        """Return the absolute paths of all groups, the root first."""
        if self._kind is Format.ZARR:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about files that are not part of the store
                named = [self._options.group or "", *self._options.names]
                store = open_store(self._file, [each.strip("/") for each in named if each])
                members = zarr.open_group(store, mode="r").members(max_depth=None)
            found = [name for name, each in members if isinstance(each, zarr.Group)]
        else:
            found = []
            # h5py fails on CDF-5, which is not HDF5 and has no groups.
            with contextlib.suppress(OSError), open_hdf5(self._file) as root:
                root.visit(found.append)
                found = [name for name in found if hasattr(root[name], "keys")]
        return [_ROOT, *sorted(f"/{name}" for name in found)]

    def require(self, group: str) -> str:
        """Return the absolute path of ``group``, and raise if there is no such group."""
        path = f"/{group.strip('/')}"
        paths = self.paths()
        if path not in paths:
            raise InputError(f"{self._file} has no group {group!r}. Choose from {paths}.")
        return path

    def best_group(self, names: list[str], dim: str | None) -> str:
        """Return the path of the group of the highest ``_rank``.

        The root wins a tie, and any other tie is an error. If the root plainly holds the snapshots,
        no other group is opened.
        """
        root = self.open(_ROOT)
        if names and set(names) <= root.data_vars.keys():
            return _ROOT
        has_fields = any(
            each.ndim > 1 and is_time_name(d) for each in _numeric_arrays(root) for d in each.dims
        )
        if (has_fields and not names and dim is None) or len(paths := self.paths()) == 1:
            return _ROOT
        ranks = {path: _rank(self.open(path), names, dim) for path in paths}
        if names and not any(ranks.values()):
            return self.best_group([], dim)  # the caller then reports the missing name
        best = [path for path, rank in ranks.items() if rank == max(ranks.values())]
        if len(best) > 1 and best[0] != _ROOT:
            listed = "; ".join(f"{path} with {list(self.open(path).data_vars)}" for path in best)
            raise InputError(
                f"{self._file} has data in several groups: {listed}. Choose one, such as "
                f"group={best[0]!r} ({format_option('group', best[0])})."
            )
        return best[0]

    def variables(self, names: list[str]) -> xr.Dataset:
        """Merge the variables at the paths ``names``, which may lie in different groups."""
        found = []
        for name in names:
            group, _, base_name = name.rpartition("/")
            data = self.open(self.require(group))
            if base_name not in data.data_vars:
                raise InputError(
                    f"There is no variable {name!r} in {self._file}. Its group has "
                    f"{list(data.data_vars)}."
                )
            found.append(data[base_name].rename(name))
        try:
            return xr.merge(
                found, join="exact", compat="override", combine_attrs="override"
            ).drop_attrs(deep=False)
        except ValueError as error:
            raise InputError(
                f"{names} do not share their times and grid. Choose one group."
            ) from error


def _numeric_arrays(data: xr.Dataset) -> list[xr.DataArray]:
    """Return the numeric variables, except scalars and the bounds of coordinates."""
    bounds = {each.attrs.get("bounds") for each in data.coords.values()}
    numeric = [each for each in data.data_vars.values() if each.dtype.kind in "iufc"]
    return [each for each in numeric if each.ndim and each.name not in bounds]


def _rank(data: xr.Dataset, names: list[str], dim: str | None) -> int:
    """Return how well a group suits as the snapshots. One that lacks any of ``names`` does not."""
    if not (arrays := _numeric_arrays(data)) or not set(names) <= data.data_vars.keys():
        return _NOTHING
    with contextlib.suppress(ValueError):
        time = find_time_dimension(data, dim)[1].dim
        if any(time in each.dims and each.ndim > 1 for each in arrays):
            return _FIELDS
    return _ARRAYS

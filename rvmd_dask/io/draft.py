"""Writing a draft: a Zarr store without its root metadata, which therefore does not open."""

import functools
import warnings

import dask.array as da
import xarray as xr
import zarr
import zarr.errors

from rvmd_dask.common.locations import Location
from rvmd_dask.common.retrying import retried
from rvmd_dask.engine.reachability import ReachabilityCheck
from rvmd_dask.io import writing

ROOT_METADATA = "zarr.json"


def write_draft(
    draft: Location,
    dataset: xr.Dataset,
    reachability_check: ReachabilityCheck,
    show_progress: bool | None,
) -> bytes:
    """Write the chunks of ``dataset`` that ``draft`` lacks, and return the root metadata.

    The metadata waits in a file beside the draft. If that exists, an interrupted write resumes.
    """
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        # Our tasks write plain numbers only. The rest is loaded, for xarray to encode and write.
        if variable.encoding or variable.dtype.kind not in "iufc" or not variable.size:
            variable.load()
    lazy = {str(name): each for name, each in dataset.variables.items() if each.chunks}
    saved_root = draft.with_suffix(".root")
    with warnings.catch_warnings():
        # Zarr 3 calls consolidated metadata and text provisional; xarray reads both.
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
        warnings.simplefilter("ignore", zarr.errors.UnstableSpecificationWarning)
        if not saved_root.exists():
            saved_root.replace(retried(functools.partial(_write_skeleton, draft, dataset)))
    copies = [_copy_job(draft, name, variable) for name, variable in lazy.items()]
    writing.write(copies, set(draft.files()), reachability_check, show_progress)
    _verify(draft, copies)
    return saved_root.read()


def _write_skeleton(draft: Location, dataset: xr.Dataset) -> bytes:
    """Write all but the Dask arrays' chunks, then remove the root metadata and return it."""
    draft.remove()
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if variable.chunks:
            # A placeholder of one task gives the same Zarr chunks, without a graph to traverse.
            variable.encoding = {"chunks": variable.data.chunksize}
            variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
        elif variable.chunks is not None:  # a Dask scalar
            variable.load()
    dataset.to_zarr(draft.store(read_only=False), mode="w-", zarr_format=3, compute=False)
    root = (draft / ROOT_METADATA).read()
    (draft / ROOT_METADATA).remove()
    return root


def _copy_job(draft: Location, name: str, variable: xr.Variable) -> writing.Copy:
    """Pair a variable's Dask array with its Zarr array in the draft, in the chunks of that."""
    with zarr.config.set({"array.write_empty_chunks": True}):  # so that each can be verified
        store = draft.store(read_only=False)
        target = retried(lambda: zarr.open_array(store, path=name, mode="r+", zarr_format=3))
    space = tuple(dim for dim in variable.dims if dim != "mode")
    return writing.Copy(variable.data.rechunk(target.chunks), target, space)


def _verify(draft: Location, copies: list[writing.Copy]) -> None:
    """Raise if a chunk is absent from the draft, and remove Zarr's temporary files."""
    files = set(draft.files())
    if absent := sorted({key for each in copies for key in each.all_slices()} - files):
        raise OSError(
            f"{len(absent)} chunk(s) that the workers have written, first {absent[0]}, are not in "
            f"{draft}, so the result is not saved. Write to a place that all workers share."
        )
    for name in files:
        if name.endswith(".partial"):  # left by a worker that died while it wrote a chunk
            (draft / name).remove()

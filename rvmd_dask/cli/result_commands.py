"""The subcommands that bring a stored result together with snapshots, or continue it."""

import contextlib
from collections.abc import Sequence
from typing import Any

import xarray as xr

from rvmd_dask.analysis import overview
from rvmd_dask.cli import printing
from rvmd_dask.cli.connection import cluster_client, sigterm_as_interrupt
from rvmd_dask.cli.options import CLUSTER_OPTIONS, READER_OPTIONS, pop_options
from rvmd_dask.common.errors import UnreadableEnd, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.common.path_types import StorageOptions
from rvmd_dask.inputs.time.time_dimension import time_dimension_named
from rvmd_dask.inputs.time.time_order import label
from rvmd_dask.io.amending import Amendment
from rvmd_dask.io.output import Output
from rvmd_dask.io.readers import expand_paths, open_snapshots
from rvmd_dask.io.readers.subsets import select_time_span
from rvmd_dask.results import storable
from rvmd_dask.results.result import Result


def update(result: str, inputs: list[str], storage_options: StorageOptions, **options: Any) -> None:
    store = Location.of(result, storage_options).uncached
    expand_paths(result, storage_options)  # raises if it does not exist
    with (
        Amendment.exclusive(store, "coefficient") as amendment,
        open_snapshots(result, storage_options=storage_options) as modes,
    ):
        old = Result(modes)
        files = [each.url for each in expand_paths(inputs, storage_options)]
        new = Result(_updated(old, files, storage_options, options))
        if not (count := new.time.shape[-1] - old.time.shape[-1]):
            print(f"Nothing is new after {_end_of(old)}.")
            return
        # What is still lazy has come from the store, unless it has grown.
        names = [n for n, v in new.dataset.items() if v.chunks is None or new.dim in v.dims]
        amendment.commit(
            new.dataset[names],
            {str(n) for n in modes.variables.keys() - new.dataset.variables.keys()},
        )
    share = overview.percent(max(0, new.scalar("update_share")))
    print(f"Added {count} snapshot(s), up to {_end_of(new)}. The modes explain {share} of them.")
    print(f"Updated {store}")


def _end_of(result: Result) -> str:
    if result.time.coordinate is None:
        return f"snapshot {result.time.shape[-1]}"
    return f"{result.time_name}={label(result.dataset[result.time_name].values[-1])}"


def _updated(
    result: Result, files: list[str], storage: StorageOptions, options: dict[str, Any]
) -> xr.Dataset:
    """Return the updated result. A last file or snapshot that cannot be read is left out."""
    reader = _reader_options(storage, options)
    cluster = pop_options(options, *CLUSTER_OPTIONS)

    def attempt(some: list[str], **changes: Any) -> xr.Dataset:
        with open_snapshots(some, **reader | changes) as data:
            # Most updates are small, and a cluster would take longer to start than they do.
            share = 1 - result.time.shape[-1] / data.sizes.get(result.dim, 1)
            with cluster_client(int(data.nbytes * (share if share >= 0 else 1)), **cluster):
                return result.dataset.rvmd.update(data, progress=options.get("progress"))

    try:
        return attempt(files)
    except (ValueError, OSError, RuntimeError) as error:
        what: object = "The last snapshot"
        if _is_readable(files[-1], reader, result):
            raise
        if len(files) > 1:
            updated, what = attempt(files[:-1]), Location.of(files[-1])
        elif isinstance(error, UnreadableEnd):
            updated = attempt(files, time=slice(None, error.last_whole))
        else:
            updated = attempt(files, isel=reader["isel"] | {result.dim: slice(-1)})
        warn(f"{what} may still be being written, and is left for the next run: {error}")
        return updated


def _is_readable(file: str, reader: dict[str, Any], result: Result) -> bool:
    """Return whether a file opens on its own, and gives its last snapshot."""
    try:
        with open_snapshots(file, **reader | {"time": None}) as data:
            data.isel({result.dim: -1}, missing_dims="ignore").load()
    except (ValueError, OSError, RuntimeError):
        return False
    return True


def _reader_options(storage: StorageOptions, options: dict[str, Any]) -> dict[str, Any]:
    """Take the keywords of ``open_snapshots`` out of the ``options``."""
    reader = pop_options(options, *READER_OPTIONS, "dim")
    return reader | {"isel": dict(reader.get("isel", ())), "storage_options": storage}


def forecast(
    result: str,
    steps: int,
    storage_options: StorageOptions,
    output: str | None = None,
    overwrite: bool = False,
) -> None:
    store = None
    if output is not None:
        store = Output(output, overwrite, storage_options, expand_paths(result, storage_options))
    with open_snapshots(result, storage_options=storage_options) as modes:
        ahead = modes.rvmd.forecast(steps)
        print(printing.format_forecast(Result(modes), ahead))
        if store is not None:
            store.write(storable.dataset(ahead))
            print(f"Saved {store.target}")


def filter(
    result: str,
    storage_options: StorageOptions,
    output: str,
    inputs: Sequence[str] = (),
    overwrite: bool = False,
    keep: bool = False,
    **options: Any,
) -> None:
    if not (inputs or keep):
        raise ValueError("Name the snapshots from which the modes are removed, or pass --keep.")
    sources = expand_paths([result, *inputs], storage_options)
    store = Output(output, overwrite, storage_options, sources)
    with open_snapshots(result, storage_options=storage_options) as whole:
        modes = whole
        if conditions := pop_options(options, "period", "frequency", "kind", "harmonics_of"):
            modes = whole.rvmd.select(**conditions)
        chosen = Result(modes)
        with contextlib.ExitStack() as stack:
            if keep:
                span = options.get("time")
                clock = time_dimension_named(modes, chosen.time_name)
                part = select_time_span(modes, span, clock).rvmd.reconstruct()
                part = (
                    part
                    if isinstance(part, xr.Dataset)
                    else part.to_dataset(name=part.name or "data")
                )
            else:
                reader = _reader_options(storage_options, options)
                part = modes.rvmd.remove_from(stack.enter_context(open_snapshots(inputs, **reader)))
            stack.enter_context(sigterm_as_interrupt(True))
            stack.enter_context(store.reserved())
            stack.enter_context(
                cluster_client(part.nbytes, **pop_options(options, *CLUSTER_OPTIONS))
            )
            store.write(storable.dataset(part), options.get("progress"))
    print(f"{'Kept' if keep else 'Removed'} the modes {', '.join(map(str, chosen.labels))}.")
    print(f"Saved {store.target}")

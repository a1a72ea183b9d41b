"""The subcommands that bring a stored result together with snapshots, or continue it."""

import contextlib
from collections.abc import Sequence
from typing import Any

import xarray as xr

from rvmd_dask.analysis import overview
from rvmd_dask.cli import printing
from rvmd_dask.cli.connection import cluster_client, sigterm_as_interrupt
from rvmd_dask.cli.options import pop_cluster_options, pop_options, pop_reader_options
from rvmd_dask.common.errors import UnreadableEnd, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.common.path_types import StorageOptions
from rvmd_dask.inputs.time.time_dimension import time_dimension_named
from rvmd_dask.inputs.time.time_order import label
from rvmd_dask.io.amending import Amendment
from rvmd_dask.io.output import Output
from rvmd_dask.io.readers import expand_paths, open_snapshots
from rvmd_dask.io.readers.subsets import select_positions, select_time_span
from rvmd_dask.results import storable
from rvmd_dask.results.result import Result, select_parts


def update(result: str, inputs: list[str], **options: Any) -> None:
    storage_options = options["storage_options"]
    store = Location.of(result, storage_options).uncached
    expand_paths(result, storage_options)  # raises if it does not exist
    with (
        Amendment.exclusive(store, "coefficient") as amendment,
        open_snapshots(result, storage_options=storage_options) as modes,
    ):
        old = Result(modes)
        files = [each.url for each in expand_paths(inputs, storage_options)]
        new = Result(_updated(old, files, options))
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


def _updated(result: Result, files: list[str], options: dict[str, Any]) -> xr.Dataset:
    """Return the updated result. A last file or snapshot that cannot be read is left out."""
    reader, cluster = pop_reader_options(options), pop_cluster_options(options)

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
    output: str,
    inputs: Sequence[str] = (),
    overwrite: bool = False,
    keep: bool = False,
    **options: Any,
) -> None:
    if bool(inputs) == keep:
        raise ValueError(
            "Either name the snapshots from which the modes are removed, or pass --keep without "
            "any, to write the modes' sum."
        )
    storage, reader = options["storage_options"], pop_reader_options(options)
    store = Output(output, overwrite, storage, expand_paths([result, *inputs], storage))
    with (
        open_snapshots(result, storage_options=storage) as modes,
        contextlib.nullcontext() if keep else open_snapshots(inputs, **reader) as data,
    ):
        conditions = pop_options(options, "period", "frequency", "kind", "harmonics_of")
        chosen = Result(modes.rvmd.select(**conditions) if conditions else modes)
        part = _kept(chosen, reader) if keep else chosen.dataset.rvmd.remove_from(data)
        with (
            sigterm_as_interrupt(True),
            store.reserved(),
            cluster_client(part.nbytes, **pop_cluster_options(options)),
        ):
            store.write(storable.dataset(part), options.get("progress"))
    print(f"{'Kept' if keep else 'Removed'} the modes {', '.join(map(str, chosen.labels))}.")
    print(f"Saved {store.target}")


def _kept(result: Result, reader: dict[str, Any]) -> xr.Dataset:
    """Return the modes' sum, with the variables, times and positions that ``reader`` selects."""
    if unused := sorted(reader.keys() - {"var", "time", "isel", "storage_options"}):
        flag = f"--{unused[0].replace('_', '-')}"
        raise ValueError(f"{flag} says how to read snapshots, but --keep reads none. Leave it out.")
    names = [part.name for part in select_parts(result.parts, reader.get("var"))]
    total = result.dataset.rvmd.reconstruct()
    if isinstance(total, xr.DataArray):
        total = total.to_dataset(name=total.name or "data")
    else:
        total = total.drop_vars([part.name for part in result.parts if part.name not in names])
    clock = time_dimension_named(total, result.time_name)
    return select_positions(select_time_span(total, reader.get("time"), clock), reader["isel"])

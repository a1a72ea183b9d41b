"""The subcommands that make or show a result: one function each, with the parsed options."""

import contextlib
import importlib.resources
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from rvmd_dask.cli import printing
from rvmd_dask.cli.connection import cluster_client, sigterm_as_interrupt
from rvmd_dask.cli.options import pop_cluster_options, pop_reader_options
from rvmd_dask.common.errors import warn
from rvmd_dask.common.keywords import AUTO, ReadOptions, SolveOptions
from rvmd_dask.common.locations import Location
from rvmd_dask.common.path_types import StorageOptions
from rvmd_dask.inputs import description, notices
from rvmd_dask.inputs.snapshots import build_snapshots
from rvmd_dask.inputs.time.time_dimension import time_dimension_named
from rvmd_dask.io.output import Output, TextOutput
from rvmd_dask.io.readers import expand_paths, open_snapshots
from rvmd_dask.io.readers.subsets import select_time_span
from rvmd_dask.plot.maps.views import ViewOptions
from rvmd_dask.plot.report import html_report
from rvmd_dask.results.result import Result
from rvmd_dask.solver.initialisation.starts import SPACINGS
from rvmd_dask.workflow.conversion import rechunked_for_writing
from rvmd_dask.workflow.preparation import Preparation
from rvmd_dask.workflow.staging.scratch import default_root


@contextlib.contextmanager
def _job(
    n_modes: Any, options: dict[str, Any]
) -> Iterator[tuple[Preparation, SolveOptions, Output | None]]:
    """Set up ``decompose`` or ``scan``; yield the preparation, the options and any output.

    The cluster starts only after the input is open and all that can be checked has been.
    """
    storage = options["storage_options"]
    inputs = options.pop("inputs")
    url, overwrite = options.pop("output", None), options.pop("overwrite", False)
    output = None
    if url is not None:
        kept = [*expand_paths(inputs, storage)]
        places = {
            name: Location.of(options[name], storage)
            for name in ("checkpoint", "scratch")
            if options.get(name)
        }
        output = Output(
            url, overwrite, storage, [*kept, *places.values()], places.get("checkpoint")
        )
    with _open_inputs(inputs, options) as data:
        cluster = pop_cluster_options(options)
        start = options.get("init")
        if isinstance(start, str) and start not in ("greedy", *SPACINGS):
            if not Location.of(start, storage).exists():
                raise ValueError(
                    f"--init {start} is not greedy, {', '.join(SPACINGS)}, a list of "
                    "frequencies or a result."
                )
            options["init"] = open_snapshots(start, storage_options=storage)
        preparation = Preparation(data, ReadOptions.from_mapping(options))
        solve = SolveOptions.from_mapping(options)
        preparation.check(n_modes, solve)
        with (
            sigterm_as_interrupt("checkpoint" not in options),
            contextlib.nullcontext() if output is None else output.reserved(),
            cluster_client(data.nbytes, **cluster),
        ):
            yield preparation, solve, output


def _open_inputs(inputs: list[str], options: dict[str, Any]) -> xr.Dataset:
    """Open the inputs, and take their options out of ``options``. Turn ``--weights 1`` into 1."""
    reader = pop_reader_options(options)
    weights = options.get("weights")
    # --var must not drop the variable of weights. If they are no variable, such as a coordinate,
    # this attempt fails and they are kept anyway.
    if "var" in reader and weights not in (None, "coslat", "1"):
        with contextlib.suppress(ValueError):
            wider: dict[str, Any] = reader | {"var": [*reader["var"], weights]}
            return open_snapshots(inputs, **wider)
    data = open_snapshots(inputs, **reader)
    if weights == "1" and "1" not in data.variables:
        options["weights"] = 1
    return data


def inspect(inputs: list[str], **options: Any) -> None:
    with _open_inputs(inputs, options) as data:
        # Standardizing skips the check for variables of different units, which are only described.
        found = build_snapshots(data, ReadOptions.from_mapping(options | {"standardize": True}))
        print(description.as_text(description.describe_input(found)))
        for notice in notices.label_notices(found):
            warn(notice)


def decompose(n_modes: Any = AUTO, dry_run: bool = False, **options: Any) -> None:
    if dry_run:
        options.pop("output", None)
    with _job(n_modes, options) as (preparation, solve, output):
        if output is None:
            print(preparation.plan(n_modes, solve))
            return
        print(description.summarise_input(preparation.snapshots), flush=True)
        modes = preparation.decompose(n_modes, solve)
        output.write(modes, options.get("progress"))
    print(printing.format_skipped_variables(modes) + printing.format_modes(modes))
    print(f"Saved {output.target}")


def scan(n_modes: Any = AUTO, **options: Any) -> None:
    with _job(n_modes, options) as (preparation, solve, output):
        study = preparation.scan(n_modes, solve)
        if output is not None:
            output.write(study)
    print(printing.format_skipped_variables(study) + printing.format_scan(study))
    if output is not None:
        print(f"Saved {output.target}")


def report(
    result: str,
    storage_options: StorageOptions,
    output: str = "report.html",
    overwrite: bool = False,
    **choice: Any,
) -> None:
    page = TextOutput(output, overwrite, storage_options)
    with open_snapshots(result, storage_options=storage_options) as modes:
        page.write(html_report(modes, ViewOptions(**choice)))
    print(f"Saved {page.target}")


def export(
    result: str,
    storage_options: StorageOptions,
    output: str,
    modes: list[int] | None = None,
    time: slice | None = None,
    **options: Any,
) -> None:
    with open_snapshots(result, storage_options=storage_options) as whole:
        stored = Result(whole)
        labels = stored.labels.tolist()
        if not set(modes or labels) <= set(labels):
            raise ValueError(f"--modes must be among {labels}, not {modes}.")
        in_span = select_time_span(whole, time, time_dimension_named(whole, stored.time_name))
        in_span.sel(mode=sorted(set(modes or labels))).rvmd.to_vtk(output, **options)
    print(f"Saved {Location.of(output)}")


def convert(inputs: list[str], output: str, overwrite: bool = False, **options: Any) -> None:
    storage, progress = options["storage_options"], options.get("progress")
    place = options.get("scratch", True)
    root = None
    if place:
        root = default_root() if place is True else Location.of(place, storage)
    store = Output(
        output, overwrite, storage, [*expand_paths(inputs, storage), *filter(None, [root])]
    )
    with (
        _open_inputs(inputs, options) as data,
        sigterm_as_interrupt(True),
        store.reserved(),
        cluster_client(data.nbytes, **pop_cluster_options(options)),
        rechunked_for_writing(data, options.get("dim"), root, progress) as ready,
    ):
        store.write(ready, progress)
    print(f"Saved {store.target}")


def demo(
    storage_options: StorageOptions, output: str = "rvmd-demo", overwrite: bool = False
) -> None:
    snapshots, modes, page = (
        str(Path(output, name)) for name in ("wake.zarr", "modes.zarr", "report.html")
    )
    store = Output(snapshots, overwrite, None)
    # These raise for an existing output, before anything is written.
    Output(modes, overwrite, None)
    TextOutput(page, overwrite, None)
    packaged = importlib.resources.files("rvmd_dask") / "data" / "wake.nc"
    with importlib.resources.as_file(packaged) as path, open_snapshots(path) as wake:
        store.write(wake.drop_encoding().chunk(time=-1, y=8))
    print("A simulated cylinder wake at Re = 100, from steady flow to vortex shedding.")
    decompose(inputs=[snapshots], output=modes, overwrite=overwrite, storage_options={})
    try:
        report(modes, None, page, overwrite)
    except ImportError as error:
        warn(f"No report was written. {error}")

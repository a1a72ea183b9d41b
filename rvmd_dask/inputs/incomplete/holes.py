"""The treatment of chunks that a Zarr store lacks, and the warnings about them."""

from collections.abc import Hashable
from dataclasses import replace

import dask.array as da
import numpy as np

from rvmd_dask.engine import internals, reachability
from rvmd_dask.inputs.incomplete import absent_chunks
from rvmd_dask.inputs.snapshots import Quantity, Snapshots


def with_holes_missing(snapshots: Snapshots) -> tuple[Snapshots, list[str]]:
    """Return the snapshots with the holes of all variables as missing values, and the warnings."""
    messages: list[str] = []

    def mended(quantity: Quantity) -> Quantity:
        field = quantity.field
        data, found = holes_as_nan(field.name, field.data, snapshots.time.dim)
        messages.extend(found)
        return replace(quantity, field=replace(field, data=data))

    decomposed, others = (
        list(map(mended, each)) for each in (snapshots.quantities, snapshots.supplementary)
    )
    return replace(snapshots, quantities=decomposed, supplementary=others), messages


def holes_as_nan(name: str, data: da.Array, time: Hashable) -> tuple[da.Array, list[str]]:
    """Return ``data`` with NaN where it reads absent chunks, and a warning for each such store.

    The fill value stays if it is plainly data, or if its array does not vary along ``time``, as
    for a land mask that the data is multiplied with.
    """
    if internals.is_opaque(data.dask):
        return data, [
            f"With these releases of Dask, xarray and Zarr we cannot follow how {name!r} is read. "
            "So it is read more slowly, and nothing checks that all workers see it, or that no "
            "chunk is absent. Upgrade rvmd-dask."
        ]
    messages = []
    for holes in absent_chunks.absent_chunks_in(data):
        axis, fill = holes.axis_of(time), holes.fill_value
        comment = "The same points have chunks at other times, so this is not land."
        if axis is None or holes.is_constant_along(axis):
            comment = "They span all times, so they may be land."
        outcome = "are read as nan"
        if not np.isnan(fill):
            if axis is None or isinstance(fill, bool) or holes.is_fill_data():
                outcome, comment = f"are read as {fill}", "That value looks like data there."
            else:
                data, outcome = absent_chunks.with_nan(data, holes), "count as missing values"
                comment += f" If they do hold {fill}, use data.astype(float).fillna({fill})."
        messages.append(
            f"{holes.absent.sum()} of the {holes.used.sum()} chunks of {name!r}, first "
            f"{holes.first}, are absent from {reachability.name_of(holes.stored)}, and {outcome}. "
            f"{comment} If they should hold other values, the store is incomplete."
        )
    return data, messages

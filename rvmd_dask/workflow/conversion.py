"""The copy that ``rvmd convert`` writes, in which each chunk holds all times of its points."""

import contextlib
import uuid
from collections.abc import Hashable, Iterator

import xarray as xr

from rvmd_dask.common.errors import warn
from rvmd_dask.common.locations import Location
from rvmd_dask.engine import resources
from rvmd_dask.engine.field import Field
from rvmd_dask.engine.graphs.source import Source
from rvmd_dask.inputs import validity, variables
from rvmd_dask.inputs.incomplete.holes import holes_as_nan
from rvmd_dask.inputs.time.time_dimension import find_time_dimension
from rvmd_dask.results import storable
from rvmd_dask.workflow.staging import files, rechunking, scratch


@contextlib.contextmanager
def rechunked_for_writing(
    data: xr.Dataset, dim: Hashable | None, root: Location | None, progress: bool | None
) -> Iterator[xr.Dataset]:
    """Yield ``data`` as a lazy Dataset that can be stored, with one chunk along time.

    It may read from scratch files under ``root``, which last as long as the context. Without a
    ``root`` the input is read repeatedly instead.
    """
    time = find_time_dimension(data, dim)[1].dim
    available = resources.resources()
    fields = {
        name: validity.mask_invalid(variables.chunked(validity.unpacked(each.variable), time))
        for name, each in data.data_vars.items()
        if time in each.dims and each.dtype.kind in "iufc" and each.size
    }
    fields = {name: each.transpose(time, ...) for name, each in fields.items()}
    layouts = [
        rechunking.layout_for(_field(name, each, time), available, can_stage=root is not None)
        for name, each in fields.items()
    ]
    size = sum(int(layout.field.data.nbytes) for layout in layouts if layout.staged)
    if root and size and (obstacle := scratch.why_unusable(root, None, size)):
        raise ValueError(
            f"Unusable scratch: {obstacle}. Name a place that all workers share with --scratch, or "
            "read the input repeatedly with --no-scratch."
        )
    with contextlib.ExitStack() as cleanup:
        if root and size:
            place = scratch.Scratch(root, uuid.uuid4().hex)
            cleanup.callback(place.close)
        copies = {}
        for (name, each), layout in zip(fields.items(), layouts, strict=True):
            source = Source(layout.field.data, prefetch_bytes=available.prefetch_bytes)
            if layout.staged:
                copy = files.staged(
                    str(name), source, layout.partition.tiles, place, available, progress
                )
            else:
                copy = files.read_repeatedly(source, layout.partition.tiles)
            copies[name] = xr.Variable(each.dims, copy, each.attrs)
        yield storable.dataset(data.assign(copies))


def _field(name: Hashable, variable: xr.Variable, time: Hashable) -> Field:
    data, messages = holes_as_nan(str(name), variable.data, time)
    for message in messages:
        warn(message)
    return Field(str(name), data.astype(data.dtype.newbyteorder("=")))

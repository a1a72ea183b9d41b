"""Which snapshots come after the end of a result, and the times of both together."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from rvmd_dask.analysis.other_snapshots import (
    Products,
    matching_variable,
    require_same_clock,
    require_same_runs,
    with_time_axis,
)
from rvmd_dask.common.errors import warn
from rvmd_dask.inputs.time.time_axis import elapsed_since
from rvmd_dask.results import storable
from rvmd_dask.results.result import Result

_SAME_TIME = 0.01  # of a step; times that were stored in single precision differ by less
_SAME_SNAPSHOT = 0.01  # the relative difference of two snapshots' projections


def new_snapshots(result: Result, data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Return the snapshots after the result's last one. Raise if ``data`` is of another record."""
    dataset, time, _ = with_time_axis(result, data)
    old = result.time
    if time.dim != old.dim:
        dataset = dataset.rename({time.dim: old.dim})
    for part in result.parts:  # now, since another record may have no later snapshot to read
        if not part.is_supplementary:
            matching_variable(result, part, dataset, old.dims)
    require_same_runs(result, dataset)
    if old.coordinate is None:
        return dataset.isel({old.dim: slice(_count_known(result, dataset), None)})
    if old.coordinate not in dataset.coords:
        raise ValueError(
            f"The data has no times named {old.coordinate!r}, as the modes have. "
            "Give it those with assign_coords or rename."
        )
    known, given = result.dataset[old.coordinate], dataset[old.coordinate]
    require_same_clock(known, given, "data")
    step = elapsed_since(known.values[0], known.values[-1:]) / old.positions[-1]
    is_new = elapsed_since(known.values[-1], given.values) / step > _SAME_TIME
    return dataset.isel({old.dim: slice(np.count_nonzero(~is_new), None)})


def _count_known(result: Result, data: xr.Dataset) -> int:
    """Return how many snapshots the result has, if the ``data``, which has no times, begins so."""
    time, count = result.time, len(result.time.positions)
    if data.sizes[time.dim] >= count:
        last = data.isel({time.dim: [count - 1]})
        found = Products.of(result, last, replace(time, positions=np.arange(1)), False)
        known = result.sampling.by_run(result.series("projection"))[..., -1]
        is_same = np.linalg.norm(found.inner - known) <= _SAME_SNAPSHOT * np.linalg.norm(known)
        if is_same or found.overlap.ndim == 3:  # with gaps, the two were filled differently
            return count
    raise ValueError(
        f"The modes have no times, so the data must be the whole record, beginning with their own "
        f"{count} snapshots. Join it with xr.concat([old, new], {time.dim!r})."
    )


def joined_coords(result: Result, new: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the coordinates along time of the result, followed by those of the ``new`` data."""
    joined = {}
    for name, old in result.time_coords.items():
        if result.dim not in old.dims:
            continue
        if name in new.coords and set(new[name].dims) == set(old.dims):
            both = [storable.variable(each).compute() for each in (old, new[name].variable)]
            joined[name] = xr.Variable.concat(both, result.dim)
        else:
            warn(f"The new data has no coordinate {name!r}, so the updated result has none either.")
    return joined

"""Snapshots on the grid of a result: their checks, and their inner products with its patterns."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.analysis.resampling import time_name_in
from rvmd_dask.common import units
from rvmd_dask.common.errors import warn
from rvmd_dask.engine import resources
from rvmd_dask.engine.field import Field
from rvmd_dask.engine.passes import single_passes
from rvmd_dask.engine.reductions import gaps
from rvmd_dask.engine.reductions.sums import Sums, add
from rvmd_dask.inputs import validity, variables
from rvmd_dask.inputs.incomplete.holes import holes_as_nan
from rvmd_dask.inputs.snapshots import UNNAMED, normalise_dataset, without_multiindexes
from rvmd_dask.inputs.space.weights import require_aligned
from rvmd_dask.inputs.time.marks import holds_dates
from rvmd_dask.inputs.time.time_axis import TimeAxis, time_axis
from rvmd_dask.inputs.time.time_order import label
from rvmd_dask.results.result import Part, Result
from rvmd_dask.solver.problem.basis import NYQUIST


@dataclass(frozen=True)
class Products:
    """The weighted inner products of T centred snapshots, over the values that each has.

    ``inner`` (K, T) are those with the φ, and ``energy`` (T,) those with themselves. ``overlap``
    are those among the φ: (K, K), or (T, K, K) if there are gaps. ``lost`` (T,) marks the
    snapshots without any value.
    """

    inner: np.ndarray
    energy: np.ndarray
    overlap: np.ndarray
    lost: np.ndarray

    @classmethod
    def of(cls, result: Result, data: xr.Dataset, time: TimeAxis, progress: bool | None) -> Self:
        """Check the ``data`` against the result, and read it once."""
        result.require_all_parts()
        if result.frequency.max() * time.step > NYQUIST * (1 + 1e-6):
            raise ValueError(
                f"A step of {time.step:g} cannot resolve a mode at {result.frequency.max():g} "
                f"{result.frequency_units}. Select slower modes."
            )
        parts = [part for part in result.parts if not part.is_supplementary]
        arrays = [(part, matching_variable(result, part, data, time.dims)) for part in parts]
        if client := resources.active_client():
            resources.check_installation(client)
        sums = functools.reduce(
            add, (_inner_products(*each, time.dims, progress) for each in arrays)
        )
        overlap = result.overlap
        if "unseen" in sums and result.attrs["missing"] != "mean":
            overlap = overlap - gaps.unpack_hermitian(sums["unseen"])
        return cls(sums["inner"], sums["energy"], overlap, sums["seen"] == 0)


def with_time_axis(
    result: Result, data: xr.DataArray | xr.Dataset
) -> tuple[xr.Dataset, TimeAxis, bool]:
    """Return the data, its time axis, and whether it is one snapshot without a time dimension."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise ValueError(f"data must be a DataArray or Dataset, not {type(data).__name__}.")
    runs = result.attrs.get("run_dim")
    runs = runs if runs in data.dims else None
    name = time_name_in(data, result)
    space = {runs, *(dim for part in result.parts for dim in part.mean.dims)}
    is_scalar = space.issuperset(data.dims) if name is None else not data[name].ndim
    if is_scalar:
        name = result.dim if name is None else name
        data = data.expand_dims([name])
    if name is not None and data[name].shape == (1,):
        dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=UNNAMED)
        dim, count = data[name].dims[0], data.sizes.get(runs, 1)
        time = TimeAxis(dim, None, np.arange(1), result.step, result.unit, runs, count)
        return without_multiindexes(dataset)[0], time, is_scalar
    dataset, time_dim = normalise_dataset(data, name, runs)
    dataset, _ = without_multiindexes(dataset)
    return dataset, time_axis(dataset, time_dim, result.unit, runs), False


def require_same_runs(result: Result, data: xr.Dataset) -> None:
    """Raise unless the data has the runs of the result, if that has any."""
    if (runs := result.time.run_dim) is None:
        return
    if runs not in data.dims:
        raise ValueError(f"The data lacks the modes' dimension {runs!r}. Select one run of those.")
    remedy = f"data.sel({{{runs!r}: modes[{runs!r}]}})"
    require_aligned(data[runs], result.dataset[runs], "The data and the modes", remedy)


def require_same_clock(known: xr.DataArray, given: xr.DataArray, owner: str) -> None:
    """Raise unless the ``given`` times have the type, calendar and units of the modes' ``known``.

    The message calls the object that has them ``owner``.
    """
    ours, theirs = _clock(known), _clock(given)
    if ours == theirs and not units.differ(known.attrs.get("units"), given.attrs.get("units")):
        return
    cure = "Give it times like the modes' with assign_coords."
    if holds_dates(known) and holds_dates(given):
        arguments = f"{known.dt.calendar!r}, use_cftime={known.dtype == object}, align_on='date'"
        cure = f"Convert it with {owner}.convert_calendar({arguments})."
    examples = [
        f"{label(each.values[-1])} {each.attrs.get('units', '')}".strip() for each in (known, given)
    ]
    contrast = " in other units" if ours == theirs else f", but those of {owner} are {theirs}"
    raise ValueError(
        f"The modes' times are {ours}{contrast}. They end at {examples[0]}, and those of {owner} "
        f"at {examples[1]}. {cure}"
    )


def _clock(times: xr.DataArray) -> str:
    if times.dtype == object:
        return f"cftime dates of the {times.dt.calendar} calendar"
    return {"M": "NumPy dates", "m": "durations"}.get(times.dtype.kind, "numbers")


def matching_variable(
    result: Result, part: Part, data: xr.Dataset, dims: tuple[Hashable, ...]
) -> xr.DataArray:
    """Return the variable of ``data`` for ``part``; raise if its grid or units differ."""
    names = {str(name): name for name in data.data_vars}
    is_the_only = result.from_array and len(names) == 1
    if not is_the_only and part.name not in names:
        raise ValueError(
            f"The modes need the variable {part.name!r}, but the data has {list(names)}."
        )
    array = data[next(iter(names.values())) if is_the_only else names[str(part.name)]]
    if set(array.dims) != {*dims, *part.mean.dims}:
        raise ValueError(
            f"{array.name!r} has the dimensions {array.dims}, but the modes need "
            f"{(*dims, *part.mean.dims)}."
        )
    subject = f"The modes and {array.name!r}"
    remedy = f"data.reindex_like(modes[{part.mean.name!r}], method='nearest')"
    require_aligned(part.mean, array, subject, remedy)
    fitted, given = (each.attrs.get("units") for each in (part.mean, array))
    if units.differ(fitted, given):
        raise ValueError(
            f"The modes were fitted to data in {fitted!r}, but {array.name!r} is in {given!r}. "
            f"Convert its values, and then say so with assign_attrs(units={fitted!r})."
        )
    return array


def _inner_products(
    part: Part, array: xr.DataArray, dims: tuple[Hashable, ...], progress: bool | None
) -> Sums:
    """Read ``array``, and return the sums of ``single_passes.project`` in the scale of the fit."""
    variable = validity.unpacked(array.variable)
    space = [each for each in variable.dims if each not in dims]
    phi = variables.chunked(part.phi.variable, "mode").transpose("mode", *space)
    mean = variables.chunked(part.mean.variable).transpose(*space)
    weight = xr.ones_like(mean, float) * (1 if part.weight is None else part.weight.variable)
    values, messages = holes_as_nan(str(array.name), variables.time_first(variable, dims), dims[-1])
    for message in messages:
        warn(message)
    field = Field(str(array.name), values, invalid=validity.invalid_spans(variable))
    sums = single_passes.project(
        field, da.asarray(phi.data), da.asarray(mean.data), da.asarray(weight.data), progress
    )
    return sums | {"inner": sums["inner"].T / part.scale, "energy": sums["energy"] / part.scale**2}

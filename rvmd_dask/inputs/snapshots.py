"""The user's data, checked and sorted out, with no snapshot read."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.engine.field import Field
from rvmd_dask.inputs import variables
from rvmd_dask.inputs import weights as weighting
from rvmd_dask.inputs.runs import require_in_runs
from rvmd_dask.inputs.time_axis import TimeAxis, time_axis
from rvmd_dask.inputs.time_order import label

UNNAMED = "data"


@dataclass(frozen=True)
class Quantity:
    """One variable to decompose."""

    name: Hashable | None
    variable: xr.Variable
    space: tuple[Hashable, ...]
    weight: xr.Variable | None
    field: Field

    @property
    def is_lazy(self) -> bool:
        return self.variable.chunks is not None


@dataclass(frozen=True)
class Snapshots:
    quantities: list[Quantity]
    time: TimeAxis
    coords: dict[Hashable, xr.Variable]
    multiindexes: dict[Hashable, list[Hashable]]
    is_array: bool

    def with_arrays(self, change: Callable[[da.Array], da.Array]) -> "Snapshots":
        """With other graphs for the same lazy values and weights."""
        quantities = []
        for each in self.quantities:
            weight = each.weight
            if weight is not None and weight.chunks:
                weight = xr.Variable(weight.dims, change(weight.data), weight.attrs)
            field = Field(each.field.name, *map(change, each.field.arrays))
            quantities.append(replace(each, weight=weight, field=field))
        return replace(self, quantities=quantities)

    def describe(self, quantity: Quantity, place: int, time: int | None = None) -> str:
        """The labels of a point, given by its flat index, at a snapshot."""
        shape = quantity.field.data.shape[1:]
        where = dict(
            zip(quantity.space, map(int, np.unravel_index(int(place), shape)), strict=True)
        )
        if time is not None:
            where = {**self._moment(time), **where}
        return ", ".join(self.label(dim, index) for dim, index in where.items()) or "its one point"

    def when(self, snapshot: int) -> str:
        return ", ".join(self.label(dim, index) for dim, index in self._moment(snapshot).items())

    def _moment(self, snapshot: int) -> dict[Hashable, int]:
        indices = map(int, np.unravel_index(snapshot, self.time.shape))
        return dict(zip(self.time.dims, indices, strict=True))

    def label(self, dim: Hashable, index: int) -> str:
        if dim in self.coords:
            return f"{dim}={label(self.coords[dim].values[index])}"
        return f"{dim}={index}"


def as_dataset(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    return data.to_dataset(
        name=UNNAMED if data.name is None or data.name in data.coords else data.name
    )


def without_multiindexes(data: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, list[Hashable]]]:
    """No file format holds a MultiIndex; its levels stay, and their names are returned."""
    levels = {
        dim: list(data.indexes[dim].names)
        for dim in data.dims
        if isinstance(data.indexes.get(dim), pd.MultiIndex)
    }
    return data.reset_index(list(levels)), levels


def snapshots_of(
    data: xr.DataArray | xr.Dataset,
    dim: Hashable | None,
    weights: weighting.Weights,
    time_unit: str | None,
    runs: Hashable | None,
) -> Snapshots:
    is_array = isinstance(data, xr.DataArray)
    dataset = as_dataset(data)
    flat, multiindexes = without_multiindexes(dataset)
    time = time_axis(flat, dim, time_unit, runs)
    if time.dim in multiindexes:
        raise ValueError(
            f"{time.dim!r} is a MultiIndex, whose spacing cannot be checked. Replace it with "
            f"times: data.reset_index({time.dim!r}).assign_coords({time.dim}=...). If it stacks "
            f"several runs, pass runs= after data.unstack({time.dim!r})."
        )
    if is_array and data.dtype.kind in "biufc":
        names = list(dataset.data_vars)
    else:
        names = variables.snapshot_names(dataset, time.dim, weighting.named_in(weights))
    quantities = []
    for name, weight in weighting.resolve(weights, dataset, names, time.dim).items():
        variable = variables.unpacked(dataset[name].variable)
        if not variable.size:
            raise ValueError(f"{name!r} is empty: {dict(variable.sizes)}. Check the selection.")
        if runs is not None:
            require_in_runs(name, variable, weight, runs)
        space = tuple(each for each in variable.dims if each not in time.dims)
        values = variables.time_first(variable, time.dims)
        spread = None if weight is None else weighting.spread(weight, space, values)
        quantities.append(
            Quantity(
                data.name if is_array else name,
                variable,
                space,
                weight,
                Field(str(name), values, spread),
            )
        )
    coords = {name: each.variable for name, each in flat[names].coords.items()}
    return Snapshots(quantities, time, coords, multiindexes, is_array)

"""The user's data, checked and sorted out, with no snapshot read."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.engine.field import Field
from rvmd_dask.inputs import validity, variables
from rvmd_dask.inputs.plain import plain
from rvmd_dask.inputs.selection import NAMED, Selection, select
from rvmd_dask.inputs.space import volumes
from rvmd_dask.inputs.space import weights as weighting
from rvmd_dask.inputs.space.topology import mesh_variables
from rvmd_dask.inputs.time import clocks, forecasts
from rvmd_dask.inputs.time.runs import require_in_runs
from rvmd_dask.inputs.time.time_axis import TimeAxis, time_axis
from rvmd_dask.inputs.time.time_dimension import find_time
from rvmd_dask.inputs.time.time_order import label
from rvmd_dask.options import Weights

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
    selection: Selection
    mesh: dict[Hashable, xr.Variable]

    def with_arrays(self, change: Callable[[da.Array], da.Array]) -> "Snapshots":
        """With other graphs for the same lazy values and weights."""
        quantities = []
        for each in self.quantities:
            weight = each.weight
            if weight is not None and weight.chunks:
                weight = xr.Variable(weight.dims, change(weight.data), weight.attrs)
            field = Field(
                each.field.name, *map(change, each.field.arrays), invalid=each.field.invalid
            )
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
        name = (dim == self.time.dim and self.time.coordinate) or dim
        if name in self.coords:
            return f"{name}={label(self.coords[name].values[index])}"
        return f"{dim}={index}"


def tidied(
    data: xr.DataArray | xr.Dataset, dim: Hashable | None, runs: Hashable | None
) -> tuple[xr.Dataset, Hashable | None]:
    """As a Dataset of NumPy types with its times in one coordinate, and ``dim`` for that."""
    if isinstance(data, xr.DataArray):
        is_nameless = data.name is None or data.name in data.coords
        data = data.to_dataset(name=UNNAMED if is_nameless else data.name)
    data = clocks.without_unwritten_end(plain(data))
    joined = forecasts.in_sequence(data, dim, runs)
    if joined is not data:
        return joined, next(each for each in joined.dims if each not in data.dims)
    return clocks.with_clock(data, dim), dim


def without_multiindexes(data: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, list[Hashable]]]:
    """No file format holds a MultiIndex; its levels stay, and their names are returned."""
    levels = {
        dim: list(data.indexes[dim].names)
        for dim in data.dims
        if isinstance(data.indexes.get(dim), pd.MultiIndex)
    }
    return plain(data.reset_index(list(levels))) if levels else data, levels


def snapshots_of(
    data: xr.DataArray | xr.Dataset,
    dim: Hashable | None,
    weights: Weights,
    time_unit: str | None,
    runs: Hashable | None,
    may_mix_fields: bool,
) -> Snapshots:
    is_array = isinstance(data, xr.DataArray)
    dataset, dim = tidied(data, dim, runs)
    flat, multiindexes = without_multiindexes(dataset)
    if runs is None and (along := find_time(flat, dim)[0]) in multiindexes:
        raise ValueError(
            f"{along!r} is a MultiIndex, whose spacing cannot be checked. If it stacks several "
            f"runs, pass runs= after data.unstack({along!r}). If it only counts the time, in years "
            f"and months for instance, use data.reset_index({along!r})."
        )
    time = time_axis(flat, dim, time_unit, runs)
    named = list(dataset.data_vars) if is_array else data.encoding.get(NAMED, [])
    selection = select(dataset, time.dims, named, weights)
    names, quantities = selection.names, []
    mesh = {n: each for n, each in mesh_variables(flat).items() if time.dim not in each.dims}
    if not may_mix_fields and not isinstance(weights, Mapping):
        volumes.refuse_mixed_fields(names, named, mesh)
    if weights is None:
        selection.notices.extend(volumes.of_grading(flat[names[0]], mesh))
    for name, weight in weighting.resolve(weights, dataset, names, time.dim).items():
        variable = validity.unpacked(dataset[name].variable)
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
                Field(str(name), values, spread, invalid=validity.invalid_in(variable)),
            )
        )
    coords = {name: each.variable for name, each in flat[names].coords.items()}
    return Snapshots(quantities, time, coords, multiindexes, is_array, selection, mesh)

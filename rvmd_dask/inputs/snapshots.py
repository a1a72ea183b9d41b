"""The user's data, interpreted but not yet read: its time, space, fields and missing values."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.common.keywords import ReadOptions
from rvmd_dask.engine.field import Field
from rvmd_dask.inputs import limits, validity, variables
from rvmd_dask.inputs.plain_types import to_numpy_types
from rvmd_dask.inputs.provenance import Provenance
from rvmd_dask.inputs.selection import Selection, select
from rvmd_dask.inputs.space import volumes
from rvmd_dask.inputs.space import weights as weighting
from rvmd_dask.inputs.space.axes import angle_of
from rvmd_dask.inputs.space.topology import mesh_variables
from rvmd_dask.inputs.time import decoding
from rvmd_dask.inputs.time.runs import require_runs, require_variable_in_runs
from rvmd_dask.inputs.time.time_axis import TimeAxis, time_axis
from rvmd_dask.inputs.time.time_dimension import (
    TimeDimension,
    find_forecast_times,
    find_time_dimension,
    oldest_first,
    stack_forecasts,
)
from rvmd_dask.inputs.time.time_order import label

UNNAMED = "data"  # the name given to a DataArray that has no usable one


@dataclass(frozen=True)
class Quantity:
    """One variable to decompose.

    ``variable`` is unpacked and has the user's order of dimensions. ``space`` lists those other
    than time and the runs.
    ``field`` is the engine's view: Dask arrays without labels, with values of shape (T, *space).
    """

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
    """The variables to decompose, with their time axis and all labels that the result needs."""

    quantities: list[Quantity]
    time: TimeAxis
    coords: dict[Hashable, xr.Variable]
    multiindexes: dict[Hashable, list[Hashable]]  # the names of the levels, by dimension
    is_array: bool  # whether the user gave a DataArray
    selection: Selection
    mesh: dict[Hashable, xr.Variable]
    time_dimension: TimeDimension
    provenance: Provenance
    supplementary: list[Quantity]  # variables of zero weight, which take no part in the solve

    @property
    def left_out(self) -> dict[str, str]:
        """Return the reason for each variable that is no field, coordinate or part of the mesh."""
        static = [name for name in self.selection.static if name not in self.mesh | self.coords]
        return self.passed_over | dict.fromkeys(map(str, static), "does not vary in time")

    @property
    def passed_over(self) -> dict[str, str]:
        """Return why each variable that could have been taken for a field is left out."""
        return self.provenance.passed_over | self.selection.passed_over

    def with_arrays(self, change: Callable[[da.Array], da.Array]) -> "Snapshots":
        """Return a copy with ``change`` applied to the Dask arrays of the decomposed variables.

        ``change`` must keep the values and weights, and only give them another graph.
        """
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
        """Label a point by its flat index, at the snapshot ``time`` if given: "time=2, x=0.5"."""
        shape = quantity.field.data.shape[1:]
        where = dict(
            zip(quantity.space, map(int, np.unravel_index(int(place), shape)), strict=True)
        )
        if time is not None:
            where = {**self._time_indices(time), **where}
        return ", ".join(self.label(dim, index) for dim, index in where.items()) or "its one point"

    def when(self, snapshot: int) -> str:
        """Label a snapshot by its index among all runs: "member=2, time=90"."""
        return ", ".join(
            self.label(dim, index) for dim, index in self._time_indices(snapshot).items()
        )

    def _time_indices(self, snapshot: int) -> dict[Hashable, int]:
        indices = map(int, np.unravel_index(snapshot, self.time.shape))
        return dict(zip(self.time.dims, indices, strict=True))

    def label(self, dim: Hashable, index: int) -> str:
        """Label one position along a dimension, by its coordinate if it has one."""
        name = (dim == self.time.dim and self.time.coordinate) or dim
        if name in self.coords:
            return f"{name}={label(self.coords[name].values[index])}"
        return f"{dim}={index}"


def normalise_dataset(
    data: xr.DataArray | xr.Dataset, dim: Hashable | None, runs: Hashable | None
) -> tuple[xr.Dataset, TimeDimension]:
    """Return the data as a Dataset of NumPy types, and its time dimension.

    The times are decoded into one coordinate, forecasts are stacked, and ages run from the oldest.
    """
    if isinstance(data, xr.DataArray):
        is_nameless = data.name is None or data.name in data.coords
        data = data.to_dataset(name=UNNAMED if is_nameless else data.name)
    data = decoding.without_unwritten_end(to_numpy_types(data))
    if (valid_time := find_forecast_times(data, dim, runs)) is not None:
        data = stack_forecasts(data, valid_time)
    if runs is not None:
        require_runs(data, runs, dim)
    if valid_time is not None:
        return data, TimeDimension(valid_time, valid_time, "forecasts, by their start and step")
    data, time_dimension = find_time_dimension(data, dim, runs)
    return oldest_first(data, time_dimension), time_dimension


def without_multiindexes(data: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, list[Hashable]]]:
    """Replace each MultiIndex by its levels, and return their names too, by dimension.

    No file format can store a MultiIndex.
    """
    levels = {
        dim: list(data.indexes[dim].names)
        for dim in data.dims
        if isinstance(data.indexes.get(dim), pd.MultiIndex)
    }
    return to_numpy_types(data.reset_index(list(levels))) if levels else data, levels


def build_snapshots(data: xr.DataArray | xr.Dataset, options: ReadOptions) -> Snapshots:
    """Interpret and check the user's data, without reading its fields."""
    weights, runs = options.weights, options.runs
    is_array = isinstance(data, xr.DataArray)
    dataset, time_dimension = normalise_dataset(data, options.dim, runs)
    flat, multiindexes = without_multiindexes(dataset)
    if runs is None and (along := time_dimension.dim) in multiindexes:
        raise ValueError(
            f"{along!r} is a MultiIndex, whose spacing cannot be checked. If it stacks several "
            f"runs, pass runs= after data.unstack({along!r}). If it only counts the time, in years "
            f"and months for instance, use data.reset_index({along!r})."
        )
    time = time_axis(flat, time_dimension, options.time_unit, runs)
    provenance = Provenance.of(data)
    named = [*dataset.data_vars] if is_array else [*provenance.named]
    selection = select(dataset, time.dims, named, weights)
    names = selection.names
    mesh = {n: each for n, each in mesh_variables(flat).items() if time.dim not in each.dims}
    if not options.standardize and not isinstance(weights, Mapping):
        volumes.refuse_mixed_fields(names, named, mesh)
    if weights is None:
        selection.notices.extend(volumes.grading_notices(flat[names[0]], mesh))
    quantities = []
    for name, weight in weighting.resolve(weights, dataset, names, time.dim).items():
        variable = validity.unpacked(dataset[name].variable)
        if not variable.size:
            raise ValueError(f"{name!r} is empty: {dict(variable.sizes)}. Check the selection.")
        if runs is not None:
            require_variable_in_runs(name, variable, weight, runs)
        space = tuple(each for each in variable.dims if each not in time.dims)
        limits.require_array(repr(name), variable.shape, variable.dtype.itemsize)
        values = variables.time_first(variable, time.dims)
        limits.require(repr(name), math.prod(values.numblocks), limits.MAX_CHUNKS, "chunks")
        point_weights = None if weight is None else weighting.broadcast_like(weight, space, values)
        quantities.append(
            Quantity(
                data.name if is_array else name,
                variable,
                space,
                weight,
                Field(str(name), values, point_weights, invalid=validity.invalid_spans(variable)),
            )
        )
    # Unless a file lists them as coordinates, a latitude and a longitude come as plain variables.
    angles = [
        n for n in selection.static if n in flat and angle_of(n, flat[n].attrs) and n not in mesh
    ]
    coords = {name: each.variable for name, each in flat.set_coords(angles)[names].coords.items()}
    decomposed = [each for each in quantities if not weighting.is_zero(each.weight)]
    others = [each for each in quantities if weighting.is_zero(each.weight)]
    return Snapshots(
        decomposed,
        time,
        coords,
        multiindexes,
        is_array,
        selection,
        mesh,
        time_dimension,
        provenance,
        others,
    )

"""Spatial weights, matched to each variable by dimension name and label."""

from collections.abc import Hashable, Mapping
from numbers import Real

import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.common.keywords import Weights
from rvmd_dask.inputs.plain_types import to_numpy_types
from rvmd_dask.inputs.space import axes
from rvmd_dask.inputs.space.volumes import VOLUME, cell_volumes
from rvmd_dask.inputs.variables import chunked

# A weight may be negative by this share of the largest: cos(90°) is -4e-8 in single precision.
NEGATIVE_ROUNDING = 1e-6

_WEIGHT = "<weight>"


def weight_variables(weights: Weights) -> list[str]:
    """Return the names of the variables that serve as weights, and so are not decomposed."""
    given = weights.values() if isinstance(weights, Mapping) else [weights]
    return [each for each in given if isinstance(each, str)]


def resolve(
    weights: Weights, data: xr.Dataset, names: list[Hashable], dim: Hashable
) -> dict[Hashable, xr.Variable | None]:
    """Return the checked weight of each variable, with only the dimensions along which it varies.

    ``dim`` is the time dimension. Some variables may have a weight of zero, but not all.
    """
    if weights is None:
        return dict.fromkeys(names)
    if not isinstance(weights, Mapping):
        weights = dict.fromkeys(names, weights)
    if set(weights) != set(names):
        raise ValueError(
            f"weights has entries for {list(weights)}, but the variables are {names}. "
            "Give one for each; a plain 1 leaves a variable unweighted."
        )
    found = {name: _look_up(weights[name], data, name, dim) for name in names}
    may_be_zero = not all(is_zero(each.variable) for each in found.values())
    return {name: _validated(each, data[name], dim, may_be_zero) for name, each in found.items()}


def is_zero(weight: xr.Variable | None) -> bool:
    """Return whether a weight is in memory and zero everywhere."""
    return weight is not None and weight.chunks is None and bool((weight.values == 0).all())


def _look_up(weight: object, data: xr.Dataset, name: Hashable, time: Hashable) -> xr.DataArray:
    """Turn a DataArray, a number, a variable's name, "volume" or "coslat" into a DataArray."""
    if isinstance(weight, xr.DataArray):
        return to_numpy_types(weight.to_dataset(name=_WEIGHT))[_WEIGHT]
    if isinstance(weight, Real):
        return xr.DataArray(float(weight))
    if not isinstance(weight, str):
        raise ValueError(
            f"Weights of type {type(weight).__name__} have no dimension names. Wrap them: "
            "xr.DataArray(weights, dims=[...])."
        )
    if weight == VOLUME:
        return cell_volumes(data, name, time)
    if weight in data.variables:
        return data[weight]
    if weight == "coslat":
        return np.cos(np.deg2rad(_latitude(data[name]).astype(float)))  # type: ignore[return-value]
    raise ValueError(
        f"weights={weight!r} is not 'coslat', 'volume' or one of {list(data.variables)}. If "
        "selecting variables dropped it, pass the DataArray itself."
    )


def _latitude(array: xr.DataArray) -> xr.DataArray:
    """Return the one latitude of an array, and raise if there is none in degrees, or several.

    Among several, prefer a dimension, then one with CF attributes, then one named lat or latitude.
    """
    found = [name for name, each in array.coords.items() if axes.angle_of(name, each.attrs) == "y"]
    found = [name for name in found if name in array.dims] or found
    found = [name for name in found if axes.angle_of(None, array[name].attrs)] or found
    found = [name for name in found if str(name).lower() in ("lat", "latitude")] or found
    if len(found) != 1 or "rad" in str(array[found[0]].attrs.get("units", "")):
        raise ValueError(
            f"weights='coslat' needs one latitude in degrees, but {array.name!r} has "
            f"{found or 'none'} among {list(array.coords)}. Pass the weights as a DataArray."
        )
    return array[found[0]]


def _validated(
    weight: xr.DataArray, array: xr.DataArray, dim: Hashable, may_be_zero: bool
) -> xr.Variable:
    """Return a weight as a Variable, and raise if it does not suit the array.

    The values of a lazy weight are checked later, during the read.
    """
    who = f"The weights of {array.name!r}"
    if dim in weight.dims:
        raise ValueError(f"{who} vary along {dim!r}. Pick one time: weights.isel({{{dim!r}: 0}}).")
    if extra := [each for each in weight.dims if each not in array.dims]:
        raise ValueError(
            f"{who} have the dimensions {extra}, which it lacks. Rename them, or give each "
            "variable its own: weights={name: ...}."
        )
    if weight.dtype.kind not in "biuf":
        raise ValueError(f"{who} must be real numbers, not {weight.dtype}.")
    require_aligned(weight, array, who, "weights.reindex_like(data, method='nearest')")
    values = weight.variable
    if values.chunks is None and not (may_be_zero and is_zero(values)):
        finite = values.values[np.isfinite(values.values)].astype(float)
        if not finite.any() or finite.min() < -NEGATIVE_ROUNDING * finite.max():
            raise ValueError(
                f"{who} are negative (as low as {finite.min(initial=0):g}) or nowhere positive. "
                "Use cell areas, volumes or masses; weights.clip(0) leaves negative ones out."
            )
    return values


def require_aligned(given: xr.DataArray, wanted: xr.DataArray, who: str, remedy: str) -> None:
    """Raise unless ``given`` has the sizes and labels of ``wanted`` along all its dimensions.

    Unlike xarray's arithmetic, this never settles for the labels that both have.
    ``who`` is the subject of the message, and the last argument the call that it suggests.
    """
    for dim in given.dims:
        labelled = dim in given.coords and dim in wanted.coords
        if given.sizes[dim] != wanted.sizes[dim] or (
            labelled and not np.array_equal(given[dim].values, wanted[dim].values)
        ):
            raise ValueError(
                f"{who} do not align along {dim!r}: the labels differ in value, order or number "
                f"({given.sizes[dim]} against {wanted.sizes[dim]}). If the grid is the same, "
                f"use {remedy}."
            )


def broadcast_like(weight: xr.Variable, dims: tuple[Hashable, ...], like: da.Array) -> da.Array:
    """Broadcast a weight lazily to the points of ``like``, whose dimensions are (time, *dims)."""
    transposed = chunked(weight).transpose(*(dim for dim in dims if dim in weight.dims))
    array = da.asarray(transposed.data)[
        tuple(slice(None) if d in weight.dims else None for d in dims)
    ]
    chunks = [
        mine if dim in weight.dims else theirs
        for dim, mine, theirs in zip(dims, array.chunks, like.chunks[1:], strict=True)
    ]
    return da.broadcast_to(array, like.shape[1:], chunks=tuple(chunks))

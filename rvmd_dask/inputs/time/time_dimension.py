"""Finding which dimension is time, and which coordinate tells the times."""

from collections.abc import Hashable

import xarray as xr

TIME_NAMES = {"time", "times", "t", "valid_time", "xtime", "time_counter", "snapshot", "snapshots"}
DECODED = "times_from"  # the attribute of a coordinate that we made from the one that it names
_WEAKER_NAMES = {"step", "timestep", "time_step", "frame", "date"}


def holds_dates(coordinate: xr.DataArray | xr.Variable) -> bool:
    if coordinate.dtype.kind == "O" and coordinate.size:
        return hasattr(coordinate.values.flat[0], "calendar")
    return coordinate.dtype.kind == "M"


def is_marked(coordinate: xr.DataArray) -> bool:
    """Whether its type or its CF attributes say that it is time."""
    attrs = {name: str(value).lower() for name, value in coordinate.attrs.items()}
    return (
        holds_dates(coordinate)
        or coordinate.dtype.kind == "m"
        or attrs.get("axis") == "t"
        or attrs.get("standard_name") == "time"
        or " since " in attrs.get("units", "")
        or DECODED in attrs
    )


def _is_named(name: Hashable) -> bool:
    return str(name).lower() in TIME_NAMES


def _along(data: xr.Dataset, dim: Hashable) -> list[Hashable]:
    return [name for name, coordinate in data.coords.items() if coordinate.dims == (dim,)]


def find_time(data: xr.Dataset, dim: Hashable | None) -> tuple[Hashable, Hashable | None]:
    """Return the time dimension and the coordinate that holds the times, if one does."""
    if dim is None:
        dim = _guess(data)
    if dim not in data.dims:
        if dim in data.coords and data[dim].ndim == 1:
            return data[dim].dims[0], dim
        raise ValueError(f"There is no dimension {dim!r}. Choose dim from {_listed(data)}.")
    if decoded := [name for name in _along(data, dim) if DECODED in data[name].attrs]:
        return dim, decoded[0]
    if dim in data.coords and (is_marked(data[dim]) or str(dim).lower() in ("time", "t")):
        return dim, dim
    others = [name for name in _along(data, dim) if name != dim]
    clocks = [name for name in others if _is_named(name)]
    clocks = clocks or [name for name in others if is_marked(data[name]) and dim not in data.coords]
    if len(clocks) > 1:
        raise ValueError(f"Each of {clocks} could hold the times. Name one with dim=.")
    return dim, clocks[0] if clocks else dim if dim in data.coords else None


def _guess(data: xr.Dataset) -> Hashable:
    dims = [dim for dim, size in data.sizes.items() if size > 1] or list(data.dims)
    tiers = (
        [d for d in dims if _is_named(d) or (d in data.coords and is_marked(data[d]))],
        [d for d in dims if any(_is_named(c) or is_marked(data[c]) for c in _along(data, d))],
        [d for d in data.dims if _is_named(d)],
        [d for d in dims if str(d).lower() in _WEAKER_NAMES],
        list(data.dims),
    )
    candidates = next((tier for tier in tiers if tier), [])
    if len(candidates) != 1:
        raise ValueError(
            f"Cannot tell which dimension is time. Pass dim= (--dim) with one of {_listed(data)}."
        )
    return candidates[0]


def _listed(data: xr.Dataset) -> str:
    return ", ".join(f"{dim!r} ({size})" for dim, size in data.sizes.items()) or "none"

"""A description of how the data is interpreted, for ``rvmd inspect``, the plan and the result."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from rvmd_dask.inputs import validity
from rvmd_dask.inputs.snapshots import Quantity, Snapshots
from rvmd_dask.inputs.space import axes
from rvmd_dask.inputs.space.mesh import locate_on_mesh
from rvmd_dask.inputs.time.time_order import label

_SPACINGS = {"even": "", "gaps": ", with gaps", "uneven": " as a rule, but uneven"}


def describe_input(snapshots: Snapshots) -> dict[str, str]:
    """Return a text for each topic, such as "time". Any evidence follows a semicolon."""
    source, quantities = snapshots.provenance, snapshots.quantities
    kind = "DataArray" if snapshots.is_array else "Dataset"
    one_per_space = {each.space: each for each in quantities}.values()
    spaces = dict.fromkeys(_describe_space(snapshots, each) for each in one_per_space)
    missing = ["NaN", source.missing]
    for each in quantities:
        missing += validity.missing_value_rules(each.variable)
    supplementary = [f"{_describe_field(each)} by regression" for each in snapshots.supplementary]
    return {
        "format": source.format or f"an xarray {kind}",
        "time": _describe_time(snapshots),
        "space": _with_reason(" and ".join(spaces), source.space),
        "fields": join_truncated([*map(_describe_field, quantities), *supplementary]),
        "missing": join_truncated(list(dict.fromkeys(filter(None, missing)))),
        "left out": join_truncated([f"{n} ({why})" for n, why in snapshots.left_out.items()])
        or "nothing",
        "size": _describe_size(quantities),
    }


def as_text(topics: dict[str, str]) -> str:
    """Format the topics as a table of two columns."""
    return "\n".join(f"{topic:<9}{text}" for topic, text in topics.items())


def summarise_input(snapshots: Snapshots) -> str:
    """Summarise the format, the fields, the space and the time in two lines."""
    topics = describe_input(snapshots)
    names = join_truncated([each.field.name for each in snapshots.quantities])
    space = _describe_space(snapshots, snapshots.quantities[0])
    return f"Read {topics['format']}: {names}, over {space}.\nTime: {topics['time']}."


def join_truncated(entries: list[str], most: int = 12) -> str:
    """Join the first ``most`` entries with commas, and count the rest."""
    rest = f", and {len(entries) - most} more" if len(entries) > most else ""
    return ", ".join(entries[:most]) + rest


def _with_reason(text: str, reason: str) -> str:
    return f"{text}; {reason}" if reason else text


def _describe_time(snapshots: Snapshots) -> str:
    time = snapshots.time
    count = f"{len(time.positions)} snapshots"
    if time.run_dim is not None:
        count = f"{time.runs} runs along {time.run_dim!r} of {count}"
    text = f"{count} along {time.dim!r}, without times"
    if time.coordinate is not None:
        ends = snapshots.coords[time.coordinate].values[[0, -1]]
        first, last = (f"{end:.10g}" if ends.dtype == float else label(end) for end in ends)
        unit = "" if time.unit == "unit of time" else f" {time.unit}"
        step = f"step {time.step:.6g}{unit}{_SPACINGS[time.spacing]}"
        text = f"{count}, {time.coordinate}={first} to {last}, {step}"
    return _with_reason(text, snapshots.provenance.time or snapshots.time_dimension.reason)


def _describe_space(snapshots: Snapshots, quantity: Quantity) -> str:
    sizes = {dim: quantity.variable.sizes[dim] for dim in quantity.space}
    coords = {n: each for n, each in snapshots.coords.items() if set(each.dims) <= sizes.keys()}
    blank = xr.DataArray(np.broadcast_to(0, tuple(sizes.values())), coords, tuple(sizes))
    lines = {dim: size for dim, size in sizes.items() if not axes.is_component(blank, dim)}
    shape = " × ".join(f"{dim} ({size})" for dim, size in lines.items()) or "one point"
    if place := locate_on_mesh(blank, snapshots.mesh):
        return f"{shape} of a mesh of {len(place.mesh.types)} cells"
    positions = [name for name, c in coords.items() if c.dims and axes.axis_of(name, c.attrs)]
    described_axes = [_describe_axis(name, coords[name]) for name in positions]
    others = [each for each in described_axes if each not in sizes]
    text = f"a grid, {shape}" if len(lines) > 1 else shape
    return f"{text}, with {', '.join(others)}" if others else text


def _describe_axis(name: Hashable, coordinate: xr.Variable) -> str:
    """Return a coordinate's name, and add that it is a latitude or longitude if that is hidden."""
    angle = {"x": "longitude", "y": "latitude", None: ""}[axes.angle_of(name, coordinate.attrs)]
    return str(name) if angle[:3] in str(name).lower() else f"{name} as {angle}"


def _describe_field(quantity: Quantity) -> str:
    variable = quantity.variable
    facts = [str(variable.dtype), str(variable.attrs.get("units", ""))]
    facts += [f"{n} components" for dim, n in variable.sizes.items() if str(dim).startswith("comp")]
    return f"{quantity.field.name} ({', '.join(filter(None, facts))})"


def _describe_size(quantities: list[Quantity]) -> str:
    size = format_bytes(sum(int(each.field.data.nbytes) for each in quantities))
    lazy = [each.variable for each in quantities if each.is_lazy]
    if not lazy:
        return f"{size}, in memory"
    count = sum(math.prod(each.data.numblocks) for each in lazy)
    largest = max(lazy, key=lambda each: math.prod(each.data.chunksize))
    shape = " × ".join(f"{dim} ({max(sizes)})" for dim, sizes in largest.chunksizes.items())
    return f"{size}, in {count} chunk(s) of up to {shape}"

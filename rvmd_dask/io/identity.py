"""The identity of the input data, by which a checkpoint refuses any other data."""

import hashlib
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.source import Source
from rvmd_dask.inputs.snapshots import Quantity, Snapshots
from rvmd_dask.io import fingerprint

_MAX_BYTES_TO_HASH_WHOLE = 2**28

# For each variable, each sampled chunk and each axis: [start, stop]. Lists, since it is JSON.
Samples = dict[str, list[list[list[int]]]]


def describe(snapshots: Snapshots) -> dict[str, Any]:
    """Return the names, shapes, types and digests of labels, without reading a snapshot."""
    quantities, time = snapshots.quantities, snapshots.time
    dims = {dim for each in quantities for dim in each.variable.dims} | {time.coordinate}
    return {
        "variables": [each.field.name for each in quantities],
        "dimensions": [list(map(str, (time.dim, *each.space))) for each in quantities],
        "runs": None if time.run_dim is None else str(time.run_dim),
        "shapes": [list(each.field.data.shape) for each in quantities],
        "data types": [each.field.data.dtype.name for each in quantities],
        "coordinates": {str(n): _digest(c) for n, c in snapshots.coords.items() if n in dims},
        "weights": [_describe_weight(each.weight) for each in quantities],
    }


def _describe_weight(weight: xr.Variable | None) -> list[str] | None:
    """Return the dimensions and a digest. Lazy weights are hashed by ``sampled`` instead."""
    if weight is None:
        return None
    return [*map(str, weight.dims), "lazy" if weight.chunks else _digest(weight)]


def _digest(variable: xr.Variable) -> str:
    values = variable.values
    if values.dtype.kind in "biuf":
        return fingerprint.digest(np.atleast_1d(values).astype(float))
    text = np.datetime_as_string(values, "ns") if values.dtype.kind == "M" else values
    return hashlib.sha256("\n".join(map(str, text.flat)).encode()).hexdigest()


def choose_samples(snapshots: Snapshots) -> Samples:
    """Choose the chunks to hash: all of a small variable in memory, and otherwise up to three."""

    def all_slices(quantity: Quantity) -> list[tiling.Slices]:
        data = quantity.field.data
        is_small = not quantity.is_lazy and data.nbytes <= _MAX_BYTES_TO_HASH_WHOLE
        return tiling.all_slices(data.chunks) if is_small else fingerprint.sample(data.chunks)

    return {
        each.field.name: [
            [[span.start, span.stop] for span in slices] for slices in all_slices(each)
        ]
        for each in snapshots.quantities
    }


def sample_digests(samples: Samples, sources: dict[str, list[Source]]) -> dict[str, list[str]]:
    """Return the digests of the values, and then of the weights, in each variable's samples.

    ``sources`` lists for each variable the source of its values, and then those of its weights.
    """
    digests = {}
    for name, bounds in samples.items():
        all_slices = [tuple(slice(*ends) for ends in slices) for slices in bounds]
        values, *weights = sources[name]
        digests[name] = fingerprint.digests(values, all_slices)
        for source in weights:
            digests[name] += fingerprint.digests(source, [slices[1:] for slices in all_slices])
    return digests

"""The coefficients of other snapshots on given modes."""

from collections.abc import Hashable
from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.engine import cluster, projection
from rvmd_dask.engine.field import Field
from rvmd_dask.inputs import variables
from rvmd_dask.inputs.snapshots import as_dataset, without_multiindexes
from rvmd_dask.inputs.time_axis import label, time_axis
from rvmd_dask.inputs.weights import require_aligned
from rvmd_dask.results.result import Part, Result
from rvmd_dask.solver.basis import NYQUIST
from rvmd_dask.solver.sampling import Sampling


def project(result: Result, data: xr.DataArray | xr.Dataset, progress: bool | None) -> xr.DataArray:
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise ValueError(f"project needs a DataArray or Dataset, not {type(data).__name__}.")
    result.require_all_parts()
    dataset, _ = without_multiindexes(as_dataset(data))
    clock = result.attrs.get("time_coordinate", result.dim)
    known = clock in dataset.dims or clock in dataset.coords
    time = time_axis(dataset, clock if known else None, result.unit)
    frequency = result.frequency * time.step
    if frequency.max() > NYQUIST * (1 + 1e-6):
        raise ValueError(
            f"A step of {time.step:g} cannot resolve a mode at {result.frequency.max():g} "
            f"{result.frequency_units}. Select slower modes."
        )
    arrays = [(part, _counterpart(result, part, dataset, time.dim)) for part in result.parts]
    if client := cluster.active_client():
        cluster.check_installation(client)
    fill = result.attrs["missing"] == "mean"
    inner = sum(_inner_products(*pair, time.dim, fill, progress) for pair in arrays)
    if len(gaps := np.flatnonzero(np.isnan(inner).any(axis=0))):
        raise ValueError(
            f"{len(gaps)} snapshot(s) have NaN or infinite values where the modes have data, "
            f"first {time.dim}={label(dataset[time.dim].values[gaps[0]])}. Fill them, for "
            "instance with data.fillna(modes.time_mean)."
        )
    # The same bandwidth in the user's units, whatever the new step.
    alpha = result.alpha * (result.attrs["time_step"] / time.step) ** 2
    sampling = Sampling.of(time.length, result.attrs["boundary"])
    problem = replace(result.settings, alpha=alpha).problem(sampling)
    c = problem.best_coefficients(np.conj(inner), result.overlap, frequency)
    coords = {name: each for name, each in dataset.coords.items() if each.dims == (time.dim,)}
    return xr.DataArray(
        c.conj().T,
        {**coords, "mode": result.labels},
        (time.dim, "mode"),
        "coefficient",
        result.dataset["coefficient"].attrs,
    )


def _counterpart(result: Result, part: Part, data: xr.Dataset, dim: Hashable) -> xr.DataArray:
    names = {str(name): name for name in data.data_vars}
    is_the_only = result.from_array and len(names) == 1
    if not is_the_only and part.name not in names:
        raise ValueError(
            f"The modes need the variable {part.name!r}, but the data has {list(names)}."
        )
    array = data[next(iter(names.values())) if is_the_only else names[str(part.name)]]
    if set(array.dims) != {dim, *part.mean.dims}:
        raise ValueError(
            f"{array.name!r} has the dimensions {array.dims}, but the modes need "
            f"{(dim, *part.mean.dims)}."
        )
    who = f"The modes and {array.name!r}"
    require_aligned(part.mean, array, who, "data.reindex_like(modes.time_mean, method='nearest')")
    return array


def _inner_products(
    part: Part, array: xr.DataArray, dim: Hashable, fill: bool, progress: bool | None
) -> np.ndarray:
    variable = variables.unpacked(array.variable)
    space = [each for each in variable.dims if each != dim]
    probes = variables.chunked(part.phi.variable, whole="mode").conj() / part.scale
    if part.weight is not None:
        probes = probes * part.weight.variable
    mean = variables.chunked(part.mean.variable).transpose(*space)
    return projection.project(
        Field(str(array.name), variables.time_first(variable, dim)),
        da.asarray(probes.transpose("mode", *space).data),
        da.asarray(mean.data),
        fill,
        progress,
    )

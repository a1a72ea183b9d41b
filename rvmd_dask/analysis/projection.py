"""The coefficients of other snapshots on given modes."""

import functools
from collections.abc import Hashable

import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask.analysis.oscillations import mixtures
from rvmd_dask.engine import resources
from rvmd_dask.engine.field import Field
from rvmd_dask.engine.phi import inner_products
from rvmd_dask.engine.sums import gaps, kernels
from rvmd_dask.inputs import validity, variables
from rvmd_dask.inputs.snapshots import tidied, without_multiindexes
from rvmd_dask.inputs.space.weights import require_aligned
from rvmd_dask.inputs.time.time_axis import time_axis
from rvmd_dask.results.result import Part, Result
from rvmd_dask.results.series import estimates, over_time
from rvmd_dask.solver.descending.separation import INDEPENDENT
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.modes import square_roots
from rvmd_dask.solver.problem.sampling import Sampling


def project(result: Result, data: xr.DataArray | xr.Dataset, progress: bool | None) -> xr.DataArray:
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise ValueError(f"project needs a DataArray or Dataset, not {type(data).__name__}.")
    result.require_all_parts()
    runs = result.attrs.get("run_dim")
    runs = runs if runs in data.dims else None
    known = [name for name in (result.clock, result.dim) if name in [*data.dims, *data.coords]]
    dataset, clock = tidied(data, known[0] if known else None, runs)
    dataset, _ = without_multiindexes(dataset)
    time = time_axis(dataset, clock, result.unit, runs)
    frequency = result.frequency * time.step
    if frequency.max() > NYQUIST * (1 + 1e-6):
        raise ValueError(
            f"A step of {time.step:g} cannot resolve a mode at {result.frequency.max():g} "
            f"{result.frequency_units}. Select slower modes."
        )
    arrays = [(part, _counterpart(result, part, dataset, time.dims)) for part in result.parts]
    if client := resources.active_client():
        resources.check_installation(client)
    sums = functools.reduce(
        kernels.add, (_inner_products(*pair, time.dims, progress) for pair in arrays)
    )
    if (lost := sums["seen"] == 0).all():
        raise ValueError("The data has no value at any point where the modes have one.")
    overlap = result.overlap
    if "unseen" in sums and result.attrs["missing"] != "mean":
        overlap = overlap - gaps.unpacked(sums["unseen"])
    alpha, centres = result.alpha_at(time.step), result.centres * time.step
    boundary = None if time.spacing == "uneven" else result.attrs["boundary"]
    problem = result.settings.problem(time.sampling(boundary, lost), alpha)
    b = sums["inner"].conj() * problem.sampling.roots
    shared = _on_the_same_patterns(result)
    for rows, rank in shared:  # the fit had one copy of each φ, and copies share the penalty
        alpha[rows] *= len(rows) / rank
    amplitudes = problem.best_coefficients(b, overlap, centres, alpha)
    for rows, _ in shared:
        amplitudes[rows] = _by_wave(result, rows, problem.sampling, amplitudes[rows])
    c = estimates(amplitudes, problem.sampling, time)
    coords = {n: c for n, c in dataset.coords.items() if c.dims and set(c.dims) <= set(time.dims)}
    labelled = over_time(c.conj(), time, result.dataset["coefficient"].attrs)
    return xr.DataArray(labelled, {**coords, "mode": result.labels}, name="coefficient")


def _on_the_same_patterns(result: Result) -> list[tuple[np.ndarray, int]]:
    """Return the rows and the rank of each set of waves that share a filter and repeat their φ."""
    found = []
    if result.has_own_filters and not np.iscomplexobj(result.coefficient):
        for centre in np.unique(result.centres):
            rows = np.flatnonzero((result.centres == centre) & (result.shares > 0))
            rank = np.linalg.matrix_rank(result.overlap[np.ix_(rows, rows)], INDEPENDENT**2)
            found += [(rows, int(rank))] if rank < len(rows) else []
    return found


def _by_wave(
    result: Result, rows: np.ndarray, sampling: Sampling, amplitudes: np.ndarray
) -> np.ndarray:
    """Split the sum of those modes among their complex patterns, which real φ cannot tell apart.

    ``amplitudes`` has the shape (n_rows, N), and so has the result.
    """
    members, weights = mixtures(result)
    is_own = np.isin(members[:, 0], rows)
    waves = np.einsum("rwm,wm->rw", rows[:, None, None] == members[is_own], weights[is_own].conj())
    root = square_roots(result.overlap[np.ix_(rows, rows)])[0]
    signal = root @ (amplitudes + 1j * sampling.quadrature(amplitudes))
    return (waves @ np.linalg.lstsq(root @ waves, signal)[0]).real


def _counterpart(
    result: Result, part: Part, data: xr.Dataset, dims: tuple[Hashable, ...]
) -> xr.DataArray:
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
    who = f"The modes and {array.name!r}"
    cure = f"data.reindex_like(modes[{part.mean.name!r}], method='nearest')"
    require_aligned(part.mean, array, who, cure)
    return array


def _inner_products(
    part: Part, array: xr.DataArray, dims: tuple[Hashable, ...], progress: bool | None
) -> kernels.Sums:
    variable = validity.unpacked(array.variable)
    space = [each for each in variable.dims if each not in dims]
    phi = variables.chunked(part.phi.variable, "mode").transpose("mode", *space)
    mean = variables.chunked(part.mean.variable).transpose(*space)
    weight = xr.ones_like(mean, float) * (1 if part.weight is None else part.weight.variable)
    field = Field(
        str(array.name), variables.time_first(variable, dims), invalid=validity.invalid_in(variable)
    )
    sums = inner_products.project(
        field, da.asarray(phi.data), da.asarray(mean.data), da.asarray(weight.data), progress
    )
    return sums | {"inner": sums["inner"] / part.scale}

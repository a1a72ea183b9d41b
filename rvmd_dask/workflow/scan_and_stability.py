"""The inputs and the labelled outputs of the parameter scan and of the stability check."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common.keywords import AUTO, SolveOptions
from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.results import storable
from rvmd_dask.results.assemble import ResultBuilder
from rvmd_dask.results.result import Result
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.solve import Run
from rvmd_dask.workflow.solver_settings import SolveRequest, make_request


def scan_requests(
    time: TimeAxis, boundary: str | None, n_modes: Any, options: SolveOptions
) -> list[list[SolveRequest]]:
    """Return the checked requests, with one row per filter and one column per number of modes."""
    return [
        [
            make_request(time, boundary, count, replace(options, alpha=alpha, bandwidth=width))
            for count in _scan_values("n_modes", n_modes)
        ]
        for alpha in _scan_values("alpha", options.alpha)
        for width in _scan_values("bandwidth", options.bandwidth)
    ]


def _scan_values(name: str, given: Any) -> list[Any]:
    """Return one value or a list of distinct ones as a list, or raise."""
    values = np.atleast_1d(given).tolist()
    if len(values) > 1 and AUTO in values:
        raise ValueError(f"{name} must be numbers, or 'auto' alone, not {given!r}.")
    if not values or np.ndim(given) > 1 or len(set(values)) < len(values):
        raise ValueError(f"{name} must be one value or a list of distinct ones, not {given!r}.")
    return list(values)


def summarise_run(builder: ResultBuilder, run: Run) -> xr.Dataset:
    """Return the frequencies, the energies and the outcome of one solve of a scan."""
    modes = run.modes[run.modes.order]
    outcome = {
        "objective": run.objective[-1],
        "energy_captured": modes.captured,
        "sweeps": len(run.change),
        "converged": run.converged,
    }
    return xr.Dataset({**builder.summary(modes), **outcome}, {"mode": np.arange(1, len(modes) + 1)})


def scan_dataset(
    builder: ResultBuilder, grid: list[list[SolveRequest]], summaries: list[xr.Dataset]
) -> xr.Dataset:
    """Join the ``summaries``, which follow ``grid`` row by row, over ``alpha`` and ``n_modes``."""
    time, width = builder.snapshots.time, len(grid[0])
    rows = [summaries[start : start + width] for start in range(0, len(summaries), width)]
    alphas = [row[0].settings.alpha for row in grid]
    widths = [bandwidth_of(alpha) / time.step for alpha in alphas]
    scan = xr.concat(
        [xr.concat(row, "n_modes", join="outer") for row in rows], "alpha", join="outer"
    )
    shared = {name: value for name, value in grid[0][0].attrs.items() if name != "init_frequencies"}
    return scan.assign_coords(
        alpha=alphas,
        n_modes=[request.settings.n_modes for request in grid[0]],
        bandwidth=("alpha", widths, {"units": time.frequency_units}),
    ).assign_attrs(storable.attributes({**builder.attrs, **shared, "data_energy": builder.energy}))


def solver_projections(builder: ResultBuilder, result: Result) -> np.ndarray:
    """Return the projections b = Qᴴ W φ of a result as (K, T), in the solver's scaling.

    Raise unless the result comes from the data and the time unit of ``builder``.
    """
    roots = builder.record.sampling.sqrt_weights
    theirs, ours = result.series("snapshot_energy"), np.nan_to_num(builder.snapshot_energy)
    atol = 1e-9 * ours.max()
    if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=1e-6, atol=atol):
        raise ValueError(
            "These modes come from other data, weights or settings. Prepare the data as it was "
            "prepared for them."
        )
    if result.unit != builder.snapshots.time.unit:
        raise ValueError(
            f"These modes use another time unit. Prepare with time_unit={result.unit!r}."
        )
    return result.series("projection").conj() * roots / np.sqrt(builder.energy)


def stability_dataset(result: Result, frequencies: np.ndarray) -> xr.Dataset:
    """Return how often each mode came back, and the standard deviation of its frequency.

    ``frequencies`` (n_trials, K) is in the user's units, with NaN where a trial missed the mode.
    """
    found = np.ma.masked_invalid(frequencies)
    units = {"units": result.frequency_units}
    variables = {
        "frequency": ("mode", result.frequency, units),
        "recurrence": ("mode", found.count(axis=0) / len(found)),
        "frequency_spread": ("mode", found.std(axis=0).filled(np.nan), units),
    }
    return xr.Dataset(variables, {"mode": result.labels}, {"trials": len(found)})

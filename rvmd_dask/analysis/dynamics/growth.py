"""The growth or decay of each oscillation, as a table."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.analysis.dynamics.stuart_landau import Envelope, Growth, limit_cycle
from rvmd_dask.analysis.hilbert import demodulate, oscillates
from rvmd_dask.results.result import Result
from rvmd_dask.solver.problem.operators import power

_LONG_NAMES = {
    "growth_rate": "growth rate of the amplitude",
    "growth_rate_error": "standard error of the growth rate",
    "linear_frequency": "frequency of the exponential phase",
    "linear_frequency_error": "standard error of that frequency",
    "saturated_amplitude": "amplitude of the limit cycle",
    "saturated_frequency": "frequency of the limit cycle",
}


def growth(result: Result) -> xr.Dataset:
    """Return the exponential phase of each oscillation in each run, and any limit cycle."""
    time, members = result.time, groups(result)
    values = np.full((len(_LONG_NAMES), time.runs, len(members)), np.nan)
    ends = np.full((2, time.runs, len(members)), -1)
    for index, rows in enumerate(members):
        for run, snapshots, envelope in _envelopes(result, index, rows):
            if found := Growth.of(envelope):
                amplitude, speed = limit_cycle(envelope, found) or (np.nan, np.nan)
                speeds = np.abs([found.rate.imag, found.error.imag, speed]) / (2 * np.pi)
                rates = found.rate.real, found.error.real
                values[:, run, index] = *rates, *speeds[:2], amplitude, speeds[2]
                ends[:, run, index] = snapshots[[found.first, found.last]]
    units = {
        "rate": {"units": f"per {result.unit}"},
        "frequency": {"units": result.frequency_units},
        "amplitude": oscillations.units_of(result.dataset["coefficient"].attrs),
    }
    dims = (*time.dims[:-1], "oscillation")
    shape = (*time.shape[:-1], len(members))
    table = {
        name: xr.Variable(
            dims, rows.reshape(shape), {"long_name": long_name} | units[name.split("_")[1]]
        )
        for rows, (name, long_name) in zip(values, _LONG_NAMES.items(), strict=True)
    }
    times = result.dataset[result.time_name].values
    for name, indices in zip(("start", "end"), ends.reshape(2, *shape), strict=True):
        attrs = {"long_name": f"{name} of the exponential phase"}
        table[name] = xr.Variable(dims, times[indices], attrs).where(indices >= 0)
    runs = {name: each for name, each in result.time_coords.items() if time.dim not in each.dims}
    return xr.Dataset(table, {**runs, **oscillations.oscillation_coords(result)})


def _envelopes(
    result: Result, index: int, rows: list[int]
) -> Iterator[tuple[int, np.ndarray, Envelope]]:
    """Yield each run of an oscillation, with the indices of its snapshots that have data."""
    if not oscillates(result)[rows].any():
        return
    sampling, polar = result.sampling, demodulate(result)
    signal = oscillations.normalised_signals(result)[index]
    # The strongest mode's phase was unwrapped at every step, and so knows the turns in a gap.
    guide = polar.phase[max(rows, key=result.shares.__getitem__)]
    offset = signal * np.exp(-1j * np.nan_to_num(guide))
    angle = guide + np.angle(offset * offset.sum().conj())
    size = np.sqrt(np.nansum(polar.amplitude[rows] ** 2) / len(rows) / power(signal).sum())
    error = np.sqrt(power(result.coefficient_error[rows]).mean(axis=0))
    series = sampling.by_run(np.array([size * abs(signal), error, angle]))
    for run, weights in enumerate(sampling.weights):
        if len(seen := np.flatnonzero(weights)) > 1:
            yield run, seen, Envelope(result.step * sampling.positions[seen], *series[:, run, seen])

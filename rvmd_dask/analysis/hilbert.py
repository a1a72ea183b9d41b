"""Envelopes, phases and instantaneous frequencies of the coefficients."""

import numpy as np
import xarray as xr

from rvmd_dask import checks
from rvmd_dask.analysis.analytic import analytic_signal
from rvmd_dask.results.result import Result
from rvmd_dask.solver.filters import memory_of

_SLOW = 0.25  # of the carrier's frequency


def _signals(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The analytic signals, and where they are clear of the ends."""
    length = result.coefficient.shape[1]
    periods = 1 / (result.frequency * result.step).clip(1 / length)
    signals = np.array(list(map(analytic_signal, result.coefficient, periods)))
    # The filter carries the boundary condition this far into the record.
    settling = 3 * memory_of(result.alpha) * result.attrs["time_step"] / result.step
    to_end = np.minimum(np.arange(length), np.arange(length)[::-1])
    return signals, to_end >= np.maximum(periods, settling)[:, None]


def hilbert(result: Result, bins: int) -> xr.Dataset:
    bins = checks.whole("bins", bins)
    signals, reliable = _signals(result)
    amplitude, phase = np.abs(signals), np.unwrap(np.angle(signals))
    frequency = np.gradient(phase, result.step, axis=1) / (2 * np.pi)

    highest = min(1.25 * result.frequency.max() + result.bandwidth, 0.5 / result.step)
    edges = np.linspace(-highest if np.iscomplexobj(result.coefficient) else 0, highest, bins + 1)
    times = np.broadcast_to(np.arange(signals.shape[1]), signals.shape)
    cells = [np.arange(signals.shape[1] + 1), edges]
    spectrum, *_ = np.histogram2d(
        times.ravel(), frequency.ravel(), cells, weights=amplitude.ravel() ** 2
    )

    dims, units = (result.dim, "mode"), {"units": result.frequency_units}
    envelope = result.dataset["coefficient"].attrs | {"long_name": "envelope"}
    variables = {
        "amplitude": (dims, amplitude.T, envelope),
        "phase": (dims, phase.T, {"units": "radians"}),
        "instantaneous_frequency": (dims, frequency.T, units),
        "reliable": (dims, reliable.T),
        "spectrum": ((result.dim, "frequency"), spectrum, {"long_name": "squared amplitude"}),
        "marginal": ("frequency", spectrum.mean(axis=0), {"long_name": "mean squared amplitude"}),
    }
    grid = ("frequency", (edges[1:] + edges[:-1]) / 2, units)
    return xr.Dataset(variables, {**result.time_coords, "mode": result.labels, "frequency": grid})


def modulation(result: Result) -> xr.DataArray:
    signals, reliable = _signals(result)
    frequency = result.frequency
    is_slow = (frequency <= _SLOW * frequency[:, None]) & reliable.any(axis=1, keepdims=True)
    values = np.full(is_slow.shape, np.nan)
    for mode, slow in np.argwhere(is_slow):
        series = np.array([np.abs(signals[mode]), result.coefficient[slow].real])[:, reliable[mode]]
        if np.ptp(series, axis=1).all():
            values[mode, slow] = np.corrcoef(series)[0, 1]
    kept = is_slow.any(axis=0)
    return xr.DataArray(
        values[:, kept],
        {"mode": result.labels, "slow_mode": result.labels[kept]},
        name="modulation",
        attrs={"long_name": "correlation of the envelope with the slow coefficient"},
    )

"""Envelopes, phases and instantaneous frequencies of the coefficients."""

from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.analysis.resampling import even_runs
from rvmd_dask.common import checks
from rvmd_dask.results.result import Result, cached_per_result
from rvmd_dask.results.series import over_time
from rvmd_dask.solver.problem import curves

_MAX_SLOW_RATIO = 0.25  # a slow mode's frequency, over that of the mode that it may modulate
_FEWEST_CYCLES = 8  # the growth rate is averaged over at most that part of the record
# An envelope is reliable if it exceeds so many standard errors. Its phase is then known to half a
# radian.
STANDARD_ERRORS = 2


@dataclass(frozen=True)
class Demodulated:
    """The polar form of the analytic coefficients, as arrays (K, T); NaN in a run's padding."""

    amplitude: np.ndarray
    phase: np.ndarray  # unwrapped, in radians
    frequency: np.ndarray  # in cycles per unit of time
    growth_rate: np.ndarray  # of the amplitude, per unit of time


@cached_per_result
def _even_signals(result: Result) -> list[np.ndarray]:
    """Return the analytic signals (K, n_steps) of each of the ``even_runs``.

    Each oscillation gets its mean back first, since the lack of it would beat with the carrier.
    """
    periods = 1 / (result.frequency * result.step).clip(1 / result.time.span)
    return [
        np.array(list(map(curves.analytic_signal, run.series + result.offset[:, None], periods)))
        for run in even_runs(result)
    ]


@cached_per_result
def analytic_signals(result: Result) -> np.ndarray:
    """Return the analytic signal (K, T) of each oscillation, with zero in the padding of a run."""
    found = np.zeros(result.coefficient.shape, complex)
    for run, signals in zip(even_runs(result), _even_signals(result), strict=True):
        if result.sampling.is_on_steps:
            found[:, run.snapshots] = signals[:, run.positions]
        else:
            steps, centres = np.arange(signals.shape[1]), result.frequency * result.step
            found[:, run.snapshots] = curves.interpolated(steps, signals, centres, run.positions)
    return found


def analytic_coefficients(result: Result) -> np.ndarray:
    """Return c + i H(c) as (K, T), with zero in the padding of a run.

    H is the Hilbert transform. A complex c is taken as its own analytic signal.
    """
    if np.iscomplexobj(result.coefficient):
        return result.coefficient
    return result.coefficient + 1j * analytic_signals(result).imag


@cached_per_result
def demodulate(result: Result) -> Demodulated:
    """Return the envelope and the phase of each coefficient, and their rates of change.

    They are computed at even steps, and interpolated linearly to the snapshots.
    """
    found = np.full((4, *result.coefficient.shape), np.nan)
    for run, signals in zip(even_runs(result), _even_signals(result), strict=True):
        steps = np.arange(signals.shape[1])
        for mode, signal in enumerate(signals):
            size, angle = np.abs(signal), np.unwrap(np.angle(signal))
            logarithm = np.log(size.clip(np.finfo(float).tiny))
            rates = np.gradient([angle / (2 * np.pi), logarithm], result.step, axis=1)
            # An envelope has no meaning within a cycle, and the derivative would magnify a ripple.
            cycle = 1 / max(result.frequency[mode] * result.step, _FEWEST_CYCLES / len(signal))
            rates[1] = scipy.ndimage.uniform_filter1d(rates[1], max(1, round(cycle)))
            for values, series in zip(found, (size, angle, *rates), strict=True):
                values[mode, run.snapshots] = np.interp(run.positions, steps, series)
    return Demodulated(*found)


def reliable(result: Result) -> np.ndarray:
    """Return where (K, T) an envelope stands clear of its error, so that it has a phase."""
    return demodulate(result).amplitude > STANDARD_ERRORS * result.coefficient_error


def oscillates(result: Result) -> np.ndarray:
    """Return which modes (K,) have a phase: those that have a period, and complete a cycle."""
    return result.has_period & (result.cycles >= 1)


def hilbert(result: Result, bins: int) -> xr.Dataset:
    """Return the demodulated coefficients, their Hilbert spectrum and its time mean.

    The Hilbert spectrum is each snapshot's squared amplitudes, binned by instantaneous frequency.
    """
    bins = checks.integer("bins", bins)
    signals, time = demodulate(result), result.time

    highest = min((1.25 * result.frequency + result.bandwidth).max(), 0.5 / result.step)
    edges = np.linspace(-highest if np.iscomplexobj(result.coefficient) else 0, highest, bins + 1)
    times = np.broadcast_to(np.arange(time.length), signals.phase.shape)
    known = np.isfinite(signals.phase)
    spectrum, *_ = np.histogram2d(
        times[known],
        signals.frequency[known],
        [np.arange(time.length + 1), edges],
        weights=signals.amplitude[known] ** 2,
    )
    marginal = np.average(spectrum, 0, result.sampling.weights.ravel())

    units = {"units": result.frequency_units}
    envelope_attrs = result.dataset["coefficient"].attrs | {"long_name": "envelope"}
    spectrum_attrs = {"long_name": "squared amplitude"}
    variables = {
        "amplitude": over_time(signals.amplitude, time, envelope_attrs),
        "phase": over_time(signals.phase, time, {"units": "radians"}),
        "instantaneous_frequency": over_time(signals.frequency, time, units),
        "growth_rate": over_time(signals.growth_rate, time, {"units": f"per {result.unit}"}),
        "reliable": over_time(reliable(result), time),
        "spectrum": (
            (*time.dims, "frequency"),
            spectrum.reshape(*time.shape, bins),
            spectrum_attrs,
        ),
        "marginal": ("frequency", marginal, {"long_name": "mean squared amplitude"}),
    }
    grid = ("frequency", (edges[1:] + edges[:-1]) / 2, units)
    return xr.Dataset(variables, {**result.time_coords, "mode": result.labels, "frequency": grid})


def modulation(result: Result) -> xr.DataArray:
    """Return Pearson's correlation of each mode's envelope with each slow coefficient."""
    signals = demodulate(result)
    frequency, is_seen = result.frequency, result.sampling.sqrt_weights > 0
    is_slow = (frequency <= _MAX_SLOW_RATIO * frequency[:, None]) & oscillates(result)[:, None]
    values = np.full(is_slow.shape, np.nan)
    for mode, slow in np.argwhere(is_slow):
        series = np.array([signals.amplitude[mode], result.coefficient[slow].real])
        series = series[:, is_seen & np.isfinite(series[0])]
        if np.ptp(series, axis=1).all():
            values[mode, slow] = np.corrcoef(series)[0, 1]
    kept = is_slow.any(axis=0)
    return xr.DataArray(
        values[:, kept],
        {"mode": result.labels, "slow_mode": result.labels[kept]},
        name="modulation",
        attrs={"long_name": "correlation of the envelope with the slow coefficient"},
    )

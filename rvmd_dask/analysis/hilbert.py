"""Envelopes, phases and instantaneous frequencies of the coefficients."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from rvmd_dask.analysis.analytic import analytic_signal
from rvmd_dask.analysis.resampling import even_runs, gapless_segments
from rvmd_dask.common import checks
from rvmd_dask.results.result import Result, cached_per_result
from rvmd_dask.results.series import over_time
from rvmd_dask.solver.classification.kinds import KINDS
from rvmd_dask.solver.problem.filters import decay_time

_MAX_SLOW_RATIO = 0.25  # a slow mode's frequency, over that of the mode that it may modulate


@dataclass(frozen=True)
class Demodulated:
    """The polar form of the analytic coefficients, as arrays (K, T); NaN in a run's padding."""

    amplitude: np.ndarray
    phase: np.ndarray  # unwrapped, in radians
    frequency: np.ndarray  # in cycles per unit of time
    reliable: np.ndarray  # False at lost frames, and near the ends and the gaps


@cached_per_result
def demodulate(result: Result) -> Demodulated:
    """Return the envelope, phase and instantaneous frequency of each coefficient.

    They are computed at even steps, and interpolated linearly to the snapshots.
    """
    periods = 1 / (result.frequency * result.step).clip(1 / result.time.span)
    amplitude, phase, frequency = np.full((3, *result.coefficient.shape), np.nan)
    for run in even_runs(result):
        steps = np.arange(run.series.shape[1])
        for mode, signal in enumerate(map(analytic_signal, run.series, periods)):
            angle = np.unwrap(np.angle(signal))
            rate = np.gradient(angle, result.step) / (2 * np.pi)
            amplitude[mode, run.snapshots] = np.interp(run.positions, steps, np.abs(signal))
            phase[mode, run.snapshots] = np.interp(run.positions, steps, angle)
            frequency[mode, run.snapshots] = np.interp(run.positions, steps, rate)
    return Demodulated(amplitude, phase, frequency, _reliable(result, periods[:, None]))


@cached_per_result
def analytic_coefficients(result: Result) -> np.ndarray:
    """Return c + i H(c) as (K, T), with zero in the padding of a run.

    H is the Hilbert transform. A complex c is taken as its own analytic signal.
    """
    if np.iscomplexobj(result.coefficient):
        return result.coefficient
    signals = demodulate(result)
    return result.coefficient + 1j * np.nan_to_num(signals.amplitude * np.sin(signals.phase))


def oscillates(result: Result) -> np.ndarray:
    """Return which modes (K,) have a phase: those that are no trend and complete a cycle."""
    return (result.cycles >= 1) & (result.values_by_role("mode_kind", 0) != KINDS.index("trend"))


def _reliable(result: Result, periods: np.ndarray) -> np.ndarray:
    """Return a mask (K, T) of the snapshots that are clear of the ends and of the gaps.

    ``periods`` (K, 1) are in steps.
    """
    decay = decay_time(result.alpha_at(result.step))[:, None]
    reliable = np.zeros(result.coefficient.shape, bool)
    # The filter carries the boundary condition this far into the record.
    from_end = np.maximum(periods, 3 * decay)
    for segment in gapless_segments(result):
        # A gap is bridged from both sides, which does far less harm than an end.
        from_gaps = [np.minimum(periods, decay.clip(max=gap / 4)) for gap in segment.gaps]
        reliable[:, segment.snapshots] = (
            (segment.distance_to_end >= from_end)
            & (segment.positions - segment.positions[0] >= from_gaps[0])
            & (segment.positions[-1] - segment.positions >= from_gaps[1])
        )
    return reliable & (result.sampling.sqrt_weights > 0)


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
        "reliable": over_time(signals.reliable, time),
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
    frequency, reliable = result.frequency, signals.reliable
    is_slow = (frequency <= _MAX_SLOW_RATIO * frequency[:, None]) & reliable.any(
        axis=1, keepdims=True
    )
    values = np.full(is_slow.shape, np.nan)
    for mode, slow in np.argwhere(is_slow):
        series = np.array([signals.amplitude[mode], result.coefficient[slow].real])
        series = series[:, reliable[mode]]
        if np.ptp(series, axis=1).all():
            values[mode, slow] = np.corrcoef(series)[0, 1]
    kept = is_slow.any(axis=0)
    return xr.DataArray(
        values[:, kept],
        {"mode": result.labels, "slow_mode": result.labels[kept]},
        name="modulation",
        attrs={"long_name": "correlation of the envelope with the slow coefficient"},
    )

"""Lagged correlations between the envelopes of the oscillations."""

import itertools

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.analysis.hilbert import demodulate, oscillates
from rvmd_dask.analysis.resampling import even_runs, gapless_segments
from rvmd_dask.results.result import Result

_MAX_LAG = 0.25  # of a run
_MIN_STEPS = 8
# An envelope's standard deviation over its mean. Below that, it counts as steady.
_MIN_VARIATION = 0.01


def envelope_correlation(result: Result) -> xr.Dataset:
    """Return Pearson's correlation between all envelopes at the lag where it is strongest."""
    envelopes, known = _standardised_envelopes(result)
    max_lag = int(_MAX_LAG * envelopes.shape[2])
    size = scipy.fft.next_fast_len(envelopes.shape[2] + max_lag, real=True)
    lags = np.arange(-max_lag, max_lag + 1)
    # The transforms of the zeroth, first and second powers give all sums of Pearson's formula.
    spectra = scipy.fft.rfft(np.stack([known * envelopes**n for n in range(3)], axis=1), size)
    correlation, lag = np.full((2, len(envelopes), len(envelopes)), np.nan)
    for i, k in itertools.combinations_with_replacement(np.flatnonzero(known.any(axis=(1, 2))), 2):
        pearson, share = _lagged_pearson(spectra[i], spectra[k], size, lags)
        if share.any():
            top = _largest_extremum(pearson, share)
            correlation[i, k] = correlation[k, i] = pearson[top]
            lag[k, i], lag[i, k] = -lags[top] * result.step, lags[top] * result.step
    dims, labels = ("oscillation", "other_oscillation"), oscillations.oscillation_coords(result)
    variables = {
        "correlation": (
            dims,
            correlation,
            {"long_name": "correlation of the envelopes at the lag"},
        ),
        "lag": (dims, lag, {"long_name": f"lag of the other oscillation, in {result.unit}s"}),
    }
    return xr.Dataset(variables, labels | {"other_oscillation": labels["oscillation"].values})


def _standardised_envelopes(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return the standardised envelopes (n_oscillations, n_runs, n_steps) at even steps.

    The second array has the same shape, and is 1 where there are snapshots and 0 in the gaps. It
    is all 0 for an envelope that is steady or too short.
    """
    signals, runs, members = demodulate(result), even_runs(result), groups(result)
    is_seen = np.zeros(result.time.length, bool)
    for segment in gapless_segments(result):
        is_seen[segment.snapshots[1:-1]] = True  # so that no step in a gap counts
    steps = np.arange(max(run.series.shape[1] for run in runs))
    envelopes, known = np.zeros((2, len(members), len(runs), len(steps)))
    for index, rows in enumerate(members):
        envelope = np.linalg.norm(signals.amplitude[rows], axis=0)
        if not oscillates(result)[rows[0]]:
            continue
        seen = envelope[is_seen & np.isfinite(envelope)]
        if len(seen) < _MIN_STEPS or seen.std() <= _MIN_VARIATION * seen.mean():
            continue
        for run_index, run in enumerate(runs):
            standardised = (envelope[run.snapshots] - seen.mean()) / seen.std()
            envelopes[index, run_index] = np.interp(steps, run.positions, standardised)
            near = np.interp(steps, run.positions, is_seen[run.snapshots], 0, 0)
            known[index, run_index] = near == 1
    return envelopes, known


def _lagged_pearson(
    first: np.ndarray, second: np.ndarray, size: int, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return Pearson's correlation of x(t) with y(t + lag) at each lag, and its sample size.

    ``first`` and ``second`` (3, n_runs, n_bins) are the real FFTs, of length ``size``, of 1, x and
    x² and of 1, y and y², each set to zero where the series is unknown. The sample size is a share
    of the largest. Both results are 0 at lags with too few samples.
    """

    def summed(x_power: int, y_power: int) -> np.ndarray:
        return scipy.fft.irfft((first[x_power].conj() * second[y_power]).sum(axis=0), size)[lags]

    count = summed(0, 0).round()
    is_enough = count >= max(_MIN_STEPS, count.max() / 2)
    count = np.where(is_enough, count, np.inf)
    x, y = summed(1, 0), summed(0, 1)
    variances = (summed(2, 0) - x**2 / count) * (summed(0, 2) - y**2 / count)
    pearson = (summed(1, 1) - x * y / count) / np.sqrt(variances.clip(1e-12))
    share = np.where(is_enough, count, 0)
    return pearson.clip(-1, 1) * is_enough, share / (share.max() or 1)


def _largest_extremum(pearson: np.ndarray, share: np.ndarray) -> int:
    """Return the index of the largest local maximum of |pearson|, weighted by ``share``.

    Of the repeated extrema of periodic envelopes, that favours the one at the shortest lag.
    """
    size = np.pad(abs(pearson), 1)
    is_extremum = (size[1:-1] >= size[:-2]) & (size[1:-1] >= size[2:])
    return int(np.argmax(is_extremum * abs(pearson) * share))

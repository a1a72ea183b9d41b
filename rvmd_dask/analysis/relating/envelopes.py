"""Which oscillations wax and wane together, or in turn."""

import itertools

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.continuation import even_runs
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.analysis.hilbert import oscillates, signals_of
from rvmd_dask.results.result import Result

_LONGEST_LAG = 0.25  # of a run
_FEWEST_STEPS = 8
_STEADY = 0.01  # of an envelope's mean: so much variation may come from the record's ends alone


def envelope_correlation(result: Result) -> xr.Dataset:
    envelopes, known = _on_even_steps(result)
    reach = int(_LONGEST_LAG * envelopes.shape[2])
    size = scipy.fft.next_fast_len(envelopes.shape[2] + reach, real=True)
    lags = np.arange(-reach, reach + 1)
    # The transforms of the zeroth, first and second powers give all sums of Pearson's formula.
    spectra = scipy.fft.rfft(np.stack([known * envelopes**n for n in range(3)], axis=1), size)
    strength, lag = np.full((2, len(envelopes), len(envelopes)), np.nan)
    for i, k in itertools.combinations_with_replacement(np.flatnonzero(known.any(axis=(1, 2))), 2):
        pearson, share = _pearson(spectra[i], spectra[k], size, lags)
        if share.any():
            top = _extremum(pearson, share)
            strength[i, k] = strength[k, i] = pearson[top]
            lag[k, i], lag[i, k] = -lags[top] * result.step, lags[top] * result.step
    dims, labels = ("oscillation", "other_oscillation"), oscillations.labels_of(result)
    variables = {
        "correlation": (dims, strength, {"long_name": "correlation of the envelopes at the lag"}),
        "lag": (dims, lag, {"long_name": f"lag of the other oscillation, in {result.unit}s"}),
    }
    return xr.Dataset(variables, labels | {"other_oscillation": labels["oscillation"].values})


def _on_even_steps(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return the standardised envelopes (n_oscillations, n_runs, n_steps), and where they hold."""
    signals, runs, members = signals_of(result), even_runs(result), groups(result)
    steps = np.arange(max(run.series.shape[1] for run in runs))
    envelopes, known = np.zeros((2, len(members), len(runs), len(steps)))
    for index, rows in enumerate(members):
        envelope = np.linalg.norm(signals.amplitude[rows], axis=0)
        is_reliable = signals.reliable[rows].all(axis=0) & oscillates(result)[rows[0]]
        seen = envelope[is_reliable]
        if len(seen) < _FEWEST_STEPS or seen.std() <= _STEADY * seen.mean():
            continue
        for place, run in enumerate(runs):
            own = (envelope[run.snapshots] - seen.mean()) / seen.std()
            envelopes[index, place] = np.interp(steps, run.positions, own)
            known[index, place] = (
                np.interp(steps, run.positions, is_reliable[run.snapshots], 0, 0) == 1
            )
    return envelopes, known


def _pearson(
    first: np.ndarray, second: np.ndarray, size: int, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation of x(t) with y(t + lag), and the share of the times that each uses.

    ``first`` and ``second`` (3, n_runs, n_bins) are the transforms of 1, x and x² where x is known.
    """

    def summed(own: int, other: int) -> np.ndarray:
        return scipy.fft.irfft((first[own].conj() * second[other]).sum(axis=0), size)[lags]

    count = summed(0, 0).round()
    is_enough = count >= max(_FEWEST_STEPS, count.max() / 2)
    count = np.where(is_enough, count, np.inf)
    x, y = summed(1, 0), summed(0, 1)
    variances = (summed(2, 0) - x**2 / count) * (summed(0, 2) - y**2 / count)
    pearson = (summed(1, 1) - x * y / count) / np.sqrt(variances.clip(1e-12))
    share = np.where(is_enough, count, 0)
    return pearson.clip(-1, 1) * is_enough, share / (share.max() or 1)


def _extremum(pearson: np.ndarray, share: np.ndarray) -> int:
    """Return the place of the largest extremum. Of those that repeat, the nearest wins."""
    size = np.pad(abs(pearson), 1)
    is_extremum = (size[1:-1] >= size[:-2]) & (size[1:-1] >= size[2:])
    return int(np.argmax(is_extremum * abs(pearson) * share))

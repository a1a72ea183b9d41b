"""Cross-correlations of the coefficients, and the travelling waves that they reveal."""

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.analysis.resampling import even_runs
from rvmd_dask.common import checks
from rvmd_dask.results.result import Result, cached_per_result
from rvmd_dask.solver.problem.modes import DUPLICATE_COSINE, cosines, field_cosines, square_roots

_MIN_CORRELATION = 0.9
# In cycles. The range around a quarter is wide, since the two φ of a pair need not be orthogonal.
_QUADRATURE_LAGS = (0.1, 0.4)
_MAX_OVERLAP = 0.98  # two modes with the same φ make a standing wave, whatever their lag
_CORRELATION_ATTRS = {"long_name": "maximum cross-correlation"}
_LAG_ATTRS = {"long_name": "phase lag", "units": "cycles"}


def correlation(result: Result) -> xr.Dataset:
    """Return the maximum cross-correlation and the phase lag between all coefficients."""
    peak, lag = _coefficient_correlation(result)
    dims = ("mode", "other_mode")
    variables = {
        "correlation": (dims, peak, _CORRELATION_ATTRS),
        "phase_lag": (dims, lag, _LAG_ATTRS),
    }
    return xr.Dataset(variables, {"mode": result.labels, "other_mode": result.labels})


@cached_per_result
def _coefficient_correlation(result: Result) -> tuple[np.ndarray, np.ndarray]:
    return _max_cross_correlation(result, np.eye(len(result.labels)))


def _max_cross_correlation(result: Result, mixing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the maximum cross-correlation (K, K) of the series ``mixing`` @ c, and its lag.

    The correlations are computed by FFT within each run, summed over the runs, and normalised by
    the norms of the series. The lag [i, k] is in cycles of mode i, within ±½, and is positive if
    series k follows series i.
    """
    runs = [mixing @ run.series for run in even_runs(result)]
    norm = np.linalg.norm(np.hstack(runs), axis=1, keepdims=True)
    size = scipy.fft.next_fast_len(2 * max(run.shape[1] for run in runs) + 1)
    spectra = np.array([scipy.fft.fft(run / np.where(norm > 0, norm, 1), size) for run in runs])
    peaks, delays = np.zeros((2, len(mixing), len(mixing)))
    for row in range(len(mixing)):
        cross = np.einsum("rf,rkf->kf", spectra[:, row].conj(), spectra)
        peaks[row], delays[row] = _interpolated_maxima(scipy.fft.ifft(cross).real)
    # The second half of a circular correlation holds the negative lags.
    delays = (delays + size / 2) % size - size / 2
    cycles = delays * (result.frequency * result.step)[:, None]
    return peaks.clip(0, 1), cycles - cycles.round()


def _interpolated_maxima(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the height and the fractional index of the maximum of each periodic row.

    Both are those of the cosine through the largest sample and its two neighbours.
    """
    top = curves.argmax(axis=1)
    left, middle, right = (
        curves[np.arange(len(top)), (top + i) % curves.shape[1]] for i in (-1, 0, 1)
    )
    height = np.where(middle > 0, middle, 1)
    omega = np.arccos(((left + right) / (2 * height)).clip(-0.99, 1 - 1e-12))
    phase = np.arctan((right - left) / (2 * height * np.sin(omega)))
    return middle / np.cos(phase), top + phase / omega


def pairs(result: Result, min_correlation: float | None = None) -> xr.Dataset:
    """Return the pairs of modes that make travelling waves.

    These are the tied pairs or, in a result without ties, correlated modes in quadrature.
    """
    if min_correlation is None:
        min_correlation = 0 if result.settings.tie_pairs else _MIN_CORRELATION
    elif checks.positive_number("min_correlation", min_correlation, zero=True) > 1:
        raise ValueError(f"min_correlation must be at most 1, not {min_correlation}.")
    mixing, overlap = _orthonormalise_cancelling_pairs(result)
    if np.array_equal(mixing, np.eye(len(mixing))):
        peak, lag = _coefficient_correlation(result)
    else:
        peak, lag = _max_cross_correlation(result, mixing)
    if result.settings.tie_pairs:
        chosen = [pair for pair in result.tied if peak[pair] >= min_correlation]
    else:
        is_correlated = peak >= min_correlation
        chosen = _quadrature_pairs(
            result, peak, lag, is_correlated & (np.abs(overlap) < _MAX_OVERLAP)
        )
    index = np.array(sorted(chosen), int).reshape(-1, 2)
    frequency = result.frequency[index].mean(axis=1)
    variables = {
        "modes": (("pair", "pair_member"), result.labels[index]),
        "frequency": ("pair", frequency, {"units": result.frequency_units}),
        "correlation": ("pair", peak[*index.T], _CORRELATION_ATTRS),
        "phase_lag": ("pair", lag[*index.T], _LAG_ATTRS),
    }
    return xr.Dataset(variables, {"pair": np.arange(1, len(index) + 1)})


@cached_per_result
def groups(result: Result) -> list[list[int]]:
    """Return the rows of the modes of each oscillation, in the order of the result.

    An oscillation is a pair of modes or a lone mode.
    """
    if result.settings.tie_pairs:
        paired = [list(pair) for pair in result.tied]
    else:
        labels = result.labels.tolist()
        paired = [[labels.index(mode) for mode in pair] for pair in pairs(result)["modes"].values]
    lone = set(range(len(result.labels))).difference(*paired)
    return sorted([*paired, *([row] for row in lone)], key=min)


def _quadrature_pairs(
    result: Result, peak: np.ndarray, lag: np.ndarray, eligible: np.ndarray
) -> list[tuple[int, int]]:
    """Match ``eligible`` modes that are in quadrature and within half a bandwidth.

    All arrays have the shape (K, K). The matching is greedy, by falling correlation ``peak``.
    """
    width = np.maximum.outer(result.bandwidth, result.bandwidth)
    eligible = (
        eligible
        & (np.abs(lag) > _QUADRATURE_LAGS[0])
        & (np.abs(lag) < _QUADRATURE_LAGS[1])
        & (np.abs(result.frequency[:, None] - result.frequency) < width / 2)
    )
    chosen: list[tuple[int, int]] = []
    for i, k in sorted(np.argwhere(np.triu(eligible, 1)), key=lambda ik: -peak[*ik]):
        if not any({i, k} & set(pair) for pair in chosen):
            chosen.append((i, k))
    return chosen


def _orthonormalise_cancelling_pairs(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return a mixing matrix (K, K) for the coefficients, and the overlap of the φ after mixing.

    Two modes that nearly cancel have almost parallel φ, which hides the lag between them. Each such
    pair is mixed so that its φ are orthonormal (Löwdin's symmetric orthogonalisation).
    """
    overlap = result.overlap.copy()
    mixing = np.eye(len(overlap), dtype=overlap.dtype)
    cancelling = np.triu(
        field_cosines(cosines(result.coefficient.conj()), overlap) < -DUPLICATE_COSINE
    )
    for pair in np.argwhere(cancelling):
        if cancelling[pair].sum() + cancelling[:, pair].sum() == 2:  # neither has a third partner
            mixing[np.ix_(pair, pair)] = square_roots(overlap[np.ix_(pair, pair)])[0]
            overlap[np.ix_(pair, pair)] = np.eye(2)
    return mixing, overlap

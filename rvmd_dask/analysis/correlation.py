"""Cross-correlations of the coefficients, and the travelling waves that they reveal."""

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.analysis.continuation import even_runs
from rvmd_dask.common import checks
from rvmd_dask.results.result import Result, remembered
from rvmd_dask.solver.problem.modes import COLLAPSED, cosines, likeness, square_roots

_MIN_CORRELATION = 0.9
# Around a quarter cycle, with room: the two φ of a pair need not be orthogonal.
_QUADRATURE = (0.1, 0.4)
_PARALLEL = 0.98  # two modes with one φ make a standing wave, whatever their lag
_STRENGTH = {"long_name": "maximum cross-correlation"}
_LAG = {"long_name": "phase lag", "units": "cycles"}


def correlation(result: Result) -> xr.Dataset:
    strength, lag = _as_they_are(result)
    dims = ("mode", "other_mode")
    variables = {"correlation": (dims, strength, _STRENGTH), "phase_lag": (dims, lag, _LAG)}
    return xr.Dataset(variables, {"mode": result.labels, "other_mode": result.labels})


@remembered
def _as_they_are(result: Result) -> tuple[np.ndarray, np.ndarray]:
    return _correlated(result, np.eye(len(result.labels)))


def _correlated(result: Result, mixing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximum cross-correlation of mixtures of the coefficients, and its lag."""
    runs = [mixing @ run.series for run in even_runs(result)]
    norm = np.linalg.norm(np.hstack(runs), axis=1, keepdims=True)
    size = scipy.fft.next_fast_len(2 * max(run.shape[1] for run in runs) + 1)
    spectra = np.array([scipy.fft.fft(run / np.where(norm > 0, norm, 1), size) for run in runs])
    peaks, delays = np.zeros((2, len(mixing), len(mixing)))
    for row in range(len(mixing)):
        cross = np.einsum("rf,rkf->kf", spectra[:, row].conj(), spectra)
        peaks[row], delays[row] = _summits(scipy.fft.ifft(cross).real)
    delays = (delays + size / 2) % size - size / 2
    cycles = delays * (result.frequency * result.step)[:, None]
    return peaks.clip(0, 1), cycles - cycles.round()


def _summits(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's maximum and its place, between samples: on the cosine through the top three."""
    top = curves.argmax(axis=1)
    left, middle, right = (
        curves[np.arange(len(top)), (top + i) % curves.shape[1]] for i in (-1, 0, 1)
    )
    height = np.where(middle > 0, middle, 1)
    rate = np.arccos(((left + right) / (2 * height)).clip(-0.99, 1 - 1e-12))
    turn = np.arctan((right - left) / (2 * height * np.sin(rate)))
    return middle / np.cos(turn), top + turn / rate


def pairs(result: Result, min_correlation: float | None = None) -> xr.Dataset:
    least = min_correlation
    if least is not None and checks.number("min_correlation", least, zero=True) > 1:
        raise ValueError(f"min_correlation must be at most 1, not {least}.")
    mixing, overlap = _upright(result)
    is_unmixed = np.array_equal(mixing, np.eye(len(mixing)))
    strength, lag = _as_they_are(result) if is_unmixed else _correlated(result, mixing)
    if result.settings.tie_pairs:
        chosen = [pair for pair in result.tied if strength[pair] >= (least or 0)]
    else:
        is_alike = strength >= (_MIN_CORRELATION if least is None else least)
        chosen = _in_quadrature(result, strength, lag, is_alike & (np.abs(overlap) < _PARALLEL))
    index = np.array(sorted(chosen), int).reshape(-1, 2)
    frequency = result.frequency[index].mean(axis=1)
    variables = {
        "modes": (("pair", "member"), result.labels[index]),
        "frequency": ("pair", frequency, {"units": result.frequency_units}),
        "correlation": ("pair", strength[*index.T], _STRENGTH),
        "phase_lag": ("pair", lag[*index.T], _LAG),
    }
    return xr.Dataset(variables, {"pair": np.arange(1, len(index) + 1)})


@remembered
def groups(result: Result) -> list[list[int]]:
    """The rows of each pair and of each lone mode, in the order of the result."""
    if result.settings.tie_pairs:
        paired = [list(pair) for pair in result.tied]
    else:
        labels = result.labels.tolist()
        paired = [[labels.index(mode) for mode in pair] for pair in pairs(result)["modes"].values]
    lone = set(range(len(result.labels))).difference(*paired)
    return sorted([*paired, *([row] for row in lone)], key=min)


def _in_quadrature(
    result: Result, strength: np.ndarray, lag: np.ndarray, eligible: np.ndarray
) -> list[tuple[int, int]]:
    """The pairs of a result that has no ties, best matches first."""
    width = np.maximum.outer(result.bandwidth, result.bandwidth)
    eligible = (
        eligible
        & (np.abs(lag) > _QUADRATURE[0])
        & (np.abs(lag) < _QUADRATURE[1])
        & (np.abs(result.frequency[:, None] - result.frequency) < width / 2)
    )
    chosen: list[tuple[int, int]] = []
    for i, k in sorted(np.argwhere(np.triu(eligible, 1)), key=lambda ik: -strength[*ik]):
        if not any({i, k} & set(pair) for pair in chosen):
            chosen.append((i, k))
    return chosen


def _upright(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """How to mix the coefficients, and the new overlap, so that each pair that cancels has
    orthonormal φ, which shows its lag."""
    overlap = result.overlap.copy()
    mixing = np.eye(len(overlap), dtype=overlap.dtype)
    cancelling = np.triu(likeness(cosines(result.coefficient.conj()), overlap) < -COLLAPSED)
    for pair in np.argwhere(cancelling):
        if cancelling[pair].sum() + cancelling[:, pair].sum() == 2:  # neither has a third partner
            mixing[np.ix_(pair, pair)] = square_roots(overlap[np.ix_(pair, pair)])[0]
            overlap[np.ix_(pair, pair)] = np.eye(2)
    return mixing, overlap

"""Cross-correlations of the coefficients, and the travelling waves that they reveal."""

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.labelled import checks
from rvmd_dask.labelled.result import Result
from rvmd_dask.solver.modes import COLLAPSED, cosines, likeness

MIN_CORRELATION = 0.9
# Around a quarter cycle, with room: the two φ of a pair need not be orthogonal.
_QUADRATURE = (0.1, 0.4)
_PARALLEL = 0.98  # two modes with one φ make a standing wave, whatever their lag


def correlation(result: Result) -> xr.Dataset:
    norm = np.linalg.norm(result.coefficient, axis=1, keepdims=True)
    unit = result.coefficient / np.where(norm > 0, norm, 1)
    length = unit.shape[1]
    size = scipy.fft.next_fast_len(2 * length + 1)
    spectra = scipy.fft.fft(unit, size)
    peaks, delays = np.zeros((2, len(unit), len(unit)))
    for row, spectrum in enumerate(spectra):
        peaks[row], delays[row] = _summits(scipy.fft.ifft(spectrum.conj() * spectra).real)
    delays = (delays + size / 2) % size - size / 2
    cycles = delays * (result.frequency * result.step)[:, None]
    dims = ("mode", "other_mode")
    variables = {
        "correlation": (dims, peaks.clip(0, 1), {"long_name": "maximum cross-correlation"}),
        "phase_lag": (dims, cycles - cycles.round(), {"long_name": "phase lag", "units": "cycles"}),
    }
    return xr.Dataset(variables, {"mode": result.labels, "other_mode": result.labels})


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


def pairs(result: Result, min_correlation: float = MIN_CORRELATION) -> xr.Dataset:
    if checks.number("min_correlation", min_correlation, zero=True) > 1:
        raise ValueError(f"min_correlation must be at most 1, not {min_correlation}.")
    result = _upright(result)
    found = correlation(result)
    strength, lag, frequency = (
        found["correlation"].values,
        found["phase_lag"].values,
        result.frequency,
    )
    eligible = (
        (strength >= min_correlation)
        & (np.abs(lag) > _QUADRATURE[0])
        & (np.abs(lag) < _QUADRATURE[1])
        & (np.abs(frequency[:, None] - frequency) < result.bandwidth / 2)
        & (np.abs(result.overlap) < _PARALLEL)
    )
    chosen: list[tuple[int, int]] = []
    for i, k in sorted(np.argwhere(np.triu(eligible, 1)), key=lambda ik: -strength[*ik]):
        if not any({i, k} & set(pair) for pair in chosen):
            chosen.append((i, k))
    index = np.array(sorted(chosen), int).reshape(-1, 2)
    variables = {
        "modes": (("pair", "member"), result.labels[index]),
        "frequency": ("pair", frequency[index].mean(axis=1), {"units": result.frequency_units}),
        "correlation": ("pair", strength[*index.T], found["correlation"].attrs),
        "phase_lag": ("pair", lag[*index.T], found["phase_lag"].attrs),
    }
    return xr.Dataset(variables, {"pair": np.arange(1, len(index) + 1)})


def _upright(result: Result) -> Result:
    """With each pair that cancels written on orthonormal φ: the same sum, and a telling lag."""
    c, overlap = result.coefficient.copy(), result.overlap.copy()
    cancelling = np.triu(likeness(cosines(c.conj()), overlap) < -COLLAPSED)
    for pair in np.argwhere(cancelling):
        if cancelling[pair].sum() + cancelling[:, pair].sum() == 2:  # neither has a third partner
            values, vectors = np.linalg.eigh(overlap[np.ix_(pair, pair)])
            c[pair] = (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T @ c[pair]
            overlap[np.ix_(pair, pair)] = np.eye(2)
    upright = Result(result.dataset)
    upright.coefficient, upright.overlap = c, overlap
    return upright

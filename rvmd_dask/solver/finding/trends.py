"""Whether the slowest change, half a cycle in the record, holds more than red noise would."""

import numpy as np
import scipy

from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling

_SLOWEST = 2  # cosines: the mean and half a cycle
_STEEPEST = -2  # the slope of a random walk's spectrum
_MOST_PATTERNS = 32  # with more, the least bend in the background would be significant


def tested(slow: np.ndarray, credit: float) -> tuple[float, float, float]:
    """The energy of the slowest pattern, its excess over a power law through the faster cosines,
    and the chance of that. ``slow`` is G for the slowest cosines of each run."""
    spectrum = np.einsum("rjj->j", slow).real.clip(EMPTY)
    level = float(np.linalg.eigvalsh(slow[:, :_SLOWEST, :_SLOWEST])[:, -1].sum())
    if len(spectrum) < _SLOWEST + 4:
        return level, 0.0, 1.0
    x, slope = _slope(spectrum)
    flattened = slow[:, _SLOWEST:, _SLOWEST:] * np.exp(-slope / 2 * np.add.outer(x, x))
    usual = np.einsum("rjj->", flattened).real.clip(EMPTY) / len(x)
    # The more patterns the background has, the less two cosines share, and the less each scatters.
    shared = power(flattened[:, ~np.eye(len(x), dtype=bool)]).mean(axis=1).sum()
    patterns = np.clip(usual**2 / max(shared, EMPTY**2), 1, _MOST_PATTERNS)
    leverage = 1 / len(x) + x.mean() ** 2 / np.sum((x - x.mean()) ** 2)
    usual *= 2 - 1 / len(slow)  # runs differ in their means, even when the data is centred
    energy = spectrum[:_SLOWEST].sum()
    chance = scipy.special.fdtrc(patterns, patterns / leverage, credit * energy / usual)
    return level, energy - usual, chance


def _slope(spectrum: np.ndarray) -> tuple[np.ndarray, float]:
    """The logarithms of the faster cosines' numbers, and the slope of their energies over those."""
    x, y = np.log(np.arange(_SLOWEST, len(spectrum))), np.log(spectrum[_SLOWEST:])
    return x, float(np.clip(np.polyfit(x, y, 1)[0], _STEEPEST, 0))


def background(slow: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """The test's power law at those numbers of cosines."""
    spectrum = np.einsum("rjj->j", slow).real.clip(EMPTY)
    x, slope = _slope(spectrum)
    usual = np.mean(spectrum[_SLOWEST:] * np.exp(-slope * x))
    return usual * cosines.clip(1) ** slope


def energies(sampling: Sampling, rows: np.ndarray) -> np.ndarray:
    """Of each row, in the slowest cosines."""
    return power(sampling.by_run(sampling.spread(rows))[..., :_SLOWEST]).sum(axis=(1, 2))


def series(sampling: Sampling, slow: np.ndarray, is_complex: bool) -> np.ndarray:
    """The row that sums the snapshots into the slowest pattern."""
    block = slow[:, :_SLOWEST, :_SLOWEST]
    values, vectors = np.linalg.eigh(block if is_complex else block.real)
    run = np.round(values[:, -1] / values.max(), 9).argmax()
    amplitudes = np.zeros((sampling.runs, sampling.basis.length), vectors.dtype)
    amplitudes[run, :_SLOWEST] = vectors[run, :, -1]
    return sampling.observe(amplitudes.reshape(1, -1))

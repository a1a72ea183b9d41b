"""Frequencies that a sampling cannot tell apart."""

import numpy as np
import scipy

from rvmd_dask.solver.detection.fourier import spectral_window
from rvmd_dask.solver.detection.thresholds import ALIAS_SIMILARITY, MAJORITY
from rvmd_dask.solver.detection.tones import sinusoids
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.sampling import Sampling

_MAX_SHIFTS = 4  # peaks of the spectral window that are tried as aliases


def aliases(sampling: Sampling, c: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return for each mode an alias (K,) below the Nyquist frequency, or NaN if it has none.

    ``c`` is (K, T), and ``frequency`` (K,) is in cycles per step. An alias is a frequency whose
    sinusoid, at the times of the snapshots, fits nearly all of the mode's own steady tone.
    """
    found = np.full(len(frequency), np.nan)
    shifts = alias_shifts(sampling)
    for index, centre in enumerate(frequency):
        others = np.abs(centre + np.outer(shifts, [-1, 1])).ravel()
        others = others[(others <= NYQUIST) & (np.abs(others - centre) > 1 / sampling.span)]
        if len(others):
            tone = _fitted_sinusoid(sampling, c[index], centre)
            similarity = [
                np.linalg.norm(_fitted_sinusoid(sampling, tone, other)) for other in others
            ]
            if max(similarity) > ALIAS_SIMILARITY * np.linalg.norm(tone):
                found[index] = others[np.argmax(np.round(similarity, 9))]
    return found


def _fitted_sinusoid(sampling: Sampling, row: np.ndarray, frequency: float) -> np.ndarray:
    """Return the least-squares sinusoid (T,) through ``row`` (T,), fitted to each run apart."""
    tones = np.sqrt(sampling.weights)[..., None] * sinusoids(sampling, frequency, False).T
    return (tones @ (np.linalg.pinv(tones) @ sampling.by_run(row)[..., None])).ravel()


def alias_shifts(sampling: Sampling) -> np.ndarray:
    """Return the frequencies (n,), in cycles per step, by which the sampling copies a tone.

    They are the highest peaks of the spectral window that have half the power of the one at zero.
    """
    if sampling.is_complete:
        return np.zeros(0)
    length = scipy.fft.next_fast_len(8 * sampling.basis.length)  # so that no peak is missed
    window = spectral_window(sampling, 1.0, length)[:-1]
    peaks, properties = scipy.signal.find_peaks(window, height=np.sqrt(MAJORITY))
    order = np.argsort(-properties["peak_heights"].round(6), kind="stable")
    return peaks[order[:_MAX_SHIFTS]] / length

"""Frequencies that a sampling cannot tell apart."""

import numpy as np
import scipy

from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.sampling import Sampling

_ALIKE = 0.95  # for a fast tone, three months of each year give 0.90, and two give 0.95
_SUSPECT, _SUSPECTS = 0.7, 4  # peaks of the spectral window that are worth a look
_FINER = 8  # than a bin, so that no peak of the spectral window is missed


def aliases(sampling: Sampling, c: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """For each mode another frequency below Nyquist whose tone looks like its own, or NaN."""
    found = np.full(len(frequency), np.nan)
    shifts = blind_shifts(sampling)
    for index, centre in enumerate(frequency):
        others = np.abs(centre + np.outer(shifts, [-1, 1])).ravel()
        others = others[(others <= NYQUIST) & (np.abs(others - centre) > 1 / sampling.span)]
        if len(others):
            tone = _steady_part(sampling, c[index], centre)
            likeness = [np.linalg.norm(_steady_part(sampling, tone, other)) for other in others]
            if max(likeness) > _ALIKE * np.linalg.norm(tone):
                found[index] = others[np.argmax(np.round(likeness, 9))]
    return found


def _steady_part(sampling: Sampling, row: np.ndarray, frequency: float) -> np.ndarray:
    """The best fit of a steady tone, with a phase of its own in each run."""
    angle = 2 * np.pi * frequency * sampling.places
    tones = np.sqrt(sampling.weights)[..., None] * np.transpose([np.cos(angle), np.sin(angle)])
    return (tones @ (np.linalg.pinv(tones) @ sampling.by_run(row)[..., None])).ravel()


def blind_shifts(sampling: Sampling) -> np.ndarray:
    """The peaks of the spectral window that rival the one at zero, the highest first."""
    if sampling.is_complete:
        return np.zeros(0)
    cells = 1 if sampling.is_on_steps else _FINER
    index = np.round(sampling.places * cells).astype(int)
    size = scipy.fft.next_fast_len(_FINER * (index[-1] + 1))
    window = sum(
        np.abs(scipy.fft.fft(np.bincount(index, weights), size)[: size // cells])
        for weights in sampling.weights
    )
    peaks, about = scipy.signal.find_peaks(window / sampling.weights.sum(), height=_SUSPECT)
    order = np.argsort(-about["peak_heights"].round(6), kind="stable")
    return peaks[order[:_SUSPECTS]] * cells / size

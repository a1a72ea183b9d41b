"""Frequencies that a sampling cannot tell apart."""

import numpy as np
import scipy

from rvmd_dask.solver.basis import NYQUIST
from rvmd_dask.solver.sampling import Sampling

_ALIKE = 0.95  # three months of each year give 0.90, and two give 0.95
_FINER = 8


def aliases(sampling: Sampling, frequency: np.ndarray) -> np.ndarray:
    """For each frequency another below Nyquist whose tone looks the same, or NaN."""
    found = np.full(len(frequency), np.nan)
    if sampling.is_complete:
        return found
    shifts = _blind_shifts(sampling)
    for index, centre in enumerate(frequency):
        others = np.abs(centre + np.outer(shifts, [1, -1])).ravel()
        others = others[(others <= NYQUIST) & (np.abs(others - centre) > 1 / sampling.span)]
        if len(others):
            found[index] = others[0]
    return found


def _blind_shifts(sampling: Sampling) -> np.ndarray:
    """The peaks of the spectral window that rival the one at zero, the highest first."""
    cells = 1 if sampling.is_on_steps else _FINER
    index = np.round(sampling.places * cells).astype(int)
    size = scipy.fft.next_fast_len(_FINER * (index[-1] + 1))
    window = sum(
        np.abs(scipy.fft.fft(np.bincount(index, weights), size)[: size // cells])
        for weights in sampling.weights
    )
    peaks, about = scipy.signal.find_peaks(window / sampling.weights.sum(), height=_ALIKE)
    return peaks[np.argsort(-about["peak_heights"].round(6), kind="stable")] * cells / size

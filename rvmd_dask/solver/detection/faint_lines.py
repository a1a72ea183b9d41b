"""Lines that a sketch cannot tell from its own scatter, and the limit that this sets.

A sketch of m rows gets a tone's power only to 1 / √m. So the first search on it takes every line
that would be significant if its power were exact. The refinement then makes that power exact, and
the second search decides.
"""

import numpy as np

from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.detection.sidebands import Peak
from rvmd_dask.solver.detection.thresholds import (
    ENERGY_FLOOR,
    LEAST_COHERENCE,
    LEAST_LINE_EXCESS,
    LINE_SHARE,
    LINE_TAPER,
    SIGNIFICANCE_LEVEL,
    SLIDING_TRIALS,
)
from rvmd_dask.solver.detection.tones import sinusoids
from rvmd_dask.solver.problem.record import Record


def _least_excess(coherence: float, n_bins: float) -> float:
    """Return the excess over the background, relative to it, at which a line is significant.

    That is √γ ln(trials / level) for the ``coherence`` γ, by the tail of ``exceedance``.
    """
    trials = SLIDING_TRIALS * n_bins / LINE_SHARE
    return float(np.sqrt(coherence) * np.log(trials / SIGNIFICANCE_LEVEL))


def doubtful_frequencies(fourier: Fourier, peaks: list[Peak], coherence: float) -> list[float]:
    """Return the frequencies of the lines that a sketch with that ``coherence`` may have made."""
    doubtful = 2 * max(_least_excess(coherence, fourier.n_bins), LEAST_LINE_EXCESS)
    return [
        peak.tone.frequency
        for peak in peaks
        if coherence and peak.tone and peak.excess < doubtful * peak.background
    ]


def series_for(fourier: Fourier, frequencies: list[float]) -> np.ndarray:
    """Return the series (n, T) whose products with G give the test's exact power at those lines.

    They are the tapered sinusoids of each run and their products with the time, since the test
    also fits the frequency.
    """
    sampling = fourier.sampling
    taper = fourier.taper(LINE_TAPER, sampling.positions) * np.sqrt(sampling.weights)
    waves = [wave for f in frequencies for wave in sinusoids(sampling, f, fourier.is_complex)]
    shapes = [wave * factor for wave in waves for factor in (1, sampling.positions)]
    runs = [np.eye(sampling.runs)[:, [run]] * taper for run in range(sampling.runs)]
    return np.reshape([run * shape for shape in shapes for run in runs], (-1, sampling.length))


def detection_limit(record: Record, coherence: float) -> float:
    """Return the least share of the energy with which a steady line could have been found.

    It holds for a sketch with that ``coherence``, where the spectrum has its median level and many
    patterns. Any method needs more where the spectrum is higher, or has few patterns.
    """
    n_bins = record.sampling.basis.length / (1 if record.is_complex else 2)
    level = np.median(record.spectrum) * len(record.spectrum) / n_bins / record.sampling.runs
    excess = max(_least_excess(LEAST_COHERENCE * coherence, n_bins), LEAST_LINE_EXCESS)
    gain = (1 - LINE_TAPER / 2) ** 2 / (1 - 5 / 8 * LINE_TAPER)  # of a tone over the noise
    return max(ENERGY_FLOOR, float(level * excess / gain))

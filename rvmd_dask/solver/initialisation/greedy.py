"""The greedy start: add modes one at a time where they remove the most energy."""

import numpy as np
import scipy

from rvmd_dask.solver.optimisation import groups
from rvmd_dask.solver.optimisation.backends import Backend, SeriesBackend
from rvmd_dask.solver.optimisation.one_series import BinnedProblem
from rvmd_dask.solver.optimisation.residual import Residual
from rvmd_dask.solver.optimisation.sweep import sweep
from rvmd_dask.solver.problem.filters import bandwidth_of, response
from rvmd_dask.solver.problem.modes import Modes, share_in_span
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.sampling import Sampling

_TALLEST, _SHARPEST = 8, 4  # spectral peaks tried for each new mode
# A second copy of a strong mode halves that mode's penalty. This can outweigh a weak tone
# but shows nothing new, so a candidate that repeats its neighbours' φ comes last.
_NEIGHBOURHOOD = 3  # bandwidths
_REPEAT_SHARE = 0.9  # of a candidate's φ in the span of its neighbours', which makes it a repeat
_REPEAT_WEIGHT = 1e-3  # the factor on a repeat's gain


def grow(problem: Problem, backend: Backend, modes: Modes, count: int) -> Modes:
    """Add modes until there are ``count``, with a sweep of all modes after each.

    Candidates start as cosines at the peaks of the residual's spectrum. After a few updates, the
    one that lowers the objective most is added.
    """
    if isinstance(backend, SeriesBackend):
        return _grow_in_series(problem, backend, modes, count)
    sampling, frequencies = backend.record.sampling, backend.record.sampling.frequencies
    while len(modes) < count:
        residual = backend.record.residual_spectrum(modes)
        frequency = _candidate_frequencies(problem, sampling, residual)
        visible = residual * (frequencies <= problem.ceiling)
        strongest = (response(frequencies, frequency, problem.alpha) * visible).argmax(axis=1)
        one_hot = np.arange(len(frequencies)) == strongest[:, None]
        tones = sampling.observe(one_hot.astype(float))
        tried, gain = Residual(backend.model, modes).candidates(
            problem, tones, frequency, problem.alpha
        )
        best = np.argmax(gain * _repeat_weight(_is_repeat(problem, tried, modes)))
        modes = modes.joined(tried[[int(best)]])
        modes = groups.review_ties(
            problem, sweep(problem, modes, (modes.c, backend.model(modes.c))), keep_ties=True
        )
    return modes


def _grow_in_series(problem: Problem, backend: SeriesBackend, modes: Modes, count: int) -> Modes:
    """Add modes to one series. On its binned residual spectrum S, a candidate's gain is Σ H S."""
    alpha = np.r_[modes.alpha, np.full(count - len(modes), problem.alpha)]
    bands, frequency = BinnedProblem(problem, backend.record, alpha), modes.frequency
    while len(frequency) < count:
        residual = bands.residual_spectrum(frequency)
        tried = _candidate_frequencies(problem, bands.sampling, residual)
        gain = np.array([response(bands.bins, each, problem.alpha) @ residual for each in tried])
        is_repeat = [
            any(bands.is_same_peak(each, other) for other in frequency[near])
            for each, near in zip(tried, _neighbours(problem, tried, frequency), strict=True)
        ]
        frequency = np.r_[frequency, tried[np.argmax(gain * _repeat_weight(np.array(is_repeat)))]]
        for _ in range(2):
            frequency = bands.fit(frequency).centres
    return backend.modes_at(problem, frequency, alpha)


def _candidate_frequencies(problem: Problem, sampling: Sampling, energy: np.ndarray) -> np.ndarray:
    """Return the frequencies at which ``energy`` (N,), convolved with the filter, peaks.

    The tallest peaks come first, and then the sharpest, which are weak tones on a slope. Sharpness
    is the level through a filter ten times as narrow, over that through the filter itself.
    """
    basis, spectrum = sampling.basis, sampling.fold(energy)
    frequencies = np.arange(len(spectrum)) * basis.resolution
    spectrum = spectrum[frequencies <= problem.ceiling]
    offsets = np.arange(1 - len(spectrum), len(spectrum)) * basis.resolution

    def smoothed(alpha: float) -> np.ndarray:
        """Convolve the spectrum with the gain of the filter ``alpha``."""
        return scipy.signal.fftconvolve(response(offsets, 0.0, alpha), spectrum, "valid")

    def highest(curve: np.ndarray, count: int) -> np.ndarray:
        """Return the indices of the ``count`` highest local maxima, which may lie at an end."""
        # Rounded, so that rounding error cannot break a tie.
        curve = np.round(curve / max(curve.max(), EMPTY), 12)
        found = scipy.signal.find_peaks(np.r_[-1, curve, -1])[0] - 1
        return found[np.argsort(-curve[found], kind="stable")[:count]]

    through_filter = smoothed(problem.alpha).clip(EMPTY)
    contrast = smoothed(100 * problem.alpha) / through_filter
    found = np.r_[highest(through_filter, _TALLEST), highest(contrast, _SHARPEST)]
    return frequencies[list(dict.fromkeys(found))]


def _neighbours(
    problem: Problem, candidates: np.ndarray, frequency: np.ndarray, widths: float = _NEIGHBOURHOOD
) -> np.ndarray:
    """Return which of K modes lie within ``widths`` bandwidths of each of n candidates, (n, K)."""
    return np.abs(candidates[:, None] - frequency) < widths * bandwidth_of(problem.alpha)


def _repeat_weight(is_repeat: np.ndarray) -> np.ndarray:
    return np.where(is_repeat, _REPEAT_WEIGHT, 1)


def _is_repeat(problem: Problem, candidates: Modes, modes: Modes) -> np.ndarray:
    """Return which candidates (n,) have a φ in the span of their neighbours' in frequency."""
    near = _neighbours(problem, candidates.frequency, modes.frequency)
    cross = modes.a.conj() @ candidates.b.T
    # In a single series, or a few, every φ repeats the others: only the frequency can tell.
    if len(modes) and share_in_span(cross, modes.overlap, np.ones_like(near)).min() > 1 - 1e-6:
        near = _neighbours(problem, candidates.frequency, modes.frequency, widths=0.5)
    return share_in_span(cross, modes.overlap, near) > _REPEAT_SHARE

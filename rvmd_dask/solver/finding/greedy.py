"""The greedy start: add modes one at a time where they remove the most energy."""

import numpy as np
import scipy

from rvmd_dask.solver.descending.sweep import sweep
from rvmd_dask.solver.problem import groups
from rvmd_dask.solver.problem.filters import bandwidth_of, response
from rvmd_dask.solver.problem.modes import Modes, share_in_span
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import Product, inner
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling

_TALLEST, _SHARPEST = 8, 4  # spectral peaks tried for each new mode
_REFINEMENTS, _FILTER_STEPS = 3, 6
# A second copy of a strong mode halves that mode's penalty. This can outweigh a weak tone
# but shows nothing new, so a candidate that repeats its neighbours' φ comes last.
_NEIGHBOURHOOD = 3  # bandwidths
_REPEAT_SHARE, _REPEAT_WORTH = 0.9, 1e-3


def grow(problem: Problem, record: Record, modes: Modes, count: int) -> Modes:
    """Add modes until there are ``count``."""
    sampling, frequencies = record.sampling, record.sampling.frequencies
    while len(modes) < count:
        residual = record.left_by(modes)
        frequency = peaks(problem, sampling, residual)
        visible = residual * (frequencies <= problem.ceiling)
        strongest = (response(frequencies, frequency, problem.alpha) * visible).argmax(axis=1)
        tones = sampling.observe((np.arange(len(frequencies)) == strongest[:, None]) * 1.0)
        modes = with_best_of(problem, record.operator, modes, tones, frequency)
    return modes


def with_best_of(
    problem: Problem, operator: Product, modes: Modes, c: np.ndarray, frequency: np.ndarray
) -> Modes:
    """One more mode, from whichever rough coefficient leads to the best."""
    candidates, gain = refined(problem, operator, modes, c, frequency)
    best = np.argmax(gain * worth(_repeats(problem, candidates, modes)))
    modes = modes.joined(candidates[[int(best)]])
    return groups.regrouped(problem, sweep(problem, modes, (modes.c, operator(modes.c))))


def peaks(
    problem: Problem, sampling: Sampling, energy: np.ndarray, tallest: int = _TALLEST
) -> np.ndarray:
    """Frequencies at which the spectrum, seen through the filter, peaks.

    The sharpest peaks are those highest above their surroundings: weak tones on a slope.
    """
    basis, spectrum = sampling.basis, sampling.fold(energy)
    frequencies = np.arange(len(spectrum)) * basis.resolution
    spectrum = spectrum[frequencies <= problem.ceiling]
    offsets = np.arange(1 - len(spectrum), len(spectrum)) * basis.resolution
    # Not scipy.signal, whose import takes as long as most solves.
    size = scipy.fft.next_fast_len(len(offsets), real=True)
    transformed = scipy.fft.rfft(spectrum, size)

    def smoothed(alpha: float) -> np.ndarray:
        kernel = scipy.fft.rfft(response(offsets, 0.0, alpha), size)
        return scipy.fft.irfft(transformed * kernel, size)[len(spectrum) - 1 : len(offsets)]

    def highest(curve: np.ndarray, count: int) -> np.ndarray:
        # Rounded, so that rounding error cannot break a tie.
        curve = np.round(curve / max(curve.max(), EMPTY), 12)
        slopes = np.diff(np.r_[-1, curve, -1])
        turns = np.flatnonzero(slopes)
        is_peak = (slopes[turns[:-1]] > 0) & (slopes[turns[1:]] < 0)
        found = (turns[:-1] + turns[1:] - 1)[is_peak] // 2  # the middle of a flat top
        return found[np.argsort(-curve[found], kind="stable")[:count]]

    through_filter = smoothed(problem.alpha).clip(EMPTY)
    contrast = smoothed(100 * problem.alpha) / through_filter
    found = np.r_[highest(through_filter, tallest), highest(contrast, _SHARPEST)]
    return frequencies[list(dict.fromkeys(found))]


def refined(
    problem: Problem, operator: Product, modes: Modes, c: np.ndarray, frequency: np.ndarray
) -> tuple[Modes, np.ndarray]:
    """Fit each candidate to the residual; all share each product with G."""
    amplitudes = None
    for _ in range(_REFINEMENTS):
        shares = c @ modes.c.conj().T
        a, b = c - shares @ modes.a, operator(c) - shares @ modes.b
        norm = inner(a, b)
        alive = norm > EMPTY * (inner(c, c) + inner(a, a))
        scale = (alive / np.sqrt(np.where(alive, norm, 1)))[:, None]
        a, b = a * scale, b * scale
        unfiltered = b - (b @ modes.a.conj().T) @ modes.c
        cost = problem.penalty(frequency)
        amplitudes = alive[:, None] * problem.filtered(unfiltered, cost, amplitudes, _FILTER_STEPS)
        c = problem.sampling.observe(amplitudes)
        frequency = np.where(alive, problem.centres(amplitudes), frequency)
    assert amplitudes is not None
    return Modes(a, b, c, amplitudes, frequency, np.arange(len(c))), inner(c, unfiltered)


def neighbours(problem: Problem, candidates: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    return np.abs(candidates[:, None] - frequency) < _NEIGHBOURHOOD * bandwidth_of(problem.alpha)


def worth(is_repeat: np.ndarray) -> np.ndarray:
    return np.where(is_repeat, _REPEAT_WORTH, 1)


def _repeats(problem: Problem, candidates: Modes, modes: Modes) -> np.ndarray:
    near = neighbours(problem, candidates.frequency, modes.frequency)
    cross = modes.a.conj() @ candidates.b.T
    # In a single series, or a few, every φ repeats the others: only the frequency can tell.
    if len(modes) and share_in_span(cross, modes.overlap, np.ones_like(near)).min() > 1 - 1e-6:
        near = (
            np.abs(candidates.frequency[:, None] - modes.frequency)
            < bandwidth_of(problem.alpha) / 2
        )
    return share_in_span(cross, modes.overlap, near) > _REPEAT_SHARE

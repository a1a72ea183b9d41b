"""The greedy start: add modes one at a time where they remove the most energy."""

import numpy as np
import scipy

from rvmd_dask.solver import groups
from rvmd_dask.solver.filters import bandwidth_of, response
from rvmd_dask.solver.modes import Modes, share_in_span
from rvmd_dask.solver.operators import Operator, inner
from rvmd_dask.solver.problem import EMPTY, Problem
from rvmd_dask.solver.record import Record
from rvmd_dask.solver.sampling import Sampling
from rvmd_dask.solver.sweep import sweep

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
        frequency = peaks(problem, sampling, residual, _TALLEST, _SHARPEST)
        visible = residual * (frequencies <= problem.ceiling)
        strongest = (response(frequencies, frequency, problem.alpha) * visible).argmax(axis=1)
        tones = sampling.observe((np.arange(len(frequencies)) == strongest[:, None]) * 1.0)
        modes = with_best_of(problem, record.operator, modes, tones, frequency)
    return modes


def with_best_of(
    problem: Problem, operator: Operator, modes: Modes, c: np.ndarray, frequency: np.ndarray
) -> Modes:
    """One more mode, from whichever rough coefficient leads to the best."""
    candidates, gain = _refine(problem, operator, modes, c, frequency)
    worth = np.where(_repeats(problem, candidates, modes), _REPEAT_WORTH, 1)
    modes = modes.joined(candidates[[int(np.argmax(gain * worth))]])
    return groups.regrouped(problem, sweep(problem, modes, (modes.c, operator(modes.c))))


def peaks(
    problem: Problem, sampling: Sampling, energy: np.ndarray, tallest: int, sharpest: int
) -> np.ndarray:
    """Frequencies at which the spectrum, seen through the filter, peaks.

    The sharpest peaks are those highest above their surroundings: weak tones on a slope.
    """
    basis, spectrum = sampling.basis, sampling.fold(energy)
    frequencies = np.arange(len(spectrum)) * basis.resolution
    spectrum = spectrum[frequencies <= problem.ceiling]
    offsets = np.arange(1 - len(spectrum), len(spectrum)) * basis.resolution

    def smoothed(alpha: float) -> np.ndarray:
        return scipy.signal.fftconvolve(spectrum, response(offsets, 0.0, alpha), "valid")

    def highest(curve: np.ndarray, count: int) -> np.ndarray:
        # Rounded, so that rounding error cannot break a tie.
        curve = np.round(curve / max(curve.max(), EMPTY), 12)
        found = scipy.signal.find_peaks(np.r_[-1, curve, -1])[0] - 1
        return found[np.argsort(-curve[found], kind="stable")[:count]]

    through_filter = smoothed(problem.alpha).clip(EMPTY)
    contrast = smoothed(100 * problem.alpha) / through_filter
    found = np.r_[highest(through_filter, tallest), highest(contrast, sharpest)]
    return frequencies[list(dict.fromkeys(found))]


def _refine(
    problem: Problem, operator: Operator, modes: Modes, c: np.ndarray, frequency: np.ndarray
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


def _repeats(problem: Problem, candidates: Modes, modes: Modes) -> np.ndarray:
    reach = _NEIGHBOURHOOD * bandwidth_of(problem.alpha)
    near = np.abs(candidates.frequency[:, None] - modes.frequency) < reach
    cross = modes.a.conj() @ candidates.b.T
    return share_in_span(cross, modes.overlap, near) > _REPEAT_SHARE

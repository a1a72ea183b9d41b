"""Wider filters for the coefficients of irregular oscillations, chosen by the expected error.

The solver's filter tells the patterns apart, and must be narrow for that. Once they are fixed, a
filter need only keep out the background. A pattern without a sharp peak has no side bands that
would show its background. So that is taken from the spectrum along the next patterns.

References
----------
C. L. Mallows, "Some comments on Cp", Technometrics 15, 661–675 (1973).
"""

import logging

import numpy as np

from rvmd_dask.solver.detection.thresholds import RIVAL_PATTERN
from rvmd_dask.solver.problem.analytic_pod import LEADING_PATTERNS, leading_subspace
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.penalty import Penalty
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection.bandwidths import alpha_grid
from rvmd_dask.solver.selection.component import Component

logger = logging.getLogger(__name__)

# The oscillations whose mean spectrum is the background. The first alone would overstate it, since
# it is chosen for its strength.
_NEXT_PATTERNS = 4
_SEGMENTS = 8  # of the spectrum, the lowest of which is taken for white noise
_SEGMENT_PLACES = 16  # at least
# The error that a narrower filter may add, over the noise that passes the best one. The minimum
# itself is too flat to be found twice.
_TOLERANCE = 0.05
_ROUNDS_WITH_GAPS = 3  # the gaps scatter what a filter loses, and a wider one loses less


def widened(
    record: Record,
    rows: np.ndarray,
    modes: Modes,
    components: list[Component | None],
    free_ends: bool,
) -> np.ndarray:
    """Return the α (K,) with which to make the coefficients. None exceeds the mode's own.

    ``rows`` (n_rows, T) are the sketch of the data, and ``components`` are those that the modes
    describe. A steady line keeps its filter. So does a band if there is no next pattern, since its
    side bands then know best.
    """
    alpha, candidates = modes.alpha.copy(), []
    for members in modes.groups:
        found, choices = components[members[0]], _choices(record.sampling, modes, members)
        is_irregular = found and not found.is_line and (len(rows) > len(members) or not found.peak)
        if is_irregular and len(choices) > 1:
            candidates.append((members, choices))
    if not candidates:
        return alpha
    reduced = leading_subspace(rows, len(modes) + LEADING_PATTERNS).conj().T @ rows
    patterns = reduced @ modes.a.conj().T
    rest, residual = reduced - patterns @ modes.c, record.projected_residual(modes)
    gram = rest @ rest.conj().T
    for members, choices in candidates:
        size, group = len(members), modes[members]
        beside = np.linalg.qr(patterns[:, members], "complete")[0][:, size:]
        strongest = np.linalg.eigh(beside.conj().T @ gram @ beside)[1][:, -_NEXT_PATTERNS * size :]
        background = (
            (beside @ strongest).conj().T @ rest * np.sqrt(size / max(1, strongest.shape[1]))
        )
        series = group.c + residual[members]
        alpha[members] = _best(record.sampling, group, series, background, choices, free_ends)
        logger.debug(
            "The coefficient at %.4g cycles per step gets a filter %.2g times as wide.",
            *(group.frequency[0], np.sqrt(group.alpha[0] / alpha[members[0]])),
        )
    return alpha


def _choices(sampling: Sampling, modes: Modes, members: np.ndarray) -> np.ndarray:
    """Return the group's own α, and then the smaller ones that it may take.

    It would rob another mode with its pattern. So the two divide the distance between them in
    proportion to their filters' widths. A filter that several groups share stays as it is.
    """
    own, centre, widest = modes.alpha[members[0]], modes.frequency[members[0]], np.inf
    for others in (each for each in modes.groups if each[0] != members[0]):
        shared = power(modes.overlap[np.ix_(members, others)]).sum()
        distance = abs(modes.frequency[others[0]] - centre)
        if not distance or shared > RIVAL_PATTERN * min(len(members), len(others)):
            widest = min(widest, 2 * distance / (1 + np.sqrt(own / modes.alpha[others[0]])))
    alphas = alpha_grid(sampling)
    return np.r_[own, alphas[(alphas < own) & (bandwidth_of(alphas) <= widest)]]


def _best(
    sampling: Sampling,
    group: Modes,
    series: np.ndarray,
    background: np.ndarray,
    alphas: np.ndarray,
    free_ends: bool,
) -> float:
    """Return the largest α, within the falling ``alphas``, with nearly the least expected error.

    For the spectrum N of the background and the gain H, that error is the energy of the residual
    plus Σ N (2 H − 1), as in Mallows's C_p. ``series`` (1 or 2, T) is the data along the group's φ,
    less the other modes. Of the ``background`` (n, T) only the coloured part counts, since a sketch
    crowds the white noise of all points into its rows. The series shows its own white noise.
    """
    coverage, centre = sampling.coverage, group.frequency[0]
    coloured = power(sampling.adjoint(background)).sum(axis=0) / coverage**2
    coloured -= _white_level(sampling, coloured)
    c_hat = group.c_hat
    for _ in range(1 if sampling.is_complete else _ROUNDS_WITH_GAPS):
        cosines = c_hat + sampling.adjoint(series - sampling.observe(c_hat)) / coverage
        noise = coloured + _white_level(sampling, power(cosines).sum(axis=0))
        errors, passed = np.zeros((2, len(alphas)))
        for index, alpha in enumerate(alphas / coverage):
            each = Penalty.of_coefficients(sampling, centre, alpha, free_ends).inverse()
            filtered, gain = each(cosines), each.gain[0]
            errors[index] = power(cosines - filtered).sum() + 2 * noise @ gain
            passed[index] = noise @ gain**2
            c_hat = filtered if errors[index] <= errors[: index + 1].min() else c_hat
    goal = errors.min() + _TOLERANCE * abs(passed[errors.argmin()]) + EMPTY
    if not (first := int(np.argmax(errors <= goal))):
        return float(alphas[0])
    around = [first, first - 1]
    octaves = np.interp(goal, errors[around], np.log2(alphas[around] / alphas[0]))
    # In eighths of an octave, so that rounding error does not change the choice.
    return float(alphas[0] * 2 ** (np.ceil(8 * octaves) / 8))


def _white_level(sampling: Sampling, energy: np.ndarray) -> float:
    """Return the lowest level of the ``energy`` (N,) per DCT coefficient, in any wide segment."""
    by_frequency = sampling.by_run(energy).mean(axis=0)[np.argsort(sampling.basis.bins)]
    count = np.clip(len(by_frequency) // _SEGMENT_PLACES, 1, _SEGMENTS)
    return min(float(each.mean()) for each in np.array_split(by_frequency, count))

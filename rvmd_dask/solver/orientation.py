"""The signs of the modes and the rotation of each pair, which the objective leaves open.

They are fixed at the beginning of the record, so that they stay as it grows: each oscillation
begins near a trough. A trend therefore rises.
"""

import numpy as np

from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import Factored, power
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling

# The beginning holds the mean energy of so many cycles, or of that share of a run if it is less.
_FIRST_CYCLES, _FIRST_SHARE = 2, 1 / 16
# The phase after a trough that is the middle of the half cycle in which a mode begins. It keeps
# sines and cosines away from the edges, where noise would decide.
_MIDDLE_PHASE = np.pi / 6
# The difference of a pair's two energies, over their sum, from which its own axes are stable.
_ELLIPTICAL = 0.1


def rotations(modes: Modes, sampling: Sampling) -> np.ndarray:
    """Return the map (K, K) that rotates each real pair, whose φ must be orthonormal.

    An elliptical pair goes to the SVD of its field, with the stronger mode first. A circular one
    has no such axes, so its first mode begins at a trough. Between the two, the angle is blended.
    """
    turn = np.eye(len(modes))
    for pair in modes.pairs:
        c = modes.c[pair]
        (first, mixed), (_, second) = c @ c.T
        axes = (first - second + 2j * mixed) / (first + second + EMPTY**2)
        start = _first_phasors(sampling, c, modes.frequency[pair[0]]).real @ [1, 1j]
        circularity = max(0, 1 - abs(axes) / _ELLIPTICAL)
        angle = np.angle(axes + circularity * np.exp(2j * np.angle(start))) / 2
        x, y = np.cos(angle), np.sin(angle)
        turn[np.ix_(pair, pair)] = [[x, y], [-y, x]]
    return turn


def signs(modes: Modes, record: Record) -> np.ndarray:
    """Return the unit factors (K,) with which each oscillation begins near a trough.

    The second mode of a real pair follows the first by a quarter cycle. The modes of a single
    series get positive φ instead, so that their coefficients add up to the series.
    """
    sampling, operator = record.sampling, record.operator
    if isinstance(operator, Factored) and record.is_one_series:
        phi = modes.a @ operator.factor[0]
        return np.divide(abs(phi), phi, out=np.ones_like(phi), where=phi != 0)
    factors = np.ones(len(modes), modes.c.dtype)
    for rows in modes.groups:
        c, frequency = modes.c[rows], modes.frequency[rows[0]]
        phasors = _first_phasors(sampling, c, frequency)
        if np.iscomplexobj(c):
            backward = _first_phasors(sampling, c, -frequency)
            phasors = np.where(abs(backward) > (1 + EMPTY**0.5) * abs(phasors), backward, phasors)
            factors[rows] = -np.exp(-1j * np.angle(phasors))
            continue
        factors[rows] = -1 if (phasors[0] * np.exp(-1j * _MIDDLE_PHASE)).real > 0 else 1
        if len(rows) == 2 and c[0, :-1] @ c[1, 1:] < c[1, :-1] @ c[0, 1:]:
            factors[rows[1]] *= -1
    return factors


def _first_phasors(sampling: Sampling, c: np.ndarray, frequency: float) -> np.ndarray:
    """Return Σ_t w c exp(−2πi f t) (n,) for the rows of ``c`` (n, T), with t from the start.

    The weight w falls with the energy that has come before, so it waits for a late onset.
    """
    energy = np.cumsum(power(c).sum(axis=0))
    share = min(_FIRST_SHARE, _FIRST_CYCLES / max(abs(frequency) * sampling.span, EMPTY))
    exponent = energy / (share * energy[-1] / sampling.runs + EMPTY**2)
    count = exponent.searchsorted(-np.log(EMPTY)) + 1
    times = np.resize(sampling.positions, sampling.length)[:count]
    return c[:, :count] @ np.exp(-exponent[:count] - 2j * np.pi * frequency * times)

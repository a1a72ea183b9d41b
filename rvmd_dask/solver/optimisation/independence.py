"""Telling apart waves that share a band, by their energies or else by their envelopes.

Complex POD separates waves whose energies differ and whose patterns are orthogonal. Two senses of
rotation with like energies come out as any mixture, such as two standing waves. But waves that
take turns have envelopes that are less alike than those of any mixture of them.

References
----------
J.-F. Cardoso and A. Souloumiac, "Blind beamforming for non-Gaussian signals", IEE Proceedings F
140, 362–370 (1993).
"""

import itertools

import numpy as np

from rvmd_dask.solver.problem.analytic_pod import pod
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power

_STRETCHES = 16  # of the record, whose scatter gives the error of a mean
_SURE = 3.5  # standard errors; over 3, since the split is chosen to make that mean large


def independent_waves(signal: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split an analytic ``signal`` (n, T) into ``count`` uncorrelated waves, the strongest first.

    Returns their energies (count,), their unit patterns (n, count), and the rows (count, n) that
    take each wave's series from the signal. A real signal gets its POD.
    """
    energies, patterns = (each[..., :count] for each in pod(signal))
    mixing, duals = patterns * np.sqrt(energies), (patterns / np.sqrt(energies)).conj().T
    if np.iscomplexobj(signal) and signal.shape[1] >= _STRETCHES:
        for pair in map(list, itertools.combinations(range(count), 2)):
            turn = _unmixing(duals[pair] @ signal, power(mixing[:, pair]).sum(axis=0))
            duals[pair], mixing[:, pair] = turn @ duals[pair], mixing[:, pair] @ turn.conj().T
    energies = power(mixing).sum(axis=0)
    order, sizes = np.argsort(-energies, kind="stable"), np.sqrt(energies)
    return energies[order], (mixing / sizes)[:, order], (sizes[:, None] * duals)[order]


def _unmixing(white: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Return the unitary map (2, 2) after which two ``white`` series (2, T) are least alike.

    With their Stokes vector s, the squared envelopes of a mixture are (s₀ ± n · s) / 2 for a unit
    vector n. Their product is least for the leading eigenvector of Σ s sᵀ, as in a step of JADE
    (Cardoso and Souloumiac, 1993). The map is the identity if that gain is not sure, and less so
    than the difference of the waves' ``energies`` (2,).
    """
    first, second = power(white)
    mixed = 2 * white[0] * white[1].conj()
    stokes = np.array([first - second, mixed.real, mixed.imag])
    axis = np.linalg.eigh(stokes @ stokes.T)[1][:, -1]
    gain = _t_value((axis @ stokes) ** 2 - stokes[0] ** 2)
    if gain < min(_SURE, abs(_t_value(energies[0] * first - energies[1] * second))):
        return np.eye(2)
    z, x, y = axis
    return np.linalg.eigh([[z, x + 1j * y], [x - 1j * y, -z]])[1].conj().T


def _t_value(values: np.ndarray) -> float:
    """Return the mean of ``values`` (T,) in units of its standard error."""
    means = np.array([each.mean() for each in np.array_split(values, _STRETCHES)])
    return float(np.sqrt(_STRETCHES) * means.mean() / (means.std(ddof=1) + EMPTY**2))

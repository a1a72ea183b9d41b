"""The modes that share a filter, as one field along orthonormal patterns.

The penalty acts on that field. The φ of such modes may be dependent: an eastward and a westward
wave with one wavenumber span the same two patterns. Only the sense in which the field turns then
tells the modes apart.
"""

from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.problem import curves
from rvmd_dask.solver.problem.modes import Modes, principal_axes, same_group
from rvmd_dask.solver.problem.sampling import Sampling

_RIDGE = 1e-3  # of the strongest wave: a sense in which no mode turns is left to least squares


@dataclass(frozen=True)
class SharedFilter:
    """The filter with the ``centre`` and ``alpha`` of the n ``members`` among K modes.

    The columns of ``to_modes`` (K, rank) combine the φ into orthonormal patterns. If those are
    fewer than n, ``by_sense`` (2, n, rank) maps the field's parts at +f and at −f to the n c.
    """

    centre: float
    alpha: float
    members: np.ndarray
    to_modes: np.ndarray
    by_sense: np.ndarray | None = None

    @property
    def rank(self) -> int:
        return self.to_modes.shape[1]

    def split(self, sampling: Sampling, field: np.ndarray) -> np.ndarray:
        """Return the members' ĉ (n, N) that add up to the ``field`` (rank, N)."""
        least_squares = self.to_modes[self.members]
        if self.by_sense is None:
            return least_squares @ field
        senses = _senses(sampling.to_grid(field), self.centre)
        parts = sampling.from_grid(np.einsum("sik,skrt->irt", self.by_sense, senses))
        parts = parts if np.iscomplexobj(field) else parts.real
        return parts + least_squares @ (field - np.linalg.pinv(least_squares) @ parts)


def shared_filters(
    sampling: Sampling, modes: Modes, overlap: np.ndarray, tie_pairs: bool
) -> list[SharedFilter]:
    """Return the filters of the modes that are not empty. Without ties, each has its own."""
    alone = np.zeros(len(modes)) if tie_pairs else np.arange(len(modes))
    labels = np.unique(np.c_[modes.frequency, modes.alpha, alone], axis=0, return_inverse=True)[1]
    is_filled, found = overlap.diagonal().real > 0, []
    for label in np.unique(labels[is_filled]):
        members = np.flatnonzero(is_filled & (labels == label))
        centre, alpha = modes.frequency[members[0]], modes.alpha[members[0]]
        sizes, vectors = principal_axes(overlap[np.ix_(members, members)])
        to_modes = np.zeros((len(modes), len(sizes)), vectors.dtype)
        to_modes[members] = vectors / sizes
        by_sense = None
        if len(sizes) < len(members):
            series = curves.bridged(sampling, modes.c[members], modes.frequency[members])
            by_sense = _by_sense(series, centre, modes.group[members], (vectors * sizes).conj().T)
        found.append(SharedFilter(centre, alpha, members, to_modes, by_sense))
    return found


def _by_sense(c: np.ndarray, centre: float, group: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Return the best linear estimates (2, n, rank) of n coefficients from their field.

    ``c`` (n, n_runs, N) are examples of them, and ``mixing`` (rank, n) makes the field. With the
    covariance C of their parts in one sense, and with different groups independent, the estimate is
    C Aᴴ (A C Aᴴ)⁻¹ for the mixing A.
    """
    senses = _senses(c, centre).reshape(2, len(c), -1)
    covariance = same_group(group) * (senses @ senses.conj().swapaxes(1, 2))
    cross = covariance @ mixing.conj().T
    of_field = mixing @ cross
    ridge = _RIDGE**2 * abs(of_field).max() * np.eye(len(mixing))
    return cross @ np.linalg.inv(of_field + ridge)


def _senses(series: np.ndarray, centre: float) -> np.ndarray:
    """Return the parts (2, n, n_runs, N) of ``series`` at positive and at negative frequencies."""
    parts = [series.real, series.imag] if np.iscomplexobj(series) else [series]
    forward, units = curves.analytic_rows(np.array(parts), centre) / 2, [1, 1j][: len(parts)]
    return np.array([np.tensordot(units, each, 1) for each in (forward, forward.conj())])

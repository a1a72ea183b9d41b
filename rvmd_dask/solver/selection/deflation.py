"""First guesses of the modes, and the data less those (deflation)."""

from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.problem.analytic_pod import LEADING_PATTERNS, leading_subspace
from rvmd_dask.solver.problem.modes import Origin
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.sampling import Sampling

_FILTER_STEPS = 16  # of conjugate gradients, where the sampling is incomplete


@dataclass(frozen=True)
class InitialMode:
    """A first guess φ c of one oscillation, with its filter. Frequencies are in cycles per step."""

    phi: np.ndarray  # (n_rows, 1 or 2), orthonormal
    c: np.ndarray  # (1 or 2, T)
    frequency: float
    alpha: float
    bounds: tuple[float, float]  # of the filter's centre
    penalty: float  # Σ P |ĉ|², which is about the energy that the filter cuts off
    origin: Origin = Origin.PEAK
    shares_filter: bool = False

    @property
    def energy(self) -> float:
        return float(inner(self.c, self.c).sum()) + EMPTY


class Deflation:
    """The ``rows`` (n_rows, T) less some guesses, with their DCT ``cosines`` (n, n_runs, N).

    With a ``span`` (n_rows, n), it holds only the part along those orthonormal columns. The
    methods take and return patterns over all rows either way.
    """

    def __init__(
        self, sampling: Sampling, rows: np.ndarray, is_centred: bool, span: np.ndarray | None = None
    ) -> None:
        self._sampling, self._is_centred = sampling, is_centred
        self.span = np.eye(len(rows)) if span is None else span
        self.rows = self._centred(rows if span is None else span.conj().T @ rows)
        self.cosines = self._transformed(self.rows)
        self._energy_outside = (
            0 if span is None else float(inner(rows, rows).sum()) - self.energy_inside
        )

    @property
    def energy_inside(self) -> float:
        """Return the energy that is left within the ``span``."""
        return float(inner(self.rows, self.rows).sum())

    @property
    def energy(self) -> float:
        return self._energy_outside + self.energy_inside

    def reduced(self, patterns: list[np.ndarray]) -> "Deflation":
        """Return a small copy, which holds only these patterns and the strongest others.

        It must be called on a deflation without a ``span``.
        """
        strongest = self.strongest(2 * LEADING_PATTERNS + sum(each.shape[1] for each in patterns))
        span = np.linalg.qr(np.hstack([*patterns, strongest]))[0]
        return Deflation(self._sampling, self.rows, self._is_centred, span)

    def strongest(self, count: int) -> np.ndarray:
        """Return orthonormal columns that span about the ``count`` strongest patterns."""
        return self.span @ leading_subspace(self.rows, count)

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        """Return a copy, without its mean if the data is centred: a partial cycle has a mean."""
        return self._sampling.without_mean(rows) if self._is_centred else rows.copy()

    def _transformed(self, rows: np.ndarray) -> np.ndarray:
        return self._sampling.by_run(self._sampling.adjoint(rows))

    def along(self, patterns: np.ndarray) -> np.ndarray:
        """Return the DCT coefficients (k, n_runs, N) along the ``patterns`` (n_rows, k)."""
        return np.tensordot(patterns.conj().T @ self.span, self.cosines, 1)

    def series(self, patterns: np.ndarray, band: slice) -> np.ndarray:
        """Return the rows (k, T) along the ``patterns`` (n_rows, k), within a ``band`` alone."""
        along = self.along(patterns)
        cosines = np.zeros_like(along)
        cosines[..., band] = along[..., band]
        return self._sampling.observe(cosines.reshape(len(cosines), -1))

    def psd(self, patterns: np.ndarray) -> np.ndarray:
        """Return the energy in each DCT coefficient, along ``patterns`` (n_rows, k)."""
        return psd_along(self.cosines, (patterns.conj().T @ self.span).conj().T)

    def subtract(
        self, phi: np.ndarray, frequency: float, alpha: float, bounds: tuple[float, float]
    ) -> InitialMode:
        """Filter the rows along ``phi`` (n_rows, k), subtract that mode, and return it.

        The filter is that of Liao et al. (2023), eq. 31, at ``frequency`` in cycles per step.
        """
        problem, series = (
            Problem(self._sampling, alpha),
            phi.conj().T @ self.span @ self.rows,
        )
        penalty = problem.penalty(np.array([frequency]), np.array([alpha]))
        c_hat = problem.filtered(series, penalty, None, _FILTER_STEPS)
        c = self._centred(self._sampling.observe(c_hat))
        self.add(-phi, c)
        cost = float(inner(c_hat, penalty(c_hat)).sum())
        return InitialMode(phi, c, frequency, alpha, bounds, cost)

    def add(self, phi: np.ndarray, c: np.ndarray) -> None:
        """Add the field ``phi`` (n_rows, k) times ``c`` (k, T), in place."""
        phi = self.span.conj().T @ phi
        self.rows += phi @ c
        self.cosines += np.tensordot(phi, self._transformed(c), 1)


def psd_along(cosines: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return Σ |φᴴ x|² (n,) over the columns of ``phi`` (n_rows, k) and over the runs.

    The x are the DCT coefficients ``cosines`` (n_rows, n_runs, n).
    """
    return power(np.tensordot(phi.conj().T, cosines, 1)).sum(axis=(0, 1))

"""The observation operator B, which maps a coefficient's DCT to its values at the snapshots.

A coefficient is defined on an even grid of times, by its DCT coefficients ĉ, in which the filter is
diagonal. The snapshots observe c = ĉ B, where B (N, T) is the matrix of ``interpolation.py`` times
the square roots of their weights. The penalty acts on the whole grid, and the fit only where there
are snapshots. Each run has a grid of its own, and a row holds one run after the other.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from rvmd_dask.solver.problem.basis import Basis
from rvmd_dask.solver.problem.interpolation import GridEvaluation, SplineEvaluation

BOUNDARIES = ("free", "mirror", "periodic")


@dataclass(frozen=True, eq=False)
class Sampling:
    """The times of the snapshots on a grid, and their weights.

    ``positions`` (T / n_runs,) are in steps, and are the same in each run. They have an integer
    dtype if they lie on the grid. ``weights`` (n_runs, T / n_runs) is zero for a lost frame. The
    solver's rows carry the square roots of the weights, so that its inner products are plain ones.
    """

    basis: Basis
    positions: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, positions: np.ndarray, boundary: str | None = None, weights: np.ndarray | None = None
    ) -> Self:
        """Return the sampling on the least grid that holds it. The ``positions`` begin at zero."""
        size = round(positions[-1]) + 1
        if positions.dtype.kind != "i":  # no grid ends just there, so take a fast one
            size = scipy.fft.next_fast_len(size, real=True)
        basis = Basis(size, "periodic" if boundary == "periodic" else "mirror")
        return cls(basis, positions, np.ones((1, len(positions))) if weights is None else weights)

    @property
    def runs(self) -> int:
        return len(self.weights)

    @property
    def length(self) -> int:
        """Return the number T of snapshots in all runs."""
        return self.weights.size

    @property
    def span(self) -> float:
        """Return the duration of one run, in steps."""
        return float(self.positions[-1] - self.positions[0] + 1)

    @property
    def is_on_steps(self) -> bool:
        return self.positions.dtype.kind == "i"

    @cached_property
    def nearest_steps(self) -> np.ndarray:
        """Return the step of the grid that is nearest to each snapshot of one run."""
        return self.positions if self.is_on_steps else self.positions.round().astype(int)

    @cached_property
    def sqrt_weights(self) -> np.ndarray:
        return np.sqrt(self.weights).ravel()

    @property
    def constant(self) -> np.ndarray:
        """Return the row (T,) of unit norm that stands for a constant series."""
        return self.sqrt_weights / np.linalg.norm(self.sqrt_weights)

    def without_mean(self, rows: np.ndarray) -> np.ndarray:
        """Subtract from each of the ``rows`` (n, T) its weighted mean over all snapshots."""
        constant = self.constant
        centred = np.outer(-(rows @ constant), constant)
        centred += rows
        return centred

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.weights != 1).any())

    @cached_property
    def is_complete(self) -> bool:
        """Return whether B is orthogonal: each step of the grid has one snapshot, of weight 1."""
        return not self._is_weighted and np.array_equal(
            self.positions, np.arange(self.basis.length)
        )

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Return the frequency (N,) of each DCT coefficient of all runs, in cycles per step."""
        return np.tile(self.basis.frequencies, self.runs)

    @cached_property
    def _evaluation(self) -> GridEvaluation | SplineEvaluation:
        return (GridEvaluation if self.is_on_steps else SplineEvaluation)(
            self.basis, self.positions
        )

    def by_run(self, rows: np.ndarray) -> np.ndarray:
        """Reshape (..., n_runs × n) into (..., n_runs, n)."""
        return rows.reshape(*rows.shape[:-1], self.runs, rows.shape[-1] // self.runs)

    def values(self, c_hat: np.ndarray) -> np.ndarray:
        """Evaluate ĉ (..., N) at the snapshots (..., T), unweighted, and so at lost frames too."""
        return _join_runs(self._evaluation.values(self.by_run(c_hat)))

    def observe(self, c_hat: np.ndarray) -> np.ndarray:
        """Return c = ĉ B (..., T) for ``c_hat`` (..., N)."""
        values = self.values(c_hat)
        return values * self.sqrt_weights if self._is_weighted else values

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        """Return x Bᵀ (..., N) for ``rows`` (..., T): the DCT with zeros in the gaps."""
        if rows.ndim == 2 and len(rows) > 1 and not rows.strides[0]:  # views of one series
            return np.repeat(self.adjoint(rows[:1]), len(rows), axis=0)
        values = rows * self.sqrt_weights if self._is_weighted else rows
        return _join_runs(self._evaluation.adjoint(self.by_run(values)))

    @cached_property
    def coverage(self) -> float:
        """Return the share of the steps that have a snapshot, between each run's first and last."""
        first, last = self.ends[:, self.weights.any(axis=1)]
        return min(1.0, float(self.weights.sum() / (last - first + 1).sum()))

    @cached_property
    def ends(self) -> np.ndarray:
        """Return the positions (2, n_runs) of each run's first and last snapshot with data."""
        seen = self.weights > 0
        return self.positions[[seen.argmax(axis=1), -1 - seen[:, ::-1].argmax(axis=1)]]

    @cached_property
    def distance_to_snapshot(self) -> np.ndarray:
        """Return the steps (n_runs, N) from each grid point to the nearest snapshot with data."""
        steps, rows = np.arange(self.basis.length), []
        for seen in self.weights > 0:
            positions = np.r_[-np.inf, self.positions[seen], np.inf]
            after = np.searchsorted(positions, steps)
            rows.append(np.minimum(positions[after] - steps, steps - positions[after - 1]))
        return np.array(rows)

    def on_grid(self, rows: np.ndarray) -> np.ndarray:
        """Spread ``rows`` (..., T) on the grid (..., n_runs, N): the inverse DCT of ``adjoint``."""
        if not self.is_on_steps:
            return self.to_grid(self.adjoint(rows))
        values = self.by_run(rows * self.sqrt_weights if self._is_weighted else rows)
        if len(self.positions) == self.basis.length:
            return values
        grid = np.zeros((*values.shape[:-1], self.basis.length), values.dtype)
        grid[..., self.positions] = values
        return grid

    def to_grid(self, c_hat: np.ndarray) -> np.ndarray:
        """Return the series (..., n_runs, N) at every step, from their ĉ (..., N)."""
        return self.basis.inverse(self.by_run(c_hat))

    def from_grid(self, series: np.ndarray) -> np.ndarray:
        """Return the ĉ (..., N) of ``series`` (..., n_runs, N) at every step."""
        return _join_runs(self.basis.forward(series))

    def at_snapshots(self, series: np.ndarray) -> np.ndarray:
        """Return the rows (..., T) that observe ``series`` (..., n_runs, N) at every step."""
        if not self.is_on_steps:
            return self.observe(self.from_grid(series))
        return _join_runs(series[..., self.positions]) * self.sqrt_weights

    def fold(self, energy: np.ndarray) -> np.ndarray:
        """Sum the ``energy`` (N,) per DCT coefficient over the runs, by frequency from zero."""
        return self.basis.fold(self.by_run(energy).sum(axis=0))

    def quadrature(self, c_hat: np.ndarray) -> np.ndarray:
        """Return the ĉ (..., N) of the Hilbert transform, which delays by a quarter cycle.

        Each run is padded with zeros unless it is periodic.
        """
        if np.iscomplexobj(c_hat):
            return self.quadrature(c_hat.real) + 1j * self.quadrature(c_hat.imag)
        size, series = self.basis.length, self.to_grid(c_hat)
        padded = size if self.basis.boundary == "periodic" else scipy.fft.next_fast_len(2 * size)
        return self.from_grid(scipy.signal.hilbert(series, padded).imag[..., :size])


def _join_runs(runs: np.ndarray) -> np.ndarray:
    return runs.reshape(*runs.shape[:-2], runs.shape[-2] * runs.shape[-1])

"""The observation operator B, which maps a coefficient's DCT to its values at the snapshots.

A coefficient is defined on an even grid of times, by its DCT coefficients ĉ, in which the filter is
diagonal. The snapshots observe c = ĉ B, where B (N, T) is the matrix of ``interpolation.py`` times
the square roots of their weights. The penalty acts on the whole grid, and the fit only where there
are snapshots. Each run has a grid of its own, and a row holds one run after the other.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from rvmd_dask.solver.problem.basis import Basis
from rvmd_dask.solver.problem.filters import decay_time
from rvmd_dask.solver.problem.interpolation import GridEvaluation, SplineEvaluation

BOUNDARIES = ("free", "mirror", "periodic")

# The padding at each end, in decay times of the filter. A steady tone can fade out there, and
# loses 1 / (1 + this) of its amplitude at the record's end. Twice as much takes 50% more products.
PADDING_DECAY_TIMES = 5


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
        """Return the sampling on a grid without padding. The ``positions`` begin at zero."""
        size = round(positions[-1]) + 1
        if positions.dtype.kind != "i":  # no grid ends just there, so take a fast one
            size = scipy.fft.next_fast_len(size, real=True)
        basis = Basis(size, "periodic" if boundary == "periodic" else "mirror")
        return cls(basis, positions, np.ones((1, len(positions))) if weights is None else weights)

    def padded_for(self, alpha: float) -> "Sampling":
        """Pad each end by some decay times of the filter, and by at most twice the grid."""
        length = self.basis.length
        padding = min(math.ceil(PADDING_DECAY_TIMES * decay_time(alpha)), 2 * length)
        size = scipy.fft.next_fast_len(length + 2 * padding, real=True)
        return self.padded_to(size) if padding else self

    def padded_to(self, size: int) -> "Sampling":
        """Return the same snapshots in the middle of a grid of ``size`` steps per run."""
        moved = self.positions + (size - self.basis.length) // 2
        return self if size == self.basis.length else Sampling(Basis(size), moved, self.weights)

    def at(self, positions: np.ndarray) -> "Sampling":
        """Return the same grid, observed at other ``positions``: steps from the first snapshot."""
        weights = np.ones((self.runs, len(positions)))
        return replace(self, positions=positions + self.positions[0], weights=weights)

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
    def sqrt_weights(self) -> np.ndarray:
        return np.sqrt(self.weights).ravel()

    @property
    def constant(self) -> np.ndarray:
        """Return the row (T,) of unit norm that stands for a constant series."""
        return self.sqrt_weights / np.linalg.norm(self.sqrt_weights)

    def without_mean(self, rows: np.ndarray) -> np.ndarray:
        """Subtract from each of the ``rows`` (n, T) its weighted mean over all snapshots."""
        constant = self.constant
        return rows - np.outer(rows @ constant, constant)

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
        """Return x Bᵀ (..., N) for ``rows`` (..., T): the DCT with zeros in gaps and padding."""
        values = rows * self.sqrt_weights if self._is_weighted else rows
        return _join_runs(self._evaluation.adjoint(self.by_run(values)))

    def masked(self, c_hat: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Multiply the series of ĉ (..., N) by ``weights`` (..., n_runs, N), and return its ĉ."""
        return _join_runs(self.basis.forward(weights * self.basis.inverse(self.by_run(c_hat))))

    def normal_product(self, c_hat: np.ndarray, extra_weights: np.ndarray | None) -> np.ndarray:
        """Return ĉ B Bᵀ (n, N), plus ``masked`` with any ``extra_weights`` (n, n_runs, N)."""
        if extra_weights is not None and self.is_on_steps:
            return self.masked(c_hat, extra_weights + self.weights_on_grid)
        seen = self.adjoint(self.observe(c_hat))
        return seen if extra_weights is None else seen + self.masked(c_hat, extra_weights)

    @cached_property
    def weights_on_grid(self) -> np.ndarray:
        """Return the snapshots' weights (n_runs, N) on the grid, with zeros elsewhere."""
        return self.on_grid(self.sqrt_weights)

    @cached_property
    def ends(self) -> np.ndarray:
        """Return the positions (2, n_runs) of each run's first and last snapshot with data."""
        seen = self.weights > 0
        return self.positions[[seen.argmax(axis=1), -1 - seen[:, ::-1].argmax(axis=1)]]

    @cached_property
    def distance_outside(self) -> np.ndarray:
        """Return each grid point's steps (n_runs, N) beyond the ``ends``, which are ≤ 0 inside."""
        first, last = self.ends[..., None]
        steps = np.arange(self.basis.length)
        return np.maximum(first - steps, steps - last)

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
            return self.basis.inverse(self.by_run(self.adjoint(rows)))
        values = self.by_run(rows * self.sqrt_weights if self._is_weighted else rows)
        if len(self.positions) == self.basis.length:
            return values
        grid = np.zeros((*values.shape[:-1], self.basis.length), values.dtype)
        grid[..., self.positions] = values
        return grid

    def fold(self, energy: np.ndarray) -> np.ndarray:
        """Sum the ``energy`` (N,) per DCT coefficient over the runs, by frequency from zero."""
        return self.basis.fold(self.by_run(energy).sum(axis=0))

    def quadrature(self, c_hat: np.ndarray) -> np.ndarray:
        """Return the ĉ (..., N) of the Hilbert transform, which delays by a quarter cycle.

        Each run is padded with zeros unless it is periodic. ``scipy.signal.hilbert`` would do,
        but importing ``scipy.signal`` takes as long as most solves.
        """
        if np.iscomplexobj(c_hat):
            return self.quadrature(c_hat.real) + 1j * self.quadrature(c_hat.imag)
        size, series = self.basis.length, self.basis.inverse(self.by_run(c_hat))
        padded = size if self.basis.boundary == "periodic" else scipy.fft.next_fast_len(2 * size)
        # The inverse ignores what this turn makes of the mean and of the Nyquist bin.
        shifted = scipy.fft.irfft(-1j * scipy.fft.rfft(series, padded), padded)
        return _join_runs(self.basis.forward(shifted[..., :size]))


def _join_runs(runs: np.ndarray) -> np.ndarray:
    return runs.reshape(*runs.shape[:-2], runs.shape[-2] * runs.shape[-1])

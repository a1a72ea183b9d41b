"""How the snapshots see the coefficients.

A coefficient lives on an even grid of times, as amplitudes of a basis in which the filter is
diagonal. The penalty acts on the whole grid, and the fit only where there are snapshots. Each
run has a grid of its own, and rows hold one run after the other.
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

# A steady tone can fade over the overhang, which costs it 1 / (1 + this) at the record's end.
# Twice as long an overhang takes half as many products again.
PADDING_DECAY_TIMES = 5


@dataclass(frozen=True, eq=False)
class Sampling:
    """Snapshots at ``positions`` on a grid, counted in its steps; whole numbers lie on them.

    ``weights`` has a row per run, with zero for a lost frame. The solver's rows carry their
    square roots, so that its inner products are plain ones.
    """

    basis: Basis
    positions: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, positions: np.ndarray, boundary: str | None = None, weights: np.ndarray | None = None
    ) -> Self:
        """On a grid that begins and ends with the record."""
        size = round(positions[-1]) + 1
        if positions.dtype.kind != "i":  # no grid ends just there, so take a fast one
            size = scipy.fft.next_fast_len(size, real=True)
        basis = Basis(size, "periodic" if boundary == "periodic" else "mirror")
        return cls(basis, positions, np.ones((1, len(positions))) if weights is None else weights)

    def padded_for(self, alpha: float) -> "Sampling":
        """On a grid that overhangs both ends, by more than the filter remembers."""
        length = self.basis.length
        padding = min(math.ceil(PADDING_DECAY_TIMES * decay_time(alpha)), 2 * length)
        size = scipy.fft.next_fast_len(length + 2 * padding, real=True)
        return self.padded_to(size) if padding else self

    def padded_to(self, size: int) -> "Sampling":
        """In the middle of a grid of that size."""
        moved = self.positions + (size - self.basis.length) // 2
        return self if size == self.basis.length else Sampling(Basis(size), moved, self.weights)

    def at(self, positions: np.ndarray) -> "Sampling":
        """The same grid, seen at other places, counted from the first snapshot."""
        weights = np.ones((self.runs, len(positions)))
        return replace(self, positions=positions + self.positions[0], weights=weights)

    @property
    def runs(self) -> int:
        return len(self.weights)

    @property
    def length(self) -> int:
        """The snapshots of all runs."""
        return self.weights.size

    @property
    def span(self) -> float:
        """The steps that a run lasts."""
        return float(self.positions[-1] - self.positions[0] + 1)

    @property
    def is_on_steps(self) -> bool:
        return self.positions.dtype.kind == "i"

    @cached_property
    def sqrt_weights(self) -> np.ndarray:
        return np.sqrt(self.weights).ravel()

    @property
    def constant(self) -> np.ndarray:
        """The row of unit length that does not change in time."""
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
        """Whether every step of the grid is seen, so that ``adjoint`` undoes ``observe``."""
        return not self._is_weighted and np.array_equal(
            self.positions, np.arange(self.basis.length)
        )

    @cached_property
    def frequencies(self) -> np.ndarray:
        return np.tile(self.basis.frequencies, self.runs)

    @cached_property
    def _evaluation(self) -> GridEvaluation | SplineEvaluation:
        return (GridEvaluation if self.is_on_steps else SplineEvaluation)(
            self.basis, self.positions
        )

    def by_run(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(*rows.shape[:-1], self.runs, rows.shape[-1] // self.runs)

    def values(self, c_hat: np.ndarray) -> np.ndarray:
        """At the snapshots, without their weights, and so at lost frames too."""
        return _join_runs(self._evaluation.values(self.by_run(c_hat)))

    def observe(self, c_hat: np.ndarray) -> np.ndarray:
        values = self.values(c_hat)
        return values * self.sqrt_weights if self._is_weighted else values

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of ``observe``: the amplitudes of the record, filled up with zeros."""
        values = rows * self.sqrt_weights if self._is_weighted else rows
        return _join_runs(self._evaluation.adjoint(self.by_run(values)))

    def masked(self, c_hat: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """With each step of each run's grid multiplied by its weight."""
        return _join_runs(self.basis.forward(weights * self.basis.inverse(self.by_run(c_hat))))

    def normal_product(self, c_hat: np.ndarray, extra_weights: np.ndarray | None) -> np.ndarray:
        """``adjoint`` of ``observe``, with ``more`` steps of the grid observed."""
        if extra_weights is not None and self.is_on_steps:
            return self.masked(c_hat, extra_weights + self.weights_on_grid)
        seen = self.adjoint(self.observe(c_hat))
        return seen if extra_weights is None else seen + self.masked(c_hat, extra_weights)

    @cached_property
    def weights_on_grid(self) -> np.ndarray:
        return self.on_grid(self.sqrt_weights)

    @cached_property
    def ends(self) -> np.ndarray:
        """The places of each run's first and last snapshot."""
        seen = self.weights > 0
        return self.positions[[seen.argmax(axis=1), -1 - seen[:, ::-1].argmax(axis=1)]]

    @cached_property
    def distance_outside(self) -> np.ndarray:
        """For each run, how far each step of the grid lies beyond those."""
        first, last = self.ends[..., None]
        steps = np.arange(self.basis.length)
        return np.maximum(first - steps, steps - last)

    @cached_property
    def distance_to_snapshot(self) -> np.ndarray:
        """For each run, how far each step of the grid is from a snapshot."""
        steps, rows = np.arange(self.basis.length), []
        for seen in self.weights > 0:
            positions = np.r_[-np.inf, self.positions[seen], np.inf]
            after = np.searchsorted(positions, steps)
            rows.append(np.minimum(positions[after] - steps, steps - positions[after - 1]))
        return np.array(rows)

    def on_grid(self, rows: np.ndarray) -> np.ndarray:
        """``adjoint``, as a series for each run."""
        if not self.is_on_steps:
            return self.basis.inverse(self.by_run(self.adjoint(rows)))
        values = self.by_run(rows * self.sqrt_weights if self._is_weighted else rows)
        if len(self.positions) == self.basis.length:
            return values
        grid = np.zeros((*values.shape[:-1], self.basis.length), values.dtype)
        grid[..., self.positions] = values
        return grid

    def fold(self, energy: np.ndarray) -> np.ndarray:
        """Sum energy per amplitude into energy per frequency, rising from zero."""
        return self.basis.fold(self.by_run(energy).sum(axis=0))

    def quadrature(self, c_hat: np.ndarray) -> np.ndarray:
        """The amplitudes of the series a quarter cycle later."""
        if np.iscomplexobj(c_hat):
            return self.quadrature(c_hat.real) + 1j * self.quadrature(c_hat.imag)
        size, series = self.basis.length, self.basis.inverse(self.by_run(c_hat))
        padded = size if self.basis.boundary == "periodic" else scipy.fft.next_fast_len(2 * size)
        # The inverse ignores what this turn makes of the mean and of the Nyquist bin.
        shifted = scipy.fft.irfft(-1j * scipy.fft.rfft(series, padded), padded)
        return _join_runs(self.basis.forward(shifted[..., :size]))


def _join_runs(runs: np.ndarray) -> np.ndarray:
    return runs.reshape(*runs.shape[:-2], runs.shape[-2] * runs.shape[-1])

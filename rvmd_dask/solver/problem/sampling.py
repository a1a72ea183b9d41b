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
from rvmd_dask.solver.problem.filters import memory_of
from rvmd_dask.solver.problem.interpolation import Between, OnSteps

BOUNDARIES = ("free", "mirror", "periodic")

# A steady tone can fade over the overhang, which costs it 1 / (1 + this) at the record's end.
# Twice as long an overhang takes half as many products again.
DECAY_TIMES = 5


@dataclass(frozen=True, eq=False)
class Sampling:
    """Snapshots at ``places`` on a grid, counted in its steps; whole numbers lie on them.

    ``weights`` has a row per run, with zero for a lost frame. The solver's rows carry their
    square roots, so that its inner products are plain ones.
    """

    basis: Basis
    places: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, places: np.ndarray, boundary: str | None = None, weights: np.ndarray | None = None
    ) -> Self:
        """On a grid that begins and ends with the record."""
        size = round(places[-1]) + 1
        if places.dtype.kind != "i":  # no grid ends just there, so take a fast one
            size = scipy.fft.next_fast_len(size, real=True)
        basis = Basis(size, "periodic" if boundary == "periodic" else "mirror")
        return cls(basis, places, np.ones((1, len(places))) if weights is None else weights)

    def freed(self, alpha: float) -> "Sampling":
        """On a grid that overhangs both ends, by more than the filter remembers."""
        length = self.basis.length
        overhang = min(math.ceil(DECAY_TIMES * memory_of(alpha)), 2 * length)
        size = scipy.fft.next_fast_len(length + 2 * overhang, real=True)
        return self.overhung(size) if overhang else self

    def overhung(self, size: int) -> "Sampling":
        """In the middle of a grid of that size."""
        moved = self.places + (size - self.basis.length) // 2
        return self if size == self.basis.length else Sampling(Basis(size), moved, self.weights)

    def at(self, places: np.ndarray) -> "Sampling":
        """The same grid, seen at other places, counted from the first snapshot."""
        weights = np.ones((self.runs, len(places)))
        return replace(self, places=places + self.places[0], weights=weights)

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
        return float(self.places[-1] - self.places[0] + 1)

    @property
    def is_on_steps(self) -> bool:
        return self.places.dtype.kind == "i"

    @cached_property
    def roots(self) -> np.ndarray:
        return np.sqrt(self.weights).ravel()

    @property
    def constant(self) -> np.ndarray:
        """The row of unit length that does not change in time."""
        return self.roots / np.linalg.norm(self.roots)

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.weights != 1).any())

    @cached_property
    def is_complete(self) -> bool:
        """Whether every step of the grid is seen, so that ``spread`` undoes ``observe``."""
        return not self._is_weighted and np.array_equal(self.places, np.arange(self.basis.length))

    @cached_property
    def frequencies(self) -> np.ndarray:
        return np.tile(self.basis.frequencies, self.runs)

    @cached_property
    def _evaluation(self) -> OnSteps | Between:
        return (OnSteps if self.is_on_steps else Between)(self.basis, self.places)

    def by_run(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(*rows.shape[:-1], self.runs, rows.shape[-1] // self.runs)

    def values(self, amplitudes: np.ndarray) -> np.ndarray:
        """At the snapshots, without their weights, and so at lost frames too."""
        return _joined(self._evaluation.values(self.by_run(amplitudes)))

    def observe(self, amplitudes: np.ndarray) -> np.ndarray:
        values = self.values(amplitudes)
        return values * self.roots if self._is_weighted else values

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of ``observe``: the amplitudes of the record, filled up with zeros."""
        values = rows * self.roots if self._is_weighted else rows
        return _joined(self._evaluation.transposed(self.by_run(values)))

    def masked(self, amplitudes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """With each step of each run's grid multiplied by its weight."""
        return _joined(self.basis.forward(weights * self.basis.inverse(self.by_run(amplitudes))))

    def seen(self, amplitudes: np.ndarray, more: np.ndarray | None) -> np.ndarray:
        """``spread`` of ``observe``, with ``more`` steps of the grid observed."""
        if more is not None and self.is_on_steps:
            return self.masked(amplitudes, more + self.weights_on_grid)
        seen = self.spread(self.observe(amplitudes))
        return seen if more is None else seen + self.masked(amplitudes, more)

    @cached_property
    def weights_on_grid(self) -> np.ndarray:
        return self.on_grid(self.roots)

    @cached_property
    def ends(self) -> np.ndarray:
        """The places of each run's first and last snapshot."""
        seen = self.weights > 0
        return self.places[[seen.argmax(axis=1), -1 - seen[:, ::-1].argmax(axis=1)]]

    @cached_property
    def outside(self) -> np.ndarray:
        """For each run, how far each step of the grid lies beyond those."""
        first, last = self.ends[..., None]
        steps = np.arange(self.basis.length)
        return np.maximum(first - steps, steps - last)

    @cached_property
    def to_nearest(self) -> np.ndarray:
        """For each run, how far each step of the grid is from a snapshot."""
        steps, rows = np.arange(self.basis.length), []
        for seen in self.weights > 0:
            places = np.r_[-np.inf, self.places[seen], np.inf]
            after = np.searchsorted(places, steps)
            rows.append(np.minimum(places[after] - steps, steps - places[after - 1]))
        return np.array(rows)

    def on_grid(self, rows: np.ndarray) -> np.ndarray:
        """``spread``, as a series for each run."""
        if not self.is_on_steps:
            return self.basis.inverse(self.by_run(self.spread(rows)))
        values = self.by_run(rows * self.roots if self._is_weighted else rows)
        if len(self.places) == self.basis.length:
            return values
        grid = np.zeros((*values.shape[:-1], self.basis.length), values.dtype)
        grid[..., self.places] = values
        return grid

    def bridged(self, rows: np.ndarray) -> np.ndarray:
        """The values in those rows on each run's grid, by straight lines between the snapshots."""
        steps, runs = np.arange(self.basis.length), self.by_run(rows)
        series = np.zeros((*runs.shape[:2], len(steps)), rows.dtype)
        for row, run in np.ndindex(*runs.shape[:2]):
            if (seen := self.weights[run] > 0).any():
                values = runs[row, run, seen] / np.sqrt(self.weights[run, seen])
                series[row, run] = np.interp(steps, self.places[seen], values)
        return series

    def off_grid(self, series: np.ndarray) -> np.ndarray:
        """The transpose of ``on_grid``."""
        if not self.is_on_steps:
            return self.observe(_joined(self.basis.forward(series)))
        return _joined(series[..., self.places]) * self.roots

    def fold(self, energy: np.ndarray) -> np.ndarray:
        """Sum energy per amplitude into energy per frequency, rising from zero."""
        return self.basis.fold(self.by_run(energy).sum(axis=0))

    def quadrature(self, amplitudes: np.ndarray) -> np.ndarray:
        """The amplitudes of the series a quarter cycle later."""
        if np.iscomplexobj(amplitudes):
            return self.quadrature(amplitudes.real) + 1j * self.quadrature(amplitudes.imag)
        size, series = self.basis.length, self.basis.inverse(self.by_run(amplitudes))
        padded = size if self.basis.boundary == "periodic" else scipy.fft.next_fast_len(2 * size)
        # The inverse ignores what this turn makes of the mean and of the Nyquist bin.
        later = scipy.fft.irfft(-1j * scipy.fft.rfft(series, padded), padded)
        return _joined(self.basis.forward(later[..., :size]))


def _joined(runs: np.ndarray) -> np.ndarray:
    return runs.reshape(*runs.shape[:-2], runs.shape[-2] * runs.shape[-1])

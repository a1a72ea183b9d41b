"""Solving in few passes when G is too large to hold.

Keep G V for a small temporal basis V, solve with φ held to the span of Q V, add the new
coefficients to V, and repeat. The objective is the true one throughout.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from rvmd_dask.solver import descent, greedy
from rvmd_dask.solver.filters import response
from rvmd_dask.solver.modes import Modes
from rvmd_dask.solver.operators import Dense, Factored, Streamed, inner
from rvmd_dask.solver.problem import EMPTY, Problem
from rvmd_dask.solver.record import Record

MOST_PASSES = 60
_INNER_STEPS = 40
_INNER_GAIN = 0.01  # solving a provisional problem more finely than this is wasted
_REMEMBERED = 4  # passes whose φ survive when V is pruned


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """A basis of the span of rows of at most unit length."""
    q, r, _ = scipy.linalg.qr(rows.T, mode="economic", pivoting=True)
    return q.T[np.abs(r.diagonal()) > 1e-11]


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.sqrt(inner(rows, rows).clip(1e-300))[:, None]


class Whole:
    """A G that is at hand, and so is its own model."""

    def __init__(self, record: Record, operator: Dense | Factored) -> None:
        self.record, self.model = record, operator

    def extend(self, rows: np.ndarray) -> None:
        """There is nothing to learn."""

    def explore(self, problem: Problem, centres: np.ndarray, *rows: np.ndarray) -> None:
        """There is nothing to learn."""

    def true(self, modes: Modes) -> Modes:
        return modes

    def grow(self, problem: Problem, modes: Modes, count: int) -> Modes:
        return greedy.grow(problem, self.record, modes, count)

    def descend(
        self, problem: Problem, modes: Modes, tol: float, patience: descent.Patience
    ) -> Iterator[descent.Step]:
        return descent.descend(problem, self.model, modes, tol, patience)

    def leading(self, count: int) -> tuple[np.ndarray, bool]:
        return self.model.leading(count), True


class Subspace:
    """A streamed G, and a model that is exact for the vectors seen so far."""

    def __init__(self, record: Record) -> None:
        self.record, self.operator = record, record.operator
        self.vectors = self.products = self._patterns = np.zeros((0, record.sampling.length))
        self.model = Factored(self.products)

    def extend(self, rows: np.ndarray) -> None:
        """Make the model exact for ``rows``, at the cost of one pass at most."""
        new = _unit(rows)
        for _ in range(2):  # once more, to remove what rounding left
            if len(new):
                new = _orthonormal(new - (new @ self.vectors.conj().T) @ self.vectors)
        if len(new):
            self._adopt(np.r_[self.vectors, new], np.r_[self.products, self.operator(new)])

    def prune(self, rows: np.ndarray) -> None:
        """Forget all but what is known about ``rows``."""
        kept = _orthonormal(_unit(rows) @ self.vectors.conj().T)
        self._adopt(kept @ self.vectors, kept @ self.products)

    def _adopt(self, vectors: np.ndarray, products: np.ndarray) -> None:
        self.vectors, self.products = vectors, products
        values, rotation = scipy.linalg.eigh(vectors.conj() @ products.T)
        whiten = (rotation[:, values > EMPTY] / np.sqrt(values[values > EMPTY])).T
        self._patterns = whiten @ vectors  # the a of orthonormal φ
        self.model = Factored((whiten @ products).conj())

    def true(self, modes: Modes) -> Modes:
        """Modes of the model, with the a for which b = G a holds for the true G."""
        return replace(modes, a=(modes.a @ self.model.factor.T) @ self._patterns)

    def explore(self, problem: Problem, centres: np.ndarray, *rows: np.ndarray) -> None:
        """Learn ``rows``, the strongest bins, and noise filtered around ``centres``."""
        sampling, spectrum = self.record.sampling, self.record.spectrum
        count = min(len(centres), len(spectrum))
        strongest = np.zeros((count, len(spectrum)))
        strongest[np.arange(count), np.argsort(-spectrum, kind="stable")[:count]] = 1
        shape = response(sampling.frequencies, np.repeat(centres, 2), problem.alpha)
        noise = np.random.default_rng(0).normal(size=shape.shape) * shape * np.sqrt(spectrum)
        self.extend(np.concatenate([*rows, sampling.observe(np.r_[strongest, noise])]))

    def grow(self, problem: Problem, modes: Modes, count: int) -> Modes:
        """The greedy start in two passes: a rough one with spare modes, then the real one."""
        record = self.record
        centres = greedy.peaks(problem, record.sampling, record.spectrum, count + 4, 4)
        self.explore(problem, np.resize(centres, max(len(centres), count + 4)), modes.a)
        spare = count + count // 4 + 2
        self.extend(greedy.grow(problem, replace(record, operator=self.model), modes, spare).c)
        return self.true(greedy.grow(problem, replace(record, operator=self.model), modes, count))

    def descend(
        self, problem: Problem, modes: Modes, tol: float, patience: descent.Patience
    ) -> Iterator[descent.Step]:
        """Per pass, one true sweep and then accelerated steps on the model."""
        recent: deque[np.ndarray] = deque(maxlen=_REMEMBERED)
        for _ in range(MOST_PASSES):
            recent.append(modes.a)
            if len(recent) == _REMEMBERED and len(self.vectors) > 8 * len(modes) + 64:
                self.prune(np.concatenate([*recent, modes.c]))
            self.extend(np.r_[modes.a, modes.c])
            first = next(descent.plain(problem, self.model, modes))
            modes = self.true(first.modes)
            yield replace(first, modes=modes)
            goal = max(tol / 2, _INNER_GAIN * first.change)
            inner_steps = descent.descend(problem, self.model, modes, goal, patience)
            for step in itertools.islice(inner_steps, patience.sweeps + _INNER_STEPS):
                modes = self.true(step.modes)
                yield replace(step, modes=modes, is_plain=False)
                if step.is_plain and step.change < goal:
                    break

    def leading(self, count: int) -> tuple[np.ndarray, bool]:
        """G's leading eigenvectors by block Krylov iteration, and whether they converged."""
        spectrum = self.record.spectrum
        noise = np.random.default_rng(0).normal(size=(2 * count + 8, len(spectrum)))
        self.extend(self.record.sampling.observe(noise * np.sqrt(spectrum)))
        for _ in range(MOST_PASSES):
            block = self.model.leading(2 * count + 8)
            vectors, expected = block[:count], self.model(block[:count])
            if len(self.vectors) > 6 * len(block):
                self.prune(
                    self.model.leading(3 * len(block)) @ self.model.factor.T @ self._patterns
                )
            self.extend(block)
            error = self.model(vectors) - expected
            if (inner(error, error) <= 1e-12 * inner(expected, expected) + EMPTY**2).all():
                return vectors, True
        return vectors, False


Space = Whole | Subspace


def space_of(record: Record) -> Space:
    operator = record.operator
    return Subspace(record) if isinstance(operator, Streamed) else Whole(record, operator)

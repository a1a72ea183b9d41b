"""Solving in few passes when G is too large to hold.

Keep G V for a small temporal basis V, solve with φ held to the span of Q V, add the new
coefficients to V, and repeat. The objective is the true one throughout. A pass costs about the same
for a hundred vectors as for ten, so the rest of each block goes to what the model lacks most.
"""

import functools
import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from rvmd_dask.solver.descending import background, descent
from rvmd_dask.solver.descending.descent import Patience, Step
from rvmd_dask.solver.descending.sweep import seeded
from rvmd_dask.solver.problem.filters import response
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import Factored, Streamed, inner, probes
from rvmd_dask.solver.problem.record import Record

MOST_PASSES = 60  # ten times the usual: a run that needs more is not converging
_INNER_STEPS = 40  # per pass; by then the model's own error leads
_INNER_GAIN = 0.01  # solving a provisional problem more finely than this is wasted
_REMEMBERED = 4  # passes whose φ survive when V is pruned


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """A basis of the span of rows of at most unit length."""
    q, r, _ = scipy.linalg.qr(rows.T, mode="economic", pivoting=True)
    return q.T[np.abs(r.diagonal()) > 1e-11]


def _beyond(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what unit rows add to the ``known`` ones; faster than by QR."""
    for _ in range(2):  # once more, to remove what rounding left
        rows = rows - (rows @ known.conj().T) @ known
        products = rows.conj() @ rows.T
        sizes = np.sqrt(products.diagonal().real)
        scale = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-11)
        values, rotation = np.linalg.eigh(products * np.outer(scale, scale))
        is_new = values > 1e-12
        rows = ((rotation[:, is_new] / np.sqrt(values[is_new])).T * scale) @ rows
    return rows


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.sqrt(inner(rows, rows).clip(1e-300))[:, None]


class Subspace:
    """A streamed G, and a model that is exact for the vectors seen so far."""

    def __init__(self, record: Record, operator: Streamed) -> None:
        self.record, self.operator = record, operator
        self.vectors = self.products = np.zeros((0, record.sampling.length))
        self._whiten, self.model = np.zeros((0, 0)), Factored(self.products)
        if operator.probed is not None:
            signs = probes(*operator.probed.shape).astype(float)
            values, rotation = np.linalg.eigh(signs @ signs.T)
            turn = (rotation[:, values > 1] / np.sqrt(values[values > 1])).T
            self._adopt(turn @ signs, turn @ operator.probed)

    def extend(self, rows: np.ndarray) -> None:
        """Make the model exact for ``rows``, at the cost of one pass at most."""
        new = _beyond(_unit(rows), self.vectors)
        if not len(new):
            return
        known = np.concatenate([self.vectors, new])
        more = _beyond(self._most_lacking(known, self.operator.width - len(new)), known)
        products = self.operator(np.concatenate([new, more]))
        self._adopt(np.concatenate([known, more]), np.concatenate([self.products, products]))

    def _most_lacking(self, known: np.ndarray, count: int) -> np.ndarray:
        """The directions beyond ``known`` in which the model has most energy: a Krylov step."""
        b = self.model.factor.conj()
        if count <= 0 or not len(b):
            return known[:0]
        within = b @ known.conj().T
        values, rotation = np.linalg.eigh(b.conj() @ b.T - within.conj() @ within.T)
        chosen = np.flatnonzero(values > EMPTY)[-count:]
        return _unit(rotation[:, chosen].T @ b)

    def prune(self, rows: np.ndarray) -> None:
        """Forget all but what is known about ``rows``, and the model's strongest part."""
        factor = self.model.factor
        strongest = np.linalg.eigh(factor @ factor.conj().T)[1].T[::-1][: self.operator.width]
        shares = np.r_[_unit(rows) @ self.vectors.conj().T, _unit(strongest @ self._whiten)]
        kept = _orthonormal(shares)
        self._adopt(kept @ self.vectors, kept @ self.products)

    def _adopt(self, vectors: np.ndarray, products: np.ndarray) -> None:
        seen = vectors.conj() @ products.T
        # Rounding leaves that not quite symmetric, which its inverse would amplify.
        skew = (seen - seen.conj().T) / 2
        if self.operator.rounding:
            products = products - skew.T @ vectors
        self.vectors, self.products = vectors, products
        values, rotation = np.linalg.eigh(seen - skew)
        is_sound = values > max(EMPTY, self.operator.rounding / 100)
        self._whiten = (rotation[:, is_sound] / np.sqrt(values[is_sound])).T
        self.model = Factored((self._whiten @ products).conj())

    def _as_true(self, a: np.ndarray) -> np.ndarray:
        return (a @ self.model.factor.T) @ self._whiten @ self.vectors

    def true(self, modes: Modes) -> Modes:
        """Modes of the model, with the a for which b = G a holds for the true G."""
        return replace(modes, a=self._as_true(modes.a))

    def explore(self, problem: Problem, centres: np.ndarray, *rows: np.ndarray) -> None:
        """Learn ``rows``, the strongest bins, and noise filtered around ``centres``."""
        sampling, spectrum = self.record.sampling, self.record.spectrum
        count = min(len(centres), len(spectrum))
        strongest = np.zeros((count, len(spectrum)))
        strongest[np.arange(count), np.argsort(-spectrum, kind="stable")[:count]] = 1
        shape = response(sampling.frequencies, np.repeat(centres, 2), problem.alpha)
        noise = np.random.default_rng(0).normal(size=shape.shape) * shape * np.sqrt(spectrum)
        self.extend(np.concatenate([*rows, sampling.observe(np.r_[strongest, noise])]))

    def seeded(self, problem: Problem, given: Modes, new: Modes, c: list[np.ndarray]) -> Modes:
        rows = np.concatenate([given.c, *c])
        self.extend(np.concatenate([given.a, rows]))
        return self.true(seeded(problem, self.model, given.joined(new), rows))

    def refitted(self, problem: Problem, modes: Modes, alpha: np.ndarray) -> Modes:
        return problem.refitted(modes, alpha)

    def descend(
        self, problem: Problem, modes: Modes, tol: float, patience: Patience, is_held: np.ndarray
    ) -> Iterator[Step]:
        """Per pass, accelerated steps on the model and then one true sweep."""
        recent: deque[np.ndarray] = deque(maxlen=_REMEMBERED)
        plain = functools.partial(descent.plain, problem)
        goal = max(tol / 2, _INNER_GAIN)
        self.extend(modes.a)  # known already, unless the run is resumed
        for _ in range(MOST_PASSES):
            inner_steps = background.descend(problem, self.model, modes, goal, patience, is_held)
            for step in itertools.islice(inner_steps, patience.sweeps + _INNER_STEPS):
                modes = self.true(step.modes)
                yield replace(step, modes=modes, is_plain=False)
                if step.is_plain and step.change < goal:
                    break
            recent.append(modes.a)
            if len(self.vectors) > 8 * len(modes) + 64 + 2 * self.operator.width:
                self.prune(np.concatenate([*recent, modes.c]))
            self.extend(np.r_[modes.a, modes.c])
            first = next(background.holding(is_held, plain, problem, self.model, modes))
            modes = self.true(first.modes)
            yield replace(first, modes=modes)
            goal = max(tol / 2, _INNER_GAIN * first.change)

    def in_background(self, problem: Problem, modes: Modes) -> np.ndarray:
        return background.among(problem, self.record, self.model, modes)

    def leading(self, count: int) -> tuple[np.ndarray, bool]:
        """G's leading eigenvectors by block Krylov iteration, and whether they converged."""
        spectrum = self.record.spectrum
        noise = np.random.default_rng(0).normal(size=(2 * count + 8, len(spectrum)))
        self.extend(self.record.sampling.observe(noise * np.sqrt(spectrum)))
        for _ in range(MOST_PASSES):
            block = self.model.leading(2 * count + 8)
            vectors, expected = block[:count], self.model(block[:count])
            if len(self.vectors) > 6 * len(block):
                self.prune(self._as_true(self.model.leading(3 * len(block))))
            self.extend(block)
            error = self.model(vectors) - expected
            if (inner(error, error) <= 1e-12 * inner(expected, expected) + EMPTY**2).all():
                return vectors, True
        return vectors, False

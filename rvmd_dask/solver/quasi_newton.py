"""Acceleration: preconditioned L-BFGS on c, with φ and the frequencies eliminated.

An iteration costs one product with G, like a sweep. G is linear, so the line search is free,
which a general optimiser such as SciPy's could not exploit.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from rvmd_dask.solver.modes import Modes
from rvmd_dask.solver.operators import Operator, inner, power
from rvmd_dask.solver.sweep import Problem

_HISTORY = 10
_HALVINGS = 12
_ROUNDING = 2e-15  # of the objective, which is at most 1


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.vdot(left, right).real)


class _Point:
    """The objective, half its gradient and a model of its curvature at one c."""

    def __init__(self, problem: Problem, c: np.ndarray, product: np.ndarray) -> None:
        self.c, self.product = c, product
        self.modes = modes = problem.best_patterns(c, product)
        overlap, penalty = modes.overlap, problem.penalty(modes.frequency)
        self.weight = weight = overlap.diagonal().real.clip(1e-30)[:, None]
        self.objective = 1 - _dot(modes.b, c)
        self.gradient = overlap.conj() @ c - modes.b + weight * penalty * c
        self.stiffness = weight * (1 + penalty)
        # Mixing c_i into c_k leaves the fit as it is and costs penalty alone. These soft
        # directions are why pairs rotate for thousands of plain sweeps.
        mixing = penalty @ power(c).T + 1e-4 * modes.energy
        self.softness = 1 / (weight * (mixing + mixing.diagonal())).clip(1e-300)
        np.fill_diagonal(self.softness, 0)

    def precondition(self, rows: np.ndarray) -> np.ndarray:
        return rows / self.stiffness + (self.softness * (rows @ self.c.conj().T)) @ self.c

    def is_settled(self, problem: Problem, tol: float) -> bool:
        """Whether a plain sweep from here would move less than ``tol``."""
        step = self.gradient / self.stiffness
        if np.sqrt(inner(step, step) / self.modes.energy.clip(1e-300)).sum() > tol:
            return False
        modes = self.modes.normalised()
        swept = problem.sweep(modes, (modes.c, self.product * np.sqrt(self.weight)))
        return swept.change_since(modes) < tol


def improve(
    problem: Problem, operator: Operator, modes: Modes, tol: float
) -> Iterator[tuple[Modes, float]]:
    """Yield modes with their falling objective, until settled or out of precision."""
    point = _Point(problem, modes.c, operator(modes.c))
    history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_HISTORY)
    while not point.is_settled(problem, tol):
        direction = _direction(point, history)
        following = _line_search(problem, point, direction, operator(direction))
        if following is None:
            return
        step, bend = following.c - point.c, following.gradient - point.gradient
        if (curvature := _dot(step, bend)) > 0:
            history.append((step, bend, curvature))
        point = following
        yield point.modes.normalised(), point.objective


def _direction(point: _Point, history: deque[tuple[np.ndarray, np.ndarray, float]]) -> np.ndarray:
    """The two-loop recursion."""
    direction = -point.gradient
    shares = []
    for step, bend, curvature in reversed(history):
        shares.append(_dot(step, direction) / curvature)
        direction -= shares[-1] * bend
    direction = point.precondition(direction)
    if history:
        _, bend, curvature = history[-1]
        direction *= curvature / _dot(bend, point.precondition(bend))
    for (step, bend, curvature), share in zip(history, reversed(shares), strict=True):
        direction += (share - _dot(bend, direction) / curvature) * step
    return direction


def _line_search(
    problem: Problem, point: _Point, direction: np.ndarray, product: np.ndarray
) -> _Point | None:
    slope = _dot(point.gradient, direction)
    if not slope < 0:
        return None
    for length in 0.5 ** np.arange(_HALVINGS):
        trial = _Point(problem, point.c + length * direction, point.product + length * product)
        rise = trial.objective - point.objective
        if abs(rise) > _ROUNDING:
            accepted = rise < 1e-4 * length * slope
        else:  # the objective can no longer tell, but the gradient can
            accepted = _dot(trial.gradient, direction) < -slope
        if accepted:
            return trial
    return None

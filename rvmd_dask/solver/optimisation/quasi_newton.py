"""Acceleration by preconditioned L-BFGS on ĉ, with φ and the frequencies eliminated.

The elimination is variable projection, by ``Problem.best_patterns``. An iteration costs one product
with G, like a sweep. G is linear, so the line search needs no further product, which a general
optimiser such as SciPy's could not exploit.

References
----------
J. Nocedal, "Updating quasi-Newton matrices with limited storage", Mathematics of Computation 35,
773–782 (1980).
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from rvmd_dask.solver.optimisation.sweep import sweep
from rvmd_dask.solver.problem.modes import Modes, same_group
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import Product, inner, power

_HISTORY = 10  # the usual for L-BFGS; each entry takes twice the memory of ĉ
_HALVINGS = 12  # of a step, after which a plain sweep does better
_ROUNDING = 2e-15  # of the objective, which is at most 1


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.vdot(left, right).real)


class Iterate:
    """The objective J, half its gradient, and a preconditioner at the point ``c_hat`` (K, N).

    ``c`` (K, T) is ĉ B, and ``product`` is G c. ``modes`` has the best φ, not normalised. With
    their overlaps M, the mask S of tied modes and the penalty P,

        J = 1 − Re Σ_k b_kᴴ c_k
        ``gradient`` = (M* c − b) Bᵀ + (S ∘ M*) P ĉ,    of shape (K, N)

    ``filtered`` inverts M_kk (1 + P), a mode's block of half the Hessian for fixed φ and B Bᵀ = 1.
    """

    def __init__(
        self,
        problem: Problem,
        c_hat: np.ndarray,
        c: np.ndarray,
        product: np.ndarray,
        like: Modes,
    ) -> None:
        self.c_hat, self.product = c_hat, product
        self.modes = modes = problem.best_patterns(c_hat, c, product, like)
        overlap = modes.overlap.conj()
        penalty = problem.penalty(modes.frequency, modes.alpha)
        same, penalised = same_group(modes.group), penalty(c_hat)
        weight = overlap.diagonal().real.clip(1e-30)[:, None]
        self.objective = 1 - _dot(modes.b, c)
        misfit = problem.sampling.adjoint(overlap @ c - modes.b)
        self.gradient = misfit + (same * overlap) @ penalised
        self._gain, self._weight = penalty.inverse(), weight
        # Mixing c_i into c_k leaves the fit as it is and costs penalty alone. These directions
        # of low curvature are why modes rotate for thousands of plain sweeps. ``mixing_inverse``
        # (K, K) estimates the inverse curvature. Within a group, mixing changes nothing at all.
        mixing = power(penalty.root) @ power(c_hat).T + 1e-4 * modes.energy
        self.mixing_inverse = ~same / (weight * (mixing + mixing.diagonal())).clip(1e-300)

    def filtered(self, rows: np.ndarray) -> np.ndarray:
        return self._gain(rows) / self._weight

    def precondition(self, rows: np.ndarray) -> np.ndarray:
        """Apply the approximate inverse Hessian to ``rows`` (K, N): filter, plus mixing terms."""
        mixes = self.mixing_inverse * (rows @ self.c_hat.conj().T)
        return self.filtered(rows) + mixes @ self.c_hat

    def last_sweep(self, problem: Problem, tol: float) -> Modes | None:
        """Return the modes after a plain sweep from here, if that changes them by under ``tol``.

        A cheap estimate from the gradient comes first. Neither needs a product with G.
        """
        step = self.filtered(self.gradient)
        if np.sqrt(inner(step, step) / self.modes.energy.clip(1e-300)).sum() > tol:
            return None
        inverse_root, root = self.modes.normalisers
        modes = self.modes.mixed(inverse_root, root)
        swept = sweep(problem, modes, (modes.c, root @ self.product))
        return swept if swept.change_since(modes) < tol else None


def improve(
    problem: Problem, operator: Product, modes: Modes, tol: float
) -> Iterator[tuple[Modes, float, bool]]:
    """Yield normalised modes and their objective, until converged or the line search fails.

    The flag is true for the plain sweep that shows convergence.
    """
    point = Iterate(problem, modes.c_hat, modes.c, operator(modes.c), modes)
    history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_HISTORY)
    while (swept := point.last_sweep(problem, tol)) is None:
        following = _line_search(problem, operator, point, _direction(point, history))
        if following is None:
            return
        step, gradient_change = following.c_hat - point.c_hat, following.gradient - point.gradient
        if (curvature := _dot(step, gradient_change)) > 0:
            history.append((step, gradient_change, curvature))
        point = following
        yield point.modes.normalised(), point.objective, False
    yield swept, problem.objective(swept), True


def _direction(point: Iterate, history: deque[tuple[np.ndarray, np.ndarray, float]]) -> np.ndarray:
    """Return the search direction (K, N), by the two-loop recursion of L-BFGS.

    Each entry of the ``history`` is a step s, the change y of the gradient, and sᴴ y.
    """
    direction = -point.gradient
    shares = []
    for step, gradient_change, curvature in reversed(history):
        shares.append(_dot(step, direction) / curvature)
        direction -= shares[-1] * gradient_change
    direction = point.precondition(direction)
    if history:
        _, gradient_change, curvature = history[-1]
        direction *= curvature / _dot(gradient_change, point.precondition(gradient_change))
    for (step, gradient_change, curvature), share in zip(history, reversed(shares), strict=True):
        direction += (share - _dot(gradient_change, direction) / curvature) * step
    return direction


def _line_search(
    problem: Problem, operator: Product, point: Iterate, direction: np.ndarray
) -> Iterate | None:
    """Halve the step along ``direction`` (K, N) until it meets Armijo's condition.

    Returns None if no step does, or if the direction is not one of descent.
    """
    slope = _dot(point.gradient, direction)
    if not slope < 0:
        return None
    values = problem.sampling.observe(direction)
    product = operator(values)
    for length in 0.5 ** np.arange(_HALVINGS):
        trial = Iterate(
            problem,
            point.c_hat + length * direction,
            point.modes.c + length * values,
            point.product + length * product,
            point.modes,
        )
        rise = trial.objective - point.objective
        if abs(rise) > _ROUNDING:
            accepted = rise < 1e-4 * length * slope
        else:  # the objective can no longer tell, but the gradient can
            accepted = _dot(trial.gradient, direction) < -slope
        if accepted:
            return trial
    return None

"""Starts from given frequencies or coefficients."""

import numpy as np

from rvmd_dask.solver.basis import Basis
from rvmd_dask.solver.modes import Modes
from rvmd_dask.solver.operators import Operator
from rvmd_dask.solver.sweep import Problem

SPREADS = ("uniform", "quadratic", "random")


def spread(name: str, count: int, highest: float, seed: int) -> np.ndarray:
    """Start frequencies between zero and ``highest``."""
    if name == "random":
        return np.sort(np.random.default_rng(seed).uniform(0, highest, count))
    return highest * np.linspace(0, 1, count) ** (2 if name == "quadratic" else 1)


def first_probes(basis: Basis, count: int) -> np.ndarray:
    """The authors' impulse at the middle snapshot, then noise for each mode to fall back on
    if nothing is left of that snapshot."""
    impulse = np.eye(1, basis.length, (basis.length + 1) // 2 - 1)
    noise = np.random.default_rng(0).normal(size=(count, basis.length))
    return basis.forward(np.r_[impulse, noise])


def first_sweep(problem: Problem, operator: Operator, frequency: np.ndarray) -> Modes:
    """The sweep that takes the modes from zero to their first values."""
    rows = first_probes(problem.basis, len(frequency))
    products = operator(rows)
    shape = (len(frequency), problem.basis.length)
    impulse = np.broadcast_to(rows[0], shape), np.broadcast_to(products[0], shape)
    modes = Modes.empty(frequency, shape[1], products.dtype)
    return problem.sweep(modes, impulse, (rows[1:], products[1:]))


def from_coefficients(problem: Problem, operator: Operator, c: np.ndarray) -> Modes:
    """The best modes with the given coefficients, whatever the scale of those."""
    product = operator(c)
    return problem.best_patterns(c.astype(product.dtype), product).normalised()

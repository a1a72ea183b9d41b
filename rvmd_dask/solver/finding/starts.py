"""Starts from given frequencies or coefficients."""

import numpy as np

from rvmd_dask.solver.descending.sweep import sweep
from rvmd_dask.solver.problem import groups
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import Operator

SPREADS = ("uniform", "quadratic", "random")


def spread(name: str, count: int, highest: float, seed: int) -> np.ndarray:
    """Start frequencies between zero and ``highest``."""
    if name == "random":
        return np.sort(np.random.default_rng(seed).uniform(0, highest, count))
    return highest * np.linspace(0, 1, count) ** (2 if name == "quadratic" else 1)


def first_probes(length: int, count: int) -> np.ndarray:
    """The authors' impulse at the middle snapshot, then noise for each mode to fall back on
    if nothing is left of that snapshot."""
    impulse = np.eye(1, length, (length + 1) // 2 - 1)
    noise = np.random.default_rng(0).normal(size=(count, length))
    return np.r_[impulse, noise]


def first_sweep(problem: Problem, operator: Operator, frequency: np.ndarray) -> Modes:
    """The sweep that takes the modes from zero to their first values."""
    rows = first_probes(problem.sampling.length, len(frequency))
    products = operator(rows)
    shape = (len(frequency), problem.sampling.length)
    impulse = np.broadcast_to(rows[0], shape), np.broadcast_to(products[0], shape)
    modes = Modes.empty(frequency, problem.sampling, products.dtype)
    return sweep(problem, modes, impulse, (rows[1:], products[1:]))


def from_coefficients(problem: Problem, operator: Operator, c: np.ndarray) -> Modes:
    """The best modes with the given coefficients, whatever the scale of those."""
    c = c * problem.sampling.roots
    product = operator(c)
    c = c.astype(product.dtype)
    amplitudes = problem.continued(c)
    apart = problem.best_patterns(amplitudes, c, product, np.arange(len(c))).normalised()
    group = groups.regrouped(problem, apart).group
    return problem.best_patterns(amplitudes, c, product, group).normalised()

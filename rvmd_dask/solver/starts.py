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


def first_probes(basis: Basis) -> np.ndarray:
    """The authors' impulse at the middle snapshot, and noise for when that snapshot is blank."""
    probes = np.zeros((2, basis.length))
    probes[0, (basis.length + 1) // 2 - 1] = 1
    probes[1] = np.random.default_rng(0).normal(size=basis.length)
    return basis.forward(probes)


def first_sweep(problem: Problem, operator: Operator, frequency: np.ndarray) -> Modes:
    """The sweep that takes the modes from zero to their first values."""
    rows = first_probes(problem.basis)
    products = operator(rows)
    shape = (len(frequency), problem.basis.length)
    probes = [
        (np.broadcast_to(row, shape), np.broadcast_to(product, shape))
        for row, product in zip(rows, products, strict=True)
    ]
    return problem.sweep(Modes.empty(frequency, shape[1], products.dtype), *probes)


def from_coefficients(problem: Problem, operator: Operator, c: np.ndarray) -> Modes:
    """The best modes with the given coefficients, whatever the scale of those."""
    product = operator(c)
    return problem.best_patterns(c.astype(product.dtype), product).normalised()

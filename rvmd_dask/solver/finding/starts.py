"""Starts from given frequencies or coefficients."""

import itertools

import numpy as np

from rvmd_dask.solver.descending import descent
from rvmd_dask.solver.descending.spaces import Space
from rvmd_dask.solver.descending.sweep import sweep
from rvmd_dask.solver.problem import groups
from rvmd_dask.solver.problem.filters import Numbers
from rvmd_dask.solver.problem.modes import Modes, same_group
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import Operator

SPREADS = ("uniform", "quadratic", "random")


def spread(name: str, count: int, highest: float, seed: int) -> np.ndarray:
    """Start frequencies between zero and ``highest``."""
    if name == "random":
        return np.sort(np.random.default_rng(seed).uniform(0, highest, count))
    return highest * np.linspace(0, 1, count) ** (2 if name == "quadratic" else 1)


def _first_probes(length: int, count: int) -> np.ndarray:
    """The authors' impulse at the middle snapshot, then noise for each mode to fall back on
    if nothing is left of that snapshot."""
    impulse = np.eye(1, length, (length + 1) // 2 - 1)
    noise = np.random.default_rng(0).normal(size=(count, length))
    return np.r_[impulse, noise]


def from_frequencies(
    problem: Problem, space: Space, frequency: np.ndarray, alpha: Numbers, may_model: bool
) -> Modes:
    if not may_model:
        return _first_sweep(problem, space.record.operator, frequency, alpha)
    space.explore(problem, frequency, _first_probes(problem.sampling.length, len(frequency)))
    return space.true(_first_sweep(problem, space.model, frequency, alpha))


def on_their_peaks(problem: Problem, space: Space, modes: Modes) -> Modes:
    """Blindly started modes, once they have stopped wandering."""
    patience = descent.AFTER_BLIND_START
    steps = descent.descend(problem, space.model, modes, 0, None)
    for step in itertools.islice(steps, patience.sweeps):
        modes = step.modes
        if step.change < patience.change * len(modes):
            break
    return space.true(modes)


def strongest(modes: Modes, count: int, given: int) -> Modes:
    """At most ``count``: the first ``given``, then whole groups by falling energy."""
    energy = np.where(np.arange(len(modes)) < given, np.inf, same_group(modes.group) @ modes.energy)
    return modes[np.sort(np.lexsort((-modes.energy, modes.group, -energy))[:count])]


def _first_sweep(
    problem: Problem, operator: Operator, frequency: np.ndarray, alpha: Numbers
) -> Modes:
    """The sweep that takes the modes from zero to their first values."""
    rows = _first_probes(problem.sampling.length, len(frequency))
    products = operator(rows)
    shape = (len(frequency), problem.sampling.length)
    impulse = np.broadcast_to(rows[0], shape), np.broadcast_to(products[0], shape)
    modes = Modes.empty(frequency, alpha, problem.sampling, products.dtype)
    return sweep(problem, modes, impulse, (rows[1:], products[1:]))


def from_coefficients(problem: Problem, operator: Operator, c: np.ndarray, alpha: Numbers) -> Modes:
    """The best modes with the given coefficients, whatever the scale of those."""
    c = c * problem.sampling.roots
    product = operator(c)
    c = c.astype(product.dtype)
    amplitudes = problem.continued(c, alpha)
    untied = Modes.empty(np.zeros(len(c)), alpha, problem.sampling)
    apart = problem.best_patterns(amplitudes, c, product, untied).normalised()
    tied = groups.regrouped(problem, apart)
    return problem.best_patterns(amplitudes, c, product, tied).normalised()

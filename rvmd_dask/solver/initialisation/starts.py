"""Starts from given frequencies or coefficients."""

import itertools
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.optimisation import descent, groups
from rvmd_dask.solver.optimisation.backends import Backend
from rvmd_dask.solver.optimisation.sweep import initialise, sweep
from rvmd_dask.solver.problem.filters import response
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import Problem, bridged_spectra
from rvmd_dask.solver.problem.operators import Operator

SPACINGS = ("uniform", "quadratic", "random")


def initial_frequencies(name: str, count: int, highest: float, seed: int) -> np.ndarray:
    """Return ``count`` frequencies from zero to ``highest``, in one of the ``SPACINGS``."""
    if name == "random":
        return np.sort(np.random.default_rng(seed).uniform(0, highest, count))
    return highest * np.linspace(0, 1, count) ** (2 if name == "quadratic" else 1)


def _first_probes(length: int, count: int) -> np.ndarray:
    """Return the probes (1 + ``count``, T) of the first sweep.

    The first is an impulse at the middle snapshot, as in the authors' code. The others are noise,
    for each mode to fall back on if the residual of that snapshot is zero.
    """
    impulse = np.eye(1, length, (length + 1) // 2 - 1)
    noise = np.random.default_rng(0).normal(size=(count, length))
    return np.r_[impulse, noise]


def from_frequencies(problem: Problem, backend: Backend, empty: Modes, use_sketch: bool) -> Modes:
    """Fill the ``empty`` modes by a first sweep.

    With ``use_sketch``, a streamed G is replaced by its sketch, and bounded modes take some more
    sweeps at their given frequencies.
    """
    if not use_sketch:
        return _first_sweep(problem, backend.record.operator, empty)
    modes = _first_sweep(problem, backend.model, empty)
    if empty.is_selected.any():
        # These frequencies are known to be good, so the φ may settle before they move.
        for _ in range(descent.AFTER_INFORMED_START.sweeps // 3):
            modes = initialise(
                problem, backend.model, replace(modes, frequency=empty.frequency), modes.c
            )
    return modes


def settled(problem: Problem, backend: Backend, empty: Modes) -> Modes:
    """Fill the ``empty`` modes, and sweep them until they have found their peaks, as in a warm-up.

    Each starts from noise in its own band. The paper's start, a single snapshot, may lack the very
    tone that is sought.
    """
    sampling = problem.sampling
    band = response(sampling.frequencies, empty.frequency, empty.alpha) ** 2
    noise = np.random.default_rng(0).normal(size=band.shape)
    modes = initialise(problem, backend.model, empty, sampling.observe(band * noise))
    warm_up = descent.AFTER_UNINFORMED_START
    steps = descent.descend(problem, backend.model, modes, 0, None)
    for step in itertools.islice(steps, warm_up.sweeps):
        modes = step.modes
        if step.change < warm_up.change * len(modes):
            break
    return modes


def _first_sweep(problem: Problem, operator: Operator, empty: Modes) -> Modes:
    """Sweep once from zero, with the ``_first_probes`` in place of the coefficients."""
    rows = _first_probes(problem.sampling.length, len(empty))
    products = operator(rows)
    impulse = np.broadcast_to(rows[0], empty.c.shape), np.broadcast_to(products[0], empty.c.shape)
    return sweep(problem, empty.astype(products.dtype), impulse, (rows[1:], products[1:]))


def from_coefficients(problem: Problem, operator: Operator, c: np.ndarray, like: Modes) -> Modes:
    """Return the best modes for the coefficients ``c`` (K, T), which may have any scale.

    ``c`` does not carry the snapshots' weights. The filters are those of ``like``.
    """
    c = c * problem.sampling.sqrt_weights
    product = operator(c)
    c = c.astype(product.dtype)
    c_hat, frequency = bridged_spectra(problem.sampling, c)
    like = replace(like, frequency=frequency)
    apart = problem.best_patterns(c_hat, c, product, like).normalised()
    tied = groups.review_ties(problem, apart)
    return problem.best_patterns(c_hat, c, product, tied).normalised()

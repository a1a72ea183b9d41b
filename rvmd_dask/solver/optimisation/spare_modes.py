"""Modes that only fit the background, and how the others settle without waiting for them.

Such a mode has rivals of nearly its own strength, so it wanders among them for hundreds of steps.
"""

from collections.abc import Iterator

import numpy as np

from rvmd_dask.solver.optimisation import descent
from rvmd_dask.solver.optimisation.descent import Step, WarmUp
from rvmd_dask.solver.problem.filters import response
from rvmd_dask.solver.problem.modes import Modes, same_group
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import Product
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.residual import Residual

MIN_ENERGY_RATIO = 3  # over the best mode that could be added at the same frequency
_FAINT = 0.01  # of the data's energy
_FEWEST_STEPS, _CHEAP_WORK = 40, 2_500_000  # the work in amplitudes that have been updated


def review_interval(modes: Modes) -> int:
    """The steps that all modes are given. Small problems have enough to settle in full."""
    return max(_FEWEST_STEPS, _CHEAP_WORK // modes.c_hat.size)


def find_spare(problem: Problem, record: Record, model: Product, modes: Modes) -> np.ndarray:
    """Which of the modes have no clear lead."""
    sampling, residual = record.sampling, record.residual_spectrum(modes)
    band = response(sampling.frequencies, modes.frequency, modes.alpha)
    noise = np.random.default_rng(0).normal(size=band.shape) * band * np.sqrt(residual)
    rough = sampling.observe(noise)
    gain = Residual(model, modes).candidates(problem, rough, modes.frequency, modes.alpha)[1]
    # A streamed model knows little of white noise, but any one bin is a rival too.
    competitor = np.maximum(gain, (band * residual).max(axis=1))
    return ~(same_group(modes.group) @ (modes.energy >= MIN_ENERGY_RATIO * competitor))


def faint_and_slow(before: Modes, modes: Modes) -> np.ndarray:
    """Which groups have a faint share of the energy, and have changed more than the average.

    A weak line inside a weak band is one: the two can trade it at almost no cost.
    """
    changes, same = modes.changes_since(before), same_group(modes.group)
    return np.asarray((same @ modes.energy < _FAINT) & (same @ (changes > changes.mean())))


def descend(
    problem: Problem,
    model: Product,
    modes: Modes,
    tol: float,
    warm_up: WarmUp,
    is_frozen: np.ndarray,
) -> Iterator[Step]:
    """Yield the steps of ``descent.descend``, with the modes that ``is_frozen`` (K,) kept constant.

    The others are fitted to the data less the frozen ones. Each step holds all K modes in their
    original order, and the objective of all, but its change counts the free modes alone.
    """
    if not is_frozen.any():
        yield from descent.descend(problem, model, modes, tol, warm_up)
        return
    frozen, free = modes[is_frozen], modes[~is_frozen]
    rest = Residual(model, frozen)
    offset = problem.objective(frozen) - 1
    order = np.argsort(np.r_[np.flatnonzero(is_frozen), np.flatnonzero(~is_frozen)])
    start = problem.best_patterns(free.c_hat, free.c, rest(free.c), free).normalised()
    for step in descent.descend(problem, rest, start, tol, warm_up):
        before, free = free, rest.as_modes_of_data(step.modes)
        whole = frozen.joined(free)[order]
        yield Step(whole, free.change_since(before), step.objective + offset, step.is_plain)

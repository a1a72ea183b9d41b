"""Spare modes, which only fit the background, and a descent that does not wait for them.

Other patterns are nearly as strong as a spare mode, so it wanders among them for hundreds of steps.
It is therefore frozen while the others converge.
"""

from collections.abc import Iterator

import numpy as np

from rvmd_dask.solver.optimisation import descent
from rvmd_dask.solver.optimisation.descent import Step, WarmUp
from rvmd_dask.solver.optimisation.residual import Residual
from rvmd_dask.solver.problem.filters import response
from rvmd_dask.solver.problem.modes import Modes, same_group
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import Product
from rvmd_dask.solver.problem.record import Record

# By this factor a mode that is not spare exceeds the best that could be added at its frequency.
MIN_ENERGY_RATIO = 3
_FAINT = 0.01  # of the data's energy
_FEWEST_STEPS, _CHEAP_WORK = 40, 2_500_000  # the work is in updated DCT coefficients


def review_interval(modes: Modes) -> int:
    """Return the steps between searches for spare modes. Small problems converge within them."""
    return max(_FEWEST_STEPS, _CHEAP_WORK // modes.c_hat.size)


def find_spare(problem: Problem, record: Record, model: Product, modes: Modes) -> np.ndarray:
    """Return which modes (K,) are in a group with no member well above its competitor.

    The competitor is the best mode of the residual within the same filter, from a random start.
    """
    sampling, residual = record.sampling, record.residual_spectrum(modes)
    band = response(sampling.frequencies, modes.frequency, modes.alpha)
    noise = np.random.default_rng(0).normal(size=band.shape) * band * np.sqrt(residual)
    rough = sampling.observe(noise)
    gain = Residual(model, modes).candidates(problem, rough, modes.frequency, modes.alpha)[1]
    # A streamed model knows little of white noise, but any one bin competes too.
    competitor = np.maximum(gain, (band * residual).max(axis=1))
    return ~(same_group(modes.group) @ (modes.energy >= MIN_ENERGY_RATIO * competitor))


def faint_and_slow(before: Modes, modes: Modes) -> np.ndarray:
    """Return which modes (K,) are in a faint group that has changed more than the average.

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

"""One sweep of the paper's block coordinate descent, with a group of modes as the block."""

import math
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.problem.modes import Modes, square_roots
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import Product

_FILTER_STEPS = 3  # the next sweep goes on from there

# A start for the update of every φ, and its product with G.
Probe = tuple[np.ndarray, np.ndarray]


def sweep(problem: Problem, modes: Modes, *probes: Probe) -> Modes:
    """Update φ, c and the frequency of each group in turn.

    The probe is (c, G c). Further probes serve a mode whose residual misses the first.
    """
    a, b, c, c_hat, frequency, group, alpha, bounds = (array.copy() for array in modes.arrays)
    costs, pending = problem.penalty(frequency, alpha), modes.groups
    pinned = problem.pinned_part(c_hat, alpha)
    while pending:
        members = pending.pop(0)
        cost, before = costs[members], modes.c_hat[members]
        penalised = cost * before + pinned[members]
        a[members] = b[members] = c[members] = c_hat[members] = 0  # sums are over the others
        for rows, products in probes:
            p = rows[members]
            shares = (p.conj() @ c.T).conj()
            new_a, new_b = p - shares @ a, products[members] - shares @ b
            noise = EMPTY * (np.vdot(p, p).real + np.vdot(new_a, new_a).real)
            system = p @ p.conj().T + penalised @ before.conj().T
            if maps := _normalising_maps(new_a @ new_b.conj().T, system, noise):
                pattern_map, coefficient_map = maps
                new_b = pattern_map @ new_b
                unfiltered = new_b - (new_b.conj() @ a.T).conj() @ c
                best = problem.filtered(
                    unfiltered, cost, alpha[members], coefficient_map @ before, _FILTER_STEPS
                )
                a[members], b[members] = pattern_map @ new_a, new_b
                c[members], c_hat[members] = problem.sampling.observe(best), best
                break
        else:
            if len(members) > 1:  # the data cannot fill them all
                group[members[1:]] = group.max() + np.arange(1, len(members))
                pending[:0] = members[:, None]
    # A group's frequency enters only its own filter, so all can move at the end.
    swept = Modes(a, b, c, c_hat, frequency, group, alpha, bounds)
    moved = problem.centres(c_hat, swept)
    return replace(swept, frequency=np.where(c.any(axis=1), moved, frequency))


def initialise(problem: Problem, product: Product, modes: Modes, c: np.ndarray) -> Modes:
    """Sweep once from the first guesses ``c`` (K, T), and leave the frequencies where they are."""
    products = product(c)
    swept = sweep(problem, modes.astype(products.dtype), (c, products))
    return replace(swept, frequency=modes.frequency)


def _normalising_maps(
    overlap: np.ndarray, system: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The best φ are ``charge``⁻¹ times vectors with that ``overlap``. Return the matrices that
    make those vectors orthonormal φ, and the old c theirs, unless they are lost in ``noise``."""
    if len(overlap) == 1:  # the same in scalars, at a tenth of the time
        if not overlap.item().real > noise:
            return None
        norm = math.sqrt(overlap.item().real)
        return np.array([[1 / norm]]), norm / system.real
    if not np.linalg.eigvalsh(overlap)[0] > noise:
        return None
    inverse = np.linalg.inv(system)
    root, inverse_root = square_roots(inverse @ overlap @ inverse)
    return inverse_root @ inverse, root

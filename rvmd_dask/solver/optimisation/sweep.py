"""One sweep of the paper's block coordinate descent, with a group of modes as the block."""

import math
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.problem.modes import Modes, square_roots
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import Product

FILTER_STEPS = 3  # the next sweep goes on from there

# The series p (K, T) from which the φ are updated, and their products G p.
Probe = tuple[np.ndarray, np.ndarray]


def sweep(problem: Problem, modes: Modes, *probes: Probe) -> Modes:
    """Update φ, c and the frequency of each group in turn: Liao et al. (2023), eqs. 30 to 32.

    For a lone mode k with the probe p, and sums over the other modes,

        a_k = p − Σ a_i (c_iᴴ p),    b_k = G p − Σ b_i (c_iᴴ p),    both over √(a_kᴴ b_k)
        ĉ_k (B Bᵀ + P) = (b_k − Σ c_i (a_iᴴ b_k)) Bᵀ

    The φ of a tied group are updated together and made orthonormal. The usual probe is (c, G c)
    from before the sweep, so one product serves all modes. Further probes serve a mode whose
    residual is orthogonal to the first. If all fail, a group is untied, and a lone mode is emptied.
    """
    a, b, c, c_hat, frequency, group, alpha = (array.copy() for array in modes.arrays[:7])
    penalties, pending = problem.penalty(frequency, alpha), modes.groups
    penalised, gains = penalties(modes.c_hat), penalties.inverse()
    while pending:
        members = pending.pop(0)
        before = modes.c_hat[members]
        a[members] = b[members] = c[members] = c_hat[members] = 0  # sums are over the others
        for rows, products in probes:
            p = rows[members]
            shares = (p.conj() @ c.T).conj()
            new_a, new_b = p - shares @ a, products[members] - shares @ b
            noise = EMPTY * (np.vdot(p, p).real + np.vdot(new_a, new_a).real)
            system = p @ p.conj().T + penalised[members] @ before.conj().T
            if maps := _normalising_maps(new_a @ new_b.conj().T, system, noise):
                pattern_map, coefficient_map = maps
                new_b = pattern_map @ new_b
                unfiltered = new_b - (new_b.conj() @ a.T).conj() @ c
                start = coefficient_map @ before
                best = problem.filtered(
                    unfiltered, penalties[members], start, FILTER_STEPS, gains[members]
                )
                a[members], b[members] = pattern_map @ new_a, new_b
                c[members], c_hat[members] = problem.sampling.observe(best), best
                break
        else:
            if len(members) > 1:  # the residual's rank is too low, so try them one by one
                group[members[1:]] = group.max() + np.arange(1, len(members))
                pending[:0] = members[:, None]
    # A group's frequency enters only its own filter, so all can move at the end.
    swept = Modes(a, b, c, c_hat, frequency, group, alpha, *modes.roles)
    return replace(swept, frequency=problem.centres(c_hat, swept))


def initialise(problem: Problem, product: Product, modes: Modes, c: np.ndarray) -> Modes:
    """Sweep once from the first guesses ``c`` (K, T), and leave the frequencies where they are."""
    products = product(c)
    swept = sweep(problem, modes.astype(products.dtype), (c, products))
    return replace(swept, frequency=modes.frequency)


def _normalising_maps(
    overlap: np.ndarray, system: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the maps (n, n) that normalise a group's new φ, and rescale its old ĉ to match.

    ``overlap`` (n, n) holds the inner products of the vectors R p, for the residual R of the other
    groups. The best φ are ``system``⁻¹ times those vectors, as in ``Problem.best_patterns``.
    Returns None if the least eigenvalue of ``overlap`` does not exceed ``noise``.
    """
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

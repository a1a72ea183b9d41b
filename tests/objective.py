"""A literal transcription of the objective with tied pairs and free ends, with dense matrices.

It shares no code with the package, and uses no Gram matrix and no fast transform.
"""

import numpy as np


def cosine_matrix(size, positions):
    """Return the DCT-II basis (size, n) of a grid of ``size`` steps, at n ``positions`` on it."""
    matrix = np.sqrt(2 / size) * np.cos(np.pi * np.outer(np.arange(size), positions + 0.5) / size)
    matrix[0] /= np.sqrt(2)
    return matrix


def _bins(cosines, runs):
    """Return the frequency (N,) of each row of ``cosines``, in cycles per step."""
    size = len(cosines) // runs
    return np.tile(np.arange(size) / (2 * size), runs)


def objective(q, phi, c_hat, frequency, groups, alpha, cosines, weights=1, runs=1):
    """Return ‖q − φᵀ ĉ B‖² + Σ_g Σ_f 2 α_g (f − f_g)² ‖φ_gᵀ ĉ_g(f)‖², over ‖q‖².

    ``q`` is (n_points, T), ``phi`` (K, n_points), ``c_hat`` (K, N), and ``cosines`` is B (N, T).
    ``groups`` lists the rows of each group. There is one frequency per group, in cycles per step,
    and one ``alpha`` for all or one per group. ``weights`` (T,) are the snapshots'.
    """
    bins = _bins(cosines, runs)
    total = np.sum(weights * np.abs(q - phi.T @ c_hat @ cosines) ** 2)
    for members, centre, group_alpha in zip(
        groups, frequency, np.full(len(groups), alpha), strict=True
    ):
        field = phi[members].T @ c_hat[members]
        total += np.sum(2 * group_alpha * (bins - centre) ** 2 * np.abs(field) ** 2)
    return total / np.sum(weights * np.abs(q) ** 2)


def minimise(q, phi, frequency, groups, alpha, cosines, rounds, weights=1, runs=1):
    """Alternate exact minimisations over all ĉ, the frequencies and all φ, and return φ, ĉ and f.

    The shapes are those of ``objective``. ``phi`` and ``frequency`` are the start.
    """
    size, count = len(cosines), len(phi)
    bins, frequency = _bins(cosines, runs), np.array(frequency, float)
    for _ in range(rounds):
        costs = [np.diag(2 * alpha * (bins - centre) ** 2) for centre in frequency]
        overlap = phi.conj() @ phi.T
        system = np.kron(overlap, (cosines * weights) @ cosines.T)
        for members, cost in zip(groups, costs, strict=True):
            block = np.zeros_like(overlap)
            block[np.ix_(members, members)] = overlap[np.ix_(members, members)]
            system += np.kron(block, cost)
        target = phi.conj() @ (q * weights) @ cosines.T
        c_hat = np.linalg.solve(system, target.ravel()).reshape(count, size)

        c = c_hat @ cosines
        system = (c.conj() * weights) @ c.T
        for index, members in enumerate(groups):
            energy = np.sum(np.abs(phi[members].T @ c_hat[members]) ** 2, axis=0)
            frequency[index] = np.average(bins, weights=energy)
            cost = 2 * alpha * (bins - frequency[index]) ** 2
            block = c_hat[members]
            system[np.ix_(members, members)] += (block.conj() * cost) @ block.T
        phi = np.linalg.solve(system, (c.conj() * weights) @ q.T)
    return phi, c_hat, frequency

"""The objective with tied pairs and free ends, literally: on the data, with dense matrices.

No shared code, no Gram matrix, no fast transform.
"""

import numpy as np


def cosine_matrix(size, positions):
    """Row j is the j-th cosine of a grid of ``size`` steps, at the given places on that grid."""
    matrix = np.sqrt(2 / size) * np.cos(np.pi * np.outer(np.arange(size), positions + 0.5) / size)
    matrix[0] /= np.sqrt(2)
    return matrix


def _bins(cosines, runs):
    size = len(cosines) // runs
    return np.tile(np.arange(size) / (2 * size), runs)


def objective(q, phi, c_hat, frequency, groups, alpha, cosines, weights=1, runs=1):
    """Over the data's energy. ``q`` is (point, time), and there is one frequency per group,
    and one alpha or one per group."""
    bins = _bins(cosines, runs)
    total = np.sum(weights * np.abs(q - phi.T @ c_hat @ cosines) ** 2)
    for members, centre, group_alpha in zip(
        groups, frequency, np.full(len(groups), alpha), strict=True
    ):
        field = phi[members].T @ c_hat[members]
        total += np.sum(2 * group_alpha * (bins - centre) ** 2 * np.abs(field) ** 2)
    return total / np.sum(weights * np.abs(q) ** 2)


def minimise(q, phi, frequency, groups, alpha, cosines, rounds, weights=1, runs=1):
    """Alternate exact least squares for all amplitudes, the frequencies and all φ."""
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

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


def penalty(cosines, runs, centre, alpha, is_free, is_centred=True):
    """Return the matrix P (N, N) of the penalty ĉ P ĉᵀ = Σ_f 2 α (f − f_k)² |ĉ(f)|².

    With free ends, each run may first subtract the steady tone at f_k that lowers this most.
    If the data is centred and has one run, a constant may be subtracted too.
    """
    size = len(cosines) // runs
    root = np.diag(np.sqrt(2 * alpha) * (_bins(cosines, runs)[:size] - centre))
    if is_free:
        angle = 2 * np.pi * centre * np.arange(size)
        free = [np.cos(angle), np.sin(angle), *[np.ones(size)] * (is_centred and runs == 1)]
        tones = cosine_matrix(size, np.arange(size)) @ np.transpose(free)
        root = root - root @ tones @ np.linalg.lstsq(root @ tones, root)[0]
    return np.kron(np.eye(runs), root.T @ root)


def objective(q, phi, c_hat, frequency, groups, alpha, cosines, is_free, weights=1, runs=1):
    """Return ‖q − φᵀ ĉ B‖² plus the penalty of each group's field φ_gᵀ ĉ_g, over ‖q‖².

    ``q`` is (n_points, T), ``phi`` (K, n_points), ``c_hat`` (K, N), and ``cosines`` is B (N, T).
    ``groups`` lists the rows of each group. There is one frequency per group, in cycles per step,
    and one ``alpha`` for all or one per group. ``weights`` (T,) are the snapshots'.
    """
    total = np.sum(weights * np.abs(q - phi.T @ c_hat @ cosines) ** 2)
    for members, *each in zip(groups, frequency, np.full(len(groups), alpha), strict=True):
        field = phi[members].T @ c_hat[members]
        total += np.vdot(field, field @ penalty(cosines, runs, *each, is_free)).real
    return total / np.sum(weights * np.abs(q) ** 2)


def coefficients(q, phi, frequency, groups, alpha, cosines, is_free, weights=1, runs=1):
    """Return the ĉ (K, N) that minimise the objective for given φ and frequencies."""
    overlap = phi.conj() @ phi.T
    system = np.kron(overlap, (cosines * weights) @ cosines.T)
    for members, centre in zip(groups, frequency, strict=True):
        block = np.zeros_like(overlap)
        block[np.ix_(members, members)] = overlap[np.ix_(members, members)]
        system += np.kron(block, penalty(cosines, runs, centre, alpha, is_free))
    target = phi.conj() @ (q * weights) @ cosines.T
    return np.linalg.lstsq(system, target.ravel(), rcond=1e-13)[0].reshape(len(phi), -1)


def last_stage(q, phi, frequency, groups, alpha, cosines, is_free, weights=1, runs=1):
    """Return the final c (K, T). With free ends, it is fitted less its mean, as the data is."""
    if is_free:
        cosines = cosines - np.average(cosines, 1, weights * np.ones(q.shape[1]))[:, None]
    return coefficients(q, phi, frequency, groups, alpha, cosines, is_free, weights, runs) @ cosines


def minimise(q, phi, frequency, groups, alpha, cosines, is_free, weights=1, runs=1, rounds=300):
    """Alternate exact minimisations over all ĉ, the frequencies and all φ, and return φ, ĉ and f.

    The shapes are those of ``objective``. ``phi`` and ``frequency`` are the start.
    """
    frequency, rest = np.array(frequency, float), (groups, alpha, cosines, is_free, weights, runs)
    for _ in range(rounds):
        c_hat = coefficients(q, phi, frequency, *rest)
        c = c_hat @ cosines
        system = (c.conj() * weights) @ c.T
        for index, members in enumerate(groups):
            field, block = phi[members].T @ c_hat[members], c_hat[members]
            nearby = frequency[index] + np.array([-1e-5, 0, 1e-5])
            costs = (penalty(cosines, runs, each, alpha, is_free) for each in nearby)
            left, middle, right = (np.vdot(field, field @ cost).real for cost in costs)
            frequency[index] += 1e-5 * (left - right) / (2 * (left - 2 * middle + right))  # Newton
            cost = penalty(cosines, runs, frequency[index], alpha, is_free)
            system[np.ix_(members, members)] += block.conj() @ cost @ block.T
        phi = np.linalg.solve(system, (c.conj() * weights) @ q.T)
    return phi, c_hat, frequency

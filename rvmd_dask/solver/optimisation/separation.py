"""Separating oscillations that share a filter, by the complex POD of their summed field.

The penalty cannot separate them, so the solver's own split is arbitrary: to it, an eastward and a
westward wave are just two standing ones. Neither can it tell +f from −f in complex data.
Such modes are ``pooled`` into one group for the descent, and ``separated`` at its end.
"""

from dataclasses import replace

import numpy as np

from rvmd_dask.solver.optimisation.independence import independent_waves
from rvmd_dask.solver.problem.analytic_pod import pod, split_phases
from rvmd_dask.solver.problem.modes import Modes, square_roots
from rvmd_dask.solver.problem.sampling import Sampling

RANK_TOLERANCE = 0.1  # the least singular value, over the largest, that counts towards the rank


def shared_filter_sets(modes: Modes) -> list[np.ndarray]:
    """Return the rows of each set of two or more groups that share one filter.

    Sets whose modes are all empty are left out.
    """
    filters, is_shared = np.c_[modes.frequency, modes.alpha], modes.shares_filter
    sets = [
        np.flatnonzero(is_shared & (filters == each).all(axis=1))
        for each in np.unique(filters[is_shared], axis=0)
    ]
    return [rows for rows in sets if np.ptp(modes.group[rows]) > 0 and modes.energy[rows].any()]


def pooled(modes: Modes, sets: list[np.ndarray]) -> Modes:
    """Make each set of rows one group, which holds the POD of its summed field.

    The penalty then acts on the sum alone, so the descent need not find any split. Rows beyond
    the field's numerical rank are left empty and untied, since they could only fit the noise.
    """
    for rows in sets:
        root, inverse_root = square_roots(modes[rows].overlap.conj())
        energies, patterns = pod(root @ modes.c[rows])
        is_kept = energies > RANK_TOLERANCE**2 * energies[0]
        pattern_map = np.eye(len(modes), dtype=root.dtype)
        coefficient_map = pattern_map.copy()
        pattern_map[np.ix_(rows, rows)] = (inverse_root @ patterns * is_kept).conj().T
        coefficient_map[np.ix_(rows, rows)] = (patterns * is_kept).conj().T @ root
        group = modes.group.copy()
        group[rows] = group.max() + 1 + np.where(is_kept, 0, np.arange(len(rows)))
        modes = replace(modes.mixed(pattern_map, coefficient_map), group=group)
    return modes


def unpooled(modes: Modes, sets: list[np.ndarray], before: np.ndarray) -> Modes:
    """Give the rows of the sets the groups back that they had ``before`` (K,)."""
    group = modes.group.copy()
    for rows in sets:
        group[rows] = group.max() + 1 + before[rows]
    return replace(modes, group=group) if sets else modes


def separated(sampling: Sampling, modes: Modes) -> Modes:
    """Replace each set of modes that shares a filter by the complex POD of its summed field.

    The sum stays the same, and so do the groups of real data. Complex pairs are split by the sign
    of their frequency, and untied.
    """
    sets = shared_filter_sets(modes) + list(modes.pairs if np.iscomplexobj(modes.c) else [])
    if not sets:
        return modes
    a, b, c, c_hat, group = (x.copy() for x in (*modes.arrays[:4], modes.group))
    for rows in sets:
        members = modes[rows]
        root, inverse_root = square_roots(members.overlap.conj())
        field = root @ members.c_hat  # along orthonormal patterns
        split = _split_complex if np.iscomplexobj(field) else _split_real
        patterns, parts = split(sampling, field, members)
        # What the split leaves goes to the same patterns by least squares, to keep the sum.
        parts += np.linalg.pinv(patterns, RANK_TOLERANCE) @ (field - patterns @ parts)
        mixing = (inverse_root @ patterns).conj().T
        a[rows], b[rows], c_hat[rows] = mixing @ members.a, mixing @ members.b, parts
        c[rows] = sampling.observe(parts)
        if np.iscomplexobj(field):
            group[rows] = group.max() + 1 + np.arange(len(rows))
    return replace(modes, a=a, b=b, c=c, c_hat=c_hat, group=group)


def _split_real(
    sampling: Sampling, field: np.ndarray, like: Modes
) -> tuple[np.ndarray, np.ndarray]:
    """Split a real ``field`` (n, N) into patterns (n, n), as columns, and their ĉ (n, N).

    The patterns are the waves of the analytic signal. The waves with the strongest second
    phase get the pairs of the n modes ``like``. Without pairs, this is the real POD.
    """
    groups = sorted(like.groups, key=lambda rows: (-len(rows), -like.energy[rows].sum()))
    signal = field + 1j * sampling.quadrature(field) if len(like.pairs) else field
    energies, waves, duals = independent_waves(sampling.observe(signal), len(groups))
    second = [energies[j] * split_phases(waves[:, j])[1] for j in range(len(groups))]
    travelling = np.argsort(second, kind="stable")[::-1][: len(like.pairs)].tolist()
    order = sorted(range(len(groups)), key=lambda j: j not in travelling)
    patterns, parts = np.zeros((len(field), len(field))), np.zeros_like(field)
    for rows, wave, dual in zip(groups, waves.T[order], duals[order], strict=True):
        patterns[:, rows] = phi = split_phases(wave)[0][:, : len(rows)]
        parts[rows] = (np.outer(phi.T @ wave, dual) @ signal).real
    return patterns, parts


def _split_complex(
    sampling: Sampling, field: np.ndarray, like: Modes
) -> tuple[np.ndarray, np.ndarray]:
    """Split a complex ``field`` (n, N) into patterns (n, n), as columns, and their ĉ (n, N).

    They are the n strongest waves of the parts (x ± i H x) / 2, with the Hilbert transform H.
    Each has frequencies of one sign. They are ordered like the energies of ``like``.
    """
    turned = 1j * sampling.quadrature(field)
    signals = (field + turned) / 2, (field - turned) / 2
    observed = [sampling.observe(each) for each in signals]
    least = np.sort(np.concatenate([pod(each)[0] for each in observed]))[-len(field)]
    found: list[tuple[float, np.ndarray, np.ndarray]] = []
    for signal, rows in zip(signals, observed, strict=True):
        energies, patterns, duals = independent_waves(rows, int((pod(rows)[0] >= least).sum()))
        found += zip(energies, patterns.T, duals @ signal, strict=True)
    _, strongest, parts = zip(*sorted(found, key=lambda each: -each[0])[: len(field)], strict=True)
    rank = np.argsort(np.argsort(-like.energy, kind="stable"))
    return np.transpose(strongest)[:, rank], np.array(parts)[rank]

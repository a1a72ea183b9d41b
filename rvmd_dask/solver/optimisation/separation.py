"""Oscillations that share a band, parted by the complex POD of their sum.

The penalty cannot part them, so the solver's own split is arbitrary: to it, an eastward and a
westward wave are just two standing ones. Neither can it tell +f from −f in complex data.
"""

from dataclasses import replace

import numpy as np

from rvmd_dask.solver.problem.analytic_pod import pod, split_phases
from rvmd_dask.solver.problem.modes import Modes, is_fixed, square_roots
from rvmd_dask.solver.problem.sampling import Sampling

INDEPENDENT = 0.1  # the least singular value, over the largest, that makes a pattern of its own


def shared_filter_sets(modes: Modes) -> list[np.ndarray]:
    """Return the rows of each set of two or more groups that share one filter.

    Selection decides that oscillations share a filter, in ``mode_selection``. It records that by
    giving them one α and fixing them at one frequency, which survives in a checkpoint. This is the
    only place where the solver reads it back. Sets whose modes are all empty are left out.
    """
    filters, fixed = np.c_[modes.frequency, modes.alpha], is_fixed(modes.bounds)
    sets = [
        np.flatnonzero(fixed & (filters == each).all(axis=1))
        for each in np.unique(filters[fixed], axis=0)
    ]
    return [rows for rows in sets if np.ptp(modes.group[rows]) > 0 and modes.energy[rows].any()]


def pooled(modes: Modes, sets: list[np.ndarray]) -> Modes:
    """Make each set of rows one group: the POD of its field, as far as that has patterns.

    The set is then charged for its sum alone, so the descent need not find any split. Rows beyond
    the field's patterns are left empty, since they could only fit the noise.
    """
    for rows in sets:
        root, inverse_root = square_roots(modes[rows].overlap.conj())
        energies, patterns = pod(root @ modes.c[rows])
        is_kept = energies > INDEPENDENT**2 * energies[0]
        pattern_map, coefficient_map = np.tile(np.eye(len(modes), dtype=root.dtype), (2, 1, 1))
        pattern_map[np.ix_(rows, rows)] = (inverse_root @ patterns * is_kept).conj().T
        coefficient_map[np.ix_(rows, rows)] = (patterns * is_kept).conj().T @ root
        group = modes.group.copy()
        group[rows] = group.max() + 1 + np.arange(len(rows)) * ~is_kept
        modes = replace(modes.mixed(pattern_map, coefficient_map), group=group)
    return modes


def unpooled(modes: Modes, sets: list[np.ndarray], like: Modes) -> Modes:
    """Give the rows of the sets the groups back that they have in ``like``."""
    group = modes.group.copy()
    for rows in sets:
        group[rows] = group.max() + 1 + like.group[rows]
    return replace(modes, group=group) if sets else modes


def separated(sampling: Sampling, modes: Modes) -> Modes:
    """Replace each set of modes that shares a band by the complex POD of its summed field.

    The sum stays the same, and so do the groups of real data. Complex modes are untied.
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
        parts += np.linalg.pinv(patterns, INDEPENDENT) @ (field - patterns @ parts)
        mixing = (inverse_root @ patterns).conj().T
        a[rows], b[rows], c_hat[rows] = mixing @ members.a, mixing @ members.b, parts
        c[rows] = sampling.observe(parts)
        if np.iscomplexobj(field):
            group[rows] = group.max() + 1 + np.arange(len(rows))
    return replace(modes, a=a, b=b, c=c, c_hat=c_hat, group=group)


def _split_real(
    sampling: Sampling, field: np.ndarray, like: Modes
) -> tuple[np.ndarray, np.ndarray]:
    """Split a real field (K, N) into patterns (K, K) and their amplitudes (K, N).

    The waves that travel most get the pairs of ``like``. Without pairs, this is the real POD.
    """
    groups = sorted(like.groups, key=lambda rows: (-len(rows), -like.energy[rows].sum()))
    signal = field + 1j * sampling.quadrature(field) if len(like.pairs) else field
    energies, waves = pod(sampling.observe(signal))
    second = [energies[j] * split_phases(waves[:, j])[1] for j in range(len(groups))]
    travelling = np.argsort(second, kind="stable")[::-1][: len(like.pairs)].tolist()
    order = sorted(range(len(groups)), key=lambda j: j not in travelling)
    patterns, parts = np.zeros((len(field), len(field))), np.zeros_like(field)
    for rows, wave in zip(groups, waves.T[order], strict=True):
        patterns[:, rows] = phi = split_phases(wave)[0][:, : len(rows)]
        parts[rows] = (np.outer(phi.T @ wave, wave.conj()) @ signal).real
    return patterns, parts


def _split_complex(
    sampling: Sampling, field: np.ndarray, like: Modes
) -> tuple[np.ndarray, np.ndarray]:
    """Split a complex field likewise, into the strongest patterns of either sign of frequency."""
    turned, found = 1j * sampling.quadrature(field), list[tuple[float, np.ndarray, np.ndarray]]()
    for signal in ((field + turned) / 2, (field - turned) / 2):
        energies, patterns = pod(sampling.observe(signal))
        found += zip(energies, patterns.T, patterns.conj().T @ signal, strict=True)
    _, strongest, parts = zip(*sorted(found, key=lambda each: -each[0])[: len(field)], strict=True)
    rank = np.argsort(np.argsort(-like.energy, kind="stable"))
    return np.transpose(strongest)[:, rank], np.array(parts)[rank]

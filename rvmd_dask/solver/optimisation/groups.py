"""Finding the pairs of modes that are two phases of one oscillation.

Such a pair is *tied*: it shares a filter, and the penalty acts on its summed field. The paper has
no ties. See "An oscillation is one thing" in docs/explanation/method.md.
"""

from dataclasses import replace

import numpy as np

from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes, same_group, square_roots
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.sampling import Sampling

# The least energy of a second phase, over the first's. Untied, even a faint one distorts the φ.
_WEAKEST_PHASE = 1e-6
_MAKE_TIE = 0.85  # the score that makes a tie: noisy waves reach it, tones two bins apart do not
_KEEP_TIE = 0.7  # the score that keeps one: without hysteresis it could come and go for ever
_FEWEST_CYCLES = 1.0  # in the record: a step and a bump are in quadrature too


def review_ties(problem: Problem, modes: Modes, keep_ties: bool = False) -> Modes:
    """Tie the modes that are in quadrature, best scores first, and untie those that are not.

    Candidates lie within half a bandwidth of each other, or within one Fourier bin if complex.
    A new pair takes the wider filter. Selected groups are never untied, and with
    ``keep_ties`` none is.
    If nothing changes, the result is the object ``modes`` itself, which callers rely on.
    """
    if not problem.tie_pairs:
        return modes
    was_tied, filled = same_group(modes.group), modes.energy > 0
    wider = np.minimum.outer(modes.alpha, modes.alpha)
    is_complex, one_bin = np.iscomplexobj(modes.c), 1 / problem.sampling.span
    reach = one_bin if is_complex else np.maximum(bandwidth_of(wider), one_bin) / 2
    near = np.abs(modes.frequency[:, None] - modes.frequency) < reach
    is_locked = (modes.is_selected | keep_ties) & (was_tied.sum(axis=1) > 1)
    is_open = filled & ~is_locked
    pairs = np.argwhere(np.triu(near & is_open & is_open[:, None], 1))
    scores = (_counter_rotation_scores if is_complex else _quadrature_scores)(problem, modes, pairs)
    scores += (_MAKE_TIE - _KEEP_TIE) * was_tied[*pairs.T]

    group, alpha, role_of = np.arange(len(modes)), modes.alpha.copy(), np.arange(len(modes))
    group[is_locked] = was_tied.argmax(axis=1)[is_locked]
    selected_energy = np.where(modes.is_selected, modes.energy, 0)
    taken: set[int] = set()
    scored = zip(pairs.tolist(), scores, strict=True)
    for (i, k), score in sorted(scored, key=lambda item: -round(item[1], 9)):
        if score > _MAKE_TIE and not {i, k} & taken:
            group[k] = i
            alpha[[i, k]] = wider[i, k]
            role_of[[i, k]] = k if selected_energy[k] > selected_energy[i] else i
            taken |= {i, k}
    if (same_group(group) == was_tied).all():
        return modes
    tied = replace(modes, group=group, alpha=alpha).with_roles(modes.roles.of_rows(role_of))
    tied = tied.normalised()
    return replace(tied, frequency=problem.centres(tied.c_hat, tied))


def _quadrature_scores(problem: Problem, modes: Modes, pairs: np.ndarray) -> np.ndarray:
    """Score real ``pairs`` (n_pairs, 2) of modes from 0 to 1, as (n_pairs,).

    Let s₁ and s₂ be the temporal singular vectors of a pair's summed field, and H the Hilbert
    transform. The score is |⟨H s₁, s₂⟩| / (‖H s₁‖ ‖s₂‖). It is 0 if s₂ is too weak, or if s₁ has
    less than one cycle in a run.
    """
    if not len(pairs):
        return np.zeros(0)
    rows, places = np.unique(pairs, return_inverse=True)
    modes, pairs = modes[rows], places.reshape(pairs.shape)
    sampling, c, c_hat = problem.sampling, modes.c, modes.c_hat
    shifted = sampling.observe(sampling.quadrature(c_hat))

    def blocks(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return each pair's block (n_pairs, 2, 2) of the inner products of two arrays (K, n)."""
        return (left @ right.T)[pairs[:, :, None], pairs[:, None, :]]

    # ``strong`` and ``weak`` (n_pairs, 2) combine each pair's two c into s₁ and s₂.
    root, _ = square_roots(blocks(modes.a, modes.b))
    energies, rotations = np.linalg.eigh(root @ blocks(c, c) @ root)
    weak, strong = (root @ rotations).transpose(2, 0, 1)

    def form(left: np.ndarray, right: np.ndarray, other: np.ndarray = strong) -> np.ndarray:
        """Return ⟨strong · left, other · right⟩ for each pair, as (n_pairs,)."""
        return np.einsum("pi,pik,pk->p", strong, blocks(left, right), other)

    cycles = form(c_hat * problem.frequencies, c_hat) * sampling.span
    is_oscillation = (energies[:, 0] >= _WEAKEST_PHASE * energies[:, 1]) & (
        cycles >= _FEWEST_CYCLES * form(c_hat, c_hat)
    )
    sizes = np.sqrt((form(shifted, shifted) * energies[:, 0]).clip(1e-300))
    return np.where(is_oscillation, np.abs(form(shifted, c, weak)) / sizes, 0)


def _counter_rotation_scores(problem: Problem, modes: Modes, pairs: np.ndarray) -> np.ndarray:
    """Score complex ``pairs`` (n_pairs, 2) by how well they split into a +f and a −f mode.

    The score (n_pairs,) is at most 1. The filter cannot tell the two signs apart, so untied they
    would mix and cancel like the two phases of a real oscillation.
    """
    senses = [_rotation_range(problem.sampling, modes[pair]) for pair in pairs]
    return np.array([min(-backward, forward) for backward, forward in senses])


def _rotation_range(sampling: Sampling, pair: Modes) -> np.ndarray:
    """Return the least and the greatest sense of rotation of any mixture x of a pair's c.

    The sense is the Rayleigh quotient ⟨i H x, x⟩ / ‖x‖², with the Hilbert transform H. It is ±1 if
    x has frequencies of one sign only.
    """
    _, whiten = square_roots(pair.c @ pair.c.conj().T)
    shifted = sampling.observe(sampling.quadrature(pair.c_hat))
    turning = 1j * whiten @ shifted @ pair.c.conj().T @ whiten
    return np.linalg.eigvalsh((turning + turning.conj().T) / 2)

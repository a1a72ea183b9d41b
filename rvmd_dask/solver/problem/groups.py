"""Which modes are the two phases of one oscillation, and how such a pair is reported."""

from dataclasses import replace

import numpy as np

from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes, same_group, square_roots
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling

_WEAKEST_PHASE = 1e-6  # of the stronger one's energy: left untied, even a faint phase leans
_MAKE_TIE = 0.85  # noisy waves reach it; tones two bins apart do not
_KEEP_TIE = 0.7  # a tie holds down to less than makes it, or it could come and go for ever
_FEWEST_CYCLES = 1.0  # in the record: a step and a bump are in quadrature too
_EQUAL_ENERGIES = 1e-4  # energies closer than this, relatively, cannot fix a pair's rotation


def review_ties(problem: Problem, modes: Modes) -> Modes:
    """With the modes in quadrature tied, best matches first; ``modes`` itself if they are."""
    if not problem.tie_pairs:
        return modes
    was_tied, filled = same_group(modes.group), modes.energy > 0
    wider = np.minimum.outer(modes.alpha, modes.alpha)
    is_complex, one_bin = np.iscomplexobj(modes.c), 1 / problem.sampling.span
    reach = one_bin if is_complex else np.maximum(bandwidth_of(wider), one_bin) / 2
    near = np.abs(modes.frequency[:, None] - modes.frequency) < reach
    is_locked = modes.is_bounded & (was_tied.sum(axis=1) > 1)
    is_open = filled & ~is_locked
    pairs = np.argwhere(np.triu(near & is_open & is_open[:, None], 1))
    likeness = (_counter_rotation_scores if is_complex else _quadrature_scores)(
        problem, modes, pairs
    )
    likeness += (_MAKE_TIE - _KEEP_TIE) * was_tied[*pairs.T]
    scores = dict(zip(map(tuple, pairs.tolist()), likeness, strict=True))
    group, alpha, taken = np.arange(len(modes)), modes.alpha.copy(), set[int]()
    group[is_locked], bounds = was_tied.argmax(axis=1)[is_locked], modes.bounds.copy()
    for (i, k), score in sorted(scores.items(), key=lambda item: -round(item[1], 9)):
        if score > _MAKE_TIE and not {i, k} & taken:
            group[k], alpha[[i, k]] = i, wider[i, k]
            bounds[[i, k]] = bounds[max(i, k, key=lambda j: modes.is_bounded[j] * modes.energy[j])]
            taken |= {i, k}
    if (same_group(group) == was_tied).all():
        return modes
    tied = replace(modes, group=group, alpha=alpha, bounds=bounds).normalised()
    moved = problem.centres(tied.c_hat, tied)
    return replace(tied, frequency=np.where(filled, moved, modes.frequency))


def _quadrature_scores(problem: Problem, modes: Modes, pairs: np.ndarray) -> np.ndarray:
    """How well one singular coefficient of each pair's sum is the other, a quarter cycle later."""
    if not len(pairs):
        return np.zeros(0)
    sampling, c, c_hat = problem.sampling, modes.c, modes.c_hat
    shifted = sampling.observe(sampling.quadrature(c_hat))

    def blocks(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left @ right.T)[pairs[:, :, None], pairs[:, None, :]]

    root, _ = square_roots(blocks(modes.a, modes.b))
    energies, rotations = np.linalg.eigh(root @ blocks(c, c) @ root)
    weak, strong = (root @ rotations).transpose(2, 0, 1)

    def form(left: np.ndarray, right: np.ndarray, other: np.ndarray = strong) -> np.ndarray:
        return np.einsum("pi,pik,pk->p", strong, blocks(left, right), other)

    cycles = form(c_hat * problem.frequencies, c_hat) * sampling.span
    is_oscillation = (energies[:, 0] >= _WEAKEST_PHASE * energies[:, 1]) & (
        cycles >= _FEWEST_CYCLES * form(c_hat, c_hat)
    )
    sizes = np.sqrt((form(shifted, shifted) * energies[:, 0]).clip(1e-300))
    return np.where(is_oscillation, np.abs(form(shifted, c, weak)) / sizes, 0)


def _counter_rotation_scores(problem: Problem, modes: Modes, pairs: np.ndarray) -> np.ndarray:
    """How well each complex pair's sum parts into one mode that turns each way. The filter cannot
    tell the two senses apart, so left untied they would mix and cancel like two phases."""
    senses = [_rotation_range(problem.sampling, modes[pair]) for pair in pairs]
    return np.array([min(-backward, forward) for backward, forward in senses])


def _rotation_range(sampling: Sampling, pair: Modes) -> np.ndarray:
    """The least and the greatest sense of rotation of any mixture of the c, from −1 to 1."""
    _, whiten = square_roots(pair.c @ pair.c.conj().T)
    shifted = sampling.observe(sampling.quadrature(pair.c_hat))
    turning = 1j * whiten @ shifted @ pair.c.conj().T @ whiten
    return np.linalg.eigvalsh((turning + turning.conj().T) / 2)


def canonical_pairs(modes: Modes) -> Modes:
    """With each pair as the SVD of its field: orthogonal coefficients, the stronger first."""
    turn = np.eye(len(modes))
    for pair in modes.pairs:
        turn[np.ix_(pair, pair)] = _rotation(modes.c[pair])
    return modes.mixed(turn, turn)


def _rotation(c: np.ndarray) -> np.ndarray:
    (weak, strong), vectors = np.linalg.eigh(c @ c.T)
    x, y = vectors[:, 1]
    if strong - weak < _EQUAL_ENERGIES * strong:
        # Any rotation will do, so let the first mode crest at the first snapshot of some size.
        size = power(c).sum(axis=0)
        start = int(np.argmax(size > size.max() / np.e))
        x, y = c[:, start] / np.sqrt(size[start])
    return np.array([[x, y], [-y, x]])

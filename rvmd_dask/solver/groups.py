"""Which modes are the two phases of one oscillation, and how such a pair is reported."""

from dataclasses import replace

import numpy as np

from rvmd_dask.solver.filters import bandwidth_of
from rvmd_dask.solver.modes import Modes, centroid, cosines, same_group, square_roots
from rvmd_dask.solver.operators import power
from rvmd_dask.solver.problem import Problem

_WEAKEST_PHASE = 1e-6  # of the stronger one's energy: left untied, even a faint phase leans
_QUADRATURE = 0.85
_LOYALTY = 0.15  # a tie holds down to this much less, or it could come and go for ever
_FEWEST_CYCLES = 1.0  # in the record: a step and a bump are in quadrature too
_EQUAL = 1e-4  # energies closer than this, relatively, cannot fix a pair's rotation


def regrouped(problem: Problem, modes: Modes) -> Modes:
    """With the modes in quadrature tied, best matches first; ``modes`` itself if they are."""
    if not problem.tie_pairs or np.iscomplexobj(modes.c):
        return modes
    was_tied, filled = same_group(modes.group), modes.energy > 0
    reach = max(bandwidth_of(problem.alpha), 1 / problem.sampling.span) / 2
    near = np.abs(modes.frequency[:, None] - modes.frequency) < reach
    scores = {
        (i, k): _quadrature(problem, modes[[i, k]]) + _LOYALTY * was_tied[i, k]
        for i, k in np.argwhere(np.triu(near & filled & filled[:, None], 1)).tolist()
    }
    group, taken = np.arange(len(modes)), set[int]()
    for (i, k), score in sorted(scores.items(), key=lambda item: -round(item[1], 9)):
        if score > _QUADRATURE and not {i, k} & taken:
            group[k] = i
            taken |= {i, k}
    if (same_group(group) == was_tied).all():
        return modes
    tied = replace(modes, group=group).normalised()
    moved = problem.centres(tied.amplitudes, group)
    return replace(tied, frequency=np.where(filled, moved, modes.frequency))


def _quadrature(problem: Problem, two: Modes) -> float:
    """How well one singular coefficient of their sum is the other, a quarter cycle later."""
    root = square_roots(two.overlap)[0]
    turn = _rotation(root @ two.c) @ root
    c, amplitudes = turn @ two.c, turn @ two.amplitudes
    strong, weak = power(c).sum(axis=1)
    cycles = centroid(amplitudes[0], problem.frequencies) * problem.sampling.span
    if weak < _WEAKEST_PHASE * strong or cycles < _FEWEST_CYCLES:
        return 0.0
    shifted = problem.sampling.observe(problem.sampling.quadrature(amplitudes[0]))
    return abs(cosines(np.array([shifted, c[1]]))[0, 1])


def upright(modes: Modes) -> Modes:
    """With each pair as the SVD of its field: orthogonal coefficients, the stronger first."""
    turn = np.eye(len(modes))
    for pair in modes.pairs:
        turn[np.ix_(pair, pair)] = _rotation(modes.c[pair])
    return modes.mixed(turn, turn)


def _rotation(c: np.ndarray) -> np.ndarray:
    (weak, strong), vectors = np.linalg.eigh(c @ c.T)
    x, y = vectors[:, 1]
    if strong - weak < _EQUAL * strong:
        # Any rotation will do, so let the first mode crest at the first snapshot of some size.
        size = power(c).sum(axis=0)
        start = int(np.argmax(size > size.max() / np.e))
        x, y = c[:, start] / np.sqrt(size[start])
    return np.array([[x, y], [-y, x]])

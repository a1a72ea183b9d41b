"""The objective, and its minima over φ or over c alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import Numbers, decay_time, penalty
from rvmd_dask.solver.problem.modes import Modes, centroid, same_group
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.sampling import Sampling

# Below this share of the total energy a mode cannot be told from the rounding error of G.
EMPTY = 1e-13

WIDE = 13.0  # the alpha of a filter over half the spectrum, to continue modes that had none

_FREE_DECAY_TIMES = 10  # twice the overhang's own, so that the narrowest filter is hardly touched
_RECENTRINGS = 20  # a pair's frequency and its φ depend on each other, but only faintly
_MAX_CG_STEPS = 500  # of conjugate gradients; only gaps of as many decay times need them all
_REFITTING_STEPS = 10  # sweeps follow, which do the rest
_CG_TOLERANCE = 1e-24  # of the squared residual
_INTERPOLATION_WEIGHT = (
    0.01  # of alpha: a filter that leaves a coefficient as it is, but still continues it
)

Linear = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    """``alpha`` is that of a mode that has none of its own yet.

    The overhang suits the narrowest filter. A wider one would take a step of descent for each of
    its decay times out there, so in a problem that ``is_pinned`` it is held to zero beyond a few.
    """

    sampling: Sampling
    alpha: float
    ceiling: float = NYQUIST
    tie_pairs: bool = False
    is_pinned: bool = False

    @property
    def frequencies(self) -> np.ndarray:
        return self.sampling.frequencies

    def penalty(self, centres: Numbers, alpha: Numbers) -> np.ndarray:
        return penalty(self.frequencies, centres, alpha)

    def pin_mask(self, alpha: np.ndarray) -> np.ndarray | None:
        """Over mode, run and step of the grid: where the coefficient is held to zero."""
        if not self.is_pinned:
            return None
        pins = (
            self.sampling.distance_outside
            > np.ceil(_FREE_DECAY_TIMES * decay_time(alpha))[:, None, None]
        )
        return pins if pins.any() else None

    def pinned_part(self, c_hat: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """The part of the amplitudes that is charged for lying there."""
        part = np.zeros_like(c_hat)
        if (pins := self.pin_mask(alpha)) is not None:
            rows = pins.any(axis=(1, 2))
            part[rows] = self.sampling.masked(c_hat[rows], pins[rows])
        return part

    def centres(self, c_hat: np.ndarray, like: Modes | None = None) -> np.ndarray:
        """The best frequencies for normalised modes with the groups and bounds of ``like``."""
        if like is None:
            return centroid(c_hat, self.frequencies, None).clip(max=self.ceiling)
        return self.clip_frequency(centroid(c_hat, self.frequencies, like.group), like.bounds)

    def clip_frequency(self, frequency: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        return frequency.clip(*bounds.T).clip(max=self.ceiling)

    def objective(self, modes: Modes) -> float:
        """Of normalised modes, over the data's energy."""
        bandwidth_penalty = np.vdot(self.penalty(modes.frequency, modes.alpha), power(modes.c_hat))
        pin_penalty = np.vdot(modes.c_hat, self.pinned_part(modes.c_hat, modes.alpha)).real
        return 1 - modes.captured + float(bandwidth_penalty + pin_penalty)

    def best_patterns(
        self,
        c_hat: np.ndarray,
        c: np.ndarray,
        product: np.ndarray,
        like: Modes,
        pinned: np.ndarray | None = None,
    ) -> Modes:
        """The φ and frequencies that minimise the objective for fixed c, given G c.

        The groups and filters are those of ``like``. The φ are not normalised: the penalty of a
        group is weighted by their overlaps.
        """
        group, alpha = like.group, like.alpha[:, None]
        same, frequency = same_group(group), self.centres(c_hat, like)
        # Moments about a first guess of the frequency, in which nothing large cancels.
        offsets, adjoint = self.frequencies - frequency[:, None], c_hat.conj().T
        weighted = offsets * c_hat
        second, fit = same * ((offsets * weighted) @ adjoint), c @ c.conj().T
        if self.is_pinned:
            pinned = self.pinned_part(c_hat, like.alpha) if pinned is None else pinned
            fit += same * (pinned @ adjoint)
        inverse = _equilibrated_inverse(fit + 2 * alpha * second)
        if same.sum() > len(group):
            zeroth, first = same * (c_hat @ adjoint), same * (weighted @ adjoint)
            gram, shift = c.conj() @ product.T, np.zeros((len(c), 1))
            for _ in range(_RECENTRINGS):
                overlap = inverse.conj() @ gram @ inverse.T
                moment, energy = (
                    same @ (overlap * each).sum(axis=1).real for each in (first, zeroth)
                )
                best = np.divide(
                    moment, energy, out=np.zeros_like(moment), where=np.abs(moment) < energy
                )
                best = (self.clip_frequency(frequency + best, like.bounds) - frequency)[:, None]
                if np.abs(best - shift).max() < 1e-14:
                    break
                shift = best
                inverse = _equilibrated_inverse(
                    fit + 2 * alpha * (second - 2 * shift * first + shift**2 * zeroth)
                )
            frequency = frequency + shift[:, 0]
        a, b = inverse @ c, inverse @ product
        return replace(like, a=a, b=b, c=c, c_hat=c_hat, frequency=frequency)

    def filtered(
        self,
        values: np.ndarray,
        cost: np.ndarray,
        alpha: np.ndarray,
        start: np.ndarray | None,
        steps: int,
        tolerance: float = _CG_TOLERANCE,
    ) -> np.ndarray:
        """The amplitudes that best fit each row of ``values`` at the penalty ``cost``.

        Where the grid has unseen steps the filter is not diagonal, and this only comes
        ``steps`` nearer to them than ``start`` is.
        """
        sampling = self.sampling
        target, diagonal = sampling.adjoint(values), 1 + cost
        if sampling.is_complete:
            return target / diagonal
        pins = self.pin_mask(alpha)
        return _conjugate_gradients(
            lambda rows: sampling.normal_product(rows, pins) + cost * rows,
            lambda rows: rows / diagonal,
            target,
            start,
            steps,
            tolerance,
        )

    def refitted(self, modes: Modes, alpha: np.ndarray) -> Modes:
        """With those filters, and on this grid. One group after the other, as in a sweep."""
        is_new_grid = modes.c_hat.shape[1] != len(self.frequencies)
        c, overlap = modes.c.copy(), modes.overlap.conj()
        c_hat = self.sampling.adjoint(c) if is_new_grid else modes.c_hat.copy()
        for rows in modes.groups:
            if is_new_grid or (alpha[rows] != modes.alpha[rows]).any():
                series = c[rows] + modes.b[rows] - overlap[rows] @ c
                cost = self.penalty(modes.frequency[rows], alpha[rows])
                start = None if is_new_grid else c_hat[rows]
                c_hat[rows] = self.filtered(series, cost, alpha[rows], start, _REFITTING_STEPS)
                c[rows] = self.sampling.observe(c_hat[rows])
        return replace(modes, c=c, c_hat=c_hat, alpha=alpha)

    def continued(
        self, c: np.ndarray, alpha: Numbers, frequency: np.ndarray | None = None
    ) -> np.ndarray:
        """The amplitudes that pass through c at the snapshots, at the least penalty around
        ``frequency``, or else around their own centres."""
        if frequency is None:
            # Squared once more, so that the peak outweighs what the gaps scatter.
            rough = self.centres(power(self.sampling.adjoint(c)))
            frequency = self.centres(self.continued(c, alpha, rough))
        cost = _INTERPOLATION_WEIGHT * self.penalty(frequency, alpha)
        smooth = self.filtered(c, cost, np.full(len(c), alpha), None, _MAX_CG_STEPS)
        return smooth + self.sampling.adjoint(c - self.sampling.observe(smooth))

    def best_coefficients(
        self, b: np.ndarray, overlap: np.ndarray, frequency: np.ndarray, alpha: np.ndarray
    ) -> np.ndarray:
        """The amplitudes that minimise the objective for fixed, normalised φ and frequencies."""
        cost = self.penalty(frequency, alpha) + EMPTY
        return coupled_fit(
            self.sampling, b, overlap, cost, lambda rows: self.pinned_part(rows, alpha)
        )


def coupled_fit(
    sampling: Sampling,
    b: np.ndarray,
    overlap: np.ndarray,
    cost: np.ndarray,
    pinned: Linear = np.zeros_like,
    tolerance: float = _CG_TOLERANCE,
) -> np.ndarray:
    """The amplitudes that fit best with fixed φ, at the penalty ``cost``.

    Snapshots that have gaps each have an ``overlap`` of their own, along its first axis.
    """
    mean_overlap = overlap.conj()
    if overlap.ndim == 3:
        mean_overlap = np.average(mean_overlap, 0, sampling.weights.ravel())
    # Were every step seen alike, the modes would be coupled at equal frequencies alone.
    inverses = np.linalg.inv(mean_overlap + cost.T[..., None] * np.eye(len(b)))

    def apply(row: np.ndarray) -> np.ndarray:
        rows = row.reshape(cost.shape)
        c = sampling.observe(rows)
        fit = mean_overlap @ c if overlap.ndim == 2 else (c.T[:, None] @ overlap)[:, 0].T
        return (sampling.adjoint(fit) + cost * rows + pinned(rows)).reshape(1, -1)

    def precondition(row: np.ndarray) -> np.ndarray:
        return np.einsum("fik,kf->if", inverses, row.reshape(cost.shape)).reshape(1, -1)

    target = sampling.adjoint(b).astype(np.result_type(b, overlap)).reshape(1, -1)
    best = _conjugate_gradients(apply, precondition, target, None, _MAX_CG_STEPS, tolerance)
    return best.reshape(cost.shape)


def _equilibrated_inverse(system: np.ndarray) -> np.ndarray:
    # Equilibrate, or a weak mode beside a strong one would pass for rounding error.
    size = np.sqrt(system.diagonal().real.clip(EMPTY**4))
    scale = np.outer(size, size)
    return np.linalg.pinv(system / scale, EMPTY, hermitian=True) / scale


def _conjugate_gradients(
    apply: Linear,
    precondition: Linear,
    target: np.ndarray,
    start: np.ndarray | None,
    steps: int,
    tolerance: float,
) -> np.ndarray:
    """One system per row, all at once, which SciPy's solver cannot do."""
    rows = np.zeros_like(target) if start is None else start
    residual = target if start is None else target - apply(start)
    direction = precondition(residual)
    rho, goal = inner(residual, direction), tolerance * inner(target, target)
    for _ in range(steps):
        is_unsolved = rho > goal
        if not is_unsolved.any():
            break
        image = apply(direction)
        length = (is_unsolved * rho / inner(direction, image).clip(1e-300))[:, None]
        rows, residual = rows + length * direction, residual - length * image
        preconditioned = precondition(residual)
        rho, previous_rho = inner(residual, preconditioned), rho
        direction = (
            preconditioned + (is_unsolved * rho / previous_rho.clip(1e-300))[:, None] * direction
        )
    return rows

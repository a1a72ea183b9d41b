"""The objective, and its minima over φ or over c alone.

    J = ‖Q − Σ_k φ_k c_kᴴ‖² + Σ_g Σ_f P_g(f) ‖Σ_{k in g} φ_k ĉ_k(f)*‖²,    P_g = 2 α_g (f − f_g)²

The g are the groups of tied modes, and c = ĉ B for the matrix B of a ``Sampling``. With groups of
one and no padding, this is Liao et al. (2023), eq. 18. J is a share of the data's energy.

A *pinned* problem has a third term: the energy of each group's field on the steps of the padding
that are far from the record, as if zeros had been observed there.
"""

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

WIDE_ALPHA = (
    13.0  # the α of a filter over half the spectrum, to interpolate modes that had no filter
)

# The decay times beyond the record at which pinning begins. It is twice the length of the padding,
# so that the narrowest filter is hardly affected.
_FREE_DECAY_TIMES = 10
_RECENTRINGS = 20  # a pair's frequency and its φ depend on each other, but only faintly
_MAX_CG_STEPS = 500  # of conjugate gradients; only gaps of as many decay times need them all
_REFITTING_STEPS = 10  # sweeps follow, which do the rest
_CG_TOLERANCE = 1e-24  # the squared residual, relative to the right-hand side
# The factor on α for interpolation: the filter leaves the snapshots as they are, but fills gaps.
_INTERPOLATION_WEIGHT = 0.01

Linear = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    """The objective J on one grid.

    ``alpha`` is for modes that have none yet, and ``ceiling`` is the highest centre of a filter.

    The padding suits the narrowest filter. A wider one would take a step of descent for each of
    its decay times out there. ``is_pinned`` prevents that, by drawing it to zero beyond a few.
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
        """Return P = 2α (f − f_k)² on this grid, as (K, N), or as (N,) for scalars."""
        return penalty(self.frequencies, centres, alpha)

    def pin_mask(self, alpha: np.ndarray) -> np.ndarray | None:
        """Return the pinned steps (K, n_runs, N) for ``alpha`` (K,), or None if there are none."""
        if not self.is_pinned:
            return None
        free_steps = np.ceil(_FREE_DECAY_TIMES * decay_time(alpha))
        pins = self.sampling.distance_outside > free_steps[:, None, None]
        return pins if pins.any() else None

    def pinned_part(self, c_hat: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """Return D ĉ (K, N), where D projects each row on its pinned steps.

        The third term of J is ĉᴴ D ĉ for normalised modes.
        """
        part = np.zeros_like(c_hat)
        if (pins := self.pin_mask(alpha)) is not None:
            rows = pins.any(axis=(1, 2))
            part[rows] = self.sampling.masked(c_hat[rows], pins[rows])
        return part

    def centres(self, c_hat: np.ndarray, like: Modes | None = None) -> np.ndarray:
        """Return the frequencies (K,) that minimise J for normalised modes with ``c_hat`` (K, N).

        They are the centroids (Liao et al. (2023), eq. 32), in the groups and bounds of ``like``.
        """
        if like is None:
            return centroid(c_hat, self.frequencies, None).clip(max=self.ceiling)
        return self.clip_frequency(centroid(c_hat, self.frequencies, like.group), like.bounds)

    def clip_frequency(self, frequency: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Clip ``frequency`` (K,) to its ``bounds`` (K, 2), and then to the ceiling."""
        return frequency.clip(*bounds.T).clip(max=self.ceiling)

    def objective(self, modes: Modes) -> float:
        """Return J for normalised modes."""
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
        """Return the modes whose φ and frequencies minimise J for fixed coefficients.

        ``c_hat`` is (K, N), and ``c`` and ``product`` = G c are (K, T). The groups, α and bounds
        are those of ``like``. ``pinned`` is ``pinned_part``, if the caller has it already.

        J is quadratic in the φ. With S the mask of tied modes, its normal equations are

            (c cᴴ + S ∘ [(P ĉ + D ĉ) ĉᴴ]) a = c

        This solves Liao et al. (2023), eq. 29, for all modes at once and with the penalty on the
        field. The φ are not normalised: the penalty of a group is weighted by their overlaps.
        """
        group, alpha = like.group, like.alpha[:, None]
        same = same_group(group)
        frequency = self.centres(c_hat, like)
        # Spectral moments about a first guess of the frequency, in which nothing large cancels.
        offsets = self.frequencies - frequency[:, None]
        weighted, adjoint = offsets * c_hat, c_hat.conj().T
        second = same * ((offsets * weighted) @ adjoint)
        fit = c @ c.conj().T
        if self.is_pinned:
            pinned = self.pinned_part(c_hat, like.alpha) if pinned is None else pinned
            fit += same * (pinned @ adjoint)
        inverse = _equilibrated_inverse(fit + 2 * alpha * second)
        has_ties = same.sum() > len(group)
        if has_ties:
            # A group's frequency is the centroid of its field, which depends on its φ: alternate.
            zeroth, first = same * (c_hat @ adjoint), same * (weighted @ adjoint)
            gram = c.conj() @ product.T
            shift = np.zeros((len(c), 1))
            for _ in range(_RECENTRINGS):
                overlap = inverse.conj() @ gram @ inverse.T
                moment = same @ (overlap * first).sum(axis=1).real
                energy = same @ (overlap * zeroth).sum(axis=1).real
                is_valid = np.abs(moment) < energy
                best = np.divide(moment, energy, out=np.zeros_like(moment), where=is_valid)
                best = (self.clip_frequency(frequency + best, like.bounds) - frequency)[:, None]
                if np.abs(best - shift).max() < 1e-14:
                    break
                shift = best
                recentred = second - 2 * shift * first + shift**2 * zeroth
                inverse = _equilibrated_inverse(fit + 2 * alpha * recentred)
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
        """Filter each row x of ``values`` (n, T): solve ĉ (B Bᵀ + P + D) = x Bᵀ for ĉ (n, N).

        ``cost`` is the penalty P, (n, N) or (N,), and ``alpha`` (n,) sets the pinning D.
        On a complete sampling B Bᵀ = 1, and this is exactly Liao et al. (2023), eq. 31.
        Otherwise it takes at most ``steps`` steps of conjugate gradients from ``start``, or from
        zero, with that filter as the preconditioner.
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
        """Return the modes with c refitted on this grid, for the filters ``alpha`` (K,).

        The φ and the frequencies stay. Groups are updated in turn, as in a sweep, and only if
        their α or the size of the grid has changed.
        """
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
        """Interpolate ``c`` (K, T) over gaps and padding, and return its ĉ (K, N).

        The result passes through c at the snapshots, with the least penalty around ``frequency``
        (K,). That is by default each row's own centroid.
        """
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
        """Return the ĉ (K, N) that minimise J for fixed, normalised φ and fixed frequencies.

        ``b`` and ``overlap`` are as in ``coupled_fit``. ``frequency`` and ``alpha`` are (K,).
        """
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
    """Solve (M* ĉ B) Bᵀ + P ĉ + D ĉ = b Bᵀ for the ĉ (K, N) of all modes together.

    These are the normal equations of J for fixed φ. ``b`` (K, T) holds the inner products of the
    snapshots with the φ. ``cost`` (K, N) is the penalty P, and ``pinned`` applies D.
    ``overlap`` is M, (K, K), or (T, K, K) if each snapshot lacks other points.
    """
    mean_overlap = overlap.conj()
    if overlap.ndim == 3:
        mean_overlap = np.average(mean_overlap, 0, sampling.weights.ravel())
    # The preconditioner is exact for a complete sampling: one (K, K) system per frequency.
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
    """Return the pseudo-inverse of a Hermitian ``system`` (K, K), scaled to a unit diagonal.

    Without that scaling, a weak mode beside a strong one would pass for rounding error.
    """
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
    """Solve ``apply``(x) = ``target`` (n, N) by preconditioned conjugate gradients.

    Each row is a system of its own. All share each transform, which ``scipy.sparse.linalg.cg``
    cannot do. A row stops once rᴴ ``precondition``(r) ≤ ``tolerance`` ‖target‖².
    """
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

"""The objective, and its minima over φ or over c alone.

    J = ‖Q − Σ_k φ_k c_kᴴ‖² + Σ_g ‖P_g^½ Σ_{k in g} ĉ_k* φ_kᵀ‖²

The g are the groups of tied modes, c = ĉ B for the matrix B of a ``Sampling``, and P is a
``Penalty``. With groups of one and without free ends, this is Liao et al. (2023), eq. 18.
J is a share of the data's energy.

References
----------
Z.-M. Liao, Z. Zhao, L.-B. Chen, Z.-H. Wan, N.-S. Liu and X.-Y. Lu, "Reduced-order variational mode
decomposition", Journal of Fluid Mechanics 966, A7 (2023).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rvmd_dask.solver.problem import curves
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.modes import Modes, projections_of, same_group
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.penalty import Filter, Kinks, Linear, Penalty
from rvmd_dask.solver.problem.sampling import Sampling

# Below this share of the total energy a mode cannot be told from the rounding error of G.
EMPTY = 1e-13

_RECENTRINGS = 20  # a pair's frequency and its φ depend on each other, but only faintly
_MAX_CG_STEPS = 500  # of conjugate gradients; only gaps of as many decay times need them all
_REFITTING_STEPS = 10  # sweeps follow, which do the rest
_CG_TOLERANCE = 1e-24  # the squared residual, relative to the right-hand side


@dataclass(frozen=True)
class Problem:
    """The objective J on one grid.

    ``alpha`` is for modes that have none yet, and ``ceiling`` is the highest centre of a filter.
    """

    sampling: Sampling
    alpha: float
    ceiling: float = NYQUIST
    tie_pairs: bool = False
    free_ends: bool = False
    is_centred: bool = False
    _latest_kinks: dict[bytes, Kinks] = field(default_factory=dict, init=False, compare=False)

    @property
    def frequencies(self) -> np.ndarray:
        return self.sampling.frequencies

    @property
    def free_mean(self) -> bool:
        """Return whether the penalty leaves out the mean, which centring has taken from the data.

        A fraction of a cycle has a mean, and a weak slow mode would otherwise turn to that. Several
        runs lose far less of it, and their own means are signal.
        """
        return self.free_ends and self.is_centred and self.sampling.runs == 1

    def kinks(self, centres: np.ndarray, alpha: np.ndarray) -> Kinks | None:
        """Return the kinks of modes at the ``centres`` (K,), or None unless the ends are free."""
        if not self.free_ends:
            return None
        key = centres.tobytes() + alpha.tobytes()  # a step needs the same kinks three times
        if key not in self._latest_kinks:
            self._latest_kinks.clear()
            self._latest_kinks[key] = Kinks.of_tones(self.sampling, centres, alpha, self.free_mean)
        return self._latest_kinks[key]

    def penalty(self, centres: np.ndarray, alpha: np.ndarray) -> Penalty:
        """Return the penalty of modes with the ``centres`` and ``alpha`` (K,)."""
        penalty = Penalty.of_bands(self.sampling, centres, alpha, self.kinks(centres, alpha))
        if self.free_mean:
            penalty.root[:, 0] = 0
        return penalty

    def moments(self, c_hat: np.ndarray, centres: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """Return the spectral moments m (3, K, K) of ``c_hat`` (K, N) about the ``centres`` (K,).

        If modes with one centre move it by s, their (P ĉ) ĉᴴ becomes 2α (m₂ − 2 s m₁ + s² m₀).
        Without free ends, m_n is Σ_f (f − f_k)ⁿ ĉ ĉᴴ. With them, the kinks are taken off, and their
        own change with s counts to first order, as in the Gauss-Newton method.
        """

        def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return left @ right.conj().T

        weighted = self.frequencies - centres[:, None]
        weighted = np.multiply(weighted, c_hat, out=None if np.iscomplexobj(c_hat) else weighted)
        rows, offset_rows = (each[:, int(self.free_mean) :] for each in (c_hat, weighted))
        zeroth, first = products(rows, rows), products(offset_rows, rows)
        second = products(offset_rows, offset_rows)
        if kinks := self.kinks(centres, alpha):
            slopes = kinks.slopes(centres, alpha, self.free_mean)
            size, plain = kinks.along(weighted), kinks.along(c_hat)
            zeroth += products(2 * slopes.along(c_hat) + slopes.squared_norms() * size, size)
            zeroth -= products(plain, plain)
            first += products(slopes.along(weighted), size) - products(size, plain)
            second -= products(size, size)
        moments = np.array([zeroth, first, second])
        return (moments + moments.conj().swapaxes(1, 2)) / 2

    def centres(self, c_hat: np.ndarray, like: Modes) -> np.ndarray:
        """Return the frequencies (K,) that minimise J for normalised modes with ``c_hat`` (K, N).

        They are the centroids (Liao et al. (2023), eq. 32), in the groups and bounds of ``like``.
        An empty mode keeps its frequency.
        """
        start = like.group_frequency
        return self._recentred(
            self.moments(c_hat, start, like.alpha), np.eye(len(like)), start, like
        )

    def _recentred(
        self, moments: np.ndarray, overlap: np.ndarray, start: np.ndarray, like: Modes
    ) -> np.ndarray:
        """Return the centroid (K,) of each group's field, from its ``moments`` about ``start``."""
        same = same_group(like.group)
        energy, moment = (same * overlap * moments[:2]).sum(axis=2).real @ same
        shift = np.divide(moment, energy, out=np.zeros_like(moment), where=abs(moment) < energy)
        return self.clip_frequency(start + shift, like.bounds)

    def clip_frequency(self, frequency: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Clip ``frequency`` (K,) to its ``bounds`` (K, 2), and then to the ceiling."""
        return frequency.clip(*bounds.T).clip(max=self.ceiling)

    def objective(self, modes: Modes) -> float:
        """Return J for normalised modes."""
        penalised = self.penalty(modes.frequency, modes.alpha)(modes.c_hat)
        return 1 - modes.captured + float(np.vdot(modes.c_hat, penalised).real)

    def best_patterns(
        self, c_hat: np.ndarray, c: np.ndarray, product: np.ndarray, like: Modes
    ) -> Modes:
        """Return the modes whose φ and frequencies minimise J for fixed coefficients.

        ``c_hat`` is (K, N), and ``c`` and ``product`` = G c are (K, T). The groups, α and bounds
        are those of ``like``.

        J is quadratic in the φ. With S the mask of tied modes, its normal equations are

            (c cᴴ + S ∘ [(P ĉ) ĉᴴ]) a = c

        This solves Liao et al. (2023), eq. 29, for all modes at once and with the penalty on the
        field. The φ are not normalised: the penalty of a group is weighted by their overlaps.
        """
        same, start = same_group(like.group), like.group_frequency
        moments, fit = same * self.moments(c_hat, start, like.alpha), c @ c.conj().T
        gram, best = c.conj() @ product.T, self.clip_frequency(start, like.bounds)
        # A group's frequency is the centroid of its field, which depends on its φ: alternate.
        for _ in range(_RECENTRINGS):
            frequency, shift = best, (best - start)[:, None]
            spread = moments[2] - 2 * shift * moments[1] + shift**2 * moments[0]
            inverse = _equilibrated_inverse(fit + 2 * like.alpha[:, None] * spread)
            best = self._recentred(moments, inverse.conj() @ gram @ inverse.T, start, like)
            if np.abs(best - frequency).max() < 1e-14:
                break
        a, b = inverse @ c, inverse @ product
        return replace(like, a=a, b=b, c=c, c_hat=c_hat, frequency=frequency)

    def filtered(
        self,
        values: np.ndarray,
        penalty: Penalty,
        start: np.ndarray | None,
        steps: int,
        gain: Filter | None = None,
    ) -> np.ndarray:
        """Filter each row x of ``values`` (n, T): solve ĉ (B Bᵀ + P) = x Bᵀ for ĉ (n, N).

        On a complete sampling B Bᵀ = 1, and this is Liao et al. (2023), eq. 31.
        Otherwise it takes at most ``steps`` steps of conjugate gradients from ``start``, or from
        zero, with that filter as the preconditioner. ``gain`` is the filter, if it is at hand.
        """
        sampling = self.sampling
        target, gain = sampling.adjoint(values), gain or penalty.inverse()
        if sampling.is_complete:
            return gain(target)
        return _conjugate_gradients(
            lambda rows: sampling.adjoint(sampling.observe(rows)) + penalty(rows),
            gain,
            target,
            start,
            steps,
            _CG_TOLERANCE,
        )

    def refitted(self, modes: Modes, alpha: np.ndarray) -> Modes:
        """Return the modes with c refitted for the filters ``alpha`` (K,).

        The φ and the frequencies stay. Groups are updated in turn, as in a sweep, and only if
        their α has changed.
        """
        c, c_hat, overlap = modes.c.copy(), modes.c_hat.copy(), modes.overlap.conj()
        for rows in modes.groups:
            if (alpha[rows] != modes.alpha[rows]).any():
                series = c[rows] + modes.b[rows] - overlap[rows] @ c
                penalty = self.penalty(modes.frequency[rows], alpha[rows])
                c_hat[rows] = self.filtered(series, penalty, c_hat[rows], _REFITTING_STEPS)
                c[rows] = self.sampling.observe(c_hat[rows])
        return replace(modes, c=c, c_hat=c_hat, alpha=alpha)


def bridged_spectra(sampling: Sampling, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate ``c`` (K, T) over its gaps, and return its ĉ (K, N) and its centroids (K,)."""

    def centroids(energy: np.ndarray) -> np.ndarray:
        return energy @ sampling.frequencies / energy.sum(axis=1).clip(np.finfo(float).tiny)

    # Squared once more, so that the peak outweighs what the gaps scatter.
    frequency = centroids(power(sampling.adjoint(c)) ** 2)
    for _ in range(1 if sampling.is_complete else 2):
        c_hat = sampling.from_grid(curves.bridged(sampling, c, frequency))
        frequency = centroids(power(c_hat))
    return c_hat, frequency


def coupled_fit(
    sampling: Sampling,
    b: np.ndarray,
    overlap: np.ndarray,
    penalty: Linear,
    precondition: Linear,
    tolerance: float,
    is_centred: np.ndarray | None = None,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Solve (M* ĉ B) Bᵀ + P ĉ = b Bᵀ for the ĉ (K, N) of all modes together.

    These are the normal equations of J for fixed φ. ``b`` (K, T) holds the inner products of the
    snapshots with the φ. ``overlap`` is M, as in ``projections_of``.
    The modes that ``is_centred`` (K,) marks are fitted less their mean, which the data has lost.
    """
    shape = len(b), len(sampling.frequencies)
    # Where B is orthogonal and M is constant, the fit can stay among the DCT coefficients.
    is_diagonal = sampling.is_complete and overlap.ndim == 2
    constant = sampling.adjoint(sampling.constant) if is_diagonal else sampling.constant
    support = np.flatnonzero(abs(constant) > EMPTY) if is_diagonal else slice(None)

    def centre(rows: np.ndarray) -> np.ndarray:
        if is_centred is not None:
            means = is_centred * (rows[:, support] @ constant[support])
            rows[:, support] -= np.outer(means, constant[support])
        return rows

    def apply(row: np.ndarray) -> np.ndarray:
        rows = row.reshape(shape)
        fit = centre(rows.copy() if is_diagonal else sampling.observe(rows))
        fit = centre(projections_of(fit, overlap))
        fit = fit if is_diagonal else sampling.adjoint(fit)
        fit += penalty(rows)
        return fit.reshape(1, -1)

    target = centre(sampling.adjoint(b)) if is_diagonal else sampling.adjoint(centre(b.copy()))
    best = _conjugate_gradients(
        apply,
        lambda row: precondition(row.reshape(shape)).reshape(1, -1),
        target.astype(np.result_type(b, overlap), copy=False).reshape(1, -1),
        None if start is None else start.reshape(1, -1),
        _MAX_CG_STEPS,
        tolerance,
    )
    return best.reshape(shape)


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
    ``target`` is overwritten.
    """
    goal, residual = tolerance * inner(target, target), target
    rows = np.zeros_like(target) if start is None else start.astype(target.dtype)
    if start is not None:
        residual -= apply(rows)
    direction = precondition(residual)
    rho = inner(residual, direction)
    for _ in range(steps):
        is_unsolved = rho > goal
        if not is_unsolved.any():
            break
        work = apply(direction)
        curvature = inner(direction, work)
        is_unsolved &= curvature > EMPTY * rho  # or only a singular system's rounding is left
        length = np.divide(rho, curvature, out=np.zeros_like(rho), where=is_unsolved)[:, None]
        goal[~is_unsolved] = np.inf
        residual -= np.multiply(length, work, out=work)
        rows += np.multiply(length, direction, out=work)
        del work
        preconditioned = precondition(residual)
        rho, previous_rho = inner(residual, preconditioned), rho
        direction *= (is_unsolved * rho / previous_rho.clip(1e-300))[:, None]
        direction += preconditioned
        del preconditioned
    return rows

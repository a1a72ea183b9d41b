"""The solver's state, and what follows from it without touching the data."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rvmd_dask.solver.problem.filters import Numbers
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.sampling import Sampling

COLLAPSED = 0.9  # the likeness, of either sign, from which two modes count as one


@dataclass(frozen=True, eq=False)
class Modes:
    """Q ≈ Σ φ_k c_kᴴ with φ_k = Q a_k and b_k = G a_k, one row per mode.

    These three run over the snapshots, and ``c_hat`` is c on the grid of a sampling. Modes
    with the same ``group`` are tied: they share a frequency and an ``alpha``, and are charged
    for their sum.

    ``bounds`` (K, 2) holds the lowest and the highest frequency that each filter may move to. A
    pair with finite bounds was chosen for something in the data, and stays tied.

    For complex data ``c`` is the conjugate of the paper's coefficient, which leaves one set
    of formulas for both cases. An empty mode is zero in all four arrays.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    c_hat: np.ndarray
    frequency: np.ndarray
    group: np.ndarray
    alpha: np.ndarray
    bounds: np.ndarray

    @classmethod
    def empty(
        cls, frequency: np.ndarray, alpha: Numbers, sampling: Sampling, dtype: DTypeLike = float
    ) -> Self:
        count = len(frequency)
        a, b, c = np.zeros((3, count, sampling.length), dtype)
        c_hat = np.zeros((count, len(sampling.frequencies)), dtype)
        filters = np.full(count, alpha, float)
        centres = np.array(frequency, float)
        return cls(a, b, c, c_hat, centres, np.arange(count), filters, unbounded(count))

    def __len__(self) -> int:
        return len(self.frequency)

    def __getitem__(self, index: np.ndarray | list[int]) -> "Modes":
        if np.array_equal(np.arange(len(self))[index], np.arange(len(self))):
            return self
        return Modes(*(array[index] for array in self.arrays))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(getattr(self, each.name) for each in fields(self))

    @property
    def is_bounded(self) -> np.ndarray:
        return np.isfinite(self.bounds[:, 1])

    def astype(self, dtype: DTypeLike) -> "Modes":
        series = (each.astype(dtype, copy=False) for each in self.arrays[:4])
        return Modes(*series, *self.arrays[4:])

    def joined(self, other: "Modes") -> "Modes":
        apart = replace(other, group=other.group + self.group.max(initial=-1) + 1)
        return Modes(*map(np.concatenate, zip(self.arrays, apart.arrays, strict=True)))

    @property
    def pairs(self) -> np.ndarray:
        """The indices of the tied modes, two to a row."""
        return np.argwhere(np.triu(same_group(self.group), 1))

    @property
    def groups(self) -> list[np.ndarray]:
        """The indices of each pair and of each lone mode."""
        return [np.flatnonzero(self.group == label) for label in dict.fromkeys(self.group.tolist())]

    @property
    def order(self) -> np.ndarray:
        """By rising frequency, with the members of a pair side by side."""
        return np.lexsort((self.group, self.frequency))

    @cached_property
    def energy(self) -> np.ndarray:
        return inner(self.c, self.c)

    @cached_property
    def overlap(self) -> np.ndarray:
        """φ_iᴴ W φ_k."""
        if len(self) and not self.a.strides[0]:  # views of one series, on which BLAS is slow
            return np.full((len(self), len(self)), np.vdot(self.a[0], self.b[0]))
        return self.a.conj() @ self.b.T

    @property
    def projected_residual(self) -> np.ndarray:
        """The residual along each φ."""
        return self.b - self.overlap.conj() @ self.c

    @property
    def joint_energy(self) -> float:
        """The energy of the sum of the modes."""
        return float(np.vdot(self.overlap, self.c.conj() @ self.c.T).real)

    @property
    def captured(self) -> float:
        """The share of the data's energy that the sum of the modes removes."""
        return float(2 * np.vdot(self.b, self.c).real) - self.joint_energy

    def mixed(self, pattern_map: np.ndarray, coefficient_map: np.ndarray) -> "Modes":
        """With the φ, and the c, combined by a matrix each."""
        a, b = pattern_map @ self.a, pattern_map @ self.b
        c, c_hat = coefficient_map @ self.c, coefficient_map @ self.c_hat
        return replace(self, a=a, b=b, c=c, c_hat=c_hat)

    @property
    def normalisers(self) -> tuple[np.ndarray, np.ndarray]:
        norm = np.sqrt(inner(self.a, self.b).clip(0))
        inverse_root = np.diag(np.divide(1, norm, out=np.zeros_like(norm), where=norm > 0))
        inverse_root, root = inverse_root.astype(self.b.dtype), np.diag(norm).astype(self.b.dtype)
        for rows in (rows for rows in self.groups if len(rows) > 1):
            block = np.ix_(rows, rows)
            root[block], inverse_root[block] = square_roots(self.a[rows] @ self.b[rows].conj().T)
        return inverse_root, root

    def normalised(self) -> "Modes":
        """The same fields with unit φ, which are orthogonal within a pair."""
        return self.mixed(*self.normalisers)

    def change_since(self, before: "Modes") -> float:
        return float(self.changes_since(before).sum())

    def changes_since(self, before: "Modes") -> np.ndarray:
        """Each ‖u_k − u_k'‖ / ‖u_k'‖, built from differences so that nothing large cancels."""
        energy, new_energy = before.energy, self.energy
        step_a, step_c = self.a - before.a, self.c - before.c
        spatial = np.einsum("kt,kt->k", step_a.conj(), self.b)
        temporal = np.einsum("kt,kt->k", step_c.conj(), before.c)
        squared = (
            inner(step_c, step_c)
            + inner(step_a, self.b - before.b) * energy
            + 2 * (spatial * temporal).real
        )
        # A mode that has just appeared or vanished has changed by the whole of itself.
        whole = ((energy > 0) != (new_energy > 0)).astype(float)
        ratio = np.divide(squared, energy, out=whole, where=(energy > 0) & (new_energy > 0))
        return np.asarray(np.sqrt(ratio.clip(0)))


def unbounded(count: int) -> np.ndarray:
    return np.tile([0, np.inf], (count, 1))


def is_fixed(bounds: ArrayLike) -> np.ndarray:
    """Return whether ``bounds`` (..., 2) leave a filter's centre no freedom.

    This is how modes that share a filter are marked: see ``separation.shared_filter_sets``.
    """
    bounds = np.asarray(bounds)
    return np.asarray(bounds[..., 0] == bounds[..., 1])


def same_group(group: np.ndarray) -> np.ndarray:
    return np.equal.outer(group, group)


def square_roots(overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return M^½ and the pseudo-inverse M^−½ of Hermitian matrices M (..., n, n).

    If M holds the inner products of some vectors, M^−½ makes them orthonormal with the least change
    (Löwdin's symmetric orthogonalisation). Negative eigenvalues are rounding error and count as 0.
    """
    values, vectors = np.linalg.eigh(overlap)
    roots = np.sqrt(values.clip(0))[..., None, :]
    inverse = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    adjoint = vectors.conj().swapaxes(-1, -2)
    return (vectors * roots) @ adjoint, (vectors * inverse) @ adjoint


def fitted_energy(c: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """‖Σ_k φ_k c_k‖² per column: the cross terms matter, since the φ are not orthogonal."""
    return inner(c.T, (overlap.conj() @ c).T)


def residual_energy(
    total: np.ndarray, b: np.ndarray, c: np.ndarray, overlap: np.ndarray
) -> np.ndarray:
    """What the modes leave of the energy ``total`` of each snapshot or frequency."""
    return (total - 2 * inner(b.T, c.T) + fitted_energy(c, overlap)).clip(0)


def cosines(c: np.ndarray) -> np.ndarray:
    """Between the rows; zero for an empty one."""
    unit = c / np.sqrt(inner(c, c).clip(np.finfo(float).tiny))[:, None]
    return unit @ unit.conj().T


def likeness(c_cosines: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """The cosines between the modes' fields φ cᴴ: 1 for copies, −1 for two that cancel."""
    return (overlap * c_cosines).real


def centroid(c_hat: np.ndarray, frequencies: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """The energy-weighted mean frequency of each row, or of its group; zero for an empty one."""
    energy = power(c_hat)
    moments = np.array([energy @ frequencies, energy.sum(axis=-1)])
    if group is not None:
        moments = moments @ same_group(group)
    return moments[0] / np.maximum(moments[1], np.finfo(float).tiny)


def share_in_span(cross: np.ndarray, overlap: np.ndarray, members: np.ndarray) -> np.ndarray:
    """How much of unit vector j lies in the span of the vectors ``members[j]`` of a set.

    ``overlap`` holds the set's inner products, ``cross[i, j]`` that of its vector i with j.
    """
    shares = np.zeros(len(members))
    for j, chosen in enumerate(members):
        if chosen.any():
            inverse = np.linalg.pinv(overlap[np.ix_(chosen, chosen)], 1e-10, hermitian=True)
            shares[j] = np.vdot(cross[chosen, j], inverse @ cross[chosen, j]).real
    return shares

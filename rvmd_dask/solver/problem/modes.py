"""The solver's state, and what follows from it without touching the data."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from rvmd_dask.solver.problem.filters import Numbers
from rvmd_dask.solver.problem.operators import inner
from rvmd_dask.solver.problem.sampling import Sampling

DUPLICATE_COSINE = 0.9  # the cosine between two modes' fields, of either sign, that makes them one
_DEPENDENT = 1e-5  # an eigenvalue of the φ's inner products that may be rounding error


class Origin(IntEnum):
    """Why a mode exists. Checkpoints store the numbers."""

    START = 0  # it was given, or added to reach a given number
    PEAK = 1
    BROAD = 2  # a trend, or a pattern that dominates a band


class Roles(NamedTuple):
    """What mode selection has decided for K modes. These are the last fields of ``Modes``."""

    bounds: np.ndarray
    origin: np.ndarray
    shares_filter: np.ndarray

    @classmethod
    def none(cls, count: int) -> "Roles":
        """Return the roles of modes that were not selected, whose filters may move anywhere."""
        origin = np.full(count, Origin.START, "int8")
        return cls(np.tile([0, np.inf], (count, 1)), origin, np.zeros(count, bool))

    def of_rows(self, rows: np.ndarray) -> "Roles":
        return Roles(*(each[rows] for each in self))


@dataclass(frozen=True, eq=False)
class Modes:
    """K modes of the model Q ≈ Σ φ_k c_kᴴ (Liao et al. (2023), eq. 1), one row per mode.

    Each pattern is a combination of snapshots, φ_k = Q a_k, and is never formed. With b_k = G a_k,
    every inner product of patterns is φ_iᴴ W φ_k = a_iᴴ b_k (the method of snapshots).

        a, b, c        (K, T), at the snapshots
        c_hat          (K, N), the DCT coefficients of c on the grid of a ``Sampling``
        frequency      (K,), the centre of each filter, in cycles per step
        group          (K,), labels: modes with the same label are tied
        alpha          (K,), in steps²
        bounds         (K, 2), the lowest and the highest frequency that each centre may move to
        origin         (K,), the ``Origin`` of each
        shares_filter  (K,), whether other oscillations have the same filter, which is then fixed

    Tied modes share a frequency and an α, and the penalty acts on their summed field. A pair that
    was selected for something in the data stays tied.

    For complex data ``c`` is the conjugate of the paper's coefficient, which leaves one set
    of formulas for both cases. An empty mode is zero in a, b, c and ĉ.
    Checkpoints depend on the order of the fields.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    c_hat: np.ndarray
    frequency: np.ndarray
    group: np.ndarray
    alpha: np.ndarray
    bounds: np.ndarray
    origin: np.ndarray
    shares_filter: np.ndarray

    @classmethod
    def empty(
        cls, frequency: np.ndarray, alpha: Numbers, sampling: Sampling, dtype: DTypeLike = float
    ) -> Self:
        """Return empty, untied and unbounded modes with filters at ``frequency`` (K,)."""
        count = len(frequency)
        a, b, c = np.zeros((3, count, sampling.length), dtype)
        c_hat = np.zeros((count, len(sampling.frequencies)), dtype)
        filters = np.full(count, alpha, float)
        centres = np.array(frequency, float)
        return cls(a, b, c, c_hat, centres, np.arange(count), filters, *Roles.none(count))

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
    def is_selected(self) -> np.ndarray:
        return np.asarray(self.origin != Origin.START)

    @property
    def roles(self) -> Roles:
        return Roles(self.bounds, self.origin, self.shares_filter)

    def with_roles(self, roles: Roles) -> "Modes":
        return replace(self, **roles._asdict())

    def astype(self, dtype: DTypeLike) -> "Modes":
        """Convert a, b, c and ĉ to ``dtype``."""
        series = (each.astype(dtype, copy=False) for each in self.arrays[:4])
        return Modes(*series, *self.arrays[4:])

    def joined(self, other: "Modes") -> "Modes":
        """Append the ``other`` modes, with their groups relabelled to stay distinct."""
        apart = replace(other, group=other.group + self.group.max(initial=-1) + 1)
        return Modes(*map(np.concatenate, zip(self.arrays, apart.arrays, strict=True)))

    @property
    def pairs(self) -> np.ndarray:
        """Return the indices (n_pairs, 2) of the tied modes."""
        return np.argwhere(np.triu(same_group(self.group), 1))

    @property
    def groups(self) -> list[np.ndarray]:
        """Return the indices of each pair and of each lone mode."""
        return [np.flatnonzero(self.group == label) for label in dict.fromkeys(self.group.tolist())]

    @property
    def group_frequency(self) -> np.ndarray:
        """Return the mean frequency (K,) of each mode's group, in case its tie is new."""
        same = same_group(self.group)
        return np.asarray(same @ self.frequency / same.sum(axis=1))

    @property
    def order(self) -> np.ndarray:
        """Return the indices (K,) that sort by rising frequency, with tied modes side by side."""
        return np.lexsort((self.group, self.frequency))

    @cached_property
    def energy(self) -> np.ndarray:
        """Return the energies E_k = ‖c_k‖² (K,), for unit φ: Liao et al. (2023), eq. 6."""
        return inner(self.c, self.c)

    @cached_property
    def overlap(self) -> np.ndarray:
        """Return the inner products φ_iᴴ W φ_k (K, K) of the patterns."""
        if len(self) and not self.a.strides[0]:  # views of one series, on which BLAS is slow
            return np.full((len(self), len(self)), np.vdot(self.a[0], self.b[0]))
        return self.a.conj() @ self.b.T

    @property
    def projected_residual(self) -> np.ndarray:
        """Return the residual along each pattern, (Q − Σ φ_i c_iᴴ)ᴴ W φ_k, as (K, T)."""
        return self.b - self.overlap.conj() @ self.c

    @property
    def joint_energy(self) -> float:
        """Return the energy ‖Σ φ_k c_kᴴ‖² of the sum of the modes."""
        return float(np.vdot(self.overlap, self.c.conj() @ self.c.T).real)

    @property
    def captured(self) -> float:
        """Return the share 1 − ‖Q − Σ φ_k c_kᴴ‖² of the data's energy that the modes remove."""
        return float(2 * np.vdot(self.b, self.c).real) - self.joint_energy

    def mixed(self, pattern_map: np.ndarray, coefficient_map: np.ndarray) -> "Modes":
        """Multiply a and b by ``pattern_map`` (K, K), and c and ĉ by ``coefficient_map`` (K, K)."""
        a, b = pattern_map @ self.a, pattern_map @ self.b
        c, c_hat = coefficient_map @ self.c, coefficient_map @ self.c_hat
        return replace(self, a=a, b=b, c=c, c_hat=c_hat)

    def reordered(self, order: np.ndarray, turn: np.ndarray) -> "Modes":
        """Return the modes in ``order``, and then multiplied by the unit factors ``turn`` (K,)."""
        arrays = [each[order] for each in self.arrays]
        for series in arrays[:4]:
            series *= turn[:, None]
        return Modes(*arrays)

    @property
    def normalisers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the two maps (K, K) with which ``mixed`` makes the φ of each group orthonormal.

        They are block diagonal, with M^−½ and M^½ for the inner products M of a group's φ.
        """
        norm = np.sqrt(inner(self.a, self.b).clip(0))
        inverse_norm = np.divide(1, norm, out=np.zeros_like(norm), where=norm > 0)
        inverse_root = np.diag(inverse_norm).astype(self.b.dtype)
        root = np.diag(norm).astype(self.b.dtype)
        for rows in self.groups:
            if len(rows) > 1:
                block = np.ix_(rows, rows)
                root[block], inverse_root[block] = square_roots(
                    self.a[rows] @ self.b[rows].conj().T
                )
        return inverse_root, root

    def normalised(self) -> "Modes":
        """Return the same fields with unit φ, which are orthogonal within a group."""
        return self.mixed(*self.normalisers)

    def change_since(self, before: "Modes") -> float:
        """Return Σ_k ‖u_k − u_k'‖ / ‖u_k'‖, which the stopping rule compares with ``tol``.

        This is Liao et al. (2023), eq. 42, without its squares, as in the authors' code.
        """
        return float(self.changes_since(before).sum())

    def changes_since(self, before: "Modes") -> np.ndarray:
        """Return ‖u_k − u_k'‖ / ‖u_k'‖ (K,) for the fields u = φ cᴴ, with u' from ``before``.

        Both have unit φ. The norm is that of φ Δcᴴ + Δφ c'ᴴ, so that nothing large cancels.
        """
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


def same_group(group: np.ndarray) -> np.ndarray:
    """Return the mask (K, K) of the modes with equal labels. ``mask @ x`` sums x over groups."""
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


def principal_axes(overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the singular values (rank,) of n patterns, and their singular vectors (n, rank).

    ``overlap`` (n, n) holds their inner products. The rank is below n if they are dependent.
    """
    values, vectors = np.linalg.eigh(overlap.conj())
    is_kept = values > _DEPENDENT
    return np.sqrt(values[is_kept]), vectors[:, is_kept]


def projections_of(c: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Return the b (K, T) that the field Σ φ_k c_kᴴ has along the φ.

    ``overlap`` holds their inner products: (K, K), or (T, K, K) if the snapshots have gaps.
    """
    return overlap.conj() @ c if overlap.ndim == 2 else (c.T[:, None] @ overlap)[:, 0].T


def fitted_energy(c: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Return ‖Σ_k φ_k c_k‖² (n,) for each column of ``c`` (K, n).

    The φ are not orthogonal, so their ``overlap`` (K, K) gives cross terms.
    """
    return inner(c.T, (overlap.conj() @ c).T)


def residual_energy(
    total: np.ndarray, b: np.ndarray, c: np.ndarray, overlap: np.ndarray
) -> np.ndarray:
    """Return the residual's energy (n,) in each snapshot or DCT coefficient.

    It is ‖q‖² − 2 Re Σ_k b_k* c_k + ‖Σ_k φ_k c_k‖². ``total`` (n,) is the data's ‖q‖², and ``b``
    and ``c`` (K, n) are in the same basis.
    """
    return (total - 2 * inner(b.T, c.T) + fitted_energy(c, overlap)).clip(0)


def cosines(c: np.ndarray) -> np.ndarray:
    """Return the cosine similarities (K, K) of the rows of ``c`` (K, n), with 0 for a zero row."""
    unit = c / np.sqrt(inner(c, c).clip(np.finfo(float).tiny))[:, None]
    return unit @ unit.conj().T


def field_cosines(c_cosines: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Return the cosines (K, K) between the fields φ cᴴ: 1 for copies, −1 for two that cancel."""
    return (overlap * c_cosines).real


def share_in_span(cross: np.ndarray, overlap: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the squared norm (n,) of the projection of n unit vectors on parts of a set of K.

    Vector j is projected on the span of the members that the mask ``members[j]`` (n, K) selects.
    ``overlap`` (K, K) holds the set's inner products, and ``cross`` (K, n) those with the vectors.
    """
    shares = np.zeros(len(members))
    for j, chosen in enumerate(members):
        if chosen.any():
            inverse = np.linalg.pinv(overlap[np.ix_(chosen, chosen)], 1e-10, hermitian=True)
            shares[j] = np.vdot(cross[chosen, j], inverse @ cross[chosen, j]).real
    return shares

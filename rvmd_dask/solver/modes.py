"""The solver's state, and what follows from it without touching the data."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rvmd_dask.solver.operators import inner, power

COLLAPSED = 0.9  # the likeness, of either sign, from which two modes count as one


@dataclass
class Modes:
    """Q ≈ Σ φ_k c_kᴴ with φ_k = Q a_k and b_k = G a_k, one row per mode.

    For complex data ``c`` is the conjugate of the paper's coefficient, which leaves one set
    of formulas for both cases. An empty mode is zero in all three arrays.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    frequency: np.ndarray

    @classmethod
    def empty(cls, frequency: np.ndarray, length: int, dtype: np.dtype) -> Self:
        a, b, c = np.zeros((3, len(frequency), length), dtype)
        return cls(a, b, c, np.array(frequency, float))

    def __len__(self) -> int:
        return len(self.frequency)

    def __getitem__(self, index: np.ndarray | list[int]) -> "Modes":
        return Modes(*(array[index] for array in self.arrays))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.a, self.b, self.c, self.frequency

    def joined(self, other: "Modes") -> "Modes":
        return Modes(*map(np.concatenate, zip(self.arrays, other.arrays, strict=True)))

    @property
    def energy(self) -> np.ndarray:
        return inner(self.c, self.c)

    @property
    def overlap(self) -> np.ndarray:
        """φ_iᴴ W φ_k."""
        return self.a.conj() @ self.b.T

    @property
    def captured(self) -> float:
        """The share of the data's energy that the sum of the modes removes."""
        fitted = np.vdot(self.overlap, self.c.conj() @ self.c.T).real
        return float(2 * np.vdot(self.b, self.c).real - fitted)

    def normalised(self) -> "Modes":
        """The same fields with unit φ."""
        norm = np.sqrt(inner(self.a, self.b).clip(0))[:, None]
        scale = np.divide(1, norm, out=np.zeros_like(norm), where=norm > 0)
        return Modes(self.a * scale, self.b * scale, self.c * norm, self.frequency)

    def change_since(self, before: "Modes") -> float:
        """Σ_k ‖u_k − u_k'‖ / ‖u_k'‖, built from differences so that nothing large cancels."""
        energy, now = before.energy, self.energy
        step_a, step_c = self.a - before.a, self.c - before.c
        spatial = np.einsum("kt,kt->k", step_a.conj(), self.b)
        temporal = np.einsum("kt,kt->k", step_c.conj(), before.c)
        squared = (
            inner(step_c, step_c)
            + inner(step_a, self.b - before.b) * energy
            + 2 * (spatial * temporal).real
        )
        # A mode that has just appeared or vanished has changed by the whole of itself.
        whole = ((energy > 0) != (now > 0)).astype(float)
        ratio = np.divide(squared, energy, out=whole, where=(energy > 0) & (now > 0))
        return float(np.sqrt(ratio.clip(0)).sum())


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


def centroid(c: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The energy-weighted mean frequency of each row; zero for an empty one."""
    energy = power(c)
    return energy @ frequencies / np.maximum(energy.sum(axis=-1), np.finfo(float).tiny)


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

"""The optimisation problem and one sweep of the paper's block coordinate descent."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvmd_dask.solver.basis import NYQUIST, Basis
from rvmd_dask.solver.filters import penalty
from rvmd_dask.solver.modes import Modes, centroid
from rvmd_dask.solver.operators import power

# Below this share of the total energy a mode cannot be told from the rounding error of G.
EMPTY = 1e-13

# A start for the update of every φ, and its product with G.
Probe = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Problem:
    basis: Basis
    alpha: float
    ceiling: float = NYQUIST

    @cached_property
    def frequencies(self) -> np.ndarray:
        return self.basis.frequencies

    def penalty(self, centres: np.ndarray | float) -> np.ndarray:
        return penalty(self.frequencies, centres, self.alpha)

    def objective(self, modes: Modes) -> float:
        """The paper's objective over the data's energy."""
        spread = np.vdot(self.penalty(modes.frequency), power(modes.c))
        return 1 - modes.captured + float(spread)

    def sweep(self, modes: Modes, *probes: Probe) -> Modes:
        """Update φ, c and the frequency of each mode in turn.

        The probe is (c, G c). Further probes serve a mode whose residual misses the first.
        """
        a, b, c, frequency = (array.copy() for array in modes.arrays)
        stiffness = 1 + self.penalty(frequency)
        for k in range(len(modes)):
            a[k] = b[k] = c[k] = 0  # so that the sums below run over the other modes
            for rows, products in probes:
                p = rows[k]
                shares = (c @ p.conj()).conj()
                new_a, new_b = p - shares @ a, products[k] - shares @ b
                norm = np.vdot(new_a, new_b).real
                if norm > EMPTY * (np.vdot(p, p).real + np.vdot(new_a, new_a).real):
                    scale = 1 / math.sqrt(norm)
                    new_b *= scale
                    c[k] = (new_b - (a @ new_b.conj()).conj() @ c) / stiffness[k]
                    a[k], b[k] = new_a * scale, new_b
                    break
        # A mode's frequency enters only its own filter, so all can move at the end.
        moved = centroid(c, self.frequencies).clip(max=self.ceiling)
        return Modes(a, b, c, np.where(c.any(axis=1), moved, frequency))

    def best_patterns(self, c: np.ndarray, product: np.ndarray) -> Modes:
        """The φ and frequencies that minimise the objective for fixed c, given G c.

        The φ are not normalised: the penalty of a mode counts ‖φ‖² times.
        """
        frequency = centroid(c, self.frequencies).clip(max=self.ceiling)
        system = c @ c.conj().T + np.diag((self.penalty(frequency) * power(c)).sum(axis=1))
        # Equilibrate, or a weak mode beside a strong one would pass for rounding error.
        size = np.sqrt(system.diagonal().real.clip(np.finfo(float).tiny))
        scale = np.outer(size, size)
        inverse = np.linalg.pinv(system / scale, EMPTY, hermitian=True) / scale
        return Modes(inverse @ c, inverse @ product, c, frequency)

    def best_coefficients(
        self, b: np.ndarray, overlap: np.ndarray, frequency: np.ndarray
    ) -> np.ndarray:
        """The c that minimise the objective for fixed φ and frequencies."""
        c = np.empty(b.shape, np.result_type(b, overlap))
        stiffness = self.penalty(frequency).T + EMPTY
        identity = np.eye(len(b))
        for start in range(0, b.shape[1], 1024):
            part = slice(start, start + 1024)
            systems = overlap.conj() + stiffness[part, :, None] * identity
            c[:, part] = np.linalg.solve(systems, b[:, part].T[..., None])[..., 0].T
        return c

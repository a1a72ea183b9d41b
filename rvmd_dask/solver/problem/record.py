"""All that the solver is given of the data."""

from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.problem.modes import Modes, residual_energy
from rvmd_dask.solver.problem.operators import Factored, Operator, inner
from rvmd_dask.solver.problem.sampling import Sampling


@dataclass(frozen=True)
class ExactLines:
    """The ``frequencies`` at which a sketch holds the exact power of a tone, or None for all.

    Elsewhere the power scatters as if the noise had this much more ``coherence``.
    """

    coherence: float
    frequencies: tuple[float, ...] | None

    def discount(self, frequency: np.ndarray, length: int) -> np.ndarray:
        """Return the ``coherence`` within half a bin of those frequencies, and else zero, as (n,).

        ``frequency`` (n,) is in cycles per step, and a bin is 1 / ``length`` of those.
        """
        if self.frequencies is None:
            return np.full(len(frequency), self.coherence)
        distance = np.subtract.outer(frequency, self.frequencies)
        return self.coherence * (abs(distance - distance.round()) < 0.5 / length).any(axis=1)


NO_LINES = ExactLines(0.0, ())


@dataclass(frozen=True, eq=False)
class Record:
    """The data of a solve: products with G, the times of the snapshots, and the spectrum.

    ``spectrum`` (N,) is the diagonal of B G Bᵀ: the energy in each
    DCT coefficient, summed over the points. Detection multiplies a peak's power by
    ``power_correction``, which is below 1 if gaps in space were filled.
    """

    operator: Operator
    sampling: Sampling
    spectrum: np.ndarray
    is_complex: bool
    is_centred: bool
    power_correction: float = 1.0
    exact_lines: ExactLines = NO_LINES

    @property
    def is_one_series(self) -> bool:
        return isinstance(self.operator, Factored) and len(self.operator.factor) == 1

    def projected_residual(self, modes: Modes) -> np.ndarray:
        """Return the residual along each φ, as (K, T), without its mean if the data is centred.

        An oscillation with a fractional number of cycles has a mean. Centring removed it from the
        data but not from c, which would leave a constant in the residual that is not in the signal.
        """
        residual = modes.projected_residual
        return self.sampling.without_mean(residual) if self.is_centred else residual

    def residual_spectrum(self, modes: Modes) -> np.ndarray:
        """Return the energy (N,) that the modes leave in each DCT coefficient."""
        b = self.sampling.adjoint(modes.b)
        c = modes.c_hat if self.sampling.is_complete else self.sampling.adjoint(modes.c)
        return residual_energy(self.spectrum, b, c, modes.overlap)


def spectrum_of(sampling: Sampling, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the real diagonal (N,) of B leftᴴ right Bᵀ, for two arrays (n, T).

    This is the ``Statistic`` that gives ``Record.spectrum``.
    """
    transformed = sampling.adjoint(left)
    return inner(transformed.T, (transformed if right is left else sampling.adjoint(right)).T)

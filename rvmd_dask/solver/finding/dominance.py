"""What is no peak and matters all the same: a pattern that dominates the residual's POD."""

from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.descending.background import CLEAR_LEAD
from rvmd_dask.solver.finding.peaks import FLOOR
from rvmd_dask.solver.finding.windows import Windows
from rvmd_dask.solver.problem.groups import STILL_TIED
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.residual import Residual

DOMINANT = 2.0  # over the next pattern's energy
_BLOCK, _ITERATIONS = 5, 3  # a pattern that dominates settles in few steps
_SPAN = (0.1, 0.8)  # of the energy: lopsided, since red noise has a long tail


@dataclass(frozen=True)
class Leading:
    """The residual's first POD patterns. Frequencies are in bins."""

    a: np.ndarray
    b: np.ndarray
    energies: np.ndarray
    spectra: np.ndarray  # without a taper, as a filter meets them
    bridged: np.ndarray  # of those that may dominate, with lines across the gaps
    count: int  # of those that may dominate: one, or two that have no gap between them or travel
    travels: bool

    @property
    def energy(self) -> float:
        return float(self.energies[: self.count].sum())

    @property
    def lead(self) -> float:
        return float(self.energies[self.count - 1] / self.energies[self.count])

    @property
    def _quantiles(self) -> np.ndarray:
        energy = np.cumsum(self.bridged)
        return np.searchsorted(energy, energy[-1] * np.array([_SPAN[0], 0.5, _SPAN[1]]))

    @property
    def centre(self) -> float:
        return float(self._quantiles[1])

    @property
    def width(self) -> float:
        return float(np.ptp(self._quantiles) + 1)

    @property
    def is_coloured(self) -> bool:
        """If not, no filter can part it from noise."""
        return self.width - 1 < (_SPAN[1] - _SPAN[0]) * self.spectra.shape[1] / 2

    def shares(self, modes: Modes) -> np.ndarray:
        """Of each pattern, in each mode's φ."""
        return power(self.a.conj() @ modes.b.T)


def leading(windows: Windows, residual: Residual) -> Leading:
    """By subspace iteration."""
    sampling = windows.sampling
    count, iterations = (1, 1) if windows.block == 1 else (_BLOCK, _ITERATIONS)  # one series
    rows = np.random.default_rng(0).normal(size=(min(count, sampling.length), sampling.length))
    for _ in range(iterations):
        a, b = residual.patterns(rows)
        values, turn = np.linalg.eigh(a.conj() @ b.T)
        is_sound = values > EMPTY * inner(rows, rows).max()
        turn = turn.T * (is_sound / np.sqrt(np.where(is_sound, values, 1)))[:, None]
        a, b = turn @ a, turn @ b
        series = residual.along(a, b)
        energies, turn = np.linalg.eigh(series @ series.conj().T)
        turn, energies = turn.conj().T[::-1], energies[::-1].clip(EMPTY)
        a, b, series = turn @ a, turn @ b, turn @ series
        rows = series / np.sqrt(energies)[:, None]
    on_grid, energies = sampling.on_grid(series), np.r_[energies, EMPTY, EMPTY]
    travels = False
    if not windows.is_complex and len(series) > 1:
        first, second = scipy.fft.rfft(on_grid[:2])
        sizes = np.linalg.norm(first) * np.linalg.norm(second)
        travels = abs(np.vdot(first, second).imag) > STILL_TIED * sizes
    leads = energies[:2] / energies[1:3]
    is_two = leads[1] >= DOMINANT and (travels or leads[0] < DOMINANT)
    count, spectra = 1 + int(is_two), power(windows.spectra(on_grid, 1.0)).sum(axis=1)
    bridged = spectra[:count].sum(axis=0)
    if not sampling.is_complete:  # zeros in regular gaps would copy red noise all over the spectrum
        bridged = windows.periodogram(sampling.bridged(series[:count]))
    return Leading(a, b, energies, spectra, bridged, count, bool(travels))


def is_clear(problem: Problem, modes: Modes, first: Leading) -> bool:
    """Whether it dominates, and is far more than what the filters cut off the modes."""
    if first.lead < DOMINANT or not first.is_coloured or first.energy < FLOOR:
        return False
    charged = inner(problem.penalty(modes.frequency, modes.alpha), power(modes.amplitudes))
    return first.energy > CLEAR_LEAD * first.shares(modes)[: first.count].sum(axis=0) @ charged

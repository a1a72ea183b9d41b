"""The steps that a search for modes is made of: look, add, review the filters, settle."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.descending.spaces import OneSeries, Space
from rvmd_dask.solver.finding import bandwidths, dominance
from rvmd_dask.solver.finding.bandwidths import Profile
from rvmd_dask.solver.finding.dominance import Leading
from rvmd_dask.solver.finding.peaks import Look
from rvmd_dask.solver.finding.scales import Blocks
from rvmd_dask.solver.problem import groups
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.residual import Residual

_SETTLING_STEPS, _SETTLED = 20, 1e-2  # enough to look again; the final descent does the rest


@dataclass(frozen=True)
class Found:
    """Modes, how far each one's peak surely reaches in bins, and whether its filter is open to
    review. A mode of the background has no core."""

    modes: Modes
    cores: np.ndarray
    is_open: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Found":
        return Found(self.modes[index], self.cores[index], self.is_open[index])


@dataclass(frozen=True)
class Seed:
    """A group to be: the a and b of its orthonormal φ, and its centre and core in bins."""

    a: np.ndarray
    b: np.ndarray
    centre: float
    core: float
    alpha: float
    is_open: bool


class Fitting:
    def __init__(self, problem: Problem, space: Space) -> None:
        self.problem, self.space, self.record = problem, space, space.record
        self._blocks = Blocks.of(space.record)
        self.windows = self._blocks.windows
        self.nothing = Modes.empty(np.zeros(0), 0, problem.sampling)
        self._latest = self.nothing, list[np.ndarray]()

    def centres(self, modes: Modes) -> np.ndarray:
        """In bins."""
        return modes.frequency * self.windows.length

    def half_widths(self, modes: Modes) -> np.ndarray:
        """Of the filters, in bins."""
        return bandwidth_of(modes.alpha) * self.windows.length / 2

    def residual(self, modes: Modes) -> Residual:
        return Residual(self.space.model, self.record.centred(modes))

    def leading(self, modes: Modes) -> Leading:
        return dominance.leading(self.windows, self.residual(modes))

    def periodograms(self, modes: Modes) -> list[np.ndarray]:
        if modes is not self._latest[0]:
            self._latest = modes, bandwidths.periodograms(self.record, self.windows, modes)
        return self._latest[1]

    def profiles(self, found: Found) -> Iterator[Profile]:
        spectra = self.periodograms(found.modes)
        return bandwidths.profiles(self.problem, self.windows, found.modes, found.cores, spectra)

    def look(self, found: Found) -> Look:
        taken = np.zeros(self.windows.bins)
        for each in self.profiles(found):
            taken += bandwidths.taken(self.windows, each, found.modes.alpha[each.members[0]])
        return Look(self._blocks.less(self.record.centred(found.modes)), taken, self.record.credit)

    def alpha_near(self, bandwidth: float) -> float:
        return bandwidths.nearest(self.problem, self.windows.length, bandwidth)

    def broad_alpha(self, span: float) -> float:
        """A broad mode is its own background, so it has the usual filter or that of its span."""
        return min(self.problem.alpha, self.alpha_near(span))

    def joined(self, found: Found, seed: Seed) -> Found:
        problem, old, count = self.problem, found.modes, len(seed.a)
        frequency = np.full(count, min(seed.centre / self.windows.length, problem.ceiling))
        alpha, group = np.full(count, seed.alpha), np.zeros(count, int)
        if isinstance(self.space, OneSeries):
            modes = self.space.unfitted(np.r_[old.frequency, frequency], np.r_[old.alpha, alpha])
        else:
            series = Residual(self.space.model, old).along(seed.a, seed.b)
            amplitudes = problem.filtered(series, problem.penalty(frequency, alpha), alpha, None, 3)
            c, frequency = problem.sampling.observe(amplitudes), problem.centres(amplitudes, group)
            new = Modes(seed.a, seed.b, c, amplitudes, frequency, group, alpha)
            modes = old.joined(self.space.true(new))
        cores = np.r_[found.cores, [seed.core] * count]
        return Found(modes, cores, np.r_[found.is_open, [seed.is_open] * count])

    def refitted(self, found: Found, alpha: np.ndarray) -> Found:
        return replace(found, modes=self.space.refitted(self.problem, found.modes, alpha))

    def reviewed(self, found: Found) -> Found:
        """With the best filter for each open group; ``found`` itself if they have that."""
        # Not centred, since the constant that centring leaves is a rival too.
        rivals = dominance.leading(self.windows, Residual(self.space.model, found.modes))
        alpha, shares = found.modes.alpha.copy(), rivals.shares(found.modes)
        for each in self.profiles(found):
            if found.is_open[members := each.members].any():
                others = rivals.spectra * (1 - shares[:, members].sum(axis=1, keepdims=True))
                alpha[members] = bandwidths.best_alpha(self.problem, self.windows, each, others)
        return found if np.array_equal(alpha, found.modes.alpha) else self.refitted(found, alpha)

    def settled(self, found: Found) -> Found:
        modes = groups.regrouped(self.problem, found.modes)
        steps = self.space.settle(self.problem, modes, _SETTLED)
        for step in itertools.islice(steps, _SETTLING_STEPS):
            modes = step.modes
            if step.change < _SETTLED:
                break
        return replace(found, modes=modes)

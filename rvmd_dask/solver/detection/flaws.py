"""Keeping a spike, a step or the edges of gaps out of the spectrum.

Each of them is broadband noise, and can hide a plain tone. In the innovations of a red-noise model
each lasts a snapshot or two, so those can be left out. One model serves all points, and so it
commutes with a sketch.

References
----------
R. Gnanadesikan and J. R. Kettenring, "Robust estimates, residuals, and outlier detection with
multiresponse data", Biometrics 28, 81–124 (1972).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from rvmd_dask.solver.detection.thresholds import (
    ENERGY_FLOOR,
    FLAW_LEVEL,
    FLAW_NEIGHBOURS,
    GAP_STEPS,
    LEAST_FLAW_SHARE,
    LEAST_MEMORY,
)
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import inner
from rvmd_dask.solver.problem.sampling import Sampling


@dataclass(frozen=True, eq=False)
class Whitening:
    """The innovations e_t = x_t − ρ x_{t−1}, for the correlation ρ = ``memory`` between snapshots.

    Their ``sampling`` is the ``original`` one, but has no weight at a flaw or after a gap.
    """

    original: Sampling
    sampling: Sampling
    memory: float
    flaws: np.ndarray  # the indices of the snapshots whose innovations are outliers

    @classmethod
    def of(cls, sampling: Sampling, rows: np.ndarray) -> Self | None:
        """Fit the model to ``rows`` (n_rows, T), or return None if they have no flaw that matters.

        ρ is (S − D) / (S + D), for the medians S and D of ‖x_t ± x_{t−1}‖² (Gnanadesikan and
        Kettenring, 1972). So no flaw can sway it.
        """
        steps, is_seen = np.diff(sampling.positions), sampling.weights > 0
        follows = np.pad(is_seen[:, 1:] & is_seen[:, :-1] & ~_is_gap(steps), [(0, 0), (1, 0)])
        if follows.sum() <= FLAW_NEIGHBOURS:
            return None
        values, at = _unweighted(sampling, rows), np.flatnonzero(follows)
        squares = inner(values.T, values.T)
        now, before = squares[at], squares[at - 1]
        products = inner(values.T[1:], values.T[:-1])[at - 1]
        sums, differences = (np.median(now + before + sign * 2 * products) for sign in (1, -1))
        memory = float(np.clip((sums - differences) / (sums + differences + EMPTY**2), 0, 1))
        energy = now - 2 * memory * products + memory**2 * before
        is_flaw = _is_outlier(energy)
        has_gaps = len(at) < is_seen.sum() - is_seen.any(axis=1).sum()
        has_outliers = energy[is_flaw].sum() > max(LEAST_FLAW_SHARE * energy.sum(), ENERGY_FLOOR)
        if not (has_outliers or (has_gaps and memory > LEAST_MEMORY)):
            return None
        follows.flat[at[is_flaw]] = False
        return cls(
            sampling, replace(sampling, weights=sampling.weights * follows), memory, at[is_flaw]
        )

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return the innovations (n_rows, T) of ``rows`` (n_rows, T), without their mean."""
        values = _unweighted(self.original, rows)
        innovations = values - self.memory * np.roll(values, 1, axis=1)
        return self.sampling.without_mean(innovations * self.sampling.sqrt_weights)

    def without_flaws(self, rows: np.ndarray) -> np.ndarray:
        """Return ``rows`` (n_rows, T) as they would be if the flaws had no innovations."""
        if not len(self.flaws):
            return rows
        sampling, values = self.original, _unweighted(self.original, rows)
        kicks = np.zeros_like(rows)
        kicks[:, self.flaws] = values[:, self.flaws] - self.memory * values[:, self.flaws - 1]
        effect = scipy.signal.lfilter([1], [1, -self.memory], sampling.by_run(kicks))
        return sampling.without_mean(rows - effect.reshape(rows.shape) * sampling.sqrt_weights)

    def response(self, frequency: np.ndarray | float) -> np.ndarray:
        """Return the factors on tones exp(2πi f t), for each ``frequency`` f in cycles per step."""
        turns = np.exp(-2j * np.pi * np.multiply.outer(frequency, self._typical_steps))
        return np.asarray(1 - self.memory * turns.mean(axis=-1))

    @cached_property
    def _typical_steps(self) -> np.ndarray:
        steps = np.diff(self.sampling.positions)[self.sampling.weights[:, 1:].any(axis=0)]
        return np.unique(np.quantile(steps, [0.1, 0.3, 0.5, 0.7, 0.9]))


def _unweighted(sampling: Sampling, rows: np.ndarray) -> np.ndarray:
    return rows if sampling.is_complete else rows / sampling.sqrt_weights.clip(EMPTY)


def _is_gap(steps: np.ndarray) -> np.ndarray:
    return np.asarray(steps > GAP_STEPS * np.median(steps))


def _is_outlier(energy: np.ndarray) -> np.ndarray:
    """Return where ``energy`` (n,) is far above both its median and that of its neighbours.

    A burst or a ring-down raises its neighbours too, and so is no outlier.
    """
    is_outlier = energy > FLAW_LEVEL * np.median(energy)
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(energy, FLAW_NEIGHBOURS // 2, "reflect"), FLAW_NEIGHBOURS + 1
    )
    is_outlier[is_outlier] = energy[is_outlier] > FLAW_LEVEL * np.median(around[is_outlier], axis=1)
    return np.asarray(is_outlier)

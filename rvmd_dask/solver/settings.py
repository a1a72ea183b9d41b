"""What a solve is asked for, in cycles per sample."""

from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.optimisation import descent
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.modes import Modes, Roles
from rvmd_dask.solver.problem.objective import Problem
from rvmd_dask.solver.problem.record import Record

FIELD_TOL = 0.01  # the relative error of a field at which refinement stops, unless tol is given
# Free ends take three numbers out of the penalty. With fewer steps, too little of it would be left
# to keep the modes apart, so the solver mirrors the record.
_FEWEST_STEPS = 8


@dataclass(frozen=True)
class Settings:
    """The options of one solve. Checkpoints hash the names of the fields.

    With no ``frequencies`` (K,) the start is greedy, on top of any ``coefficients`` (n, T). With no
    ``n_modes`` it is the detected components. ``ceiling`` is the highest centre of a filter.

    The modes of a warm start keep their ``own_alpha``, ``own_group`` and ``own_roles``, which are
    as in ``Modes``, and their ``own_coefficient_alpha`` for the last stage.
    Others have ``alpha``, or with ``adapts`` the α that detection chose for them.
    """

    n_modes: int | None
    alpha: float
    frequencies: np.ndarray | None = None
    coefficients: np.ndarray | None = None
    ceiling: float = NYQUIST
    tol: float = 1e-5
    max_sweeps: int = 10_000
    accelerate: bool = True
    tie_pairs: bool = False
    free_ends: bool = False
    may_hold: bool = False  # whether slow spare or faint modes may be frozen: no tol was given
    adapts: bool = False
    own_alpha: np.ndarray | None = None
    own_group: np.ndarray | None = None
    own_roles: Roles | None = None
    own_coefficient_alpha: np.ndarray | None = None
    is_trial: bool = False  # whether the frequencies lie near those of an earlier solve

    @property
    def is_uninformed(self) -> bool:
        """Return whether the descent begins at the given frequencies, with no search first."""
        return self.frequencies is not None and not (self.adapts and self.own_alpha is None)

    @property
    def has_own_filters(self) -> bool:
        """Return whether the data chooses each oscillation's filter, or did so for the start."""
        return self.adapts or self.own_alpha is not None

    @property
    def warm_up(self) -> descent.WarmUp:
        is_far = self.is_uninformed and not self.is_trial
        return descent.AFTER_UNINFORMED_START if is_far else descent.AFTER_INFORMED_START

    @property
    def field_tol(self) -> float:
        """Return the relative error of a mode's field at which a streamed solve stops refining."""
        return FIELD_TOL if self.may_hold else self.tol

    def start_alpha(self, count: int) -> np.ndarray:
        """Return the α (``count``,) of the modes of the start."""
        return np.full(count, self.alpha if self.own_alpha is None else self.own_alpha)

    def with_start_filters(self, modes: Modes) -> Modes:
        """Give the modes of the start their α, and any groups and roles that they bring."""
        alpha = self.start_alpha(len(modes))
        if self.own_group is None or self.own_roles is None:
            return replace(modes, alpha=alpha)
        return replace(modes, alpha=alpha, group=self.own_group).with_roles(self.own_roles)

    def problem(self, record: Record) -> Problem:
        free_ends = self.free_ends and record.sampling.span >= _FEWEST_STEPS
        options = self.alpha, self.ceiling, self.tie_pairs, free_ends
        return Problem(record.sampling, *options, record.is_centred)

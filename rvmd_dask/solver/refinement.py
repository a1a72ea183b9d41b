"""Solving on data that must be read for each product with G: sketch, solve, refine.

The modes are first solved on the sketch. A refinement multiplies their coefficients with G, which
gives patterns Φ that nearly hold the true φ. The recorded descent keeps φ within Φ, so its
objective is the data's own. A few steps on the whole model then show how far the modes would still
move. That is the estimate of their error, and if it is too large, those steps start the next
refinement.
"""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rvmd_dask.solver import initial_modes
from rvmd_dask.solver.classification.matching import match
from rvmd_dask.solver.detection import faint_lines
from rvmd_dask.solver.detection.thresholds import COMPETITORS
from rvmd_dask.solver.optimisation import descent, spare_modes
from rvmd_dask.solver.optimisation.backends import backend_for
from rvmd_dask.solver.optimisation.descent import Step, WarmUp
from rvmd_dask.solver.optimisation.residual import Residual
from rvmd_dask.solver.optimisation.sketch_model import SketchModel, orthonormal_beyond
from rvmd_dask.solver.problem.filters import response
from rvmd_dask.solver.problem.modes import Modes, same_group
from rvmd_dask.solver.problem.objective import EMPTY, Problem
from rvmd_dask.solver.problem.operators import Dense, Factored, Streamed
from rvmd_dask.solver.problem.record import ExactLines, Record
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection.detected import detection_of
from rvmd_dask.solver.settings import FIELD_TOL, Settings

logger = logging.getLogger(__name__)

MOST_REFINEMENTS, MOST_FOR_A_GIVEN_TOL = 4, 30  # without a tol from the user, and with one
_SPARE_VECTORS = 16  # their arithmetic takes a small part of the time to decode the data
_STEPS_AHEAD, _STEPS_TO_FIRST_CHECK = 10, 10


def block_size(n_modes: int) -> int:
    """Return the number of vectors that a refinement multiplies with G."""
    return n_modes + _SPARE_VECTORS


class Refinement:
    """The reads and the descent of one streamed solve. ``solve`` uses it like a ``Backend``.

    Once the descent has ended, ``errors`` (K,) has the relative error of each group's field, with
    NaN for frozen modes. ``shortfall`` is the largest error that missed its target, or zero.
    """

    def __init__(
        self, record: Record, operator: Streamed, settings: Settings, resumed: Modes | None
    ) -> None:
        """Make the first refinement, and set the modes at which the descent is to ``start``.

        The sketch crowds the noise of all points into a few rows, which would hide weak peaks and
        narrow the filters. So the start is made again on the refined model, which ``record`` holds.
        """
        self.record, self._settings = record, settings
        self._model = SketchModel.of_sketch(operator)
        self._refinements_left = MOST_REFINEMENTS if settings.may_hold else MOST_FOR_A_GIVEN_TOL
        self.errors: np.ndarray | None = None
        self.shortfall = 0.0
        record = replace(record, exact_lines=ExactLines(operator.coherence, None))
        modes = (
            initial_modes.first_modes(backend_for(record), settings) if resumed is None else resumed
        )
        doubtful, probes = [], np.zeros((0, record.sampling.length))
        if settings.adapts or settings.n_modes is None:
            found = detection_of(record)
            peaks = [each.peak for each in found.components if each.peak]
            doubtful = faint_lines.doubtful_frequencies(found.fourier, peaks, operator.coherence)
            probes = faint_lines.series_for(found.fourier, doubtful)
        if settings.adapts and len(modes):  # the strongest other patterns limit the filters' widths
            residual = Residual(self._model.whole, modes)
            strongest = _leading_series(record.sampling, residual, COMPETITORS, probes[:0])
            probes = np.concatenate([probes, strongest])
        problem = settings.problem(record)
        if resumed is None and settings.is_uninformed:
            modes = self._look_ahead(problem, modes, settings.warm_up, np.zeros(len(modes), bool))
        is_required = modes.is_selected
        if not is_required.all():
            is_required |= ~spare_modes.find_spare(problem, record, self._model.whole, modes)
        self._refine(modes, modes.a[:0] if resumed is None else modes.a, is_required, probes)
        exact_lines = ExactLines(operator.coherence, tuple(doubtful))
        self.record = replace(self._model.record(record), exact_lines=exact_lines)
        self._is_projected = resumed is not None
        if resumed is None:
            self.start = initial_modes.first_modes(backend_for(self.record), settings)
        else:
            self.start = self._model.project(resumed).normalised()

    def descend(
        self, problem: Problem, modes: Modes, tol: float, warm_up: WarmUp, is_frozen: np.ndarray
    ) -> Iterator[Step]:
        """Yield modes of the data itself, until they are accurate or the reads are used up."""
        if not self._is_projected:
            if self._settings.is_uninformed or self._leaves_subspace(modes, is_frozen):
                modes = self._look_ahead(problem, modes, warm_up, is_frozen)
            if self._refinements_left > 1 and self._leaves_subspace(modes, is_frozen):
                self._refine(modes, modes.a[:0], self._is_required(modes) & ~is_frozen)
            modes = self._model.project(modes).normalised()
            self._is_projected = True
        warm_up, check = descent.AFTER_INFORMED_START, _STEPS_TO_FIRST_CHECK
        while True:
            steps = spare_modes.descend(problem, self._model.exact, modes, tol, warm_up, is_frozen)
            for count, step in enumerate(steps, 1):
                modes = self._model.project(step.modes)
                if is_converged := step.has_converged(tol):
                    break
                yield replace(step, modes=modes)
                # Slow modes need not settle in patterns that are about to be improved.
                if (
                    count % check == 0
                    and self._refinements_left > 1
                    and self._leaves_subspace(modes, is_frozen)
                ):
                    check *= 2
                    break
            is_required = self._is_required(modes) & ~is_frozen
            ahead, errors = self._errors(problem, modes, is_required, is_frozen)
            # No read would lessen the part of an error that lies within Φ, so tol governs that.
            outside = field_errors(ahead, self._model.project(ahead))
            too_large = errors[
                is_required & (np.minimum(errors, 10 * outside) > self._target_errors(modes))
            ]
            logger.debug("The modes' errors are about %s.", errors.round(5))
            if is_converged and not (len(too_large) and self._refinements_left):
                self.errors = np.where(is_frozen, np.nan, errors)
                self.shortfall = too_large.max(initial=0)
                yield replace(step, modes=modes, is_plain=not self.shortfall)
                return
            if is_converged:
                yield replace(step, modes=modes, is_plain=False)
            self._refine(ahead, modes.a, is_required)
            modes = self._model.project(modes).normalised()

    def find_spare(self, problem: Problem, modes: Modes) -> np.ndarray:
        """Return which modes (K,) only fit the background, by their competitors within Φ."""
        record = replace(self.record, spectrum=self._model.spectrum(self.record))
        return spare_modes.find_spare(problem, record, self._model.exact, modes)

    def _look_ahead(
        self, problem: Problem, modes: Modes, warm_up: WarmUp, is_frozen: np.ndarray
    ) -> Modes:
        """Return the modes after a short descent on the whole model, which is not recorded."""
        tol = self._settings.field_tol / 10
        steps = spare_modes.descend(problem, self._model.whole, modes, tol, warm_up, is_frozen)
        for step in itertools.islice(steps, warm_up.sweeps + _STEPS_AHEAD):
            if step.has_converged(tol):
                break
        return step.modes

    def _errors(
        self, problem: Problem, modes: Modes, is_required: np.ndarray, is_frozen: np.ndarray
    ) -> tuple[Modes, np.ndarray]:
        """Return better modes, and the estimated relative error (K,) of each of the given ones.

        Spare modes would wander on however many reads there were, and push their neighbours. So the
        errors of the modes that ``is_required`` (K,) are estimated with the others frozen.
        """
        warm_up = replace(descent.AFTER_INFORMED_START, sweeps=1)
        ahead = self._look_ahead(problem, modes, warm_up, is_frozen)
        errors = field_errors(modes, ahead)
        if is_required.any() and (~is_required & ~is_frozen).any():
            alone = self._look_ahead(problem, modes, warm_up, ~is_required)
            errors = np.where(is_required, field_errors(modes, alone), errors)
        return ahead, errors

    def _is_required(self, modes: Modes) -> np.ndarray:
        """Return which modes (K,) must be accurate. A spare mode has no true field."""
        if not self._settings.may_hold:
            return modes.energy > 0
        is_found = match(detection_of(self.record), modes).component >= 0
        return (is_found | modes.is_selected) & (modes.energy > 0)

    def _target_errors(self, modes: Modes) -> np.ndarray:
        """Return the relative error (K,) to reach: ``field_tol``, or what rounding allows."""
        rounding = max(self._model.operator.rounding, EMPTY**0.75)
        return (10 * rounding / np.sqrt(modes.energy.clip(EMPTY))).clip(self._settings.field_tol)

    def _leaves_subspace(self, modes: Modes, is_frozen: np.ndarray) -> bool:
        """Return whether a sweep on the data would move a required φ too far out of Φ.

        The update of φ is about Q c / E, so it leaves Φ by ‖Q c − Φ Φᴴ W Q c‖ / E.
        """
        same = same_group(modes.group)
        outside = np.sqrt(same @ self._model.norm_outside(modes.c) ** 2)
        is_far = outside > self._target_errors(modes) * np.sqrt(same @ modes.energy**2)
        return bool((is_far & ~is_frozen & self._is_required(modes)).any())

    def _refine(
        self, ahead: Modes, a: np.ndarray, is_required: np.ndarray, *more: np.ndarray
    ) -> None:
        """Read the data to extend Φ by the patterns of ``ahead.c`` and of its competitors.

        If Φ starts afresh, it also gets the patterns Q ``a`` (n, T), so that it still holds them.
        It also gets those of any ``more`` series (n, T).
        """
        model = self._model
        known = np.concatenate([model.vectors, orthonormal_beyond(ahead.c, model.vectors)])
        competitors = _competing_series(
            self.record.sampling, Residual(model.whole, ahead), is_required, known
        )
        if model.refinements == MOST_REFINEMENTS:  # Φ starts afresh, to bound its memory
            model = SketchModel.of_sketch(model.operator)
        kept = a[:0] if len(model.vectors) else a
        rows = np.concatenate([kept, ahead.c, competitors, *more])
        del known
        self._model, self._refinements_left = model.extended(rows), self._refinements_left - 1


def _competing_series(
    sampling: Sampling, residual: Residual, is_required: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Return the series (n, T), beyond the ``known`` ones, that the sketch mixes into c most.

    With m rows in the sketch, a series of energy λ within the filter of a mode of energy E moves φ
    by about λ / (E √m). So these are the leading eigenvectors of the residual's Gram matrix,
    weighted in frequency with Σ_k H_k² / E_k for the filters' gains H.
    """
    modes = residual.modes[is_required] if is_required.any() else residual.modes
    bands = response(sampling.frequencies, modes.frequency, modes.alpha) ** 2
    weight = (1 / np.where(modes.energy > 0, modes.energy, np.inf)) @ bands
    weight = weight / weight.max() if weight.any() else weight + 1
    return _leading_series(sampling, residual, _SPARE_VECTORS, known, weight)


def _leading_series(
    sampling: Sampling,
    residual: Residual,
    count: int,
    known: np.ndarray,
    weight: np.ndarray | int = 1,
) -> np.ndarray:
    """Return the residual's leading series (n, T) beyond the ``known``, under a ``weight`` (N,)."""
    rows = np.random.default_rng(0).normal(size=(count, sampling.length))
    for _ in range(3):  # subspace iteration
        filtered = sampling.observe(weight * sampling.adjoint(residual(rows)))
        rows = orthonormal_beyond(filtered, known)
    return rows


def field_errors(modes: Modes, better: Modes) -> np.ndarray:
    """Return ‖Δu‖ / ‖u‖ for the field u = Σ φ cᴴ of each mode's group, as (K,).

    Δu = Σ (Δφ c'ᴴ + φ Δcᴴ), with c' from ``better``, so that nothing large cancels.
    """
    errors = np.zeros(len(modes))
    for rows in modes.groups:
        old, new = modes[rows], better[rows]
        a, b = np.r_[new.a - old.a, old.a], np.r_[new.b - old.b, old.b]
        c = np.r_[new.c, new.c - old.c]
        squared = np.vdot(a.conj() @ b.T, c.conj() @ c.T).real
        errors[rows] = np.sqrt(max(squared, 0) / max(old.joint_energy, EMPTY))
    return errors


def pod(record: Record, operator: Streamed, count: int) -> tuple[Modes, np.ndarray]:
    """Return up to ``count`` POD modes by block Krylov iteration, and their relative errors.

    The modes are not normalised. An error is the distance of a mode's field from that of the whole
    model's POD. Among the close eigenvalues of noise, that POD is the sketch's own. So an error is
    also at most the distance from the modes of half as many refinements.
    """
    model, size = SketchModel.of_sketch(operator), block_size(count)
    noise = np.random.default_rng(0).normal(size=(size, record.sampling.length))
    block, history = np.concatenate([_leading(model.whole, size), noise])[:size], list[Modes]()
    while len(history) < 2 * MOST_REFINEMENTS:
        if model.refinements == MOST_REFINEMENTS:
            model = SketchModel.of_sketch(operator)
        model = model.extended(block)
        block = model.exact.leading(size)
        c = block[:count]
        modes = model.project(replace(Modes.empty(np.zeros(len(c)), 0, record.sampling), a=c, c=c))
        ahead = _leading(model.whole, len(c))
        errors = field_errors(modes, replace(modes, a=ahead, b=model.whole(ahead), c=ahead))
        if history and len(earlier := history[(len(history) - 1) // 2]) == len(modes):
            errors = np.minimum(errors, field_errors(modes, earlier))
        history.append(modes)
        if errors.max(initial=0) < FIELD_TOL:
            break
    return modes, errors


def _leading(model: Factored, count: int) -> np.ndarray:
    """Return what ``model.leading`` does, several times as fast but with half the digits."""
    factor = model.factor
    patterns = Dense(factor @ factor.conj().T).leading(min(count, len(factor)))
    rows = patterns @ factor.conj()
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(EMPTY**2)

"""The coefficients for fixed patterns: filter, restore events, and improve the newest values."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.coefficients import continuation
from rvmd_dask.solver.coefficients.events import Events, find_events
from rvmd_dask.solver.coefficients.shared_filters import SharedFilter, shared_filters
from rvmd_dask.solver.problem.filters import decay_time, reaches_zero
from rvmd_dask.solver.problem.modes import Modes, projections_of
from rvmd_dask.solver.problem.objective import coupled_fit
from rvmd_dask.solver.problem.penalty import Linear, Penalty
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.settings import Settings

# The squared residual, relative to the right-hand side: of the fit, and of a change to its end.
_CG_TOLERANCE, _END_TOLERANCE = 1e-16, 1e-12
_LONGEST_MEMORY = 64  # steps of a filter's decay time; an autoregression sees no further ahead


@dataclass(frozen=True)
class Coefficients:
    """The DCT coefficients ``c_hat`` (K, N) of the modes' coefficients.

    ``offset`` (K,) is the mean of each oscillation, which centring took from the data and which is
    therefore missing from its coefficient. ``let_in`` (K, T) is the variance of the noise that came
    back with the events, or None if there were none.
    """

    c_hat: np.ndarray
    offset: np.ndarray
    let_in: np.ndarray | None


@dataclass(frozen=True)
class FilterBank:
    """The ``filters`` of K modes, which turn any snapshots' projections into coefficients."""

    filters: list[SharedFilter]
    free_ends: bool
    adapts: bool
    span: float = 0  # of the record, in steps, if the bank is to filter excerpts of it

    @classmethod
    def of(
        cls, sampling: Sampling, modes: Modes, overlap: np.ndarray, settings: Settings
    ) -> "FilterBank":
        """Return the filters of ``modes``, whose φ have the inner products ``overlap`` (K, K).

        Unless the user chose the filter, the bank ``adapts``: it restores events, and continues the
        end. The modes' a, b and ĉ are not used.
        """
        filters = shared_filters(sampling, modes, overlap, settings.tie_pairs)
        return cls(filters, settings.free_ends, settings.has_own_filters)

    def at_step(self, ratio: float) -> "FilterBank":
        """Return the same filters for a time step that is ``ratio`` times as long."""
        filters = [
            replace(each, centre=each.centre * ratio, alpha=each.alpha / ratio**2)
            for each in self.filters
        ]
        return replace(self, filters=filters)

    def fit(
        self, sampling: Sampling, b: np.ndarray, overlap: np.ndarray, offset: np.ndarray | None
    ) -> Coefficients:
        """Return the coefficients of snapshots whose inner products with the φ are ``b`` (K, T).

        ``overlap`` is as in ``coupled_fit``. ``offset`` (K,) is that of the modes' own record, or
        None to find it, which suits only data that is centred.
        """
        if not self.filters:
            c_hat = np.zeros((len(b), len(sampling.frequencies)), b.dtype)
            return Coefficients(c_hat, c_hat[:, 0], None)
        # From here on, the φ of each filter are orthonormal.
        to_modes = np.hstack([each.to_modes for each in self.filters])
        of_modes, overlap = overlap, to_modes.T @ overlap @ to_modes.conj()
        b, start, let_in = to_modes.conj().T @ b, None, None
        solve = self._solver(sampling, overlap)
        if offset is None:
            # A slow mode can hold the mean itself.
            is_fast = [not reaches_zero(each.centre, each.alpha) for each in self.filters]
            lacks_mean = np.repeat(is_fast, [each.rank for each in self.filters])
            start = solve(b, is_centred=lacks_mean)
            mean = start @ sampling.adjoint(sampling.sqrt_weights) / sampling.weights.sum()
            offset = to_modes @ (lacks_mean * mean)
        if offset.any():
            shift = (of_modes.conj() @ offset) @ to_modes.conj()  # (n,), or (T, n) with gaps
            b += np.atleast_2d(shift).T * sampling.sqrt_weights
        c_hat = solve(b, start=start)
        del solve, start
        if self.adapts:
            b -= projections_of(sampling.observe(c_hat), overlap)
            events = find_events(sampling, b, overlap, self.filters, self._rows)
            if self.free_ends:
                self._continue_the_end(sampling, b, overlap, c_hat, events)
            if events:
                c_hat += events.c_hat
                let_in = abs(to_modes) ** 2 @ events.variance
        del b
        c_hat = self._as_modes(sampling, c_hat)
        steps = sampling.basis.length  # a constant is the first DCT coefficient of each run
        c_hat[:, ::steps] -= offset[:, None] * np.sqrt(steps)
        return Coefficients(c_hat, offset, let_in)

    def _continue_the_end(
        self,
        sampling: Sampling,
        residual: np.ndarray,
        overlap: np.ndarray,
        c_hat: np.ndarray,
        events: Events | None,
    ) -> None:
        """Improve the newest values of the wide filters in ``c_hat``, in place.

        ``residual`` (n, T) is what ``c_hat`` leaves of b. It still holds the ``events``.
        """
        longest = min(_LONGEST_MEMORY, sampling.span / continuation.DECAY_TIMES / 8)
        memories = np.array([decay_time(each.alpha) for each in self.filters])
        is_wide = memories <= longest
        if not is_wide.any():
            return
        wide = replace(
            self, filters=list(itertools.compress(self.filters, is_wide)), span=sampling.span
        )
        groups = np.repeat(np.arange(len(is_wide)), [each.rank for each in self.filters])
        rows = np.flatnonzero(is_wide[groups])
        if overlap.ndim == 3:
            overlap = np.average(overlap, 0, sampling.weights.ravel())
        overlap, c = overlap[np.ix_(rows, rows)], sampling.to_grid(c_hat[rows])

        def filtering(series: np.ndarray) -> np.ndarray:
            even = continuation.even_sampling(series)
            solve = wide._solver(even, overlap)
            return even.to_grid(solve(series.reshape(len(rows), -1), tolerance=_END_TOLERANCE))

        seen = continuation.seen_steps(sampling)
        series = np.tensordot(overlap.conj(), c, 1) + sampling.on_grid(residual[rows])
        model = continuation.Continuation.fit(series, seen, overlap)
        restored = sampling.to_grid(events.c_hat[rows]) if events else None
        newest = continuation.NewestValues(model, filtering, memories[is_wide].max(), groups[rows])
        if newest.improve(c, seen, restored):
            c_hat[rows] = sampling.from_grid(c)

    @property
    def _rows(self) -> list[slice]:
        """Return the place of each filter's orthonormal patterns among those of all."""
        ends = np.cumsum([0, *(each.rank for each in self.filters)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def _solver(self, sampling: Sampling, overlap: np.ndarray) -> Callable[..., np.ndarray]:
        """Return ``coupled_fit`` as a function of b, with each filter as its own preconditioner."""
        penalties = [
            Penalty.of_coefficients(sampling, each.centre, each.alpha, self.free_ends, self.span)
            for each in self.filters
        ]
        return functools.partial(
            coupled_fit,
            sampling,
            overlap=overlap,
            penalty=self._blockwise(penalties),
            precondition=self._blockwise([each.inverse(sampling.coverage) for each in penalties]),
            tolerance=_CG_TOLERANCE,
        )

    def _blockwise(self, maps: Sequence[Linear]) -> Linear:
        """Return the map that applies each of the ``maps`` to its own filter's rows."""
        places = self._rows

        def apply(rows: np.ndarray) -> np.ndarray:
            image = np.empty_like(rows)
            for place, each in zip(places, maps, strict=True):
                image[place] = each(rows[place])
            return image

        return apply

    def _as_modes(self, sampling: Sampling, c_hat: np.ndarray) -> np.ndarray:
        """Convert the ĉ along the orthonormal patterns into those of the K modes."""
        found = np.zeros((len(self.filters[0].to_modes), c_hat.shape[1]), c_hat.dtype)
        for place, each in zip(self._rows, self.filters, strict=True):
            found[each.members] = each.split(sampling, c_hat[place])
        return found

"""The coefficients for fixed patterns: filter with exact ends, and then restore the events."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.coefficients.events import find_events
from rvmd_dask.solver.coefficients.shared_filters import SharedFilter, shared_filters
from rvmd_dask.solver.problem.filters import reaches_zero
from rvmd_dask.solver.problem.modes import Modes, projections_of
from rvmd_dask.solver.problem.objective import coupled_fit
from rvmd_dask.solver.problem.penalty import Linear, Penalty
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.settings import Settings

_CG_TOLERANCE = 1e-16  # the squared residual, relative to the right-hand side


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
    restores_events: bool

    @classmethod
    def of(
        cls, sampling: Sampling, modes: Modes, overlap: np.ndarray, settings: Settings
    ) -> "FilterBank":
        """Return the filters of ``modes``, whose φ have the inner products ``overlap`` (K, K).

        Events are restored unless the user chose the filter. The modes' a, b and ĉ are not used.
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
        if self.restores_events:
            b -= projections_of(sampling.observe(c_hat), overlap)
            if events := find_events(sampling, b, overlap, self.filters, self._rows):
                c_hat += events.c_hat
                let_in = abs(to_modes) ** 2 @ events.variance
        del b
        c_hat = self._as_modes(sampling, c_hat)
        steps = sampling.basis.length  # a constant is the first DCT coefficient of each run
        c_hat[:, ::steps] -= offset[:, None] * np.sqrt(steps)
        return Coefficients(c_hat, offset, let_in)

    @property
    def _rows(self) -> list[slice]:
        """Return the place of each filter's orthonormal patterns among those of all."""
        ends = np.cumsum([0, *(each.rank for each in self.filters)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def _solver(self, sampling: Sampling, overlap: np.ndarray) -> Callable[..., np.ndarray]:
        """Return ``coupled_fit`` as a function of b, with each filter as its own preconditioner."""
        penalties = [
            Penalty.of_coefficients(sampling, each.centre, each.alpha, self.free_ends)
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

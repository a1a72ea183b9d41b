"""A vector autoregression, which continues n series together."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power

# The most regressors, and the most recent steps that are fitted. They bound the time of a fit.
_MOST_REGRESSORS, _MOST_STEPS = 256, 8192
_STEPS_PER_REGRESSOR = 4  # at least
_RIDGE = 1e-10  # of each series' variance, since series without noise have dependent lags


@dataclass(frozen=True)
class Autoregression:
    """The model x_t = Σ_j A_j x_{t−j} + e_t, whose ``weights`` (n, p n) are A_p, …, A_1.

    ``optimism`` is the squared error on new data over that on the fitted data (Akaike's FPE).
    Any ``damping`` holds two factors, (p n, r) and (r, p n), of a change to the lags at each step.
    """

    weights: np.ndarray
    optimism: float = 1.0
    damping: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def fit(cls, series: np.ndarray, seen: np.ndarray) -> Self:
        """Fit ``series`` (n, n_runs, N) by least squares. It is interpolated where not ``seen``.

        The order p minimises the corrected Akaike criterion. It stays below the longest stretch
        without a gap, since a longer model would learn from the interpolation.

        A forecast also passes through the seasons that were never seen, and a model that was not
        fitted there can run away. So the d-th step of a gap counts too, with the weight 1/(1 + d).

        References
        ----------
        C. M. Hurvich and C.-L. Tsai, "A corrected Akaike information criterion for vector
        autoregressive model selection", Journal of Time Series Analysis 14, 271–279 (1993).
        """
        n, length = len(series), seen.shape[1]
        room = min(_MOST_REGRESSORS, seen.sum() // _STEPS_PER_REGRESSOR) // n
        most = max(1, min(room, length // _STEPS_PER_REGRESSOR, _streaks(seen).max() - 1))
        depth = _streaks(~seen)
        is_fitted = depth[:, most:] <= most
        steps, runs = (each[-_MOST_STEPS:] for each in np.nonzero(is_fitted.T))
        depth = depth[runs, steps + most]
        known = np.count_nonzero(depth == 0)
        orders = np.arange(min(most, (known - n - 2) // n) + 1)
        if len(orders) < 2:
            return cls(np.zeros((n, 0)))
        # Each row holds the lags 1, 2, … and then the present. So one Cholesky factor has the
        # regressions of all orders.
        lags = np.r_[np.arange(most)[::-1], most]
        table = np.moveaxis(series, 0, -1)[runs[:, None], steps[:, None] + lags]
        table /= np.sqrt(1 + depth[:, None, None])
        size = np.sqrt(power(table[:, -1]).mean(axis=0)) + EMPTY**2
        table = table.reshape(len(steps), -1)
        gram = table.T @ table.conj() / np.outer(*[np.tile(size, most + 1)] * 2)
        ridge = _RIDGE * max(len(steps), gram.diagonal().real.max())
        factor = np.linalg.cholesky(gram + ridge * np.eye(len(gram)))
        blocks = factor[-n:].reshape(n, most + 1, n).swapaxes(0, 1)
        left = np.cumsum((blocks @ blocks.conj().swapaxes(1, 2))[::-1], axis=0)[::-1]
        cost = 2 * orders * n * n / (known - orders * n - n - 1)
        count = n * int(np.argmin(np.linalg.slogdet(left[orders])[1] + cost))
        if not count:
            return cls(np.zeros((n, 0)))
        lower = factor[:count, :count]
        weights = scipy.linalg.solve_triangular(lower, factor[-n:, :count].T, "T", lower=True).T
        weights = size[:, None, None] * weights.reshape(n, -1, n)[:, ::-1] / size
        return cls(weights.reshape(n, -1), (known + count) / (known - count))

    @property
    def order(self) -> int:
        return self.weights.shape[1] // len(self.weights)

    def bounded(self) -> Self:
        """Return the model with each root that would grow moved onto the unit circle.

        The other roots stay. In the Schur form of the companion matrix, that scales a few columns.
        """
        n, count = self.weights.shape
        if not count:
            return self
        companion = np.vstack([np.eye(count)[n:], self.weights])
        # With sort="ouc", SciPy 1.14 would ignore the imaginary parts of a real matrix's roots.
        form, vectors, growing = scipy.linalg.schur(
            companion, sort=lambda root, imaginary=0.0: abs(root + 1j * imaginary) > 1
        )
        form, vectors = form[:growing, :growing], vectors[:, :growing]
        if not growing:
            return self
        roots = form if np.iscomplexobj(form) else scipy.linalg.rsf2csf(form, np.eye(growing))[0]
        change = form * (1 / abs(roots.diagonal()) - 1)
        return replace(self, damping=(vectors.conj(), (vectors @ change).T))

    def continued(self, past: np.ndarray, steps: int) -> np.ndarray:
        """Return the next ``steps`` values (n, m, steps) of m records, ``past`` (n, m, p)."""
        n, records, order = past.shape
        values = np.zeros((records, order + steps, n), np.result_type(past, self.weights))
        values[:, :order] = np.moveaxis(past, 0, -1)
        found = np.zeros_like(values[:, order:])
        for step in range(steps if order else 0):
            lags = values[:, step : step + order].reshape(records, order * n)
            values[:, step + order] = lags @ self.weights.T
            if self.damping:
                change = lags @ self.damping[0] @ self.damping[1]
                values[:, step + 1 : step + 1 + order] += change.reshape(records, order, n)
            found[:, step] = values[:, step + order]
        return np.moveaxis(found, -1, 0)


def _streaks(mask: np.ndarray) -> np.ndarray:
    """Return for how many steps (n_runs, N) the ``mask`` has been true, up to and at each step."""
    steps = np.arange(mask.shape[1])
    return np.asarray(steps - np.maximum.accumulate(np.where(mask, -1, steps), axis=1))

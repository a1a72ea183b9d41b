"""The temporal basis that fills gaps in space, and its update after each read of the data.

The engine fills a point by ridge regression of its observed values on a constant and these series.
They are the detected oscillations of a low-rank model of the data, and the POD of what those leave.
A *model* is an array (n, T) of series, each with the energy that it has in the data.
See "Filling gaps in space" in docs/explanation/streaming.md.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from rvmd_dask.solver import initial_modes
from rvmd_dask.solver.optimisation.sketch_model import modelled
from rvmd_dask.solver.problem.objective import EMPTY, coupled_fit
from rvmd_dask.solver.problem.operators import Factored, Product, inner, power
from rvmd_dask.solver.problem.record import Record, spectrum_of
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.settings import Settings

_NOISE_FLOOR = 1e-6  # of the fluctuation energy: keeps the fits of data without noise well posed
_SMOOTHING = 3  # bins, over which a series' periodogram stands for its spectrum
_SPECTRUM_FLOOR = 1e-3  # of a flat spectrum: what a series may gain where it has had nothing
_OVERSAMPLING, _ITERATIONS = 8, 4  # of the subspace iteration
_CG_TOLERANCE = 1e-12  # of the squared residual
_COVERED = 0.9  # of a mode's coefficient, if the series are to fill it as well as its own would


@dataclass(frozen=True, eq=False)
class Filling:
    """The regressors that fill gaps. Checkpoints store the names of the fields.

    ``series`` (n, T) are rows like a mode's c, without the snapshots' weights, of unit variance.
    ``energies`` (n,) are theirs in the data, and ``noise`` is the energy that they leave.
    ``rival`` is the energy of the strongest pattern that is left out, and ``unfilled`` is that
    over the energy of the background's strongest pattern.
    """

    series: np.ndarray
    energies: np.ndarray
    noise: float
    rival: float
    unfilled: float = 1.0

    @classmethod
    def by_means(cls, length: int) -> Self:
        """Return the filling without any series, which gives each point its mean."""
        return cls(np.zeros((0, length)), np.zeros(0), 1.0, 1.0)

    @property
    def ridge(self) -> np.ndarray:
        """Return each series' ridge parameter (n,), which makes a fit the posterior mean."""
        return self.noise / self.energies

    def power_correction(self, seen_share: float) -> float:
        """Return (1 − g u)², the factor that undoes what a peak has gained on its background.

        g = 1 − ``seen_share`` is the share of gaps, and u is ``unfilled``. Filling restores a mode
        fully, but the background under it only as far as that has strong patterns.
        """
        return (1 - (1 - seen_share) * self.unfilled) ** 2 if len(self.series) else 1.0


@dataclass(frozen=True)
class RegressionSums:
    """The sums over the points that one read makes of their regression coefficients φ.

    There are n + 1 regressors, and the first is the constant.
    """

    overlap: np.ndarray  # (n + 1, n + 1): the inner products of the φ, over all points
    seen_overlap: np.ndarray  # (T, n + 1, n + 1): the same over the points that a snapshot has
    b: np.ndarray  # (n + 1, T): the inner product of each φ with those observed values
    unfitted: float  # the energy of the regression's residual


def next_filling(
    record: Record,
    before: Filling,
    evidence: RegressionSums | None,
    rank: int,
    most: int,
    seen_share: float,
) -> Filling:
    """Return the next filling, from a ``record`` whose gaps were filled with ``before``.

    It has ``rank`` series, or up to ``most`` if more modes than that are detected. ``evidence`` is
    None if the gaps were filled with the means. ``seen_share`` is the share of observed values.
    """
    sampling = record.sampling
    constant = sampling.constant[None]
    needs_the_mean = evidence is None and not record.is_centred
    product = modelled(record, constant if needs_the_mean else constant[:0]).operator
    if evidence is None:
        model, unfitted = constant[:0], 1 - inner(constant, product(constant)).item()
    else:
        model, unfitted = _refitted(sampling, before, evidence), evidence.unfitted
    known = np.concatenate([constant, before.series * sampling.sqrt_weights, model])
    more = _leading_beyond(product, known, rank + 1)
    unfitted = max(0, unfitted - power(more).sum())
    model = _project_out(np.concatenate([model, more]), constant)
    floor = _NOISE_FLOOR * (power(model).sum() + unfitted) + np.finfo(float).tiny

    c = _model_coefficients(record, _principal_rows(model, floor), most)
    rest = _principal_rows(_project_out(model, c), floor)
    kept = max(0, min(rank - len(c), len(rest) - 1))
    left_out = inner(rest[kept:], rest[kept:])
    noise = (unfitted + left_out.sum() + floor) / seen_share
    rival = left_out.max(initial=floor)
    unfilled = rival / inner(rest, rest).max(initial=floor)
    series, energies = _unit_variance(sampling, np.concatenate([c, rest[:kept]]))
    return Filling(series, energies, noise, rival, unfilled)


def with_weak_modes(record: Record, filling: Filling, most: int, seen_share: float) -> Filling:
    """Add the detected modes that the filling's series do not span, up to ``most`` series.

    Such modes stand out in the spectrum, but are too weak to be among the leading patterns.
    """
    sampling = record.sampling
    rows = filling.series * sampling.sqrt_weights * _rms(sampling, filling.energies)
    c = _detected_coefficients(record, most)
    outside = _project_out(c, rows)
    is_new = inner(outside, outside) > (1 - _COVERED) * inner(c, c)
    series, energies = _unit_variance(
        sampling, np.concatenate([c[is_new] / seen_share, rows])[:most]
    )
    return replace(filling, series=series, energies=energies)


def _unit_variance(sampling: Sampling, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert a model (n, T) into unweighted series (n, T) of unit variance, and energies (n,)."""
    energies, roots = inner(rows, rows), sampling.sqrt_weights
    series = np.divide(rows, roots, out=np.zeros_like(rows), where=roots > 0)
    return series / _rms(sampling, energies), energies


def _rms(sampling: Sampling, energies: np.ndarray) -> np.ndarray:
    """Return the root mean square (n, 1) over time of series with those ``energies`` (n,)."""
    return np.sqrt(energies / sampling.weights.sum())[:, None]


def _refitted(sampling: Sampling, filling: Filling, evidence: RegressionSums) -> np.ndarray:
    """Return the model (n, T) that fits the observed values best, for the φ of the last read.

    This is the temporal half of alternating least squares, with each series' smoothed spectrum S as
    a Gaussian prior: the penalty is proportional to 1 / S(f). So a snapshot with few values follows
    its neighbours. Filling and projecting again would only creep towards this.
    """
    if not len(filling.series):
        return filling.series
    periodograms = power(sampling.adjoint(filling.series * sampling.sqrt_weights))
    spectra = sampling.by_run(periodograms).mean(axis=1)
    spectra = np.tile(scipy.ndimage.gaussian_filter1d(spectra, _SMOOTHING), sampling.runs)
    spectra = spectra / spectra.mean(axis=1, keepdims=True) + _SPECTRUM_FLOOR
    # Where points are hidden, a pattern that is left out can pass for one that is kept.
    cost = filling.rival / sampling.weights.sum() / spectra
    b = (evidence.b[1:] - evidence.seen_overlap[:, 0, 1:].T) * sampling.sqrt_weights
    overlap = evidence.seen_overlap[:, 1:, 1:]
    # The preconditioner is exact for a complete sampling: one (K, K) system per frequency.
    mean_overlap = np.average(overlap.conj(), 0, sampling.weights.ravel())
    inverses = np.linalg.inv(mean_overlap + cost.T[..., None] * np.eye(len(b)))
    c_hat = coupled_fit(
        sampling,
        b,
        overlap,
        lambda rows: cost * rows,
        lambda rows: np.einsum("fik,kf->if", inverses, rows),
        _CG_TOLERANCE,
    )
    return _gram_factor(evidence.overlap[1:, 1:].conj()) @ sampling.observe(c_hat)


def _model_coefficients(record: Record, model: np.ndarray, most: int) -> np.ndarray:
    """Return the coefficients (≤ ``most``, T) of the modes that are detected in the ``model``.

    A few points have fewer patterns than oscillations, and only a series for each oscillation can
    bridge a long gap.
    """
    if not len(model):
        return model
    size, sampling = np.linalg.norm(model), record.sampling
    operator = Factored(model.conj() / size)
    spectrum = operator.gather(lambda left, right: spectrum_of(sampling, left, right))
    return (
        _detected_coefficients(Record(operator, sampling, spectrum, record.is_complex, True), most)
        * size
    )


def _detected_coefficients(record: Record, most: int) -> np.ndarray:
    """Return the centred c (≤ ``most``, T) of the strongest detected modes."""
    guesses = initial_modes.select_guesses(record, Settings(most, 0))
    c = np.concatenate([np.zeros((0, record.sampling.length)), *(guess.c for guess in guesses)])
    return _project_out(c, record.sampling.sqrt_weights[None])


def _project_out(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return ``rows`` (n, T) less their projection on the span of the ``others`` (k, T)."""
    sizes = np.linalg.norm(others, axis=1)
    if not sizes.any():
        return rows
    basis = scipy.linalg.orth((others[sizes > 0] / sizes[sizes > 0, None]).T, rcond=1e-7)
    return rows - (rows @ basis.conj()) @ basis.T


def _principal_rows(rows: np.ndarray, least: float) -> np.ndarray:
    """Return the principal components (≤ n, T) of ``rows``, by falling energy above ``least``."""
    values, vectors = np.linalg.eigh(rows @ rows.conj().T)
    return vectors[:, values > least].conj().T[::-1] @ rows


def _leading_beyond(product: Product, known: np.ndarray, count: int) -> np.ndarray:
    """Return the model (≤ ``count``, T) of the data's strongest series beyond ``known`` (k, T).

    Its rows are √λ v for the leading eigenpairs of G in the complement of the known rows, by
    randomised subspace iteration and a Rayleigh-Ritz step.
    """
    length = known.shape[1]
    rows = np.random.default_rng(0).normal(size=(min(count + _OVERSAMPLING, length), length))
    for _ in range(_ITERATIONS):
        rows = _project_out(rows, known)
        rows = _principal_rows(rows, EMPTY * power(rows).sum())
        basis = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        rows = product(basis)
    return (_gram_factor(rows @ basis.conj().T) @ basis)[::-1][:count]


def _gram_factor(gram: np.ndarray) -> np.ndarray:
    """Return F = Λ^½ Vᴴ, so that Fᴴ F is ``gram`` (n, n). Its rows come by rising eigenvalue."""
    values, vectors = np.linalg.eigh(gram)
    return (vectors * np.sqrt(values.clip(0))).conj().T

"""The series on which each point is fitted to fill its gaps, and how they improve with each read.

They are the modes of a model of the data with few patterns, and what those modes leave of it.
Energies are shares of the data's.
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

_NOISE_FLOOR = 1e-6  # of the fluctuation: keeps the fits of data without noise well posed
_SMOOTHING = 3  # bins, over which a series' periodogram stands for its spectrum
_SPECTRUM_FLOOR = 1e-3  # of a flat spectrum: what a series may gain where it has had nothing
_OVERSAMPLING, _ITERATIONS = 8, 4  # of the subspace iteration
_CG_TOLERANCE = 1e-12  # of the squared residual
_COVERED = 0.9  # of a mode's coefficient, if the series are to fill it as well as its own would


@dataclass(frozen=True, eq=False)
class Filling:
    """``series`` are rows like a mode's c, without the snapshots' weights, and of unit variance.

    The ``ridge`` of each is the ``noise`` over its energy, which makes the fit a point's expected
    value. ``rival`` is the energy of the strongest pattern that is left out, and ``unfilled`` that
    over the energy of the background's strongest.
    """

    series: np.ndarray
    energies: np.ndarray
    noise: float
    rival: float
    unfilled: float = 1.0

    @classmethod
    def by_means(cls, length: int) -> Self:
        return cls(np.zeros((0, length)), np.zeros(0), 1.0, 1.0)

    @property
    def ridge(self) -> np.ndarray:
        return self.noise / self.energies

    def power_correction(self, seen_share: float) -> float:
        """A mode gets back all that the gaps took, and the background under it only as far as it
        has patterns that stand out. By so much a peak has gained on the background."""
        return (1 - (1 - seen_share) * self.unfilled) ** 2 if len(self.series) else 1.0


@dataclass(frozen=True)
class Evidence:
    """What the real values say of the points' fits φ. The constant is the first series."""

    overlap: np.ndarray  # of the φ, over all points
    seen_overlap: np.ndarray  # the same for each snapshot, over the points that it has
    b: np.ndarray  # the inner product of each φ with those values
    unfitted: float


def improved(
    record: Record,
    before: Filling,
    evidence: Evidence | None,
    rank: int,
    most: int,
    seen_share: float,
) -> Filling:
    """From data that was filled with ``before``. It has ``rank`` series, or up to ``most`` if
    there are more modes than that."""
    sampling = record.sampling
    constant = sampling.constant[None]
    needs_the_mean = evidence is None and not record.is_centred
    product = modelled(record, constant[: int(needs_the_mean)]).operator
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
    return Filling(
        *_unit_variance(sampling, np.concatenate([c, rest[:kept]])), noise, rival, unfilled
    )


def completed(record: Record, filling: Filling, most: int, seen_share: float) -> Filling:
    """With the modes that stand out in the data, and are too weak to be among its patterns."""
    sampling = record.sampling
    rows = filling.series * sampling.sqrt_weights * _rms(sampling, filling.energies)
    c = _detected_coefficients(record, most)
    is_new = inner(*[_project_out(c, rows)] * 2) > (1 - _COVERED) * inner(c, c)
    series, energies = _unit_variance(
        sampling, np.concatenate([c[is_new] / seen_share, rows])[:most]
    )
    return replace(filling, series=series, energies=energies)


def _unit_variance(sampling: Sampling, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    energies, roots = inner(rows, rows), sampling.sqrt_weights
    series = np.divide(rows, roots, out=np.zeros_like(rows), where=roots > 0)
    return series / _rms(sampling, energies), energies


def _rms(sampling: Sampling, energies: np.ndarray) -> np.ndarray:
    return np.sqrt(energies / sampling.weights.sum())[:, None]


def _refitted(sampling: Sampling, filling: Filling, evidence: Evidence) -> np.ndarray:
    """The rows of a model whose series fit the values that each snapshot has, and follow their
    own spectra where it has few. Filling and projecting again would only creep towards that."""
    if not len(filling.series):
        return filling.series
    spectra = sampling.by_run(power(sampling.adjoint(filling.series * sampling.sqrt_weights))).mean(
        axis=1
    )
    spectra = np.tile(scipy.ndimage.gaussian_filter1d(spectra, _SMOOTHING), sampling.runs)
    spectra = spectra / spectra.mean(axis=1, keepdims=True) + _SPECTRUM_FLOOR
    # Where points are hidden, a pattern that is left out can pass for one that is kept.
    cost = filling.rival / sampling.weights.sum() / spectra
    b = (evidence.b[1:] - evidence.seen_overlap[:, 0, 1:].T) * sampling.sqrt_weights
    c_hat = coupled_fit(
        sampling, b, evidence.seen_overlap[:, 1:, 1:], cost, tolerance=_CG_TOLERANCE
    )
    return _gram_factor(evidence.overlap[1:, 1:].conj()) @ sampling.observe(c_hat)


def _model_coefficients(record: Record, model: np.ndarray, most: int) -> np.ndarray:
    """Of the model's modes. A few points have fewer patterns than oscillations, and only a series
    for each of those can bridge a long gap."""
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
    """The centred c of the strongest modes."""
    guesses = initial_modes.chosen_seeds(record, Settings(most, 0))
    c = np.concatenate([np.zeros((0, record.sampling.length)), *(guess.c for guess in guesses)])
    return _project_out(c, record.sampling.sqrt_weights[None])


def _project_out(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """What lies outside the span of the ``others``."""
    sizes = np.linalg.norm(others, axis=1)
    if not sizes.any():
        return rows
    basis = scipy.linalg.orth((others[sizes > 0] / sizes[sizes > 0, None]).T, rcond=1e-7)
    return rows - (rows @ basis.conj()) @ basis.T


def _principal_rows(rows: np.ndarray, least: float) -> np.ndarray:
    """Orthogonal rows of the same model, by falling energy down to ``least``."""
    values, vectors = np.linalg.eigh(rows @ rows.conj().T)
    return vectors[:, values > least].conj().T[::-1] @ rows


def _leading_beyond(product: Product, known: np.ndarray, count: int) -> np.ndarray:
    """The data's strongest series outside the ``known`` ones, each as large as its energy."""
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

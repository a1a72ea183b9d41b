"""Steady tones, fitted by least squares. They are all that may be subtracted before a test."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rvmd_dask.solver.detection.thresholds import STEADY_SHARE
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.sampling import Sampling

_STEPS = 8  # of the secant method, at most
_STEP_TOLERANCE = 1e-3  # bins
_AT_ONCE = 2**13  # snapshots, whose basis stays in the cache


@dataclass(frozen=True)
class Tone:
    """A sinusoid, with an amplitude and a phase of its own in each row and run.

    ``frequency`` is in cycles per step, and has a sign if the data is complex. ``amplitudes``
    (n_runs, n_rows, n_waves) multiply the ``sinusoids``. ``energy`` (n_runs,) is what the tone
    explains under the fit's weights.
    """

    frequency: float
    amplitudes: np.ndarray
    energy: np.ndarray
    curvature: float = 0.0  # −½ d²energy / df², as observed
    information: float = 0.0  # its Gauss-Newton value, which holds for a perfectly steady tone

    def along(self, patterns: np.ndarray) -> "Tone":
        """Return the tone along the columns of ``patterns`` (n_rows, n)."""
        return replace(self, amplitudes=patterns.conj().T @ self.amplitudes)

    def times(self, factor: complex) -> "Tone":
        """Return the tone with its complex amplitudes multiplied by a ``factor``."""
        if np.iscomplexobj(self.amplitudes):
            return replace(self, amplitudes=factor * self.amplitudes)
        # a cos + b sin = Re (a − i b) exp(2πi f t)
        turn = [[factor.real, -factor.imag], [factor.imag, factor.real]]
        return replace(self, amplitudes=self.amplitudes @ turn)

    def energy_at(self, sampling: Sampling) -> float:
        """Return the energy of the ``rows``, without making them."""
        waves = sinusoids(sampling, self.frequency, np.iscomplexobj(self.amplitudes))
        gram = (waves * sampling.weights[:, None]) @ waves.conj().T
        return float(np.vdot(self.amplitudes, self.amplitudes @ gram).real)

    def rows(self, sampling: Sampling) -> np.ndarray:
        """Return the tone at the snapshots, with the shape (n_rows, T)."""
        basis = sinusoids(sampling, self.frequency, np.iscomplexobj(self.amplitudes))
        rows = _rows_from_runs(self.amplitudes @ basis)
        rows *= sampling.sqrt_weights
        return rows


def sinusoids(sampling: Sampling, frequency: float, is_complex: bool) -> np.ndarray:
    """Return exp(2πi f t) at one run's n snapshots, as (1, n), or its cosine and sine as (2, n)."""
    exponent, positions = 2j * np.pi * frequency, sampling.positions
    if sampling.is_on_steps:
        # With t = size × i + j, products of two short tables are ten times as fast as exp.
        size = math.isqrt(positions[-1]) + 1
        coarse, fine = np.exp(exponent * np.outer([size, 1], np.arange(size)))
        values = np.outer(coarse, fine).ravel()
        has_gaps = len(positions) != positions[-1] + 1
        values = values[positions] if has_gaps else values[: len(positions)]
    else:
        values = np.exp(exponent * positions)
    return values[None] if is_complex else np.array([values.real, values.imag])


def fit_tone(
    sampling: Sampling,
    rows: np.ndarray,
    frequency: float,
    taper: np.ndarray | float = 1.0,
    is_fixed: bool = False,
) -> Tone:
    """Fit the tone nearest to ``frequency``, beside a straight line, to ``rows`` (n_rows, T).

    It minimises Σ taper · (rows − line − tone)², where ``taper`` is (n_runs, T / n_runs). The
    amplitudes are linear and are eliminated (variable projection). The frequency, in cycles per
    step, is found by the secant method, which begins with a Gauss-Newton step, unless it
    ``is_fixed``.
    """
    is_complex, span = np.iscomplexobj(rows), sampling.span
    time = _centred_time(sampling)
    values, weights = sampling.by_run(rows).swapaxes(0, 1), sampling.weights * taper
    roots, count = np.sqrt(sampling.weights) * taper, 1 if is_complex else 2
    # The basis is 1 and t (``line``), the sinusoids (with those, ``both``), and t × the sinusoids.
    line, both, slopes = np.s_[:2], np.s_[: 2 + count], np.s_[2 + count :]
    step = before = 0.0
    for _ in range(_STEPS):
        frequency = frequency + step / span
        frequency = frequency if is_complex else min(abs(frequency), NYQUIST)
        gram, inner = _sums(
            values, weights, roots, time, sinusoids(sampling, frequency, is_complex)
        )
        inverse = np.linalg.pinv(gram[:, both, both], 1e-10, hermitian=True)
        fit, mixed = inner[..., both] @ inverse, gram[:, both, slopes]
        # The tone's derivative by its frequency, in bins, as a sum of the last rows of the basis.
        slope = 2 * np.pi * (1j * fit[..., 2:] if is_complex else fit[..., :1:-1] * [1, -1])
        score = np.vdot(slope, inner[..., slopes] - fit @ mixed).real
        unexplained = gram[:, slopes, slopes] - mixed.conj().swapaxes(1, 2) @ inverse @ mixed
        information = max(float(np.vdot(slope, slope @ unexplained).real), EMPTY**2)
        # Noise, and a tone that starts or stops, make the maximum blunter than a steady tone's.
        curvature = (before - score) / step if step else information
        curvature = float(np.clip(curvature, information / 10, information))
        step, before = float(np.clip(score / curvature, -0.25, 0.25)), score
        if is_fixed or abs(step) < _STEP_TOLERANCE:
            break
    alone = inner[..., line] @ np.linalg.pinv(gram[:, line, line], 1e-10, hermitian=True)
    energy = (fit * inner[..., both].conj()).sum(axis=2) - (alone * inner[..., line].conj()).sum(2)
    scale = span**2
    tone = Tone(frequency, fit[..., 2:], energy.real.sum(1), curvature * scale, information * scale)
    if is_fixed or is_complex or not sampling.is_on_steps or (NYQUIST - frequency) * span > 0.5:
        return tone
    # So near to its mirror image, the sine only lets the amplitude drift.
    standing = fit_tone(sampling, rows, NYQUIST, taper, is_fixed=True)
    return standing if standing.energy.sum() > STEADY_SHARE * tone.energy.sum() else tone


def _sums(
    values: np.ndarray, weights: np.ndarray, roots: np.ndarray, time: np.ndarray, waves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inner products of the basis of ``fit_tone`` with itself and with the ``values``.

    They are (n_runs, k, k) under the ``weights``, and (n_runs, n_rows, k) under the ``roots``, both
    of which are (n_runs, n). ``values`` is (n_runs, n_rows, n), and ``waves`` are the sinusoids.
    """
    gram = inner = np.zeros(())
    for part in (np.s_[..., i : i + _AT_ONCE] for i in range(0, len(time), _AT_ONCE)):
        t = time[part]
        basis = np.vstack([np.ones_like(t), t, waves[part], waves[part] * t])
        gram = gram + (basis * weights[:, None][part]) @ basis.conj().T
        inner = inner + values[part] @ (basis.conj() * roots[:, None][part]).swapaxes(1, 2)
    return gram, inner


def detrended(sampling: Sampling, rows: np.ndarray) -> np.ndarray:
    """Return ``rows`` (n_rows, T) less each run's straight line of least squares."""
    time = _centred_time(sampling)
    rest = sampling.by_run(rows).copy()
    for run, roots in enumerate(sampling.by_run(sampling.sqrt_weights)):
        basis = np.array([roots, roots * time])
        inverse = np.linalg.pinv(basis @ basis.T, 1e-10, hermitian=True)
        rest[:, run] -= rest[:, run] @ basis.T @ inverse @ basis
    return rest.reshape(rows.shape)


def _centred_time(sampling: Sampling) -> np.ndarray:
    """Return the times of one run's snapshots, less their mean, in units of the run's length."""
    return np.asarray((sampling.positions - sampling.positions.mean()) / sampling.span)


def _rows_from_runs(runs: np.ndarray) -> np.ndarray:
    """Rearrange (n_runs, n_rows, n) into (n_rows, T)."""
    return runs.swapaxes(0, 1).reshape(runs.shape[1], -1)

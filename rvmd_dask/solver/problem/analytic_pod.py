"""The complex POD of a band of frequencies, in which a travelling wave is a single pattern."""

import numpy as np
import scipy

from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power

LEADING_PATTERNS = 16  # enough to hold the few that stand out, for ``leading_subspace``


def analytic_spectrum(cosines: np.ndarray, sense: int = 1) -> np.ndarray:
    """Return the spectrum of a band's analytic signal, from its DCT coefficients (..., n).

    A DCT holds the record and its mirror image, in which every wave travels backwards. So the
    signal z(t) = Σ_k x_k exp(± iπ k t / N), with the sign of ``sense``, is cut to the record and
    transformed back. The result has the same shape and frequencies.
    """
    count = cosines.shape[-1]
    size = scipy.fft.next_fast_len(count + 2)
    forth, back = (scipy.fft.ifft, scipy.fft.fft)[::sense]
    shift = np.exp(0.5j * np.pi / size * sense * np.arange(count))  # to the middle of each step
    signal = forth(cosines * shift, 2 * size, norm="ortho")[..., :size]
    spectrum = back(signal, 2 * size, norm="ortho")[..., :count] / shift
    return spectrum if np.iscomplexobj(cosines) else spectrum * np.sqrt(2)


def leading_subspace(rows: np.ndarray, count: int) -> np.ndarray:
    """Return orthonormal columns (n_rows, ≤ ``count``) that span the strongest patterns.

    They approximate the leading left singular vectors of ``rows`` (n_rows, n), by randomised
    subspace iteration. Patterns that stand out converge in a few steps.
    """
    if len(rows) <= count:
        return np.eye(len(rows))
    series = np.random.default_rng(0).normal(size=(rows.shape[1], min(count, rows.shape[1])))
    for _ in range(2):
        span = np.linalg.qr(rows @ series)[0]
        series = (span.conj().T @ rows).conj().T
    return np.linalg.qr(rows @ series)[0]


def pod(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the falling eigenvalues (n_rows,) and the eigenvectors, as columns, of X Xᴴ.

    X is ``rows`` (n_rows, n). These are its POD energies, kept above zero, and patterns.
    """
    energies, patterns = np.linalg.eigh(rows @ rows.conj().T)
    return energies[::-1].clip(EMPTY**2), patterns[:, ::-1]


def subspace_overlap(left: np.ndarray, right: np.ndarray) -> float:
    """Return ‖leftᴴ right‖² for two sets of orthonormal columns, (n, i) and (n, k).

    This is the sum of the squared cosines of the principal angles, from 0 to min(i, k).
    """
    return float(power(left.conj().T @ right).sum())


def split_phases(pattern: np.ndarray) -> tuple[np.ndarray, float]:
    """Split a complex unit ``pattern`` (n,) into two orthonormal real ones (n, 2).

    They are the real and imaginary parts of p exp(−i arg(pᵀp) / 2), the major and minor axes of
    the ellipse that the pattern traces. Also returns the minor axis's share of the energy: 0 for
    a standing wave, and ½ for one that only travels.
    """
    turned = pattern * np.exp(-0.5j * np.angle(pattern @ pattern))
    parts = np.transpose([turned.real, turned.imag])
    shares = power(parts).sum(axis=0)
    return parts / np.sqrt(shares.clip(EMPTY**2)), float(shares[1])

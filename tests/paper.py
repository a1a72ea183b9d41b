"""A literal transcription of the paper's algorithm, which shares no code with the package.

It mirrors the record, takes the FFT, and keeps the residual itself.
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class Outcome:
    """The modes after the last sweep, and the frequencies, change and objective after each."""

    phi: np.ndarray  # (mode, point), by rising frequency
    coefficient: np.ndarray  # (time, mode)
    frequency: np.ndarray
    history: np.ndarray  # (sweep, mode)
    change: np.ndarray
    objective: np.ndarray


def rvmd(q, start, alpha, sweeps, weights=None, mirror=True, center=True, monitor=True):
    """Take ``sweeps`` sweeps of Liao et al. (2023), eqs. 30 to 32, from the frequencies ``start``.

    ``q`` is (point, time), and ``weights`` are the points'. Frequencies are in cycles per sample.
    ``monitor`` records the objective (eq. 18) and the change (eq. 42, without its squares).
    """
    points, length = q.shape
    w = np.ones(points) if weights is None else weights
    if center:
        q = q - q.mean(axis=1, keepdims=True)
    padding = length // 2 if mirror else 0
    if mirror:
        q = np.hstack([q[:, :padding][:, ::-1], q, q[:, padding:][:, ::-1]])
    n, is_real = q.shape[1], not np.iscomplexobj(q)
    forward, inverse = (np.fft.rfft, np.fft.irfft) if is_real else (np.fft.fft, np.fft.ifft)
    f = np.fft.rfftfreq(n) if is_real else np.abs(np.fft.fftfreq(n))
    # On the non-negative half, the two bins that have no mirror image count half.
    measure = np.where(is_real & ((f == 0) | np.isclose(f, 0.5)), 0.5, 1)

    residual = forward(q)
    total = w @ np.abs(residual) ** 2 @ measure
    count = len(start)
    phi, c = np.zeros((count, points), q.dtype), np.zeros((count, len(f)), complex)
    omega = np.array(start, float)
    impulse = forward(np.eye(1, n, padding + (length + 1) // 2 - 1)[0])
    history, change, objective = [], [], []
    for sweep in range(sweeps):
        before = phi.copy(), c.copy()
        for k in range(count):
            residual += np.outer(phi[k], c[k])
            projected = residual @ (measure * (c[k] if sweep else impulse).conj())
            phi[k] = projected.real if is_real else projected
            phi[k] /= np.sqrt(w @ np.abs(phi[k]) ** 2)
            c[k] = (w * phi[k].conj()) @ residual / (1 + 2 * alpha * (f - omega[k]) ** 2)
            omega[k] = np.average(f, weights=measure * np.abs(c[k]) ** 2)
            residual -= np.outer(phi[k], c[k])
        history.append(omega.copy())
        if monitor:
            penalty = 2 * alpha * (f - omega[:, None]) ** 2 * np.abs(c) ** 2
            objective.append((penalty.sum(axis=0) + w @ np.abs(residual) ** 2) @ measure / total)
            now, then = (p[:, :, None] * s[:, None, :] for p, s in ((phi, c), before))
            ratios = (w @ np.abs(now - then) ** 2 @ measure) / (
                w @ np.abs(then) ** 2 @ measure if sweep else 1
            )
            change.append(np.sqrt(ratios).sum())
    order = np.argsort(omega)
    coefficient = inverse(c, n)[order, padding : padding + length].T
    return Outcome(
        phi[order],
        coefficient,
        omega[order],
        np.array(history)[:, order],
        np.array(change),
        np.array(objective),
    )


def vmd(signal, start, alpha, sweeps):
    """Return the modes (K, T) and frequencies of Dragomiretskiy and Zosso's VMD, no dual ascent."""
    length = len(signal)
    spectrum, f = np.fft.rfft(np.r_[signal, signal[::-1]]), np.fft.rfftfreq(2 * length)
    modes, omega = np.zeros((len(start), len(f)), complex), np.array(start, float)
    for _ in range(sweeps):
        for k in range(len(start)):
            others = modes.sum(axis=0) - modes[k]
            modes[k] = (spectrum - others) / (1 + 2 * alpha * (f - omega[k]) ** 2)
            omega[k] = np.average(f, weights=np.abs(modes[k]) ** 2)
    return np.fft.irfft(modes)[:, :length], omega

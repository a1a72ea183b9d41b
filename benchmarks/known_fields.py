"""Seeded synthetic fields whose modes are known, and the test of whether one was found."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.signal
import xarray as xr

KINDS = ("close tones", "chirps", "bursts", "travelling waves", "weak tones")
NOISES = ("white", "red", "low-rank red")
SAMPLINGS = ("30% lost", "a gap of a tenth", "steps ±60%", "30 of every 100")
SNAPSHOTS, POINTS, ALPHA = 512, 120, 2000.0
BANDWIDTH = np.sqrt((2 * np.sqrt(2) - 2) / ALPHA)


@dataclass
class KnownField:
    kind: str
    values: np.ndarray  # (time, point)
    phi: np.ndarray  # (mode, point), unit rows
    frequency: np.ndarray
    above_noise: np.ndarray
    coefficient: np.ndarray  # (mode, time)

    @property
    def data(self) -> xr.DataArray:
        return xr.DataArray(self.values, dims=("time", "x"))

    def is_right_count(self, count: int) -> bool:
        return self.above_noise.sum() <= count <= len(self.phi)

    def energy_errors(self, modes: xr.Dataset) -> list[float]:
        """Per planted oscillation above the noise, against the best-matching modes near it."""
        errors = []
        for frequency in np.unique(self.frequency[self.above_noise]):
            planted = self.frequency == frequency
            true = np.sum((self.coefficient[planted].T @ self.phi[planted]) ** 2)
            near = np.abs(modes.frequency.values - frequency) < BANDWIDTH / 2
            match = np.linalg.norm(modes.phi.values[near] @ self.phi[planted].T, axis=1)
            found = modes.energy.values[near][np.argsort(-match)[: planted.sum()]].sum()
            errors.append(abs(found / true - 1))
        return errors

    def recovered(self, phi: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Whether 80% of each true φ lies in the span of the modes found near its frequency."""
        found = []
        for true_phi, true_frequency in zip(self.phi, self.frequency, strict=True):
            near = phi[np.abs(frequency - true_frequency) < BANDWIDTH / 2]
            fit = np.linalg.lstsq(near.T, true_phi, rcond=0.1)[0] @ near if len(near) else 0
            found.append(np.sum(np.square(fit)) > 0.8)
        return np.array(found)


def known_field(seed: int) -> KnownField:
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    centres = rng.choice(np.arange(0.04, 0.42, 0.05), rng.integers(3, 6), replace=False)
    centres += rng.uniform(-0.01, 0.01, len(centres))
    parts = [part for i, f in enumerate(centres) for part in _components(kind, i, f, rng)]
    frequency = np.array([f for f, _ in parts])
    coefficient = np.array([series for _, series in parts])
    phi = rng.normal(size=(len(parts), POINTS))
    phi /= np.linalg.norm(phi, axis=1, keepdims=True)

    noise = rng.normal(size=(SNAPSHOTS, POINTS))
    if seed // len(KINDS) % 2:
        noise = scipy.signal.lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], noise, axis=0)
    noise *= 10 ** rng.uniform(-2.5, -1)
    above = [_above_noise(f, series, noise) for f, series in parts]
    values = coefficient.T @ phi + noise
    return KnownField(kind, values, phi, frequency, np.array(above), coefficient)


def _components(kind, index, frequency, rng):
    t = np.arange(SNAPSHOTS)
    phase = 2 * np.pi * frequency * t + rng.uniform(0, 2 * np.pi)
    amplitude = rng.uniform(0.4, 1)
    if kind == "close tones" and index < 2:
        gap = rng.uniform(2, 6) / SNAPSHOTS
        neighbour = rng.uniform(0.4, 1) * np.cos(phase + 2 * np.pi * gap * t)
        return [(frequency, amplitude * np.cos(phase)), (frequency + gap, neighbour)]
    if kind == "travelling waves":
        return [(frequency, amplitude * np.cos(phase)), (frequency, amplitude * np.sin(phase))]
    if kind == "chirps":
        phase += np.pi * rng.uniform(-0.03, 0.03) / SNAPSHOTS * (t - SNAPSHOTS / 2) ** 2
    if kind == "bursts":
        amplitude *= np.exp(-(((t / SNAPSHOTS - rng.uniform(0.2, 0.8)) / 0.08) ** 2))
    if kind == "weak tones" and index >= 2:
        amplitude = 10 ** rng.uniform(-1.7, -0.7)
    return [(frequency, amplitude * np.cos(phase))]


def _above_noise(frequency, series, noise):
    """Whether, through its filter, a mode has 5 times the energy of the best fit to noise."""
    bins = np.arange(SNAPSHOTS) / (2 * SNAPSHOTS)
    root = (1 + 2 * ALPHA * (bins - frequency) ** 2) ** -0.5
    signal = np.linalg.norm(root * scipy.fft.dct(series, norm="ortho"))
    clutter = np.linalg.norm(root[:, None] * scipy.fft.dct(noise, norm="ortho", axis=0), 2)
    return signal**2 > 5 * clutter**2


def travelling_wave(times, frequency, phase=0.0, seed=0, points=60):
    """A wave of unit amplitude over (time, point), and the same with 10% noise."""
    rng = np.random.default_rng(seed)
    place = np.linspace(0, rng.uniform(1, 4), points)
    wave = np.cos(2 * np.pi * (frequency * np.asarray(times)[:, None] - place) + phase)
    return wave, wave + 0.1 * rng.normal(size=wave.shape)


def noise_field(seed: int) -> np.ndarray:
    """Nothing but background, of the kind ``NOISES[seed % 3]``, over (time, point)."""
    rng = np.random.default_rng(seed)
    kind, length = NOISES[seed % len(NOISES)], int(rng.integers(60, 1000))
    rank = int(rng.integers(1, 10)) if kind == "low-rank red" else POINTS
    memory = 0 if kind == "white" else rng.uniform(0.6, 0.98)
    series = scipy.signal.lfilter([1], [1, -memory], rng.normal(size=(length + 200, rank)), axis=0)
    if rank == POINTS:
        return series[200:]
    values = series[200:] @ rng.normal(size=(rank, POINTS))
    return values + rng.choice([0, 0.3]) * rng.normal(size=values.shape)


def sampled_times(kind: str, seed: int, span: int = 600) -> np.ndarray:
    rng, t = np.random.default_rng(seed), np.arange(span) * 1.0
    if kind == "steps ±60%":
        return np.cumsum(rng.uniform(0.4, 1.6, span))
    start = rng.uniform(0.2, 0.7) * span
    kept = {
        "30% lost": rng.random(span) > 0.3,
        "a gap of a tenth": (t < start) | (t >= start + span / 10),
        "30 of every 100": t % 100 < 30,
    }
    return t[kept[kind]]


def weak_in_turbulence(length, points, seed):
    """A line, a resonance and bursts, each with 1% to 3% of the energy, each in its own region.

    The rest is 200 red patterns, and white noise. Returns (length, points).
    """
    rng, t, x = np.random.default_rng(seed), np.arange(length), np.linspace(0, 1, points)

    def noise(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    def with_share(values, share):
        return values * np.sqrt(share) / np.linalg.norm(values)

    bursts = sum(np.exp(-(((t - at * length) / 40) ** 2)) for at in rng.uniform(0.1, 0.9, 4))
    resonance = scipy.signal.lfilter([1], [1, -np.exp(0.24 * np.pi * (1j - 0.04))], noise(length))
    series = np.exp(0.4j * np.pi * t), resonance, bursts * np.exp(0.6j * np.pi * t)
    red = scipy.signal.lfilter([1], [1, -0.8], rng.normal(size=(length, 200)), axis=0)
    field = with_share(red / np.sqrt(np.arange(5, 205)) @ rng.normal(size=(200, points)), 0.7)
    for each, share in zip(series, (0.01, 0.03, 0.01), strict=True):
        pattern = noise(points) * np.exp(-(((x - rng.uniform()) / 0.05) ** 2))
        field += with_share(np.outer(each, pattern).real, share)
    return field + with_share(rng.normal(size=(length, points)), 0.25)


def weak_waves(length, points, seed):
    """Ten travelling waves in white noise, whose fitted patterns would be 24% to 71% signal.

    Returns the values (length, points), the waves' frequencies, and those shares.
    """
    rng, t, x = np.random.default_rng(seed), np.arange(length), np.arange(points) / points
    frequencies = np.linspace(0.04, 0.46, 10) + rng.uniform(-0.003, 0.003, 10)
    amplitudes = rng.permutation(np.linspace(0.05, 0.14, 10)) * np.sqrt(500 / length)
    series = amplitudes * np.exp(2j * np.pi * np.outer(t, frequencies))
    patterns = np.exp(-2j * np.pi * np.outer(np.arange(1, 11), x))
    excess = amplitudes**2 * length / 4
    values = (series @ patterns).real + rng.normal(size=(length, points))
    return values, frequencies, excess / (1 + excess)


def field_errors(modes, exact):
    """For each mode, the relative error of its oscillation's field against an exact result."""

    def energy(field):
        squares = (field**2).sum()
        return float(squares.to_dataarray().sum() if isinstance(field, xr.Dataset) else squares)

    errors = np.zeros(modes.sizes["mode"])
    for labels in (each[each > 0] for each in exact.rvmd.oscillations().modes.values):
        ours, theirs = (each.sel(mode=labels).rvmd.reconstruct() for each in (modes, exact))
        errors[labels - 1] = np.sqrt(energy(ours - theirs) / energy(theirs))
    return errors

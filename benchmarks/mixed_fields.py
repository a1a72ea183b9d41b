"""Seeded synthetic fields with lines, resonances, bursts and chirps in a red background."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.signal
import xarray as xr

KINDS = ("line", "resonance", "bursts", "chirp")
NOISES = ("white", "red", "low-rank red", "one series", "turbulent")
POINTS, RANK = 100, 25


@dataclass
class Planted:
    kind: str
    frequency: float
    phi: np.ndarray  # (1 or 2, point), orthonormal
    coefficient: np.ndarray  # (1 or 2, time)
    spectrum: np.ndarray  # of each coefficient, like |rfft|²

    @property
    def field(self):
        return self.coefficient.T @ self.phi


@dataclass
class MixedField:
    values: np.ndarray  # (time, point)
    planted: list[Planted]
    background: object  # from φ to its expected |rfft|²

    @property
    def data(self):
        return xr.DataArray(self.values, dims=("time", "x"))

    @property
    def patterns(self):
        return [each.phi for each in self.planted]

    def wiener_error(self, own):
        """Of the filter that is told the true patterns, and the true spectra along each."""
        noise = self.background(own.phi) + sum(
            (own.phi @ other.phi.T) ** 2 @ other.spectrum
            for other in self.planted
            if other is not own
        )
        gain = own.spectrum / (own.spectrum + noise)
        estimate = scipy.fft.irfft(gain * scipy.fft.rfft(own.phi @ self.values.T))
        return np.linalg.norm(estimate - own.coefficient) / np.linalg.norm(own.coefficient)

    def errors(self, modes):
        """Of the one oscillation that matches each planted one best; 1 if none helps."""
        fields = [field_of(modes, rows) for rows in groups_of(modes)] + [0]
        return [
            min(np.linalg.norm(field - own.field) for field in fields) / np.linalg.norm(own.field)
            for own in self.planted
        ]


def groups_of(modes):
    pairs = [[row, other - 1] for row, other in enumerate(modes.tied_to.values) if row + 1 < other]
    return pairs + [[row] for row in set(range(modes.sizes["mode"])).difference(*pairs)]


def field_of(modes, rows):
    return modes.coefficient.values[:, rows] @ modes.phi.values[rows]


def red(rng, memory, shape):
    """Rows of unit variance."""
    start = rng.normal(size=(shape[0], 1)) * memory
    gain = np.sqrt(1 - memory**2)
    return scipy.signal.lfilter([gain], [1, -memory], rng.normal(size=shape), zi=start)[0]


def resonance(rng, length, frequency, damping):
    """The displacement of a damped oscillator that is driven by white noise, as an analytic
    signal, and its expected |rfft|² up to a factor."""
    longer = 8 * length  # so that the record is not periodic

    def response(f):
        return 1 / (frequency**2 - f**2 + 2j * damping * frequency * f)

    forcing = [1, 1j] @ rng.normal(size=(2, longer // 2))
    signal = scipy.fft.ifft(forcing * response(np.arange(longer // 2) / longer), longer)
    return signal[:length], np.abs(response(scipy.fft.rfftfreq(length))) ** 2


def _signal(kind, rng, length, frequency):
    t = np.arange(length)
    tone = np.exp(2j * np.pi * (frequency * t + rng.random()))
    if kind == "resonance":
        return resonance(rng, length, frequency, 0.5 / rng.uniform(3, 20))
    if kind == "chirp":  # over 5% to 20% of its frequency
        rate = rng.choice([-1, 1]) * rng.uniform(0.05, 0.2) * frequency / length
        return tone * np.exp(1j * np.pi * rate * (t - length / 2) ** 2), None
    if kind == "bursts":  # three to five, of 5 to 15 cycles between their points of 1/e
        half, count = rng.uniform(2.5, 7.5) / frequency, rng.integers(3, 6)
        bumps = np.exp(-(((t - rng.uniform(0.05, 0.95, (count, 1)) * length) / half) ** 2))
        return tone * (np.exp(2j * np.pi * rng.random(count)) @ bumps), None
    return tone, None


def mixed_field(seed, length):
    rng = np.random.default_rng([seed, length])
    memories, white = rng.uniform(0.6, 0.95, RANK), 0.2  # a share of the background's energy
    patterns = rng.normal(size=(RANK, POINTS))
    patterns *= np.sqrt(1 - white) / np.linalg.norm(patterns)
    values = np.concatenate([red(rng, each, (1, length)) for each in memories]).T @ patterns
    values += np.sqrt(white / POINTS) * rng.normal(size=values.shape)
    turns = np.exp(-2j * np.pi * scipy.fft.rfftfreq(length))
    spectra = (1 - memories[:, None] ** 2) / np.abs(1 - memories[:, None] * turns) ** 2

    planted = []
    centres = rng.permutation([0.06, 0.13, 0.22, 0.34]) * rng.uniform(0.9, 1.1, 4)
    for kind, frequency in zip(KINDS, centres, strict=True):
        signal, expected = _signal(kind, rng, length, frequency)
        c = np.array([signal.real, signal.imag][: rng.integers(1, 3)])
        c *= np.sqrt(rng.uniform(0.03, 0.08) * length) / np.linalg.norm(c)
        spectrum = np.abs(scipy.fft.rfft(c)) ** 2
        if expected is not None:
            spectrum = np.outer(spectrum.sum(axis=1), expected / expected.sum())
        phi = np.linalg.qr(rng.normal(size=(POINTS, len(c))))[0].T
        planted.append(Planted(kind, frequency, phi, c, spectrum))
        values += planted[-1].field
    return MixedField(
        values, planted, lambda phi: length * ((phi @ patterns.T) ** 2 @ spectra + white / POINTS)
    )


def noise(seed):
    """Nothing but background, of the kind ``NOISES[seed % 5]``. Every other five have gaps."""
    rng = np.random.default_rng(seed)
    kind, length = NOISES[seed % len(NOISES)], int(2 ** rng.uniform(6, 11.5))
    rank = {"one series": 1, "low-rank red": rng.integers(1, 10)}.get(kind, 40)
    if kind == "turbulent":
        rank, f = rng.choice([1, 4, 40]), scipy.fft.rfftfreq(4 * length)
        shape = (1 + (f * length / 10 ** rng.uniform(-1, 1.5)) ** 2) ** (-5 / 12)
        series = scipy.fft.irfft(shape * scipy.fft.rfft(rng.normal(size=(rank, 4 * length))))
    else:
        is_white = kind == "white" or (kind == "one series" and rng.random() < 0.3)
        series = red(rng, 0 if is_white else 1 - 10 ** rng.uniform(-2, -0.4), (rank, length))
    values = series[:, :length].T
    if kind == "low-rank red":
        values = values @ rng.normal(size=(rank, 40))
        values += rng.choice([0, 0.3]) * rng.normal(size=values.shape)
    t = np.arange(length)
    start = rng.uniform(0.2, 0.7) * length
    gaps = [rng.random(length) < 0.3, (t > start) & (t < start + length / 10), t % 24 >= 12]
    is_kept = ~gaps[rng.integers(3)] if seed // len(NOISES) % 2 else t >= 0
    return xr.DataArray(values[is_kept], {"time": t[is_kept]}, ("time", "x"))


def field_of_signal(rng, signal, points, travels):
    """Of unit mean square at a point."""
    c = np.array([signal.real, signal.imag][: 1 + travels])
    field = c.T @ rng.normal(size=(len(c), points))
    return field / np.sqrt(np.mean(field**2))


def peaked_field(seed, is_resonance):
    """One line or one resonance in white or red noise, its frequency, and its damping ratio."""
    rng = np.random.default_rng([seed, is_resonance])
    length = 2 ** rng.integers(13, 16) if is_resonance else rng.integers(256, 4096)
    frequency, damping = rng.uniform(0.05, 0.3), rng.uniform(0.01, 0.05)
    signal = np.exp(2j * np.pi * (frequency * np.arange(length) + rng.random()))
    if is_resonance:
        signal = resonance(rng, length, frequency, damping)[0]
    points = rng.choice([1, 8, 30])
    values = field_of_signal(rng, signal, points, rng.integers(2))
    values += 10 ** rng.uniform(-1, 0) * red(rng, rng.choice([0, 0.7]), (points, length)).T
    return xr.DataArray(values, dims=("time", "x")), frequency, damping


def plain_cases(seed):
    """Fields of one oscillation, with noise and without."""
    rng, t = np.random.default_rng(seed), np.arange(20_000)
    drifting = np.exp(2j * np.pi * 0.1 * t * (0.98 + 0.02 * t / len(t)))
    truths = {
        "8 microphones, 2% damping": field_of_signal(
            rng, resonance(rng, 102_400, 0.05, 0.02)[0], 8, False
        ),
        "a tone that drifts by 4%": field_of_signal(rng, drifting, 30, seed % 2),
    }
    return {
        name: (xr.DataArray(truth + 0.3 * rng.normal(size=truth.shape), dims=("time", "x")), truth)
        for name, truth in truths.items()
    }


def seasons_and_red(seed, years=31, points=300):
    """Monthly fields: an annual cycle with three harmonics, one strong red pattern like El Niño's,
    and weaker ones. Also that pattern's index."""
    rng, months = np.random.default_rng(seed), np.arange(12 * years)
    values = sum(
        size * field_of_signal(rng, np.exp(2j * np.pi * harmonic * months / 12), points, True)
        for harmonic, size in enumerate([3, 0.7, 0.2, 0.08], 1)
    )
    series = red(rng, 0.9, (21, len(months)))
    sizes = np.r_[0.6, 0.25 / np.sqrt(np.arange(1, 21))]
    values += (sizes * series.T) @ rng.normal(size=(21, points))
    values += 0.3 * rng.normal(size=values.shape)
    return xr.DataArray(values, dims=("time", "x")), series[0]

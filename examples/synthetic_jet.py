"""A synthetic stand-in for the paper's screeching jet, whose simulation is not public.

The pressure is the sum of an antisymmetric travelling tone, its symmetric harmonic, a slow
mode that modulates both, and broadband noise: convecting wave packets, and noise at each point.
"""

import dask.array as da
import numpy as np
import scipy.signal
import xarray as xr

DT, SCREECH, SLOW, DEPTH = 0.1, 0.114, 0.0125, 0.3
_PACKETS = 96


def slow_wave(time):
    """The planted modulation."""
    return np.sin(2 * np.pi * SLOW * time + 0.7)


def _coefficients(time):
    rng = np.random.default_rng(0)
    envelope, phase = 1 + DEPTH * slow_wave(time), 2 * np.pi * SCREECH * time
    tones = [envelope * wave(n * phase) for n in (1, 2) for wave in (np.cos, np.sin)]
    red = scipy.signal.lfilter([0.44], [1, -0.9], rng.normal(size=(_PACKETS, len(time))))
    return np.array([*tones, slow_wave(time), *red], "float32").T


def _patterns(y, x):
    rng = np.random.default_rng(1)
    y = y[:, None]
    flapping = y * np.exp(-(y**2)) * np.sin(np.pi * x / 36) * 2.3
    varicose = np.exp(-(y**2)) * np.exp(-(((x - 6) / 5) ** 2)) * 0.9
    patterns = [
        shape * wave(n * 2 * np.pi * SCREECH / 0.7 * x)
        for n, shape in ((1, flapping), (2, varicose))
        for wave in (np.cos, np.sin)
    ]
    patterns.append(0.8 * np.exp(-2 * y**2) * np.sin(2 * np.pi * x / 2.51) * np.exp(-x / 20))
    for centre, side, length, shift in rng.uniform(size=(_PACKETS, 4)):
        along = np.exp(-(((x - 35 * centre) / 3) ** 2)) * np.cos((2 + 6 * length) * x + 6 * shift)
        patterns.append(0.35 * np.exp(-(((y - 2 * side + 1) / 0.35) ** 2)) * along)
    return np.array(patterns, "float32")


def _chunk(coefficients, y, x):
    values = np.tensordot(coefficients, _patterns(y, x), axes=1)
    rng = np.random.default_rng([len(y), abs(int(y[0] * 1e6)), int(y[0] > 0)])
    for snapshot in values:
        snapshot += 0.2 * rng.standard_normal(snapshot.shape, "float32")
    return values


def jet(snapshots=1600, ny=32, nx=192, rows_per_chunk=16):
    """The pressure, lazily, in chunks of whole histories."""
    time, y, x = DT * np.arange(snapshots), np.linspace(-1.86, 1.86, ny), np.linspace(0.6, 35.2, nx)
    rows = da.from_array(y, rows_per_chunk)
    values = da.blockwise(
        _chunk, "tyx", _coefficients(time), None, rows, "y", x, None,
        new_axes={"t": snapshots, "x": nx}, meta=np.empty((0, 0, 0), "float32"),
    )  # fmt: skip
    coords = {
        "time": ("time", time, {"units": "h/U"}),
        "y": ("y", y, {"units": "h"}),
        "x": ("x", x, {"units": "h"}),
    }
    return xr.DataArray(values, coords, name="p", attrs={"long_name": "synthetic pressure"})

"""Synthetic daily fields with what climate records have, and known answers.

An annual cycle and its harmonic, two damped oscillations driven by noise, a trend, 60 red
patterns, and white noise at each point.
"""

import dask.array as da
import numpy as np
import scipy.signal
import xarray as xr

YEAR = 365.2425
# In cycles per year: the period of each damped oscillation is a third of its decay time.
CYCLES, DAMPED = (1.0, 2.0), (0.27, 0.43)
_RED = 60


def _coefficients(days):
    rng, years = np.random.default_rng(0), np.arange(days) / YEAR
    sizes = zip(CYCLES, (5.0, 1.5), strict=True)
    series = [size * np.exp(2j * np.pi * frequency * years) for frequency, size in sizes]
    for frequency in DAMPED:
        pole = np.exp(frequency / YEAR * (2j * np.pi - 1 / 3))
        driven = scipy.signal.lfilter([1], [1, -pole], [1, 1j] @ rng.normal(size=(2, 2 * days)))
        series.append(1.2 * driven[days:] / driven[days:].std())
    red = scipy.signal.lfilter([0.31], [1, -0.95], rng.normal(size=(_RED, days)))
    red *= 0.8 / np.sqrt(np.arange(1, _RED + 1))[:, None]
    trend = 2 * years / years[-1]
    return np.array([*np.real(series), *np.imag(series), trend, *red], "float32").T


def _chunk(coefficients, points):
    rng = np.random.default_rng(int(points[0]) + 1)
    patterns = rng.standard_normal((coefficients.shape[1], len(points)), "float32")
    return (
        285
        + coefficients @ patterns
        + rng.standard_normal((len(coefficients), len(points)), "float32")
    )


def climate(days=14_610, points=20_000, points_per_chunk=1000):
    """Lazily, in chunks of whole histories."""
    values = da.blockwise(
        _chunk, "tp", _coefficients(days), None, da.arange(points, chunks=points_per_chunk), "p",
        new_axes={"t": days}, meta=np.empty((0, 0), "float32"),
    )  # fmt: skip
    time = xr.date_range("1980-01-01", periods=days)
    return xr.DataArray(values, {"time": time}, ("time", "point"), name="p")

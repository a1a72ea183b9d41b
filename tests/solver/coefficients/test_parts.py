"""The numerical parts of the last stage, against plain formulas."""

import numpy as np
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask.solver.coefficients.short_time import ShortTime
from rvmd_dask.solver.problem import curves
from rvmd_dask.solver.problem.penalty import Penalty
from rvmd_dask.solver.problem.sampling import Sampling
from tests import objective


@given(
    length=st.integers(16, 90),
    runs=st.integers(1, 2),
    centre=st.floats(0.06, 0.47),
    alpha=st.sampled_from([100, 3000]),
    weight=st.sampled_from([1, 0.3]),
)
def test_the_penalty_with_free_ends_and_its_inverse(length, runs, centre, alpha, weight):
    centre = (np.floor(2 * length * centre) + 0.4) / (
        2 * length
    )  # the transcription is 0 / 0 on a bin
    centre = max(centre, 0.0467)
    sampling = Sampling.of(np.arange(length), weights=np.ones((runs, length)))
    penalty, unit = Penalty.of_coefficients(sampling, centre, alpha, True), np.eye(runs * length)
    expected = objective.penalty(unit, runs, centre, alpha, True, is_centred=False)
    np.testing.assert_allclose(penalty(unit), expected, atol=1e-8 * alpha)
    np.testing.assert_allclose(penalty.inverse(weight)(weight * unit + expected), unit, atol=1e-7)


@given(length=st.integers(8, 200), centre=st.floats(0, 0.02))
def test_a_slow_modes_penalty_is_on_its_second_differences(length, centre):
    cosines = objective.cosine_matrix(length, np.arange(length))
    penalty = Penalty.of_coefficients(Sampling.of(np.arange(length)), centre, 200, True)
    differences = np.diff(np.eye(length), 2, axis=0)
    frequency = centre if centre * length >= 1 else 0
    differences += (2 - 2 * np.cos(2 * np.pi * frequency)) * np.eye(length)[1:-1]
    ours, expected = cosines.T @ penalty(cosines.T).T, differences.T @ differences
    np.testing.assert_allclose(ours / ours[3, 3], expected / expected[3, 3], atol=1e-10)


@given(st.integers(0, 999), st.sampled_from([16, 64]), st.integers(128, 300), st.booleans())
def test_the_short_time_transform(seed, window, length, is_complex):
    rng = np.random.default_rng(seed)
    series = rng.normal(size=(2, 1, length))
    series = series + 1j * series[::-1] if is_complex else series
    transform = ShortTime(window, np.ones((1, length)), is_complex)
    atoms = transform.forward(series)
    np.testing.assert_allclose(transform.inverse(atoms), series, atol=1e-12)
    spectrum = np.fft.fft(series[0, 0, :window] * scipy.signal.windows.cosine(window) ** 2)
    expected = np.fft.fftshift(spectrum) if is_complex else spectrum[: window // 2 + 1]
    np.testing.assert_allclose(atoms[:, 0, 0, 3], expected, atol=1e-12)  # the first whole frame


@given(st.integers(0, 999), st.floats(0, 0.5))
def test_interpolation_passes_through_its_values(seed, frequency):
    rng = np.random.default_rng(seed)
    positions, values = np.cumsum(rng.uniform(0.1, 3, 30)), rng.normal(size=(2, 30))
    found = curves.interpolated(positions, values, np.full(2, frequency), positions)
    np.testing.assert_allclose(found, values, atol=1e-6)


def test_interpolation_follows_a_run_up_far_from_its_centre():
    def chirp(t):
        return np.cos(2 * np.pi * (0.02 * t + 4e-5 * t**2))[None]

    t = np.arange(1000.0)
    found = curves.interpolated(t, chirp(t), np.array([0.06]), t[5:-5] + 0.5)
    np.testing.assert_allclose(found, chirp(t[5:-5] + 0.5), atol=0.002)

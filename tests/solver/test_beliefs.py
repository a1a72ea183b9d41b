"""P-values, standard errors and linewidths, on signals with known answers."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.mixed_fields import noise, peaked_field, red
from rvmd_dask.solver.finding.scales import Blocks
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.operators import Dense, Factored
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling
from tests.support import METHODS, PAPER, unwarned, waves


@pytest.mark.parametrize("n_modes", ["auto", 2])
def test_noise_is_seldom_significant(n_modes):
    with unwarned():
        found = [noise(seed).rvmd.decompose(n_modes, tol=0.01) for seed in range(1000, 1040)]
    assert sum((modes.p_value < 0.05).any() for modes in found) <= 2


@pytest.mark.parametrize("points", [1, 30])
def test_the_echoes_that_seasons_make_of_red_noise_are_no_peaks(points):
    t = np.arange(2400)
    data = xr.DataArray(
        red(np.random.default_rng(0), 0.99, (points, 2400)), {"time": t}, ("x", "time")
    )
    with unwarned():
        assert not (data[:, t % 24 < 12].rvmd.decompose().p_value < 0.05).any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"alpha": 3000}])
def test_spare_modes_are_background(method, options):
    with unwarned():
        found = waves(400, noise=1).rvmd.decompose(6, method=method, **options).rvmd.oscillations()
    is_planted = found.share > 0.05
    assert found.kind[is_planted].values.tolist() == ["line"] * 3
    assert set(found.kind[~is_planted].values) == {"background"}
    assert found.p_value[is_planted].max() < 1e-6 < 0.05 < found.p_value[~is_planted].min()
    assert found.frequency_error[~is_planted].isnull().all()


def test_what_has_no_test():
    prepared = waves().rvmd.prepare(method="streaming")
    with unwarned():
        untested = prepared.pod(2), prepared.decompose(3, max_sweeps=3, **PAPER)
    for found in (modes.rvmd.oscillations() for modes in untested):
        assert found.p_value.isnull().all()
        assert set(found.kind.values) == {"untested"}


def test_the_error_of_a_line_is_the_cramer_rao_bound():
    t, rng = np.arange(1000), np.random.default_rng(0)
    series = np.cos(2 * np.pi * 0.1234 * t + rng.uniform(0, 7, (20, 1))) + rng.normal(
        size=(20, 1000)
    )
    found = [xr.DataArray(each, dims="time").rvmd.decompose(1) for each in series]
    bound = np.sqrt(24 / len(t) ** 3) / (2 * np.pi)
    assert np.mean([modes.frequency_error for modes in found]) == pytest.approx(bound, rel=0.1)
    assert np.std([modes.frequency for modes in found]) == pytest.approx(bound, rel=0.35)


@pytest.mark.slow
def test_the_damping_and_the_error_of_a_resonance():
    misses, scores = [], []
    for data, frequency, damping in (peaked_field(seed, True) for seed in range(1000, 1010)):
        found = data.rvmd.decompose().rvmd.oscillations()
        own = found.isel(oscillation=found.share.argmax("oscillation"))
        misses.append(own.linewidth / (2 * own.frequency) / damping - 1)
        scores.append((own.frequency - frequency) / own.frequency_error)
    assert np.sqrt(np.mean(np.square(misses))) < 0.2
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


@given(
    seed=st.integers(0, 999),
    length=st.integers(16, 300),
    is_complex=st.booleans(),
    is_dense=st.booleans(),
)
def test_the_windows_see_the_residuals_cross_spectra(seed, length, is_complex, is_dense):
    rng = np.random.default_rng(seed)
    q, a, c = (rng.normal(size=(2, rows, length)).T @ [1, 1j] for rows in (5, 2, 2))
    q, a, c = (each.T if is_complex else each.T.real for each in (q, a, c))
    operator, sampling = (
        Dense(q.conj().T @ q) if is_dense else Factored(q),
        Sampling.of(np.arange(length)),
    )
    blocks = Blocks.of(Record(operator, sampling, np.zeros(length), is_complex, False))
    modes = Modes(a, operator(a), c, c, np.zeros(2), np.arange(2), np.zeros(2))
    taper = (
        np.sin(
            np.pi
            / 2
            * (np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5).clip(max=0.15 * length)
            / (0.15 * length)
        )
        ** 2
    )
    residual = (q - (q @ a.T) @ c.conj()) * taper / np.sqrt(np.mean(taper**2))
    spectrum = np.fft.fft(residual, norm="ortho") * (1 if is_complex else np.sqrt(2))
    first = length // 4
    ours = blocks.less(modes).cut(2, np.array([first]))[0]
    for sign, block in zip((1, -1), ours, strict=False):
        window = spectrum[:, sign * np.array([first, first + 1])]
        np.testing.assert_allclose(block, window.conj().T @ window, atol=1e-7)


def test_a_mode_does_not_borrow_the_significance_of_what_it_leaves():
    t, rng = np.arange(4000), np.random.default_rng(0)
    series = np.cos(0.5 * np.pi * t) + t / 2000 + 0.3 * rng.normal(size=len(t))
    data = xr.DataArray(series, dims="time")
    for start, kind in ((0.25, "line"), (0.27, "background")):
        with unwarned():
            modes = data.rvmd.decompose(init=[start], bandwidth=0.0005, max_sweeps=2)
        assert modes.rvmd.oscillations().kind == kind

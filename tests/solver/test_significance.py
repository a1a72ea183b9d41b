"""P-values, standard errors and linewidths, on signals with known answers."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.mixed_fields import noise, peaked_field, red
from tests.support import METHODS, unwarned, waves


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


def test_pod_modes_are_untested():
    found = waves().rvmd.prepare().pod(2).rvmd.oscillations()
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


def test_a_mode_does_not_borrow_the_significance_of_what_it_leaves():
    t, rng = np.arange(4000), np.random.default_rng(0)
    series = np.cos(0.5 * np.pi * t) + t / 2000 + 0.3 * rng.normal(size=len(t))
    data = xr.DataArray(series, dims="time")
    for start, kind in ((0.25, "line"), (0.27, "background")):
        with unwarned():
            modes = data.rvmd.decompose(init=[start], bandwidth=0.0005, max_sweeps=2)
        assert modes.rvmd.oscillations().kind == kind

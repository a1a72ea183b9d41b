"""``coefficient_error``, and what follows from it."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.in_time import covered
from benchmarks.transients import TURN, X, ringing, steps, wave
from tests.support import UNTIED, unwarned


@pytest.mark.slow
@pytest.mark.parametrize("lost", [0, 0.2])
def test_two_errors_cover_the_truth(lost):
    with unwarned():
        found = [covered(seed, 2048, lost) for seed in range(100, 116)]
    for kind in ("line", "resonance", "bursts"):
        always, last_cycle, in_gaps = np.mean(
            [each[kind] for each in found if kind in each], axis=0
        )
        assert 0.85 < always < 0.99
        assert last_cycle > 0.8
        assert not lost or in_gaps > 0.8


def test_a_lines_error_is_the_noise_that_its_filter_passes():
    rng, t, width = np.random.default_rng(0), steps(20_000), 0.01
    data = xr.DataArray(np.cos(TURN * 0.2 * t) + 0.3 * rng.normal(size=t.shape), dims=("time", "x"))
    error = data.rvmd.decompose(1, bandwidth=width).coefficient_error.values[:, 0]
    gain = 1 / (1 + (2**0.5 - 1) * (2 * (np.linspace(0, 0.5, 10_000) - 0.2) / width) ** 2)
    assert error[10_000] == pytest.approx(0.3 * np.sqrt(np.mean(gain**2)), rel=0.1)
    assert error[-1] > 1.4 * error[10_000]


def test_a_resonance_is_unknown_in_a_long_gap():
    rng = np.random.default_rng(0)
    field = np.outer(ringing(rng, 4000, 0.1, 0.02), np.exp(-1j * TURN * X)).real
    data = xr.DataArray(field + 0.3 * rng.normal(size=field.shape), dims=("time", "x"))
    data[2000:2600] = np.nan
    with unwarned():
        modes = data.rvmd.decompose().sel(mode=1)
    error, size = modes.coefficient_error.values, modes.coefficient.values[:2000].std()
    assert error[1000] < error[2005] < error[2050] < error[2300]
    assert error[1000] < 0.2 * size < 0.8 * size < error[2300] < 1.5 * size
    reliable = modes.rvmd.hilbert().reliable.values[:, 0]
    assert reliable[:2000].mean() > 0.9
    assert not reliable[2200:2400].any()


def test_a_burst_has_a_phase_only_while_it_lasts():
    rng, t = np.random.default_rng(0), steps(3000)
    burst = np.exp(-(((t - 1000) / 100) ** 2)) * wave(TURN * 0.07 * t, 1)
    data = xr.DataArray(burst + 0.3 * rng.normal(size=burst.shape), dims=("time", "x"))
    reliable = data.rvmd.decompose().rvmd.hilbert().reliable
    assert reliable[900:1100].all()
    assert reliable[1500:].mean() < 0.2


def test_the_error_shows_what_the_papers_mirror_does_to_the_ends():
    t = steps(1000)
    truth = np.sin(TURN * 0.05 * t)
    noise = 0.01 * np.random.default_rng(0).normal(size=t.shape)
    modes = xr.DataArray(truth + noise, dims=("time", "x")).rvmd.decompose(1, **UNTIED)
    missed, error = abs(modes.rvmd.reconstruct().values - truth), modes.coefficient_error.values
    assert missed[:20].max() > 0.2
    assert (missed < 2 * error)[:20].mean() > 0.7
    assert error[500] < error[0] / 10

"""Long records: few reads, frozen spare modes, and the solver for one series."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.long_record import TONES, signal
from examples.synthetic_climate import CYCLES, climate
from examples.synthetic_jet import SCREECH, jet
from rvmd_dask.solver.optimisation import one_series, spare_modes
from tests.support import TONES as TONES_OF_WAVES
from tests.support import assert_same_modes, unwarned, waves


def distances(modes, planted):
    return np.abs(modes.frequency.values[:, None] / planted - 1).min(axis=0)


@pytest.mark.slow
def test_a_streamed_climate_record_takes_few_passes():
    data = climate(2920, 600, 300)
    with unwarned():
        modes = data.rvmd.decompose(8, method="streaming", time_unit="year")
    assert modes.converged
    assert modes.products <= 6
    assert distances(modes, CYCLES).max() < 0.01


@pytest.mark.slow
def test_spare_modes_do_not_hold_up_a_large_solve(monkeypatch):
    monkeypatch.setattr(spare_modes, "_CHEAP_WORK", 0)
    prepared = jet(1500, 16, 40).rvmd.prepare()
    with unwarned():
        quick = prepared.decompose(12, alpha=10_000)
        full = prepared.decompose(12, alpha=10_000, tol=1e-5)
    assert quick.converged
    assert quick.sweeps < full.sweeps
    assert not full.is_unsettled.any()
    unsettled = quick.sel(mode=quick.is_unsettled == 1)
    assert unsettled.energy_ratio.max() < 0.02
    tones = [SCREECH, 2 * SCREECH]
    settled = quick.sel(mode=quick.is_unsettled == 0)
    np.testing.assert_allclose(distances(settled, tones), distances(full, tones), atol=5e-3)


def test_a_small_solve_settles_every_mode():
    with unwarned():
        modes = waves().rvmd.decompose(5)
    assert not modes.is_unsettled.any()
    assert modes.converged
    assert distances(modes, TONES_OF_WAVES).max() < 0.05


@pytest.mark.parametrize("boundary", ["free", "mirror", "periodic"])
@pytest.mark.parametrize("gaps", [False, True])
def test_one_series_has_the_minimum_of_the_general_solver(boundary, gaps, monkeypatch):
    series = xr.DataArray(signal(3000), dims="time")
    series[100:130] = np.nan if gaps else series[100:130]
    options = {"alpha": 2000, "boundary": boundary, "tol": 1e-8}
    with unwarned():
        general = series.rvmd.decompose(7, **options)
        monkeypatch.setattr(one_series, "LONG", 1000)
        special = series.rvmd.decompose(7, **options)
    np.testing.assert_allclose(general.frequency, TONES, atol=2e-4)
    assert special.products == 0 < general.products
    assert_same_modes(special, general, 1e-4)


@pytest.mark.parametrize("alpha", [None, 2000])
def test_a_long_series_gives_its_tones_in_few_sweeps(alpha):
    modes = xr.DataArray(signal(100_000), dims="time").rvmd.decompose(7, alpha=alpha)
    np.testing.assert_allclose(modes.frequency, TONES, atol=1e-4)
    assert modes.converged
    assert modes.sweeps <= 10

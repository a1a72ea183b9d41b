"""``growth`` and ``coupling``, on synthetic signals with known answers and on simulated wakes."""

import numpy as np
import pytest
import xarray as xr

from benchmarks import dynamics
from tests import records
from tests.support import unwarned, wake

NAMES = ["growth_rate", "linear_frequency", "saturated_frequency"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("make", [dynamics.onset, dynamics.ring_down])
def test_planted_rates_and_frequencies(make, seed):
    data, *truth = make(np.random.default_rng(seed))
    with unwarned():
        found = dynamics.strongest_growth(data)
    np.testing.assert_allclose(found[NAMES].to_dataarray(), truth, rtol=0.05)
    assert found.growth_rate_error < 0.05 * abs(truth[0]) and found.start < found.end


@pytest.mark.parametrize("kind", ["tone", "switched", "burst", "resonance"])
def test_without_an_exponential_phase_there_is_no_rate(kind):
    with unwarned():
        found = dynamics.strongest_growth(dynamics.without_growth(np.random.default_rng(3), kind))
    assert found.to_dataarray().isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "most"), [("burst", 9), ("resonance", 1)])
def test_pulses_and_driven_resonances_seldom_get_a_rate(kind, most):
    fields = (dynamics.without_growth(np.random.default_rng(s), kind) for s in range(500, 530))
    with unwarned():
        rates = [dynamics.strongest_growth(each).growth_rate for each in fields]
    assert np.isfinite(rates).sum() <= most


def test_the_onset_of_a_simulated_wake():
    found = dynamics.strongest_growth(records.known("wake_onset"))
    np.testing.assert_allclose(found[NAMES].to_dataarray(), [0.123, 0.117, 0.1655], rtol=0.03)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_each_run_has_its_own_rate_in_the_units_of_the_dates(calendar):
    t, rates = np.arange(600), np.array([[-0.008], [-0.012]])
    values = np.exp((rates - 0.6j) * t)
    coords = {
        "shot": ["a", "b"],
        "time": xr.date_range("2001", periods=600, freq="6h", calendar=calendar),
    }
    with unwarned():
        data = xr.DataArray(values, coords).drop_isel(time=range(100, 130))
        found = data.rvmd.decompose(1, runs="shot").rvmd.growth().squeeze("oscillation")
    np.testing.assert_allclose(found.growth_rate, 4 * rates[:, 0], rtol=0.03)
    np.testing.assert_allclose(found.linear_frequency, 4 * 0.6 / (2 * np.pi), rtol=0.01)
    assert found.start.dt.month.values.tolist() == [1, 1] and found.growth_rate.units == "per day"


def verdicts(kind, is_locked, count):
    with unwarned():
        fields = (dynamics.triad(np.random.default_rng(s), kind, is_locked) for s in range(count))
        found = [each.rvmd.decompose().rvmd.coupling() for each in fields]
    return [verdict for each in found for verdict in each.verdict.values[each.second > 0]]


@pytest.mark.parametrize("is_locked", [False, True])
def test_steady_tones_cannot_show_coupling(is_locked):
    assert verdicts("steady", is_locked, 3) == 3 * ["too steady to tell"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wandering", "resonances"])
def test_locked_triads_are_told_from_unlocked_ones(kind):
    assert verdicts(kind, True, 10).count("locked") >= 7
    unlocked = verdicts(kind, False, 30)
    assert unlocked.count("locked") <= 2 and unlocked.count("not shown") >= 20


def test_the_harmonics_of_the_wake_are_named():
    found = wake().rvmd.decompose().rvmd.coupling().to_dataframe()
    kept = found[(found.second == 0) & (found.locking > 0.9)]
    assert dict(zip(kept.oscillation, kept.name, strict=True)) == {
        5: "2 × oscillation 3",
        6: "2 × oscillation 4",
        7: "3 × oscillation 3",
        8: "3 × oscillation 4",
        9: "4 × oscillation 4",
    }


def test_unrelated_frequencies_give_an_empty_table():
    t = np.arange(1000)
    modes = xr.DataArray(np.cos(0.3 * t) + np.cos(0.77 * t), dims="time").rvmd.decompose()
    assert modes.rvmd.coupling().sizes == {"relation": 0}


def test_the_tables_of_an_ensemble_join_along_member(clean_modes):
    for table in clean_modes.rvmd.oscillations(), clean_modes.rvmd.pairs():
        assert xr.concat(4 * [table], "member", data_vars="all").sizes["member"] == 4

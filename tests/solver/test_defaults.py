"""The greedy start, acceleration, warm starts and callbacks."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.known_fields import ALPHA, known_field
from rvmd_dask import RVMDWarning
from tests.support import (
    METHODS,
    TONES,
    UNTIED,
    assert_same_modes,
    exactly,
    shared,
    unwarned,
    wake,
    waves,
)


def real_data(name):
    return wake() if name == "wake.nc" else xr.load_dataset(shared(name), decode_timedelta=False)


@pytest.mark.parametrize(
    ("name", "count", "alpha", "goal"),
    [
        ("wake.nc", 10, 1000, 0.01678),
        ("ostia_monthly.nc", 6, 200, 0.10766),
        ("mrcosts-real-data-example.nc", 8, 10_000, 0.76017),
    ],
)
def test_a_low_objective_in_a_tenth_of_the_products(name, count, alpha, goal):
    prepared = real_data(name).rvmd.prepare(boundary="mirror")
    with unwarned():
        modes = prepared.decompose(count, alpha=alpha, tie_pairs=False)
        plain = prepared.decompose(
            count, alpha=alpha, accelerate=False, max_sweeps=10 * modes.products
        )
    assert modes.converged
    assert modes.objective[-1] <= goal
    assert not plain.converged


def test_acceleration_keeps_the_minimum_of_plain_descent():
    with unwarned():
        modes = real_data("ostia_monthly.nc").rvmd.decompose(6, alpha=200, init="uniform", **UNTIED)
    assert modes.objective[-1] == pytest.approx(0.112271, abs=2e-6)


@pytest.mark.parametrize("method", METHODS)
def test_converged_means_that_a_plain_sweep_barely_moves(method):
    prepared = waves(noise=0.5).rvmd.prepare(method=method, boundary="mirror")
    modes = prepared.decompose(3, tol=1e-5 if method == "streaming" else None)
    assert modes.converged
    assert modes.change[-1] < 1e-5
    assert prepared.decompose(3, init=modes, accelerate=False).sweeps == 1


@pytest.mark.slow
def test_most_planted_modes_are_recovered():
    found = []
    for field in map(known_field, range(15)):
        with unwarned():
            modes = xr.DataArray(field.values, dims=("time", "x")).rvmd.decompose(
                len(field.phi), alpha=ALPHA
            )
        found += field.recovered(modes.phi.values, modes.frequency.values)[
            field.above_noise
        ].tolist()
    assert np.mean(found) >= 0.985


def test_greedy_prefers_a_weak_tone_to_a_copy_of_a_strong_one():
    rng, t = np.random.default_rng(0), np.arange(400)
    series = np.array([np.sin(2 * np.pi * 0.1007 * t), 0.02 * np.sin(2 * np.pi * 0.3 * t)])
    data = xr.DataArray(series.T @ rng.normal(size=(2, 40)), dims=("time", "x"))
    np.testing.assert_allclose(data.rvmd.decompose(2).frequency, [0.1007, 0.3], atol=0.002)


def test_greedy_finds_two_tones_that_share_one_pattern():
    rng, t = np.random.default_rng(0), np.arange(400)
    series = np.sin(2 * np.pi * 0.08 * t) + 0.3 * np.sin(2 * np.pi * 0.3 * t)
    values = np.outer(series, rng.normal(size=40)) + 0.1 * rng.normal(size=(400, 40))
    modes = xr.DataArray(values, dims=("time", "x")).rvmd.decompose(2)
    np.testing.assert_allclose(modes.frequency, [0.08, 0.3], atol=0.002)


def test_greedy_is_deterministic(clean_modes):
    assert_same_modes(waves().rvmd.decompose(3, seed=5), clean_modes, 0)


@pytest.mark.parametrize("method", METHODS)
def test_greedy_honours_max_frequency(method):
    data = waves(200)
    modes = data.rvmd.decompose(2, max_frequency=0.2, method=method)
    np.testing.assert_allclose(modes.frequency, TONES[:2], atol=0.003)
    with pytest.warns(RVMDWarning, match="held at max_frequency"):
        assert data.rvmd.decompose(2, max_frequency=0.165, method=method).frequency.max() == 0.165


def test_a_max_frequency_below_every_peak_leaves_no_mode():
    with pytest.warns(RVMDWarning, match="No mode stands out"):
        assert waves(200).rvmd.decompose(max_frequency=0.03).sizes["mode"] == 0


def test_the_named_starts():
    def start(**options):
        return exactly(1, waves(), 3, max_frequency=0.4, **options).attrs["init_frequencies"]

    assert start(init="uniform") == pytest.approx([0, 0.2, 0.4])
    assert start(init="quadratic") == pytest.approx([0, 0.1, 0.4])
    assert start(init="random", seed=1) == start(init="random", seed=1) != start(init="random")


@pytest.mark.parametrize(("length", "bins"), [(1600, 15), (96, 6), (12, 1.5)])
def test_the_papers_bandwidth_is_recorded(length, bins):
    modes = waves(length, x=5).rvmd.decompose(1, accelerate=False)
    assert modes.attrs["bandwidth"] * length == pytest.approx(bins)


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_can_add_modes(clean_modes, method):
    prepared = waves().rvmd.prepare(method=method)
    assert_same_modes(prepared.decompose(3, init=clean_modes.sel(mode=[1, 3])), clean_modes, 1e-4)


def test_a_warm_start_keeps_its_filter_and_may_come_from_other_times():
    earlier = waves().rvmd.decompose(3, alpha=400)
    modes = waves(120).rvmd.decompose(3, init=earlier)
    assert modes.attrs["alpha"] == pytest.approx(400, rel=1e-14)  # it comes back from the bandwidth
    np.testing.assert_allclose(modes.frequency, TONES, atol=0.004)
    with pytest.raises(ValueError, match="other times"):
        waves(120).rvmd.decompose(4, init=earlier)
    with pytest.raises(ValueError, match="more than n_modes"):
        waves().rvmd.decompose(2, init=earlier)


def test_a_callback_watches_and_stops():
    seen, data = [], waves().assign_coords(time=0.5 * np.arange(96))
    modes = data.rvmd.decompose(
        3, init="uniform", tol=0, callback=lambda s: seen.append(s) or s.sweep == 4
    )
    assert [state.sweep for state in seen] == [1, 2, 3, 4]
    assert (modes.sweeps, modes.converged) == (4, 0)
    np.testing.assert_array_equal(np.sort(seen[-1].frequency), modes.frequency)
    assert [state.objective for state in seen] == modes.objective.values.tolist()


def test_an_unconverged_run_warns_at_the_users_line():
    with pytest.warns(RVMDWarning, match="not converged after 2 sweeps") as caught:
        modes = waves().rvmd.decompose(3, max_sweeps=2, tol=1e-12)
    assert caught[0].filename == __file__
    assert not modes.converged
    assert "not converged" in modes.attrs["warnings"]


def test_modes_that_cancel_are_reported():
    field = known_field(18)
    with unwarned():
        modes = xr.DataArray(field.values, dims=("time", "x")).rvmd.decompose(
            len(field.phi), alpha=ALPHA, **UNTIED
        )
    assert modes.energy.max() > modes.snapshot_energy.sum()
    assert "largely cancel" in modes.attrs["warnings"]


@pytest.mark.parametrize("start", [95, 102, 116])
def test_a_weak_harmonic_does_not_turn_to_the_ends_of_the_fundamental(start):
    found = wake().sel(time=slice(start, None)).rvmd.decompose().rvmd.oscillations()
    found = found.isel(oscillation=found.kind != "trend")  # the shift mode's last 0.02%
    np.testing.assert_allclose(found.frequency, 0.1644 * np.arange(1, 6), rtol=0.002)
    assert set(found.kind.values) == {"line"}

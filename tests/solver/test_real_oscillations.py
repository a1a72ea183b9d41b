"""The defaults on what starts, stops and wavers, and on records whose answers are known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import xarray as xr

from benchmarks.mixed_fields import (
    field_of_signal,
    groups_of,
    mixed_field,
    plain_cases,
    resonance,
    seasons_and_red,
)
from rvmd_dask import RVMDWarning
from rvmd_dask.analysis.overview import headline
from rvmd_dask.results.result import Result
from rvmd_dask.solver import solve
from rvmd_dask.solver.classification.kinds import Classification
from rvmd_dask.solver.optimisation import one_series
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.settings import Settings
from tests import records
from tests.support import (
    METHODS,
    assert_same_modes,
    followed,
    open_zarr,
    tied_pairs,
    unwarned,
    waves,
    write_zarr,
)


def line_and_resonance(length=2000, points=12, seed=0):
    """A travelling line at 0.1 and a standing resonance at 0.3, with a damping of 3%."""
    rng = np.random.default_rng(seed)
    values = field_of_signal(rng, np.exp(0.2j * np.pi * np.arange(length)), points, True)
    values += field_of_signal(rng, resonance(rng, length, 0.3, 0.03)[0], points, False)
    values += 0.5 * rng.normal(size=values.shape)
    return xr.DataArray(values, {"time": np.arange(length)}, ("time", "x"), name="q")


def assert_line_and_resonance(modes):
    found = modes.rvmd.oscillations()
    assert found.kind.values.tolist() == ["line", "band"]
    assert (abs(found.frequency - [0.1, 0.3]) < 3 * found.frequency_error).all()
    assert found.bandwidth[1] > 4 * found.bandwidth[0]
    assert found.linewidth[1] == pytest.approx(2 * 0.03 * 0.3, rel=0.4)
    assert found.p_value.max() < 1e-6
    return found


@pytest.fixture(scope="module")
def prepared():
    return line_and_resonance().rvmd.prepare()


@pytest.fixture(scope="module")
def modes(prepared):
    return prepared.decompose()


@pytest.mark.parametrize("seed", range(100, 104))
def test_mixed_fields_come_near_the_wiener_filter(seed):
    field = mixed_field(seed, 4096)
    modes = field.data.rvmd.decompose()
    assert len(groups_of(modes)) == 4
    best = [field.wiener_error(each) for each in field.planted]
    assert np.divide(field.errors(modes), best).max() < 2.5


@pytest.mark.parametrize("name", plain_cases(0))
def test_more_data_does_not_split_an_oscillation(name):
    data, truth = plain_cases(1)[name]
    found = data.rvmd.decompose().rvmd.oscillations()
    assert found.kind.item() == "band"
    assert found.energy.item() / np.sum(truth**2) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("options", [{"n_modes": 3}, {"init": [0.09, 0.11, 0.31]}])
def test_any_start_gets_its_own_bandwidths(prepared, modes, options):
    found = prepared.decompose(**options)
    assert_line_and_resonance(found)
    np.testing.assert_allclose(found.mode_bandwidth, modes.mode_bandwidth, rtol=0.5)


@pytest.mark.parametrize("method", METHODS)
def test_every_operator_finds_the_same(modes, method):
    found = line_and_resonance().rvmd.decompose(method=method)
    assert_same_modes(found, modes, 1e-3)
    np.testing.assert_allclose(np.log(found.p_value + 1e-300), np.log(modes.p_value + 1e-300), 0.01)
    assert found.products <= 5 or method != "streaming"


@pytest.mark.parametrize("kind", ["lost frames", "seasons", "uneven", "runs", "complex"])
def test_every_sampling(kind):
    data, rng, options = line_and_resonance(4000), np.random.default_rng(0), {}
    if kind == "lost frames":
        data = data[rng.random(4000) > 0.3]
    elif kind == "seasons":
        data = data[data.time % 400 < 200]
    elif kind == "uneven":
        fine = scipy.signal.resample(data.values, 40_000)
        steps = np.cumsum(rng.integers(6, 15, 3800))
        data = xr.DataArray(fine[steps], {"time": steps / 10}, data.dims)
    elif kind == "runs":
        data = xr.DataArray(data.values.reshape(4, 1000, -1), dims=("run", "time", "x"))
        options = {"runs": "run"}
    else:
        data = data.copy(data=scipy.signal.hilbert(data.values, axis=0).conj())
    with unwarned():
        assert_line_and_resonance(data.rvmd.decompose(**options))


@pytest.mark.parametrize("method", ["memory", "streaming"])
def test_a_long_record_of_an_awkward_length_in_single_precision(method):
    data = line_and_resonance(4099, 30).astype("float32").drop_isel(time=[7, 900])
    with pytest.warns(RVMDWarning, match="2 gap"):
        assert_line_and_resonance(data.rvmd.decompose(method=method, precision="single"))


@pytest.mark.slow
def test_one_long_series():
    series = line_and_resonance(one_series.LONG, 1)[:, 0]
    modes = series.rvmd.decompose()
    assert modes.converged
    assert assert_line_and_resonance(modes).share.sum() > 0.8


def test_a_given_filter_is_every_modes_and_keeps_its_centre(prepared):
    modes = prepared.decompose(bandwidth=0.02)
    np.testing.assert_allclose(modes.mode_bandwidth, 0.02)
    np.testing.assert_array_equal(modes.frequency, modes.filter_frequency)
    assert (modes.own_bandwidths, modes.bandwidth) == (0, pytest.approx(0.02))
    assert (abs(modes.frequency - [0.1, 0.1, 0.3]) < 3 * modes.frequency_error).all()


def test_all_that_uses_the_filter_follows_it(tmp_path, prepared, modes):
    stored = open_zarr(write_zarr(modes, tmp_path / "modes.zarr"))
    assert not {"alpha", "bandwidth"} & stored.attrs.keys()  # each oscillation has its own
    xr.testing.assert_allclose(
        stored.rvmd.project(line_and_resonance()), modes.coefficient, atol=1e-3
    )
    # The line's narrow filter feels an end for far longer than the resonance's.
    error = stored.coefficient_error.values
    assert (error[0] > 1.3 * error[len(error) // 2]).all()
    assert error[100, 0] > 1.2 * error[len(error) // 2, 0]
    assert error[100:200, 2].mean() < 0.8 * error[0, 2]
    assert prepared.stability(stored, trials=3).recurrence.min() == 1
    for earlier in (stored, stored.sel(mode=[3])):
        again = prepared.decompose(3, init=earlier)
        np.testing.assert_allclose(again.mode_bandwidth, modes.mode_bandwidth)
        assert_same_modes(again, modes, 1e-3)


def test_the_new_names_give_way_to_the_datas():
    names = ["kind", "bandwidth", "p_value", "linewidth", "frequency_error", "mode_bandwidth"]
    data = line_and_resonance().rename(x="mode_kind")
    data = data.assign_coords(dict.fromkeys(names, data.mode_kind * 2) | {"filter_frequency": 1.0})
    modes = data.rvmd.decompose()
    found = modes.rvmd.oscillations()
    for name in names:
        np.testing.assert_array_equal(found[name], data[name])
    assert found.kind_.values.tolist() == ["line", "band"]
    np.testing.assert_allclose(found.bandwidth_, modes.mode_bandwidth_[1:])
    assert modes.sel(mode=3).rvmd.oscillations().kind_ == "band"


@pytest.mark.parametrize("seed", range(100, 104))
def test_seasons_neither_hide_a_red_pattern_nor_cancel(seed):
    data, index = seasons_and_red(seed)
    anomaly = data - data.values.reshape(-1, 12, data.sizes["x"]).mean(axis=0)[np.arange(372) % 12]
    raw, by_hand = data.rvmd.decompose(), anomaly.rvmd.decompose()
    found = raw.rvmd.oscillations()
    assert found.kind.values.tolist() == ["broad", *["line"] * 4]
    np.testing.assert_allclose(found.frequency[1:] * 12, [1, 2, 3, 4], atol=0.005)
    assert np.isnan(found.p_value[0])
    assert by_hand.sizes["mode"] == 1
    for modes in (raw, by_hand):
        assert abs(np.corrcoef(modes.coefficient[:, 0], index)[0, 1]) > 0.85


@pytest.mark.parametrize("options", [{}, {"alpha": 300}, {"method": "streaming"}])
def test_opposite_rotations_do_not_cancel(options):
    rng = np.random.default_rng(0)
    turns = np.exp(0.2j * np.pi * np.outer(np.arange(128), [1, -1])) * [1, 0.5]
    phi = rng.normal(size=(2, 6)) + 1j * rng.normal(size=(2, 6))
    modes = xr.DataArray(turns @ phi, dims=("time", "x")).rvmd.decompose(**options)
    assert tied_pairs(modes) == []
    for mode, own in zip(modes.sortby("energy")["mode"][::-1], (0, 1), strict=True):
        truth = np.outer(turns[:, own], phi[own])
        error = modes.sel(mode=[mode]).rvmd.reconstruct() - truth
        assert np.linalg.norm(error) < 0.08 * np.linalg.norm(truth)


def test_what_is_left_is_named_with_the_call_that_fits_it():
    data = waves(400)
    modes = data.rvmd.decompose(2)
    call = modes.left_over[modes.left_over.index("(data - ") : -1]
    assert eval(call, {"data": data, "modes": modes}).frequency == pytest.approx(0.307, abs=1e-3)
    assert "left_over" not in data.rvmd.decompose(3).attrs


def test_a_remainder_too_small_for_a_warning_is_in_the_headline():
    modes = waves(400).rvmd.decompose().assign_attrs(left_over="A little is left.")
    assert "A little is left." in headline(Result(modes))
    warned = modes.assign_attrs(warnings='["A little is left."]')
    assert "A little is left." not in headline(Result(warned))


def test_no_mode_is_named_with_the_call_that_fits_one():
    values = scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(30, 900)))
    data = xr.DataArray(values, dims=("x", "time"))
    with pytest.warns(RVMDWarning, match="The strongest pattern holds .* around") as caught:
        data.rvmd.decompose()
    (fitted,) = followed(caught[0].message, data=data)
    assert fitted.energy_captured > 0.5 * data.rvmd.prepare().pod(1).energy_captured


def test_no_warning_advises_what_is_in_use():
    # A steady wave alone has no penalty to lower, so a weak tone is added.
    t, x = np.arange(400)[:, None], np.arange(30) / 3
    data = xr.DataArray(
        np.sin(0.33 * t - x) + 0.3 * np.sin(0.36 * t) * np.cos(x), dims=("time", "x")
    )
    with unwarned():
        cancelling = data.rvmd.decompose(2, tie_pairs=False, alpha=300, tol=1e-8)
    assert "Try tie_pairs=True or n_modes below 2." in cancelling.warnings


def test_the_madden_julian_oscillation():
    found = records.rmm().rvmd.decompose().rvmd.oscillations()
    strongest = found.isel(oscillation=found.share.argmax("oscillation"))
    assert 40 < 1 / strongest.frequency < 60
    assert (strongest.kind, strongest.modes.all(), strongest.share > 0.5) == ("band", True, True)


def test_the_tides_of_honolulu():
    periods = 1 / records.honolulu().rvmd.decompose().frequency.values
    for hours in records.CONSTITUENTS.values():
        assert np.abs(periods / hours - 1).min() < 1e-3


def test_a_models_warming():
    modes = records.trefht().rvmd.decompose()
    assert modes.rvmd.oscillations().kind[0] == "trend"
    assert abs(xr.corr(modes.coefficient.sel(mode=1), records.global_mean())) > 0.85


def test_observed_temperatures_have_their_yearly_pair_and_half_yearly_cycle():
    found = records.ostia().rvmd.decompose().rvmd.oscillations()
    lines = found.isel(oscillation=found.kind == "line")
    np.testing.assert_allclose(lines.frequency, [1, 2], atol=0.02)
    assert lines.modes[0].all()


def test_a_reported_frequency_stays_between_its_filters_half_power_points():
    alpha = (2 * np.sqrt(2) - 2) / 0.02**2  # the paper's equation 48, for a bandwidth of 0.02
    sampling = Sampling.of(np.arange(50))
    modes = Modes.empty(np.array([0.1, 0.2, 0.3]), alpha, sampling)
    peaks = replace(Classification.untested(3), peak_frequency=np.array([0.05, 0.204, 0.33]))
    run = solve.Run(modes, converged=True, classification=peaks)
    reported = solve.as_reported(
        SimpleNamespace(sampling=sampling, is_centred=True), run, Settings(3, alpha, adapts=True)
    )
    np.testing.assert_allclose(reported.modes.frequency, [0.09, 0.204, 0.31])

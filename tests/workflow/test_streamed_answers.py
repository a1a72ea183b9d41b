"""Streaming finds what an exact method finds, and each estimate comes with a true error."""

import logging

import dask
import numpy as np
import pytest
import scipy
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.known_fields import field_errors, weak_in_turbulence, weak_waves
from examples.synthetic_jet import jet
from rvmd_dask.solver.problem import sketching
from tests.engine.test_plan import virtual
from tests.support import unwarned, waves


def labelled(values):
    return xr.DataArray(values, dims=("time", "y", "x")[:: 4 - values.ndim])


def modes_at(modes, frequencies):
    """The number of modes within a bin of each frequency."""
    distance = np.subtract.outer(modes.frequency.values, frequencies)
    return (abs(distance) < 1 / modes.sizes["time"]).sum(axis=0)


@pytest.mark.parametrize("method", ["gram", "streaming"])
@pytest.mark.parametrize("seed", [20, 21])
def test_every_wave_whose_pattern_is_a_third_signal_gets_its_pair(method, seed):
    values, frequencies, signal_shares = weak_waves(500, 20_000, seed)
    modes = labelled(values).rvmd.decompose(method=method)
    assert modes.converged
    assert modes_at(modes, frequencies[signal_shares > 1 / 3]).tolist() == [2] * 8
    assert modes_at(modes, frequencies).sum() == modes.sizes["mode"]


@pytest.mark.parametrize(("length", "count"), [(200, 16), (240, 24)])
def test_spare_modes_of_a_short_record_take_as_few_sweeps_as_with_the_gram_matrix(length, count):
    data = jet(length, 16, 96).compute()
    with unwarned():
        exact, modes = (
            data.rvmd.decompose(count, alpha=10_000, method=each) for each in ("gram", "streaming")
        )
    assert modes.converged
    assert modes.tol == exact.tol
    assert modes.sweeps < 2 * exact.sweeps


@pytest.mark.slow
def test_with_few_rows_the_refinement_tests_the_candidates_exactly(monkeypatch):
    """The sketch alone needs a pattern that is 45% signal."""
    monkeypatch.setattr(sketching, "_MOST_STREAMED_ROWS", 149)
    values, frequencies, signal_shares = weak_waves(500, 20_000, 22)
    with unwarned():
        modes = labelled(values).rvmd.decompose(method="streaming")
    assert modes_at(modes, frequencies[signal_shares > 0.35]).all()
    assert modes_at(modes, frequencies).sum() == modes.sizes["mode"]


@pytest.mark.parametrize("rows", [61, 2039])
def test_the_detection_limit_is_true(monkeypatch, rows):
    monkeypatch.setattr(sketching, "_MOST_STREAMED_ROWS", rows)
    rng, t = np.random.default_rng(0), np.arange(400)[:, None]
    noise, pattern = rng.normal(size=(400, 5000)), rng.normal(size=5000)
    with unwarned():
        limit = labelled(noise).rvmd.decompose(method="streaming").detection_limit
        for factor, count in ((0.6, 0), (1.6, 1)):
            tone = np.sqrt(2 * factor * limit) * np.cos(2 * np.pi * 0.2037 * t) * pattern
            modes = labelled(noise + tone).rvmd.decompose(method="streaming")
            assert modes_at(modes, [0.2037]).clip(max=1) == count


def test_a_tone_on_one_column_of_a_grid_as_wide_as_the_sketch(monkeypatch):
    monkeypatch.setattr(sketching, "_MOST_STREAMED_ROWS", 149)
    rng, t = np.random.default_rng(1), np.arange(600)[:, None]
    wave = np.cos(2 * np.pi * (0.05 * t - np.arange(5960) / 5960))
    values = (wave + 0.3 * rng.normal(size=wave.shape)).reshape(600, 40, 149)
    assert not sketching.signs_of(6 + 149 * np.arange(40)).sum()  # in one row it would cancel
    values[:, :, 6] += 2 * np.cos(2 * np.pi * 0.31 * t)
    modes = labelled(values).rvmd.decompose(method="streaming")
    np.testing.assert_allclose(modes.frequency, [0.05, 0.05, 0.31], atol=1e-4)


@given(
    rows=st.sampled_from([61, 149, 283, 2039]), multiple=st.integers(1, 9), at=st.integers(0, 60)
)
def test_no_line_of_a_grid_crowds_into_few_rows(rows, multiple, at):
    for stride in (1, multiple * rows, multiple * rows + 1, multiple * 64):
        assert np.bincount(sketching.rows_of(at + stride * np.arange(rows), rows)).max() < 10


def test_a_weak_resonance_in_a_smooth_red_background(monkeypatch):
    monkeypatch.setattr(sketching, "_MOST_STREAMED_ROWS", 2039)
    rng, x, y = np.random.default_rng(1), np.arange(60) / 60, np.arange(40)[:, None] / 40
    smooth = scipy.ndimage.gaussian_filter(rng.normal(size=(1000, 40, 60)), (0, 2, 2), mode="wrap")
    red = scipy.signal.lfilter([1], [1, -0.8], smooth, axis=0)
    values = red / red.std() + 0.3 * rng.normal(size=red.shape)
    forcing = rng.normal(size=1000) + 1j * rng.normal(size=1000)
    series = scipy.signal.lfilter([1], [1, -np.exp(0.4 * np.pi * (1j - 0.02))], forcing)
    pattern = 0.21 * np.exp(-6j * np.pi * x) * np.sin(np.pi * y)
    values += np.multiply.outer(series / np.std(series), pattern).real
    exact, modes = (labelled(values).rvmd.decompose(method=each) for each in ("gram", "streaming"))
    assert (abs(exact.frequency - 0.2) < 0.01).sum() == 2
    np.testing.assert_allclose(modes.mode_bandwidth, exact.mode_bandwidth)
    assert 1 / 3 < modes.field_error.max() / field_errors(modes, exact).max() < 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_bandwidths_that_the_strongest_other_patterns_limit_are_those_of_g(seed):
    data = labelled(weak_in_turbulence(600, 12_000, seed))
    exact, modes = (data.rvmd.decompose(method=each) for each in ("gram", "streaming"))
    np.testing.assert_allclose(modes.mode_bandwidth, exact.mode_bandwidth)


@pytest.fixture(scope="module")
def both():
    """A weak wave in white noise, prepared for G and for streaming."""
    rng, t = np.random.default_rng(1), np.arange(400)[:, None]
    wave = 0.2 * np.cos(2 * np.pi * (0.1 * t - np.arange(20_000) / 2000))
    data = labelled(wave + rng.normal(size=wave.shape))
    return [data.rvmd.prepare(method=each) for each in ("gram", "streaming")]


def test_the_psd_has_its_standard_error(both):
    exact, streamed = (each.psd()[1:] for each in both)
    assert "standard_error" not in exact.coords
    assert 0.5 < ((streamed - exact) / streamed.standard_error).std() < 1.1
    assert abs(streamed / exact - 1).max() < 0.06


def test_pod_does_not_understate_the_error_among_close_eigenvalues(both):
    with unwarned():
        exact, streamed = (each.pod(5) for each in both)
    fields = [
        [each.sel(mode=[k]).rvmd.reconstruct() for each in (exact, streamed)] for k in (1, 3, 5)
    ]
    true = np.array([np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in fields])
    assert true[0] < 1e-3 < 0.01 < true[-1]
    # Errors come from squared norms, which cannot show one below 1e-7.
    assert (streamed.field_error.sel(mode=[1, 3, 5]) > true / 2 - 1e-7).all()
    assert streamed.field_error[0] < 1e-3


@pytest.mark.parametrize(
    ("shape", "chunks", "reason"),
    [
        ((1600, 64, 1024), (1, 64, 1024), "would need a temporary copy of 400.00 MiB"),
        (
            (100, 64, 64),
            (100, 8, 64),
            "the data is small, and the Gram matrix takes only 78.12 kiB",
        ),
        ((50_000, 100, 200), (50_000, 1, 200), "an exact method needs 29.80 GiB for its sums"),
        ((200, 7000, 1000), (1, 7000, 1000), "streaming would read these large chunks"),
    ],
)
def test_the_plan_says_why(shape, chunks, reason):
    with dask.config.set({"rvmd.memory": "1 GiB"}):
        plan = virtual(shape, chunks).rvmd.plan(24)
    assert reason in plan.reason
    assert f"because  {plan.reason}" in repr(plan)


def test_so_does_the_log(caplog):
    with caplog.at_level(logging.INFO, "rvmd_dask"):
        waves().rvmd.decompose(3)
    assert "Method gram, because the data is small" in caplog.text

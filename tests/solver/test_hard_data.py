"""Extreme scales, degenerate data and very short records."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning
from tests.support import METHODS, TONES, unwarned, waves


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "offset"), [(1, 1e5), (1e-20, 0), (1e20, 0)])
def test_offset_and_scale_change_nothing(clean_modes, method, scale, offset):
    modes = (waves() * scale + offset).chunk(time=40, y=5).rvmd.decompose(3, method=method)
    tol = 1e-5 if method == "streaming" else 1e-8
    np.testing.assert_allclose(modes.frequency, clean_modes.frequency, atol=tol)
    np.testing.assert_allclose(modes.phi, clean_modes.phi, atol=tol)
    np.testing.assert_allclose(modes.energy, clean_modes.energy * scale**2, rtol=100 * tol)


def test_single_precision_whose_squares_overflow(clean_modes):
    modes = (waves() * 1e25).astype("float32").rvmd.decompose(3)
    np.testing.assert_allclose(modes.phi, clean_modes.phi, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0, 0.1, 101325.7])
def test_constant_data_is_refused(method, value):
    with pytest.raises(ValueError, match="constant in time"):
        xr.full_like(waves(97), value).rvmd.decompose(2, method=method)


def test_overflow_is_refused():
    with pytest.raises(ValueError, match="overflow"):
        (waves() * 1e200).rvmd.decompose(2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("init", ["greedy", "uniform"])
@pytest.mark.parametrize("alpha", [0, 300])
def test_more_modes_than_the_data_can_fill(method, accelerate, init, alpha):
    data = xr.DataArray(
        np.outer(np.cos(np.pi * 8 * (np.arange(40) + 0.5) / 40), [1, 2, 3]), dims=("time", "x")
    )
    with pytest.warns(RVMDWarning) as caught:
        modes = data.rvmd.decompose(
            4, alpha=alpha, init=init, accelerate=accelerate, method=method, max_sweeps=200
        )
    assert any("empty" in str(w.message) or "collapsed" in str(w.message) for w in caught)
    may_not_apply = [
        "mode_bandwidth",
        "pattern_bandwidth",
        "p_value",
        "frequency_error",
        "linewidth",
    ]
    assert all(np.isfinite(each).all() for each in modes.drop_vars(may_not_apply).values())
    np.testing.assert_allclose(modes.rvmd.reconstruct(), data, atol=1e-2)


def test_a_blank_middle_snapshot_does_not_stop_the_uniform_start():
    data = waves(noise=0) - waves(noise=0).mean("time")
    data[47] = 0
    modes = data.rvmd.decompose(3, init="uniform", max_frequency=0.33, center=False, alpha=300)
    np.testing.assert_allclose(modes.frequency, TONES, atol=0.005)


@pytest.mark.parametrize("length", [2, 3, 4, 5, 7])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("boundary", ["free", "mirror", "periodic"])
def test_very_few_snapshots(length, method, boundary):
    data = waves(length, x=6)
    with unwarned():
        modes = data.rvmd.decompose(
            length, alpha=1e-3, method=method, boundary=boundary, max_sweeps=100
        )
    np.testing.assert_allclose(modes.rvmd.reconstruct(add_mean=True), data, atol=0.01)


@pytest.mark.parametrize("length", [3, 4])
def test_as_many_modes_as_snapshots_fit_whatever_the_rounding(length):
    for change in 1e-13 * np.arange(12):
        data = waves(length, x=6) * (1 + change)
        with unwarned():
            modes = data.rvmd.decompose(length, alpha=1e-3, method="memory", max_sweeps=100)
        np.testing.assert_allclose(modes.rvmd.reconstruct(add_mean=True), data, atol=1e-4)


def two_exact_waves(seed, length, points, faint=0):
    """Two travelling waves without noise, and a standing one with the amplitude ``faint``."""
    rng, t = np.random.default_rng(seed), np.arange(length)[:, None]
    angles = [2 * np.pi * rng.uniform(0.05, 0.45) * t + rng.uniform(0, 6, points) for _ in "ab"]
    third = faint * np.cos(2 * np.pi * 0.02 * t) * rng.normal(size=points)
    return xr.DataArray(np.cos(angles[0]) + np.cos(angles[1]) / 2 + third, dims=("time", "x"))


@pytest.mark.parametrize("seed", [1, 2, 7, 10])
@pytest.mark.parametrize("shape", [(40, 3), (200, 20)])
def test_modes_beyond_an_exact_fit_do_not_fit_the_rounding_error(shape, seed):
    data = two_exact_waves(seed, *shape)
    with unwarned():
        modes = data.rvmd.decompose(6, max_sweeps=500)
    assert modes.attrs["converged"]
    np.testing.assert_allclose(modes.rvmd.reconstruct(add_mean=True), data, atol=2e-3)
    np.testing.assert_allclose((modes.phi**2).sum("x"), modes.energy > 0, atol=1e-3)


def test_a_very_faint_mode_with_its_own_pattern_is_not_emptied():
    with unwarned():
        modes = two_exact_waves(0, 200, 20, faint=3e-6).rvmd.decompose(5, tol=1e-7)
    assert modes.frequency[0] == pytest.approx(0.02, abs=1e-3)
    assert 1e-12 < modes.energy_ratio[0] < 1e-10


@pytest.mark.slow
@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(1, 3), st.integers(3, 70), st.sampled_from([1, 2, 9])),
    spacing=st.sampled_from(["even", "gaps", "uneven"]),
    noise=st.sampled_from([0, 0.3]),
    is_complex=st.booleans(),
    options=st.fixed_dictionaries(
        {
            "n_modes": st.sampled_from(["auto", "auto", 1, 3]),
            "init": st.sampled_from(["greedy", "greedy", "uniform"]),
            "method": st.sampled_from(METHODS),
            "center": st.booleans(),
            "boundary": st.sampled_from([None, "mirror"]),
        }
    ),
)
def test_the_defaults_give_sound_numbers_for_any_small_record(
    seed, shape, spacing, noise, is_complex, options
):
    rng, (runs, length, points) = np.random.default_rng(seed), shape
    steps = {"even": np.ones(length), "gaps": rng.choice([1, 1, 1, 1, 3], length)}
    t = np.cumsum(steps.get(spacing, rng.uniform(0.5, 1.5, length)))
    angles = 2 * np.pi * (t[:, None] * rng.uniform(0, 0.5, 2) + rng.random((runs, 1, 2)))
    values = np.exp(1j * angles) @ (rng.normal(size=(2, points, 2)) @ [1, 1j])
    values = (values if is_complex else values.real) + noise * rng.normal(size=values.shape)
    data = xr.DataArray(values, {"time": t}, ("run", "time", "x"))
    with unwarned():
        modes = data.rvmd.decompose(runs="run", max_sweeps=30, **options)
    assert np.isfinite(modes.coefficient).all()
    assert ((modes.frequency >= 0) & (modes.frequency * modes.time_step <= 0.5)).all()
    assert (modes.mode_bandwidth > 0).all()
    assert not ((modes.p_value < 0) | (modes.p_value > 1) | (modes.frequency_error < 0)).any()
    assert -1e-9 <= modes.energy_captured <= 1 + 1e-9

"""``regress`` and ``composite``, and variables with a weight of zero."""

import dask
import numpy as np
import pytest
import scipy
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import rvmd_dask
from rvmd_dask.engine.reductions.least_squares import _solve_points
from tests.support import counted, followed, open_zarr, unreadable, unwarned, waves, write_zarr

T, X = np.arange(600.0), np.linspace(0, 1, 24)
SLOW, FAST = 0.07, 0.19


def field(values, **coords):
    coords = {"time": T} | (coords or {"x": X})
    return xr.DataArray(values, coords, list(coords), name="q", attrs={"units": "K"})


def travelling(frequency, cycles, size=1):
    return size * np.cos(2 * np.pi * (frequency * T[:, None] - cycles * X))


def noise(size, seed=0, shape=T.shape + X.shape):
    return size * np.random.default_rng(seed).normal(size=shape)


def patterns(maps, end=""):
    return maps[f"amplitude{end}"] * np.exp(1j * maps[f"phase{end}"])


@pytest.fixture(scope="module")
def microphone():
    signal = np.cos(2 * np.pi * SLOW * T) + 0.5 * np.sin(2 * np.pi * FAST * T)
    return xr.DataArray(signal + noise(0.02, 1, len(T)), {"time": T}, name="mic")


@pytest.fixture(scope="module")
def modes(microphone):
    return microphone.rvmd.decompose(2)


@pytest.fixture(scope="module")
def flame():
    return field(300 + travelling(SLOW, 2) + travelling(FAST, -1, 0.4) + noise(0.1))


def regressors(modes):
    """The constant, and each oscillation's envelope times the cosine and sine of its angle."""
    found = modes.rvmd.oscillations()
    z = (found.envelope * np.exp(1j * found.angle)).values.T
    return np.column_stack([np.ones(len(T)), *z.real, *z.imag])


def test_one_sensor_shows_a_travelling_wave_in_a_field(modes, flame):
    maps = modes.rvmd.regress(flame)
    sensor = patterns(modes.rvmd.oscillations())  # cos is 1, and sin is i
    relative = patterns(maps) / sensor * abs(sensor)
    truth = [np.exp(4j * np.pi * X), 0.4 * np.exp(-2j * np.pi * X) / 1j]
    np.testing.assert_allclose(relative, truth, atol=0.03)
    variances = np.array([0.5, 0.08]) / (0.5 + 0.08 + 0.01)
    np.testing.assert_allclose(maps.explained.mean("x"), variances, atol=0.005)
    assert maps.amplitude.units == maps.amplitude_error.units == "K"
    xr.testing.assert_equal(maps.frequency.variable, modes.rvmd.oscillations().frequency.variable)


def test_the_data_of_the_modes_gives_their_own_maps(flame):
    own = flame.rvmd.decompose(4)
    expected, maps = own.rvmd.oscillations(), own.rvmd.regress(flame)
    np.testing.assert_allclose(patterns(maps), patterns(expected), atol=0.02)


@settings(max_examples=12)
@given(
    st.sampled_from([None, (1, 24), (600, 5), (37, 7)]),
    st.sampled_from([0, 0.02, 0.5]),
    st.booleans(),
)
def test_each_point_is_fitted_as_by_numpy_on_its_own_values(modes, flame, chunks, lost, has_frames):
    gappy = flame.where(np.random.default_rng(2).random(flame.shape) >= lost).copy()
    gappy[:, 3] = np.nan
    gappy[100 : 100 + 50 * has_frames] = np.nan
    gappy[:300, 9] = np.nan
    maps = modes.rvmd.regress(
        gappy.chunk(dict(zip(gappy.dims, chunks, strict=True))) if chunks else gappy
    )
    assert maps.isel(x=3).to_dataarray().isnull().all()
    series = regressors(modes)
    for point in (0, 9, 23):
        seen = np.isfinite(y := gappy.values[:, point])
        beta = np.linalg.lstsq(series[seen], y[seen], rcond=None)[0]
        np.testing.assert_allclose(patterns(maps)[:, point], beta[1:3] + 1j * beta[3:], atol=1e-6)
        parts = [series[seen][:, [i, i + 2]] @ beta[[i, i + 2]] for i in (1, 2)]
        shares = np.var(parts, axis=1) / y[seen].var()
        np.testing.assert_allclose(maps.explained[:, point], shares, atol=1e-6)


@pytest.mark.parametrize(("memory", "lost"), [(0, 0), (0.95, 0), (-0.8, 0), (0.9, 0.3)])
def test_two_standard_errors_cover_the_truth_in_any_colour_of_noise(memory, lost):
    shape = (len(T), 1500)
    clean = xr.DataArray(np.cos(2 * np.pi * SLOW * T) + noise(1e-3, 1, len(T)), {"time": T})
    red = scipy.signal.lfilter([1], [1, -memory], noise(0.5, 3, (len(T) + 200, 1500)), axis=0)[200:]
    values = np.cos(2 * np.pi * SLOW * T[:, None] - np.arange(1500)) + red
    values[np.random.default_rng(4).random(shape) < lost] = np.nan
    maps = clean.rvmd.decompose(1).rvmd.regress(field(values, x=np.arange(1500)))
    assert 0.9 <= (abs(maps.amplitude - 1) <= 2 * maps.amplitude_error).mean() <= 0.99


def test_a_dataset_is_named_by_variable_on_any_grids(modes, flame):
    other = xr.Dataset({"q": flame, "lift": flame[:, 5].drop_vars("x")})
    maps = modes.rvmd.regress(other)
    stems = ("amplitude", "phase", "explained", "amplitude_error")
    assert set(maps) == {f"{stem}_{name}" for stem in stems for name in other}
    np.testing.assert_allclose(patterns(maps, "_lift"), patterns(maps, "_q")[:, 5])
    average = modes.rvmd.composite(other, 1)
    np.testing.assert_allclose(average.lift, average.q[:, 5])


def test_a_reopened_selection_serves_as_well(modes, flame, tmp_path):
    fast = open_zarr(write_zarr(modes, tmp_path / "modes.zarr")).sel(mode=[2])
    maps, expected = fast.rvmd.regress(flame), modes.rvmd.regress(flame).sel(oscillation=[2])
    assert maps.oscillation.values.tolist() == [1]
    np.testing.assert_allclose(patterns(maps), patterns(expected), atol=0.01)
    np.testing.assert_allclose(fast.rvmd.composite(flame, 1), modes.rvmd.composite(flame, 2))


def test_complex_modes_are_related_to_real_and_complex_fields():
    z = np.exp(2j * np.pi * (SLOW * T[:, None] - X))
    data = field(z + noise(0.02))
    modes = data.rvmd.decompose(1)
    expected = patterns(modes.rvmd.oscillations())
    for other in (data, data.real):
        np.testing.assert_allclose(patterns(modes.rvmd.regress(other)), expected, atol=0.01)


def test_runs_are_fitted_together():
    starts = xr.DataArray([0, 0.3, 0.55], {"run": [7, 8, 9]})
    angle = 2 * np.pi * (starts + SLOW * xr.DataArray(T, {"time": T}))
    modes = (np.cos(angle) + noise(0.01, 0, angle.shape)).rvmd.decompose(1, runs="run")
    other = 2 * np.cos(angle - xr.DataArray(X, {"x": X}))
    relative = patterns(modes.rvmd.regress(other)) / patterns(modes.rvmd.oscillations())
    np.testing.assert_allclose(relative[0], 2 * np.exp(1j * X), atol=0.02)
    with pytest.raises(ValueError, match="other has none"):
        modes.rvmd.regress(other.isel(run=0))


def test_the_phase_average_keeps_harmonics_and_leaves_out_weak_times():
    angle, envelope = 2 * np.pi * 0.0809 * T, 0.5 * (1 + np.tanh((T - 200) / 15))
    modes = xr.DataArray(envelope * np.cos(angle) + noise(0.01, 0, len(T)), {"time": T})
    modes = modes.rvmd.decompose(1, bandwidth=0.06)
    sign = np.sign(modes.phi.item())
    cycle = lambda angle: 5 + np.cos(angle[:, None] - X) + 0.5 * np.cos(2 * angle[:, None])  # noqa: E731
    other = field(np.where(T[:, None] > 170, cycle(angle), 100))
    average = modes.rvmd.composite(other, 1, bins=16)
    assert (average.name, average.dims, average.units) == ("q", ("phase", "x"), "K")
    np.testing.assert_allclose(average.phase, np.arange(16) * np.pi / 8)
    np.testing.assert_allclose(average, cycle(average.phase.values + np.pi * (sign < 0)), atol=0.08)
    assert 395 <= average["count"].sum() <= 410


def test_the_phase_average_is_xarrays_mean_over_each_bin(modes, flame):
    gappy = flame.where(np.random.default_rng(2).random(flame.shape) > 0.3)
    angle = modes.rvmd.hilbert().phase.sel(mode=2, drop=True)
    expected = gappy.groupby((np.round(angle / (2 * np.pi) * 5) % 5).rename("bin"))
    average = modes.rvmd.composite(gappy.chunk(time=50, x=7), oscillation=2, bins=5)
    np.testing.assert_allclose(average, expected.mean(), rtol=1e-12)
    assert average["count"].values.tolist() == [len(each) for each in expected.groups.values()]


def test_an_empty_bin_is_nan_with_a_warning(flame):
    every_fourth = xr.DataArray(np.cos(np.pi * T / 2) + noise(1e-3, 0, len(T)), {"time": T})
    with pytest.warns(rvmd_dask.RVMDWarning, match="4 of the 8 bins"):
        average = every_fourth.rvmd.decompose(1).rvmd.composite(flame, 1)
    assert average.isnull().all("x").values.tolist() == [False, True] * 4


@pytest.mark.parametrize("chunks", [{"time": 1}, {"x": 5}, {"time": 50, "x": 10}])
def test_other_is_read_once(modes, flame, chunks, tmp_path, tiny_tasks):
    other, store = counted(flame[:100].where(flame[:100] < 301), tmp_path, **chunks)
    for call in (modes.rvmd.regress, lambda other: modes.rvmd.composite(other, 1)):
        with unwarned():
            assert not dask.is_dask_collection(call(other))
        reads = store.take()
        assert (len(reads), set(reads.values())) == (other.data.npartitions, {1})


def test_a_cluster_gives_the_same(modes, flame, client, tmp_path):
    stored = open_zarr(write_zarr(flame.chunk(time=20), tmp_path / "flame.zarr")).q
    expected = modes.rvmd.regress(flame), modes.rvmd.composite(flame, 1)
    with dask.config.set(scheduler=client):
        xr.testing.assert_allclose(modes.rvmd.regress(stored), expected[0], atol=1e-7)
        xr.testing.assert_allclose(modes.rvmd.composite(stored, 1), expected[1])


def test_times_that_overlap_in_part_are_used_with_a_warning(modes, flame):
    longer = xr.concat([flame[200::2], flame[:50].assign_coords(time=T[:50] + 1000)], "time")
    with pytest.warns(rvmd_dask.RVMDWarning, match="Only the 200 times"):
        maps = modes.rvmd.regress(longer)
    expected = modes.rvmd.regress(flame.where((flame.time >= 200) & (flame.time % 2 == 0)))
    xr.testing.assert_allclose(patterns(maps), patterns(expected), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda q: q.assign_coords(time=T + 1000), "do not overlap.*0.* to 599.*1000"),
        (lambda q: q.assign_coords(time=T + 0.5), "do not overlap.*interp"),
        (lambda q: q.assign_coords(time=xr.date_range("2000", periods=600)), "numbers, but.*dates"),
        (lambda q: q.drop_vars("time")[:50], "no times to match"),
        (lambda q: q.rename(x="phase"), r"other.rename\({'phase'"),
        (lambda q: q.values, "must be a DataArray or a Dataset"),
    ],
)
def test_bad_input_is_refused_before_the_read(modes, flame, change, message):
    other = change(flame)
    other = unreadable(other) if isinstance(other, xr.DataArray) else other
    for call in (modes.rvmd.regress, lambda other: modes.rvmd.composite(other, 1)):
        with pytest.raises(ValueError, match=message):
            call(other)


@pytest.mark.parametrize("oscillation", [0, 3, "1", 1.5, [1, 2]])
def test_an_unknown_oscillation_lists_the_known(modes, flame, oscillation):
    with pytest.raises(ValueError, match=r"no oscillation.*1 at 0\.07.*2 at 0\.19"):
        modes.rvmd.composite(flame, oscillation)


def test_another_calendar_is_refused_with_advice_that_works(microphone, flame):
    days = {"start": "2001", "periods": len(T)}
    modes = microphone.assign_coords(time=xr.date_range(**days)).rvmd.decompose(2)
    other = flame.assign_coords(time=xr.date_range(**days, calendar="noleap", use_cftime=True))
    with pytest.raises(ValueError, match="noleap calendar") as refusal:
        modes.rvmd.regress(other)
    (converted,) = followed(refusal.value, "other", other=other)
    np.testing.assert_allclose(modes.rvmd.regress(converted).amplitude[0], 1, atol=0.03)


@pytest.mark.parametrize("chunks", [None, {"time": 50}])
def test_a_variable_of_zero_weight_gets_travelling_patterns(
    microphone, modes, flame, chunks, tmp_path
):
    data = xr.Dataset({"flame": flame, "mic": microphone})
    both = (data.chunk(chunks) if chunks else data).rvmd.decompose(
        2, weights={"flame": 0, "mic": 1}
    )
    both = open_zarr(write_zarr(both, tmp_path / "both.zarr"))
    np.testing.assert_allclose(both.coefficient, modes.coefficient, atol=1e-8)
    expected = patterns(modes.rvmd.regress(flame))
    np.testing.assert_allclose(patterns(both.rvmd.oscillations(), "_flame"), expected, atol=1e-6)
    rebuilt = both.rvmd.reconstruct(add_mean=True).flame
    assert (rebuilt - flame).std() < 0.11  # the noise
    alone = both.sel(mode=1).rvmd.reconstruct(time=T[100:110] + 0.5).flame
    truth = np.cos(2 * np.pi * (SLOW * alone.time.values[:, None] - 2 * X))
    np.testing.assert_allclose(alone, truth, atol=0.05)
    np.testing.assert_allclose(both.rvmd.project(data[["mic"]]), both.coefficient, atol=1e-3)


def test_a_variable_of_no_weight_beside_a_pair_may_have_gaps(flame):
    other = field(travelling(SLOW, -3, 5)).where(flame < 301)
    both = xr.Dataset({"a": flame, "b": other}).rvmd.decompose(4, weights={"a": 1, "b": 0})
    waves = both.rvmd.oscillations().sel(oscillation=1)
    relative = patterns(waves, "_b") / patterns(waves, "_a")
    np.testing.assert_allclose(relative, 5 * np.exp(-10j * np.pi * X), atol=0.2)


def test_weights_that_are_all_zero_are_refused(microphone, flame):
    with pytest.raises(ValueError, match="weights of 'flame'"):
        xr.Dataset({"flame": flame, "mic": microphone}).rvmd.decompose(
            weights={"flame": 0, "mic": 0}
        )


def test_maps_that_would_fill_a_worker_stay_lazy_and_can_be_saved(modes, flame, tmp_path):
    wide = flame.expand_dims(y=101).transpose("time", ...).chunk(time=50, y=(7, 20, 74))
    with dask.config.set({"rvmd.memory": "1 MiB"}):
        answers = modes.rvmd.regress(wide), modes.rvmd.composite(wide, 1).to_dataset()
    expected = modes.rvmd.regress(flame), modes.rvmd.composite(flame, 1).to_dataset()
    for number, (lazy, right) in enumerate(zip(answers, expected, strict=True)):
        assert dask.is_dask_collection(lazy)
        stored = open_zarr(write_zarr(lazy, tmp_path / f"{number}.zarr"))
        xr.testing.assert_allclose(stored.isel(y=100), right, atol=1e-7)


def test_absent_chunks_of_another_field_get_a_warning(microphone, modes, flame, tmp_path):
    (write_zarr(flame.chunk(time=200), tmp_path / "q.zarr") / "q/c/1/0").unlink()
    other = open_zarr(tmp_path / "q.zarr")
    with pytest.warns(rvmd_dask.RVMDWarning, match="1 of the 3 chunks of 'q'"):
        modes.rvmd.regress(other)
    with pytest.warns(rvmd_dask.RVMDWarning, match="1 of the 3 chunks of 'q'"):
        other.assign(mic=microphone).rvmd.decompose(2, weights={"q": 0, "mic": 1})


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_fit_is_that_of_least_squares_whatever_the_scale_of_the_weights(scale):
    series, values, weights = noise(1, 2, (3, 50)), noise(1, 3, (4, 50)), np.full((1, 50), scale)
    sums = (values * weights) @ series.T, (values**2 * weights).sum(axis=1)
    expected = np.linalg.lstsq(series.T, values.T)[0].T
    np.testing.assert_allclose(_solve_points(series, 3, [], weights, *sums), expected, atol=1e-9)


def test_oscillations_that_cannot_be_told_apart_get_a_large_error(modes):
    twins = modes.copy(deep=True)
    twins["coefficient"][:, 1] = twins.coefficient[:, 0].values
    for name in ("frequency", "filter_frequency", "mode_bandwidth"):
        twins[name][1] = twins[name].values[0]
    maps = twins.rvmd.regress(field(travelling(SLOW, 1) + noise(0.1)))
    assert (maps.amplitude_error > 100).all()


def test_no_variable_is_dropped_in_silence(clean_modes):
    data = waves()
    counts = (100 + 50 * data.mean(["y", "x"])).round().astype(int)
    other = xr.Dataset({"q": data, "counts": counts, "is_wet": data > 0})
    with pytest.warns(rvmd_dask.RVMDWarning, match=r"'is_wet' is left out \(flags\)"):
        maps = clean_modes.rvmd.regress(other)
    alone = clean_modes.rvmd.regress(counts.astype(float))
    np.testing.assert_allclose(maps.amplitude_counts, alone.amplitude)

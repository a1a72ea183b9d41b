"""``forecast``, against processes whose best forecast is known, and against baselines."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks import gappy_records, hindcasts
from benchmarks.mixed_fields import mixed_field
from rvmd_dask.solver.coefficients.autoregression import Autoregression
from tests.support import unwarned, wake, waves

POLE = 0.97 * np.exp(0.4j)


def rotating(seed, length=6000):
    """z' = POLE z + e, whose best forecast is POLE^h z, with the skill |POLE|^2h."""
    z = scipy.signal.lfilter(
        [1], [1, -POLE], [1, 1j] @ np.random.default_rng(seed).normal(size=(2, length))
    )
    return z, xr.DataArray(np.c_[z.real, z.imag], {"time": np.arange(length)}, ("time", "x"))


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_forecast_and_the_skill_of_a_damped_rotation(is_complex):
    z, data = rotating(0)
    data = xr.DataArray(z, {"time": data.time}) if is_complex else data
    modes = data.rvmd.decompose()
    ahead = modes.rvmd.forecast(60)
    field = ahead.rvmd.reconstruct(add_mean=True).values
    best = z[-1] * POLE ** np.arange(1, 61)
    assert abs((field if is_complex else field @ [1, 1j]) - best).max() < 0.15 * z.std()
    skill = ahead.skill.isel(mode=ahead.energy.argmax("mode"))
    # The filter has taken out a part that is hard to foresee, so a coefficient has more skill.
    of_z = abs(POLE) ** (2 * ahead.lead)
    assert (of_z - 0.1 < skill).all() and (skill < of_z / modes.energy_captured + 0.12).all()


def test_the_autoregression_finds_its_order_and_its_weights():
    series = scipy.signal.lfilter([1], [1, -1.2, 0.7], np.random.default_rng(0).normal(size=8000))
    model = Autoregression.fit(series[None, None], np.ones((1, 8000), bool))
    assert 2 <= model.order < 20
    np.testing.assert_allclose(model.weights[0, -2:], [-0.7, 1.2], atol=0.03)


T = np.arange(400)
RECORDS = {
    "growth": np.exp(0.02 * T) * np.cos(0.5 * T),
    "trend": (T / 100) ** 2 + 0.3 * np.cos(0.5 * T),
    "chirp": np.cos(0.3 * T + 5e-4 * T**2),
    "step": np.tanh((T - 200) / 20),
    "at the Nyquist frequency": (-1.0) ** T,
}


@pytest.mark.parametrize("name", RECORDS)
def test_no_forecast_grows_without_bound(name):
    values = RECORDS[name] + 0.01 * np.random.default_rng(0).normal(size=400)
    with unwarned():
        ahead = xr.DataArray(values, dims="time").rvmd.decompose().rvmd.forecast(20_000)
    assert abs(ahead.rvmd.reconstruct(add_mean=True)).max() < 4 * abs(values).max()
    assert np.isfinite(ahead.coefficient_error).all()


def test_beyond_its_skill_a_forecast_is_the_mean_with_a_wide_error():
    modes = rotating(1, 1000)[1].rvmd.decompose()
    last = modes.rvmd.forecast(3000).isel(time=-1)
    size = modes.coefficient.std("time")
    assert (abs(last.coefficient) < 0.02 * size).all() and (last.skill < 0.01).all()
    np.testing.assert_allclose(last.coefficient_error, size, rtol=0.25)


def test_a_selection_forecasts_only_its_own_modes():
    t = np.arange(1100)
    slow, fast = np.cos(0.3 * t), np.cos(0.9 * t)
    modes = xr.DataArray(slow + fast, dims="time")[:1000].rvmd.decompose()
    ahead = modes.rvmd.select(frequency=slice(0.1, None)).rvmd.forecast(100)
    np.testing.assert_allclose(ahead.rvmd.reconstruct(), fast[1000:], atol=0.01)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2000", periods=120, freq="ME"),
        pd.date_range("2000", periods=120, freq="MS") + pd.Timedelta(days=14, hours=12),
        pd.date_range("2000", periods=120, freq="QS"),
        pd.date_range("2150", periods=120, freq="YS", unit="s"),
        pd.date_range("2000", periods=120, freq="250us"),
        pd.timedelta_range(0, periods=120, freq="6h"),
        xr.date_range("0001", periods=120, freq="MS", calendar="noleap"),
        xr.date_range("1999-12-30", periods=120, freq="12h", calendar="360_day"),
        5 * np.arange(120),
    ],
    ids=lambda times: str(times[1]),
)
def test_the_times_go_on_in_the_calendar_of_the_input(times):
    data = waves(120).assign_coords(time=times)
    ahead = data[:96].rvmd.decompose().rvmd.forecast(24)
    assert ahead.time.dtype.kind == data.time.dtype.kind
    np.testing.assert_array_equal(ahead.time, data.time[96:])


def test_the_middles_of_months_stay_the_middles():
    starts = pd.date_range("2000", periods=121, freq="MS")
    data = waves(120).assign_coords(time=starts[:-1] + np.diff(starts) / 2)
    np.testing.assert_array_equal(data[:96].rvmd.decompose().rvmd.forecast(24).time, data.time[96:])


def test_a_forecast_is_a_result_that_can_be_stored(clean_modes, tmp_path):
    clean_modes.rvmd.forecast(48).to_netcdf(tmp_path / "ahead.nc")
    ahead = xr.load_dataset(tmp_path / "ahead.nc")
    assert ahead.rvmd.reconstruct().chunks
    np.testing.assert_allclose(ahead.rvmd.oscillations().envelope, 1, atol=0.1)
    assert clean_modes.rvmd.forecast(1).rvmd.reconstruct().sizes["time"] == 1


@pytest.mark.parametrize("steps", [0, 1.5, "1 year"])
def test_steps_must_be_a_count(clean_modes, steps):
    with pytest.raises(ValueError, match="steps must be a whole number"):
        clean_modes.rvmd.forecast(steps)


@settings(max_examples=15, phases=[Phase.generate])
@given(st.integers(4, 60), st.integers(1, 3), st.integers(0, 99), st.booleans())
def test_any_short_record_gets_a_finite_forecast(length, n_modes, seed, is_pod):
    data = xr.DataArray(np.random.default_rng(seed).normal(size=(length, 5)), dims=("time", "x"))
    with unwarned():
        modes = data.rvmd.prepare().pod(n_modes) if is_pod else data.rvmd.decompose(n_modes)
    ahead = modes.rvmd.forecast(30)
    assert np.isfinite(ahead[["coefficient", "coefficient_error", "skill"]].to_dataarray()).all()
    assert modes.rvmd.growth().sizes["oscillation"] <= n_modes
    assert (modes.rvmd.coupling().locking <= 1 + 1e-9).all()


@pytest.mark.parametrize(
    "sampling", ["weekdays", "daytime", "3 months a year", "the same, with one whole year"]
)
def test_a_record_with_regular_gaps_is_forecast_better_than_by_its_mean(sampling):
    seeds, kinds = range(3), gappy_records.SIGNALS
    records = (gappy_records.record(kind, sampling, seed) for kind in kinds for seed in seeds)
    with unwarned():
        squares = np.array([gappy_records.errors(*each) for each in records]).mean(axis=2)
    ours, mean = squares.mean(axis=0)
    assert ours < mean
    assert squares.max() < 2**2  # the data has unit variance


def test_a_record_whose_last_quarter_is_almost_one_gap_gets_a_forecast():
    t = np.arange(2000)
    data = gappy_records.signal("resonance", np.random.default_rng(0), len(t))
    with unwarned():
        modes = data[(t < 1400) | (t >= 1950)].rvmd.decompose()
    assert modes.rvmd.forecast(5).skill.min() > 0.5


@pytest.mark.slow
def test_two_errors_cover_the_later_coefficients():
    with unwarned():
        shares = [
            hindcasts.covered(mixed_field(s, 2048).data, 1700, 100)[1].mean() for s in range(12)
        ]
    assert 0.85 < np.mean(shares) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("errors", [lambda: hindcasts.rmm_errors(60), hindcasts.carbon_errors])
def test_observed_records_are_forecast_better_than_by_their_baselines(errors):
    with unwarned():
        ours, theirs = errors()
    assert ours.mean() < theirs.mean() and ours[0] < theirs[0]


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_limit_cycle_goes_on_and_its_onset_does_not_come_back(noise):
    flow = wake().v
    noisy = flow + noise * np.random.default_rng(0).normal(size=flow.shape)
    modes = noisy[:540].rvmd.decompose()
    later = modes.rvmd.update(noisy).rvmd.reconstruct().values[-20:]
    miss = modes.rvmd.forecast(60).rvmd.reconstruct().values[-20:] - later
    assert miss.std() < (0.15 if noise else 0.05) * later.std()


@pytest.mark.parametrize("turn", [1, np.exp(0.3j)])
def test_only_the_roots_that_grow_are_damped(turn):
    roots = turn * np.array([1.1j, -1.1j, 0.9, 1.0])
    model = Autoregression(-np.poly(roots)[None, :0:-1]).bounded()
    series = model.continued(np.eye(4)[None, :1], 12)[0, 0]
    lags = np.lib.stride_tricks.sliding_window_view(series, 5)
    found = np.roots(np.r_[1, -np.linalg.lstsq(lags[:, :4], lags[:, 4])[0][::-1]])
    np.testing.assert_allclose(np.sort(abs(found)), [0.9, 1, 1, 1], atol=1e-6)

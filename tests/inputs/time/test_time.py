import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning
from tests.support import unreadable, unwarned, waves

N = np.arange(96)


def dates(frequency, calendar="standard", start="2001-01-01"):
    return xr.date_range(
        start, periods=96, freq=frequency, calendar=calendar, use_cftime=calendar != "standard"
    )


MONTHS = dates("MS")
MID_MONTHS = MONTHS + (dates("MS", start="2001-02-01") - MONTHS) / 2

AXES = {
    "numbers": (("time", 0.25 * N, {"units": "D/U"}), 0.25, "D/U"),
    "seconds": (("time", 2.0 * N, {"units": "s"}), 2, "second"),
    "unsigned": ((5 * N).astype("u2"), 5, "unit of time"),
    "float32": ((5000 + 0.01 * N).astype("f4"), 0.01, "unit of time"),
    "rounded": (np.round(N / 30, 3), 1 / 30, "unit of time"),
    "six digits": ([float(f"{t:.6g}") for t in 990 + N / 3], 1 / 3, "unit of time"),
    "milliseconds": (np.datetime64("2020-01-01", "ms") + (40 * N).astype("m8[ms]"), 0.04, "second"),
    "rounded milliseconds": (
        np.datetime64("2020-01-01", "ms") + np.round(N * 100 / 3).astype(int).astype("m8[ms]"),
        1 / 30,
        "second",
    ),
    "nanoseconds": (np.datetime64("2020-01-01", "ns") + (5 * N).astype("m8[ns]"), 5e-9, "second"),
    "timedelta": (N.astype("m8[s]") * 1800, 1800, "second"),
    "hours": (dates("h"), 1 / 24, "day"),
    "weeks": (dates("7D"), 7, "day"),
    "thirty days": (dates("30D"), 30 / 365.2425, "year"),
    "months": (MONTHS, 1 / 12, "year"),
    "month ends": (dates("ME"), 1 / 12, "year"),
    "mid-months": (MID_MONTHS, 1 / 12, "year"),
    "years": (dates("YS"), 1, "year"),
    "noleap days": (dates("D", "noleap"), 1, "day"),
    "noleap months": (dates("MS", "noleap"), 1 / 12, "year"),
    "360-day months": (dates("MS", "360_day"), 1 / 12, "year"),
    "undecoded months": (
        (
            "time",
            ((MID_MONTHS - MONTHS[0]) / pd.Timedelta("1D")).values,
            {"units": "days since 2001"},
        ),
        30.44,
        "day",
    ),
}


@pytest.mark.parametrize("kind", AXES)
def test_frequencies_come_in_the_units_of_time(clean_modes, kind):
    times, step, unit = AXES[kind]
    modes = waves().assign_coords(time=times).rvmd.decompose(3)
    np.testing.assert_allclose(modes.frequency * step, clean_modes.frequency, rtol=5e-4)
    assert modes.frequency.attrs["units"] == f"cycles per {unit}"
    assert modes.rvmd.hilbert().instantaneous_frequency[48, 0] * step == pytest.approx(
        0.053, rel=0.03
    )


@pytest.mark.parametrize(
    ("kind", "unit", "step"),
    [("hours", "hour", 1), ("360-day months", "days", 30), ("seconds", "ms", 2000)],
)
def test_time_unit_overrides(kind, unit, step):
    modes = waves().assign_coords(time=AXES[kind][0]).rvmd.decompose(3, time_unit=unit)
    assert modes.attrs["time_step"] == pytest.approx(step)


def test_time_unit_that_cannot_be_converted():
    with pytest.raises(ValueError, match="Cannot convert times in 'D/U'"):
        waves().assign_coords(time=AXES["numbers"][0]).rvmd.prepare(time_unit="day")
    with pytest.raises(ValueError, match="has no coordinate"):
        waves().drop_vars("time").rvmd.prepare(time_unit="day")


@pytest.mark.parametrize(
    "relabel",
    [
        *(
            lambda q, name=name: q.rename(time=name)
            for name in ("t", "Time", "valid_time", "snapshot")
        ),
        lambda q: q.assign_coords(time=q.time.assign_attrs(axis="T")).rename(time="record"),
        lambda q: q.assign_coords(time=q.time.assign_attrs(standard_name="time")).rename(time="n"),
        lambda q: q.assign_coords(time=N.astype("M8[s]")).rename(time="when"),
        lambda q: q.assign_coords(step=("time", 7 * N)).swap_dims(time="step"),
        lambda q: q.rename(time="valid_time").expand_dims(time=[np.datetime64("2020", "s")]),
    ],
)
def test_time_is_found_in_any_position(clean_modes, relabel):
    modes = relabel(waves().transpose("y", "x", "time")).rvmd.decompose(3)
    np.testing.assert_allclose(modes.frequency, clean_modes.frequency)


def test_an_ambiguous_time_lists_the_dimensions():
    for data in (
        waves().rename(time="n"),
        waves()
        .rename(time="n")
        .assign_coords(n=N.astype("M8[s]"), x=np.arange(10).astype("m8[s]")),
    ):
        with pytest.raises(ValueError, match=r"(?=.*'n' \(96\))(?=.*'y' \(12\))(?=.*'x' \(10\))"):
            data.rvmd.prepare()
        assert data.rvmd.decompose(3, dim="n").coefficient.dims == ("n", "mode")


def cured(error, data):
    cure = re.search(r" with ((?:data|xr)\..*)\.$", str(error))[1]
    return eval(cure, {"data": data, "np": np, "xr": xr})


UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 96))


@pytest.mark.parametrize(
    ("times", "offender", "kept"),
    [
        (np.r_[N[:50], N[45:91]] * 0.5, "restarted.*22.5 at position 50 follows 24.5", 91),
        (np.r_[UNEVEN[:50], UNEVEN[44:90] + 0.1], "steps back .was the solver restarted", 91),
        (N[::-1] * 1.0, "runs backwards", 96),
        (np.r_[N[:10], 11, 10, N[12:]], "out of order: 10 at position 11", 96),
        (np.r_[N[48:], N[:48]], "out of order", 96),
        (np.random.default_rng(0).permutation(N), "out of order", 96),
        (np.r_[-1e9, N[1:]], "jumps from -1000000000.0 to 1.0", 95),
        (dates("D").insert(95, "2200-01-01")[:96], "jumps from 2001-04-05 to 2200-01-01", 95),
        (np.r_[N[:50], N[50:] + 10**12], "lost on a grid of 1e.12", 50),
    ],
)
def test_bad_times_are_refused_with_a_remedy_that_works(times, offender, kept):
    data = waves().assign_coords(time=times)
    with pytest.raises(ValueError, match=offender) as caught:
        unreadable(data).rvmd.decompose(3)
    with unwarned():
        assert cured(caught.value, data).rvmd.prepare().pod(1).sizes["time"] == kept


@pytest.mark.parametrize(
    ("times", "runs"),
    [
        (np.tile(N[:32], 3), 3),
        (np.tile(dates("D")[:48], 2), 2),
        (np.r_[N[:10], N[:86]], 2),
        (np.r_[N[:48], N[10:58]], 2),
        (np.r_[UNEVEN[:48], UNEVEN[:48] + 0.3], 2),
        (np.repeat(N[:24], 4), 4),
        (np.repeat(dates("D")[:48], 2), 2),
    ],
)
@pytest.mark.parametrize("dim", ["time", "record"])
def test_stacked_runs_get_advice_that_keeps_them_all(times, runs, dim):
    data = waves().drop_vars("time").rename(time=dim).assign_coords(time=(dim, times))
    with pytest.raises(ValueError, match="stacked.*runs='run'") as caught:
        unreadable(data).rvmd.decompose(3)
    with unwarned():
        modes = cured(caught.value, data).rvmd.decompose(1, runs="run")
    assert (modes.sizes["run"], int(modes.snapshot_energy.count())) == (runs, 96)


@given(
    length=st.integers(4, 60),
    lost=st.integers(1, 58),
    step=st.floats(1e-6, 1e6),
    dtype=st.sampled_from(["f4", "f8"]),
)
def test_a_lost_snapshot_is_always_noticed(length, lost, step, dtype):
    data = waves(length, x=1).assign_coords(time=(step * np.arange(length)).astype(dtype))
    assert data.rvmd.prepare().pod(1).time_spacing == "even"
    with pytest.warns(RVMDWarning, match=f"1 gap.*1 of {length} steps"):
        modes = data.drop_isel(time=1 + lost % (length - 2)).rvmd.prepare().pod(1)
    assert (modes.time_spacing, modes.time_step) == ("gaps", pytest.approx(step, rel=1e-5))


@pytest.mark.parametrize("kind", AXES)
def test_every_kind_of_time_may_have_gaps(clean_modes, kind):
    times, step, _ = AXES[kind]
    whole = waves().assign_coords(time=times)
    with pytest.warns(RVMDWarning, match="2 gap"):
        modes = whole.drop_isel(time=[20, 50, 51, 52]).rvmd.decompose(3)
    np.testing.assert_allclose(modes.frequency * step, clean_modes.frequency, rtol=0.005)
    filled = modes.rvmd.reconstruct(add_mean=True, time=whole.time[[20, 51]])
    xr.testing.assert_allclose(filled, whole[[20, 51]], atol=0.35)


def seasonal(times, years, annual=1):
    """An annual wave, and a standing oscillation of 17 days."""
    rng, x = np.random.default_rng(0), np.linspace(0, 6, 30)
    values = annual * np.cos(2 * np.pi * years[:, None] - x)
    values += 0.1 * rng.normal(size=values.shape)
    values += np.outer(np.cos(2 * np.pi * years * 365.2425 / 17), np.cos(3 * x))
    return xr.DataArray(values, {"time": times, "x": x})


DAYS = pd.date_range("2001", "2012-12-31")
YEARS, WINTERS = np.arange(len(DAYS)) / 365.2425, DAYS.month.isin([12, 1, 2])


@pytest.mark.parametrize(
    ("kept", "annual"),
    [((DAYS.month != 2) | (DAYS.day != 29), 1), (WINTERS, 0)],
    ids=["no 29 February", "winter anomalies"],
)
def test_daily_data_with_days_left_out(kept, annual):
    data = seasonal(DAYS, YEARS, annual)[kept]
    with pytest.warns(RVMDWarning, match="gap") as caught:
        found = data.rvmd.decompose().rvmd.oscillations()
    assert len(caught) == 1
    fast = found.isel(oscillation=-1)
    assert (fast.frequency, fast.modes[1]) == (pytest.approx(1 / 17, rel=0.002), 0)
    np.testing.assert_allclose(fast.amplitude, abs(np.cos(3 * data.x)), atol=0.08)
    np.testing.assert_allclose(found.frequency[:-1] * 365.2425, [1] * annual, rtol=0.01)


def test_winters_cannot_tell_the_frequency_of_the_annual_cycle():
    with unwarned():
        modes = seasonal(DAYS, YEARS)[WINTERS].rvmd.decompose()
    assert modes.frequency[-1] == pytest.approx(1 / 17, rel=0.002)
    doubtful = json.loads(re.search(r"cannot tell modes (\[.*?\])", modes.warnings)[1])
    assert 1 in doubtful
    assert modes.sizes["mode"] not in doubtful


def test_monthly_data_with_a_month_missing():
    data = seasonal(MID_MONTHS, N / 12).drop_isel(time=40)
    with pytest.warns(RVMDWarning, match="1 of 96 steps of 0.0833333 year"):
        modes = data.rvmd.decompose()
    assert modes.rvmd.pairs().frequency[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum(0.1 * 1.01**N),
        np.cumsum(np.where(N < 60, 1e-3, 1)),
        np.sort(np.r_[N[:95], 40.5]),
        np.datetime64("2020", "s") + (UNEVEN * 1e4).astype(int).astype("m8[s]"),
    ],
)
def test_uneven_times_get_a_modest_grid_and_a_notice(times):
    with pytest.warns(RVMDWarning, match="not evenly spaced.*own time"):
        modes = waves().assign_coords(time=times).rvmd.prepare().pod(1)
    assert modes.time_spacing == "uneven"
    assert 90 < modes.sizes["psd_frequency"] < 140
    np.testing.assert_array_equal(modes.time, times)


def test_uneven_times_have_no_period():
    with pytest.raises(ValueError, match="needs a period"):
        unreadable(waves().assign_coords(time=UNEVEN)).rvmd.decompose(boundary="periodic")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (waves().assign_coords(time=np.where(N == 4, np.nan, N)), "missing at position 4"),
        (waves().assign_coords(time=[f"frame {n}" for n in N]), "not times"),
        (waves(1), "at least 2"),
        (waves().isel(x=slice(0)), "is empty"),
    ],
)
def test_unusable_axes(data, message):
    with pytest.raises(ValueError, match=message):
        data.rvmd.prepare()


@pytest.mark.parametrize("units", ["us", "usec", "\u00b5s", "\u03bcs"])
def test_every_spelling_of_a_microsecond_is_converted(units):
    times = "time", np.arange(80), {"units": units}
    data = xr.DataArray(np.cos(np.pi * np.arange(80) / 4), {"time": times}, "time")
    modes = data.rvmd.decompose(1, time_unit="second")
    np.testing.assert_allclose(modes.frequency, 125_000, rtol=0.01)

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.support import unreadable, waves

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
    "milliseconds": (np.datetime64("2020-01-01", "ms") + 40 * N, 0.04, "second"),
    "rounded milliseconds": (
        np.datetime64("2020-01-01", "ms") + np.round(N * 100 / 3).astype(int),
        1 / 30,
        "second",
    ),
    "nanoseconds": (np.datetime64("2020-01-01", "ns") + 5 * N, 5e-9, "second"),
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


def test_in_doubt_the_dimensions_are_listed():
    for data in (
        waves().rename(time="n"),
        waves()
        .rename(time="n")
        .assign_coords(n=N.astype("M8[s]"), x=np.arange(10).astype("m8[s]")),
    ):
        with pytest.raises(ValueError, match=r"(?=.*'n' \(96\))(?=.*'y' \(12\))(?=.*'x' \(10\))"):
            data.rvmd.prepare()
        assert data.rvmd.decompose(3, dim="n").coefficient.dims == ("n", "mode")


@pytest.mark.parametrize(
    ("times", "offender"),
    [
        (
            pd.date_range("2017-05-01", periods=97).delete(20),
            "2017-05-20 to 2017-05-22 .position 20. is 2 times",
        ),
        (pd.date_range("2001", periods=97, freq="MS").delete(5), "2001-05-01 to 2001-07-01"),
        (
            xr.date_range("2001", periods=97, calendar="noleap", use_cftime=True).delete(3),
            "position 3",
        ),
        (np.r_[N[:50], N[45:91]] * 0.5, "repeats.*22.5 at position 50 follows 24.5"),
        (np.cumsum(0.1 * 1.002**N), "not evenly spaced"),
        (N[::-1] * 1.0, "runs backwards"),
        (np.r_[N[:10], 11, 10, N[12:]], "out of order: 10 at position 11"),
    ],
)
def test_irregular_time_is_refused_with_a_cure_that_works(times, offender):
    data = waves().assign_coords(time=times)
    with pytest.raises(ValueError, match=offender) as caught:
        unreadable(data).rvmd.decompose(3)
    cure = re.search(r" with (data\..*)\.$", str(caught.value))[1]
    assert eval(cure, {"data": data, "np": np}).rvmd.prepare().psd().notnull().all()


@given(
    length=st.integers(4, 60),
    lost=st.integers(1, 58),
    step=st.floats(1e-6, 1e6),
    dtype=st.sampled_from(["f4", "f8"]),
)
def test_a_lost_snapshot_is_always_noticed(length, lost, step, dtype):
    data = waves(length, x=1).assign_coords(time=(step * np.arange(length)).astype(dtype))
    assert data.rvmd.plan().passes == 1
    with pytest.raises(ValueError, match="not evenly spaced"):
        data.drop_isel(time=1 + lost % (length - 2)).rvmd.plan()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (waves().assign_coords(time=np.where(N == 4, np.nan, N)), "missing at position 4"),
        (waves().assign_coords(time=N.astype(str)), "not times"),
        (waves(1), "at least 2"),
        (waves().isel(x=slice(0)), "is empty"),
    ],
)
def test_unusable_axes(data, message):
    with pytest.raises(ValueError, match=message):
        data.rvmd.prepare()

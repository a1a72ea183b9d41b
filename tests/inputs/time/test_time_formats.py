"""Times in the forms in which files hold them."""

import datetime
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.inputs.time import dates
from tests.support import assert_two_tones, followed, open_zarr, two_tones, write_zarr

WHOLE = two_tones()
GAPPY = WHOLE.drop_isel(time=range(100, 130))


def bare(q, dim="Time"):
    return q.drop_vars("time").rename(time=dim).to_dataset()


def text(q, pattern):
    return q.time.dt.strftime(pattern).values.astype(str)


def columns(q):
    return {
        name: ("row", getattr(q.time.dt, name).values) for name in ("year", "month", "day", "hour")
    }


def zoned(q):
    return q.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo")


FORMS = {
    "WRF": lambda q: bare(q).assign(Times=("Time", text(q, "%Y-%m-%d_%H:%M:%S").astype("S19"))),
    "letters": lambda q: bare(q).assign(
        Times=(("Time", "n"), text(q, "%Y-%m-%d_%H:%M:%S").astype("S19").view("S1").reshape(-1, 19))
    ),
    "MPAS": lambda q: (
        bare(q)
        .assign(xtime=("Time", text(q, "0001-%m-%d_%H:%M:%S   ").astype("S64")))
        .assign_attrs(config_calendar_type="gregorian_noleap")
    ),
    "text beside a counter": lambda q: (
        bare(q).assign_coords(Time=range(len(q))).assign(Times=("Time", text(q, "%Y-%m-%d %H:%M")))
    ),
    "text index": lambda q: q.assign_coords(time=text(q, "%d %b %Y %H:%M").astype(object)),
    "ICON": lambda q: q.assign_coords(
        time=(
            "time",
            text(q, "%Y%m%d").astype(int) + q.time.dt.hour.values / 24,
            {"units": "day as %Y%m%d.%f"},
        )
    ),
    "packed hours": lambda q: q.assign_coords(time=text(q, "%Y%m%d%H").astype(int)),
    "packed variable": lambda q: bare(q).assign(date=("Time", text(q, "%Y%m%d%H%M").astype(int))),
    "columns": lambda q: (
        bare(q, "row").assign(columns(q)).assign_coords(time_like=0).rename(row="t")
    ),
    "dates in a variable": lambda q: bare(q, "index").assign(when=("index", q.time.values)),
    "auxiliary": lambda q: bare(q).assign_coords(XTIME=("Time", q.time.values)),
    "zoned index": lambda q: q.assign_coords(time=zoned(q)),
    "zoned objects": lambda q: bare(q).assign_coords(XTIME=("Time", zoned(q).to_pydatetime())),
    "periods": lambda q: q.assign_coords(time=q.indexes["time"].to_period("h")),
    "intervals": lambda q: q.assign_coords(
        time=pd.IntervalIndex.from_arrays(q.time.values, q.time.values + np.timedelta64(1, "h"))
    ),
    "durations": lambda q: bare(q).assign_coords(XTIME=("Time", (q.time - q.time[0]).values)),
    "360 days": lambda q: bare(q).assign_coords(
        XTIME=(
            "Time",
            xr.date_range("2024-01-25", periods=240, freq="h", calendar="360_day").values[
                WHOLE.indexes["time"].get_indexer(q.indexes["time"])
            ],
        )
    ),
}


def forecasts(steps=12):
    starts, leads = WHOLE.time.values[:216:12], np.arange(steps).astype("m8[h]")
    valid = xr.DataArray(starts[:, None] + leads, {"start": starts, "step": leads})
    return WHOLE.sel(time=valid).rename(time="valid_time").rename(start="time")


@pytest.mark.parametrize("form", FORMS)
def test_every_format_is_read_and_a_gap_is_noticed(form):
    with pytest.warns(RVMDWarning, match="1 gap.*30 of 240 steps"):
        assert_two_tones(FORMS[form](GAPPY).rvmd.decompose(2))


@pytest.mark.slow
@pytest.mark.parametrize("form", [*FORMS, "forecasts", "counted"])
def test_every_analysis_and_figure_of_a_reopened_result(tmp_path, form):
    others = {"forecasts": forecasts(), "counted": bare(WHOLE)}
    data = others[form] if form in others else FORMS[form](WHOLE)
    fresh = data.rvmd.decompose(2)
    fresh.to_netcdf(tmp_path / "modes.nc")
    lazy = open_zarr(write_zarr(fresh, tmp_path / "modes.zarr"))
    analyses = (
        "reconstruct hilbert correlation pairs oscillations modulation psd reconstruction_error"
    )
    for name in analyses.split():
        xr.testing.assert_allclose(
            getattr(lazy.rvmd, name)().compute(), getattr(fresh.rvmd, name)()
        )
    np.testing.assert_allclose(lazy.rvmd.project(data), fresh.coefficient, atol=1e-3)
    times = fresh[fresh.attrs.get("time_coordinate", "Time")].values
    at_times = lazy.rvmd.reconstruct(time=times[3:5])
    expected = fresh.rvmd.reconstruct().isel({fresh.time_dim: slice(3, 5)})
    if isinstance(expected, xr.Dataset):
        at_times, expected = at_times.q, expected.q
    np.testing.assert_allclose(at_times.transpose(*expected.dims), expected, atol=1e-6)
    figures = "summary spatial oscillations coefficients correlation phase_portrait convergence"
    try:
        for name in [*figures.split(), "energy", "hilbert", "psd"]:
            drawn = getattr(lazy.rvmd.plot, name)()
            if name == "coefficients":
                drawn.savefig(io.BytesIO(), dpi=20)
    finally:
        plt.close("all")


def test_a_packed_index_stays_so_that_the_reconstruction_aligns():
    data = FORMS["ICON"](WHOLE)
    modes = data.rvmd.decompose(2)
    assert (data - modes.rvmd.reconstruct(add_mean=True)).sizes == data.sizes
    np.testing.assert_array_equal(modes.datetime, WHOLE.time)


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        ([20240130, 20240131, 20240201, 20240202], "day"),
        ([202311, 202312, 202401, 202402], "year"),
        ([200001, 200101, 200201, 200301], "unit of time"),
        ([20000000, 20000100, 20000200, 20000300], "unit of time"),
        (1704067200 + 3600 * np.arange(4), "unit of time"),
    ],
)
def test_counters_are_not_taken_for_dates(times, unit):
    assert WHOLE[:4].assign_coords(time=times).rvmd.prepare().pod(1).time_unit == unit


def test_one_file_per_text_time_is_joined_in_their_order(tmp_path):
    for name, start in zip("cab", (0, 80, 160), strict=True):
        FORMS["WRF"](WHOLE[start : start + 80]).to_netcdf(tmp_path / f"{name}.nc")
    with open_snapshots(tmp_path / "*.nc", var="q") as data:
        assert_two_tones(data.rvmd.decompose(2))
    with open_snapshots(tmp_path / "c.nc", dt=2) as data:
        assert data.rvmd.prepare().pod(1).time_step == 2


def test_ambiguous_dates_say_how_to_choose():
    data = WHOLE[:4].assign_coords(time=[f"0{day}/02/2024" for day in range(1, 5)])
    with pytest.raises(ValueError, match="day and month") as caught:
        data.rvmd.prepare()
    assert followed(caught.value, data=data)[0].rvmd.prepare().pod(1).time_step == 1
    with pytest.warns(RVMDWarning, match="'Times' has 'soon'.*gaps"):
        bare(WHOLE).assign(Times=("Time", ["soon"] * 240)).rvmd.prepare()


@pytest.mark.parametrize("order", [("time", "step"), ("step", "time")])
def test_forecasts_are_joined(order):
    modes = forecasts().transpose("lat", *order, "x").chunk(time=1, step=1).rvmd.decompose(2)
    expected = WHOLE[:216].rvmd.decompose(2)
    np.testing.assert_allclose(modes.coefficient, expected.coefficient, atol=1e-8)
    np.testing.assert_array_equal(modes.valid_time, expected.time)


def test_overlapping_forecasts_say_how_to_choose():
    data = forecasts(24)
    with pytest.raises(ValueError, match="overlap.*dim='step', runs='time'") as caught:
        data.rvmd.prepare()
    joined, one_lead = followed(caught.value, data=data)
    assert_two_tones(joined.rvmd.decompose(2))
    assert one_lead.rvmd.prepare().pod(1).time_step == 0.5
    as_runs = data.rvmd.prepare(dim="step", runs="time").pod(1)
    assert as_runs.coefficient.shape == (18, 24, 1)
    anomaly = (data - data.mean(["time", "step"])).values.reshape(18 * 24, -1)
    np.testing.assert_allclose(as_runs.energy, np.linalg.svd(anomaly)[1][0] ** 2)
    with pytest.warns(RVMDWarning, match="'step' looks like the steps of forecasts"):
        data.drop_vars("valid_time").rvmd.prepare(dim="time")


@given(
    start=st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2060, 1, 1)),
    pattern=st.sampled_from(
        [
            "%d.%m.%Y %H:%M",
            "%m/%d/%Y %I:%M %p",
            "%d %b %Y %H:%M",
            "%B %d, %Y %H:%M",
            "%d/%m/%y %H:%M",
            "%a %d-%b-%Y %H:%M:%S",
            "%Y/%m/%d %H:%M",
            "%d-%m-%Y %H:%M +0000",
        ]
    ),
)
def test_dates_as_people_type_them(start, pattern):
    times = pd.date_range(start.replace(second=0, microsecond=0), periods=50, freq="17h")
    np.testing.assert_array_equal(dates.from_text(pd.Series(times.strftime(pattern))), times)


def test_times_of_day_as_text_run_on_past_midnight():
    clock = [f"{hour % 24}:00" for hour in range(20, 60)]
    data = xr.DataArray(np.cos(np.pi * np.arange(40) / 4), {"time": clock})
    np.testing.assert_allclose(data.rvmd.decompose(1).frequency, 3, rtol=0.01)

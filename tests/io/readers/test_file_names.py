"""The order and the times of a series of pictures, from their names."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers import file_names, steps


def named(directory, names):
    """Write pictures whose brightness is their true position in the series."""
    for position, name in enumerate(names):
        Image.fromarray(np.full((2, 3), position, "u1")).save(directory / f"{name}.png")
    return directory / "*"


def positions(data):
    return data.intensity.values[:, 0, 0].tolist()


@pytest.mark.parametrize(
    "names",
    [
        [f"cam1.{n}" for n in range(12)],
        [f"t{n - 10}" for n in range(12)],
        [f"img_{n - 3:04}" for n in range(12)],
        [f"frame-{n}" for n in range(12)],
        [f"u{'-_'[n > 9]}{n}" for n in range(12)],
        [f"p_{n / 4:g}" for n in range(12)],
        [f"p_{n / 4 - 1:.2f}" for n in range(12)],
        [f"p_{n * 1e-3:.2e}" for n in range(12)],
        [f"p_{n * 2e-5:g}" for n in range(1, 13)],
        [f"20240501_{n:04}" for n in range(12)],
        [f"20240501_120000_{n:03}" for n in range(12)],
        [f"IMG_20240529_12{n // 6:02}{n % 6}0" for n in range(12)],
        [f"sst_2023{n:02}01" for n in range(1, 13)],
        [f"Re{2000 + 100 * (n // 6)}_{n % 6 + 1:02}" for n in range(12)],
    ],
    ids=lambda names: names[0],
)
def test_names_give_the_order_and_leave_no_gap(tmp_path, names):
    data = open_snapshots(named(tmp_path, names), dt=0.5)
    assert positions(data) == list(range(12))
    np.testing.assert_allclose(data.time, 0.5 * np.arange(12))


@pytest.mark.parametrize(
    ("form", "start", "step"),
    [
        ("%Y%m%d_%H%M%S", "2024-05-29 12:00", "20s"),
        ("%Y-%m-%dT%H", "2024-05-29 12:00", "6h"),
        ("%Y.%m.%d", "2024-05-29", "D"),
        ("%Y-%m-%d at %H.%M.%S", "2024-05-29 12:00", "20s"),
        ("%Y%m%dT%H%M%S.%f", "2024-05-29 12:00", "250ms"),
        ("20240501_%Y%m%d", "2024-05-29", "D"),
        ("%Y-%m-%d_%Y-%m-%d", "2024-05-01", "D"),
        ("%d.%m.%Y", "2024-12-29", "D"),
        ("%m-%d-%Y", "2024-12-29", "D"),
        ("%d%b%Y_%H%M", "2024-12-29", "D"),
        ("%d.%m.%Y", "2024-10-01", "MS"),  # every day is below 13, so month-first is valid too
        ("%Y%m", "2023-10-01", "MS"),
        ("%B_%Y", "2023-10-01", "MS"),
        ("%Y%j", "2023-12-29", "D"),
        ("%y%m%d", "1999-12-29", "D"),
    ],
)
def test_dates_in_names_are_the_times(tmp_path, form, start, step):
    kept = [0, 1, 2, 3, 5, 6]
    dates = pd.date_range(start, periods=7, freq=step)[kept]
    files = named(tmp_path, [f"cam2_{date:{form}}" for date in dates])
    data = open_snapshots(files)
    assert positions(data) == list(range(6))
    np.testing.assert_array_equal(data.time, dates)
    assert open_snapshots(files, dt=1).time.values.tolist() == kept
    ends = [date.isoformat(timespec="microseconds") for date in dates[[2, 4]]]
    assert positions(open_snapshots(files, time=slice(*ends))) == [2, 3, 4]
    for numbers in slice(2, 5), slice("2", "5"):
        with pytest.raises(ValueError, match="no span of times like the data's"):
            open_snapshots(files, time=numbers)


def test_a_time_of_day_alone_is_the_time_since_midnight(tmp_path):
    data = open_snapshots(named(tmp_path, ["a_115940", "a_115950", "a_120000", "a_120010"]))
    assert data.time.dt.total_seconds().values.tolist() == [43180, 43190, 43200, 43210]
    assert positions(open_snapshots(tmp_path / "*", time=slice("11:59:50", "12:00:00"))) == [1, 2]
    with pytest.raises(ValueError, match="run from 11:59:40 to 12:00:10"):
        open_snapshots(tmp_path / "*", time=slice("13:00:00", None))


@pytest.mark.parametrize("form", ["%Y%m%d_%H%M%S_%f", "%Y%m%d%H%M%S%f"])
def test_milliseconds_need_no_point(tmp_path, form):
    dates = pd.date_range("2024-05-29 12:00", periods=6, freq="250ms")
    files = named(tmp_path, [f"{date:{form}}"[:-3] for date in dates])
    np.testing.assert_array_equal(open_snapshots(files).time, dates)


def test_a_long_series_of_dates_is_put_in_order():
    dates = pd.date_range("2023", periods=400)
    files = [Location.of(name) for name in sorted(dates.strftime("a_%d.%m.%Y.png"))]
    np.testing.assert_array_equal(file_names.dates_in(file_names.sort_by_name(files)), dates)


def test_the_date_decides_the_order_and_not_the_text_before_it(tmp_path):
    files = named(tmp_path, [f"S3{'AB'[n % 2]}_2024050{n + 1}" for n in range(6)])
    assert positions(open_snapshots(files)) == list(range(6))


def test_dt_counts_the_months_of_a_long_gap(tmp_path):
    files = named(tmp_path, [f"sst_{month}" for month in (202112, 202201, 202202, 202212, 202301)])
    assert open_snapshots(files, dt=1).time.values.tolist() == [0, 1, 2, 12, 13]


def test_names_that_are_as_good_day_first_as_month_first_are_only_counted(tmp_path):
    data = open_snapshots(named(tmp_path, [f"{n:02}.05.2024_a" for n in range(1, 7)]))
    assert (positions(data), "time" in data.coords) == (list(range(6)), False)


def test_uneven_numbers_are_the_times(tmp_path):
    files = named(tmp_path, [f"p_{n}" for n in (10, 12, 14, 17, 24, 26)])
    assert open_snapshots(files).time.values.tolist() == [0, 1, 2, 3.5, 7, 8]
    with pytest.raises(ValueError, match="Leave out dt"):
        open_snapshots(files, dt=1)


def test_numbers_that_do_not_rise_need_dt(tmp_path):
    files = named(tmp_path, ["a_3", "b_1", "c_2"])
    with pytest.raises(ValueError, match="do not rise.*--dt"):
        open_snapshots(files)
    with pytest.warns(RVMDWarning, match="dt replaces"):
        assert open_snapshots(files, dt=2).time.values.tolist() == [0, 2, 4]


def test_dt_on_uneven_dates_is_announced(tmp_path):
    files = named(tmp_path, [f"a_202405{day}" for day in (13, 15, 18, 20)])
    assert open_snapshots(files).time.dt.day.values.tolist() == [13, 15, 18, 20]
    with pytest.warns(RVMDWarning, match="dt replaces the numbers in the names"):
        assert open_snapshots(files, dt=1).time.values.tolist() == [0, 1, 2, 3]


@given(
    start=st.sampled_from([0, 1, 40, 10101, 120000, 201001, 2024001]),
    stride=st.sampled_from([1, 2, 10, 50, 100, 1000]),
    count=st.integers(3, 70),
    lost=st.sets(st.integers(2, 70), max_size=3),
)
def test_a_counter_that_lost_some_files_is_not_taken_for_dates(start, stride, count, lost):
    kept = [n for n in range(count) if n not in lost]
    files = [Location.of(f"frame_{start + stride * n:06}.png") for n in kept]
    assert file_names.dates_in(files) is None
    assert file_names.step_numbers(files, None).tolist() == kept


def test_a_counter_beside_another_number_is_no_time_of_day(tmp_path):
    data = open_snapshots(named(tmp_path, [f"step_{n:06}_t{n / 8:.3f}" for n in range(12)]))
    assert (positions(data), "time" in data.coords) == (list(range(12)), False)


def test_a_loader_that_gives_too_few_snapshots_is_an_error():
    values = steps.stack_in_batches(lambda _: [np.ones(3)], range(16), (3,), np.dtype(float))
    with pytest.raises(ValueError, match="shorter"):
        values.compute()


def netcdf_files(directory, names, variable="q"):
    """Write snapshots without times, whose values are their true positions in the series."""
    for position, name in enumerate(names):
        snapshot = xr.Dataset({variable: (("y", "x"), np.full((2, 3), float(position)))})
        snapshot.to_netcdf(directory / f"{variable}_{name}.nc", engine="scipy")
    return directory / "*"


@pytest.mark.parametrize(
    ("names", "options", "times"),
    [
        ([1, 2, 4, 5], {}, [0, 1, 3, 4]),
        ([1, 2, 4, 5], {"dt": 0.5}, [0, 0.5, 1.5, 2]),
        ([1, 2, 4, 5], {"dt": 0.5, "time": slice(1, None)}, [1.5, 2]),
        ([1, 2, 4, 5], {"time": slice(1, 3)}, [1, 3]),
        ([0.1, 0.25, 0.31, 0.5], {}, [0, 1, 1.4, 8 / 3]),
    ],
)
def test_netcdf_files_without_times_take_them_from_their_numbers(tmp_path, names, options, times):
    with open_snapshots(netcdf_files(tmp_path, names), **options) as data:
        np.testing.assert_allclose(data.time, times)


def test_netcdf_files_whose_numbers_do_not_rise_need_dt(tmp_path):
    with pytest.raises(ValueError, match="do not rise"):
        open_snapshots(netcdf_files(tmp_path, ["a_3", "b_1", "c_2"]))


@pytest.mark.parametrize("kind", ["netcdf", "tables"])
def test_the_files_of_each_variable_are_ordered_by_their_own_dates(tmp_path, kind):
    days = pd.to_datetime(["2024-05-30", "2024-05-31", "2024-06-02"])
    names = days.strftime("%d%b%Y")
    for variable in "pq":
        if kind == "netcdf":
            netcdf_files(tmp_path, names, variable)
        for position, name in enumerate(names if kind == "tables" else []):
            rows = f"0,0,{position}\n1,0,0.5\n0,1,0.5\n1,1,0.5"
            (tmp_path / f"{variable}_{name}.csv").write_text(f"x,y,{variable}\n{rows}")
    with open_snapshots(tmp_path / "*") as data:
        np.testing.assert_array_equal(data.time, days)
        assert data.p.values[:, 0, 0].tolist() == data.q.values[:, 0, 0].tolist() == [0, 1, 2]

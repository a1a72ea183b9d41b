"""Encodings, centuries and units of files, and the warnings from opening them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.cli import main
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs.time import dates
from rvmd_dask.io.readers import file_names

FOREIGN = {"cp1251": "время,давление на входе,скорость потока", "gbk": "时间,入口压力,流动速度"}


def table(path, heading, encoding="utf-8", length=40):
    phases = np.arange(heading.count(","))
    rows = (",".join(f"{v:.4f}" for v in (n / 10, *np.cos(n + phases))) for n in range(length))
    path.write_bytes("\n".join([heading, *rows, ""]).encode(encoding))
    return path


@pytest.mark.parametrize("length", [40, 3000])
@pytest.mark.parametrize("encoding", FOREIGN)
def test_other_code_pages_are_refused_unless_named(tmp_path, encoding, length):
    path = table(tmp_path / "a.csv", FOREIGN[encoding], encoding, length)
    for wrong in (None, "utf-8", "no such name"):
        with pytest.raises(ValueError, match="a.csv.*encoding=.*--encoding"):
            open_snapshots(path, time_column=0, encoding=wrong)
    data = open_snapshots(path, time_column=0, encoding=encoding)
    assert data.probe.values.tolist() == FOREIGN[encoding].split(",")[1:]
    assert main(["inspect", str(path), "--time-column", "0", "--encoding", encoding]) == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("form", ["T{} (°C)", "T{} °C", "{}°C", "Höhe {} [µm]", "débit {} [m/s]"])
@pytest.mark.parametrize("width", [1, 8, 100])
def test_usual_encodings_need_no_name(tmp_path, encoding, form, width):
    names = list(map(form.format, range(width)))
    data = open_snapshots(table(tmp_path / "a.csv", ",".join(["time", *names]), encoding))
    assert data.probe.values.tolist() == [name.replace("µ", "\u03bc") for name in names]


@pytest.mark.parametrize("header", ["x,y,давление", 'VARIABLES="x" "y" "давление"\nZONE I=2, J=2'])
def test_tables_of_points_take_the_encoding(tmp_path, header):
    for n in range(3):
        rows = (
            f"0,0,{n}.5\n1,0,2\n0,1,3\n1,1,4" if "x,y" in header else f"0 1 0 1 0 0 1 1 {n}.5 2 3 4"
        )
        (tmp_path / f"{n}.dat").write_bytes(f"{header}\n{rows}\n".encode("cp1251"))
    data = open_snapshots(tmp_path / "*.dat", encoding="cp1251")
    assert data["давление"].values[:, 0, 0].tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize("padding", range(3))
def test_a_character_may_straddle_the_end_of_the_head(tmp_path, padding):
    for n in range(2):
        rows = (f"{i % 40},{i // 40},{n}.5,{'入口' * 9}" for i in range(400))
        text = "\n".join([f"x,y,压力,part{'s' * padding}", *rows])
        (tmp_path / f"{n}.csv").write_bytes(text.encode())
    assert open_snapshots(tmp_path / "*.csv")["压力"].values[:, 0, 0].tolist() == [0.5, 1.5]


@pytest.mark.parametrize("start", ["1955", "1968", "1999", "2024", "2049"])
def test_two_digit_years_get_one_century(tmp_path, start):
    days = pd.date_range(f"{start}-11-20", periods=40)
    for heading, form in (("date", "%d/%m/%y"), ("year,month,day", "%y,%m,%d")):
        rows = (f"{day:{form}},{day.day % 5}.5" for day in days)
        (tmp_path / "a.csv").write_text("\n".join([f"{heading},level", *rows]))
        np.testing.assert_array_equal(open_snapshots(tmp_path / "a.csv").time, days)
    files = [Location.of(f"a_{day:%y%m%d}.png") for day in days]
    np.testing.assert_array_equal(file_names.dates_in(files), days)


@pytest.mark.parametrize(("first", "last"), [(1948, 2020), (1960, 1975), (2020, 2060)])
def test_a_record_is_not_torn_between_centuries(first, last):
    years = np.arange(first, last + 1)
    np.testing.assert_array_equal(dates.with_century(years % 100), years)


def test_dates_that_contradict_their_heading_are_refused():
    with pytest.raises(dates.DateError):
        dates.from_text(pd.Series(["13/01/2024", "14/01/2024"]), "date (mm/dd/yyyy)")


def test_a_calendar_of_360_days_may_be_written_day_first():
    times = dates.from_text(pd.Series(["29.02.2001", "30.02.2001", "01.03.2001"]))
    assert [(each.calendar, each.day) for each in times] == [("360_day", n) for n in (29, 30, 1)]


def in_units(directory, *units):
    for n, each in enumerate(units):
        part = xr.DataArray(np.ones((4, 2)), {"time": 4 * n + np.arange(4)}, ("time", "x"), "q")
        part.assign_attrs({"units": each} if each else {}).to_netcdf(directory / f"{n}.nc")
    return directory / "*.nc"


@pytest.mark.parametrize("units", [("K", "degC"), ("K", None, "°C"), ("Pa", "hPa")])
def test_files_in_different_units_are_refused(tmp_path, units):
    with pytest.raises(ValueError, match=f"0.nc gives 'q' in '{units[0]}'.*'{units[-1]}'.*Convert"):
        open_snapshots(in_units(tmp_path, *units))


@pytest.mark.parametrize(
    "units", [("K", "kelvin"), ("°C", "degrees Celsius", "℃"), ("m/s", "m s-1"), ("1", "none")]
)
def test_spellings_of_one_unit_are_joined(tmp_path, units):
    with open_snapshots(in_units(tmp_path, *units)) as data:
        assert data.sizes["time"] == 4 * len(units)


def test_a_file_without_units_is_announced(tmp_path):
    with pytest.warns(RVMDWarning, match="1.nc gives 'q' no units"):
        open_snapshots(in_units(tmp_path, "K", None)).close()


def test_particles_that_come_and_go_are_no_probes(tmp_path):
    for n in range(4):
        values = np.random.default_rng(n).random((20 + n, 3))
        np.savetxt(tmp_path / f"{n}.txt", values, header="x y u", comments="")
    with pytest.warns(RVMDWarning), pytest.raises(ValueError, match="numbers of points"):
        open_snapshots(tmp_path / "*.txt")
    assert open_snapshots(tmp_path / "*.txt", time_column="none").sizes["time"] == 86


def test_the_result_keeps_the_warnings_from_opening(tmp_path, capsys):
    path = table(tmp_path / "a.csv", "clock,a,b", length=200)
    with pytest.warns(RVMDWarning, match="first column") as caught:
        data = open_snapshots(path)
    (message,) = (str(each.message) for each in caught)
    data.to_netcdf(tmp_path / "copy.nc")
    data.to_zarr(tmp_path / "copy.zarr", zarr_format=2)
    for each in (data, data["data"], data.isel(time=slice(150))):
        assert json.loads(each.rvmd.decompose(2).attrs["warnings"]) == [message]
    assert main(["decompose", str(path), "--modes", "2", "-o", str(tmp_path / "m.zarr")]) == 0
    assert capsys.readouterr().err.count("first column") == 1
    with open_snapshots(tmp_path / "m.zarr") as modes:
        assert json.loads(modes.attrs["warnings"]) == [message]


def test_a_warning_about_the_times_is_given_once(tmp_path):
    values = np.cos(np.arange(200)[:, None] + np.arange(2))
    source = xr.Dataset({"q": (("Time", "x"), values), "Times": ("Time", ["soon"] * 200)})
    source.to_netcdf(tmp_path / "a.nc")
    with pytest.warns(RVMDWarning) as caught, open_snapshots(tmp_path / "a.nc") as data:
        modes = data.rvmd.decompose(2)
    assert len(caught) == modes.attrs["warnings"].count("'soon'") == 1

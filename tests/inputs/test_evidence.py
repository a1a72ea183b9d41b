"""Time, space and missing values are settled once, on evidence, and the description says which."""

import html
import json
import re
import shlex
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pytest
import pyvista as pv
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.cli import main
from rvmd_dask.inputs.time import time_dimension
from rvmd_dask.plot.report import html_report
from tests import meshes
from tests.support import assert_two_tones, open_zarr, two_tones, unreadable, waves, write_zarr


def test_time_is_found_once_on_opening_and_once_on_decomposing(tmp_path, monkeypatch):
    calls, decide = [], time_dimension._candidates
    monkeypatch.setattr(
        time_dimension, "_candidates", lambda *given: calls.append(1) or decide(*given)
    )
    two_tones().to_netcdf(tmp_path / "q.nc")
    with open_snapshots(tmp_path / "q.nc", var="q", time=slice("2024-01-26", None)) as data:
        assert len(calls) == 1
        data.rvmd.decompose(2).rvmd.reconstruct()
    assert len(calls) == 2


def test_a_lone_dimension_is_time_unless_it_is_shown_to_be_space():
    series, n = waves(x=1)[:, 0].drop_vars(["time", "x"]).rename(time="n"), np.arange(96)
    track = series.assign_coords(lat=("n", n / 10), lon=("n", n / 7))
    for data in (series, track, series.rename(n="x"), series.assign_coords(lat=5, lon=7)):
        pod = data.rvmd.prepare().pod(1)
        assert pod.time_dim == data.dims[0]
        np.testing.assert_allclose(abs(pod.coefficient[:, 0]), abs(series - series.mean()))
    section = series.assign_coords(n=("n", n / 2, {"units": "degrees_north"}))
    for data in (section, series.assign_coords(time=3.5), waves().isel(time=0)):
        with pytest.raises(ValueError, match="one snapshot"):
            data.rvmd.prepare()


@pytest.mark.parametrize(
    ("units", "unit"),
    [("ka", "kyr"), ("cal yr BP", "year"), ("years before present", "year"), ("Ma", "Myr")],
)
@pytest.mark.parametrize("step", [1, -1])
def test_ages_in_either_order(units, unit, step):
    forward = waves()
    ages = forward.rename(time="age").assign_coords(
        age=("age", 95.0 - np.arange(96), {"units": units})
    )
    modes = ages[::step].rvmd.decompose(3)
    assert modes.time_unit == unit
    np.testing.assert_allclose(modes.coefficient, forward.rvmd.decompose(3).coefficient, atol=1e-9)


@given(start=st.integers(-180, 359), west=st.sampled_from([0, -180]), is_sorted=st.booleans())
def test_a_region_has_its_widths_wherever_the_seam_is(start, west, is_sorted):
    lon = (start + np.array([0, 2, 4, 8, 12.0]) - west) % 360 + west
    data = waves(8, i=5).assign_coords(i=("i", lon, {"standard_name": "longitude"}))
    data = data.sortby("i") if is_sorted else data
    weight = data.rvmd.prepare(weights="volume").pod(1).spatial_weight
    np.testing.assert_allclose(weight.sel(i=lon), [2, 2, 3, 4, 4])


@pytest.mark.parametrize(
    ("name", "attrs", "is_latitude"),
    [
        ("j", {"units": "degree_N"}, True),
        ("j", {"standard_name": "grid_latitude"}, True),
        ("nav_lat", {}, True),
        ("lat", {"units": "km"}, False),
    ],
)
def test_one_rule_knows_the_latitude_for_both_weights(name, attrs, is_latitude):
    data = waves(8, **{name: 4}).assign_coords({name: (name, [0, 20, 40, 60], attrs)})
    for weights in ("coslat", "volume"):
        if not is_latitude:
            with pytest.raises(ValueError, match="Pass the weights"):
                data.rvmd.prepare(weights=weights)
            continue
        weight = data.rvmd.prepare(weights=weights).pod(1).spatial_weight
        assert weight[-1] / weight[0] == pytest.approx(0.5)


@pytest.mark.parametrize("marker", [np.float64(-99.9), np.float64(1e20), "1.e20f", "-999"])
def test_a_missing_value_of_another_type(tmp_path, marker):
    q = two_tones().astype("f4")
    q[:, 0, 0] = float(str(marker).rstrip("f"))
    q.to_netcdf(tmp_path / "q.nc", encoding={"q": {"_FillValue": None}})
    with netCDF4.Dataset(tmp_path / "q.nc", "a") as file:
        file["q"].setncattr("missing_value", marker)
    assert xr.load_dataset(tmp_path / "q.nc").rvmd.decompose(2).masked_points == 1


@pytest.mark.parametrize("kind", ["i8", "u8", "u4"])
def test_an_unwritten_time_of_any_type(tmp_path, kind):
    with netCDF4.Dataset(tmp_path / "q.nc", "w") as file:
        file.createDimension("time", None), file.createDimension("x", 5)
        file.createVariable("time", kind, "time")[:239] = np.arange(239)
        file["time"].units = "hours since 2024-01-25"
        file.createVariable("q", "f8", ("time", "x"))[:] = two_tones()[:, 0].values
    with (
        pytest.warns(RVMDWarning, match="last 1 record"),
        open_snapshots(tmp_path / "q.nc") as data,
    ):
        assert_two_tones(data.rvmd.decompose(2))


@pytest.mark.parametrize("name", ["a\\b", 'p<0> & "q" </td><script>', "θ'/ü $x"])
def test_a_name_stays_text_and_keeps_its_modes(tmp_path, name):
    modes = waves(16).to_dataset(name=name).rvmd.prepare().pod(1)
    stored = open_zarr(write_zarr(modes, tmp_path / "modes.zarr"))
    xr.testing.assert_allclose(stored.rvmd.reconstruct(), modes.rvmd.reconstruct())
    stored.rvmd.to_vtk(series := tmp_path / "a & <b>.pvd")
    first = ElementTree.parse(series).find(".//DataSet").get("file")
    assert pv.read(tmp_path / first).array_names == [name]
    if "script" in name:
        page = html_report(stored)
        assert "<script>" not in page
        assert f"<td>fields</td><td>{html.escape(name)}" in page


def test_advice_can_be_pasted_into_a_shell(tmp_path):
    name = "it's a $b; c"
    groups = {name: waves(8).to_dataset(), "z": waves(8).to_dataset()}
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ValueError) as caught:
        open_snapshots(tmp_path / "a.nc")
    assert shlex.split(re.search(r"\((--.*)\)", str(caught.value))[1]) == ["--group", f"/{name}"]
    (tmp_path / name).mkdir()
    with pytest.raises(ValueError) as caught:
        open_snapshots(tmp_path / name)
    assert shlex.split(str(caught.value).split("such as ")[1][:-1]) == [f"{tmp_path / name}/*.nc"]


def test_a_calendar_or_a_counter_beside_a_series_is_no_data():
    months = np.arange(96)
    others = {"date": 100.0 * (1990 + months // 12) + months % 12 + 1, "row": months + 1}
    data = waves(x=1)[:, 0].to_dataset().assign({n: ("time", each) for n, each in others.items()})
    assert json.loads(data.rvmd.decompose(3).passed_over).keys() == others.keys()


def topics(text):
    return {line[:9].strip(): line[9:] for line in text.splitlines()}


def test_the_plan_and_the_result_carry_the_description():
    q = two_tones().assign_attrs(units="K", missing_value=-999).drop_isel(time=5)
    data = xr.Dataset({"q": q, "step": ("time", np.arange(239)), "depth": q[0].drop_vars("time")})
    plan = data.assign(q=unreadable(q)).rvmd.plan()
    assert topics(plan.description) == {
        "format": "an xarray Dataset",
        "time": "239 snapshots, time=2024-01-25 to 2024-02-03T23:00, step 0.0416667 day, with gaps;"
        " 'time' holds dates",
        "space": "a grid, lat (4) × x (5)",
        "fields": "q (float64, K)",
        "missing": "NaN, missing_value -999",
        "left out": "step (bookkeeping), depth (does not vary in time)",
        "size": "37.34 kiB, in 1 chunk(s) of up to time (239) × lat (4) × x (5)",
    }
    assert repr(plan).startswith(plan.description)
    with pytest.warns(RVMDWarning, match="gap"):
        modes = data.chunk().rvmd.decompose(2)
    assert json.loads(modes.input_description) == topics(plan.description)


def test_inspect_reads_no_chunk_and_needs_no_choice_of_fields(tmp_path, capsys):
    store = write_zarr(two_tones().chunk(time=60), tmp_path / "q.zarr")
    for chunk in (store / "q" / "c").rglob("0/0"):
        chunk.write_bytes(b"unreadable") if chunk.is_file() else None
    assert main(["inspect", str(store), "--isel", "x=0"]) == 0
    found = topics(capsys.readouterr().out)
    assert (found["format"], found["space"]) == ("Zarr", "lat (4)")
    assert found["size"] == "7.50 kiB, in 4 chunk(s) of up to time (60) × lat (4)"
    assert main(["inspect", str(meshes.pvd(tmp_path)), "--weights", "volume"]) == 0
    found = topics(capsys.readouterr().out)
    assert found["time"] == "40 snapshots, time=0.5 to 20, step 0.5; stated in the files"
    assert found["fields"] == "U (float64, 3 components), p (float64)"
    assert (found["format"], found["space"]) == ("a mesh (.pvd)", "cell (15) of a mesh of 15 cells")

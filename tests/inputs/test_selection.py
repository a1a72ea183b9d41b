"""Which variables are decomposed, and types that are not NumPy's."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

from rvmd_dask import RVMDWarning, open_snapshots
from tests.support import assert_two_tones, followed, two_tones, unwarned, write_zarr

N = np.arange(240)
BOOKKEEPING = {
    "ITIMESTEP": ("time", 360 * N.astype("i4")),
    "date": ("time", 20240125 + N // 24),
    "datesec": ("time", N % 24 * 3600.0),
    "nsteph": ("time", 2.0 * N),
    "average_T1": ("time", N / 24, {"units": "days since 2024-01-25"}),
    "unheard_of": ("time", 1e3 * N**0.5),
}


def variables(modes):
    return json.loads(modes.attrs["variables"])


@pytest.mark.parametrize("weights", [None, "coslat", np.cos(np.deg2rad(two_tones().lat))])
def test_bookkeeping_beside_a_field_is_passed_over(weights):
    modes = two_tones().to_dataset().assign(BOOKKEEPING).rvmd.decompose(2, weights=weights)
    assert_two_tones(modes)
    assert variables(modes) == ["q"]
    assert json.loads(modes.passed_over).keys() == BOOKKEEPING.keys()


def test_signals_stay():
    q = two_tones()
    lift = q[:, 0, 0].drop_vars(["lat", "x"])
    assert variables(xr.Dataset({"q": q / 30, "lift": lift}).rvmd.decompose(2)) == ["lift", "q"]
    series = xr.Dataset({"count": (3 * lift).round().astype(int), "step": 2 * lift})
    assert variables(series.rvmd.decompose(2)) == ["count", "step"]


def test_a_variable_that_holds_nearly_all_energy_is_named_without_units_too():
    with pytest.warns(RVMDWarning, match="'p' holds 100.0%"):
        xr.Dataset({"q": two_tones(), "p": 1e3 * two_tones()}).rvmd.prepare()


def test_a_named_variable_is_never_passed_over(tmp_path):
    flag = ("time", N % 2, {"flag_meanings": "good bad", "flag_values": [0, 1]})
    data = (
        two_tones()
        .to_dataset()
        .assign(ITIMESTEP=BOOKKEEPING["ITIMESTEP"], flag=flag, depth=("x", N[:5]))
    )
    path, names = write_zarr(data, tmp_path / "q.zarr"), ["ITIMESTEP", "flag", "q"]
    assert variables(open_snapshots(path, var=names).rvmd.decompose(2, standardize=True)) == names
    with unwarned():
        assert variables(data.rvmd.decompose(1, weights=dict.fromkeys(names, 1))) == names
        assert variables(data[["flag"]].rvmd.decompose(1)) == ["flag"]
    with pytest.warns(RVMDWarning, match="'depth' is left out"):
        open_snapshots(path, var=["q", "depth"]).rvmd.prepare()
    with pytest.raises(ValueError, match="no numeric variable has the dimension 'time'"):
        open_snapshots(path, var="depth").rvmd.prepare()


@pytest.mark.parametrize("is_packed", [False, True])
def test_flags_among_a_fields_values_are_missing(tmp_path, is_packed):
    scale = 0.1 if is_packed else 1
    q = two_tones().assign_attrs(flag_values=np.uint8([251, 254]), flag_meanings="pole land")
    q[:, 0, 0], q[:, 1, 1] = 251 * scale, 254 * scale
    encoding = {"dtype": "u1", "scale_factor": scale, "_FillValue": 255} if is_packed else {}
    quality = xr.full_like(q, 1, "i1").assign_attrs(
        flag_values=[0, 1], flag_meanings="a b", units="1"
    )
    xr.Dataset({"q": q, "quality": quality}).to_netcdf(tmp_path / "q.nc", encoding={"q": encoding})
    modes = xr.load_dataset(tmp_path / "q.nc").rvmd.decompose(2)
    assert_two_tones(modes)
    assert (variables(modes), modes.masked_points) == (["q"], 2)


@pytest.mark.parametrize(
    "convert",
    [
        lambda column: column.astype("Float64"),
        lambda column: column.astype("Int64"),
        lambda column: column.astype(object),
        lambda column: column.map(Decimal),
        lambda column: column.astype(str),
    ],
)
def test_columns_of_other_types(convert):
    table = (100 * two_tones()[:, 0, :3]).round().to_pandas().rename(columns=str)
    expected = table.to_xarray().rvmd.decompose(2)
    table["1"] = convert(table["1"])
    for data in (table.to_xarray(), xr.Dataset(table)):
        xr.testing.assert_allclose(data.rvmd.decompose(2), expected)
    table.loc[table.index[5], "1"] = None
    with pytest.raises(ValueError, match="'1' has 1 NaN"):
        table.to_xarray().rvmd.prepare()


def test_a_word_among_numbers_is_reported():
    table = two_tones()[:, 0, :2].to_pandas().rename(columns=str).astype(object)
    table.iloc[3, 1] = "ERR"
    with pytest.warns(RVMDWarning, match="'1' is left out, since it has 'ERR'"):
        assert variables(table.to_xarray().rvmd.prepare().pod(1)) == ["0"]


@pytest.mark.parametrize("name", ["time", "clock"])
def test_pint_units(tmp_path, name):
    q = two_tones().drop_vars("time").assign_attrs(units="K")
    q = q.assign_coords({name: ("time", N * 60.0, {"units": "minute"})}).pint.quantify()
    modes = q.rvmd.decompose(2, dim=name, time_unit="day")
    assert_two_tones(modes)
    assert modes.coefficient.units == "kelvin"
    stored = xr.open_zarr(write_zarr(modes, tmp_path / "modes.zarr"), consolidated=False)
    assert stored.coefficient.units == "kelvin"
    np.testing.assert_array_equal(stored.coefficient, modes.coefficient)


def test_intervals_and_categories_are_saved_and_restored(tmp_path):
    q = two_tones().groupby_bins("lat", [-1, 10, 30, 70]).mean()
    q = q.assign_coords(x=pd.Categorical(list("abcde")), depth=("x", pd.array(N[:5], "Int64")))
    modes = q.rvmd.decompose(2, weights=xr.ones_like(q.lat_bins, float))
    modes.to_netcdf(tmp_path / "modes.nc")
    again = xr.open_zarr(write_zarr(modes, tmp_path / "modes.zarr"), consolidated=False)
    rebuilt = again.rvmd.reconstruct(add_mean=True)
    assert rebuilt.indexes["lat_bins"].equals(q.indexes["lat_bins"])
    np.testing.assert_allclose(rebuilt, q, atol=0.3)
    np.testing.assert_allclose(again.rvmd.project(q), modes.coefficient, atol=1e-3)


def test_a_tree_points_to_its_datasets():
    data = xr.DataTree.from_dict({"/Grid": two_tones().to_dataset()})
    with pytest.raises(ValueError, match="DataTree") as caught:
        data.rvmd.decompose(2)
    assert_two_tones(followed(caught.value, data=data)[0])

"""What NetCDF's conventions call missing, against netCDF4; and undeclared outliers."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from rvmd_dask import RVMDWarning, open_snapshots
from tests.support import (
    METHODS,
    assert_same_modes,
    assert_two_tones,
    followed,
    two_tones,
    unwarned,
)

I2, F4 = np.int16, np.float32
PACKED = {"scale_factor": F4(0.001), "add_offset": F4(10)}
CASES = {  # type, attributes, and the stored value of the one bad entry
    "default fill": ("f4", {}, netCDF4.default_fillvals["f4"]),
    "default fill, double": ("f8", {}, netCDF4.default_fillvals["f8"]),
    "default fill beside missing_value": ("f4", {"missing_value": F4(-1)}, 9.96921e36),
    "default fill, whole": ("i4", {}, netCDF4.default_fillvals["i4"]),
    "default fill, unsigned": ("u2", {}, 65535),
    "default fill, packed": ("i2", PACKED, -32767),
    "valid_range": ("f4", {"valid_range": F4([-50, 50])}, 50.01),
    "valid_min": ("f8", {"valid_min": 0.0}, -1),
    "valid_max": ("i2", {"valid_max": I2(100)}, 101),
    "valid_range, packed": ("i2", PACKED | {"valid_range": I2([-9000, 9000])}, 9001),
    "valid_min, packed downwards": (
        "i2",
        {**PACKED, "scale_factor": -0.001, "valid_min": I2(-9000)},
        -9001,
    ),
}


def written(path, kind, attrs, bad, **options):
    q = two_tones()
    stored = (q.values - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
    stored = stored if kind[0] == "f" else stored.round()
    stored[7, 1, 2] = bad
    with netCDF4.Dataset(path, "w", **options) as file:
        for dim, size in q.sizes.items():
            file.createDimension(dim, size)
        file.createVariable("time", "f8", "time").units = "hours since 2024-01-25"
        file["time"][:] = np.arange(240)
        variable = file.createVariable("q", kind, q.dims)
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
        variable[:] = stored.astype(kind)
    return path


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("options", [{}, {"chunks": {"time": 50}}, {"mask_and_scale": False}])
def test_missing_as_netcdf4_has_it(tmp_path, case, options):
    path = written(tmp_path / "q.nc", *CASES[case])
    with netCDF4.Dataset(path) as file, xr.open_dataset(path, **options) as data:
        truth = data.q.copy(data=file["q"][:].astype(float).filled(np.nan)).drop_attrs(deep=False)
        assert truth.isnull().sum() == 1
        with pytest.raises(ValueError, match="1 NaN or inf.*time=2024-01-25T07:00, lat=1, x=2"):
            data.rvmd.decompose(2)
        with unwarned():
            modes = data.q.rvmd.decompose(2, missing="mean")
            assert_same_modes(modes, truth.drop_encoding().rvmd.decompose(2, missing="mean"), 1e-5)
        np.testing.assert_allclose(modes.rvmd.project(data.q), modes.rvmd.project(truth), atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_every_operator_leaves_them_out(tmp_path, tiny_tasks, method):
    path = written(tmp_path / "q.nc", *CASES["default fill, whole"], format="NETCDF3_CLASSIC")
    with open_snapshots(path) as data, pytest.warns(RVMDWarning, match="left out 5.0%"):
        modes = data.chunk(time=20).rvmd.decompose(2, missing="drop", method=method).compute()
    assert_two_tones(modes)
    assert modes.phi_q.isnull().any("mode").sum() == 1


def test_a_range_in_unpacked_units_and_a_saturated_byte_rule_nothing_out(tmp_path):
    attrs = PACKED | {"valid_range": F4([0, 20])}
    for case in [("i2", attrs, 3000), ("u1", {"scale_factor": 0.06}, 255)]:
        with xr.open_dataset(written(tmp_path / "q.nc", *case)) as data:
            assert_two_tones(data.rvmd.decompose(2))


def test_a_range_that_arithmetic_has_outdated_is_not_applied(tmp_path):
    with xr.open_dataset(written(tmp_path / "q.nc", "f4", {"valid_min": F4(0)}, 10)) as data:
        anomaly = (data.q - 10).assign_attrs(data.q.attrs)
    assert_two_tones(anomaly.rvmd.decompose(2))
    anomaly.to_netcdf(tmp_path / "anomaly.nc")
    data = xr.load_dataset(tmp_path / "anomaly.nc")
    with pytest.raises(ValueError, match="valid_min") as caught:
        data.rvmd.decompose(2)
    exec(str(caught.value).split("remove it with ")[1].rstrip("."), {"data": data})
    assert_two_tones(data.rvmd.decompose(2))
    anomaly[3, 0, 0] = -999.9
    with pytest.raises(ValueError, match="1 NaN or infinite"):
        anomaly.rvmd.decompose(2)


@pytest.mark.filterwarnings("ignore:this date/calendar/year zero")
@pytest.mark.parametrize("kind", ["f8", "i4"])
def test_a_last_record_whose_time_is_unwritten_too(tmp_path, kind):
    path = tmp_path / "q.nc"
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in {"time": None, "lat": 4, "x": 5}.items():
            file.createDimension(dim, size)
        file.createVariable("time", kind, "time").units = "hours since 2024-01-25"
        file.createVariable("q", "f4", ("time", "lat", "x"))[:241] = two_tones(241).values
        file["time"][:240] = np.arange(240)
    with pytest.warns(RVMDWarning, match="last 1 record"), open_snapshots(path) as data:
        assert_two_tones(data.rvmd.decompose(2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("places", "values"),
    [
        ([17], -9999),
        ([17], 60),
        ([17, *range(30, 200, 20)], -9999),
        (range(230, 240), 3.0 ** np.arange(4, 14)),
    ],
    ids=["fill", "spike", "ten fills", "blow-up"],
)
def test_outliers_are_named(method, places, values):
    data = two_tones()
    data[list(places), 1, 2] = values
    with pytest.warns(RVMDWarning, match="snapshots hold") as caught:
        data.rvmd.prepare(method=method)
    message = str(caught[0].message)
    assert any(
        f"time={np.datetime_as_string(data.time.values[p], 'auto')}," in message for p in places
    )
    if len(places) != 10 or np.ndim(values) == 0:
        with unwarned():
            assert_two_tones(followed(message, data=data)[0].rvmd.decompose(2))


def test_growth_bursts_and_noise_are_no_outliers():
    t, q = xr.DataArray(np.arange(240), dims="time"), two_tones() - 10
    noise = q.copy(data=np.random.default_rng(0).normal(size=q.shape))
    for data in (q * np.exp(t / 25), q * np.exp(-(((t - 99) / 12) ** 2)), noise[:, 0, 0]):
        assert data.rvmd.prepare().pod(1).attrs["warnings"] == "[]"

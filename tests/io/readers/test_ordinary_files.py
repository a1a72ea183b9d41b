"""Groups, other back ends, and synthetic files with the quirks of real writers."""

import gzip
import importlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from rvmd_dask import RVMDWarning, open_snapshots
from tests.support import ROOT, assert_two_tones, two_tones

FAULTS = ROOT / "tests" / "data" / "faults"
WITH_A_GAP = ["group.nc", "default_fill.nc", "valid_range.nc"]
INTACT = sorted({p.name for p in FAULTS.iterdir()} - {*WITH_A_GAP, "unwritten_record.nc"})


@pytest.mark.parametrize("name", INTACT)
def test_the_samples_without_missing_values(name):
    with open_snapshots(FAULTS / name) as data:
        options = {"standardize": True} if len(data.data_vars) > 1 else {}
        assert_two_tones(data.rvmd.decompose(2, **options))


@pytest.mark.parametrize("name", WITH_A_GAP)
def test_the_samples_with_a_missing_value(name):
    with open_snapshots(FAULTS / name) as data:
        with pytest.raises(ValueError, match="1 NaN or infinite"):
            data.rvmd.decompose(2)
        with pytest.warns(RVMDWarning, match="left out"):
            assert_two_tones(data.rvmd.decompose(2, missing="drop"))


def test_the_sample_with_an_unwritten_record():
    with (
        pytest.warns(RVMDWarning, match="no data|never written"),
        open_snapshots(FAULTS / "unwritten_record.nc") as data,
    ):
        assert_two_tones(data.rvmd.decompose(2))


@pytest.mark.parametrize("name", ["tree.nc", "tree.zarr"])
def test_groups(tmp_path, name):
    def saved(groups):
        path = tmp_path / f"{len(groups)}{name}"
        tree = xr.DataTree.from_dict(groups)
        tree.to_netcdf(path) if name.endswith("nc") else tree.to_zarr(path, consolidated=False)
        return path

    q = two_tones()
    groups = {"/": xr.Dataset(coords={"time": q.time}), "/a/b": q.to_dataset()}
    groups["/notes"] = xr.Dataset({"version": ("n", [1, 2])})
    with open_snapshots(saved(groups)) as data:
        assert_two_tones(data.rvmd.decompose(2))
    path = saved(groups | {"/c": xr.Dataset({"p": -q})})
    with pytest.raises(ValueError, match="several groups.*/c with.*group='/a/b'"):
        open_snapshots(path)
    for options in ({"group": "/a/b"}, {"group": "c"}, {"var": "p"}, {"var": ["a/b/q", "c/p"]}):
        with open_snapshots(path, **options) as data:
            assert_two_tones(data.rvmd.decompose(2))
    with pytest.raises(ValueError, match="no group 'd'.*'/c'"):
        open_snapshots(path, group="d")


def test_a_groups_array_by_its_path_and_axis_keeps_its_times_and_fill_value():
    with open_snapshots(FAULTS / "group.nc") as data:
        (name,) = data.data_vars
        expected = data[name].load()
    with open_snapshots(FAULTS / "group.nc", var=f"Grid/{name}", time_axis=0) as data:
        xr.testing.assert_equal(data[f"Grid/{name}"], expected)


def test_grib(tmp_path):
    eccodes = importlib.import_module("eccodes")
    q = two_tones()
    with open(tmp_path / "forecasts.bin", "wb") as file:
        for index, snapshot in enumerate(q):
            start = q.indexes["time"][index // 12 * 12]
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {
                "Ni": 5,
                "Nj": 4,
                "dataDate": int(f"{start:%Y%m%d}"),
                "dataTime": 100 * start.hour,
            }
            eccodes.codes_set_key_vals(message, keys | {"step": index % 12, "bitsPerValue": 16})
            eccodes.codes_set_values(message, snapshot.values.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    with open_snapshots(tmp_path / "forecasts.bin") as data:
        assert_two_tones(data.rvmd.decompose(2))
    assert [path.name for path in tmp_path.iterdir()] == ["forecasts.bin"]


def test_any_installed_back_end(tmp_path, monkeypatch):
    class Own(xr.backends.BackendEntrypoint):
        open_dataset_parameters = ("filename_or_obj", "drop_variables")

        def guess_can_open(self, path):
            return str(path).endswith(".own")

        def open_dataset(self, filename_or_obj, drop_variables=None):
            return two_tones(int(Path(filename_or_obj).read_text())).to_dataset()

    engines = xr.backends.list_engines()
    monkeypatch.setitem(engines, "own", Own())
    (tmp_path / "run.own").write_text("240")
    assert_two_tones(open_snapshots(tmp_path / "run.own").rvmd.decompose(2))
    (tmp_path / "q.nc.gz").write_bytes(gzip.compress(bytes(two_tones().to_netcdf(engine="scipy"))))
    with open_snapshots(tmp_path / "q.nc.gz") as data:
        assert_two_tones(data.rvmd.decompose(2))


@pytest.mark.parametrize(
    "content", [b"PAR1\x15\x04\x15\x10 1 2\n3 4 5\n", b"DIMENSIONS 2 2\n1 2\n3\n4 5\n6 7\n"]
)
def test_an_unknown_format_is_not_called_truncated(tmp_path, content):
    (tmp_path / "data.xyz").write_bytes(content)
    with pytest.raises(ValueError, match="back end|no table") as caught:
        open_snapshots(tmp_path / "data.xyz")
    assert "truncated" not in str(caught.value).replace(str(tmp_path), "")


def test_an_absent_name_is_named(tmp_path):
    np.save(tmp_path / "q.npy", two_tones().values)
    for path in (tmp_path / "q.npy", FAULTS / "group.nc", FAULTS / "day_first.csv"):
        with pytest.raises(ValueError, match="no variable 'w'"):
            open_snapshots(path, var="w")

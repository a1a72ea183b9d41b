"""Servers on loopback that list nothing, are busy, or deny access."""

import collections
import re

import numpy as np
import pytest
import xarray as xr

from rvmd_dask import open_snapshots
from rvmd_dask.common import retrying
from tests.support import assert_same_modes, serving, waves

DUMMY = {"key": "dummy", "secret": "dummy"}


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(retrying, "PAUSES", (0, 0, 0, 0))
    data = waves().chunk(y=6)
    data.to_zarr(tmp_path / "data" / "q.zarr", zarr_format=2)
    data.to_zarr(tmp_path / "data" / "loose.zarr", consolidated=False)
    data.to_netcdf(tmp_path / "data" / "q.nc")
    return tmp_path


@pytest.mark.parametrize(("protocol", "status"), [("http", 404), ("http", 403), ("s3", 403)])
def test_a_store_that_cannot_be_listed(home, clean_modes, protocol, status):
    with serving(home, refusal=lambda file: None if file.is_file() else status) as url:
        options = DUMMY | {"endpoint_url": url} if protocol == "s3" else None
        root = "s3://data" if protocol == "s3" else f"{url}/data"
        for name, var in (("q.zarr", None), ("loose.zarr", "q")):
            data = open_snapshots(f"{root}/{name}", var=var, storage_options=options)
            xr.testing.assert_equal(data.time, waves().time)
            assert_same_modes(data.q.rvmd.decompose(3).compute(), clean_modes)
        with pytest.raises(ValueError, match="cannot be listed.*--var"):
            open_snapshots(f"{root}/loose.zarr", storage_options=options)


@pytest.mark.parametrize("name", ["q.zarr", "q.nc"])
def test_a_busy_server_is_asked_again(home, clean_modes, name):
    asked = collections.Counter()

    def refusal(file):
        asked[file] += 1
        is_bulk = re.fullmatch(r"0\.\d\.0|q\.nc", file.name)
        return 404 if file.is_dir() else 503 if is_bulk and asked[file] <= 2 else None

    with serving(home, refusal=refusal) as url, open_snapshots(f"{url}/data/{name}") as data:
        assert_same_modes(data.q.rvmd.decompose(3).compute(), clean_modes)  # and no warning


def test_the_metadata_of_a_store_is_fetched_once(home):
    asked = collections.Counter()

    def refusal(file):
        asked[file.name] += 1
        return 404 if file.is_dir() else None

    with serving(home, refusal=refusal) as url:
        xr.open_zarr(f"{url}/data/q.zarr")
        by_xarray = asked.pop(".zmetadata")
        open_snapshots(f"{url}/data/q.zarr")
    assert asked[".zmetadata"] == by_xarray


def test_a_server_that_stays_busy_lacks_no_chunk(home):
    def refusal(file):
        return 404 if file.is_dir() else 503 if file.name == "0.1.0" else None

    with serving(home, refusal=refusal) as url:
        for data in (open_snapshots(f"{url}/data/q.zarr"), xr.open_zarr(f"{url}/data/q.zarr")):
            with pytest.raises(Exception, match="503"):
                data.rvmd.decompose(3)


@pytest.mark.parametrize("status", [401, 403])
@pytest.mark.parametrize(("name", "denied"), [("q.nc", ""), ("q.zarr", ""), ("q.zarr", "0.1.0")])
def test_a_denial_says_so(home, status, name, denied):
    with (
        serving(home, refusal=lambda file: status if denied in file.name else None) as url,
        pytest.raises(PermissionError, match=f"{name}.* is denied .HTTP {status}.*storage_options"),
    ):
        np.asarray(open_snapshots(f"{url}/data/{name}").rvmd.decompose(3).frequency)

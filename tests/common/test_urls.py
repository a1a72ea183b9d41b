"""What xarray opens through fsspec, we open."""

import json
import ntpath
import os
import shutil
import sys
import zipfile

import pytest
import xarray as xr
from fsspec.implementations.local import LocalFileSystem

from rvmd_dask import open_snapshots
from rvmd_dask.common import locations
from rvmd_dask.common.storage_options import options_by_protocol
from rvmd_dask.io.output import Output
from rvmd_dask.io.readers import expand_paths
from tests.support import assert_same_modes, serving, waves, write_zarr


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    waves().chunk(y=3).to_zarr("q.zarr", zarr_format=2)
    write_zarr(waves().chunk(y=3), "three.zarr")
    waves().to_netcdf("four.nc")
    waves().to_netcdf("three.nc", engine="scipy")
    shutil.make_archive("store", "zip", "three.zarr")
    shutil.make_archive("nested", "zip", ".", "q.zarr")
    with zipfile.ZipFile("n.zip", "w") as archive:
        archive.write("four.nc"), archive.write("three.nc")
    stored = [path for path in (tmp_path / "q.zarr").rglob("*") if path.is_file()]
    references = {str(path.relative_to(tmp_path / "q.zarr")): [str(path)] for path in stored}
    (tmp_path / "refs.json").write_text(json.dumps({"version": 1, "refs": references}))
    return tmp_path


@pytest.mark.parametrize(
    ("url", "options"),
    [
        ("zip::store.zip", None),
        ("zip://q.zarr::nested.zip", None),
        ("zip://four.nc::n.zip", None),
        ("zip://three.nc::n.zip", {"anon": True}),
        ("zip://f*.nc::n.zip", None),
        ("reference://", {"fo": "refs.json"}),
        ("reference::refs.json", None),
        ("simplecache::file://{here}/q.zarr", {"cache_storage": "cache"}),
        ("simplecache::file://{here}/four.nc", {"simplecache": {"cache_storage": "cache"}}),
    ],
)
def test_archives_references_and_caches(client, clean_modes, files, url, options):
    # Workers have a working directory of their own.
    options = json.loads(json.dumps(options).replace('"cache"', f'"{files}/cache"'))
    with open_snapshots(url.format(here=files), storage_options=options) as data:
        assert_same_modes(data.q.rvmd.decompose(3).compute(), clean_modes)


@pytest.mark.parametrize("ranges", [True, False])
def test_a_web_server(client, clean_modes, files, ranges):
    options = {"key": "for-s3", "client_kwargs": {"region_name": "for-s3"}, "headers": {"X": "y"}}
    with serving(files, ranges) as url:
        names = ["four.nc?sig=a/b&se=1", "three.nc?sig=abc", "q.zarr"]
        for name in names + ["zip::store.zip"] * ranges:
            *outer, last = name.split("::")
            with open_snapshots(
                "::".join([*outer, f"{url}/{last}"]), storage_options=options
            ) as data:
                assert_same_modes(data.q.rvmd.decompose(3).compute(), clean_modes)
        with pytest.raises(FileNotFoundError, match=f"{url}/no.nc does not exist"):
            open_snapshots(f"{url}/no.nc?sig=secret")


def test_options_reach_their_own_protocol():
    options = {"key": "k", "headers": {"X": "y"}, "cache_storage": "here", "gcs": {"token": "t"}}
    options["client_kwargs"] = {"endpoint_url": "e", "trust_env": True}
    fresh = {"use_listings_cache": False}
    assert options_by_protocol("simplecache::s3://b/q", options) == {
        "simplecache": {"cache_storage": "here"},
        "s3": {"key": "k", "client_kwargs": {"endpoint_url": "e"}, **fresh},
    }
    assert options_by_protocol("https://host/q", options) == {
        "https": {"headers": {"X": "y"}, "client_kwargs": {"trust_env": True}, **fresh}
    }
    assert options_by_protocol("q.zarr", options) == {}


@pytest.mark.parametrize(
    ("source", "output"),
    [
        ("simplecache::file://{here}/q.zarr", "q.zarr"),
        ("simplecache::q.zarr", "q.zarr/q"),
        ("q.zarr", "simplecache::file://{here}/q.zarr"),
        ("zip::q.zarr/store.zip", "q.zarr"),
    ],
)
def test_an_input_is_guarded_behind_a_cache_or_an_archive(files, source, output):
    shutil.copy("store.zip", "q.zarr")
    with pytest.raises(ValueError, match="would replace or alter"):
        Output(output.format(here=files), True, None, expand_paths(source.format(here=files), None))


def test_nested_windows_paths(monkeypatch):
    monkeypatch.setattr(locations, "os", type(sys)("os"))
    locations.os.path = ntpath
    inner, outer, other = (
        locations.Location(LocalFileSystem(), path)
        for path in ("C:/Data/run/q.zarr", "c:/data/run", "C:/Data/run2")
    )
    assert [inner.is_within(outer), outer.is_within(inner), other.is_within(outer)] == [1, 0, 0]


def test_overwriting_a_link_replaces_what_it_points_to(clean_modes, files):
    os.symlink("three.zarr", "link.zarr")
    Output("link.zarr", True, None).write(clean_modes)
    assert os.readlink("link.zarr") == "three.zarr"
    assert_same_modes(xr.open_zarr("three.zarr"), clean_modes, 0)

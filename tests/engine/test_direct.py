"""A Zarr array as it was opened is decoded by our tasks, to the same bits as by xarray and Zarr."""

import functools
import gc
import itertools
import json
import os
import tempfile
import threading
import time
import warnings
from pathlib import Path

import dask
import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import (
    BloscCodec,
    BytesCodec,
    Crc32cCodec,
    GzipCodec,
    ShardingCodec,
    TransposeCodec,
    ZstdCodec,
)

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.common import retrying
from rvmd_dask.engine import resources, tiling
from rvmd_dask.engine.direct import chunks as stored_chunks
from rvmd_dask.engine.direct import recognition
from rvmd_dask.engine.direct.recognition import region_of
from rvmd_dask.engine.graphs import source
from rvmd_dask.io.output import Output
from tests.support import assert_same_modes, open_zarr, serving, unwarned, waves, write_zarr

CHUNKS = (4, 3, 4)  # which leave edges
STORAGE = {
    "zstd": {},
    "raw": {"compressors": None},
    "blosc": {"compressors": [BloscCodec(shuffle="bitshuffle")]},
    "gzip and a checksum": {"compressors": [GzipCodec(), Crc32cCodec()]},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "shards": {"shards": (8, 6, 4)},
    "shards with the index first": {
        "chunks": (8, 6, 4),
        "serializer": ShardingCodec(chunk_shape=CHUNKS, index_location="start"),
        "compressors": None,
    },
    "2": {"zarr_format": 2},
    "2 with filters, in Fortran's order": {
        "zarr_format": 2,
        "order": "F",
        "filters": [numcodecs.Shuffle(2)],
        "compressors": numcodecs.Zlib(),
    },
}
CODINGS = {
    "plain": ("f4", np.nan, {}),
    "with a fill value": ("f8", -999, {"missing_value": -999.0}),
    "packed": ("i2", -9, {"scale_factor": 0.01, "add_offset": 280.0, "missing_value": -9}),
    "unsigned": ("i2", 0, {"_Unsigned": "true"}),
    "complex": ("c8", 0, {}),
}


def stored(path, storage="zstd", coding="plain"):
    """Write a Zarr array that lacks some of its chunks and a shard, and return its path."""
    dtype, fill, attrs = CODINGS[coding]
    options = {"chunks": CHUNKS, **STORAGE[storage]}
    version, dims = options.pop("zarr_format", 3), ["time", "y", "x"]
    options |= {"dimension_names": dims} if version == 3 else {}
    array = zarr.open_group(path, mode="w", zarr_format=version).create_array(
        "q", shape=(18, 7, 9), dtype=dtype, fill_value=fill, attributes=attrs, **options
    )
    array.attrs.update({"_ARRAY_DIMENSIONS": dims} if version == 2 else {})
    values = (100 * waves(18, y=7, x=9).values).astype(dtype)
    values[:8, :6, :4] = values[8:12, :3, 4:8] = values[15, 5, 5] = fill
    array[:] = values
    return path


@pytest.fixture(scope="module")
def store_of(tmp_path_factory):
    return functools.cache(lambda *kind: stored(tmp_path_factory.mktemp("q") / "q.zarr", *kind))


def picks(size):
    ends = st.one_of(st.none(), st.integers(-size, size))
    spans = st.builds(slice, ends, ends, st.sampled_from([1, 1, 2, 5, -1, -3]))
    return st.one_of(st.just(slice(None)), spans.filter(lambda s: range(size)[s]))


@pytest.mark.parametrize("storage", STORAGE)
@settings(max_examples=12)
@given(
    coding=st.sampled_from(list(CODINGS)),
    choice=st.tuples(picks(18), picks(7) | st.integers(0, 6), picks(9)),
    order=st.permutations(["time", "y", "x"]),
    chunks=st.sampled_from([{}, {"time": 8, "y": -1}, {"x": 2}, None]),
    large=st.sampled_from([0, 2**20]),
)
def test_any_selection_has_the_same_bits(store_of, storage, coding, choice, order, chunks, large):
    path = store_of(storage, coding)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The specified chunks separate|.*multiple fill values")
        patch.setattr(stored_chunks, "_LARGE_FILE", large)
        data = xr.open_zarr(path, consolidated=False, chunks=chunks).q[choice]
        lazy = (
            (data.chunk(time=5) if chunks is None else data)
            .transpose(*order, missing_dims="ignore")
            .data
        )
        region, expected = region_of(lazy), lazy.compute()
        parts = [(slice(None),) * lazy.ndim, *tiling.all_slices(lazy.chunks)[-3:]]
        for slices, values in zip(
            parts, region.load_each([region[p] for p in parts], {}), strict=True
        ):
            assert values.dtype == lazy.dtype
            assert values.tobytes() == expected[slices].astype(lazy.dtype).tobytes()


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("size", ["1 KiB", "1 MiB"])
@pytest.mark.parametrize(("storage", "coding"), [("zstd", "plain"), ("shards", "packed")])
def test_both_paths_give_the_same_result(tmp_path, monkeypatch, storage, coding, size, precision):
    def result():
        with dask.config.set({"array.chunk-size": size}), unwarned():
            return data.rvmd.decompose(2, missing="mean", precision=precision).compute()

    data = open_zarr(stored(tmp_path / "q.zarr", storage, coding))
    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__getitem__", None)  # so that it is not the general path
        direct = result()
    monkeypatch.setattr(source, "region_of", lambda _: None)
    xr.testing.assert_identical(direct, result())


@pytest.mark.parametrize("method", ["gram", "streaming"])
def test_a_chunk_of_several_panels_gives_the_same_bits(tmp_path, monkeypatch, method):
    monkeypatch.setattr(resources, "_LARGEST_PANEL", 2**14)
    data = open_zarr(write_zarr(waves(y=37, x=11).astype("f4").chunk(), tmp_path / "q.zarr"))
    options = {"method": method, "precision": "single"}
    direct = data.rvmd.decompose(3, **options).compute()
    monkeypatch.setattr(source, "region_of", lambda _: None)
    xr.testing.assert_identical(direct, data.rvmd.decompose(3, **options).compute())


OTHERS = {
    "arithmetic": lambda q: q + 0,
    "a list of positions": lambda q: q[:, [0, 3, 4]],
    "a roll": lambda q: q.roll(time=4),
    "two stores": lambda q: xr.concat([q[:8], open_zarr(q.encoding["home"]).q[8:]], "time"),
    "an assignment": lambda q: q.copy(data=da.where(q.data > 0, q.data, 0)),
    "another type": lambda q: q.astype("f8"),
}


@pytest.mark.parametrize("kind", OTHERS)
def test_anything_else_takes_the_general_path(tmp_path, kind):
    q = open_zarr(stored(tmp_path / "q.zarr")).q
    q.encoding["home"] = stored(tmp_path / "other.zarr")
    assert region_of(q.data) and region_of(da.from_zarr(tmp_path / "q.zarr" / "q"))
    assert region_of(OTHERS[kind](q).data) is None


def test_the_users_values_are_not_centred_in_place():
    data = waves().chunk(y=6).persist()
    data.rvmd.decompose(3).compute()
    xr.testing.assert_identical(data, waves())


@pytest.mark.parametrize("storage", ["zstd", "blosc", "raw", "shards"])
@pytest.mark.parametrize("fault", ["cut short", "of fewer values"])
def test_a_damaged_chunk_is_named(tmp_path, storage, fault):
    file = stored(tmp_path / "q.zarr", storage) / "q/c/1/1/1"
    codec = {"zstd": numcodecs.Zstd(), "blosc": numcodecs.Blosc()}.get(storage)
    fewer = codec.encode(np.ones(40, "f4")) if codec else bytes(160)
    file.write_bytes(file.read_bytes()[:-9] if fault == "cut short" else fewer)
    named = "shard c/1/1/1" if storage == "shards" else r"chunk \(1, 1, 1\): is it damaged"
    with pytest.raises(Exception, match=named), unwarned():
        open_zarr(tmp_path / "q.zarr").rvmd.prepare(missing="mean")


def test_a_large_file_is_tried_again(clean_modes, tmp_path, monkeypatch):
    def every_other_time(path, mode):
        calls.append(path)
        if calls.count(path) % 2:
            raise ConnectionResetError
        return open(path, mode)

    calls, data = [], open_zarr(write_zarr(waves().chunk(y=3), tmp_path / "q.zarr")).q
    monkeypatch.setattr(retrying, "PAUSES", (0,))
    monkeypatch.setattr(stored_chunks, "_LARGE_FILE", 0)
    monkeypatch.setattr(stored_chunks, "open", every_other_time, raising=False)
    np.testing.assert_allclose(data.rvmd.decompose(3).phi, clean_modes.phi, atol=1e-9)
    assert len(calls) == 4 * 2 * 2


class Gauge:
    """A counter of the most requests that were pending at once."""

    def __init__(self):
        self.now, self.most, self.lock = 0, 0, threading.Lock()

    def wait(self):
        with self.lock:
            self.now += 1
            self.most = max(self.most, self.now)
        time.sleep(0.03)
        with self.lock:
            self.now -= 1


@pytest.mark.parametrize(("size", "most"), [("1 MiB", range(5, 33)), ("32 KiB", [2])])
def test_requests_are_prefetched_within_their_memory_limit(tmp_path, size, most):
    write_zarr(waves(y=24, x=10).chunk(y=1), tmp_path / "q.zarr", zarr_format=2, consolidated=True)
    gauge = Gauge()
    with (
        serving(tmp_path, refusal=lambda f: gauge.wait() if f.name[-2:] == ".0" else None) as url,
        dask.config.set({"array.chunk-size": size}),
    ):
        modes = xr.open_zarr(f"{url}/q.zarr").rvmd.decompose(3)
        reading, gauge.most = gauge.most, 0
        modes.compute()
    assert reading in most and gauge.most in most


def test_the_chunks_of_phi_are_written_side_by_side(tmp_path, monkeypatch):
    modes, gauge, put = waves(y=24).chunk(y=1).rvmd.decompose(3), Gauge(), zarr.Array.__setitem__
    monkeypatch.setattr(zarr.Array, "__setitem__", lambda *given: gauge.wait() or put(*given))
    Output(tmp_path / "modes.zarr", False, None).write(modes.chunk(y=1))
    assert gauge.most > 4
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "modes.zarr").phi, modes.phi)


def test_shards_from_a_server_without_ranges(tmp_path):
    expected = open_zarr(stored(tmp_path / "q.zarr", "shards")).q.values
    with serving(tmp_path, ranges=False) as url:
        region = region_of(da.from_zarr(zarr.open_array(f"{url}/q.zarr/q", mode="r")))
        np.testing.assert_array_equal(region.load({}), expected)


FILTERS = [numcodecs.BitRound(20), numcodecs.FixedScaleOffset(0, 100, "f4", "i4")]
FILTERS += [numcodecs.Shuffle(4), numcodecs.Delta("f4")]
COMPRESSORS = [numcodecs.Blosc(), numcodecs.Zstd(), numcodecs.Zlib(), numcodecs.LZ4(), None]
LAYOUTS = st.one_of(
    st.fixed_dictionaries(
        {
            "zarr_format": st.just(2),
            "filters": st.lists(st.sampled_from(FILTERS), max_size=1),
            "compressors": st.sampled_from(COMPRESSORS),
        }
    ),
    st.fixed_dictionaries(
        {
            "compressors": st.lists(
                st.sampled_from([BloscCodec(), ZstdCodec(), GzipCodec(), Crc32cCodec()]),
                max_size=2,
                unique_by=type,
            ),
            "shards": st.sampled_from([None, (8, 20)]),
        }
    ),
)


@settings(max_examples=80)
@given(LAYOUTS, st.sampled_from([0, 0.01, 0.5, 0.99]), st.sampled_from([0, 2**20]))
def test_any_codecs_give_zarrs_values_and_a_cut_chunk_is_named(layout, kept, large):
    with tempfile.TemporaryDirectory() as path, pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored_chunks, "_LARGE_FILE", large)
        array = zarr.create_array(path, shape=(22, 20), chunks=(4, 10), dtype="f4", **layout)
        array[:] = waves(22, x=20).values
        region = region_of(da.from_zarr(array))
        assert region.load({}).tobytes() == array[:].tobytes()
        file = Path(path, array.metadata.encode_chunk_key((1, 0)))
        os.truncate(file, int(kept * file.stat().st_size))
        with pytest.raises(Exception, match=rf"chunk \({2 if array.shards else 1}, 0\)"):
            region.load({})


@pytest.mark.parametrize("compressors", [None, "auto"])
def test_a_shard_that_is_rewritten_during_a_read_is_refused(tmp_path, monkeypatch, compressors):
    values, get = waves(64, x=8).values, stored_chunks.Fetcher._get
    layout = {"chunks": (16, 2), "shards": (64, 8), "compressors": compressors}
    array = zarr.create_array(tmp_path, shape=(48, 8), dtype="f8", **layout)
    array[:] = values[:48]
    region, calls = region_of(da.from_zarr(zarr.open_array(tmp_path))), itertools.count()

    def append_after_the_index(*arguments):
        content = get(*arguments)
        if not next(calls):
            array.append(values[48:])
        return content

    monkeypatch.setattr(stored_chunks.Fetcher, "_get", append_after_the_index)
    with pytest.raises(ValueError, match="shard c/0/0 was rewritten while it was read"):
        region.load({})
    np.testing.assert_array_equal(region.load({}), values[:48])


@pytest.mark.filterwarnings("ignore:The specified chunks separate", "ignore:.* hold no data at all")
@pytest.mark.parametrize("filters", [None, [TransposeCodec(order=(1, 0))]])
def test_the_unwritten_chunks_of_a_shard_are_reported(tmp_path, filters):
    layout = {"chunks": (16, 4), "shards": (32, 8), "filters": filters}
    array = zarr.open_group(tmp_path, mode="w").create_array(
        "q", shape=(96, 8), dtype="f8", dimension_names=["time", "x"], **layout
    )
    array[:48] = waves(48, x=8).values
    data = xr.open_zarr(tmp_path, consolidated=False, chunks={"time": 16, "x": 4})
    with pytest.warns(RVMDWarning, match=r"6 of the 12 chunks of 'q', first \(3, 0\).*not land"):
        data.rvmd.prepare()
    with pytest.warns(RVMDWarning, match=r"1 of the 3 chunks of 'q', first \(3, 1\)"):
        data.isel(time=slice(16, 64), x=slice(4, None)).rvmd.prepare()
    written = data.isel(time=slice(48))
    assert_same_modes(written.rvmd.decompose(2), written.compute().rvmd.decompose(2))  # no warning


@pytest.mark.filterwarnings("ignore:1 of 73 snapshots hold no data")
def test_only_the_selected_part_of_a_dask_chunk_can_be_absent(tmp_path):
    (write_zarr(waves().chunk(time=24), tmp_path / "q.zarr") / "q/c/3/0/0").unlink()
    data = xr.open_zarr(tmp_path / "q.zarr", consolidated=False, chunks={"time": 48})
    complete = data.q.isel(time=slice(72)).rvmd.decompose(3)
    assert_same_modes(complete, waves()[:72].rvmd.decompose(3))
    with pytest.warns(RVMDWarning, match="1 of the 4 chunks"):
        data.isel(time=slice(73)).rvmd.prepare(missing="mean")


def test_a_sliced_input_is_traced_once_and_the_trace_goes_with_it(tmp_path, monkeypatch):
    def counting(array):
        names.append(array.name)
        return trace(array)

    names, trace = [], recognition._trace_array
    monkeypatch.setattr(recognition, "_trace_array", counting)
    monkeypatch.setattr(recognition, "_traced", {})
    data = open_zarr(stored(tmp_path / "q.zarr")).q[1:]
    with pytest.warns(RVMDWarning) as caught:
        data.rvmd.prepare(missing="mean")
    assert any("are absent" in str(each.message) for each in caught)
    assert len(names) == 1
    del data, caught
    gc.collect()
    assert not recognition._traced


def test_a_store_that_cannot_say_what_exists_is_read(clean_modes, tmp_path):
    class Virtual(zarr.storage.WrapperStore):
        supports_listing = False

        async def exists(self, key):
            raise NotImplementedError

    path = write_zarr(waves().chunk(y=3), tmp_path / "q.zarr")
    array = zarr.open_array(Virtual(zarr.storage.LocalStore(path, read_only=True)), path="q")
    modes = waves().copy(data=da.from_zarr(array)).rvmd.decompose(3)
    np.testing.assert_allclose(modes.phi, clean_modes.phi, atol=1e-9)


def zarr_with(option, value):
    if zarr.config.get(option, None) is None:
        pytest.skip(f"This Zarr has no {option}")
    return zarr.config.set({option: value})


def test_chunks_of_unequal_sizes_take_the_general_path(tmp_path):
    data = waves(x=7).drop_vars(["time", "x"])
    with zarr_with("array.rectilinear_chunks", True):
        layout = {"chunks": [[10, 62, 24], [3, 4]], "dimension_names": data.dims}
        group = zarr.open_group(tmp_path / "q.zarr", mode="w")
        group.create_array("q", shape=data.shape, dtype="f8", **layout)[:] = data.values
        modes = open_snapshots(tmp_path / "q.zarr").q.rvmd.decompose(3)
        np.testing.assert_allclose(modes.phi, data.rvmd.decompose(3).phi, atol=1e-9)
        (tmp_path / "q.zarr/q/c/2/1").unlink()
        with (
            pytest.warns(RVMDWarning, match="96 NaN"),
            pytest.warns(RVMDWarning, match=r"1 of the 6 chunks of 'q', first \(2, 1\)"),
        ):
            open_zarr(tmp_path / "q.zarr").rvmd.prepare(missing="mean")


def test_an_absent_chunk_is_refused_if_zarr_is_told_to(tmp_path):
    (write_zarr(waves().chunk(y=3), tmp_path / "q.zarr") / "q/c/0/1/0").unlink()
    with zarr_with("array.read_missing_chunks", False), pytest.raises(Exception, match="c/0/1/0"):
        open_zarr(tmp_path / "q.zarr").rvmd.prepare()


@pytest.mark.parametrize(
    ("shards", "message"), [(None, "declares 36.38 TiB"), ((8, 4, 4), "declares an index of")]
)
def test_an_enormous_declared_chunk_or_shard_is_refused_in_words(tmp_path, shards, message):
    path = tmp_path / "q.zarr"
    zarr.create_array(path, data=np.ones((8, 4, 4), "f4"), chunks=(8, 4, 4), shards=shards)
    stated = json.loads((path / "zarr.json").read_text())
    stated["chunk_grid"]["configuration"]["chunk_shape"] = [10**5, 10**4, 10**4]
    (path / "zarr.json").write_text(json.dumps(stated))
    with pytest.raises(ValueError, match=message):
        open_snapshots(path, time_axis=0).rvmd.decompose(2)

"""Chunks, formats, graphs and schedulers never change the modes."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.support import (
    METHODS,
    TINY_TASKS,
    assert_same_modes,
    counted,
    exactly,
    open_zarr,
    waves,
    write_zarr,
)

LAYOUTS = {
    "space": {"y": 3},
    "snapshot": {"time": 1},
    "every dimension": {"time": 20, "y": 5, "x": 4},
    "uneven": {"time": (1, 60, 35), "y": (7, 1, 4), "x": (9, 1)},
    "tiny": {"time": 16, "y": 2, "x": 1},
    "with empty chunks": {"time": (50, 0, 46), "y": (0, 12)},
}


@pytest.mark.parametrize("scratch", [None, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout(clean_modes, tiny_tasks, tmp_path, layout, scratch):
    modes = waves().chunk(LAYOUTS[layout]).rvmd.decompose(3, scratch=scratch)
    assert isinstance(modes.phi.data, da.Array)
    assert_same_modes(open_zarr(write_zarr(modes, tmp_path / "modes.zarr")), clean_modes)


@pytest.mark.slow
@given(
    chunks=st.fixed_dictionaries(
        {"time": st.integers(3, 24), "y": st.integers(1, 5), "x": st.integers(2, 7)}
    ),
    order=st.permutations(["time", "y", "x"]),
    size=st.sampled_from([64, 300, 5000]),
    memory=st.sampled_from(["60 kB", "1 GB"]),
    method=st.sampled_from(METHODS),
)
def test_any_chunks_with_weights_masks_and_gaps(chunks, order, size, memory, method):
    data = waves(24, y=5, x=7)
    data[:, 1, 2] = data[3, 4, 4] = np.nan
    weights = xr.DataArray(np.arange(1.0, 36).reshape(7, 5), dims=("x", "y"))
    expected = exactly(3, data, 2, weights=weights, missing="mean")
    with dask.config.set(
        {"array.chunk-size": size, "rvmd.memory": memory if method == "gram" else None}
    ):
        lazy = data.transpose(*order).chunk(chunks)
        modes = exactly(3, lazy, 2, weights=weights.chunk(x=3), missing="mean", method=method)
        assert_same_modes(modes.compute(), expected)


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_local_schedulers(clean_modes, scheduler):
    with dask.config.set(scheduler=scheduler, num_workers=2):
        assert_same_modes(waves().chunk(y=3).rvmd.decompose(3).compute(), clean_modes)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", ["space", "snapshot"])
def test_a_cluster_of_processes(client, tmp_path, layout, method):
    data = open_zarr(write_zarr(waves().chunk(LAYOUTS[layout]), tmp_path / "q.zarr")).q
    with dask.config.set({"array.chunk-size": "2 KiB"}):
        modes = exactly(2, data, 3, method=method).compute()
    with dask.config.set(scheduler="sync"):
        assert_same_modes(modes, exactly(2, waves(), 3))


DERIVED = {
    "persisted": lambda q: q.persist(),
    "computed from persisted": lambda q: q.persist() * 1,
    "with a shared mean": lambda q: q - q.mean() + q.mean(),
    "masked by a lazy array": lambda q: q.where(q.isel(time=0, drop=True).notnull()),
    "rechunked by tasks": lambda q: q.copy(data=q.data.rechunk((-1, 3, -1), method="tasks")),
    "rechunked by p2p": lambda q: q.copy(data=q.data.rechunk((-1, 3, -1), method="p2p")),
    "from delayed": lambda q: q.copy(
        data=da.from_delayed(dask.delayed(np.array)(q.values), q.shape, float)
    ),
}


@pytest.mark.parametrize("kind", DERIVED)
def test_derived_arrays_on_a_cluster(client, clean_modes, kind):
    with dask.config.set({"array.chunk-size": "4 KiB"}):
        modes = DERIVED[kind](waves().chunk(time=12)).rvmd.decompose(3)
    assert_same_modes(modes.compute(), clean_modes)


def test_masked_array_chunks():
    data = waves()
    lazy = data.copy(
        data=da.ma.masked_array(data.chunk(y=4).data, np.broadcast_to(data.x < 0.1, data.shape))
    )
    assert_same_modes(lazy.rvmd.decompose(3), data.where(data.x >= 0.1).rvmd.decompose(3))


@pytest.mark.parametrize(
    "options",
    [{"zarr_format": 2}, {"encoding": {"q": {"chunks": (4, 6, 5), "shards": (24, 12, 10)}}}],
)
def test_zarr_2_and_shards(clean_modes, tmp_path, options):
    store = write_zarr(waves().chunk(time=24), tmp_path / "q.zarr", **options)
    with dask.config.set(TINY_TASKS):
        assert_same_modes(open_zarr(store).q.rvmd.decompose(3), clean_modes)


def test_netcdf_files_with_and_without_dask(clean_modes, tiny_tasks, tmp_path):
    for start in range(0, 96, 8):
        waves().isel(time=slice(start, start + 8)).to_netcdf(tmp_path / f"part{start}.nc")
    with xr.open_mfdataset(str(tmp_path / "part*.nc"), data_vars="all") as many:
        assert_same_modes(many.q.rvmd.decompose(3), clean_modes)
    waves().to_netcdf(tmp_path / "one.nc", encoding={"q": {"chunksizes": (1, 12, 10)}})
    with xr.open_dataset(tmp_path / "one.nc") as one:
        modes = one.q.rvmd.decompose(3)
    assert isinstance(modes.phi.data, np.ndarray)
    assert_same_modes(modes, clean_modes)


@pytest.mark.parametrize("layout", ["space", "snapshot", "every dimension"])
def test_one_read_to_decompose_and_one_to_write(tiny_tasks, tmp_path, layout):
    chunks = LAYOUTS[layout] | ({"y": 6, "x": 10} if layout == "every dimension" else {})
    data, store = counted(waves(), tmp_path, **chunks)
    modes = data.rvmd.decompose(3, weights=1 + data.y)
    reads = store.take()
    assert (len(reads), set(reads.values())) == (data.data.npartitions, {1})
    write_zarr(modes, tmp_path / "modes.zarr")
    assert store.take() == reads


def test_read_counts_on_a_cluster(client, tmp_path):
    data, store = counted(waves(), tmp_path, y=1)
    write_zarr(data.rvmd.decompose(3), tmp_path / "modes.zarr")
    assert list(store.take().values()) == [2] * 12

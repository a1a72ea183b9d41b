"""Input that changes between two reads is an error, and an append is none."""

import shutil

import dask
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tests.support import METHODS, assert_same_modes, open_zarr, unwarned, waves, write_zarr

CHANGED = "values of 'q' have changed"
LAYOUTS = [{"time": 4}, {"y": 2}, {"time": 20, "y": 5, "x": 4}]


def stored(directory, chunks, data=None):
    """Return the lazy data, and the Zarr array through which it can be changed."""
    path = write_zarr((waves() if data is None else data).chunk(chunks), directory / "q.zarr")
    return open_zarr(path).q, zarr.open_array(path / "q")


CHANGES = {
    "one value": lambda q: q + 0.01 * (np.arange(q.size) == 5000).reshape(q.shape),
    "doubled": lambda q: 2 * q,
    "reversed in time": lambda q: q[::-1],
    "flipped in space": lambda q: q[:, ::-1],
    "a new gap": lambda q: np.where(q == q.max(), np.nan, q),
}


@pytest.mark.parametrize("chunks", LAYOUTS)
@pytest.mark.parametrize("change", CHANGES)
def test_before_phi_is_computed_and_before_a_refinement(tiny_tasks, tmp_path, chunks, change):
    data, array = stored(tmp_path, chunks)
    modes, prepared = data.rvmd.decompose(3), data.rvmd.prepare(method="streaming")
    array[:] = CHANGES[change](array[:])
    with pytest.raises(ValueError, match=CHANGED):
        modes.compute()
    with pytest.raises(ValueError, match=CHANGED):
        prepared.decompose(3)


def test_deleted_chunks(tmp_path):
    modes = stored(tmp_path, {"time": 4})[0].rvmd.decompose(3)
    shutil.rmtree(tmp_path / "q.zarr/q/c/20")
    with pytest.raises(ValueError, match=CHANGED):
        modes.phi.isel(y=0).compute()


@pytest.mark.parametrize(("options", "read"), [({}, 3), ({"missing": "fill"}, 2)])
def test_during_the_third_read_or_between_two_that_fill_gaps(tiny_tasks, options, read):
    whole, calls = waves(), []
    whole[5, 5, 5] = np.nan if options else 0

    def changing(chunk, block_id=None):
        calls.append(block_id)
        return chunk + (block_id == (3, 0, 0) and calls.count(block_id) >= read)

    data = whole.copy(data=whole.chunk(time=8).data.map_blocks(changing, meta=whole.data[:0]))
    size = {"array.chunk-size": "1 MiB"} if options else {}
    with dask.config.set(size), pytest.raises(ValueError, match=CHANGED):
        data.rvmd.decompose(3, method="gram" if options else "streaming", **options)


@pytest.mark.parametrize("method", METHODS)
def test_under_a_checkpoint_outside_its_sample(tmp_path, method):
    data, array = stored(tmp_path, {"time": 4})
    options = {"method": method, "checkpoint": tmp_path / "saved"}
    data.rvmd.decompose(3, **options)
    array[8:40] = waves(seed=1).values[8:40]
    with pytest.raises(ValueError, match=CHANGED):
        data.rvmd.decompose(3, **options).compute()


@pytest.mark.parametrize("method", METHODS)
def test_an_append_is_harmless(clean_modes, tmp_path, method):
    data, _ = stored(tmp_path, {"time": 20})
    prepared = data.rvmd.prepare(method=method)
    later = waves(30, seed=1).assign_coords(time=96.0 + np.arange(30))
    write_zarr(later, tmp_path / "q.zarr", append_dim="time")
    assert_same_modes(prepared.decompose(3).compute(), clean_modes, 1e-4)


@given(
    mean=st.sampled_from([0, 288, 1e5]),
    spike=st.sampled_from([0, 1e6]),
    method=st.sampled_from(["gram", "streaming"]),
    seed=st.integers(0, 99),
)
def test_rounding_is_no_change(mean, spike, method, seed):
    """Each read differs in the last bit, as on workers with other processors."""
    rng, whole = np.random.default_rng(seed), (waves(seed=seed) + mean).astype("f4")
    whole[0, 3, 3] += spike
    whole[:, 0], whole[9] = np.nan, np.nan

    def rounded(chunk):
        return np.nextafter(chunk, rng.choice(np.array([-np.inf, np.inf], "f4"), chunk.shape))

    data = whole.copy(data=whole.chunk(time=12).data.map_blocks(rounded, meta=whole.data[:0]))
    with unwarned():
        modes = data.rvmd.decompose(1, method=method, precision="single", max_sweeps=2)
    assert modes.phi[:, 1:].notnull().all()

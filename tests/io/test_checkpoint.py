import signal
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr

from rvmd_dask import RVMDWarning
from tests.support import ROOT, assert_same_modes, counted, exactly, tied_pairs, wave, waves

KILLED_RUN = """
import os, signal, sys, dask
from pathlib import Path
from tests import support

class Fatal(support.CountingStore):
    reads = 0
    async def get(self, key, *arguments, **options):
        self.reads += key.startswith("q/c")
        if self.reads > int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)
        return await super().get(key, *arguments, **options)

here = Path(sys.argv[1])
with dask.config.set(support.TINY_TASKS, scheduler="sync"):
    data = support.open_zarr(Fatal(here / "counted.zarr")).q
    data.rvmd.decompose(3, checkpoint=here / "checkpoint", scratch=here / "scratch")
"""


@pytest.mark.parametrize("chunks", [{"y": 1, "x": 5}, {"time": 4}])
def test_a_client_killed_in_the_read_resumes(clean_modes, tiny_tasks, tmp_path, chunks):
    data, store = counted(waves(), tmp_path, **chunks)
    killed = subprocess.run([sys.executable, "-c", KILLED_RUN, tmp_path, "21"], cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL
    store.take()
    modes = data.rvmd.decompose(3, checkpoint=tmp_path / "checkpoint", scratch=tmp_path / "scratch")
    assert store.take().total() <= 12  # of 24 chunks, 3 of them only to check the identity
    assert not list((tmp_path / "scratch").iterdir())
    assert_same_modes(modes, clean_modes)


def interrupted(data, checkpoint, row=9, **options):
    def fail(chunk, block_id=None):
        if block_id[1] == row:
            raise KeyboardInterrupt
        return chunk

    lazy = data.data.map_blocks(fail, meta=np.empty((0, 0, 0)))
    with pytest.raises(KeyboardInterrupt):
        data.copy(data=lazy).rvmd.prepare(checkpoint=checkpoint, **options)


@pytest.mark.parametrize("method", ["gram", "memory"])
def test_resuming_on_other_workers(tmp_path, method):
    data, store = counted(waves(), tmp_path, y=1)
    with dask.config.set({"array.chunk-size": "8 KiB"}):
        interrupted(data, tmp_path / "checkpoint", method=method)
    store.take()
    prepared = data.rvmd.prepare(checkpoint=tmp_path / "checkpoint")
    assert prepared.method == method
    assert store.take().total() == 4 + 1
    assert_same_modes(prepared.pod(3), waves().rvmd.prepare().pod(3), 1e-6)


def test_other_chunks_start_the_read_over(clean_modes, tiny_tasks, tmp_path):
    interrupted(waves().chunk(y=1), tmp_path)
    with pytest.warns(RVMDWarning, match="starts over"):
        assert_same_modes(waves().chunk(x=3).rvmd.decompose(3, checkpoint=tmp_path), clean_modes)


def test_data_in_extended_precision_resumes(tmp_path):
    data = waves().astype(np.longdouble)
    first = data.rvmd.decompose(3, checkpoint=tmp_path / "kept")
    assert_same_modes((data + 0).rvmd.decompose(3, checkpoint=tmp_path / "kept"), first)


def test_progress_must_be_a_flag():
    with pytest.raises(ValueError, match="progress must be True or False"):
        waves().rvmd.decompose(progress="no")


def test_a_finished_checkpoint_serves_new_settings(tmp_path):
    data, store = counted(waves(), tmp_path, y=1)
    both = data.to_dataset().assign(r=10 * waves(seed=1, x=4).rename(x="z"))
    both.rvmd.prepare(checkpoint=tmp_path / "checkpoint", standardize=True)
    store.take()
    reordered = both[["r", "q"]]
    modes = reordered.rvmd.decompose(
        2, alpha=50, checkpoint=tmp_path / "checkpoint", standardize=True
    )
    assert store.take().total() == 1
    assert_same_modes(modes, both.rvmd.decompose(2, alpha=50, standardize=True))


def test_streaming_resumes_between_sweeps(tmp_path):
    def stop(state):
        if state.sweep == 6:
            raise KeyboardInterrupt

    options = {"method": "streaming", "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        exactly(10, waves(), 3, callback=stop, **options)
    modes, straight = exactly(10, waves(), 3, **options), exactly(10, waves(), 3)
    assert modes.products == 4
    assert_same_modes(modes, straight)
    np.testing.assert_allclose(modes.objective, straight.objective)


def test_accelerated_streaming_resumes(tmp_path):
    data, options = waves(200, noise=2), {"n_modes": 3, "alpha": 2000, "method": "streaming"}
    options["tol"] = 1e-5
    whole, seen = data.rvmd.decompose(**options), []
    options["checkpoint"], stop = tmp_path, 2 * whole.sweeps // 3
    data.rvmd.decompose(callback=lambda state: state.sweep == stop, **options)
    modes = data.rvmd.decompose(callback=lambda state: seen.append(state.sweep), **options)
    assert modes.converged
    assert seen[0] > 1
    assert modes.products <= whole.products
    assert_same_modes(modes, data.rvmd.decompose(3, alpha=2000), 1e-4)


def test_a_solve_with_automatic_count_and_tied_pairs_resumes(tmp_path):
    options = {"method": "streaming", "checkpoint": tmp_path}
    data = wave() * np.exp(wave().time / 60)  # a steady wave would be done after one sweep
    whole = data.rvmd.decompose(method="streaming")
    data.rvmd.decompose(callback=lambda state: True, **options)
    seen = []
    modes = data.rvmd.decompose(callback=lambda state: seen.append(state.sweep), **options)
    assert (tied_pairs(modes), modes.mode_choice) == ([[1, 2]], whole.mode_choice)
    assert seen[0] > 1
    assert modes.products <= whole.products
    assert_same_modes(modes, whole, 1e-3)
    finished = data.rvmd.decompose(**options)
    assert finished.products == 0
    xr.testing.assert_allclose(finished.rvmd.oscillations(), modes.rvmd.oscillations())


@pytest.mark.parametrize(
    ("data", "options", "difference"),
    [
        (waves(seed=1), {}, "values"),
        (waves().where(lambda q: (q.time != 5) | (q.x + q.y > 0), 0), {}, "values"),
        (waves(95), {}, "shapes"),
        (waves().rename("r"), {}, "variables"),
        (waves().assign_coords(time=np.arange(96) + 96.0), {}, "coordinates"),
        (waves(), {"weights": waves().x}, "weights"),
        (waves(), {"center": False}, "center"),
        (waves(), {"method": "memory"}, "method"),
    ],
)
def test_other_data_or_settings_are_refused(tmp_path, data, options, difference):
    waves().rvmd.prepare(checkpoint=tmp_path)
    before = (tmp_path / "read.npz").read_bytes()
    with pytest.raises(ValueError, match=f"other data or settings.*{difference}"):
        data.rvmd.prepare(checkpoint=tmp_path, **options)
    assert (tmp_path / "read.npz").read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"",
        lambda b: b[:9000] + bytes([b[9000] ^ 1]) + b[9001:],
    ],
)
def test_damage_is_refused(tmp_path, damage):
    waves().rvmd.prepare(checkpoint=tmp_path)
    (tmp_path / "read.npz").write_bytes(damage((tmp_path / "read.npz").read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        waves().rvmd.prepare(checkpoint=tmp_path)


def test_the_users_files_are_never_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for place in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(ValueError, match="not a checkpoint"):
            waves().rvmd.prepare(checkpoint=place)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("keyword", ["checkpoint", "scratch"])
def test_a_place_must_be_a_path(keyword):
    with pytest.raises(ValueError, match="A path or a URL is needed, not 3"):
        waves().rvmd.decompose(**{keyword: 3})

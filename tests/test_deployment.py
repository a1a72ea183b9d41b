import os
import subprocess
import sys

import dask
import pytest
import xarray as xr
from dask_jobqueue.slurm import SLURMJob

from tests.support import ROOT, assert_same_modes, free_port, unreadable, waves, write_zarr

DEPLOYMENT = ROOT / "deployment"


def test_a_cluster_started_by_hand_in_other_directories(clean_modes, tmp_path):
    write_zarr(waves().chunk(time=4), tmp_path / "q.zarr")
    environment = os.environ | {"PORT": str(free_port()), "DASK_ARRAY__CHUNK_SIZE": "2 KiB"}
    command = [DEPLOYMENT / "by_hand.sh", "q.zarr", "-o", "out.zarr", "--modes=3", "--scratch=here"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=200)
    modes = xr.open_zarr(tmp_path / "out.zarr")
    assert_same_modes(modes.rename(phi_q="phi", time_mean_q="time_mean"), clean_modes)


@pytest.mark.parametrize(
    ("version", "message"), [(None, "cannot import rvmd_dask"), ("0.0.1", "has rvmd-dask 0.0.1")]
)
def test_a_worker_without_this_version_is_named_before_the_read(client, version, message):
    def swap(version):
        import types

        sys.real = __import__("rvmd_dask")
        sys.modules["rvmd_dask"] = version and types.SimpleNamespace(__version__=version)

    worker = min(client.nthreads())
    client.run(swap, version, workers=[worker])
    try:
        with pytest.raises(ValueError, match=f"Worker {worker} {message}.*Install that version"):
            unreadable(waves()).rvmd.decompose(3)
    finally:
        client.run(lambda: sys.modules.update(rvmd_dask=sys.real), workers=[worker])


def test_the_slurm_job_script():
    settings = dask.config.collect([DEPLOYMENT / "slurm"], env={})["jobqueue"]["slurm"]
    options = {name.replace("-", "_"): value for name, value in settings.items()}
    script = SLURMJob("tcp://127.0.0.1:8786", name="worker", **options).job_script()
    assert "#SBATCH --cpus-per-task=8" in script
    assert "--nthreads 1 --memory-limit 4.00GiB --nworkers 8" in script

import os
import subprocess
import sys

import dask
import pytest
import xarray as xr
import yaml
from dask_jobqueue.slurm import SLURMJob

from tests.support import ROOT, assert_same_modes, free_port, running, unreadable, waves, write_zarr

DEPLOYMENT = ROOT / "deployment"


@pytest.mark.slow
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


def run_with_stand_in(command, name, body, directory, **variables):
    """Run it with a script in place of the program ``name``; return the status and the calls."""
    (directory / name).write_text(f"#!/bin/sh\necho called >> {directory}/calls\n{body}\n")
    (directory / name).chmod(0o755)
    (directory / "calls").write_text("")
    environment = os.environ | variables | {"PATH": f"{directory}:{os.environ['PATH']}"}
    status = subprocess.run(command, env=environment, cwd=directory, timeout=60).returncode
    return status, (directory / "calls").read_text().count("called")


def test_a_requeued_slurm_job_reports_only_its_own_success(tmp_path):
    command = ["bash", DEPLOYMENT / "slurm/decompose.sbatch", "in.zarr", "out.zarr", "--overwrite"]

    def run(restarts, body):
        job = {"SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts)}
        return run_with_stand_in(command, "python", body, tmp_path, **job)

    (tmp_path / "out.zarr").mkdir()
    (tmp_path / "out.zarr" / "zarr.json").touch()
    assert run(0, "exit 143") == (143, 1)
    assert run(1, "sleep 0.1; touch out.zarr/zarr.json; exit 143") == (143, 1)
    assert run(2, "exit 1") == (0, 0)
    assert not list(tmp_path.glob("out.zarr.*"))


def dask_job():
    pod = yaml.safe_load((DEPLOYMENT / "daskjob.yaml").read_text())["spec"]["job"]["spec"]
    assert pod["restartPolicy"] == "Never"
    return pod["containers"][0]["args"]


@pytest.mark.parametrize(("body", "outcome"), [("exit 1", (1, 3)), ("exit 0", (0, 1))])
def test_a_dask_job_ends_even_if_it_keeps_failing(cluster, tmp_path, body, outcome):
    address = {"DASK_SCHEDULER_ADDRESS": cluster.scheduler_address}
    assert run_with_stand_in(dask_job(), "rvmd", body, tmp_path, **address) == outcome


@pytest.mark.slow
def test_a_dask_job_waits_for_its_scheduler(tmp_path):
    (tmp_path / "rvmd").write_text("#!/bin/sh\necho started\n")
    (tmp_path / "rvmd").chmod(0o755)
    port = free_port()
    environment = os.environ | {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}",
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s",
    }
    scheduler = ["dask", "scheduler", "--host=127.0.0.1", f"--port={port}", "--no-dashboard"]
    with running(dask_job(), env=environment, stdout=subprocess.PIPE) as job:
        assert [job.stdout.readline() for _ in range(2)] == ["Waiting for the scheduler\n"] * 2
        with running([*scheduler, "--dashboard-address=127.0.0.1:0"], stderr=subprocess.DEVNULL):
            assert job.communicate(timeout=60)[0].endswith("started\n")

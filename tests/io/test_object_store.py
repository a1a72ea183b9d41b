"""Input and output on a real S3 server on loopback, with dummy keys."""

import json
import subprocess
import sys
import uuid

import dask
import pytest
import s3fs
import xarray as xr

from rvmd_dask import open_snapshots
from rvmd_dask.cli import main
from rvmd_dask.io.output import Output
from tests.support import (
    ROOT,
    assert_same_modes,
    execute_notebook,
    free_port,
    listening,
    running,
    serving,
    wait_until,
    waves,
    write_zarr,
)

SECRET = "dummy-secret-4711"
# botocore raises this warning itself.
pytestmark = pytest.mark.filterwarnings("ignore:datetime.datetime.utcnow:DeprecationWarning")


@pytest.fixture(scope="module")
def options():
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    with running(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        wait_until(lambda: listening(port))
        yield {"key": "dummy-key", "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{port}"}


@pytest.fixture
def fs(options):
    return s3fs.S3FileSystem(**options, use_listings_cache=False)


@pytest.fixture
def bucket(fs):
    fs.mkdir(name := f"bucket-{uuid.uuid4().hex[:8]}")
    return f"s3://{name}"


@pytest.mark.slow
def test_input_scratch_checkpoint_output_and_report(
    cluster, clean_modes, options, fs, bucket, capsys
):
    write_zarr(waves().chunk(time=8), f"{bucket}/q.zarr", storage_options=options)
    keys = [f"--storage-option={name}={value}" for name, value in options.items()]
    line = f"decompose {bucket}/q.zarr --modes 3 --scratch {bucket}/scratch"
    line += f" --checkpoint {bucket}/checkpoint"
    line = [
        *line.split(),
        "-o",
        f"{bucket}/out.zarr",
        "--scheduler",
        cluster.scheduler_address,
        *keys,
    ]
    with dask.config.set({"array.chunk-size": "2 KiB"}):
        assert main([*line, "--dry-run"]) == 0
        assert "staged" in capsys.readouterr().out
        assert [main(line), main(line), main([*line, "--overwrite"])] == [0, 1, 0]
    assert main(["report", f"{bucket}/out.zarr", "-o", f"{bucket}/report.html", *keys]) == 0
    assert main(["report", f"{bucket}/{SECRET}", *keys]) == 1

    modes = xr.open_zarr(f"{bucket}/out.zarr", storage_options=options)
    assert_same_modes(modes.rename(phi_q="phi", time_mean_q="time_mean"), clean_modes)
    files = fs.find(bucket)
    assert {path.split("/")[1] for path in files} == {
        "q.zarr",
        "checkpoint",
        "out.zarr",
        "report.html",
    }
    assert not any(SECRET.encode() in content for content in fs.cat(files).values())
    assert SECRET not in "".join(capsys.readouterr())


@pytest.mark.slow
def test_http_in_and_a_name_with_brackets_out(cluster, clean_modes, options, fs, bucket, tmp_path):
    waves().to_netcdf(tmp_path / "q.nc")
    fs.pipe_file(f"{bucket}/run1.zarr/zarr.json", b"another run")
    keys = [f"--storage-option={name}={value}" for name, value in options.items()]
    with serving(tmp_path) as url:
        line = f"decompose {url}/q.nc?sig=abc -o {bucket}/run[1].zarr --modes 3 --overwrite"
        line += f" --checkpoint {bucket}/saved[1] --scheduler {cluster.scheduler_address}"
        assert [main([*line.split(), *keys]) for _ in range(2)] == [0, 0]
    modes = open_snapshots(f"{bucket}/run[1].zarr", storage_options=options)
    assert_same_modes(modes.rename(phi_q="phi", time_mean_q="time_mean"), clean_modes)
    assert {path.split("/")[1] for path in fs.find(bucket)} == {
        "run1.zarr",
        "run[1].zarr",
        "saved[1]",
    }
    assert fs.cat_file(f"{bucket}/run1.zarr/zarr.json") == b"another run"


def test_no_secret_reaches_a_workers_log(client, options, fs, bucket, caplog):
    write_zarr(waves().chunk(time=8), f"{bucket}/q.zarr", storage_options=options)
    fs.pipe_file(f"{bucket}/q.zarr/q/c/3/0/0", b"damaged")
    data = open_snapshots(f"{bucket}/q.zarr", storage_options=options)
    client.forward_logging("distributed.worker")
    client.run(lambda: __import__("logging").getLogger("distributed.worker").setLevel("INFO"))
    with (
        dask.config.set({"array.chunk-size": "2 KiB"}),
        pytest.raises(Exception, match="(?i)zstd") as caught,
    ):
        data.rvmd.prepare(scratch=f"{bucket}/scratch", storage_options=options)
    logs = json.dumps(client.get_worker_logs())
    assert "Compute Failed" in logs
    assert SECRET not in logs + caplog.text + str(caught.getrepr(style="native"))
    # A task that outlives the failure removes its own file, a moment later.
    wait_until(lambda: fs.invalidate_cache() or not fs.find(f"{bucket}/scratch"), 10)


@pytest.mark.slow
def test_a_move_cut_short_does_not_open_and_is_replaced(
    clean_modes, options, fs, bucket, monkeypatch
):
    url = f"{bucket}/out.zarr"
    Output(url, False, options).write(clean_modes.isel(mode=[0]))
    output = Output(url, True, options)
    copy = output.target.fs.copy

    def half_copy(sources, targets):
        copy(sources[::2], targets[::2])
        raise ConnectionError

    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        patch.setattr(output.target.fs, "copy", half_copy)
        output.write(clean_modes)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(url, storage_options=options, consolidated=False)
    Output(url, False, options).write(clean_modes)
    assert_same_modes(open_snapshots(url, storage_options=options), clean_modes, 0)


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_netcdf_on_a_cluster(client, clean_modes, options, fs, bucket, tmp_path, engine):
    for half in (0, 1):
        waves()[48 * half : 48 * half + 48].to_netcdf(tmp_path / "q.nc", engine=engine)
        fs.put_file(str(tmp_path / "q.nc"), f"{bucket}/q{half}.nc")
    with open_snapshots(f"{bucket}/q*.nc", storage_options=options) as data:
        assert_same_modes(data.q.rvmd.decompose(3).compute(), clean_modes)


@pytest.mark.slow
def test_the_cloud_notebook(cluster, clean_modes, options, bucket, monkeypatch):
    write_zarr(waves().chunk(time=8), f"{bucket}/snapshots.zarr", storage_options=options)
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", cluster.scheduler_address)
    monkeypatch.setenv("RVMD_PREFIX", bucket)
    execute_notebook(
        ROOT / "deployment" / "cloud_notebook.ipynb", {'{"anon": False}': repr(options)}
    )
    modes = open_snapshots(f"{bucket}/modes.zarr", storage_options=options)
    xr.testing.assert_allclose(modes.frequency, clean_modes.frequency)

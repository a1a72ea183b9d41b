import pytest

from rvmd_dask.cli import main
from tests.support import waves, write_zarr


@pytest.fixture
def rvmd(cluster, tmp_path, monkeypatch, capsys):
    """Run a command in a directory that holds q.zarr; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    write_zarr(
        waves().to_dataset().assign(area=1 + waves().x, r=waves(seed=1)).chunk(y=4), "q.zarr"
    )

    def run(line):
        remote = line.startswith(("decompose", "scan", "convert")) and "--workers" not in line
        try:
            status = main(line.split() + ["--scheduler", cluster.scheduler_address] * remote)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run

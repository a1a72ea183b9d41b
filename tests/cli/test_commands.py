import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

from rvmd_dask.io.output import Output
from tests.support import (
    assert_same_modes,
    exactly,
    running,
    tied_pairs,
    unwarned,
    wait_until,
    wave,
    waves,
    write_zarr,
)

RVMD = [sys.executable, "-m", "rvmd_dask"]


def test_decompose_prints_and_saves_what_python_gives(rvmd):
    flags = "--var q --weights area --init 0.05,0.2 --alpha 300 --no-accelerate --no-center"
    flags += " --boundary periodic"
    status, out, err = rvmd(f"decompose q.zarr -o new/out.zarr --modes 2 {flags} --max-sweeps 3")
    options = {"init": [0.05, 0.2], "alpha": 300, "center": False, "boundary": "periodic"}
    expected = exactly(3, waves().to_dataset(), 2, weights=1 + waves().x, **options)
    assert status == 0
    assert_same_modes(xr.open_zarr("new/out.zarr"), expected)
    assert f"{expected.frequency.values[1]:.5g}" in out.splitlines()[4]
    assert out.startswith("Read Zarr: q, over a grid, y (12) × x (10).\nTime: 96 snapshots")
    assert err.startswith("rvmd: warning: The modes have not converged")
    assert os.listdir("new") == ["out.zarr"]


@pytest.mark.slow
def test_the_modes_are_counted_and_tied_unless_told_otherwise(rvmd):
    write_zarr(wave().to_dataset(), "wave.zarr")
    status, out, err = rvmd("decompose wave.zarr -o tied.zarr")
    assert (status, err, out.count(" 1+2\n")) == (0, "", 2)
    assert "Chose 2 modes, 2 of them in pairs" in out
    rvmd("decompose wave.zarr -o apart.zarr --modes auto --no-tie-pairs --boundary mirror")
    apart = xr.open_zarr("apart.zarr")
    assert (tied_pairs(apart), apart.boundary, apart.sizes["mode"]) == ([], "mirror", 2)
    rows = [row.split() for row in rvmd("scan wave.zarr --alpha 100 1000")[1].splitlines()[1:]]
    assert [(row[0], row[2], *row[-2:]) for row in rows] == [
        (alpha, "2", "0.11", "0.11") for alpha in ("100", "1000")
    ]
    write_zarr((wave() - wave(noise=False)).to_dataset(), "noise.zarr")
    status, out, err = rvmd("decompose noise.zarr -o none.zarr")
    assert (status, out.splitlines()[2]) == (0, "No modes.")
    assert err.startswith("rvmd: warning: No mode stands out")
    assert rvmd("report none.zarr")[0] == 0
    assert "No mode stands out" in Path("report.html").read_text("utf-8")


def test_runs_with_gaps(rvmd):
    members = xr.concat([wave(), -wave()[:150]], "member", join="outer").drop_isel(time=[5, 6])
    write_zarr(members.to_dataset(), "members.zarr")
    status, _, err = rvmd("decompose members.zarr -o out.zarr --runs member")
    assert (status, err.count("rvmd: warning")) == (0, 2)
    assert "1 gap(s)" in err
    assert xr.open_zarr("out.zarr").coefficient.shape == (2, 198, 2)
    with unwarned():
        assert_same_modes(
            xr.open_zarr("out.zarr"), members.to_dataset().rvmd.decompose(runs="member")
        )
    np.testing.assert_allclose(xr.open_zarr("out.zarr").frequency, 0.11, atol=1e-3)
    assert "--runs member" in rvmd("scan members.zarr --modes 1 --missing mean")[2]


@pytest.mark.slow
def test_warm_start_scan_dry_run_and_report(rvmd):
    assert rvmd("decompose q.zarr -o two.zarr --modes 2")[::2] == (0, "")
    assert rvmd("decompose q.zarr -o three.zarr --modes 3 --init two.zarr")[0] == 0
    assert xr.open_zarr("three.zarr").attrs["init"] == "result"
    assert len(rvmd("scan q.zarr --modes 2 3 --alpha 100 1000 -o scan.zarr")[1].splitlines()) == 6
    expected = (
        xr.open_zarr("q.zarr", consolidated=False).rvmd.prepare().scan([2, 3], alpha=[100, 1000])
    )
    xr.testing.assert_allclose(xr.open_zarr("scan.zarr").objective, expected.objective)
    assert "1 to prepare, 1 for phi" in rvmd("decompose q.zarr -o dry.zarr --modes 2 --dry-run")[1]
    assert not os.path.exists("dry.zarr")
    assert rvmd("report three.zarr -o page.html")[0] == 0
    assert "--overwrite" in rvmd("report three.zarr -o page.html")[2]
    assert "such as 'Robinson', not 'robin'" in rvmd("report three.zarr --projection robin")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("decompose q.zarr -o out.zarr --modes 2 --dim tim", "no dimension 'tim'"),
        ("decompose q.zarr -o out.zarr --modes 2 --alpha -1", "alpha must be"),
        ("decompose q.zarr -o out.zarr --modes 2 --alpha 1 --bandwidth 1", "only one"),
        ("decompose q.zarr -o out.zarr --modes 2 --init 0.1,0.9", "Nyquist"),
        ("decompose q.zarr -o out.zarr --modes 2 --init best", "--init best is not"),
        ("decompose q.zarr -o out.zarr --modes two", "a whole number or auto"),
        ("decompose q.zarr -o out.zarr --modes 2 --workers 0", "--workers must be"),
        ("decompose q.zarr -o out.zarr --modes 2 --workers 1 --memory-limit 1", "too small"),
        ("decompose q.zarr --modes 2", "needs -o"),
        ("decompose no.zarr -o out.zarr --modes 2", "does not exist"),
        ("decompose q.zarr -o q.zarr --modes 2 --overwrite", "would replace"),
        ("decompose q.zarr -o . --modes 2 --overwrite", "would replace"),
        ("decompose q.zarr -o q.zarr/q --modes 2 --overwrite", "would replace"),
        ("scan q.zarr --modes 2 0", "n_modes must be"),
        ("report q.zarr", "not an RVMD result"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(rvmd, line, message):
    status, out, err = rvmd(line)
    assert (bool(status), out, err.count("\n")) == (True, "", 1)
    assert message in err
    assert os.listdir() == ["q.zarr"]


def test_only_a_store_is_replaced_and_only_when_asked(rvmd, tmp_path):
    rvmd("decompose q.zarr -o out.zarr --modes 2")
    assert "--overwrite" in rvmd("decompose q.zarr -o out.zarr --modes 3")[2]
    assert xr.open_zarr("out.zarr").sizes["mode"] == 2
    rvmd("decompose q.zarr -o out.zarr --modes 3 --overwrite")
    assert xr.open_zarr("out.zarr").sizes["mode"] == 3
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes").touch()
    assert "not a Zarr store" in rvmd("decompose q.zarr -o mine --modes 2 --overwrite")[2]
    assert sorted(os.listdir()) == ["mine", "out.zarr", "q.zarr"]


def test_a_store_being_written_never_opens_and_a_failure_keeps_the_old_one(clean_modes, tmp_path):
    Output(tmp_path / "out.zarr", False, None).write(clean_modes)

    def fail(chunk):
        (draft,) = tmp_path.glob("*partial*")
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(draft, consolidated=False)
        raise OSError("No space left on device")

    lazy = clean_modes.phi.chunk().data
    doomed = clean_modes.assign(
        phi=clean_modes.phi.copy(data=lazy.map_blocks(fail, meta=np.empty((0,) * lazy.ndim)))
    )
    with pytest.raises(OSError, match="No space"):
        Output(tmp_path / "out.zarr", True, None).write(doomed)
    assert os.listdir(tmp_path) == ["out.zarr"]
    assert_same_modes(xr.open_zarr(tmp_path / "out.zarr"), clean_modes, 0)


def test_the_demo(tmp_path):
    done = subprocess.run([*RVMD, "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(r"3\+4 +band +0\.13[2-4]", done.stdout)
    assert sorted(os.listdir(tmp_path / "rvmd-demo")) == ["modes.zarr", "report.html", "wake.zarr"]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_no_workers_scratch_or_output(tmp_path, stop):
    write_zarr(waves(y=40, x=40).chunk(time=1), tmp_path / "q.zarr")
    line = "decompose q.zarr -o out.zarr --modes 3 --workers 2 --scratch scratch"
    line += " --method gram --no-accelerate --tol 0 --max-sweeps 10000000"
    environment = os.environ | {"DASK_ARRAY__CHUNK_SIZE": "16 KiB"}
    options = {
        "cwd": tmp_path,
        "env": environment,
        "stderr": subprocess.PIPE,
        "start_new_session": True,
    }
    with running([*RVMD, *line.split()], **options) as process:
        wait_until(lambda: len(list(tmp_path.glob("scratch/*/*"))) > 3)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, stop)  # as a terminal does
        assert process.communicate(timeout=60)[1] == "rvmd: interrupted\n"
    assert process.returncode == 130
    wait_until(
        lambda: all(not c.is_running() or c.status() == psutil.STATUS_ZOMBIE for c in children), 20
    )
    assert sorted(os.listdir(tmp_path)) == ["q.zarr", "scratch"]
    assert not os.listdir(tmp_path / "scratch")


def test_what_is_passed_over_is_listed_and_can_be_named(rvmd):
    data = waves().to_dataset().assign(ITIMESTEP=("time", np.arange(96)))
    xr.DataTree.from_dict({"a": data, "b": data}).to_netcdf("tree.nc")
    assert "--group /a" in rvmd("decompose tree.nc -o out.zarr")[2]
    assert (
        "Passed over: ITIMESTEP (bookkeeping)"
        in rvmd("decompose tree.nc --group /a -o out.zarr")[1]
    )
    rvmd("decompose tree.nc --group a --var q --var ITIMESTEP --modes 2 -o both.zarr")
    assert "phi_ITIMESTEP" in xr.open_zarr("both.zarr")


def test_the_time_column_is_a_position_as_in_python(rvmd):
    table = np.c_[np.arange(96), waves()[:, 0, :2]]
    np.savetxt("p", table, header="Probe 0 1")
    assert rvmd("decompose p --time-column 0 --modes 1 -o out.zarr")[0] == 0
    assert xr.open_zarr("out.zarr").probe.values.tolist() == ["0", "1"]
    np.testing.assert_allclose(xr.open_zarr("out.zarr").time, table[:, 0])


@pytest.mark.slow
def test_the_command_finishes_quietly_if_its_reader_goes(tmp_path):
    command = [sys.executable, "-m", "rvmd_dask", "demo", "-o", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert (tmp_path / "report.html").exists()

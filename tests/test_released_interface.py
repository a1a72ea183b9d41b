"""A program that uses every public name, keyword and flag of release 0.1.0 (commit d677fe5).

It passes against that commit too, so it imports nothing of the tests' own. Only ever add to it.
"""

import runpy
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import rvmd_dask

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")
TONES = [0.2, 0.7]  # per hour


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time, x = xr.DataArray(np.arange(200) / 2, dims="when"), xr.DataArray(np.arange(6.0), dims="x")
    q = np.cos(2 * np.pi * 0.2 * time) * (1 + x) + 3 * np.cos(2 * np.pi * 0.7 * time) * np.cos(x)
    yield xr.Dataset({"q": q, "area": 1 + x}, {"when": time.assign_attrs(units="hour"), "x": x})
    plt.close("all")


def assert_tones(modes):
    np.testing.assert_allclose(modes["frequency"].values.ravel(), TONES, rtol=0.02)


def test_the_keywords(data):
    read = {"dim": "when", "weights": "area", "center": True, "standardize": True}
    read |= {"missing": "drop", "time_unit": "hour", "boundary": "mirror", "method": "gram"}
    read |= {"checkpoint": "saved", "scratch": False, "storage_options": {}, "progress": False}
    sweeps = []
    solve = {"alpha": 300, "bandwidth": None, "init": "random", "max_frequency": 1, "seed": 0}
    solve |= {"tol": 1e-4, "max_sweeps": 500, "accelerate": True, "callback": sweeps.append}
    assert_tones(data.rvmd.decompose(n_modes=2, **read, **solve))
    assert isinstance(last := sweeps[-1], rvmd_dask.Sweep)
    assert (last.sweep, len(last.frequency), last.change < 1e-4) == (len(sweeps), 2, True)
    assert 0 < last.objective < 1
    plan = data.rvmd.plan(n_modes=2, **read, **solve)
    assert isinstance(plan, rvmd_dask.Plan)
    assert (plan.method, plan.passes, plan.phi_passes, plan.scratch_bytes) == ("gram", 1, 1, 0)
    assert min(plan.task_memory, plan.client_memory) > 0
    assert data.q.rvmd.plan(dim="when").passes == 1
    with data.rvmd.prepare(**read) as prepared:
        assert isinstance(prepared, rvmd_dask.Prepared)
        assert prepared.method == "gram"
        assert_tones(modes := prepared.decompose(n_modes=2, **solve))
        assert_tones(prepared.scan(n_modes=[2], **solve | {"alpha": None, "bandwidth": [0.1]}))
        for start in ("greedy", "uniform", "quadratic", TONES, modes):
            assert_tones(prepared.decompose(2, init=start))
        stability = prepared.stability(modes=modes, trials=2, seed=1)
        assert stability.recurrence.min() == 1 > stability.frequency_spread.max()
        assert prepared.pod(n_modes=2).energy_ratio.sum() == pytest.approx(1)
        assert prepared.psd().idxmax("frequency") == pytest.approx(0.2)
        prepared.close()
    with pytest.warns(rvmd_dask.RVMDWarning, match="not converged"):
        data.q.rvmd.decompose(2, dim="when", max_sweeps=1, boundary="periodic", method="memory")
    assert rvmd_dask.__version__ >= "0.1.0"


def test_a_result(data):
    modes = data[["q"]].rvmd.decompose(2, dim="when")
    assert set(modes.variables) >= {
        *("phi_q", "time_mean_q", "coefficient", "frequency", "energy", "energy_ratio", "change"),
        *("frequency_history", "objective", "projection", "overlap", "snapshot_energy", "psd"),
    }
    rvmd = modes.rvmd
    assert abs(rvmd.reconstruct(add_mean=True).q - data.q)[20:-20].max() < 0.3
    assert abs(rvmd.project(data=data[["q"]], progress=False) - modes.coefficient).max() < 0.01
    signals = {"amplitude", "phase", "instantaneous_frequency", "reliable", "spectrum", "marginal"}
    assert set(rvmd.hilbert(bins=8)) >= signals
    assert set(rvmd.correlation()) >= {"correlation", "phase_lag"}
    assert set(rvmd.pairs(min_correlation=0.9)) >= {
        "modes",
        "frequency",
        "correlation",
        "phase_lag",
    }
    assert rvmd.modulation().dims == ("mode", "slow_mode")
    assert rvmd.psd().idxmax("frequency") == pytest.approx(0.2)
    assert set(rvmd.reconstruction_error()) >= {"error", "relative_error"}
    plot = rvmd.plot
    for figure in (
        plot.summary(),
        plot.spatial(var="q", isel={}),
        plot.coefficients(),
        plot.correlation(),
    ):
        assert figure.axes[0].has_data()
    scan = data.rvmd.prepare(dim="when").scan(2, alpha=[100, 300])
    for draw in (plot.convergence, plot.energy, plot.hilbert, plot.psd, scan.rvmd.plot.scan):
        assert draw(ax=plt.figure().add_subplot()).has_data()
    assert plot.phase_portrait(modes=[1, 2], ax=plt.figure().add_subplot()).has_data()


def test_opening_files(data):
    np.save("q.npy", data.q.values)
    data.q.to_pandas().add_prefix("probe").to_csv("q.csv")
    data.to_netcdf("q.nc")
    for options in (
        {"paths": "q.npy", "time_axis": 0, "dt": 0.5},
        {"paths": ["q.csv"], "time_column": "when"},
        {"paths": "q.nc", "var": "q", "dim": "when", "storage_options": {}},
    ):
        with rvmd_dask.open_snapshots(**options) as opened:
            assert_tones(opened.rvmd.decompose(2, dim=options.get("dim")))


def test_the_flags(data, cluster, monkeypatch, capsys):
    def rvmd(line):
        monkeypatch.setattr(sys, "argv", ["rvmd", *line.split()])
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("rvmd_dask", run_name="__main__")
        assert not stop.value.code
        return capsys.readouterr().out

    data.to_zarr("q.zarr")
    np.save("q.npy", data.q.values)
    data.q.to_pandas().add_prefix("probe").to_csv("q.csv")
    remote = f"--scheduler {cluster.scheduler_address}"
    flags = "--modes 2 --var q --dim when --weights area --time-unit hour --center --standardize"
    flags += (
        " --missing mean --boundary mirror --method streaming --checkpoint saved --scratch room"
    )
    flags += " --alpha 300 --init uniform --max-frequency 1 --seed 1 --tol 1e-4 --max-sweeps 500"
    flags += " --accelerate --no-progress --overwrite --traceback --storage-option a=b"
    rvmd(f"decompose q.zarr -o a.zarr {flags} {remote}")
    assert "alpha" in rvmd(f"scan q.zarr --output scan.zarr {flags} {remote}")
    flags = "--modes 2 --no-center --no-accelerate --no-scratch --progress --bandwidth 0.1"
    rvmd(f"decompose q.npy -o b.zarr --time-axis 0 --dt 0.5 --init 0.2,0.7 {flags} {remote}")
    for name in ("a.zarr", "scan.zarr", "b.zarr"):
        assert_tones(xr.open_zarr(name))
    local = "--workers 1 --memory-limit 1GiB"
    assert "passes" in rvmd(f"decompose q.csv --time-column 0 --modes 2 --dry-run {local}")
    assert "a.html" in rvmd("report a.zarr -o a.html --overwrite --traceback --storage-option a=b")
    assert rvmd("--version").startswith("rvmd ")
    assert all(flag in rvmd("demo --help") for flag in ("--output", "--overwrite", "--traceback"))

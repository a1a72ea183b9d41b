import re
import subprocess
import sys

import numpy as np
import pytest

from benchmarks import interfaces
from rvmd_dask.cli.arguments import parser
from tests.support import ROOT, execute_notebook, open_zarr


def run(script, *arguments):
    return subprocess.check_output(
        [sys.executable, ROOT / "examples" / script, *arguments], text=True
    )


@pytest.mark.slow
def test_the_simulation_makes_a_symmetric_wake_with_backflow(tmp_path):
    run("simulate_wake.py", tmp_path / "wake.zarr", "--cells=8", "--snapshots=4", "--settling=15")
    u = open_zarr(tmp_path / "wake.zarr").u.load()
    assert u.sizes["time"] == 4
    np.testing.assert_allclose(u[0], u[0, ::-1], atol=1e-5)
    assert u[-1].sel(x=1.2, y=0, method="nearest") < 0
    assert u[-1].sel(x=10, y=3.9, method="nearest") == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_wake_study(tmp_path):
    assert "transient pair   0.133" in run("cylinder_wake.py", "-o", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 5


@pytest.mark.slow
def test_the_jet_study(tmp_path):
    printed = run("screeching_jet.py", "--small", "-o", tmp_path)
    found = np.array(re.findall(r"St ([\d.]+) \(planted: ([\d.]+)\)", printed), float)
    np.testing.assert_allclose(found[1:, 0], [0.114, 0.228], atol=2e-4)
    assert "Chose 5 modes" in printed
    assert len(list(tmp_path.glob("*.png"))) == 6


@pytest.mark.slow
def test_the_climate_notebook():
    outputs = execute_notebook(ROOT / "examples" / "sea_surface_temperature.ipynb")
    text = "".join("".join(output.get("text", "")) for output in outputs)
    assert "2055 land points" in text
    assert "reading surface_temperature" in str(outputs)
    assert "Warning" not in text
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3


@pytest.mark.slow
def test_the_benchmark_of_the_interfaces_leaves_none_out(tmp_path):
    data = interfaces.field(200, (6, 8), 2)
    calls, _ = interfaces.methods(data.chunk(), tmp_path)
    timed = {name for group in calls.values() for name in group}
    modes = data.rvmd.decompose()
    owners = {"": (data.rvmd, modes.rvmd), "plot.": (modes.rvmd.plot,)}
    owners["Prepared."] = (data.rvmd.prepare(),)
    public = {
        prefix + name
        for prefix, objects in owners.items()
        for each in objects
        for name in dir(each)
        if not name.startswith("_")
    }
    assert public - timed == {"plot", "Prepared.close", "Prepared.method"}
    commands = re.findall(r"^    (\w+)", parser().format_help(), re.MULTILINE)
    assert {f"rvmd {name}" for name in commands} == set(interfaces.commands(tmp_path))

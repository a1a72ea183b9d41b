"""Every public method and command on small, wide and long data, each beside its floor.

    python -m benchmarks.interfaces [small] [wide] [long] [NAME ...]

A NAME keeps only the calls whose names contain it. The data is synthetic, in a Zarr store, and is
read by this process's threads. The floors are:

- read: the sum of the stored data.
- product: the coefficients times the patterns, in memory, for at most 2²⁵ values.
- figure: drawing one line of a thousand points into a PNG.
- imports: a process that only imports the libraries.
- zarr: writing the reconstruction of the same 40 snapshots to Zarr. Both are in processor time.
"""

import io
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from tests.support import open_zarr, unwarned

# The snapshots, the grid, and the number of travelling waves.
SHAPES = {"small": (500, (20, 30), 3), "wide": (240, (400, 500), 8), "long": (100_000, (4, 5), 3)}
LIBRARIES = "import dask.array, matplotlib.pyplot, xarray, zarr"


def field(length, grid, count):
    rng, (y, x) = np.random.default_rng(0), (np.linspace(0, 1, size) for size in grid)
    numbers = np.arange(1, count + 1)
    series = np.exp(2j * np.pi * np.outer(np.arange(length), 0.053 * numbers)) / numbers**0.5
    patterns = np.exp(-2j * np.pi * numbers[:, None, None] * (x + 0.3 * y[:, None]))
    values = np.tensordot(series.astype("c8"), patterns.astype("c8"), 1).real
    values += 0.3 * rng.standard_normal(values.shape, "f4")
    return xr.DataArray(values, {"time": np.arange(float(length)), "y": y, "x": x}, name="q")


def rendered(drawn):
    figure = drawn.get_figure(root=True) if hasattr(drawn, "get_figure") else drawn
    figure.savefig(io.BytesIO())
    plt.close("all")


def python(*arguments):
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)


def methods(data, home):
    """Return the name, the floor and the call of each method, and the floors' calls."""
    prepared = data.rvmd.prepare()
    stored = prepared.decompose().compute()
    stored.to_zarr(home / "modes.zarr", consolidated=False)
    early = stored.isel(time=slice(-len(data) // 100))
    first = {"time": slice(40)}
    early.to_zarr(home / "early.zarr", consolidated=False)
    maps, average = stored.rvmd.regress(data), stored.rvmd.composite(data, 1)
    spod, table = prepared.spod(64), stored.rvmd.compare(stored)
    scan = prepared.scan(2, bandwidth=[0.01, 0.02])

    def result():  # a new one, since a result remembers what it has computed
        return stored.copy().rvmd

    reading = {
        "decompose": lambda: data.rvmd.decompose().compute(),
        "prepare": data.rvmd.prepare,
        "plan": data.rvmd.plan,
        "Prepared.decompose": lambda: prepared.decompose().compute(),
        "Prepared.pod": lambda: prepared.pod(6).compute(),
        "Prepared.spod": prepared.spod,
        "Prepared.psd": prepared.psd,
        "Prepared.scan": lambda: prepared.scan(2, bandwidth=[0.01, 0.02]),
        "Prepared.stability": lambda: prepared.stability(stored, trials=5),
        "project": lambda: result().project(data),
        "update": lambda: early.copy().rvmd.update(data),
        "remove_from": lambda: result().remove_from(data).sum().compute(),
        "regress": lambda: result().regress(data),
        "composite": lambda: result().composite(data, 1),
    }
    plain = (
        "hilbert correlation pairs oscillations envelope_correlation modulation psd growth coupling"
    )
    in_memory = {name: lambda n=name: getattr(result(), n)() for name in plain.split()} | {
        "reconstruction_error": lambda: result().reconstruction_error(),
        "reconstruct": lambda: (
            result().reconstruct().isel(time=slice(2**25 // data[0].size)).load()
        ),
        "select": lambda: result().select(kind="line"),
        "forecast": lambda: result().forecast(100),
        "compare": lambda: result().compare(stored),
        "propagation": lambda: result().propagation("x"),
    }
    plain = "summary spatial oscillations coefficients correlation phase_portrait convergence"
    figures = dict.fromkeys([*plain.split(), "energy", "hilbert", "psd", "forecast"], ())
    figures |= {"regress": [maps], "composite": [average], "compare": [table], "spod": [spod]}
    drawing = {
        f"plot.{name}": lambda n=name, a=given: rendered(getattr(result().plot, n)(*a))
        for name, given in figures.items()
    } | {
        "plot.scan": lambda: rendered(scan.rvmd.plot.scan()),
        "plot.animate": lambda: result().plot.animate().save(home / "a.gif", writer="pillow"),
    }
    series = {"to_vtk": lambda: stored.isel(first).rvmd.to_vtk(home / "a.pvd", overwrite=True)}
    c, phi = stored.coefficient.values, stored.phi.values.reshape(stored.sizes["mode"], -1)
    floors = {
        "read": lambda: data.sum().compute(),
        "product": lambda: c[: 2**25 // phi.shape[1]] @ phi,
        "figure": lambda: rendered(plt.plot(np.arange(1000))[0]),
        "zarr": lambda: (
            stored.isel(first)
            .rvmd.reconstruct()
            .to_zarr(home / "a.zarr", mode="w", consolidated=False)
        ),
    }
    return {"read": reading, "product": in_memory, "figure": drawing, "zarr": series}, floors


def commands(home):
    source, modes, forced = home / "q.zarr", home / "modes.zarr", "--overwrite"
    lines = {
        "inspect": [source],
        "decompose": [source, "-o", home / "out.zarr", forced],
        "scan": [source, "--modes", 2, "--bandwidth", 0.01, 0.02],
        "report": [modes, "-o", home / "report.html", forced],
        "export": [modes, "-o", home / "modes.vtu", forced],
        "convert": [source, "-o", home / "copy.zarr", forced],
        "update": [home / "updated.zarr", source],
        "forecast": [modes, "--steps", 100],
        "filter": [modes, source, "-o", home / "rest.zarr", forced],
        "demo": ["-o", home / "demo", forced],
    }

    def run(name):
        if name == "update":  # which changes its result
            shutil.copytree(home / "early.zarr", lines[name][0], dirs_exist_ok=True)
        python("-m", "rvmd_dask", name, *lines[name])

    return {f"rvmd {name}": lambda name=name: run(name) for name in lines}


def seconds(call, clock):
    """The faster of two calls, or one call if that is slow."""
    times = []
    while len(times) < 2 and sum(times) < 5:
        start = clock()
        call()
        times.append(clock() - start)
    return min(times)


def main(words):
    plt.switch_backend("agg")
    names = [word for word in words if word not in SHAPES]
    for shape in [word for word in words if word in SHAPES] or SHAPES:
        with tempfile.TemporaryDirectory() as directory:
            home = Path(directory)
            field(*SHAPES[shape]).to_zarr(home / "q.zarr", consolidated=False)
            calls, floors = methods(open_zarr(home / "q.zarr").q, home)
            calls["imports"], floors["imports"] = commands(home), lambda: python("-c", LIBRARIES)
            rows = []
            for floor, group in calls.items():
                clock = time.process_time if floor == "zarr" else time.perf_counter
                least = seconds(floors[floor], clock)
                for name, call in group.items():
                    if not names or any(each in name for each in names):
                        rows.append((seconds(call, clock), name, least, floor))
        print(f"{shape}: {SHAPES[shape][0]} snapshots of {SHAPES[shape][1]} points")
        for taken, name, least, floor in sorted(rows, key=lambda row: row[2] - row[0]):
            print(f"  {name:22}{taken:7.3f} s, {taken / least:6.1f} × {floor} ({least:.3f} s)")
        sys.stdout.flush()


if __name__ == "__main__":
    with unwarned():
        main(sys.argv[1:])

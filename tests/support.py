"""Synthetic fields, instrumented stores and comparisons."""

import collections
import contextlib
import functools
import http.server
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
import warnings
import zipfile
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import rvmd_dask
from benchmarks.known_fields import travelling_wave

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests" / "data"
METHODS = ("gram", "memory", "streaming")
PAPER = {"init": "uniform", "accelerate": False}
UNTIED = {"tie_pairs": False, "boundary": "mirror"}  # the paper's objective
TONES = (0.053, 0.171, 0.307)
# Small enough that a field of 96 × 12 × 10 takes many blocks, and its snapshots need staging.
TINY_TASKS = {"array.chunk-size": "1 KiB"}


def waves(length=96, noise=0.02, seed=0, **space):
    """Three standing waves at ``TONES`` cycles per sample, with an offset and noise."""
    space = space or {"y": 12, "x": 10}
    rng, t = np.random.default_rng(seed), np.arange(length)
    shape = tuple(space.values())
    series = np.array([np.cos(2 * np.pi * f * t + i) / (1 + i / 3) for i, f in enumerate(TONES)])
    values = np.tensordot(series.T, rng.normal(size=(3, *shape)), 1) + rng.normal(size=shape)
    values += noise * rng.normal(size=values.shape)
    coords = {"time": t * 1.0} | {dim: np.linspace(0, 1, size) for dim, size in space.items()}
    return xr.DataArray(values, coords, name="q")


def wave(noise=True):
    """One travelling wave, at 0.11 cycles per sample."""
    values = travelling_wave(np.arange(200), 0.11)[noise]
    return xr.DataArray(values, {"time": np.arange(200.0), "x": np.arange(60)}, name="q")


def wake():
    return xr.load_dataset(ROOT / "rvmd_dask" / "data" / "wake.nc", engine="scipy")


def shared(name):
    """A real file that may not be copied into the project."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path


def openfoam_wake():
    """The velocity in the 4000 cells of a steady wake, whose probe gives St = 0.1646."""
    with zipfile.ZipFile(shared("openfoam_cylinder.zip")) as case:
        names = [name for name in case.namelist() if re.fullmatch(r"cylinder/[\d.]+/U", name)]
        files = {float(name.split("/")[1]): case.read(name) for name in names}
    values = [np.frombuffer(files[t].split(b"4000\n(", 1)[1], "<f8", 12000) for t in sorted(files)]
    return xr.DataArray(values, {"time": sorted(files)}, ("time", "point"), name="U")


@contextlib.contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rvmd_dask.RVMDWarning)
        yield


def exactly(sweeps, data, n_modes, **options):
    """The paper's iteration for a fixed number of sweeps."""
    with unwarned():
        return data.rvmd.decompose(n_modes, **{**PAPER, "tol": 0, "max_sweeps": sweeps, **options})


def assert_same_modes(actual, expected, tol=1e-9):
    names = [name for name in expected.data_vars if name.startswith(("phi", "time_mean"))]
    for name in ["frequency", "coefficient", *names]:
        size = float(abs(expected[name]).max())
        ours = actual[name].transpose(*expected[name].dims)
        np.testing.assert_allclose(ours, expected[name], rtol=0, atol=tol * size, err_msg=name)


def assert_matches(phi, coefficient, true_phi, true_coefficient, tol):
    """Compare (mode, point) and (time, mode) arrays, up to each mode's sign or phase."""
    turn = np.sum(true_coefficient.conj() * coefficient, axis=0)
    turn /= np.abs(turn)
    size = np.abs(true_coefficient).max(axis=0)
    np.testing.assert_allclose(coefficient / turn / size, true_coefficient / size, rtol=0, atol=tol)
    np.testing.assert_allclose(phi * turn[:, None], true_phi, rtol=0, atol=tol)


def write_zarr(data, path, **options):
    data.to_zarr(path, **{"consolidated": False, **options})
    return path


def open_zarr(path):
    return xr.open_zarr(path, consolidated=False)


class CountingStore(zarr.storage.WrapperStore):
    """Logs each read of a chunk of ``q`` to a file, so that it counts across processes."""

    def __init__(self, path, log=None):
        is_path = isinstance(path, os.PathLike)
        super().__init__(zarr.storage.LocalStore(path, read_only=True) if is_path else path)
        self.log = log or Path(f"{self._store.root}.reads")

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("q/c"):
            with open(self.log, "a") as log:
                log.write(key + "\n")
        return await super().get(key, prototype, byte_range)

    def take(self):
        """The reads per chunk since the last call."""
        reads = collections.Counter(self.log.read_text().split() if self.log.exists() else [])
        self.log.unlink(missing_ok=True)
        return reads


def counted(data, directory, **chunks):
    store = CountingStore(write_zarr(data.chunk(chunks), directory / "counted.zarr"))
    return open_zarr(store)["q"], store


def unreadable(data):
    """The same labels, on values that cannot be computed."""

    def refuse(chunk):
        raise AssertionError("the data was read")

    lazy = data.chunk().data
    return data.copy(data=lazy.map_blocks(refuse, meta=np.empty((0,) * lazy.ndim, lazy.dtype)))


class CountingScheduler:
    def __init__(self):
        self.graphs = []

    def __call__(self, graph, keys, **options):
        self.graphs.append(
            dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
        )
        return dask.get(self.graphs[-1], keys, **options)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


@contextlib.contextmanager
def running(command, **options):
    """A process of our own, ended by its id."""
    with subprocess.Popen(list(map(str, command)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def serving(directory, ranges=True, refusal=lambda file: None):
    """The URL of a web server on loopback for those files. ``refusal`` may give a status."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_HEAD(self):
            status = refusal(Path(self.translate_path(self.path)))
            return self.refuse(status) if status else super().do_HEAD()

        def refuse(self, status):
            self.send_response(status)
            self.send_header("Content-Length", 0)
            self.end_headers()

        def do_GET(self):
            file = Path(self.translate_path(self.path))
            if status := refusal(file):
                return self.refuse(status)
            wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
            if not (ranges and wanted and file.is_file()):
                return super().do_GET()
            part = file.read_bytes()[int(wanted[1]) : int(wanted[2] or 2**40) + 1]
            self.send_response(206)
            self.send_header("Content-Length", len(part))
            self.end_headers()
            self.wfile.write(part)

        def log_message(self, *_):
            pass

    handler = functools.partial(Handler, directory=directory)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def execute_notebook(path, replacements=None):
    """Run it in a kernel of its own, and return all that it printed and showed."""
    with tempfile.TemporaryDirectory() as directory:
        notebook = json.loads(path.read_text("utf-8"))
        for cell in notebook["cells"]:
            for old, new in (replacements or {}).items():
                cell["source"] = "".join(cell["source"]).replace(old, new)
        copy = Path(directory, path.name)
        copy.write_text(json.dumps(notebook))
        environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        command = [Path(sys.executable).with_name("jupyter-execute"), "--inplace", copy]
        subprocess.run(command, check=True, env=environment, timeout=300)
        return [
            output
            for cell in json.loads(copy.read_text("utf-8"))["cells"]
            for output in cell.get("outputs", [])
        ]


def two_tones(hours=240):
    """Hourly, with standing oscillations at 1 and 2.3 cycles per day."""
    rng, days = np.random.default_rng(0), np.arange(hours) / 24
    series = np.transpose([np.cos(2 * np.pi * days), 0.6 * np.sin(2 * np.pi * 2.3 * days)])
    values = 10 + np.tensordot(series, rng.normal(size=(2, 4, 5)), 1)
    values += 0.02 * rng.normal(size=values.shape)
    times = xr.date_range("2024-01-25", periods=hours, freq="h")
    return xr.DataArray(
        values, {"time": times, "lat": np.arange(4) * 20.0, "x": range(5)}, name="q"
    )


def assert_two_tones(modes):
    assert modes.time_unit == "day"
    np.testing.assert_allclose(modes.frequency, [1, 2.3], rtol=0.01)


def followed(message, name="data", **names):
    """The result of each call on ``name`` that a message suggests."""
    text, found = str(message), []
    while start := re.search(rf"(?<![\w.]){name}(\.\w|\[)", text):
        text = text[start.start() :]
        depths = np.cumsum([(letter in "([{") - (letter in ")]}") for letter in text])
        stops = re.finditer(r"[ ,;]|\.( |$)|$", text)
        end = next(stop.start() for stop in stops if not depths[stop.start() - 1])
        found.append(eval(text[:end], {"np": np, "xr": xr, **names}))
        text = text[end:]
    assert found, f"no advice in {message}"
    return found


def tied_pairs(modes):
    """The labels of the tied modes, as [[1, 2], [4, 5]], in a result of any format."""
    if "tied_to" not in modes:
        return json.loads(modes.attrs.get("tied_pairs", "[]"))
    pairs = zip(modes.mode.values.tolist(), modes.tied_to.values.tolist(), strict=True)
    return [[own, other] for own, other in pairs if own < other]

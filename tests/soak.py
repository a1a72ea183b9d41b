"""Run the command through seeded faults, and compare with an undisturbed run.

    python -m tests.soak [RUNS]

Workers are killed, retired and added, one read in fifty fails, and the client is killed once in
each phase. Odd seeds have snapshot chunks. Half of the runs stream, and these also lose a worker
in each of their three reads.
"""

import contextlib
import importlib
import logging
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import xarray as xr
import zarr
from distributed import Client, LocalCluster, WorkerPlugin
from fsspec.implementations.local import LocalFileOpener, LocalFileSystem

from rvmd_dask.cli import main as rvmd
from rvmd_dask.common import progress
from rvmd_dask.engine.direct.chunks import Fetcher
from rvmd_dask.solver.solve import Run
from tests.losses import READS, Losses
from tests.support import assert_same_modes, waves, write_zarr


def phases(method, has_snapshot_chunks):
    if method == "streaming":
        return "reading", "refining", "solving", "writing", "committing"
    return ("staging",) * has_snapshot_chunks + ("reading", "solving", "writing", "committing")


class Unreliable(WorkerPlugin):
    """Slow reads of the input and of scratch, of which one in fifty fails."""

    def setup(self, worker):
        rng = random.Random(worker.name)

        def unreliable(read, seconds):
            def attempt(*arguments, **options):
                time.sleep(seconds)
                if rng.random() < 0.02:
                    raise ConnectionResetError("injected")
                return read(*arguments, **options)

            return attempt

        zarr.storage.LocalStore.get = unreliable(zarr.storage.LocalStore.get, 0.02)
        Fetcher._from_file = unreliable(Fetcher._from_file, 0.02)
        LocalFileSystem.cat_file = unreliable(LocalFileSystem.cat_file, 0.002)
        LocalFileOpener.seek = unreliable(LocalFileOpener.seek, 0.002)


def kill_a_worker(client, rng):
    with contextlib.suppress(OSError, KeyError, IndexError):
        victim = rng.choice(sorted(client.nthreads()))
        os.kill(client.run(os.getpid, workers=[victim])[victim], signal.SIGKILL)


def die_in(phase, share, line):
    """Run the command as the client, and kill it when that share of that phase is done."""
    of_bytes, record, rename = progress.byte_bar, Run.record, os.rename

    def die_if(condition):
        if condition:
            os.kill(os.getpid(), signal.SIGKILL)

    @contextlib.contextmanager
    def watched(show, description, size, jobs, done=0):
        def watch(count, *_):
            die_if(description.startswith(phase) and count >= share * jobs)

        with of_bytes(show, description, size, jobs, done):
            yield watch

    progress.byte_bar = watched
    Run.record = lambda run, *step: die_if(phase == "solving" and run.change) or record(run, *step)
    os.rename = lambda a, b: die_if(phase == "committing" and b.endswith(".zarr")) or rename(a, b)
    return rvmd(line)


def disturb(cluster, client, rng, done, events, most):
    while not done.wait(rng.uniform(2, 5)):
        event = rng.choice(["killed", "retired", "added"])
        if event == "added" and len(cluster.workers) < 3:
            cluster.scale(len(cluster.workers) + 1)
        elif event == "retired" and len(cluster.workers) > 1:
            cluster.scale(len(cluster.workers) - 1)
        elif event == "killed" and events.count("killed") < most:
            kill_a_worker(client, rng)
        else:
            continue
        events.append(event)


def one_run(cluster, client, seed, here, orders):
    rng, done, events = random.Random(seed), threading.Event(), []
    method = "gram" if seed % 4 < 2 else "streaming"
    length = 96 if method == "gram" else 1920  # so that each of the three reads has many tasks
    data = waves(length, seed=seed, y=48, x=20)
    write_zarr(data.chunk({"time": length // 48} if seed % 2 else {"y": 1}), here / "q.zarr")
    write_zarr(data[:2], here / "out.zarr")
    line = f"decompose {here}/q.zarr -o {here}/out.zarr --overwrite --modes 3 --method {method}"
    line += f" --checkpoint {here}/checkpoint --scratch {here}/scratch"
    line += f" --scheduler {cluster.scheduler_address}"
    environment = os.environ | {"DASK_ARRAY__CHUNK_SIZE": "4 KiB"}
    most = 3 if method == "gram" else 1  # Dask gives a task up when a fourth worker dies in it
    chaos = threading.Thread(target=disturb, args=(cluster, client, rng, done, events, most))
    chaos.start()
    # In the runs whose reads reach the checkpoint, and so the result.
    losses = {"refining": READS[:1], "solving": READS[1:]} if method == "streaming" else {}
    try:
        for phase in (*phases(method, seed % 2), "never"):
            for read in losses.get(phase, ()):
                (orders / read).touch()
            command = [sys.executable, "-m", "tests.soak", phase, str(rng.uniform(0.2, 0.8))]
            run = subprocess.run([*command, *line.split()], env=environment, capture_output=True)
            expected = 0 if phase == "never" else -signal.SIGKILL
            assert run.returncode == expected, f"{phase}: {run.returncode} {run.stderr.decode()}"
            assert not (spared := os.listdir(orders)), f"no worker was lost in {spared}"
    finally:
        done.set()
        chaos.join()
    undisturbed = data.to_dataset().rvmd.decompose(3, method=method)
    # A streamed solve goes on from where it was killed, and so ends elsewhere within tol.
    tolerance = 1e-9 if method == "gram" else 1e-3
    assert_same_modes(xr.open_zarr(here / "out.zarr"), undisturbed, tolerance)
    left = {path.name for path in [*here.iterdir(), *here.glob("scratch/*")]}
    assert left - {"scratch"} == {"q.zarr", "out.zarr", "checkpoint"}, left
    return events


def main(runs):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    passed = 0
    with (
        LocalCluster(n_workers=2, silence_logs=logging.CRITICAL, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        tempfile.TemporaryDirectory() as orders,
    ):
        client.register_plugin(importlib.import_module("tests.soak").Unreliable())  # by name
        client.register_plugin(Losses(Path(orders), lambda: os.kill(os.getpid(), signal.SIGKILL)))
        for seed in range(1, runs + 1):
            with tempfile.TemporaryDirectory() as here:
                try:
                    events = one_run(cluster, client, seed, Path(here), Path(orders))
                except AssertionError as error:
                    print(f"seed {seed} FAILED: {error}", flush=True)
                else:
                    print(f"seed {seed} is right; workers {', '.join(events)}", flush=True)
                    passed += 1
    print(f"{passed} of {runs} runs ended with the undisturbed result")
    return int(passed < runs)


if __name__ == "__main__":
    if sys.argv[2:]:
        sys.exit(die_in(sys.argv[1], float(sys.argv[2]), sys.argv[3:]))
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 20))

"""The time of each call on long synthetic records, through the accessor.

    python -m benchmarks.long_fields [CHECKOUT] [NAME ...]

Each call runs once, in a process of its own, after a small one that pays for the imports.
With the CHECKOUT of another version, the two run in turn and the ratios are printed too.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

SEED = 20_000


def lines_and_resonances(length, points, seed=SEED):
    """Four lines and four resonances, which all travel, in white noise. That makes 16 modes."""
    from benchmarks.mixed_fields import resonance

    rng, t = np.random.default_rng(seed), np.arange(length)
    lines = [np.exp(2j * np.pi * f * t) for f in (0.031, 0.083, 0.197, 0.331)]
    bands = [resonance(rng, length, f, 0.02)[0] for f in (0.055, 0.13, 0.26, 0.41)]
    series = np.array([each / each.std() for each in lines + bands])
    patterns = rng.normal(size=(8, points)) + 1j * rng.normal(size=(8, points))
    return (series.T @ patterns).real + rng.normal(size=(length, points))


def _fitted(data):
    return data.rvmd.decompose()


def _prepared(data):
    prepared = data.rvmd.prepare()
    return prepared, prepared.decompose(16)


# Each call's input, what is done before the clock starts, and what is timed.
CALLS = {
    "decompose": ("field", None, lambda data, _: data.rvmd.decompose()),
    "project": ("field", _fitted, lambda data, modes: modes.rvmd.project(data)),
    "reconstruct": (
        "field",
        _fitted,
        lambda data, modes: modes.rvmd.reconstruct(time=data.time.values[:-1] + 0.5).compute(),
    ),
    "scan": ("field", None, lambda data, _: data.rvmd.prepare().scan(16, alpha=[1e3, 1e4, 1e5])),
    "stability": ("short", _prepared, lambda _, both: both[0].stability(both[1])),
    "series": ("series", None, lambda data, _: data.rvmd.decompose()),
}


def write(name, path):
    from benchmarks.long_record import signal

    if name == "series":
        np.save(path, signal(5_400_000)[:, None])
    else:
        np.save(path, lines_and_resonances(*{"field": (100_000, 80), "short": (500, 600)}[name]))


def timed_call(name, path):
    """Print the seconds and the process's peak in GiB, with the working directory's package."""
    sys.path.insert(0, ".")
    import rvmd_dask

    warnings.simplefilter("ignore", rvmd_dask.RVMDWarning)
    values = np.load(path)
    data = xr.DataArray(values, {"time": np.arange(float(len(values)))}, ("time", "x"))
    data[:300].rvmd.decompose(2).rvmd.reconstruct(time=0.5).compute()
    _, before, call = CALLS[name]
    given, start = before and before(data), time.perf_counter()
    call(data, given)
    seconds = time.perf_counter() - start
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))


def main(arguments):
    others = [each for each in arguments if each not in CALLS]
    with tempfile.TemporaryDirectory() as directory:
        for name in [each for each in arguments if each in CALLS] or CALLS:
            path = Path(directory, f"{CALLS[name][0]}.npy")
            if not path.exists():
                write(CALLS[name][0], path)
            command = [sys.executable, Path(__file__).resolve(), "--call", name, path]
            (seconds, peak), *theirs = (
                json.loads(subprocess.check_output(command, cwd=home)) for home in (".", *others)
            )
            ratios = "".join(
                f", {s / seconds:.1f} times as fast as {s:.1f} s and {p:.1f} GiB" for s, p in theirs
            )
            print(f"{name}: {seconds:.2f} s, {peak:.1f} GiB{ratios}", flush=True)


if __name__ == "__main__":
    if "--call" in sys.argv:
        timed_call(*sys.argv[2:])
    else:
        main(sys.argv[1:])

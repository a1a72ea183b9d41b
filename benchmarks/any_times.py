"""Snapshots with gaps and uneven steps: errors beside interpolation, and the cost.

python -m benchmarks.any_times
"""

import time

import numpy as np
import xarray as xr

from benchmarks.known_fields import SAMPLINGS, sampled_times, travelling_wave
from tests.support import UNTIED, unwarned, wake

FREQUENCY = 0.21


def planted(kind, seed):
    """A wave at the times of that sampling, without noise and with."""
    times = sampled_times(kind, seed)
    return [
        xr.DataArray(values, {"time": times}, ("time", "x"))
        for values in travelling_wave(times, FREQUENCY, seed, seed)
    ]


def error_of(field, truth):
    return float(np.sqrt(((field - truth) ** 2).sum() / (truth**2).sum()))


def waves(seeds=range(1000, 1020)):
    print(f"{'median, largest error':22}{'as they are':>16}{'interpolated':>16}{'and untied':>16}")
    for kind in SAMPLINGS:
        rows = []
        for seed in seeds:
            truth, data = planted(kind, seed)
            even = data.interp(time=np.arange(data.time[0], data.time[-1] + 1e-9))
            inside = truth.sel(time=slice(None, even.time[-1]))
            fits = data.rvmd.decompose(2), even.rvmd.decompose(2), even.rvmd.decompose(2, **UNTIED)
            fields = [modes.rvmd.reconstruct(add_mean=True, time=inside.time) for modes in fits]
            rows.append([error_of(field, inside) for field in fields])
        cells = (f"{np.median(each):.1%}, {each.max():.1%}" for each in np.transpose(rows))
        print(f"{kind:22}" + "".join(f"{cell:>16}" for cell in cells))


def thinned_wake(seed):
    """The wake, and the same without 30% of its snapshots."""
    flow = wake().to_dataarray("component")
    removed = np.random.default_rng(seed).choice(np.arange(1, 599), 180, replace=False)
    return flow, flow.drop_isel(time=removed)


def kept_pairs(whole, thin):
    """The largest relative shift of a pair's frequency, and the least cosine of its subspaces."""
    shifts, cosines = [], []
    # The ninth mode may be half of a faint pair in one, and leave room for all of it in the other.
    others = thin.rvmd.pairs()
    for pair in whole.rvmd.pairs().modes.values[:3]:
        ours = whole.sel(mode=pair)
        nearest = abs(others.frequency - ours.frequency[0].item()).argmin("pair")
        theirs = thin.sel(mode=others.modes[nearest].values)
        # A harmonic that the gaps' leakage hides is broad, and has no peak to measure.
        if ours.p_value.isnull().all() == theirs.p_value.isnull().all():
            shifts.append(abs(theirs.frequency.values[0] / ours.frequency.values[0] - 1))
        cross = ours.phi.values.reshape(2, -1) @ theirs.phi.values.reshape(2, -1).T
        cosines.append(np.linalg.svd(cross, compute_uv=False).min())
    return max(shifts), min(cosines)


def errors_where_removed(flow, thin, *count, **options):
    """Against the fluctuation: of the modes, of the modes of the cubic interpolation, and of that
    interpolation itself."""
    truth, mean = flow.drop_sel(time=thin.time), flow.mean("time")
    filled = thin.interp(time=flow.time, method="cubic")
    estimates = [
        each.rvmd.decompose(*count, **options).rvmd.reconstruct(add_mean=True, time=truth.time)
        for each in (thin, filled)
    ]
    return [error_of(each - mean, truth - mean) for each in (*estimates, filled)]


def the_wake(seeds=range(3)):
    for flow, thin in map(thinned_wake, seeds):
        shift, cosine = kept_pairs(flow.rvmd.decompose(9), thin.rvmd.decompose(9))
        print(f"wake, 9 modes: frequencies within {shift:.2%}, subspaces {cosine:.4f}")
        for count, width in (("auto", None), (9, None), (30, None), (30, 0.3)):
            errors = errors_where_removed(flow, thin, count, bandwidth=width, tol=1e-3)
            line = "  n_modes={}, bandwidth={}: {:.1%}; interpolated first {:.1%}; cubic {:.1%}"
            print(line.format(count, width, *errors))


def cost(length=50_000, points=200):
    """The solve alone, side by side, three times."""
    rng = np.random.default_rng(0)
    phi, noise = rng.normal(size=(6, points)), rng.normal(size=(length, points))
    prepared = []
    for steps in (np.ones(length), rng.uniform(0.4, 1.6, length)):
        t = np.cumsum(steps)
        series = [wave(2 * np.pi * f * t) for f in (0.013, 0.08, 0.21) for wave in (np.cos, np.sin)]
        data = xr.DataArray(np.transpose(series) @ phi + noise, {"time": t}, ("time", "x"))
        prepared.append(data.rvmd.prepare())
    for count in (6, "auto"):
        seconds = np.zeros((3, 2))
        for repeat, side in np.ndindex(seconds.shape):
            start = time.perf_counter()
            prepared[side].decompose(count)
            seconds[repeat, side] = time.perf_counter() - start
        ratios = np.sort(seconds[:, 1] / seconds[:, 0]).round(2)
        even = np.median(seconds[:, 0])
        print(f"{length} snapshots, n_modes={count}: even {even:.1f} s, uneven {ratios} times that")


if __name__ == "__main__":
    with unwarned():
        waves()
        the_wake()
        cost()

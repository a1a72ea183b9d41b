"""The paper's first study: a cylinder wake on its way from steady flow to vortex shedding.

    python examples/cylinder_wake.py [STORE] [-o DIRECTORY]

STORE comes from simulate_wake.py; without it the wake that ships with the package is used.
"""

import argparse
import importlib.resources
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import rvmd_dask

WHY = """\
The paper's transient pair lies at 0.131 and linear stability theory gives 0.135. A central
frequency is a mean over the mode's life, during which the oscillation speeds up to that of
the shedding (see the Hilbert spectrum). So it depends on how the transient is divided between
the two pairs, as well as on the simulation: this one has a coarse, staircase cylinder with
bounce-back where the paper has an immersed boundary, and it keeps the near wake only."""


def as_vorticity(modes):
    """The same result with the curl of each mode in place of its u."""
    curl = modes.phi_v.differentiate("x") - modes.phi_u.differentiate("y")
    return modes.assign(phi_u=curl.assign_attrs(modes.phi_u.attrs))


def compare_with_pod(modes, pod, transient, shedding):
    """POD is energy-optimal and orthogonal, so one of its modes serves both regimes."""
    figure, panels = plt.subplots(3, 2, figsize=(11, 6), sharex=True, layout="constrained")
    columns = (("RVMD", modes, [1, transient[0], shedding[0]]), ("POD", pod, [3, 4, 1]))
    for column, (method, result, chosen) in zip(panels.T, columns, strict=True):
        for ax, mode in zip(column, chosen, strict=True):
            ax.plot(result.time, result.coefficient.sel(mode=mode), lw=0.9)
            ax.set_title(f"{method} mode {mode}", size="medium")
        column[-1].set_xlabel("time (D/U)")
    return figure


def spectral_width(result):
    """The standard deviation of frequency in each coefficient, tapered to hide the ends."""
    power = np.abs(np.fft.rfft(result.coefficient.values.T * np.hanning(result.time.size))) ** 2
    frequency = np.fft.rfftfreq(result.time.size, result.attrs["time_step"])
    share = power / power.sum(axis=1, keepdims=True)
    return np.sqrt(share @ frequency**2 - (share @ frequency) ** 2)


def main(store, output):
    prepared = rvmd_dask.open_snapshots(store).rvmd.prepare()
    modes = prepared.decompose(10, alpha=1000, init="uniform", max_frequency=0.6).compute()
    pod, pairs = prepared.pod(10), modes.rvmd.pairs()
    if pairs.sizes["pair"] < 2:
        raise SystemExit("No transient and shedding pair: the record must cover the whole onset.")
    transient, shedding = pairs.modes.values[:2].tolist()

    print("                  ours    paper")
    print(f"shift mode       {modes.frequency.values[0]:.4f}")
    print(f"transient pair   {pairs.frequency.values[0]:.4f}   0.131 (linear theory: 0.135)")
    print(f"shedding pair    {pairs.frequency.values[1]:.4f}\n\n{WHY}\n")
    for method, result in (("RVMD", modes), ("POD", pod)):
        print(f"spectral width of the {method} modes:", spectral_width(result).round(3))

    trajectories = plt.figure(figsize=(12, 5), layout="constrained")
    for place, pair in enumerate((shedding, transient), 1):
        modes.rvmd.plot.phase_portrait(
            [*pair, 1], ax=trajectories.add_subplot(1, 2, place, projection="3d")
        )
    vorticity = as_vorticity(modes).rvmd.plot.spatial(var="u")
    for ax in vorticity.axes:
        ax.set_title(ax.get_title("left").replace(": u", ": vorticity"), loc="left", size="small")
    figures = {
        "summary": modes.rvmd.plot.summary(),
        "vorticity": vorticity,
        "trajectories": trajectories,
        "hilbert": modes.rvmd.plot.hilbert().figure,
        "pod": compare_with_pod(modes, pod, transient, shedding),
    }
    output.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(output / f"wake-{name}.png", dpi=110)
    print(f"Figures are in {output}")


if __name__ == "__main__":
    packaged = importlib.resources.files("rvmd_dask") / "data" / "wake.nc"
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", nargs="?", default=packaged)
    parser.add_argument("-o", "--output", type=Path, default=Path("output"))
    main(**vars(parser.parse_args()))

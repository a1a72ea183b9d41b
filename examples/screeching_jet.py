"""The paper's second study, on a synthetic stand-in for its screeching jet, from one read.

python examples/screeching_jet.py [--small] [-o DIRECTORY]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from synthetic_jet import SCREECH, SLOW, jet

import rvmd_dask  # noqa: F401

ALPHAS = [1e2, 3e2, 1e3, 3e3, 1e4, 3e4, 1e5, 3e5, 1e6, 3e6]


def describe(modes):
    pairs, modulation = modes.rvmd.pairs(), modes.rvmd.modulation()
    slow = modes.energy.where(modes.frequency < 2 * SLOW).idxmax().item()
    print(f"slow mode {slow:.0f}: St {modes.frequency.sel(mode=slow):.4f} (planted: {SLOW})")
    for planted in (SCREECH, 2 * SCREECH):
        pair = pairs.isel(pair=abs(pairs.frequency - planted).argmin("pair"))
        first = pair.modes.values[0]
        phi = modes.phi.sel(mode=first).values
        print(
            f"modes {pair.modes.values}: St {pair.frequency:.4f} (planted: {planted}), "
            f"correlation {pair.correlation:.3f}, symmetry {(phi * phi[::-1]).sum():+.2f}, "
            f"envelope against the slow mode {modulation.sel(mode=first, slow_mode=slow):+.2f}"
        )


def main(small, output):
    prepared = (jet(ny=12, nx=64) if small else jet()).rvmd.prepare()
    count, counts = (4, [4, 6]) if small else (24, [4, 8, 12, 16, 20, 24])
    loose = {"tol": 0.02 if small else 2e-3}  # the paper's is 2e-3
    study, panels = plt.subplots(1, 3, figsize=(16, 4.5), sharey=True, layout="constrained")
    prepared.scan(count, alpha=ALPHAS, init="uniform", **loose).rvmd.plot.scan(ax=panels[0])
    for ax, start in zip(panels[1:], ("uniform", "quadratic"), strict=True):
        prepared.scan(counts, alpha=1e4, init=start, **loose).rvmd.plot.scan(ax=ax)
        ax.set_title(f"{ax.get_title()}, {start} start")
    for ax in panels:
        ax.set(yscale="log", ylim=(5e-3, 6))
        for tone in (SCREECH, 2 * SCREECH):
            ax.axhline(tone, color="tab:blue", lw=0.6, ls="-.", zorder=0)
    study.suptitle("Synthetic jet; the lines mark the planted tones")

    modes = prepared.decompose(alpha=1e4).compute()
    print(modes.attrs["mode_choice"], "Five are planted.")
    describe(modes)
    figures = {"study": study}
    for name in ("summary", "spatial", "coefficients", "correlation", "energy"):
        figures[name] = getattr(modes.rvmd.plot, name)().figure
    output.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(output / f"jet-{name}.png", dpi=100)
    print(f"Figures are in {output}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="fewer points and modes")
    parser.add_argument("-o", "--output", type=Path, default=Path("output"))
    main(**vars(parser.parse_args()))

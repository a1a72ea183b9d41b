"""Whether the default finds real oscillations, and whether its p-values and errors hold.

    python -m benchmarks.beliefs [mixed] [noise] [splits] [errors] [plain] [records]

No seed here was used for tuning. `records` needs the files that tests/support.py looks for.
"""

import collections
import itertools
import json
import sys

import numpy as np
import xarray as xr

from benchmarks.backgrounds import HUMPS, NOISES, background, hump
from benchmarks.mixed_fields import (
    KINDS,
    groups_of,
    mixed_field,
    peaked_field,
    plain_cases,
    seasons_and_red,
)
from tests import records
from tests.support import unwarned

FIRST_SEED = 20_000


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def mixed(count=200):
    print(f"median error (over the Wiener filter's) of {KINDS}, and right counts")
    for length in (512, 2048, 8192):
        ours, best, right = [], [], []
        for field in (mixed_field(seed, length) for seed in seeds(count)):
            modes = field.data.rvmd.decompose()
            ours.append(field.errors(modes))
            best.append([field.wiener_error(each) for each in field.planted])
            sizes = [sorted(map(len, each)) for each in (groups_of(modes), field.patterns)]
            right.append((len(sizes[0]) == len(sizes[1]), sizes[0] == sizes[1]))
        ours, best = np.median(ours, axis=0), np.median(best, axis=0)
        cells = ", ".join(f"{a:.0%} ({a / b:.2f})" for a, b in zip(ours, best, strict=True))
        print(f"  {length}: {cells}; oscillations {np.mean(right, axis=0)[0]:.0%}, ", end="")
        print(f"modes {np.mean(right, axis=0)[1]:.0%}", flush=True)


def false_alarms(count=200):
    print(f"of {count} records of noise, those with a p-value below 0.05 (and with any mode)")
    print("  one point; with gaps; many points; with gaps")
    for kind in NOISES:
        cells = []
        for options in itertools.product([False, True], repeat=2):
            noises = (background(kind, seed, *options) for seed in seeds(count))
            found = [each.rvmd.decompose(max_sweeps=3) for each in noises]
            # A peak that has no mode is a false alarm too.
            alarms = [
                (m.p_value < 0.05).any() or "significant" in m.attrs.get("left_over", "")
                for m in found
            ]
            cells.append(
                f"{np.mean(alarms):.1%} ({np.mean([m.sizes['mode'] > 0 for m in found]):.0%})"
            )
        print(f"  {kind}:", *cells, flush=True)


def splits(count=100):
    for kind in HUMPS:
        found = (hump(kind, seed).rvmd.decompose(tol=0.01) for seed in seeds(count))
        peaks = np.array(
            [each.rvmd.oscillations().kind.isin(["line", "band"]).sum() for each in found]
        )
        print(
            f"{kind}: no peak in {np.mean(peaks == 0):.1%}, several in {np.mean(peaks > 1):.1%}",
            flush=True,
        )


def errors(count=200):
    for is_resonance in (False, True):
        covered, dampings, kinds = [], [], collections.Counter()
        for seed in seeds(count):
            data, frequency, damping = peaked_field(seed, is_resonance)
            found = data.rvmd.decompose().rvmd.oscillations()
            own = found.isel(oscillation=np.argmin(abs(found.frequency.values - frequency)))
            covered.append(abs(own.frequency - frequency) < 2 * own.frequency_error)
            kinds[own.kind.item()] += 1
            if is_resonance:
                dampings.append(float(own.linewidth / own.frequency / 2 / damping - 1))
        print(f"two standard errors cover {np.mean(covered):.1%} of {dict(kinds)}")
    misses = np.nan_to_num(np.abs(dampings), nan=1)
    print(
        f"damping: median error {np.median(misses):.0%}, bias {np.nanmedian(dampings):+.0%}, "
        f"within 25% in {np.mean(misses < 0.25):.0%}"
    )


def plain(count=10):
    rows = collections.defaultdict(list)
    for seed in seeds(count):
        for name, (data, truth) in plain_cases(seed).items():
            modes = data.rvmd.decompose()
            found = modes.rvmd.oscillations()
            is_one = (found.p_value < 0.05).sum() == 1
            rows[name].append([is_one, found.energy.max() / np.sum(truth**2)])
    for name, outcomes in rows.items():
        is_one, energy = np.transpose(outcomes)
        print(f"{name}: one oscillation in {is_one.mean():.0%}, energy {np.median(energy):.0%}")
    outcomes = []
    for data, index in map(seasons_and_red, seeds(count)):
        modes = data.rvmd.decompose()
        follows = max(abs(np.corrcoef(index, c)[0, 1]) for c in modes.coefficient.values.T)
        outcomes.append(["cancel" in modes.warnings, follows])
    cancel, follows = np.transpose(outcomes)
    print(
        f"seasons and a red pattern: {cancel.sum():.0f} of {count} cancel; its index is followed "
        f"with {np.median(follows):.2f}, at worst {follows.min():.2f}"
    )


def real_records():
    def show(name, data):
        modes = data.rvmd.decompose()
        found = modes.rvmd.oscillations()
        print(f"{name}, in {modes.time_unit}s", *json.loads(modes.warnings), sep="\n  ")
        for row in found[["frequency", "share", "kind", "p_value"]].to_dataframe().itertuples():
            print(f"  {1 / row.frequency:.5g}: {row.kind}, {row.share:.2%}, p={row.p_value:.1g}")
        return modes

    show("RMM", records.rmm())
    show("Honolulu", records.honolulu())
    show("Honolulu's first month", records.honolulu()[: 31 * 24])
    show("OSTIA", records.ostia())
    warming = show("TREFHT", records.trefht()).coefficient.sel(mode=1)
    print(f"  follows the global mean with {abs(xr.corr(warming, records.global_mean())):.3f}")


if __name__ == "__main__":
    parts = {"mixed": mixed, "noise": false_alarms, "errors": errors, "plain": plain}
    parts |= {"splits": splits, "records": real_records}
    with unwarned():
        for part in sys.argv[1:] or parts:
            parts[part]()

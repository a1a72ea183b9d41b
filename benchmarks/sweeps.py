"""The same sweeps on the wake: ours against the paper's loop in NumPy.

    python -m benchmarks.sweeps

The loop keeps one running residual on the non-negative frequencies, and is spared the stopping
rule and the objective. Our times include both.
"""

import time

import numpy as np

from tests import paper
from tests.support import PAPER, unwarned, wake

SWEEPS = 911  # what the paper's tolerance takes


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def main():
    flow = wake()
    q = np.hstack([flow[name].values.reshape(600, -1) for name in "uv"]).T.copy()
    theirs, slow = timed(paper.rvmd, q, np.linspace(0, 0.15, 10), 1000, SWEEPS, monitor=False)
    options = {"alpha": 1000, "max_frequency": 0.6, "tol": 0, "max_sweeps": SWEEPS, **PAPER}
    with unwarned():
        ours, fast = timed(flow.rvmd.decompose, 10, **options)
    print(f"paper's loop: {slow:.1f} s, {1e3 * slow / SWEEPS:.0f} ms a sweep")
    print(f"ours, with the read and phi: {fast:.2f} s, {1e3 * fast / SWEEPS:.2f} ms a sweep")
    print(f"frequencies differ by {np.abs(ours.frequency.values / 4 - theirs.frequency).max():.0e}")
    print(f"faster by {slow / fast:.0f} (target: at least 100)")


if __name__ == "__main__":
    main()

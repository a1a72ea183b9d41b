"""Simulate the transient wake of a cylinder at Re = 100, straight into a Zarr store.

    python examples/simulate_wake.py output/wake.zarr

D2Q9 lattice Boltzmann with two relaxation times, on the paper's domain. The flow is first held
symmetric until it is nearly steady, then released with a small disturbance.
"""

import argparse

import numpy as np
import xarray as xr

REYNOLDS, SPEED, INTERVAL = 100, 0.1, 0.25  # SPEED is in lattice units, INTERVAL in D/U
EX = np.array([0, 1, 0, -1, 0, 1, -1, -1, 1], "f4")
EY = np.array([0, 0, 1, 0, -1, 1, 1, -1, -1], "f4")
WEIGHT = np.array([16, 4, 4, 4, 4, 1, 1, 1, 1], "f4") / 36
OPPOSITE, MIRRORED = [0, 3, 4, 1, 2, 7, 8, 5, 6], [0, 1, 4, 3, 2, 8, 7, 6, 5]
MOMENTS = np.array([np.ones(9, "f4"), EX, EY])
# Takes (density, u, v, u², uv, v²) to the equilibrium of the incompressible model.
EQUILIBRIUM = WEIGHT[:, None] * np.transpose(
    [MOMENTS[0], 3 * EX, 3 * EY, 4.5 * EX**2 - 1.5, 9 * EX * EY, 4.5 * EY**2 - 1.5]
)


def moments(f):
    density, u, v = np.tensordot(MOMENTS, f, 1)
    return np.array([density, u, v, u * u, u * v, v * v])


class Lattice:
    def __init__(self, cells):
        self.x = (np.arange(25 * cells) + 0.5) / cells - 10
        self.y = (np.arange(20 * cells) + 0.5) / cells - 10
        self.solid = np.hypot(self.x, self.y[:, None]) < 0.5
        self.stream = EQUILIBRIUM @ np.array([1, SPEED, 0, SPEED**2, 0, 0], "f4")
        self.f = np.tile(self.stream[:, None, None], (1, *self.solid.shape))
        even = 1 / (3 * SPEED * cells / REYNOLDS + 0.5)  # sets the viscosity
        odd, same, flipped = 1.7, np.eye(9), np.eye(9)[OPPOSITE]
        relax = (even * (same + flipped) + odd * (same - flipped)) / 2
        self.kept, self.gained = (same - relax).astype("f4"), (relax @ EQUILIBRIUM).astype("f4")

    def advance(self, steps):
        for _ in range(steps):
            f = np.tensordot(self.kept, self.f, 1) + np.tensordot(self.gained, moments(self.f), 1)
            f[:, self.solid] = self.f[:, self.solid][OPPOSITE]
            for i in range(9):
                self.f[i] = np.roll(f[i], (int(EY[i]), int(EX[i])), (0, 1))
            outflow = moments(self.f[:, :, -2])
            outflow[0] = 1
            self.f[:, :, -1] = EQUILIBRIUM @ outflow
            self.f[:, :, 0] = self.f[:, 0] = self.f[:, -1] = 0
            for edge in (self.f[:, :, 0], self.f[:, 0], self.f[:, -1]):
                edge += self.stream[:, None]

    def symmetrise(self):
        self.f = (self.f + self.f[MIRRORED, ::-1]) / 2

    def disturb(self, size):
        bump = size * SPEED * np.exp(-((self.x - 2) ** 2) - self.y[:, None] ** 2)
        self.f += (EQUILIBRIUM[:, 2, None, None] * bump).astype("f4")

    def snapshot(self, time):
        u, v = np.where(self.solid, np.nan, moments(self.f)[1:3] / SPEED)
        fields = {
            name: (("time", "y", "x"), [values], {"units": "U"})
            for name, values in (("u", u), ("v", v))
        }
        coords = {"time": ("time", [time], {"units": "D/U"})}
        coords |= {
            name: (name, axis, {"units": "D"}) for name, axis in (("y", self.y), ("x", self.x))
        }
        return xr.Dataset(fields, coords).sel(x=slice(-2, 14), y=slice(-4, 4))


def simulate(store, cells, snapshots, settling):
    lattice, steps = Lattice(cells), round(INTERVAL * cells / SPEED)
    for _ in range(round(settling / INTERVAL)):
        lattice.advance(steps)
        lattice.symmetrise()
    lattice.disturb(1e-3)
    for index in range(snapshots):
        if not np.isfinite(lattice.f).all():
            raise SystemExit("The simulation has blown up. Raise --cells.")
        where = {"append_dim": "time"} if index else {"mode": "w-"}
        lattice.snapshot(index * INTERVAL).to_zarr(store, consolidated=False, **where)
        lattice.advance(steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store")
    parser.add_argument(
        "--cells", type=int, default=12, choices=range(4, 65, 2), help="per diameter"
    )
    parser.add_argument("--snapshots", type=int, default=600)
    parser.add_argument("--settling", type=float, default=150, help="time held symmetric, in D/U")
    simulate(**vars(parser.parse_args()))

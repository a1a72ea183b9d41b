"""The NumPy work inside the tasks of a pass: from a block of points to sums over them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Treatment, working_dtype
from rvmd_dask.engine.source import Loadable, Shared
from rvmd_dask.solver.operators import Statistic, gathered, inner

Sums = dict[str, np.ndarray]
Kernel = Callable[..., Sums]  # of a (time, point) panel, and any constants


def add(left: Sums, right: Sums) -> Sums:
    """Join sums over two sets of points. Neither is changed: Dask may use them again."""
    joined = left | right
    for name in left.keys() & right.keys():
        if name == "snapshots":
            joined[name] = np.concatenate([left[name], right[name]])
        elif name.startswith(("first_", "lowest_")):  # a value and where it is
            joined[name] = min(left[name], right[name], key=tuple)
        elif name.startswith("highest_"):
            joined[name] = np.maximum(left[name], right[name])
        else:
            joined[name] = left[name] + right[name]
    return joined


def gram(panel: np.ndarray) -> Sums:
    # For real data both factors are one buffer, and NumPy calls the symmetric BLAS routine.
    return {"gram": panel.conj() @ panel.T}


def snapshots(panel: np.ndarray) -> Sums:
    return {"snapshots": panel.T[panel.any(axis=0)]}


def energies(spectrum: Statistic, panel: np.ndarray) -> Sums:
    """The diagonal of G, in time and in frequency."""
    return {"snapshot_energy": inner(panel, panel), "spectrum": gathered(spectrum, panel.T)}


def summary(statistic: Statistic, panel: np.ndarray) -> Sums:
    return {"summary": gathered(statistic, panel.T)}


def product(panel: np.ndarray, rows: np.ndarray) -> Sums:
    """The paper's R c*, and then its Rᵀ φ."""
    return {"product": (rows @ panel) @ panel.conj().T}


@dataclass(frozen=True)
class Block:
    """The whole history of a box of points."""

    values: Loadable
    weights: Loadable | None
    box: tiling.Box
    space: tuple[int, ...]
    treatment: Treatment
    panel_bytes: int

    @property
    def regions(self) -> list[Loadable]:
        return [self.values] if self.weights is None else [self.values, self.weights]

    def reduce(self, kernel: Kernel, shared: Shared, *inputs: Sums | np.ndarray) -> Sums:
        """Apply ``kernel`` to each panel. Inputs are earlier sums, or constants for the kernel."""
        constants = [each for each in inputs if isinstance(each, np.ndarray)]
        total = next((each for each in inputs if isinstance(each, dict)), {})
        for panel, census in self._panels(shared):
            with np.errstate(over="ignore", invalid="ignore"):  # reported once the read is done
                total = add(total, kernel(panel, *constants) | census)
        return total

    def _panels(self, shared: Shared) -> Iterator[tuple[np.ndarray, Sums]]:
        values = self.values.load(shared)
        values = values.reshape(len(values), -1)
        length, points = values.shape
        weights = None if self.weights is None else self.weights.load(shared).reshape(-1)
        dtype = working_dtype(values)
        widths = tiling.even(points, math.ceil(values.size * dtype.itemsize / self.panel_bytes))
        buffer = np.empty(length * widths[0], dtype)
        for span, width in zip(tiling.spans(widths), widths, strict=True):
            panel = buffer[: length * width].reshape(length, width)
            np.copyto(panel, values[:, span])
            weight = np.ones(width) if weights is None else weights[span].astype(float)
            census = _treat(panel, weight, self.treatment, self._places(span))
            yield panel, census

    def _places(self, span: slice) -> np.ndarray:
        """The flat indices, in the whole variable, of some of this block's points."""
        if not self.space:
            return np.zeros(1, int)
        local = np.unravel_index(np.arange(span.start, span.stop), tiling.shape_of(self.box))
        moved = [index + part.start for index, part in zip(local, self.box, strict=True)]
        return np.ravel_multi_index(moved, self.space)


def _treat(panel: np.ndarray, weight: np.ndarray, treatment: Treatment, places: np.ndarray) -> Sums:
    """Centre and weigh the panel in place, zero what is left out, and say what was found."""
    with np.errstate(invalid="ignore", over="ignore"):
        mean = panel.mean(axis=0)
    census: Sums = {}
    used = np.isfinite(mean)
    if not used.all():
        census = _mend(panel, mean, used, weight, treatment.fill_gaps, places)
    weight = np.where(used, np.where(np.isfinite(weight), weight, -np.inf), 0)
    census["lowest_weight"] = np.array([weight.min(), places[weight.argmin()]])
    census["highest_weight"] = weight.max()
    weight = weight.clip(0)  # whether a negative one is mere rounding is judged at the end
    if treatment.center:
        _snap_constant(panel, mean)
        panel -= mean
    if (weight[used] != 1).any():
        panel *= np.sqrt(weight)
    return census | {"total_weight": weight.sum()}


def _snap_constant(panel: np.ndarray, mean: np.ndarray) -> None:
    """A rounded mean would leave a constant point with a constant error, and that with a mode."""
    first = panel[0]
    rounding = len(panel) * np.finfo(float).eps * np.abs(mean)
    suspects = np.flatnonzero((mean != first) & (np.abs(mean - first) <= rounding))
    constant = suspects[(panel[:, suspects] == first[suspects]).all(axis=0)]
    mean[constant] = first[constant]


def _mend(
    panel: np.ndarray,
    mean: np.ndarray,
    used: np.ndarray,
    weight: np.ndarray,
    fill: bool,
    places: np.ndarray,
) -> Sums:
    """Fill or blank the points with non-finite values, updating ``mean`` and ``used``."""
    masked = np.isnan(panel).all(axis=0)
    gappy = np.flatnonzero(~used & ~masked & (weight != 0))
    census: Sums = {"masked_points": np.array(masked.sum())}
    if len(gappy):
        values = panel[:, gappy]
        gaps = ~np.isfinite(values)
        time, point = np.unravel_index(gaps.argmax(), gaps.shape)
        census |= {
            "gap_points": np.array(len(gappy)),
            "gaps": gaps.sum(axis=1),
            "first_gap": np.array([time, places[gappy[point]]]),
        }
        if fill:
            present = (~gaps).sum(axis=0)
            mean[gappy] = np.where(gaps, 0, values).sum(axis=0) / present.clip(1)
            panel[:, gappy] = np.where(gaps, mean[gappy], values)
            used[gappy] = present > 0
    np.copyto(panel, 0, where=~used)
    mean[~used] = 0
    return census

"""The reduction of a block to sums over its points.

A kernel takes a preprocessed (time, point) panel, and returns named sums that ``add`` combines.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.buffers import Buffer
from rvmd_dask.engine.field import InvalidRanges, Preprocessing
from rvmd_dask.engine.graphs.source import Loadable, Shared
from rvmd_dask.engine.reductions import gaps
from rvmd_dask.engine.reductions.cleaning import Sums, clean
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.problem.operators import inner

Kernel = Callable[..., Sums]  # takes a panel, its points' flat indices, and any constants


def add(left: Sums, right: Sums) -> Sums:
    """Combine the sums of two sets of points into new ones, since Dask may use the inputs again.

    Entries are added, except "snapshots" and those whose prefix asks for a minimum or a maximum.
    """
    joined = left | right
    for name in left.keys() & right.keys():
        if name == "snapshots":
            joined[name] = np.concatenate([left[name], right[name]])
        elif name.startswith("lowest_"):  # a value and its position
            joined[name] = min(left[name], right[name], key=tuple)
        elif name.startswith("earliest_"):
            joined[name] = np.minimum(left[name], right[name])
        elif name.startswith("highest_"):
            joined[name] = np.maximum(left[name], right[name])
        else:
            joined[name] = left[name] + right[name]
    return joined


def gram(panel: np.ndarray, positions: np.ndarray) -> Sums:
    """Return the panel's term (T, T) of G, and in single precision a sample of its rounding."""
    # For real data both factors are one buffer, and NumPy calls the symmetric BLAS routine.
    sums = {"gram": panel.conj() @ panel.T}
    if precision.is_single(panel):
        rows = precision.checked_rows(len(panel))
        # The arbitrary offset makes this a sample of entries off the diagonal.
        others = (rows + len(panel) // 37 + 1) % len(panel)
        exact = precision.to_double(panel[rows]).conj() @ precision.to_double(panel[others]).T
        sums["rounding"] = (sums["gram"][np.ix_(rows, others)] - exact) * math.sqrt(len(panel))
    return sums


def snapshots(panel: np.ndarray, positions: np.ndarray) -> Sums:
    """Return the time series (point, T) of the points that are not all zero."""
    return {"snapshots": panel.T[panel.any(axis=0)]}


def sketch(first: int, count: int, panel: np.ndarray, positions: np.ndarray) -> Sums:
    """Return the panel's term (count, T) of the sketch. Points are numbered from ``first``."""
    sums = {"signed_sums": sketching.signed_sums(panel.T, first + positions, count)}
    sums["snapshot_energy"] = inner(panel, panel)
    if precision.is_single(panel):
        rows = precision.checked_rows(len(panel))
        checked = precision.to_double(panel[rows])
        exact = inner(checked, checked)
        sums["rounding"] = (sums["snapshot_energy"][rows] - exact) * math.sqrt(len(panel))
    return sums


def product(panel: np.ndarray, positions: np.ndarray, rows: np.ndarray) -> Sums:
    """Return the panel's term (k, T) of the product of ``rows`` (k, T) with G.

    The two factors are R c* and Rᵀ φ of Liao et al. (2023), eqs. 39 and 40, with the data for R.
    """
    return {"product": (precision.match_precision(rows, panel) @ panel) @ panel.conj().T}


@dataclass(frozen=True)
class Block:
    """A tile at all times, in parts, so that one part is fetched while another is reduced."""

    parts: list[tiling.Slices]
    values: list[Loadable]
    weights: list[Loadable]  # none, or one for each part
    space: tuple[int, ...]
    invalid: InvalidRanges
    preprocessing: Preprocessing
    panel_bytes: int

    @property
    def loaders(self) -> list[Loadable]:
        return [*self.values, *self.weights]

    def reduce(self, kernel: Kernel, shared: Shared, *constants: np.ndarray) -> Sums:
        """Preprocess each panel, apply the ``kernel``, and add up the results."""
        total: Sums = {}
        for panel, weight, positions in self.panels(shared):
            if self.preprocessing.filling is not None:
                total = add(total, gaps.fill(panel, weight, self.preprocessing))
            counts = clean(panel, weight, self.preprocessing, positions)
            with np.errstate(over="ignore", invalid="ignore"):  # reported once the read is done
                values = (
                    precision.to_single_if_safe(panel) if self.preprocessing.is_single else panel
                )
                sums = kernel(values, positions, *constants)
                for name in sums.keys() - total.keys():  # panels add up in double precision
                    sums[name] = precision.to_double(sums[name])
                total = add(total, sums | counts)
        return total

    def panels(self, shared: Shared) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield writable (time, point) panels, with their points' weights and flat indices."""
        buffer = Buffer()
        for index, part in enumerate(self.values[0].load_each(self.values, shared)):
            values = part.reshape(len(part), -1)
            positions = tiling.flat_indices(self.parts[index], self.space)
            weights = self.weights[index].load(shared).reshape(-1) if self.weights else None
            dtype = precision.panel_dtype(values.dtype, self.preprocessing.is_single)
            count = math.ceil(values.size * dtype.itemsize / self.panel_bytes)
            is_writable = (
                values.dtype == dtype and values.flags.writeable and values.flags.c_contiguous
            )
            for span in tiling.spans(tiling.even_sizes(values.shape[1], count)):
                panel = values[:, span]
                if not is_writable:
                    panel = buffer.shaped(panel.shape, dtype)
                    np.copyto(panel, values[:, span])
                self.invalid.set_nan(panel)
                weight = np.ones(panel.shape[1]) if weights is None else weights[span].astype(float)
                yield panel, weight, positions[span]

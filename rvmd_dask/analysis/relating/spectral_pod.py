"""Spectral POD by Welch's method, from the Gram matrix (Towne, Schmidt and Colonius, 2018).

At each frequency f, segment b gives the temporal vector v_b = window · exp(−2πift). The energies
are the eigenvalues of the matrix Vᴴ G V, and an eigenvector θ gives the pattern Q V θ.

References
----------
A. Towne, O. T. Schmidt and T. Colonius, "Spectral proper orthogonal decomposition and its
relationship to dynamic mode decomposition and resolvent analysis", Journal of Fluid Mechanics 847,
821–867 (2018).
P. D. Welch, "The use of fast Fourier transform for the estimation of power spectra", IEEE
Transactions on Audio and Electroacoustics 15, 70–73 (1967).
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import xarray as xr
from dask.utils import format_bytes
from xarray.backends import BackendArray
from xarray.core import indexing

from rvmd_dask.common import checks
from rvmd_dask.common.errors import warn
from rvmd_dask.engine.resources import process_memory
from rvmd_dask.results import schema, storable
from rvmd_dask.results.assemble import ResultBuilder
from rvmd_dask.results.result import with_labels
from rvmd_dask.solver.problem.operators import Dense, Factored, Operator, Streamed, power

_MIN_SEGMENT = 4
_DEFAULT_DIVISOR = 5  # a run over this, rounded down to a power of two, gives 9 to 19 segments
_RANK_TOLERANCE = 1e-14  # of the largest energy: such a rank holds only rounding


@dataclass(frozen=True)
class _Segments:
    """The segments of Welch's method.

    ``snapshots`` (n_segments, length) holds the index of the snapshot at each step, or -1 in a gap.
    ``windows`` has the same shape; each has unit norm, and is zero in the gaps. The frequencies are
    ``bins`` / length cycles per step.
    """

    snapshots: np.ndarray
    windows: np.ndarray
    bins: np.ndarray

    def transformed(self, rows: np.ndarray) -> np.ndarray:
        """Return the product of ``rows`` (m, T) with each v_b, as (n_bins, m, n_segments)."""
        spectra = scipy.fft.fft(rows[:, self.snapshots] * self.windows)
        return np.moveaxis(spectra[..., self.bins], -1, 0)

    def vectors(self, bins: np.ndarray, mixing: np.ndarray, count: int) -> np.ndarray:
        """Return V θ as (n, count), for ``bins`` (n,) and the ``mixing`` θ (n, n_segments)."""
        waves = _dft_rows(bins, self.windows.shape[1])
        vectors = np.zeros((len(bins), count), complex)
        for snapshots, window, factors in zip(self.snapshots, self.windows, mixing.T, strict=True):
            seen = window > 0
            vectors[:, snapshots[seen]] += (factors[:, None] * waves * window)[:, seen]
        return vectors


def _dft_rows(bins: np.ndarray, length: int) -> np.ndarray:
    """Return those rows of the DFT matrix of that length."""
    return np.exp(-2j * np.pi * np.outer(bins, np.arange(length)) / length)


def spod(builder: ResultBuilder, segment: int | None, n_modes: int) -> xr.Dataset:
    """Return the SPOD energies as a PSD, their sum, and lazy patterns of the leading ranks."""
    snapshots, operator = builder.snapshots, builder.record.operator
    time, count = snapshots.time, checks.integer("n_modes", n_modes)
    dims = {dim for each in snapshots.quantities for dim in each.space}
    schema.refuse_names({"rank"} & {*dims, *snapshots.coords}, "data")
    segments = _segments(builder, segment)
    eigenvalues, mixing = _eigenpairs(operator, segments)
    n_segments, length = segments.windows.shape
    if isinstance(operator, Streamed) and operator.coherence:
        rows = 1 / operator.coherence
        warn(
            "The data is streamed, so this SPOD is that of a sketch. The energy of a peak, and "
            f"the norm of its pattern, have a standard error of {math.sqrt(2 / rows):.0%}. Where "
            "no rank stands out, the first may be too high by up to "
            f"{(1 + math.sqrt(n_segments / rows)) ** 2 - 1:.0%}. For exact ones, prepare with "
            "method='gram'."
        )
    # The spectrum of real data is one-sided: all bins but zero and Nyquist count twice.
    is_folded = (2 * segments.bins % length != 0) & (not builder.record.is_complex)
    sides = np.where(is_folded, 2, 1)
    total_weight = builder.reading.total_of("total_weight")
    normalisation = builder.energy * time.step / (n_segments * total_weight)
    energy = eigenvalues * (sides * normalisation)[:, None]
    is_nonzero = eigenvalues[:, :count, None] > _RANK_TOLERANCE * eigenvalues.max()
    # Dividing θ by √λ gives the patterns Q V θ unit norm.
    mixing = mixing[:, :count] * is_nonzero / np.sqrt(eigenvalues[:, :count, None].clip(1e-300))
    variables: dict[Hashable, xr.Variable] = {}
    for index, each in enumerate(snapshots.quantities):
        lazy = indexing.LazilyIndexedArray(_Patterns(builder, index, segments, mixing))
        attrs = {"long_name": f"SPOD mode of {each.field.name}"}
        attrs |= {"scale": builder.reading.scales[index]}  # type: ignore[dict-item]
        variables["phi" + schema.suffix_of(each.name, snapshots.is_array)] = xr.Variable(
            ("frequency", "rank", *each.space), indexing.MemoryCachedArray(lazy), attrs
        )
    variables["energy"] = xr.Variable(
        ("frequency", "rank"), energy[:, :count], {"long_name": "SPOD energy, as a PSD"}
    )
    variables["psd"] = xr.Variable(
        "frequency", energy.sum(axis=1), {"long_name": "spatially averaged PSD by Welch's method"}
    )
    coords = {name: storable.variable(each) for name, each in snapshots.coords.items()}
    frequency = segments.bins / (length * time.step)
    coords["frequency"] = xr.Variable("frequency", frequency, {"units": time.frequency_units})
    coords["rank"] = xr.Variable("rank", np.arange(1, mixing.shape[1] + 1))
    labelled = with_labels(variables, coords, snapshots.mesh, snapshots.multiindexes)
    return labelled.assign_attrs(segment=length, segments=n_segments, time_unit=time.unit)


def _segments(builder: ResultBuilder, segment: int | None) -> _Segments:
    """Cut each run into segments that overlap by half, with periodic Hann windows.

    A segment is dropped if gaps take half of its window's energy or more.
    """
    time = builder.snapshots.time
    if time.spacing == "uneven":
        raise ValueError(
            "Welch's method needs even steps, and these times are uneven. Interpolate the data to "
            "even times first, or use psd(), which takes them as they are."
        )
    span = int(time.span)
    default = max(_MIN_SEGMENT, 2 ** int(math.log2(max(1, span / _DEFAULT_DIVISOR))))
    length = default if segment is None else checks.integer("segment", segment, least=_MIN_SEGMENT)
    if length > span:
        raise ValueError(
            f"A segment of {length} snapshots is longer than the record, which has {span}. "
            f"Use a shorter one, such as {default}."
        )
    # The index of the snapshot at each step, or -1 in a gap.
    on_grid = np.full((time.runs, span), -1)
    numbers = np.where(builder.reading.lost, -1, np.arange(time.length))
    on_grid[:, time.positions] = numbers.reshape(time.runs, -1)
    starts = np.arange(0, span - length + 1, length - length // 2)
    snapshots = on_grid[:, starts[:, None] + np.arange(length)].reshape(-1, length)
    hann = scipy.signal.windows.hann(length, sym=False)
    windows = hann * (snapshots >= 0)
    shares = power(windows).sum(axis=1) / power(hann).sum()
    if not (is_kept := shares > 0.5).any():
        raise ValueError(
            f"Every segment of {length} steps lies mostly in gaps. Use a shorter segment."
        )
    if gappy := np.count_nonzero(shares[is_kept] < 0.999):
        warn(
            f"{gappy} of the {is_kept.sum()} segments have gaps, which spread some of each peak's "
            "energy to other frequencies."
        )
    windows = windows[is_kept] / np.linalg.norm(windows[is_kept], axis=1, keepdims=True)
    bins = np.arange(length // 2 + 1)
    if builder.record.is_complex:
        bins = np.arange(length) - length // 2
    return _Segments(snapshots[is_kept], windows, bins)


def _eigenpairs(operator: Operator, segments: _Segments) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues (n_bins, n) of Vᴴ G V, falling, and θ (n_bins, n, n_segments).

    If G is held as Fᴴ F, they come from the SVD of F V.
    """
    if not isinstance(operator, Dense):
        factor = operator.factor if isinstance(operator, Factored) else operator.rows
        _, singular, right = np.linalg.svd(segments.transformed(factor), full_matrices=False)
        return singular**2, right.conj()
    waves = _dft_rows(segments.bins, segments.windows.shape[1])
    rows = []
    for snapshots, window in zip(segments.snapshots, segments.windows, strict=True):
        weighted = operator.matrix[snapshots] * window[:, None]
        left = len(window) * scipy.fft.ifft(weighted, axis=0)[segments.bins]  # v_bᴴ G
        rows.append(
            np.einsum("fbt,bt,ft->fb", left[:, segments.snapshots], segments.windows, waves)
        )
    values, vectors = np.linalg.eigh(np.stack(rows, axis=1))
    return values[:, ::-1].clip(0), np.swapaxes(vectors, 1, 2)[:, ::-1]


class _Patterns(BackendArray):
    """The SPOD patterns of one variable, as a lazy array that computes only what is indexed.

    A Dask array would need a graph for every frequency, and a read for each that is selected.
    """

    def __init__(
        self, builder: ResultBuilder, index: int, segments: _Segments, mixing: np.ndarray
    ) -> None:
        self._builder, self._index = builder, index
        self._segments, self._mixing = segments, mixing
        self._data = builder.snapshots.quantities[index].field.data
        self.shape, self.dtype = (*mixing.shape[:2], *self._data.shape[1:]), np.dtype(complex)

    def __deepcopy__(self, _: Any) -> "_Patterns":
        return self

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        picked = [np.arange(size)[each] for size, each in zip(self.shape, key, strict=True)]
        shape = [each.size for each in picked]
        if (size := math.prod(shape) * self.dtype.itemsize) > process_memory() // 4:
            raise ValueError(
                f"These SPOD patterns would take {format_bytes(size)}. Select some first, as with "
                "spod.sel(frequency=[...], method='nearest'), or keep only spod[['energy']]."
            )
        if size:
            values = self._compute([each.ravel() for each in picked])
        else:
            values = np.empty(shape, complex)
        return values.reshape([each.size for each in picked if each.ndim])

    def _compute(self, picked: list[np.ndarray]) -> np.ndarray:
        """Return Q V θ for the indices ``picked`` along each axis, with one read of the data."""
        builder = self._builder
        frequencies, ranks, *space = picked
        mixing = self._mixing[np.ix_(frequencies, ranks)].reshape(-1, self._mixing.shape[2])
        bins = np.repeat(self._segments.bins[frequencies], len(ranks))
        a = self._segments.vectors(bins, mixing, len(self._data))
        a /= np.sqrt(builder.energy) * builder.reading.scales[self._index]
        is_real = self._data.dtype.kind != "c"
        phi = builder.phi_makers[self._index](np.r_[a.real, a.imag] if is_real else a).stacked[:-1]
        for axis, indices in enumerate(space, 1):
            if not np.array_equal(indices, np.arange(phi.shape[axis])):
                phi = phi[(slice(None),) * axis + (indices,)]
        values = np.asarray(phi)
        return values[: len(a)] + 1j * values[len(a) :] if is_real else values

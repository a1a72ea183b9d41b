"""Giving back to each oscillation the events that its filter has cut off.

A filter serves all times alike, so it smears an onset, a switch or a run-up. What it cuts off
stands out among the atoms of the residual's short-time Fourier transform.
An event is a connected patch of atoms far above their usual power, which touches the filter's band.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.coefficients.shared_filters import SharedFilter
from rvmd_dask.solver.coefficients.short_time import ShortTime
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import projections_of
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import inner, power
from rvmd_dask.solver.problem.sampling import Sampling

# The windows grow by that factor from the shortest, for as long as the record holds so many.
_SHORTEST_WINDOW, _WINDOW_FACTOR, _FEWEST_WINDOWS = 16, 4, 8
# An atom's power is averaged over so many frequencies and frames, which hold about 4 independent
# ones. Gaussian noise then has one atom in 3000 above the edge's level, over the usual power.
_SMOOTHING, _EDGE = (3, 5), 4.0
# The level of a core, which noise exceeds once in ten million. A steep spectrum has fewer
# independent atoms, and so a wider spread of the median over the lower quartile. For χ² noise of 1
# to 4 degrees of freedom, the level is about that multiple of the squared spread.
_CORE, _CORE_PER_SPREAD, _ATOMS_PER_CORE = (10.0, 60.0), 3.3, 1e7
_FALSE_ALARMS = 0.01  # for each window and filter; a long record raises the level to keep to that
# How far from its centre a mode takes atoms: so many of its bandwidths, or of the window's bins.
_REACH_IN_WIDTHS, _REACH_IN_BINS = 100, 32
_MAIN_LOBE = 2  # bins on either side, for Hann's taper
# The search is repeated for the modes whose residual has lost that share of its energy.
_MOST_ROUNDS, _LEAST_PROGRESS = 6, 0.1
_MOST_FRAMES = 1000  # that go into a median over time
_LARGE = 2**18  # values, from which the search is in single precision


@dataclass(frozen=True)
class Events:
    """The events' DCT coefficients ``c_hat`` (n, N), and the ``variance`` (n, T) of their noise."""

    c_hat: np.ndarray
    variance: np.ndarray


def find_events(
    sampling: Sampling,
    residual: np.ndarray,
    overlap: np.ndarray,
    filters: list[SharedFilter],
    places: list[slice],
) -> Events | None:
    """Return the events in the ``residual`` (n, T) along n patterns, or None if it has none.

    ``overlap`` is as in ``projections_of``. Each of the ``filters`` has the patterns at one of the
    ``places``. Long windows come first, since a run-up has few atoms in them.
    """
    search = _Search(sampling, residual, overlap, filters)
    seen = sampling.on_grid(sampling.sqrt_weights).clip(0, 1)
    transforms, window = list[ShortTime](), _SHORTEST_WINDOW
    while window * _FEWEST_WINDOWS <= sampling.basis.length:
        transforms.insert(0, ShortTime(window, seen, np.iscomplexobj(residual)))
        window *= _WINDOW_FACTOR
    for _ in range(_MOST_ROUNDS):
        goal = (1 - _LEAST_PROGRESS) * search.energy
        for transform in transforms:
            search.take_events(transform, places)
        excess = search.energy - goal
        if not (places := [each for each in places if excess[each].sum() < 0]):
            break
    return search.events()


class _Search:
    """The residual, and the events that have been taken from it so far."""

    def __init__(
        self,
        sampling: Sampling,
        residual: np.ndarray,
        overlap: np.ndarray,
        filters: list[SharedFilter],
    ) -> None:
        self._sampling, self._overlap = sampling, overlap
        if overlap.ndim == 3:
            overlap = np.average(overlap, 0, sampling.weights.ravel())
        self._mean_overlap = overlap.conj()
        ranks = [each.rank for each in filters]
        self._centres = np.repeat([each.centre for each in filters], ranks)
        self._widths = np.repeat([min(bandwidth_of(each.alpha), 1) for each in filters], ranks)
        # The modes of a few points have fewer patterns than rows, and need fewer transforms.
        sizes, vectors = np.linalg.eigh(self._mean_overlap)
        self._span = vectors[:, sizes > EMPTY**0.5]
        self._set_residual(self._span.conj().T @ residual)
        # Series on the grid, by the first row of each filter that has any.
        self._own: dict[int, np.ndarray] = {}
        self._foreign: dict[int, np.ndarray] = {}
        self._variance: dict[int, np.ndarray] = {}

    def _set_residual(self, rows: np.ndarray) -> None:
        self._residual = self._sampling.without_mean(rows)
        self._series = self._sampling.on_grid(self._residual)
        # In units of its own size, so that single precision has the range for its squares.
        self._size = float(abs(self._series).max()) or 1.0
        self._series = self._series / self._size
        if self._series.size > _LARGE:
            self._series = self._series.astype("F" if np.iscomplexobj(rows) else "f")

    @property
    def energy(self) -> np.ndarray:
        """Return the residual's energy (n,) along each pattern."""
        return inner(self._span, self._span @ (self._residual @ self._residual.conj().T))

    def take_events(self, transform: ShortTime, places: list[slice]) -> None:
        """Move the events that one transform shows in the modes at those ``places``."""
        reach = np.maximum(_REACH_IN_WIDTHS * self._widths, _REACH_IN_BINS / transform.window)
        distance = abs(transform.frequencies[:, None] - self._centres)
        atoms, changes = transform.forward(self._series), []
        sharing = self._sharing(distance / reach).astype(self._series.dtype)
        for place in places:
            row = place.start
            first, last = np.flatnonzero(distance[:, row] <= reach[row])[[0, -1]]
            near = slice(first, last + 1)
            is_in_band = (
                distance[near, row] <= self._widths[row] / 2 + _MAIN_LOBE / transform.window
            )
            own = _mixed(sharing[near, place], atoms[near])
            if (change := self._take(transform, row, near, own, is_in_band)) is not None:
                changes.append((place, change))
        if changes:
            self._subtract(changes)

    def _subtract(self, changes: list[tuple[slice, np.ndarray]]) -> None:
        """Take the events (n, n_runs, N) at some places from the residual, as far as it has them.

        Where patterns are nearly dependent, the sharing makes large atoms that cancel. If only one
        mode takes its part, that is no event of the data. So each is shrunk to its least squares.
        """
        rows = np.zeros((len(self._span), self._sampling.length), self._residual.dtype)
        member = np.zeros((len(changes), len(rows)))
        for index, (place, change) in enumerate(changes):
            rows[place], member[index, place] = self._sampling.at_snapshots(change), 1
        gram = member @ (self._mean_overlap * (rows.conj() @ rows.T)).real @ member.T
        fit = member @ inner(self._span, rows @ self._residual.conj().T)
        shares = np.linalg.lstsq(gram, fit)[0].clip(0, 1)
        for share, (place, change) in zip(shares, changes, strict=True):
            self._own[place.start] = self._own.get(place.start, 0) + share * change
            rows[place] *= share
        along = projections_of(rows, self._overlap)
        self._set_residual(self._residual - self._span.conj().T @ along)

    def _take(
        self, transform: ShortTime, row: int, near: slice, atoms: np.ndarray, is_in_band: np.ndarray
    ) -> np.ndarray | None:
        """Sort out the patches among one filter's ``atoms``, and return the series of its events.

        The atoms are those at the frequencies ``near``. A patch that touches neither the band nor
        an earlier event is foreign. It is remembered, since a shorter window would smear it into
        the band.
        """

        def atoms_of(series: np.ndarray) -> np.ndarray:
            return transform.forward((series / self._size).astype(self._series.dtype))[near]

        def series_of(gain: np.ndarray) -> np.ndarray:
            taken = np.zeros((len(transform.frequencies), *atoms.shape[1:]), atoms.dtype)
            taken[near] = atoms * gain[:, None]
            # With zeros in its gaps, an event shows only that share of itself.
            return transform.inverse(taken).astype(self._residual.dtype) * (
                self._size / self._sampling.coverage
            )

        if row in self._foreign:
            atoms = atoms - atoms_of(self._foreign[row] * transform.seen)
        if not (patches := _Patches.of(power(atoms).sum(axis=1), transform.coverage)):
            return None
        is_home = np.broadcast_to(is_in_band[:, None, None], patches.labels.shape)
        if row in self._own:
            is_home = is_home | (
                power(atoms_of(self._own[row])).sum(axis=1) > _EDGE * patches.usual
            )
        is_own = np.isin(patches.labels, patches.labels[is_home])
        if (foreign := patches.gain * ~is_own).any():
            self._foreign[row] = self._foreign.get(row, 0) + series_of(foreign)
        if not (gain := patches.gain * is_own).any():
            return None
        variance = transform.variance((gain**2 * patches.usual).sum(axis=0)) * self._size**2
        self._variance[row] = np.maximum(self._variance.get(row, 0), variance / atoms.shape[1])
        return series_of(gain)

    def _sharing(self, distance: np.ndarray) -> np.ndarray:
        """Return the maps (n_frequencies, n, rank) from the residual's atoms to those of the modes.

        They are the filters (M + P)⁻¹ with P = ``distance``², which is (n_frequencies, n) and in
        units of the reach. So modes with different patterns are told apart by pattern, and the
        others by frequency.
        """
        is_reached = (distance <= 1).any(axis=1)
        cost = (distance[is_reached, :, None] ** 2 + EMPTY**0.5) * np.eye(len(self._span))
        sharing = np.zeros((len(distance), *self._span.shape), self._span.dtype)
        sharing[is_reached] = np.linalg.solve(self._mean_overlap + cost, self._span[None])
        return sharing

    def events(self) -> Events | None:
        """Return the events less their mean, which the data has lost."""
        if not self._own:
            return None
        sampling, count = self._sampling, len(self._centres)
        c_hat = np.zeros((count, len(sampling.frequencies)), self._residual.dtype)
        variance = np.zeros((count, sampling.length))
        for row, series in self._own.items():
            place = slice(row, row + len(series))
            mean = sampling.at_snapshots(series) @ sampling.sqrt_weights / sampling.weights.sum()
            c_hat[place] = sampling.from_grid(series - mean[:, None, None])
            variance[place] = self._variance[row][:, sampling.nearest_steps].ravel()
        return Events(c_hat, variance)


def _mixed(maps: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """Multiply ``atoms`` (n_frequencies, rank, ...) by ``maps`` (n_frequencies, n, rank)."""
    flat = atoms.reshape(*atoms.shape[:2], -1).view(maps.dtype)  # real maps act on both parts
    mixed = maps * flat if flat.shape[1] == 1 else maps @ flat
    return mixed.view(atoms.dtype).reshape(len(atoms), -1, *atoms.shape[2:])


@dataclass(frozen=True)
class _Patches:
    """The connected patches of atoms above the edge's level, as (n_frequencies, n_runs, n_frames).

    ``labels`` numbers them from 1. ``gain`` is the share of each atom that is not noise, and is 0
    unless its patch has a core. ``usual`` is the power of that noise.
    """

    labels: np.ndarray
    gain: np.ndarray
    usual: np.ndarray

    @classmethod
    def of(cls, atom_power: np.ndarray, coverage: np.ndarray) -> "_Patches | None":
        """Find the patches, or return None if none has a core. ``coverage`` is the frames'.

        The usual power is the median over time at that frequency, times the median over frequency
        at that time. The first factor leaves stationary noise of any colour alone, and the second
        keeps out spikes and storms.
        """
        ratio = _moving_sum(_moving_sum(atom_power, _SMOOTHING[0], 0), _SMOOTHING[1], 2)
        coverage = _moving_sum(coverage, _SMOOTHING[1], 1) / _SMOOTHING[1]
        ratio /= (np.prod(_SMOOTHING) * coverage.clip(coverage.max() / 4)).astype(ratio.dtype)
        typical = np.flatnonzero(coverage > coverage.max() / 2)
        typical = typical[:: -(-len(typical) // _MOST_FRAMES)]
        lower, spectrum = np.quantile(
            ratio.reshape(len(ratio), -1)[:, typical], [0.25, 0.5], 1
        ).clip(EMPTY)
        ratio /= spectrum[:, None, None].astype(ratio.dtype)
        core = np.clip(_CORE_PER_SPREAD * (spectrum / lower) ** 2, *_CORE)[:, None, None]
        core *= max(1, np.log(ratio.size / _FALSE_ALARMS) / np.log(_ATOMS_PER_CORE))
        if (ratio.max(axis=(1, 2), keepdims=True) <= core).all():
            return None
        is_loud = ratio.max(axis=0) > _EDGE
        loudness = np.ones(coverage.shape, ratio.dtype)
        loudness[is_loud] = np.median(ratio[:, is_loud], axis=0).clip(1)
        ratio /= loudness
        within_a_run = np.pad(np.ones((3, 1, 3)), [(0, 0), (1, 1), (0, 0)])
        labels, count = scipy.ndimage.label(ratio > _EDGE, within_a_run)
        has_core = np.bincount(labels[ratio > core], minlength=count + 1) > 0
        gain = has_core[labels] * (1 - (_EDGE / ratio.clip(_EDGE)) ** 2)
        return cls(labels, gain, spectrum[:, None, None] * loudness) if has_core.any() else None


def _moving_sum(values: np.ndarray, width: int, axis: int) -> np.ndarray:
    """Sum over an odd ``width`` along an ``axis``, with the first and the last value repeated.

    ``scipy.ndimage.uniform_filter1d`` keeps a running sum, whose rounding error drowns faint atoms.
    """
    total = np.moveaxis(values.copy(), axis, 0)
    values = np.moveaxis(values, axis, 0)
    for shift in range(1, width // 2 + 1):
        total[shift:] += values[:-shift]
        total[:shift] += values[:1]
        total[:-shift] += values[shift:]
        total[-shift:] += values[-1:]
    return np.moveaxis(total, 0, axis)

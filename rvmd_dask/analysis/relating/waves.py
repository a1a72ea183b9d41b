"""The wavenumber and the phase speed of each oscillation along one coordinate."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import dask
import numpy as np
import scipy
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.inputs.space import axes
from rvmd_dask.results.result import Part, Result
from rvmd_dask.solver.problem.operators import batches, power

_MIN_TRAVELLING = 0.1  # below this, noise decides which way a wave seems to go
_MAX_WAVELENGTH = 50  # times the length of the coordinate: a longer wave is taken as uniform
_RIDGE = 1e-9
_OVERSAMPLING = 4


@dataclass(frozen=True)
class _Line:
    """The ``positions`` (n,) along ``dim``. If they close a circle, ``period`` is its length."""

    dim: Hashable
    positions: np.ndarray
    unit: str
    period: float | None


def propagation(result: Result, name: Hashable) -> xr.Dataset:
    """Fit a forward and a backward wave to each oscillation's pattern along a coordinate."""
    pairs = zip(result.parts, oscillations.complex_patterns(result), strict=True)
    candidates = [(part, pattern) for part, pattern in pairs if _has_line(part, name)]
    if not candidates:
        known = {n for part in result.parts for n in (*part.mean.dims, *part.mean.coords)}
        known = {n for n in known if any(_has_line(part, n) for part in result.parts)}
        raise ValueError(
            f"{name!r} is no dimension of the patterns, nor a coordinate along one. Choose from "
            f"{sorted(map(str, known))}."
        )
    candidates = [each for each in candidates if not each[0].is_supplementary] or candidates
    line = _line_of(candidates[0][0].mean, name)
    (loaded,) = dask.compute([_as_lines(*each, line) for each in candidates])
    patterns = np.concatenate(
        [each.values.reshape(len(each), -1, each.shape[-1]) for each, _ in loaded], 1
    )
    weights = np.concatenate([each.values.reshape(-1, each.shape[-1]) for _, each in loaded])
    is_known = np.isfinite(patterns).all(axis=0) & np.isfinite(weights)
    patterns, weights = np.where(is_known, patterns, 0), np.where(is_known, weights, 0)
    if line.period is not None and len(places := line.positions[weights.sum(axis=0) > 0]):
        positions, is_closed = _after_the_widest_gap(line.positions, places, line.period)
        line = replace(line, positions=positions, period=line.period if is_closed else None)
    wavenumbers, balances = [], []
    for pattern, rows in zip(patterns, groups(result), strict=True):
        wavenumber = _wavenumber(pattern, weights, line)
        energies = _fit_two_waves(pattern, weights, line.positions, wavenumber)[1:]
        if np.iscomplexobj(result.coefficient):  # at −f the same pattern goes the other way
            share = (1 + oscillations.direction(result, rows)) / 2
            energies = share * energies + (1 - share) * energies[::-1]
        forward, backward = np.sqrt(energies.clip(0))
        wavenumbers.append(wavenumber)
        balances.append((forward - backward) / (forward + backward or 1))
    return _labelled(result, line, np.array(wavenumbers), np.array(balances))


def _labelled(
    result: Result, line: _Line, magnitude: np.ndarray, balance: np.ndarray
) -> xr.Dataset:
    """Return the signed wavenumber, the phase speed and the travelling index.

    ``magnitude`` is |k|. ``balance`` is the amplitude of the forward wave less that of the backward
    wave, over their sum.
    """
    labels = oscillations.oscillation_coords(result)
    balance = np.where(magnitude > 0, balance, 0)
    travelling = abs(balance)
    wavenumber = np.where(balance < -_MIN_TRAVELLING, -magnitude, magnitude)
    speed = labels["frequency"].values / np.where(travelling > _MIN_TRAVELLING, wavenumber, np.nan)
    described = {
        "wavenumber": (wavenumber, {"units": f"cycles per {line.unit}"}),
        "phase_speed": (speed, {"units": f"{line.unit} per {result.unit}"}),
        "travelling": (travelling, {"long_name": "0 for a standing wave, 1 for a travelling one"}),
    }
    return xr.Dataset({name: ("oscillation", *each) for name, each in described.items()}, labels)


def _has_line(part: Part, name: Hashable) -> bool:
    """Return whether ``name`` is a dimension or a one-dimensional coordinate of the variable."""
    return name in (*part.mean.dims, *part.mean.coords) and part.mean[name].ndim == 1


def _line_of(space: xr.DataArray, name: Hashable) -> _Line:
    coordinate = space[name]
    is_numeric = coordinate.dtype.kind in "iuf" and np.isfinite(coordinate).all()
    if not is_numeric or len(np.unique(coordinate)) < 3:
        raise ValueError(
            f"A wave needs at least three places along {name!r}, as finite numbers. Give it "
            "positions with assign_coords, or name another coordinate."
        )
    (dim,) = coordinate.dims
    positions = coordinate.values.astype(float)
    unit = str(coordinate.attrs.get("units", f"unit of {name}"))
    if (period := axes.full_circle(coordinate)) is None:
        return _Line(dim, positions, unit if name in space.coords else "point", None)
    positions, _ = _after_the_widest_gap(positions, positions, period)
    return _Line(dim, positions, "degree" if period == 360 else "radian", period)


def _after_the_widest_gap(
    positions: np.ndarray, places: np.ndarray, period: float
) -> tuple[np.ndarray, bool]:
    """Count the ``positions`` on a circle from the end of the widest gap among the ``places``.

    So a sector or an ocean basin is one piece. Also return whether the places go round the circle.
    """
    angles = np.unique(places % period)
    gaps = np.diff(angles, append=angles[0] + period)
    is_closed = gaps.max() <= max(period / 4, 1.5 * np.median(gaps))
    return (positions - angles[(gaps.argmax() + 1) % len(angles)]) % period, bool(is_closed)


def _as_lines(part: Part, pattern: xr.DataArray, line: _Line) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the patterns and the weight of each point, both with the line's dimension last.

    Unless the weights vary along the line, each point also counts for the length that it covers.
    """
    weight = xr.Variable((), 1.0)
    if part.weight is not None and not part.is_supplementary:
        weight = part.weight.variable
    if line.dim not in weight.dims:
        positions, index, counts = np.unique(
            line.positions, return_inverse=True, return_counts=True
        )
        weight = weight * xr.Variable(line.dim, (np.gradient(positions) / counts)[index])
    values = pattern.variable.transpose("mode", ..., line.dim) / part.scale
    weight = weight.set_dims({dim: values.sizes[dim] for dim in values.dims[1:]})
    return xr.DataArray(values), xr.DataArray(weight)


def _fit_two_waves(
    pattern: np.ndarray, weights: np.ndarray, positions: np.ndarray, wavenumber: float
) -> np.ndarray:
    """Fit a exp(2πikx) + b exp(−2πikx) to each row of ``pattern`` (n_lines, n), with ``weights``.

    Returns three sums over the rows: the energy of the fit, of the forward and of the backward
    wave.
    """
    wave = np.exp(2j * np.pi * wavenumber * positions)
    forward, backward = ((pattern * weights) @ np.array([wave.conj(), wave]).T).T
    diagonal = (weights.sum(axis=1) * (1 + _RIDGE)).clip(1e-150)
    # The 2 × 2 normal equations of each row, solved by Cramer's rule.
    overlap = weights @ (wave**2).real + 1j * (weights @ (wave**2).imag)
    determinant = diagonal**2 - power(overlap)
    a = (diagonal * forward - overlap.conj() * backward) / determinant
    b = (diagonal * backward - overlap * forward) / determinant
    fitted = (a.conj() * forward + b.conj() * backward).real.sum()
    # A row that is too short to tell the two waves apart counts for little.
    return np.r_[fitted, power(np.array([a, b])) @ (determinant / diagonal)]


def _wavenumber(pattern: np.ndarray, weights: np.ndarray, line: _Line) -> float:
    """Return the k ≥ 0, in cycles per unit, at which the two waves fit best.

    Around a circle, k times its length is a whole number.
    """
    positions = line.positions - line.positions.min()
    step = np.median(np.diff(np.unique(positions)))
    length, highest = positions.max() + step, 0.5 / step
    peak = _spectral_peak(pattern * weights, positions, step)

    def misfit(wavenumber: float) -> float:
        return -float(_fit_two_waves(pattern, weights, positions, wavenumber)[0])

    if line.period is not None:
        counts = np.arange(max(0, round(peak * line.period) - 1), round(peak * line.period) + 2)
        return float(min(counts[counts <= line.period * highest + 1e-6] / line.period, key=misfit))
    lowest = 1 / (_MAX_WAVELENGTH * length)
    grid = np.linspace(max(lowest, peak - 1 / length), min(highest, peak + 1 / length), 13)
    best = int(np.argmin([misfit(each) for each in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = scipy.optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-5 / length})
    return float(found.x) if found.x > 2 * lowest else 0.0


def _spectral_peak(weighted: np.ndarray, positions: np.ndarray, step: float) -> float:
    """Return roughly where the wavenumber spectrum of the rows (n_lines, n) peaks.

    The positions may be uneven, so each is moved to the nearest node of a fine grid for the FFT.
    """
    fine = max(step / _OVERSAMPLING, positions.max() / 2**20)
    nodes = np.round(positions / fine).astype(int)
    size = scipy.fft.next_fast_len(2 * (nodes.max() + _OVERSAMPLING))
    to_grid = scipy.sparse.csr_array((np.ones(len(nodes)), (np.arange(len(nodes)), nodes)))
    spectrum = sum(
        power(scipy.fft.fft(weighted[span] @ to_grid, size)).sum(axis=0)
        for span in batches(len(weighted), size)
    )
    wavenumbers = abs(scipy.fft.fftfreq(size, fine))
    return float(wavenumbers[np.argmax(spectrum * (wavenumbers <= 0.5 / step))])

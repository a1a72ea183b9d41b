"""Oscillations: each pair of modes, and each lone mode, as maps of amplitude and phase.

An oscillation's field is about amplitude(x) · envelope(t) · cos(angle(t) − phase(x)), where the
envelope has a mean square of 1. Its complex pattern is amplitude · exp(i phase).

Oscillations are labelled from 1. An ``index`` is a position among them, and ``rows`` are positions
among the modes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.analysis.correlation import groups
from rvmd_dask.analysis.hilbert import analytic_signals, oscillates
from rvmd_dask.analysis.spectra import rotary_energy
from rvmd_dask.results import schema
from rvmd_dask.results.result import Part, Result, cached_per_result
from rvmd_dask.results.series import over_time, without_padding
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import fitted_energy
from rvmd_dask.solver.problem.operators import power


def oscillations(result: Result) -> xr.Dataset:
    """Return the properties of each oscillation, and its maps of amplitude and phase."""
    members, dim = groups(result), "oscillation"
    labels = np.zeros((len(members), 2), int)
    for index, rows in enumerate(members):
        labels[index, : len(rows)] = result.labels[rows]
    table = energy_table(result).assign(
        modes=((dim, "pair_member"), labels, {"long_name": "modes; 0 for none"})
    )
    variables = {}
    for part, pattern in zip(result.parts, complex_patterns(result), strict=True):
        for name, (values, attrs) in polar_maps(pattern, units_of(part.mean.attrs)).items():
            dims = (dim, *pattern.dims[1:])
            variables[name + part.suffix] = xr.Variable(dims, values.data, attrs)
    taken = {name for part in result.parts for name in (*part.mean.dims, *part.mean.coords)}
    schema.refuse_names(taken & {*table.dims, *table, *variables}, "modes")
    for name, variable in properties(result).items():
        table[schema.free_name(name, taken)] = variable
    in_time = xr.Dataset(coords=result.time_coords)
    taken |= {*result.time.dims, *in_time.coords}
    polar = _envelopes_and_angles(result).items()
    in_time = in_time.assign({schema.free_name(name, taken): each for name, each in polar})
    # A coordinate along time may have one of our names, such as "phase".
    ours = {*table.dims, *table, *variables}
    clashes = ours & {*result.time.dims, *in_time.coords}
    table = table.assign(
        in_time.rename({name: schema.free_name(str(name), ours | taken) for name in clashes})
    )
    maps = result.like_the_input(variables)
    return table.assign(maps).assign_coords({dim: np.arange(1, len(members) + 1)})


def units_of(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attribute ``units`` alone, or nothing if there is none."""
    return {"units": attrs["units"]} if "units" in attrs else {}


def polar_maps(pattern: Any, units: dict[str, Any]) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Return the values and attributes of the amplitude and the phase of a complex array."""
    return {
        "amplitude": (abs(pattern), {"long_name": "local amplitude"} | units),
        "phase": (np.arctan2(pattern.imag, pattern.real), {"units": "radians"}),
    }


def oscillation_coords(result: Result) -> dict[str, xr.Variable]:
    """Return the coordinates ``oscillation`` and ``frequency``."""
    numbers = xr.Variable("oscillation", np.arange(1, len(groups(result)) + 1))
    return {"oscillation": numbers, "frequency": energy_table(result)["frequency"].variable}


def index_of(result: Result, oscillation: int) -> int:
    """Return the position of the oscillation that has this label."""
    frequency, given = energy_table(result)["frequency"].values, np.asarray(oscillation)
    if given.ndim or given.dtype.kind not in "iu" or not 1 <= given <= len(frequency):
        known = ", ".join(f"{label} at {f:.4g}" for label, f in enumerate(frequency, 1))
        raise ValueError(
            f"There is no oscillation {oscillation!r}. Give its label in oscillations(): {known} "
            f"{result.frequency_units}."
        )
    return int(given) - 1


@cached_per_result
def energy_table(result: Result) -> xr.Dataset:
    """Return each oscillation's frequency, energy and share of the data's energy.

    This does not load φ.
    """
    members, c = groups(result), result.c
    frequency = [result.frequency[rows].mean() for rows in members]
    energy = np.array([fitted_energy(c[r], result.overlap[np.ix_(r, r)]).sum() for r in members])
    share = energy / result.data_energy
    return xr.Dataset(
        {
            "frequency": ("oscillation", frequency, result.dataset["frequency"].attrs),
            "energy": ("oscillation", energy, {"long_name": "energy"}),
            "share": ("oscillation", share, {"long_name": "share of the data's energy"}),
        }
    )


@cached_per_result
def properties(result: Result) -> dict[str, xr.Variable]:
    """Return each oscillation's period, direction, bandwidth and classification.

    An untied pair gets the bandwidth and the classification of its stronger mode.
    """
    energy = result.rows("energy")
    rows = [max(members, key=energy.__getitem__) for members in groups(result)]

    def frequencies(values: np.ndarray, long_name: str) -> xr.Variable:
        attrs = {"long_name": long_name, "units": result.frequency_units}
        return xr.Variable("oscillation", values[rows], attrs)

    width = bandwidth_of(result.alpha_at(result.step)) / result.step
    p_value_attrs = {"long_name": "p-value, allowing for the search"}
    frequency = energy_table(result)["frequency"].values
    period = np.divide(
        1,
        frequency,
        out=np.full(len(rows), np.nan),
        where=result.has_period[rows] & (frequency > 0),
    )
    # Not the plain unit: xarray would take "days" for a time span when it reads the file again.
    period_unit = {"long_name": "period", "units": f"{result.unit} per cycle"}
    direction_attrs = {
        "long_name": "energy at positive less that at negative frequencies, over both"
    }
    directions = [direction(result, members) for members in groups(result)]
    return {
        "period": xr.Variable("oscillation", period, period_unit),
        "direction": xr.Variable("oscillation", directions, direction_attrs),
        "bandwidth": frequencies(np.where(np.isinf(width), np.nan, width), "width of the filter"),
        "kind": xr.Variable("oscillation", result.kinds[rows]),
        "p_value": xr.Variable(
            "oscillation", result.values_by_role("p_value")[rows], p_value_attrs
        ),
        "frequency_error": frequencies(
            result.values_by_role("frequency_error"),
            "standard error of the record's mean frequency",
        ),
        "linewidth": frequencies(
            result.values_by_role("linewidth"), "half-power width of the peak"
        ),
    }


def direction(result: Result, rows: list[int]) -> float:
    """Return the rotary coefficient (E₊ − E₋) / (E₊ + E₋) of the sum of those modes.

    E₊ and E₋ are the energies at positive and at negative frequencies. Real data gives 0.
    """
    if not np.iscomplexobj(result.coefficient):
        return 0.0
    forward, backward = rotary_energy(result, rows)[:, 1:].sum(axis=1).tolist()
    return (forward - backward) / (forward + backward or 1)


def travels(result: Result, rows: list[int]) -> bool:
    """Return whether the oscillation of those modes can have a phase other than 0 and π."""
    if len(rows) > 1 or np.iscomplexobj(result.coefficient):
        return True
    has_quadrature = any(name.startswith("quadrature") for name in result.roles)
    return has_quadrature and bool(oscillates(result)[rows[0]])


@cached_per_result
def pattern_weights(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``rows`` and ``weights``, both (n_oscillations, 2), of the complex patterns.

    Oscillation j has the pattern Σ_m weights[j, m] · conj(φ[rows[j, m]]), times the variable's
    scale. A lone mode repeats its row, with a second weight of zero.
    """
    members = groups(result)
    weights = np.zeros((len(members), 2), complex)
    for index, rows in enumerate(members):
        weights[index, : len(rows)] = _complex_amplitudes(result, rows)
    return np.array([[rows[0], rows[-1]] for rows in members]), weights


def complex_patterns(result: Result) -> list[xr.DataArray]:
    """Return the complex patterns of each variable, with the oscillations along ``mode``."""
    rows, weights = pattern_weights(result)

    def pattern(part: Part) -> xr.DataArray:
        phi = part.complex_phi.transpose("mode", ...).drop_vars("mode").conj()
        first, second = (
            phi.isel(mode=rows[:, i]) * xr.Variable("mode", part.scale * weights[:, i])
            for i in (0, 1)
        )
        return first + second

    return [pattern(part) for part in result.parts]


def _complex_amplitudes(result: Result, rows: list[int]) -> np.ndarray:
    """Return each coefficient's amplitude times exp(i lag), for one or two ``rows``.

    The lag is behind the first coefficient, in radians. The amplitude is the root mean square,
    times √2 for real data.
    """
    c, weights = result.coefficient[rows], result.sampling.weights.ravel()
    amplitude = np.sqrt(np.average(np.abs(c) ** 2, 1, weights) * (1 if np.iscomplexobj(c) else 2))
    if len(rows) == 1:
        return amplitude
    first, second = analytic_signals(result)[rows]
    return amplitude * np.exp([0, 1j * np.angle(np.vdot(second, weights * first))])


def normalised_signals(result: Result) -> np.ndarray:
    """Return envelope · exp(i angle) of each oscillation, as (n_oscillations, T).

    It is the least-squares factor on the complex pattern, and has a mean square of about 1.
    A real mode that does not oscillate gets no imaginary part.
    """
    rows, weights = pattern_weights(result)
    signals = analytic_signals(result)
    if not np.iscomplexobj(result.coefficient):
        has_phase = oscillates(result) | np.isin(np.arange(len(signals)), rows[weights[:, 1] != 0])
        signals = np.where(has_phase[:, None], signals, result.coefficient)
    weights = weights / power(weights).sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    return weights[:, :1] * signals[rows[:, 0]] + weights[:, 1:] * signals[rows[:, 1]]


def _envelopes_and_angles(result: Result) -> dict[str, xr.Variable]:
    """Return the ``normalised_signals`` in polar form, with NaN in the padding of a run."""
    signals = normalised_signals(result)
    angles = np.unwrap(result.sampling.by_run(np.angle(signals))).reshape(signals.shape)
    polar = {
        "envelope": (abs(signals), {"long_name": "envelope"}),
        "angle": (angles, {"long_name": "unwrapped angle", "units": "radians"}),
    }
    return {
        name: over_time(
            without_padding(values, result.sampling, result.time), result.time, attrs, "oscillation"
        )
        for name, (values, attrs) in polar.items()
    }

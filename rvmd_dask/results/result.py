"""Read access to a result Dataset: fresh or reopened, whole or a selection of its modes."""

import json
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from rvmd_dask.inputs.space.topology import mesh_variables, with_mesh_kept
from rvmd_dask.inputs.time.marks import holds_dates
from rvmd_dask.inputs.time.time_axis import TimeAxis, time_axis
from rvmd_dask.inputs.time.time_dimension import time_dimension_named
from rvmd_dask.results import members, schema
from rvmd_dask.solver.classification.kinds import KINDS
from rvmd_dask.solver.coefficients.uncertainty import standard_errors
from rvmd_dask.solver.detection.thresholds import TREND_CYCLES
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import alpha_of, bandwidth_of
from rvmd_dask.solver.problem.modes import residual_energy, same_group
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.settings import Settings

T = TypeVar("T")

NO_MODES_MESSAGE = (
    "No mode stands out from the background: the data is broadband, or too short to tell."
)


def found_nothing(modes: xr.Dataset) -> bool:
    """Return whether this is a result without modes, of data in which none stands out."""
    return "mode_choice" in modes.attrs and modes.sizes.get("other_mode") == 0


@dataclass(frozen=True)
class Part:
    """The patterns, the mean and the weights that a result holds of one decomposed variable.

    ``suffix`` ends the names of these in the result. ``scale`` is what ``standardize`` divided by,
    and ``dims`` are the input's dimensions in their order. Only a variable of weight zero has a
    ``quadrature`` pattern, which multiplies the Hilbert transform H(c) of the coefficient.
    """

    name: str | None
    suffix: str
    phi: xr.DataArray
    mean: xr.DataArray
    weight: xr.DataArray | None
    scale: float
    dims: list[str]
    quadrature: xr.DataArray | None = None

    @property
    def is_supplementary(self) -> bool:
        """Return whether it had a weight of zero, and got its patterns by regression."""
        return bool(self.phi.attrs.get("supplementary"))

    @property
    def complex_phi(self) -> xr.DataArray:
        """Return the pattern whose product with c + i H(c) has the field as its real part."""
        return self.phi if self.quadrature is None else self.phi - 1j * self.quadrature


def select_parts(parts: list[Part], var: str | Sequence[str] | None) -> list[Part]:
    """Return the parts that ``var`` names, or all for None; raise for an unknown name."""
    known = {part.name: part for part in parts}
    names = list(known) if var is None else [var] if isinstance(var, str) else list(var)
    if not names or not set(names) <= known.keys():
        raise ValueError(f"var must be among {list(known)}, not {var!r}.")
    return [known[name] for name in names]


def with_labels(
    variables: Mapping[Any, xr.Variable],
    coords: Mapping[Hashable, xr.Variable],
    mesh: Mapping[Hashable, xr.Variable],
    multiindexes: Mapping[Hashable, list[Hashable]],
) -> xr.Dataset:
    """Return the variables with the mesh, and with the coordinates and MultiIndexes that fit."""
    dims = {dim for each in variables.values() for dim in each.dims}
    fitting = {name: each for name, each in coords.items() if dims.issuperset(each.dims)}
    labelled = with_mesh_kept(xr.Dataset(variables, {**mesh, **fitting}))
    for dim, levels in multiindexes.items():
        if dim in labelled.dims:
            labelled = labelled.set_index({dim: levels})  # type: ignore[dict-item]
    return labelled


def cached_per_result(function: Callable[["Result"], T]) -> Callable[["Result"], T]:
    """Cache a function of a ``Result`` for as long as that lives. Do not change what it returns."""
    known: weakref.WeakKeyDictionary[Result, T] = weakref.WeakKeyDictionary()

    @wraps(function)
    def recall(result: "Result") -> T:
        if result not in known:
            known[result] = function(result)
        return known[result]

    return recall


class Result:
    """A checked result Dataset, with its variables as NumPy arrays.

    Arrays have one row for each of the K selected modes. Their T columns are the snapshots, one run
    after the other. Frequencies and times are in the user's units.
    """

    def __init__(self, modes: xr.Dataset | xr.DataArray) -> None:
        version = getattr(modes, "attrs", {}).get("format_version")
        if not isinstance(modes, xr.Dataset) or version is None or "coefficient" not in modes:
            raise ValueError(
                "This is not an RVMD result. Use the Dataset that decompose() returned, or a "
                "selection of its modes, with all its variables and attributes."
            )
        if version > schema.FORMAT_VERSION:
            raise ValueError(f"This result has the newer format {version}. Upgrade rvmd-dask.")
        # A single mode, as from sel(mode=1), gets its dimension back.
        if "mode" not in modes.dims:
            names = [name for name in modes if schema.is_per_mode(name, modes[name].attrs)]
            one = {name: modes[name].expand_dims("mode") for name in names}
            modes = modes.drop_vars("mode").assign(one)
        modes = members.standalone(modes)
        if found_nothing(modes):
            raise ValueError(modes.attrs["mode_choice"])
        if not modes.sizes["mode"]:
            raise ValueError("No mode is selected.")
        clock = modes.attrs.get("time_coordinate")
        if clock in modes.coords and modes[clock].chunks:
            modes = modes.assign_coords({clock: modes[clock].variable.compute()})
        self.dataset, self.attrs = modes, modes.attrs
        self.dim: Hashable = modes.attrs["time_dim"]
        self.unit = str(modes.attrs["time_unit"])
        self.labels = modes["mode"].values
        self._loaded: dict[str, xr.DataArray] = {}

    def loaded(self, name: str) -> xr.DataArray:
        """Return a variable in memory. A stored one is fetched only once."""
        if name not in self._loaded:
            self._loaded[name] = self.dataset[name].reset_coords(drop=True).compute()
        return self._loaded[name]

    def rows(self, name: str) -> np.ndarray:
        """Return the values of a variable, with ``mode`` as the first axis."""
        return self.loaded(name).variable.transpose("mode", ...).values

    def series(self, name: str) -> np.ndarray:
        """Return a variable over the snapshots as (K, T) or (T,), with zero in place of NaN."""
        values = self.loaded(name).variable.transpose(..., *self.time.dims).values
        values = values.reshape(*values.shape[: -len(self.time.dims)], self.time.length)
        return np.where(np.isnan(values), 0, values)

    def name_of(self, rows: list[int]) -> str:
        """Return the labels of the modes in these rows, as in "3+4"."""
        return "+".join(map(str, self.labels[rows]))

    @cached_property
    def coefficient(self) -> np.ndarray:
        return self.series("coefficient")

    @cached_property
    def c(self) -> np.ndarray:
        """Return the coefficients as in ``Modes``: conjugated, and with the snapshots' weights."""
        return self.coefficient.conj() * self.sampling.sqrt_weights

    @property
    def b(self) -> np.ndarray:
        """Return the projections in the same way as ``c``."""
        return self.series("projection").conj() * self.sampling.sqrt_weights

    @property
    def residual_energy(self) -> np.ndarray:
        """Return the energy (T,) that the modes leave of each snapshot, without its weight."""
        b, c = self.series("projection").conj(), self.coefficient.conj()
        return residual_energy(self.series("snapshot_energy"), b, c, self.overlap)

    @cached_property
    def frequency(self) -> np.ndarray:
        return self.rows("frequency")

    @property
    def cycles(self) -> np.ndarray:
        """Return the number of cycles (K,) that each mode goes through in one run."""
        return self.frequency * self.step * self.time.span

    @cached_property
    def kinds(self) -> np.ndarray:
        """Return the name (K,) of each mode's kind, which is "untested" if none is stored."""
        return np.array(KINDS, object)[self.values_by_role("mode_kind", 0).astype(int)]

    @cached_property
    def has_period(self) -> np.ndarray:
        """Return which modes (K,) repeat themselves: those that are no trend and no single bump.

        A mode without a peak must go through most of a cycle in the time that it is active. That
        time is (Σ |c|²)² / Σ |c|⁴, times 3/2 for real data, which for a steady tone is the record.
        """
        repeats = np.isin(self.kinds, ["line", "band"])
        for row in np.flatnonzero(~repeats & (self.kinds != "trend")):
            energy = power(self.coefficient[row] / (abs(self.coefficient[row]).max() or 1))
            active = energy.mean() ** 2 / (np.mean(energy**2) or 1)
            active *= 1 if np.iscomplexobj(self.coefficient) else 3 / 2
            repeats[row] = self.cycles[row] * min(active, 1) >= TREND_CYCLES
        return np.asarray(same_group(self.group) @ repeats)

    @cached_property
    def coefficient_error(self) -> np.ndarray:
        """Return one standard error (K, T) of each coefficient.

        For a POD, and for results before format 4, it is estimated here.
        """
        if name := self.roles.get("coefficient_error"):
            return self.series(name)
        fit = self.b, self.c, self.overlap, self.centres * self.step, self.alpha_at(self.step)
        return standard_errors(self.sampling, *fit, self.settings.free_ends)

    @property
    def data_energy(self) -> float:
        return float(self.series("snapshot_energy") @ self.sampling.sqrt_weights**2)

    @cached_property
    def shares(self) -> np.ndarray:
        """Return each mode's energy over the data's energy, as (K,)."""
        return np.abs(self.coefficient) ** 2 @ self.sampling.sqrt_weights**2 / self.data_energy

    @cached_property
    def overlap(self) -> np.ndarray:
        """Return the weighted inner products φ_iᴴ W φ_k of the selected patterns, as (K, K)."""
        return self.loaded("overlap").sel(other_mode=self.labels).transpose("mode", ...).values

    @property
    def time_name(self) -> Hashable:
        """Return the name of the coordinate that holds the times, or else of their dimension."""
        return self.attrs.get("time_coordinate", self.dim)

    @cached_property
    def time(self) -> TimeAxis:
        """Return the time axis, measured afresh, since the user may have selected times or runs."""
        runs = self.attrs.get("run_dim")
        clock = time_dimension_named(self.dataset, self.time_name)
        return time_axis(
            self.dataset, clock, self.unit, runs if runs in self.dataset.dims else None
        )

    @property
    def step(self) -> float:
        return self.time.step

    @property
    def numeric_times(self) -> tuple[np.ndarray, str]:
        """Return the times of one run as numbers, whatever the calendar, and their label."""
        clock, elapsed = self.dataset[self.time_name], self.step * self.time.positions
        if holds_dates(clock):
            first = clock[0].dt
            if self.unit == "year":
                return elapsed + first.year.item() + (first.dayofyear.item() - 1) / 365, "year"
            return elapsed, f"{self.unit}s since {first.strftime('%Y-%m-%d %H:%M').item()}"
        if clock.dtype.kind == "m":
            return elapsed, f"{clock.name} ({self.unit}s)"
        # If the coordinate has no units, the result's unit is the one that the user gave.
        units = clock.attrs.get("units") or self.unit
        is_known = units not in ("1", "sample", "unit of time")
        return clock.values, f"{clock.name} ({units})" if is_known else str(clock.name)

    @cached_property
    def sampling(self) -> Sampling:
        """Return the snapshots' positions and weights in time. Lost frames have no weight."""
        known = self.loaded(
            "snapshot_energy" if "snapshot_energy" in self.dataset else "coefficient"
        )
        known = known.isel(mode=0, missing_dims="ignore")
        return self.sampling_of(self.time, known.isnull().transpose(*self.time.dims).values.ravel())

    def sampling_of(self, time: TimeAxis, lost: np.ndarray) -> Sampling:
        """Return the sampling of any times, with this result's kind of ends."""
        # A selection from a periodic record may be uneven, and then takes the default ends.
        return time.sampling(None if time.spacing == "uneven" else self.attrs["boundary"], lost)

    def values_by_role(self, role: str, otherwise: Any = np.nan) -> np.ndarray:
        """Return the variable (K,) that has this role, or ``otherwise`` for each mode.

        Results before format 3 lack these variables, and a POD lacks some. See ``schema.ROLE``.
        """
        name = self.roles.get(role)
        return np.full(len(self.labels), otherwise) if name is None else self.rows(name)

    @cached_property
    def roles(self) -> dict[str, str]:
        """Return the name in this result of each variable that has a role, by that role."""
        return schema.roles_in(self.dataset)

    @property
    def has_own_filters(self) -> bool:
        """Return whether each oscillation has its own bandwidth, instead of one α for all."""
        return bool(self.attrs.get("own_bandwidths") or np.ptp(self.alpha_at(1)))

    @property
    def centres(self) -> np.ndarray:
        """Return the filters' centre frequencies (K,), which may differ from the peaks'."""
        return self.values_by_role("filter_frequency", self.frequency)

    def alpha_at(self, step: float, role: str = "mode_bandwidth") -> np.ndarray:
        """Return each mode's α (K,) for the time step ``step``, at the same physical bandwidth.

        With the ``role`` "pattern_bandwidth", it is the α with which the solver found φ.
        """
        width = self.values_by_role(role if role in self.roles else "mode_bandwidth")
        return np.nan_to_num(alpha_of(width * step))  # a mode without a filter has no width

    @property
    def alpha(self) -> float:
        """Return the α of the strongest mode, at the time step of the decomposed data."""
        return float(self.alpha_at(self.attrs["time_step"])[self.rows("energy").argmax()])

    def scalar(self, role: str) -> float:
        """Return the one value of the variable that has this role."""
        return float(self.loaded(self._required(role)).values.flat[0])

    def _required(self, role: str) -> str:
        if role not in self.roles:
            raise ValueError(f"This result has lost its variable {role!r}, which is needed here.")
        return self.roles[role]

    @property
    def settings(self) -> Settings:
        """Return the solver's settings for the objective that these modes minimise."""
        alpha = self.alpha_at(self.attrs["time_step"], "pattern_bandwidth")
        return Settings(
            len(self.labels),
            self.alpha,
            tie_pairs=bool(self.attrs.get("tie_pairs") or self.tied),
            free_ends=self.attrs["boundary"] == "free",
            own_alpha=alpha if self.has_own_filters else None,
        )

    @property
    def tied(self) -> list[tuple[int, int]]:
        """Return the rows of the tied pairs of which both modes are selected."""
        row = {label: index for index, label in enumerate(self.labels.tolist())}
        pairs = zip(row, self.rows(self._required("tied_to")).tolist(), strict=True)
        return sorted((row[i], row[k]) for i, k in pairs if i < k and k in row)

    @property
    def group(self) -> np.ndarray:
        """Return labels (K,) that are equal for the two modes of a tied pair."""
        group = np.arange(len(self.labels))
        for first, second in self.tied:
            group[second] = first
        return group

    @property
    def offset(self) -> np.ndarray:
        """Return each oscillation's mean (K,), which centring took from its coefficient."""
        return self.values_by_role("coefficient_offset", 0.0)

    @property
    def bandwidth(self) -> np.ndarray:
        """Return the half-power width (K,) of each filter, at most the Nyquist frequency."""
        step = float(self.attrs["time_step"])
        return bandwidth_of(self.alpha_at(step)).clip(max=NYQUIST) / step

    @property
    def frequency_units(self) -> str:
        return str(self.dataset["frequency"].attrs["units"])

    @property
    def from_array(self) -> bool:
        """Return whether the input was a DataArray, so that the result's names have no suffixes."""
        return "phi" in self.dataset.data_vars

    @property
    def warnings(self) -> list[str]:
        return list(json.loads(self.attrs["warnings"]))

    @property
    def time_coords(self) -> dict[Hashable, xr.Variable]:
        coords = self.dataset.coords
        return {
            name: c.variable
            for name, c in coords.items()
            if c.dims and set(c.dims) <= set(self.time.dims)
        }

    @property
    def parts(self) -> list[Part]:
        parts = []
        for name in json.loads(self.attrs["variables"]):
            end = schema.suffix_of(name, self.from_array)
            # Formats 1 and 2 kept a backslash in the name.
            if f"phi{end}" not in self.dataset:
                end = "_" + str(name).replace("/", "_")
            if f"phi{end}" in self.dataset:
                phi, mean = self.dataset[f"phi{end}"], self.dataset[f"time_mean{end}"]
                dims = json.loads(phi.attrs["source_dims"])
                weight = self.dataset.get(f"spatial_weight{end}")
                is_scaled = self.attrs["standardize"] and not phi.attrs.get("supplementary")
                scale = self.scalar(f"data_scale{end}") if is_scaled else 1.0
                quadrature = self.dataset.get(self.roles.get(f"quadrature{end}"))
                parts.append(Part(name, end, phi, mean, weight, scale, dims, quadrature))
        if not parts:
            raise ValueError("This result has lost its phi variables, which are needed here.")
        return parts

    @cached_property
    def mesh(self) -> dict[Hashable, xr.Variable]:
        return {name: each.compute() for name, each in mesh_variables(self.dataset).items()}

    def like_the_input(self, variables: Mapping[Any, xr.Variable]) -> xr.Dataset:
        """Return the variables with the input's mesh, and its coordinates and indexes that fit."""
        coords = self.dataset.coords.variables
        coords = {name: each for name, each in coords.items() if name not in schema.DIMENSIONS}
        multiindexes = json.loads(self.attrs.get("multiindexes", "{}"))
        return with_labels(variables, coords, mesh_variables(self.dataset), multiindexes)

    def require_all_parts(self) -> None:
        """Raise if the φ of a variable is missing: the inner products are over all variables."""
        if len(self.parts) < len(json.loads(self.attrs["variables"])):
            raise ValueError(f"This needs the phi of all of {self.attrs['variables']}.")

"""Reading a result: fresh or reopened, whole or a selection of its modes."""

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
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import alpha_of, bandwidth_of
from rvmd_dask.solver.problem.objective import WIDE, Problem
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.settings import Settings

T = TypeVar("T")

NOTHING = "No mode stands out from the background: the data is broadband, or too short to tell."


def found_nothing(modes: xr.Dataset) -> bool:
    """Whether this is the result, without modes, of data in which none stands out."""
    return "mode_choice" in modes.attrs and modes.sizes.get("other_mode") == 0


@dataclass(frozen=True)
class Part:
    """What a result holds of one decomposed variable."""

    name: str | None
    suffix: str
    phi: xr.DataArray
    mean: xr.DataArray
    weight: xr.DataArray | None
    scale: float
    dims: list[str]  # of the input, in its order
    quadrature: xr.DataArray | None = None

    @property
    def is_supplementary(self) -> bool:
        """Whether it had a weight of zero, and got its patterns by regression."""
        return bool(self.phi.attrs.get("supplementary"))

    @property
    def complex_phi(self) -> xr.DataArray:
        """The pattern that gives the field as the real part of its product with c + i H(c)."""
        return self.phi if self.quadrature is None else self.phi - 1j * self.quadrature


def named_among(parts: list[Part], var: str | Sequence[str] | None) -> list[Part]:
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


def remembered(function: Callable[["Result"], T]) -> Callable[["Result"], T]:
    """Compute it once per result. Callers must not change what they get."""
    known: weakref.WeakKeyDictionary[Result, T] = weakref.WeakKeyDictionary()

    @wraps(function)
    def recall(result: "Result") -> T:
        if result not in known:
            known[result] = function(result)
        return known[result]

    return recall


class Result:
    """Arrays come as NumPy, one row per mode, and over the snapshots one run after the other."""

    def __init__(self, modes: xr.Dataset | xr.DataArray) -> None:
        version = modes.attrs.get("format_version")
        if not isinstance(modes, xr.Dataset) or version is None or "coefficient" not in modes:
            raise ValueError(
                "This is not an RVMD result. Use the Dataset that decompose() returned, or a "
                "selection of its modes, with all its variables and attributes."
            )
        if version > schema.FORMAT_VERSION:
            raise ValueError(f"This result has the newer format {version}. Upgrade rvmd-dask.")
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
        self.alpha = float(modes.attrs["alpha"])
        self.labels = modes["mode"].values
        self._loaded: dict[str, xr.DataArray] = {}

    def loaded(self, name: str) -> xr.DataArray:
        """A variable of a stored result is fetched once, however many panels ask for it."""
        if name not in self._loaded:
            self._loaded[name] = self.dataset[name].reset_coords(drop=True).compute()
        return self._loaded[name]

    def rows(self, name: str) -> np.ndarray:
        return self.loaded(name).variable.transpose("mode", ...).values

    def series(self, name: str) -> np.ndarray:
        """Over the snapshots, with zero where there is no value."""
        values = self.loaded(name).variable.transpose(..., *self.time.dims).values
        values = values.reshape(*values.shape[: -len(self.time.dims)], self.time.length)
        return np.where(np.isnan(values), 0, values)

    def name_of(self, rows: list[int]) -> str:
        return "+".join(map(str, self.labels[rows]))

    @cached_property
    def coefficient(self) -> np.ndarray:
        return self.series("coefficient")

    @cached_property
    def frequency(self) -> np.ndarray:
        return self.rows("frequency")

    @property
    def cycles(self) -> np.ndarray:
        """That each mode goes through in a run."""
        return self.frequency * self.step * self.time.span

    @property
    def data_energy(self) -> float:
        return float(self.series("snapshot_energy") @ self.sampling.sqrt_weights**2)

    @cached_property
    def shares(self) -> np.ndarray:
        """Of each mode in the data's energy."""
        return np.abs(self.coefficient) ** 2 @ self.sampling.sqrt_weights**2 / self.data_energy

    @cached_property
    def overlap(self) -> np.ndarray:
        return self.loaded("overlap").sel(other_mode=self.labels).transpose("mode", ...).values

    @property
    def clock(self) -> Hashable:
        """The coordinate that holds the times, or else their dimension."""
        return self.attrs.get("time_coordinate", self.dim)

    @cached_property
    def time(self) -> TimeAxis:
        """Measured afresh, since the user may have selected times or runs."""
        runs = self.attrs.get("run_dim")
        clock = time_dimension_named(self.dataset, self.clock)
        return time_axis(
            self.dataset, clock, self.unit, runs if runs in self.dataset.dims else None
        )

    @property
    def step(self) -> float:
        return self.time.step

    @property
    def plain_times(self) -> tuple[np.ndarray, str]:
        """Those of a run as numbers, whatever the calendar; and what they count."""
        clock, elapsed = self.dataset[self.clock], self.step * self.time.positions
        if holds_dates(clock):
            first = clock[0].dt
            if self.unit == "year":
                return elapsed + first.year.item() + (first.dayofyear.item() - 1) / 365, "year"
            return elapsed, f"{self.unit}s since {first.strftime('%Y-%m-%d %H:%M').item()}"
        if clock.dtype.kind == "m":
            return elapsed, f"{clock.name} ({self.unit}s)"
        units = clock.attrs.get("units") or self.unit  # which then is the one that the user gave
        is_known = units not in ("1", "sample", "unit of time")
        return clock.values, f"{clock.name} ({units})" if is_known else str(clock.name)

    @cached_property
    def sampling(self) -> Sampling:
        known = self.loaded(
            "snapshot_energy" if "snapshot_energy" in self.dataset else "coefficient"
        )
        known = known.isel(mode=0, missing_dims="ignore")
        lost = known.isnull().transpose(*self.time.dims).values.ravel()
        is_uneven = self.time.spacing == "uneven"  # as a selection from a periodic record may be
        return self.time.sampling(None if is_uneven else self.attrs["boundary"], lost)

    @cached_property
    def continued(self) -> tuple[Sampling, np.ndarray]:
        """The coefficients as amplitudes on a grid.

        Of all series through a coefficient's values, the fit chose the one of least penalty. So
        that can be found again from a result, or from any selection of it.
        """
        alpha = self.alpha_at(self.step).clip(WIDE)
        problem = Problem(self.sampling.padded_for(alpha.max()), WIDE)
        c = self.coefficient * self.sampling.sqrt_weights
        return problem.sampling, problem.continued(c, alpha, self.centres * self.step)

    def in_role(self, role: str, otherwise: Any = np.nan) -> np.ndarray:
        """A variable over the modes that results before format 3 lack."""
        name = self.roles.get(role)
        return np.full(len(self.labels), otherwise) if name is None else self.rows(name)

    @cached_property
    def roles(self) -> dict[str, str]:
        """The names of the variables that give way to the data's, by their plain names."""
        return schema.roles_in(self.dataset)

    @property
    def has_own_filters(self) -> bool:
        return bool(self.attrs.get("own_bandwidths"))

    @property
    def centres(self) -> np.ndarray:
        """Of the filters."""
        return self.in_role("filter_frequency", self.frequency)

    def alpha_at(self, step: float) -> np.ndarray:
        """Of each mode, for the same bandwidth in the user's units."""
        common = self.alpha * (float(self.attrs["time_step"]) / step) ** 2
        own = alpha_of(self.in_role("mode_bandwidth") * step)
        return np.where(np.isnan(own) | (not self.has_own_filters), common, own)

    @property
    def settings(self) -> Settings:
        """The objective that these modes minimise."""
        return Settings(
            len(self.labels),
            self.alpha,
            tie_pairs=bool(self.attrs.get("tie_pairs")),
            free_ends=self.attrs["boundary"] == "free",
            own_alpha=self.alpha_at(self.attrs["time_step"]) if self.has_own_filters else None,
        )

    @property
    def tied(self) -> list[tuple[int, int]]:
        """The rows of the tied pairs of which both modes are selected."""
        row = {label: index for index, label in enumerate(self.labels.tolist())}
        pairs = json.loads(self.attrs.get("tied_pairs", "[]"))
        return [(row[i], row[k]) for i, k in pairs if i in row and k in row]

    @property
    def bandwidth(self) -> np.ndarray:
        step = float(self.attrs["time_step"])
        return bandwidth_of(self.alpha_at(step)).clip(max=NYQUIST) / step

    @property
    def frequency_units(self) -> str:
        return str(self.dataset["frequency"].attrs["units"])

    @property
    def from_array(self) -> bool:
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
            if f"phi{end}" not in self.dataset:  # formats 1 and 2 kept a backslash
                end = "_" + str(name).replace("/", "_")
            if f"phi{end}" in self.dataset:
                phi, mean = self.dataset[f"phi{end}"], self.dataset[f"time_mean{end}"]
                dims = json.loads(phi.attrs["source_dims"])
                weight = self.dataset.get(f"spatial_weight{end}")
                scale = float(phi.attrs["scale"])
                quadrature = self.dataset.get(self.roles.get(f"quadrature{end}"))
                parts.append(Part(name, end, phi, mean, weight, scale, dims, quadrature))
        if not parts:
            raise ValueError("This result has lost its phi variables, which are needed here.")
        return parts

    @cached_property
    def mesh(self) -> dict[Hashable, xr.Variable]:
        return {name: each.compute() for name, each in mesh_variables(self.dataset).items()}

    def like_the_input(self, variables: Mapping[Any, xr.Variable]) -> xr.Dataset:
        """With those of the input's coordinates and MultiIndexes that fit the variables."""
        coords = self.dataset.coords.variables
        coords = {name: each for name, each in coords.items() if name not in schema.DIMENSIONS}
        multiindexes = json.loads(self.attrs.get("multiindexes", "{}"))
        return with_labels(variables, coords, mesh_variables(self.dataset), multiindexes)

    def require_all_parts(self) -> None:
        """The inner products in a result hold for all its variables together."""
        if len(self.parts) < len(json.loads(self.attrs["variables"])):
            raise ValueError(f"This needs the phi of all of {self.attrs['variables']}.")

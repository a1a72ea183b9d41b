"""Building the result Dataset from the solver's arrays."""

import json
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from rvmd_dask._version import __version__
from rvmd_dask.engine.passes.products import Patterns
from rvmd_dask.engine.reading import Reading
from rvmd_dask.engine.resources import chunk_bytes
from rvmd_dask.inputs.description import describe_input
from rvmd_dask.inputs.snapshots import Quantity, Snapshots
from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.inputs.validity import RANGES
from rvmd_dask.results import schema, storable
from rvmd_dask.results.mode_statistics import classification_variables
from rvmd_dask.results.series import one_sided_psd, over_time, unweighted, without_padding
from rvmd_dask.solver import orientation
from rvmd_dask.solver.optimisation.sketch_model import spectrum_given
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.operators import Streamed
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.solve import Run

# These attributes describe the input's values or files. On a result's variables they would make
# readers mask or misplace values.
_INPUT_ONLY_ATTRS = {
    *RANGES,
    "actual_range",
    "flag_values",
    "flag_meanings",
    "coordinates",
    "_ChunkSizes",
}


@dataclass(frozen=True)
class ResultBuilder:
    """The outcome of one read of the data, from which any number of results are built.

    ``phi_makers`` has a function per variable. From the solver's a (K, T) it makes the lazy
    φ = Q a, the time mean, and any inner products over the observed values. ``attrs`` are the
    settings of the read.
    """

    snapshots: Snapshots
    phi_makers: list[Callable[[np.ndarray], Patterns]]
    reading: Reading
    record: Record
    attrs: Mapping[str, Any]

    @property
    def energy(self) -> float:
        """Return the weighted energy of the data, which is the trace of the Gram matrix."""
        return float(self.reading.snapshot_energy.sum())

    @property
    def snapshot_energy(self) -> np.ndarray:
        """Return each snapshot's energy (T,) without its weight in time. Lost frames are NaN."""
        sampling = self.record.sampling
        # An energy carries the square root of its weight twice.
        return unweighted(unweighted(self.reading.snapshot_energy, sampling), sampling)

    def psd(self, modes: Modes | None = None) -> xr.DataArray:
        """Return the data's spatially averaged power spectral density.

        For streamed data it is an estimate from the sketch, but exact along the φ of ``modes``.
        Its attribute ``relative_error`` is then the largest standard error over the value.
        """
        time, weight = self.snapshots.time, self.reading.total_of("total_weight")
        spectrum = self.record.spectrum if modes is None else spectrum_given(self.record, modes)
        psd = one_sided_psd(spectrum, self.energy, self.record.sampling, time, weight)
        if isinstance(operator := self.record.operator, Streamed):
            psd.attrs["relative_error"] = math.sqrt(2 * operator.coherence)
        return psd

    def summary(self, modes: Modes) -> dict[Hashable, xr.Variable]:
        """Return each mode's frequency, energy and energy ratio, in the user's units.

        The energies are those of Liao et al. (2023), eqs. 6 and 7.
        """
        time, energy = self.snapshots.time, modes.energy
        frequency = {"long_name": "central frequency", "units": time.frequency_units}
        return {
            "frequency": xr.Variable("mode", modes.frequency / time.step, frequency),
            "energy": xr.Variable("mode", energy * self.energy, {"long_name": "energy"}),
            "energy_ratio": xr.Variable(
                "mode", energy / (energy.sum() or 1), {"long_name": "share of the modes' energy"}
            ),
        }

    def result(
        self,
        run: Run,
        order: np.ndarray,
        attrs: Mapping[str, Any],
        warnings: list[str],
    ) -> xr.Dataset:
        """Return the result Dataset of a run, with its modes in ``order``."""
        sampling = self.record.sampling
        time = self.snapshots.time
        # The solver works on data of unit energy.
        size = np.sqrt(self.energy)
        turn = orientation.signs(run.modes, self.record)[order]
        modes = run.modes.reordered(order, turn)
        history = np.reshape(run.frequency, (len(run.frequency), len(modes)))[:, order] / time.step
        psd = self.psd(modes)
        labels = np.arange(1, len(modes) + 1)
        is_frozen = np.isin(order, run.held)

        def in_time(rows: np.ndarray, long_name: str) -> xr.Variable:
            return over_time(
                rows.conj() * size, time, {"long_name": long_name} | self._coefficient_units()
            )

        spatial, observed = self._spatial_variables(modes.a / size)
        variables = {
            **spatial,
            "coefficient": in_time(_coefficients(modes, sampling, time), "time coefficient"),
            **self.summary(modes),
            "frequency_history": (("sweep", "mode"), history, {"units": time.frequency_units}),
            "change": ("sweep", np.array(run.change, float)),
            "objective": ("sweep", np.array(run.objective, float)),
            "projection": in_time(
                unweighted(modes.b, sampling), "inner product of phi with each snapshot"
            ),
            "overlap": (
                ("mode", "other_mode"),
                modes.overlap,
                {"long_name": "inner product of phi"},
            ),
            "snapshot_energy": over_time(self.snapshot_energy, time),
            "psd": ("psd_frequency", psd.values, psd.attrs),
        }
        coords = {
            **{
                n: storable.mesh_variable(v)
                for n, v in self.snapshots.mesh.items()
                if n not in variables
            },
            **{name: storable.variable(each) for name, each in self.snapshots.coords.items()},
            "mode": labels,
            "other_mode": labels,
            "sweep": np.arange(1, len(history) + 1),
            "psd_frequency": ("psd_frequency", psd["frequency"].values, psd["frequency"].attrs),
        }
        names = [each.name for each in self.snapshots.quantities]
        found = {
            "format_version": schema.FORMAT_VERSION,
            "rvmd_dask_version": __version__,
            "variables": json.dumps([name if name is None else str(name) for name in names]),
            "passed_over": self.snapshots.passed_over or None,
            "input_description": describe_input(self.snapshots),
            "converged": run.converged,
            "sweeps": len(history),
            "energy_captured": modes.captured,
            **self.attrs,
            **attrs,
            **self._time_and_read_attrs(),
            "warnings": json.dumps(warnings),
        }
        result = xr.Dataset(variables, coords, storable.attributes(found))
        later = classification_variables(run, order, time, psd)
        if run.coefficient_error is not None and run.offset is not None:
            error = without_padding(run.coefficient_error[order], sampling, time)
            later["coefficient_error"] = in_time(error, "standard error of the coefficient")
            later["coefficient_offset"] = xr.Variable(
                "mode",
                (turn * run.offset[order]).conj() * size,
                {"long_name": "mean of the oscillation"} | self._coefficient_units(),
            )
        if run.errors is not None:
            described_as = {"long_name": "estimated relative error of the oscillation's field"}
            later["field_error"] = xr.Variable("mode", run.errors[order], described_as)
        later |= self._observed_variables(observed)
        later |= self._bookkeeping(modes, is_frozen)
        schema.add_by_role(result, later)
        return result

    def _time_and_read_attrs(self) -> dict[str, Any]:
        time = self.snapshots.time
        return {
            "time_dim": time.dim,
            "time_coordinate": time.coordinate,
            "time_spacing": time.spacing,
            "run_dim": time.run_dim,
            "lost_frames": self.reading.lost.sum(),
            "time_step": time.step,
            "time_unit": time.unit,
            "masked_points": self.reading.total_of("masked_points"),
            "points_with_gaps": self.reading.total_of("gap_points"),
            "missing_values": self.reading.total_of("gaps"),
            **self._filling_attrs(),
            "multiindexes": self.snapshots.multiindexes or None,
        }

    def _bookkeeping(self, modes: Modes, is_frozen: np.ndarray) -> dict[str, xr.Variable]:
        """Return the ties, the frozen modes and the scales, by their roles.

        They are variables, since joined results keep only the first one's attributes.
        """
        partner = np.zeros(len(modes), "i4")
        for first, second in modes.pairs:
            partner[[first, second]] = second + 1, first + 1
        described_as = {
            "tied_to": ("mode", partner, "the other mode of the tied pair; 0 for none"),
            "is_unsettled": ("mode", is_frozen.astype("i1"), "whether the mode was held still"),
            "captured_share": ((), modes.captured, "share of the data's energy in all modes"),
            "weight_sum": ((), float(self.reading.total_of("total_weight")), "sum of the weights"),
        }
        if self.attrs["standardize"]:
            for each, scale in zip(self.snapshots.quantities, self.reading.scales, strict=True):
                suffix = schema.suffix_of(each.name, self.snapshots.is_array)
                described_as[f"data_scale{suffix}"] = ((), scale, "what standardize divided by")
        return {
            role: xr.Variable(dims, values, {"long_name": long_name})
            for role, (dims, values, long_name) in described_as.items()
        }

    def _filling_attrs(self) -> dict[str, Any]:
        if (filling := self.reading.filling) is None:
            return {}
        error = self.reading.trials.error
        return {
            "held_out_error": None if np.isnan(error) else error,
            "filling_series": len(filling.series),
            "filling_reads": self.reading.trials.count + 1,
            "sparse_points": self.reading.total_of("sparse_points"),
        }

    def _observed_variables(self, observed: list[Any]) -> dict[str, xr.Variable]:
        """Return ``overlap``, ``projection`` and ``snapshot_energy`` without the filled values.

        ``observed`` has an array (T, K + 1, K + 1) per variable, if gaps were filled. It holds the
        inner products of the K patterns and the snapshot, over the points that the snapshot has.
        """
        if not observed or observed[0].shape[1] == 1:
            return {}
        time = self.snapshots.time
        total = sum(observed[1:], observed[0])
        total = total.reshape(*time.shape, *total.shape[1:])
        dims = (*time.dims, "mode", "other_mode")
        return {
            "observed_overlap": xr.Variable(dims, total[..., :-1, :-1]),
            "observed_projection": xr.Variable(dims[:-1], total[..., :-1, -1]),
            "observed_energy": xr.Variable(dims[:-2], total[..., -1, -1].real),
        }

    def _coefficient_units(self) -> dict[str, str]:
        """Return the data's ``units`` attribute, unless it is mixed, weighted or standardized."""
        quantities = self.snapshots.quantities
        units = {str(each.variable.attrs.get("units", "")) for each in quantities}
        altered = self.attrs["standardize"] or any(each.weight is not None for each in quantities)
        return {} if altered or len(units) > 1 or "" in units else _safe_units(units.pop())

    def _spatial_variables(self, a: np.ndarray) -> tuple[dict[Hashable, xr.Variable], list[Any]]:
        """Return φ = Q a, the mean and the weights of each variable, for ``a`` (K, T).

        Also return the list that ``_observed_variables`` takes.
        """
        variables: dict[Hashable, xr.Variable] = {}
        all_observed = []
        for quantity, phi_and_mean, scale in zip(
            self.snapshots.quantities, self.phi_makers, self.reading.scales, strict=True
        ):
            stacked, observed = phi_and_mean(a / scale)
            phi, is_complex = stacked[:-1], quantity.field.data.dtype.kind == "c"
            mean = stacked[-1] if is_complex else stacked[-1].real
            suffix = schema.suffix_of(quantity.name, self.snapshots.is_array)
            space = quantity.space
            if quantity.is_lazy:
                phi, mean = rechunk_for_writing(phi), storable.regular(mean)
            else:
                phi, mean, observed = dask.compute(phi, mean, observed)
            if observed is not None:
                sizes = np.r_[np.ones(len(a)), 1 / scale]
                all_observed.append(observed * np.outer(sizes, sizes))
            attrs = {
                "long_name": f"spatial mode of {quantity.field.name}",
                "source_dims": json.dumps(list(map(str, quantity.variable.dims))),
            }
            variables[f"phi{suffix}"] = xr.Variable(("mode", *space), phi, attrs)
            variables[f"time_mean{suffix}"] = xr.Variable(
                space, mean, inherited_attributes(quantity)
            )
            if quantity.weight is not None:
                weight = quantity.weight.astype(float).clip(min=0)
                variables[f"spatial_weight{suffix}"] = storable.variable(
                    xr.Variable(weight.dims, weight.data)
                )
        return variables, all_observed


def _safe_units(units: str) -> dict[str, str]:
    """Return a ``units`` attribute, or none if readers would then decode the values as dates."""
    return {} if " since " in units else {"units": units}


def inherited_attributes(quantity: Quantity) -> dict[str, Any]:
    """Return those attributes of an input variable that also hold for its mean and other maps."""
    attrs = storable.attributes(quantity.variable.attrs)
    return {name: value for name, value in attrs.items() if name not in _INPUT_ONLY_ATTRS}


def rechunk_for_writing(phi: da.Array) -> Any:
    """Return φ (K, ...) in equal chunks that are small enough to compress beside a whole tile."""
    if not len(phi):  # Zarr has no chunks of size zero
        return np.empty(phi.shape, phi.dtype)
    phi = storable.regular(phi)
    per_mode = phi.itemsize * int(np.prod(phi.chunksize[1:]))
    return phi.rechunk({0: max(1, chunk_bytes() // 8 // per_mode)})


def _coefficients(modes: Modes, sampling: Sampling, time: TimeAxis) -> np.ndarray:
    """Return the coefficients (K, T) without time weights, and their estimates at lost frames."""
    seen = unweighted(modes.c, sampling)
    if sampling.weights.all():
        return seen
    estimates = without_padding(sampling.values(modes.c_hat), sampling, time)
    return np.where(sampling.sqrt_weights > 0, seen, estimates)

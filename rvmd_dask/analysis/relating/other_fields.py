"""Aligning another field in time with a result, and labelling the maps that are made from it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from rvmd_dask.analysis.other_snapshots import require_same_clock
from rvmd_dask.analysis.resampling import time_name_in
from rvmd_dask.common.errors import warn
from rvmd_dask.common.keywords import ReadOptions
from rvmd_dask.engine import resources
from rvmd_dask.engine.field import Field
from rvmd_dask.inputs.incomplete.holes import with_holes_missing
from rvmd_dask.inputs.selection import BOOKKEEPING, BOUNDS
from rvmd_dask.inputs.snapshots import Quantity, Snapshots, build_snapshots
from rvmd_dask.inputs.space.weights import require_aligned
from rvmd_dask.inputs.time.time_axis import elapsed_since
from rvmd_dask.inputs.time.time_order import label
from rvmd_dask.results import schema, storable
from rvmd_dask.results.assemble import rechunk_for_writing
from rvmd_dask.results.result import Result, with_labels

_TIME_TOLERANCE = 0.01  # of the shorter step: what rounding may do to a time
_MEMORY_DIVISOR = 8  # maps are loaded if they take at most the memory over this


@dataclass(frozen=True)
class OtherFields:
    """The variables of ``other``, cut to the ``span`` of their snapshots that is needed.

    Snapshot ``ours[i]`` of the result is snapshot ``theirs[i]`` of that span.
    """

    snapshots: Snapshots
    span: slice
    ours: np.ndarray
    theirs: np.ndarray

    def field_of(self, quantity: Quantity) -> Field:
        """Return one variable for the engine, cut to the span and without spatial weights."""
        return replace(quantity.field, data=quantity.field.data[self.span], weights=None)

    def aligned(self, rows: np.ndarray) -> np.ndarray:
        """Move ``rows`` (..., T) from the result's times to the span's, with zeros elsewhere."""
        moved = np.zeros((*rows.shape[:-1], self.span.stop - self.span.start), rows.dtype)
        moved[..., self.theirs] = rows[..., self.ours]
        return moved

    def suffix_of(self, quantity: Quantity) -> str:
        return schema.suffix_of(quantity.name, self.snapshots.is_array)

    def labelled(self, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
        """Return the maps with the coordinates of ``other``, computed if they fit in memory."""
        maps = xr.Dataset(variables)
        # Dask joins the chunks on one worker, so they must fit there as well as here.
        memory = min(resources.process_memory(), resources.resources().worker_memory)
        if maps.nbytes <= memory // _MEMORY_DIVISOR:
            maps = maps.compute()
        else:
            maps = maps.copy(
                data={name: rechunk_for_writing(each.data) for name, each in maps.items()}
            )
        snapshots = self.snapshots
        coords = {name: storable.variable(each) for name, each in snapshots.coords.items()}
        return with_labels(maps.variables, coords, snapshots.mesh, snapshots.multiindexes)

    def refuse_clashes(self, needed: set[str]) -> None:
        """Raise if a dimension or coordinate of ``other`` has one of the ``needed`` names."""
        dims = {dim for each in self.snapshots.quantities for dim in each.space}
        schema.refuse_names(needed & {*dims, *self.snapshots.coords}, "other")


def other_fields(result: Result, other: xr.DataArray | xr.Dataset) -> OtherFields:
    """Match the times of ``other`` with the result's. Nothing is interpolated."""
    if not isinstance(other, xr.DataArray | xr.Dataset):
        raise ValueError(f"other must be a DataArray or a Dataset, not {type(other).__name__}.")
    runs = result.time.run_dim
    if runs is not None and runs not in other.dims:
        raise ValueError(
            f"The modes have runs along {runs!r}, and other has none. Select one run of the modes, "
            f"or repeat other for all: other.expand_dims({{{runs!r}: modes[{runs!r}].values}})."
        )
    # Each variable is analysed on its own. Standardising allows their units to differ.
    options = ReadOptions(dim=time_name_in(other, result), runs=runs, standardize=True)
    snapshots = _with_all_series(other, options)
    if runs is not None:
        remedy = f"other.sel({{{runs!r}: modes[{runs!r}]}})"
        require_aligned(
            result.dataset[runs], other[runs], "The runs of other and the modes", remedy
        )
    if client := resources.active_client():
        resources.check_installation(client)
    ours, theirs = _common_times(result, snapshots)
    snapshots, messages = with_holes_missing(snapshots)
    for message in messages:
        warn(message)
    lengths = len(result.time.positions), len(snapshots.time.positions)
    if len(ours) < max(lengths):
        warn(
            f"Only the {len(ours)} times that both have are used: the modes have {lengths[0]}, "
            f"and other has {lengths[1]}."
        )
    ours, theirs = (
        (length * np.arange(result.time.runs)[:, None] + each).ravel()
        for length, each in zip(lengths, (ours, theirs), strict=True)
    )
    span = slice(int(theirs[0]), int(theirs[-1]) + 1)
    return OtherFields(snapshots, span, ours, theirs - span.start)


def _with_all_series(other: xr.DataArray | xr.Dataset, options: ReadOptions) -> Snapshots:
    """Interpret ``other``, and warn of each variable over time that gets no maps.

    A series that looks like bookkeeping is kept, since it cannot disturb the other variables here.
    """
    snapshots = build_snapshots(other, options)
    reasons = snapshots.selection.passed_over
    if series := [name for name, reason in reasons.items() if reason == BOOKKEEPING]:
        assert isinstance(other, xr.Dataset)
        provenance, other = snapshots.provenance, other.copy()
        replace(provenance, named=[*provenance.named, *series]).attach(other)
        snapshots = build_snapshots(other, options)
    for name, reason in snapshots.selection.passed_over.items():
        if reason != BOUNDS:
            warn(f"{name!r} is left out ({reason}). To include it, pass it alone.")
    return snapshots


def _common_times(result: Result, other: Snapshots) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions, in a run of each, of the times that both have."""
    length, name = len(other.time.positions), other.time.coordinate
    if name is None or result.time.coordinate is None:
        if length != len(result.time.positions):
            raise ValueError(
                f"The modes have {len(result.time.positions)} snapshots and other has {length}, "
                f"and {'other has' if name is None else 'the modes have'} no times to match them "
                "by. Give both their times with assign_coords, or select the same snapshots."
            )
        return np.arange(length), np.arange(length)
    times = result.dataset[result.time_name]
    other_times = xr.DataArray(other.coords[name].to_base_variable())
    require_same_clock(times, other_times, "other")
    a, b = (elapsed_since(times.values[0], each.values) for each in (times, other_times))
    if a[-1] <= 0:  # the times are ages, which count down
        a, b = -a, -b
    tolerance = _TIME_TOLERANCE * min(np.median(np.diff(a)), abs(np.median(np.diff(b))))
    nearest = np.searchsorted((b[1:] + b[:-1]) / 2, a)
    ours = np.flatnonzero(abs(b[nearest] - a) <= tolerance)
    if len(ours) < 2:
        ends = [" to ".join(map(label, each.values[[0, -1]])) for each in (times, other_times)]
        raise ValueError(
            f"The times do not overlap: the modes have {ends[0]}, and other has {ends[1]}, with "
            f"{len(ours)} in common. If they differ only in their labels, give other those of the "
            "modes with assign_coords. Otherwise use interp or resample to bring it to their times."
        )
    return ours, nearest[ours]

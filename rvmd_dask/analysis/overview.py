"""A result in words and rows, for the terminal and the report."""

import json

import numpy as np

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.results.result import Result

_SMALLEST_P = 1e-6  # no model of the background is true enough to say more


def rows(result: Result) -> list[list[str]]:
    """The table of modes, headings first."""
    frequencies = f"frequency ({result.frequency_units})"
    table = [["mode", frequencies, "period", "energy", "share", "pair"]]
    pair = {row: result.name_of(each) for each in groups(result) for row in each if each[1:]}
    columns = result.labels, result.frequency, result.rows("energy"), result.rows("energy_ratio")
    for row, (mode, frequency, energy, share) in enumerate(zip(*columns, strict=True)):
        period = f"{1 / frequency:.4g}" if frequency else "-"
        numbers = [f"{frequency:.5g}", period, f"{energy:.4g}", f"{share:.2%}"]
        table.append([str(mode), *numbers, pair.get(row, "-")])
    return table


def oscillation_rows(result: Result) -> list[list[str]]:
    """The table of what to believe, headings first."""

    def cell(value: float, style: str) -> str:
        return "-" if np.isnan(value) else format(value, style)

    found = oscillations.table(result).assign(oscillations.beliefs(result))
    table = [["modes", "kind", "frequency", "error", "bandwidth", "linewidth", "p-value"]]
    for index, members in enumerate(groups(result)):
        own = {name: found[name].values[index] for name in found}
        p_value = (
            f"<{_SMALLEST_P:g}" if own["p_value"] < _SMALLEST_P else cell(own["p_value"], ".2g")
        )
        widths = [cell(own[name], ".3g") for name in ("bandwidth", "linewidth")]
        place = [f"{own['frequency']:.5g}", cell(own["frequency_error"], ".1e")]
        table.append([result.name_of(members), own["kind"], *place, *widths, p_value])
    return table


def headline(result: Result) -> str:
    attrs = result.attrs
    names = ", ".join(name or "the data" for name in json.loads(attrs["variables"]))
    captured = f"The modes of {names} capture {attrs['energy_captured']:.1%} of the energy."
    if attrs["decomposition"] == "pod":
        return captured
    state = "converged" if attrs["converged"] else "not converged"
    if len(unsettled := np.ravel(attrs.get("unsettled_modes", []))):
        state += f" (but for {len(unsettled)} that only fit the background)"
    choice = f"{attrs['mode_choice']} " if "mode_choice" in attrs else ""
    filters = f"Alpha {result.alpha:.6g} (bandwidth {result.bandwidth[0]:.3g})"
    if result.has_own_filters:
        filters = "A bandwidth for each oscillation"
    is_said = any(attrs.get("left_over", "") in each for each in result.warnings)
    left = f" {attrs['left_over']}" if "left_over" in attrs and not is_said else ""
    return f"{choice}{captured} {filters}, {state} after {attrs['sweeps']} sweeps.{left}"

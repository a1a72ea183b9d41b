"""Tables and captions that describe a result, for the terminal, the figures and the report."""

import json

import numpy as np

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.analysis.hilbert import oscillates
from rvmd_dask.analysis.periods import TimeUnits
from rvmd_dask.results.result import Result

_MIN_P_VALUE = 1e-6  # no model of the background is true enough to say more
_MIN_DIRECTION = 0.5  # reached when three quarters of the energy has one sense of rotation
_KIND_SUFFIXES = {
    "line": ": a line",
    "band": ": a band",
    "broad": ": a dominant pattern, and no peak",
    "background": ": not significant",
}


def mode_rows(result: Result) -> list[list[str]]:
    """Return the table of the modes as rows of text, with the headings first."""
    table = [["mode", f"frequency ({result.frequency_units})", "period", "energy", "share", "pair"]]
    pair = {row: result.name_of(each) for each in groups(result) if len(each) > 1 for row in each}
    columns = result.labels, result.frequency, result.rows("energy"), result.shares
    units, errors = TimeUnits.of(result.dataset), result.values_by_role("frequency_error")
    for row, (mode, frequency, energy, share) in enumerate(zip(*columns, strict=True)):
        period = units.format_period(frequency, errors[row]) if oscillates(result)[row] else "-"
        numbers = [f"{frequency:.5g}", period, f"{energy:.4g}", f"{share:.2%}"]
        table.append([str(mode), *numbers, pair.get(row, "-")])
    return table


def oscillation_rows(result: Result) -> list[list[str]]:
    """Return the table of the oscillations' classification as rows of text, headings first."""

    def cell(value: float, style: str) -> str:
        return "-" if np.isnan(value) else format(value, style)

    found = oscillations.energy_table(result).assign(oscillations.properties(result))
    is_complex = np.iscomplexobj(result.coefficient)
    table = [
        [
            "oscillation",
            "modes",
            "kind",
            "frequency",
            "error",
            "bandwidth",
            "linewidth",
            "p-value",
            "share",
        ]
    ]
    if is_complex:
        table[0].append("direction")
    for index, members in enumerate(groups(result)):
        values = {name: found[name].values[index] for name in found}
        p_value = values["p_value"]
        row = [
            str(index + 1),
            result.name_of(members),
            values["kind"],
            f"{values['frequency']:.5g}",
            cell(values["frequency_error"], ".1e"),
            cell(values["bandwidth"], ".3g"),
            cell(values["linewidth"], ".3g"),
            f"<{_MIN_P_VALUE:g}" if p_value < _MIN_P_VALUE else cell(p_value, ".2g"),
            f"{values['share']:.2%}",
        ]
        if is_complex:
            row.append(f"{values['direction']:+.2f}")
        table.append(row)
    return table


def percent(share: float) -> str:
    """Format a share as a percentage, with two significant digits below 10%."""
    return f"{share:.0%}" if share >= 0.0995 else f"{100 * share:.2g}%"


def describe_mode(result: Result, row: int) -> str:
    """Return a caption such as "mode 2, 45 ± 2 days, 31%"."""
    kind = result.kinds[row]
    words = _describe_frequency(result, [row], kind, result.values_by_role("frequency_error")[row])
    return f"mode {result.labels[row]}, {words}, {percent(result.shares[row])}"


def describe_oscillation(result: Result, index: int, is_brief: bool = False) -> str:
    """Return a caption such as "modes 1+2, 45 ± 2 days, 62% of the energy: a line (p = 0.002)".

    A brief caption ends at the percentage.
    """
    members = groups(result)[index]
    values = {name: each.values[index] for name, each in oscillations.properties(result).items()}
    name = f"{'modes' if len(members) > 1 else 'mode'} {result.name_of(members)}"
    words = _describe_frequency(result, members, values["kind"], values["frequency_error"])
    text = f"{name}, {words}, {percent(oscillations.energy_table(result)['share'].values[index])}"
    if is_brief:
        return text
    kind = _KIND_SUFFIXES.get(values["kind"], "")
    if values["kind"] != "background" and not np.isnan(p_value := values["p_value"]):
        kind += f" (p < {_MIN_P_VALUE:g})" if p_value < _MIN_P_VALUE else f" (p = {p_value:.1g})"
    return f"{text} of the energy{kind}"


def _describe_frequency(result: Result, rows: list[int], kind: str, error: float) -> str:
    """Describe the frequency of those modes and, for complex data, their sense of rotation."""
    if kind == "trend":
        return "trend"
    if not oscillates(result)[rows].any():
        return "under one cycle"
    text = TimeUnits.of(result.dataset).describe(result.frequency[rows].mean(), error)
    if kind == "broad":
        text = f"around {text}"
    if not np.iscomplexobj(result.coefficient):
        return text
    direction = oscillations.direction(result, rows)
    if abs(direction) < _MIN_DIRECTION:
        return f"{text}, ±f"
    return f"{text}, +f ↺" if direction > 0 else f"{text}, −f ↻"


def headline(result: Result) -> str:
    """Return a paragraph on the choice of modes, their energy, the filters and convergence."""
    attrs = result.attrs
    names = ", ".join(name or "the data" for name in json.loads(attrs["variables"]))
    captured = f"The modes of {names} capture {attrs['energy_captured']:.1%} of the energy."
    if attrs["decomposition"] == "pod" or "converged" not in attrs:  # joined results may lack it
        return captured
    state = "converged" if attrs["converged"] else "not converged"
    if unsettled := int(result.values_by_role("is_unsettled", 0).sum()):
        state += f" (but for {unsettled} faint or spare ones)"
    choice = f"{attrs['mode_choice']} " if "mode_choice" in attrs else ""
    filters = f"Alpha {result.alpha:.6g} (bandwidth {result.bandwidth[0]:.3g})"
    if result.has_own_filters:
        filters = "A bandwidth for each oscillation"
    is_in_warnings = any(attrs.get("left_over", "") in each for each in result.warnings)
    left = f" {attrs['left_over']}" if "left_over" in attrs and not is_in_warnings else ""
    return f"{choice}{captured} {filters}, {state} after {attrs['sweeps']} sweeps.{left}"

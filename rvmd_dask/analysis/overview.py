"""A result in words and rows, for the terminal and the report."""

import json

import numpy as np

from rvmd_dask.analysis.correlation import groups
from rvmd_dask.results.result import Result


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
    return (
        f"{choice}{captured} Alpha {result.alpha:.6g} (bandwidth {result.bandwidth:.3g}), "
        f"{state} after {attrs['sweeps']} sweeps."
    )

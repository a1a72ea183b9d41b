"""A result in words and rows, for the terminal and the report."""

import json

from rvmd_dask.labelled.result import Result


def rows(result: Result) -> list[list[str]]:
    """The table of modes, headings first."""
    table = [["mode", f"frequency ({result.frequency_units})", "period", "energy", "share"]]
    columns = result.labels, result.frequency, result.rows("energy"), result.rows("energy_ratio")
    for mode, frequency, energy, share in zip(*columns, strict=True):
        period = f"{1 / frequency:.4g}" if frequency else "-"
        table.append([str(mode), f"{frequency:.5g}", period, f"{energy:.4g}", f"{share:.2%}"])
    return table


def headline(result: Result) -> str:
    attrs = result.attrs
    names = ", ".join(name or "the data" for name in json.loads(attrs["variables"]))
    captured = f"The modes of {names} capture {attrs['energy_captured']:.1%} of the energy."
    if attrs["decomposition"] == "pod":
        return captured
    state = "converged" if attrs["converged"] else "not converged"
    return (
        f"{captured} Alpha {result.alpha:.6g} (bandwidth {result.bandwidth:.3g}), "
        f"{state} after {attrs['sweeps']} sweeps."
    )

"""The tables that the commands print."""

import itertools
import json

import numpy as np
import xarray as xr

from rvmd_dask.analysis import overview
from rvmd_dask.inputs.description import join_truncated
from rvmd_dask.inputs.time.time_order import label
from rvmd_dask.results.result import Result, found_nothing

_FORECAST_MODES, _FORECAST_LEADS = 4, 12  # that fit on a screen


def _format_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def format_modes(modes: xr.Dataset) -> str:
    if found_nothing(modes):
        return "No modes."
    result = Result(modes)
    tables = map(_format_table, (overview.mode_rows(result), overview.oscillation_rows(result)))
    return "\n\n".join([*tables, overview.headline(result)])


def format_forecast(result: Result, ahead: xr.Dataset) -> str:
    """Return a table of the strongest modes' forecasts, at a few leads and for the first run."""
    future, steps = Result(ahead), ahead.sizes[result.dim]
    rows = np.sort(np.argsort(-result.shares, kind="stable")[:_FORECAST_MODES])
    c, error, skill = (
        future.rows(name).reshape(len(result.labels), -1)
        for name in ("coefficient", future.roles["coefficient_error"], future.roles["skill"])
    )
    times = ahead[result.time_name].values if result.time.coordinate else [""] * steps
    table = [["lead", str(result.time.coordinate or "")]]
    table[0] += [each for row in rows for each in (f"mode {result.labels[row]}", "skill")]
    for step in np.unique(np.geomspace(1, steps, _FORECAST_LEADS).round().astype(int)) - 1:
        time = f"{times[step]:.10g}" if isinstance(times[step], float) else label(times[step])
        table.append([str(step + 1), time])
        for row in rows:
            table[-1] += [f"{c[row, step]:.3g} ± {error[row, step]:.2g}", f"{skill[row, step]:.2f}"]
    return _format_table(table)


def format_skipped_variables(result: xr.Dataset) -> str:
    """Return a line that lists the variables that were not decomposed, or "" if there are none."""
    reasons = json.loads(result.attrs.get("passed_over", "{}"))
    text = join_truncated([f"{name} ({reason})" for name, reason in reasons.items()])
    return f"Passed over: {text}. To decompose one, name it with --var.\n" if text else ""


def format_scan(scan: xr.Dataset) -> str:
    rows = [["alpha", "bandwidth", "modes", "objective", "captured", "converged"]]
    frequencies = [f"frequencies ({scan['frequency'].attrs['units']})"]
    for alpha, count in itertools.product(scan["alpha"].values, scan["n_modes"].values):
        run = scan.sel(alpha=alpha, n_modes=count)
        rows.append(
            [
                f"{alpha:.6g}",
                f"{run['bandwidth'].item():.3g}",
                str(count),
                f"{run['objective'].item():.5f}",
                f"{run['energy_captured'].item():.1%}",
                "yes" if run["converged"] else "no",
            ]
        )
        frequencies.append(" ".join(f"{value:.3g}" for value in run["frequency"].values[:count]))
    return "\n".join(
        map("  ".join, zip(_format_table(rows).splitlines(), frequencies, strict=True))
    )

"""One self-contained HTML page about a result."""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from rvmd_dask.analysis import correlation, overview
from rvmd_dask.analysis.dynamics.coupling import LEAST_LOCKING, coupling
from rvmd_dask.common.locations import without_secrets
from rvmd_dask.plot import canvas, frequency, spatial, summary_figure, temporal
from rvmd_dask.plot.frequency_axis import FrequencyAxis
from rvmd_dask.plot.maps.views import View, ViewOptions, views_of
from rvmd_dask.results import schema
from rvmd_dask.results.result import Result, found_nothing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DESCRIPTION = "input_description"
_SHOWN_ELSEWHERE = ("warnings", _DESCRIPTION)
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>RVMD report</title><style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #d8dde4 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .9rem; text-align: right; overflow-wrap: anywhere }
.text th, .text td { text-align: left }
.text td:first-child { min-width: 14em }
tr:nth-child(even) { background: #f3f5f8 }
img { max-width: 100%; height: auto }
.warning { background: #fff4e0; border-left: 4px solid #d98200; padding: .5rem 1rem }
</style></head><body>"""


def html_report(modes: xr.Dataset, choice: ViewOptions | None = None) -> str:
    """Return the report as HTML. This switches Matplotlib to the backend Agg."""
    canvas.pyplot().switch_backend("agg")
    if found_nothing(modes):
        blocks = _blocks_without_modes(modes)
    else:
        blocks = _blocks_with_modes(modes, choice or ViewOptions())
    return "\n".join([_HEAD, "<h1>RVMD report</h1>", *blocks, "</body></html>\n"])


def _blocks_without_modes(modes: xr.Dataset) -> list[str]:
    """Return the HTML for data in which no mode stands out."""
    spectrum = frequency.psd_of_data(modes, FrequencyAxis.of(modes), None).get_figure(root=True)
    return [
        f'<p class="warning">{_text(modes.attrs["mode_choice"])}</p>',
        _image(spectrum, "Spectrum of the data"),
        *_input_blocks(modes),
    ]


def _input_blocks(modes: xr.Dataset) -> list[str]:
    """Return the HTML that describes the input, if the result has a description."""
    topics = json.loads(modes.attrs.get(_DESCRIPTION, "{}"))
    return ["<h2>What was read</h2>", _table([(), *topics.items()], "text")] if topics else []


def _blocks_with_modes(modes: xr.Dataset, choice: ViewOptions) -> list[str]:
    # Load the small variables in one computation, since every figure needs them.
    names = [name for name in (*schema.PER_MODE, *schema.PER_RUN) if name in modes]
    small = modes[names + [name for name in modes if schema.ROLE in modes[name].attrs]].compute()
    result = Result(modes.assign(small))
    views = views_of(result, choice)
    blocks = [_image(summary_figure.summary(result, views), "The strongest oscillations")]
    blocks += [f"<p>{_text(overview.headline(result))}</p>"]
    blocks += [f'<p class="warning">{_text(message)}</p>' for message in result.warnings]
    blocks += [*_input_blocks(modes), "<h2>Modes</h2>", _table(overview.mode_rows(result))]
    blocks += ["<p>Shares are of the data's energy.</p>"]
    if modes.attrs["decomposition"] == "rvmd":
        blocks += ["<h2>What to believe</h2>", _table(overview.oscillation_rows(result))]
    pairs = correlation.pairs(result)
    if pairs.sizes["pair"]:
        columns = (
            pairs[name].values for name in ("modes", "frequency", "correlation", "phase_lag")
        )
        rows = [
            (f"{i} and {k}", f"{f:.5g}", f"{r:.3f}", f"{lag:.2f}")
            for (i, k), f, r, lag in zip(*columns, strict=True)
        ]
        headings = ("modes", "frequency", "correlation", "lag (cycles)")
        blocks += ["<h2>Pairs</h2>", _table([headings, *rows])]
    blocks += _coupling_blocks(result)
    for title, drawn in _figures(result, views):
        blocks += [f"<h2>{title}</h2>", _image(drawn.get_figure(root=True), title)]
    settings = [
        (name, value) for name, value in modes.attrs.items() if name not in _SHOWN_ELSEWHERE
    ]
    settings += [
        (f"{part.name or 'data'}: {name}", value)
        for part in result.parts
        for name, value in part.mean.attrs.items()
    ]
    blocks += ["<h2>Settings and attributes</h2>", _table([("name", "value"), *settings], "text")]
    return blocks


def _coupling_blocks(result: Result) -> list[str]:
    """Return the HTML that names the harmonics and triads whose phases keep together."""
    found, members = coupling(result), correlation.groups(result)
    found = found.isel(relation=found["locking"].values > LEAST_LOCKING).to_dataframe()
    if found.empty:
        return []
    rows = [
        (
            each["oscillation"],
            result.name_of(members[each["oscillation"] - 1]),
            each["name"],
            f"{each['locking']:.2f}",
            "-" if np.isnan(each["p_value"]) else f"{each['p_value']:.1g}",
            each["verdict"],
        )
        for each in found.to_dict("records")
    ]
    headings = "oscillation", "modes", "lies at", "phase locking", "p-value", "coupling"
    return ["<h2>Harmonics and triads</h2>", _table([headings, *rows])]


def _figures(result: Result, views: list[View]) -> Iterator[tuple[str, Axes | Figure]]:
    """Draw the figures that follow the tables, one at a time, and yield each with its title."""
    if extended := [view for view in views if view.has_extent]:
        yield "All oscillations", spatial.amplitudes_and_phases(result, extended)
    if "tested_psd" in result.roles:
        yield "Each oscillation on its background", frequency.close_ups(result)
    yield "Coefficients and envelopes", temporal.coefficients(result)
    figure, axis = canvas.figure(13, 3.6, layout="none"), FrequencyAxis.of(result)
    figure.subplots_adjust(left=0.06, right=0.98, bottom=0.15, top=0.96, wspace=0.27)
    drawers = frequency.psd, frequency.energy, frequency.hilbert_spectrum
    for draw, ax in zip(drawers, figure.subplots(1, 3), strict=True):
        draw(result, axis, ax)
    yield "Spectrum, shares and instantaneous frequencies", figure
    if len(result.labels) > 1:
        yield "Correlation between modes", temporal.correlation_matrices(result)
        yield "Phase portrait", temporal.phase_portrait(result, None, None)
    if result.dataset.sizes["sweep"]:
        yield "Convergence", frequency.convergence(result, None)


def _text(value: object) -> str:
    """Return a value as HTML text, without the credentials of any URL in it."""
    return escape(without_secrets(str(value)))


def _table(rows: Sequence[Iterable[object]], kind: str = "numbers") -> str:
    """Return an HTML table of the CSS class ``kind``. The first row holds the headings."""

    def line(cells: Iterable[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"

    lines = [line(rows[0], "th"), *(line(row, "td") for row in rows[1:])]
    return "\n".join([f'<table class="{kind}">', *lines, "</table>"])


def _thin_lines(figure: Figure) -> None:
    """Reduce each long curve on a linear axis to its lowest and highest point in each pixel."""
    for line in (line for ax in figure.axes if ax.get_xscale() == "linear" for line in ax.lines):
        x, y = line.get_xydata().T  # type: ignore[union-attr]
        size = int(len(x) / (2 * figure.bbox.width))
        if size > 2 and np.isfinite(y).all() and (np.diff(x) > 0).all():
            starts = np.arange(0, len(x), size)
            groups = np.pad(y, (0, -len(y) % size), "edge").reshape(-1, size)
            extremes = starts + np.array([groups.argmin(axis=1), groups.argmax(axis=1)])
            kept = np.unique(np.r_[0, extremes.ravel(), len(x) - 1])
            line.set_data(x[kept], y[kept])


def _image(figure: Figure | None, title: str) -> str:
    """Close the figure, and return it as an HTML image with an embedded PNG."""
    assert figure is not None
    buffer = io.BytesIO()
    figure.set_dpi(110)
    _thin_lines(figure)
    # savefig would draw it twice. Stronger compression takes a fifth of the report's time.
    options = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 1}}
    figure.canvas.print_png(buffer, **options)  # type: ignore[attr-defined]
    canvas.pyplot().close(figure)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{title}" src="data:image/png;base64,{encoded}">'

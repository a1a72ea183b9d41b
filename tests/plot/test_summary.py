"""What a person reads off the figures."""

import matplotlib.dates
import numpy as np
import pytest
import xarray as xr

from benchmarks.mixed_fields import red
from rvmd_dask.analysis import spectra
from rvmd_dask.plot.frequency import close_ups
from rvmd_dask.plot.report import html_report
from rvmd_dask.results.result import Result
from tests.plot.test_plots import panels
from tests.support import two_tones, unwarned, wake, waves


def titles(figure):
    return [ax.get_title("left") for ax in panels(figure)]


def texts(figure):
    return [text.get_text() for text in figure.texts]


@pytest.fixture(scope="module")
def tides():
    """A strong standing wave of 30 days, and a weak one of 12.42 h that travels."""
    hours, x = np.arange(2400)[:, None, None], np.linspace(0, 1, 8)
    values = -3 * np.cos(2 * np.pi * hours / 720) * (x + x[:3, None] - 0.2)
    values += np.cos(2 * np.pi * (hours / 12.42 - x))
    values += 0.05 * np.random.default_rng(0).normal(size=values.shape)
    times = xr.date_range("2020", periods=2400, freq="h")
    data = xr.DataArray(values, {"time": times}, ("time", "y", "x"), "h", {"units": "m"})
    return data.rvmd.decompose()


def test_one_picture_per_oscillation_in_the_datas_units(tides):
    figure = tides.rvmd.plot.summary()
    first, second = texts(figure)
    assert first.startswith("Mode 1, 30.0") and " days, 7" in first
    assert second.startswith("Modes 2+3, 12.420 ± 0.001 h, 2")
    assert titles(figure)[:1] + titles(figure)[3:5] == [
        "h (m)",
        "amplitude of h (m)",
        "phase (cycles)",
    ]
    pattern, series, _, amplitude, *_ = figure.axes
    product = np.multiply.outer(series.lines[0].get_ydata(), pattern.collections[0].get_array())
    np.testing.assert_allclose(product, tides.sel(mode=[1]).rvmd.reconstruct(), atol=1e-9)
    np.testing.assert_allclose(amplitude.collections[0].get_array(), 1, atol=0.03)
    assert pattern.collections[0].colorbar and amplitude.collections[0].colorbar
    np.testing.assert_array_equal(series.lines[0].get_xdata(), tides.time)


def test_the_strongest_come_first_and_a_note_counts_the_rest(wake_modes):
    *headings, note = texts(wake_modes.rvmd.plot.summary())
    found = wake_modes.rvmd.oscillations().sortby("share", ascending=False)
    firsts = [int(heading.split()[1].strip(",").split("+")[0]) for heading in headings]
    assert firsts == found.modes.values[:5, 0].tolist()
    assert note.startswith(f"Left out: {found.sizes['oscillation'] - 5} weaker")


def test_a_line_stands_over_the_true_background():
    rng, memory = np.random.default_rng(1), 0.7
    series = red(rng, memory, (1, 4000))[0] + 0.5 * np.cos(2 * np.pi * 0.2 * np.arange(4000))
    modes = xr.DataArray(series, {"time": np.arange(4000) / 10}).rvmd.decompose()
    ax = modes.sel(mode=[modes.p_value.idxmin().item()]).rvmd.plot.summary().axes[-1]
    (frequency, drawn), turn = ax.lines[1].get_data(), 2 * np.pi / 10
    true = 0.2 * (1 - memory**2) / np.abs(1 - memory * np.exp(1j * turn * frequency)) ** 2
    assert np.median((drawn / true)[frequency > 0.5]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("boundary", [None, "periodic"])
def test_clustered_lines_are_each_shown_on_a_background_that_runs_through_the_data(boundary):
    hours, tones = np.arange(8760), {1 / 12.658: 20, 1 / 12.421: 100, 1 / 12: 30}
    level = sum(size * np.cos(2 * np.pi * f * hours + 1) for f, size in tones.items())
    level += np.random.default_rng(0).normal(size=8760)
    with unwarned():
        modes = xr.DataArray(level, {"time": hours}).rvmd.decompose(boundary=boundary)
    modes = modes.isel(mode=np.sort(modes.energy.argsort()[-3:]))
    area = modes.line_psd.sum() * modes.psd_frequency[1]
    assert area == pytest.approx(level.var(), rel=0.01)
    summary, report = modes.rvmd.plot.summary().axes[1::2], close_ups(Result(modes)).axes
    for ax, f in zip(summary + report, [*sorted(tones, key=tones.get)[::-1], *tones], strict=True):
        (places, data), (_, background) = (line.get_data() for line in ax.lines)
        assert np.mean(ax.get_xlim()) == pytest.approx(f, rel=1e-4) and ax.xaxis.get_visible()
        assert np.ptp(ax.get_xlim()) < 0.03 and data[abs(places - f) < 3e-4].max() > 1e5
        # White noise of unit variance has a one-sided PSD of 2.
        assert np.median(background) == pytest.approx(2, rel=0.35)
        assert 1 < np.median(data) < 2.6
    assert "Each oscillation on its background" in html_report(modes)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_single_series_has_no_map_and_is_the_right_way_up(sign):
    data = sign * two_tones()[:, 0, 0]
    modes = data.rvmd.decompose().sel(mode=[1])
    series, _ = modes.rvmd.plot.summary().axes
    for ax in (series, modes.rvmd.plot.coefficients().axes[0]):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), modes.rvmd.reconstruct(), atol=1e-9)


def test_a_standing_oscillation_has_one_sign_for_all_variables():
    data = xr.Dataset({"a": waves(), "b": -waves()})
    a, b = data.rvmd.decompose(1).rvmd.plot.oscillations().axes
    np.testing.assert_allclose(a.collections[0].get_array(), -b.collections[0].get_array())


def test_modes_that_span_decades_get_logarithmic_periods(tides):
    plot = tides.rvmd.plot
    for ax in (plot.psd(), plot.energy()):
        assert (ax.get_xlabel(), ax.get_xscale()) == ("period (days)", "log")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), 1 / tides.frequency)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), tides.energy / tides.snapshot_energy.sum())
    assert plot.hilbert().get_ylabel() == "period (days)"
    for ax in (plot.psd(axis="frequency", log=False), tides.sel(mode=[2, 3]).rvmd.plot.psd()):
        assert (ax.get_xlabel(), ax.get_xscale()) == ("frequency (cycles per day)", "linear")
    with pytest.raises(ValueError, match="axis must be.*'period'"):
        plot.psd(axis="wavelength")


@pytest.mark.parametrize(("calendar", "year"), [("noleap", 1850), ("360_day", 2990)])
def test_any_calendar_shows_dates(calendar, year):
    days = xr.date_range(f"{year}-01-01", periods=96, calendar=calendar, use_cftime=True)
    ax = waves().assign_coords(time=days).rvmd.decompose(1).rvmd.plot.coefficients().axes[0]
    drawn = matplotlib.dates.num2date(ax.lines[0].get_xydata()[:, 0])
    assert [(day.year, day.month) for day in drawn] == [(day.year, day.month) for day in days]
    assert "Mar" in [label.get_text() for label in ax.get_xticklabels()]


@pytest.mark.slow
def test_the_sense_of_rotation_is_shown():
    turn = np.exp(2j * np.pi * 0.1 * np.arange(120))[:, None]
    values = 2 * turn.conj() * [1, 2, 0, 0] + turn * [0, 0, 1, -1]
    values += 0.01 * np.random.default_rng(0).normal(size=values.shape)
    modes = xr.DataArray(values, dims=("time", "x")).rvmd.decompose()
    clockwise, other = texts(modes.rvmd.plot.summary())
    assert "−f ↻" in clockwise and "+f ↺" in other
    _, forward, backward = (line.get_ydata().max() for line in modes.rvmd.plot.psd().lines)
    assert backward / forward == pytest.approx(10, rel=0.05)
    assert "<td>-1.00</td>" in (page := html_report(modes))
    assert page.index("<img") < page.index("<table")


def test_the_summary_shows_the_variable_with_the_energy_and_each_profile_has_its_scale():
    t, p = np.arange(300)[:, None], np.linspace(100, 10, 10)
    u = 25 * np.cos(2 * np.pi * t / 28 - p / 25) + 5 * np.cos(2 * np.pi * t / 14 - p / 15)
    data = xr.Dataset(
        {
            "altitude": ("time", np.repeat([3.1, 2.2, 3.5], 100)),
            "u": (("time", "p"), u + np.random.default_rng(0).normal(size=u.shape)),
        },
        {"p": ("p", p, {"units": "hPa"})},
    )
    with unwarned():
        figure = data.rvmd.decompose(4).rvmd.plot.summary()
    strong, weak = (ax for ax in panels(figure) if ax.get_title("left") == "amplitude of u")
    assert strong.xaxis.get_visible() and weak.xaxis.get_visible()
    assert strong.get_xlim()[1] > 25 and 5 < weak.get_xlim()[1] < 6


def test_the_phase_of_a_descending_wave_is_drawn_as_one_curve():
    t, p = np.arange(300)[:, None], np.linspace(10, 100, 19)
    u = np.cos(2 * np.pi * (t / 28 - p / 60)) + 0.01 * np.random.default_rng(0).normal(
        size=(300, 19)
    )
    data = xr.DataArray(u, {"p": ("p", p, {"units": "hPa"})}, ("time", "p"))
    ax = data.rvmd.decompose(2).rvmd.plot.summary().axes[1]
    phase = ax.lines[-1].get_xdata()
    np.testing.assert_allclose(phase - phase[0], (p - p[0]) / 60, atol=0.01)
    assert ax.get_xlim()[0] < phase.min() and phase.max() < ax.get_xlim()[1]


@pytest.mark.parametrize("sense", [0, 1, -1])
def test_a_modulated_line_keeps_its_side_bands_in_the_spectrum(sense):
    t = np.arange(1000)
    carrier = np.exp(2j * np.pi * sense * 0.2003 * t) if sense else np.cos(2 * np.pi * 0.2003 * t)
    series = carrier * (1 + 0.6 * np.cos(2 * np.pi * 0.01 * t))
    modes = xr.DataArray(np.outer(series, [1, 2, 3]), dims=("time", "x")).rvmd.decompose(
        1, alpha=30
    )
    shown = spectra.line_psd(Result(modes), [0])
    shares = shown / shown.sum()
    # The side bands have 0.3² of the carrier's power each.
    assert shares.sel(frequency=slice(0.1995, 0.2011)).sum() == pytest.approx(1 / 1.18, abs=0.01)
    assert shares.sel(frequency=slice(0.205, 0.215)).sum() == pytest.approx(0.09 / 1.18, abs=0.01)
    assert shown.sum() == pytest.approx(modes.rvmd.psd().sum().item())


@pytest.mark.parametrize("is_dataset", [False, True])
def test_each_named_channel_has_its_amplitude_and_phase(is_dataset):
    names, sizes = [f"index {letter}" for letter in "abcdefghij"], np.arange(1, 11)
    values = sizes * np.cos(0.3 * np.arange(400)[:, None] - sizes / 4)
    data = xr.DataArray(values, {"channel": names}, ("time", "channel"))
    data = data.to_dataset("channel") if is_dataset else data
    amplitude, phase, *_ = data.rvmd.decompose().rvmd.plot.summary().axes
    assert [each.get_text() for each in phase.get_xticklabels()] == names
    np.testing.assert_allclose(amplitude.lines[-1].get_ydata(), sizes, rtol=0.01)
    turns = np.diff(np.unwrap(phase.lines[-1].get_ydata(), period=1))
    np.testing.assert_allclose(turns, 1 / (8 * np.pi), atol=0.003)


def test_a_forecast_is_drawn_after_its_past_or_alone(clean_modes):
    ahead = clean_modes.rvmd.forecast(20)
    for given, figure in [
        (40, clean_modes.rvmd.plot.forecast(ahead)),
        (40, clean_modes.rvmd.plot.forecast(20)),
        (0, ahead.rvmd.plot.forecast()),
    ]:
        past, future = figure.axes[0].lines
        assert len(past.get_xdata()) == given
        np.testing.assert_allclose(future.get_xydata().T, [ahead.time, ahead.coefficient[:, 0]])
    with pytest.raises(ValueError, match=r"what forecast\(\) returned"):
        clean_modes.rvmd.plot.forecast(clean_modes)


def test_the_report_names_the_harmonics():
    page = html_report(wake().v.rvmd.decompose())
    assert "<h2>Harmonics and triads</h2>" in page and "<td>2 × oscillation " in page

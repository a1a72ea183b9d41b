"""Any table is read as it was written, or refused; and what the content of tables shows."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.io.readers.text import tecplot
from tests.io.readers.text.test_point_tables import X, Y, u_at, written
from tests.support import unwarned

STYLES = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
        "number": st.sampled_from(["{!r}", "{:.6e}", "{:.3f}", "{:+.5G}", "{:.1f}"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "title": st.sampled_from(["", "Run 7 at 20 °C", "# made by a solver", "% 3 probes"]),
        "quoted": st.booleans(),
        "scale": st.sampled_from([1e-3, 1, 1e3, 1e6]),
        "seed": st.integers(0, 999),
    }
)


def saved(path, headings, values, style):
    """Returns the numbers that the text stands for."""
    delimiter, decimal = style["marks"]
    cells = [[style["number"].format(value) for value in row] for row in values.tolist()]
    rows = [delimiter.join(row).replace(".", decimal) for row in cells]
    names = [f'"{name}"' if style["quoted"] or delimiter in name else name for name in headings]
    lines = [*filter(None, [style["title"], delimiter.join(names)]), *rows, ""]
    path.write_bytes(style["newline"].join(lines).encode(style["encoding"]))
    return np.array(cells, float)


def opened_or_refused(path, **options):
    try:
        with unwarned():
            return open_snapshots(path, **options).compute()
    except ValueError as refusal:
        # The two possible ambiguities. The second is a title above a table without headings.
        assert re.search("decimals or thousands|Line 1 .* has 'Run'", str(refusal))
        return None


@settings(max_examples=120)
@given(STYLES, st.integers(1, 4), st.integers(3, 30), st.sampled_from(["time", "t (s)", None]))
def test_any_table_of_probes(tmp_path_factory, style, width, length, time_heading):
    values = style["scale"] * np.random.default_rng(style["seed"]).normal(size=(length, width))
    headings = [time_heading, *(f"probe {n}" for n in range(width))] if time_heading else []
    path = tmp_path_factory.mktemp("probes") / "a.txt"
    truth = saved(path, headings, np.c_[0.5 * np.arange(length), values], style)
    if (data := opened_or_refused(path)) is not None:
        np.testing.assert_array_equal(np.c_[data.time, data["data"]], truth)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    STYLES,
    st.sampled_from([("x", "y"), ("X [mm]", "Y [mm]"), ("x/D", "y/D"), ("across", "up"), ()]),
    st.booleans(),
    st.booleans(),
)
def test_any_tables_of_points(tmp_path_factory, style, axes, is_grid, axes_first):
    home, rng = tmp_path_factory.mktemp("points"), np.random.default_rng(style["seed"])
    x, order = X if is_grid else X + Y**2, [0, 1, 2] if axes_first else [2, 0, 1]
    truth = []
    for step in range(4):
        values = np.c_[x, Y, max(1, style["scale"]) * rng.normal(size=12)][:, order]
        headings = [[*axes, "p"][n] for n in order] if axes else []
        truth.append(saved(home / f"{step}.txt", headings, values, style)[:, np.argsort(order)])
    if (data := opened_or_refused(home / "*.txt")) is not None:
        (name,) = data.data_vars
        rows = data.to_dataframe().reset_index().sort_values(["time", "x", "y"])[["x", "y", name]]
        expected = np.concatenate([each[np.lexsort(each.T[1::-1])] for each in truth])
        # pandas' quick parser keeps 17 digits, and counts leading zeros among them.
        np.testing.assert_allclose(rows, expected, rtol=1e-15, atol=1e-16)


@pytest.mark.slow
def test_rows_of_over_131072_characters(tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 8000))
    table = pd.DataFrame(values, pd.Index([0, 0.5, 1, 1.5], name="time")).add_prefix("p")
    table.to_csv(tmp_path / "a.csv", quoting=2)
    table.to_csv(tmp_path / "b.csv", sep=";", decimal=",")
    for name in ("a.csv", "b.csv"):
        assert (tmp_path / name).stat().st_size > 4 * 131_072
        np.testing.assert_array_equal(open_snapshots(tmp_path / name)["data"], values)


WHEN = pd.date_range("2003-12-28", periods=150, freq="h")
LEVEL = np.sin(np.arange(150.0))


@pytest.mark.parametrize(
    "parts",
    ["year month day hour", "day month year hour", "month day year hour", "year day_of_year hour"],
)
def test_a_calendar_is_found_wherever_it_stands(tmp_path, parts):
    written(tmp_path / "a.txt", "", LEVEL, *(getattr(WHEN, part) for part in parts.split()))
    with pytest.warns(RVMDWarning, match="are taken as"):
        data = open_snapshots(tmp_path / "a.txt")
    np.testing.assert_array_equal(data.time, WHEN)
    np.testing.assert_allclose(data["data"], LEVEL[:, None], atol=1e-6)


def test_counters_and_codes_are_no_probes_unless_named(tmp_path):
    n = np.arange(150)
    columns = (
        n / 10,
        n + 7,
        WHEN.hour,
        n / 240,
        1 + (n % 7 == 0),
        LEVEL,
        (99 * LEVEL).round(),
        0 * n,
    )
    for name, rows in (("a", slice(3)), ("b", slice(3, None))):
        heading = "time record of_day days quality level counts wall"
        written(tmp_path / f"{name}.txt", heading, *(each[rows] for each in columns))
    with pytest.warns(RVMDWarning, match="'record', 'of_day', 'days', 'quality'"):
        data = open_snapshots(tmp_path / "*.txt")
    assert data.probe.values.tolist() == ["level", "counts", "wall"]
    assert list(open_snapshots(tmp_path / "*.txt", var=["quality"])) == ["quality"]


def test_ages_in_a_table_run_backwards(tmp_path):
    written(tmp_path / "a.csv", "Age (ka BP),d18O", np.arange(150), LEVEL, delimiter=",")
    modes = open_snapshots(tmp_path / "a.csv").rvmd.decompose(1, time_unit="year")
    assert (modes.time[0], modes.time_step) == (149, 1000)


def test_a_day_to_a_file_is_no_snapshot_though_its_hours_repeat(tmp_path):
    for day in range(6):
        rows = slice(24 * day, 24 * day + 24)
        parts = [getattr(WHEN, part)[rows] for part in ("year", "month", "day", "hour")]
        written(tmp_path / f"headed{day}", "year month day hour a", *parts, LEVEL[rows])
        written(tmp_path / f"bare{day}", "", *parts, LEVEL[rows])
        written(tmp_path / f"counted{day}", "", np.arange(150)[rows], parts[3], LEVEL[rows])
    for name in ("headed", "bare", "counted"):
        with unwarned():
            data = open_snapshots(tmp_path / f"{name}*")["data"]
        np.testing.assert_allclose(data, LEVEL[:144, None], atol=1e-6)


def test_what_the_columns_of_points_are(tmp_path):
    for step in range(8):
        codes, ones = np.arange(12) % (2 + step % 2), np.ones(12)
        columns = np.arange(12), 10 * X, 10 * Y, u_at(step), codes, 50 * step * ones, X * Y
        written(file := tmp_path / f"{step}.txt", "id Lon Lat w state iter area", *columns)
        file.write_text(file.read_text().replace("\n", " inlet\n").replace("inlet", "part", 1))
    data = open_snapshots(tmp_path / "*.txt")
    pod = data.rvmd.prepare(weights="coslat").pod(1)
    assert (data.w.dims, pod.attrs["variables"]) == (("time", "lat", "lon"), '["w"]')
    assert json.loads(pod.passed_over) == {
        "id": "the same in every file",
        "area": "the same in every file",
        "iter": "counts the snapshots",
        "part": "holds no numbers",
        "state": "flags",
    }
    assert open_snapshots(tmp_path / "*.txt", var="iter").iter.max() == 350


def test_where_two_readings_remain_both_options_are_given(tmp_path):
    written(tmp_path / "one.txt", "", X, Y, u_at(0))
    with pytest.raises(ValueError, match="one snapshot.*time_column='none'"):
        open_snapshots(tmp_path / "one.txt")
    as_probes = open_snapshots(tmp_path / "one.txt", time_column="none")
    np.testing.assert_array_equal(as_probes["data"], np.c_[X, Y, u_at(0)])
    written(tmp_path / "holed.txt", "x y u", np.r_[np.nan, X[1:]], Y, u_at(0))
    with pytest.raises(ValueError, match="no coordinate missing"):
        open_snapshots(tmp_path / "holed.txt")
    t, y, x = np.ogrid[:5, :20, :6]
    for step, matrix in enumerate(field := np.sin(y / 5 + x + 0.1 * t)):
        np.savetxt(tmp_path / f"m{step}.txt", matrix)
    with pytest.raises(ValueError, match=r"shape=\(20, 6\).*time_axis=0"):
        open_snapshots(tmp_path / "m*")
    np.testing.assert_array_equal(open_snapshots(tmp_path / "m*", shape=(20, 6))["data"], field)
    joined = open_snapshots(tmp_path / "m*", time_axis=0)
    np.testing.assert_array_equal(joined["data"], field.reshape(100, 6))


def words(*arrays):
    return "\n".join(" ".join(f"{value:g}" for value in np.ravel(each)) for each in arrays) + "\n"


QUADS = np.array([[1, 2, 6, 5]]) + np.array([0, 1, 2, 4, 5, 6])[:, None]
CENTRES = X[QUADS - 1].mean(axis=1), Y[QUADS - 1].mean(axis=1)
FE = "NODES=12, ELEMENTS=6, ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK"
ZONES = {
    "shared coordinates": lambda n: (
        f"ZONE I=4, J=3, DATAPACKING=BLOCK, SOLUTIONTIME={n}"
        + (f"\n VARSHARELIST=([1-2])\n{words(u_at(n))}" if n else f"\n{words(X, Y, u_at(n))}")
    ),
    "at shared elements": lambda n: (
        f"ZONE {FE}, VARLOCATION=([3]=CELLCENTERED), SOLUTIONTIME={n}\n"
        + ("VARSHARELIST=([1,2]=1), CONNECTIVITYSHAREZONE=1\n" if n else words(X, Y))
        + words(100 * n + 10 * CENTRES[0] + CENTRES[1], *([] if n else QUADS))
    ),
    "two parts": lambda n: "".join(
        f'ZONE T="a", I=6, F=POINT\nSTRANDID=1, SOLUTIONTIME={n}\n{words(*rows)}'
        for rows in np.split(np.c_[X, Y, u_at(n)], 2)
    ),
    "no times, and repeats": lambda n: (
        f'zone i=4 j=3\n{words(X)}4*3.25, 4*2.25, 4*1.25D0\n{words(u_at(n))}TEXT X=1, T="a"\n'
    ),
    "at the cells of a grid": lambda n: (
        f"ZONE I=4, J=3, DATAPACKING=BLOCK, VARLOCATION=([3]=CELLCENTERED), SOLUTIONTIME={n}\n"
        + words(X, Y, 100 * n + 10 * CENTRES[0] + CENTRES[1])
    ),
    "at elements": lambda n: (
        f"ZONE {FE}, VARLOCATION=([3]=CELLCENTERED), SOLUTIONTIME={n}\n"
        + words(X, Y, 100 * n + 10 * CENTRES[0] + CENTRES[1], *QUADS)
    ),
}


@pytest.mark.parametrize("kind", ZONES)
def test_tecplot(tmp_path, kind):
    text = 'TITLE = "a"\nVARIABLES = "X"\n"Y"\n"P"\n' + "".join(map(ZONES[kind], range(4)))
    (tmp_path / "a.dat").write_text(text)
    data = open_snapshots(tmp_path / "a.dat")
    assert data.P.shape == ((4, 2, 3) if kind.startswith("at") else (4, 3, 4))
    np.testing.assert_allclose(data.P, 100 * data.time + data.y + 10 * data.x)
    (tmp_path / "a.dat").write_text(text[:-35])
    with pytest.raises(ValueError, match="a.dat"):
        open_snapshots(tmp_path / "a.dat").compute()


@pytest.mark.parametrize("kind", ["shared coordinates", "at shared elements"])
def test_tecplot_parses_a_shared_zone_once_for_all_snapshots(tmp_path, monkeypatch, kind):
    (tmp_path / "a.dat").write_text(
        'VARIABLES = "X" "Y" "P"\n' + "".join(map(ZONES[kind], range(9)))
    )
    data = open_snapshots(tmp_path / "a.dat")
    parsed, parse = [], tecplot._ZoneReader.parse
    monkeypatch.setattr(
        tecplot._ZoneReader, "parse", lambda self, index: parsed.append(index) or parse(self, index)
    )
    data.compute(scheduler="synchronous")
    assert sorted(parsed) == list(range(9))

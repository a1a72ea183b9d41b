import numpy as np
import pandas as pd
import pytest

from rvmd_dask import RVMDWarning, open_snapshots
from rvmd_dask.io.readers.text.dialect import _name_vectors

VALUES = np.array([[1.5, -0.002], [-2.25, 300.0], [0.1, 4.0], [7.0, -1.0]])
ROWS = "0,1.5,-2e-3\n0.5,-2.25,300\n1,0.1,4\n1.5,7,-1\n"
CSV = "time,a,b\n" + ROWS
GERMAN = CSV.replace(",", ";").replace(".", ",")

FORMS = {
    "csv": CSV,
    "tsv": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", "   ").replace("\n", " \n  "),
    "comma and space": CSV.replace(",", ", "),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas in tabs": GERMAN.replace(";", "\t"),
    "windows": CSV.replace("\n", "\r\n"),
    "old mac": CSV.replace("\n", "\r"),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without bom": CSV.encode("utf-16-be"),
    "code page": ("Messung in °C\n" + GERMAN).encode("cp1252"),
    "title": "Probes of run 5\n\n" + CSV,
    "padded title": "Probes,,\n,,\n" + CSV + ",,\n",
    "comments": "# made by a solver\n" + CSV.replace("\n1,", "\n% restart\n1,"),
    "commented header": "# Probe 0 (1 2 3)\n# " + CSV.replace(",", " "),
    "units row": "time,a,b\ns,Pa,Pa\n" + ROWS,
    "headings over several columns": "Clock,Probes,\n" + CSV,
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in row.split(",")) for row in CSV.split()),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "fortran": CSV.replace("2e-3", "2.0D-03"),
    "row numbers": "".join(
        f"{n},{row}\n" for n, row in zip(["", 0, 1, 2, 3], CSV.split(), strict=True)
    ),
    "wide digits": CSV.replace("0", "\uff10").replace(".", "\uff0e"),
    "time last": "".join("{1},{2},{0}\n".format(*row.split(",")) for row in CSV.split()),
}


def read(tmp_path, content, **options):
    (tmp_path / "probes.txt").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return open_snapshots(tmp_path / "probes.txt", **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(tmp_path, form):
    data = read(tmp_path, FORMS[form])
    np.testing.assert_array_equal(data["data"], VALUES)
    assert data.time.values.tolist() == [0, 0.5, 1, 1.5]
    assert data.probe.values.tolist() == ["a", "b"]


def test_an_unnamed_time_column_is_never_taken_silently(tmp_path):
    with pytest.warns(RVMDWarning, match="first column is taken as the time"):
        np.testing.assert_array_equal(read(tmp_path, ROWS)["data"], VALUES)
    np.testing.assert_array_equal(read(tmp_path, ROWS, time_column=0)["data"], VALUES)
    data = read(tmp_path, ROWS, time_column="none", dt=2)
    np.testing.assert_array_equal(data["data"], np.c_[[0, 0.5, 1, 1.5], VALUES])
    assert data.time.values.tolist() == [0, 2, 4, 6]


def test_headings_dates_gaps_and_text(tmp_path):
    assert read(tmp_path, "Time (ms),1,2\n" + ROWS).time.attrs["units"] == "ms"
    assert read(tmp_path, CSV, var="b").b.values.tolist() == VALUES[:, 1].tolist()
    with pytest.warns(RVMDWarning, match="'site'.*text"):
        data = read(tmp_path, "date,site,a\n2024-01-31 12:00,north,1\n2024-02-01 12:00,north,\n")
    assert data.time.values[1] == np.datetime64("2024-02-01T12")
    np.testing.assert_array_equal(data["data"], [[1], [np.nan]])
    assert read(tmp_path, "1.5\n-2\n3\n")["data"].values.tolist() == [[1.5], [-2], [3]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("\n0,", "\nabout 0,"), "Line 2 .* 'about 0'"),
        (CSV.replace("\n0,", "\n#DIV/0!,"), "Line 2 .* '#DIV/0!'"),
        (CSV + "2,3", "Line 6 .* has 2 field"),
        (CSV.replace("1.5,-2e", "oops,-2e"), "Line 2 .* 'oops' in column 'a'"),
        (GERMAN.replace("300", "1.300"), "Line 3 .* '1.300'"),
        ("t\ta\n0\t1,234\n1\t987\n2\t1,001\n", "decimals or thousands"),
        ("date,a\n01/02/2024,1\n02/02/2024,2\n", "Line 2 .* day and month"),
    ],
)
def test_what_is_unclear_is_refused_by_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


TIMES = pd.date_range("2024-01-31 12:00", periods=4, freq="6h")
DATED = {  # heading, and the pattern of the time
    "day first": ("Datum;a;b", "%d.%m.%Y %H:%M;"),
    "month first": ("when,a,b", "%-m/%-d/%Y %-I:%M %p,"),
    "month's name": ("date\ta\tb", "%d %b %Y %H:%M\t"),
    "with a comma": ("date,a,b", '"%b %d, %Y %H:%M",'),
    "among spaces": ("time a b", "%d %b %Y %H:%M "),
    "two columns": ("Date;Time;a;b", "%d/%m/%y;%H:%M:%S;"),
    "two columns among spaces": ("Date Time a b", "%Y-%m-%d %H:%M "),
    "date and hour": ("date,hour,a,b", "%Y-%m-%d,%H,"),
    "packed date and time": ("DATE,TIME,a,b", "%Y%m%d,%H%M,"),
    "calendar": ("Year,Month,Day,Hour,a,b", "%Y,%m,%d,%H,"),
    "buoy": ("#YY MM DD hh mm a b", "%Y %m %d %H %M "),
    "day of year": ("YEAR,DOY,HR,a,b", "%Y,%j,%H,"),
}


@pytest.mark.parametrize("form", DATED)
def test_dates_as_people_save_them(tmp_path, form):
    heading, pattern = DATED[form]
    rows = [
        f"{t.strftime(pattern)}{a}{pattern[-1]}{b}" for t, (a, b) in zip(TIMES, VALUES, strict=True)
    ]
    data = read(tmp_path, "\n".join([heading, *rows]))
    np.testing.assert_array_equal(data.time, TIMES)
    np.testing.assert_array_equal(data["data"], VALUES)
    assert data.probe.values.tolist() == ["a", "b"]


def test_a_date_in_unheaded_columns_is_never_taken_silently(tmp_path):
    rows = [f"{t:%Y %m %d %H} {a} {b}" for t, (a, b) in zip(TIMES, VALUES, strict=True)]
    with pytest.warns(RVMDWarning, match="taken as year, month, day, hour"):
        np.testing.assert_array_equal(read(tmp_path, "\n".join(rows)).time, TIMES)


def test_rising_times_or_the_heading_settle_the_order(tmp_path):
    rows = "01/12/2023,1\n01/01/2024,2\n02/01/2024,3\n01/02/2024,4\n"
    assert read(tmp_path, "date,a\n" + rows).time.dt.month.values.tolist() == [12, 1, 1, 2]
    rows = "01/02/2024,1\n02/02/2024,2\n"
    assert read(tmp_path, "date (dd/mm/yyyy),a\n" + rows).time.dt.day.values.tolist() == [1, 2]
    assert read(tmp_path, "date (mm/dd/yyyy),a\n" + rows).time.dt.day.values.tolist() == [2, 2]


@pytest.mark.parametrize(
    "content",
    [
        't,a\n0,"1,234.5"\n1,987\n2,"-1,000,001"\n',
        "t;a\n0;1.234,5\n1;987\n2;-1.000.001\n",
        "t;a\n0;1\u202f234,5\n1;987\n2;-1\u00a0000\u00a0001\n",
        "t\ta\n0\t1'234.5\n1\t987\n2\t-1'000'001\n",
    ],
)
def test_grouped_digits(tmp_path, content):
    assert read(tmp_path, content)["data"].values.ravel().tolist() == [1234.5, 987, -1000001]


def test_other_columns_may_settle_what_a_mark_means(tmp_path):
    assert read(tmp_path, "t;a\n0;1.234\n0,5;987\n")["data"][0] == 1234
    assert read(tmp_path, 't,a\n0,"1,234"\n0.5,987\n')["data"][0] == 1234
    with pytest.raises(ValueError, match="decimals or thousands"):
        read(tmp_path, "t;a\n0;1.234\n1;987\n")
    assert read(tmp_path, "t,a\n0,1.234\n1,987\n")["data"][0] == 1.234


@pytest.mark.parametrize("heading", ["# Probe 0 1\n# Time", "# Time 0 1"])
def test_openfoam_probes_of_vectors(tmp_path, heading):
    rows = "0.1 (1 2 3) (4 5e-2 6)\n0.2   (7 8 9)  (-1 0 0)\n"
    data = read(tmp_path, f"# Probe 0 (1 0.3 0)\n# Probe 1 (2 0.3 0)\n{heading}\n{rows}")["data"]
    assert data.sizes == {"time": 2, "probe": 2, "component": 3}
    assert data.sel(time=0.1, probe="1", component="y") == 0.05


KINDS = ["pressure", "viscous", "porous"]


@pytest.mark.parametrize(
    ("heading", "labels"),
    [
        (
            "forces(pressure viscous porous) moment(pressure, viscous, porous)",
            [f"{stem}_{kind}" for stem in ("forces", "moment") for kind in KINDS],
        ),
        (" ".join(f"({n}_x {n}_y {n}_z)" for n in "abcdef"), list("abcdef")),
    ],
)
def test_each_vector_under_a_nested_heading_has_its_own_label(tmp_path, heading, labels):
    def row(step):
        vectors = [f"({np.sin(step) + n:.3f} {np.cos(step):.3f} 0.0)" for n in range(6)]
        return f"{step / 4}\t({' '.join(vectors[:3])}) ({' '.join(vectors[3:])})"

    (tmp_path / "forces.dat").write_text("\n".join([f"# Time {heading}", *map(row, range(40))]))
    data = open_snapshots(tmp_path / "forces.dat")["data"]
    assert data.probe.values.tolist() == labels
    np.testing.assert_allclose(data.sel(component="x")[0], range(6))


@pytest.mark.parametrize(
    ("heading", "names"),
    [
        ("Time(s) (total_x total_y total_z)", "Time(s) total"),
        ("Time (s) moment(pressure viscous)", "Time (s) moment_pressure moment_viscous"),
        ("Time (a_x b_x)", "Time (a_x b_x)"),
    ],
)
def test_only_the_brackets_of_vectors_are_taken_out_of_a_heading(heading, names):
    assert _name_vectors(heading).split() == names.split()


def opened(directory, text, **options):
    (directory / "table.csv").write_text(text, "utf-8")
    return open_snapshots(directory / "table.csv", **options)


@pytest.mark.parametrize(
    ("heading", "row", "position"),
    [("a,spare,when,b", "{a},,{t},{b}", 2), (",time,a,b", "{n},{t},{a},{b}", 1)],
    ids=["an empty column", "the row numbers"],
)
def test_the_position_of_the_time_column_counts_every_column(tmp_path, heading, row, position):
    rows = (row.format(n=n, t=n / 2, a=a, b=b) for n, (a, b) in enumerate(VALUES))
    data = opened(tmp_path, "\n".join([heading, *rows]), time_column=position)
    assert data.time.values.tolist() == [0, 0.5, 1, 1.5]
    np.testing.assert_array_equal(data["data"], VALUES)


@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_an_empty_row_without_times_is_a_lost_frame(tmp_path, columns, delimiter):
    frame = pd.DataFrame(np.insert(VALUES, [2, 2, 3], np.nan, axis=0), columns=["a", "b"])[columns]
    text = frame.to_csv(index=False, sep=delimiter).replace("\n7", "\n\n7")  # a blank line is none
    np.testing.assert_array_equal(opened(tmp_path, text)["data"], frame)


def test_a_counter_may_have_an_empty_cell(tmp_path):
    rows = (f"{n},{np.cos(n):.3f},{'' if n == 5 else 10 * n}" for n in range(40))
    with pytest.warns(RVMDWarning, match="counters"):
        data = opened(tmp_path, "\n".join(["time,a,record", *rows]))
    assert data.probe.values.tolist() == ["a"]


def test_a_spreadsheets_mark_is_no_comment(tmp_path):
    data = opened(tmp_path, CSV.replace(",", " ").replace("-2.25", "#N/A"))
    np.testing.assert_array_equal(data["data"][1], [np.nan, 300])


def test_times_of_day_run_on_past_midnight(tmp_path):
    def times(hours):
        return opened(tmp_path, "\n".join(["time,a", *(f"{h}:00,0.5" for h in hours)])).time

    hour = np.timedelta64(1, "h")
    assert (times([22, 23, 0, 1]) / hour).values.tolist() == [22, 23, 24, 25]
    # A night is no step of this record, which may as well be two runs.
    assert (times([8, 9, 8, 9]) / hour).values.tolist() == [8, 9, 8, 9]


def test_headings_can_be_named_as_the_file_spells_them(tmp_path):
    text = "Time (µs),a (m/s²),b\n" + ROWS
    data = opened(tmp_path, text, time_column="Time (µs)", var="a (m/s²)")
    np.testing.assert_array_equal(data["a (m/s2)"], VALUES[:, 0])

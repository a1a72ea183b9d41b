"""``rvmd update``, ``forecast`` and ``filter``."""

import itertools
import shutil
from pathlib import Path

import locket
import numpy as np
import pytest
import xarray as xr

from rvmd_dask.common.locations import Location
from tests.support import STORED, open_zarr, shared, unwarned, waves, write_zarr

DATA = waves(120)


@pytest.fixture
def old(rvmd):
    """Write part-0.nc to part-9.nc, and m.zarr from the first eight."""
    for number in range(10):
        DATA[12 * number : 12 * number + 12].to_netcdf(f"part-{number}.nc", engine="h5netcdf")
    assert rvmd("decompose part-[0-7].nc -o m.zarr")[0] == 0
    return stored()


def stored(**options):
    return xr.open_zarr("m.zarr", **options).load()


@pytest.mark.filterwarnings("ignore:Object at")
def test_update_gives_what_the_method_does_and_leaves_the_patterns_alone(rvmd, old):
    written = {path: path.stat().st_mtime_ns for path in Path("m.zarr/phi_q").rglob("*")}
    expected = old
    for files, stop in ("part-[0-8].nc", 108), ("part-9.nc", 120):
        status, out, err = rvmd(f"update m.zarr {files}")
        assert (status, err) == (0, "") and f"Added 12 snapshot(s), up to time={stop - 1}" in out
        expected = expected.rvmd.update(DATA[:stop].to_dataset())
        for is_consolidated in True, False:
            xr.testing.assert_allclose(stored(consolidated=is_consolidated), expected)
        assert stored().attrs == pytest.approx(expected.attrs)
    assert written == {path: path.stat().st_mtime_ns for path in written}
    assert rvmd("update m.zarr part-*.nc") == (0, "Nothing is new after time=119.0.\n", "")
    assert rvmd("report m.zarr")[0] == 0


@pytest.mark.slow
def test_a_kill_at_any_write_leaves_the_old_result_or_the_new(rvmd, old, monkeypatch):
    rvmd("update m.zarr part-8.nc")  # so that both namings of the chunks are in use
    shutil.copytree("m.zarr", "before.zarr")
    before, replace = stored(), Location.replace
    after, seen = before.rvmd.update(DATA.to_dataset()), set()
    for last in itertools.count(0, 3):
        writes = itertools.count()

        def dying(location, content, last=last, writes=writes):
            if next(writes) == last:
                raise KeyboardInterrupt
            replace(location, content)

        with monkeypatch.context() as patch:
            patch.setattr(Location, "replace", dying)
            status = rvmd("update m.zarr part-9.nc")[0]
        seen.add(length := stored().sizes["time"])
        xr.testing.assert_allclose(stored(), after if length == 120 else before)
        assert rvmd("update m.zarr part-9.nc")[0] == 0
        xr.testing.assert_allclose(stored(), after)
        if not status:
            break
        shutil.rmtree("m.zarr")
        shutil.copytree("before.zarr", "m.zarr")
    assert seen == {108, 120} and last > 20


@pytest.mark.parametrize("share", [0, 0.01, 0.6])
def test_a_last_file_that_is_still_being_written_is_left(rvmd, old, share):
    whole = Path("part-9.nc").read_bytes()
    Path("part-9.nc").write_bytes(whole[: int(share * len(whole))])
    status, _, err = rvmd("update m.zarr part-*.nc")
    assert status == 0 and "part-9.nc may still be being written" in err
    assert stored().sizes["time"] == 108
    Path("part-9.nc").write_bytes(whole)
    assert rvmd("update m.zarr part-*.nc")[0] == 0 and stored().sizes["time"] == 120


@pytest.mark.parametrize("files", ["part-*.nc", "part-9.nc"])
def test_another_grid_is_an_error_and_changes_nothing(rvmd, old, files):
    DATA[108:, 1:].to_netcdf("part-9.nc")
    assert rvmd(f"update m.zarr {files}")[0] == 1
    xr.testing.assert_identical(stored(), old)


def test_the_last_time_of_a_case_may_be_unfinished(rvmd):
    shutil.unpack_archive(shared("openfoam_cylinder.zip"))
    assert rvmd("decompose cylinder --var U --weights volume --time :94 -o m.zarr")[0] == 0
    Path("cylinder/100/U").write_bytes(Path("cylinder/100/U").read_bytes()[:3000])
    status, out, err = rvmd("update m.zarr cylinder --var U")
    assert status == 0 and "up to time=99.5" in out and "last snapshot may still be" in err
    assert rvmd("export m.zarr -o m.vtu")[0] == 0


def test_a_damaged_file_before_the_last_is_an_error(rvmd, old):
    Path("part-8.nc").write_bytes(Path("part-8.nc").read_bytes()[:500])
    status, _, err = rvmd("update m.zarr part-*.nc")
    assert status == 1 and "part-8.nc" in err


def test_two_updates_do_not_run_at_once(rvmd, old):
    with locket.lock_file(str(Path("m.zarr/coefficient/lock").resolve())):
        status, _, err = rvmd("update m.zarr part-*.nc")
    assert status == 1 and "Another process is updating" in err


def test_only_a_zarr_store_of_a_result_is_updated(rvmd, old):
    old.drop_encoding().to_netcdf("m.nc")
    assert "to_zarr(path, zarr_format=3)" in rvmd("update m.nc part-*.nc")[2]
    assert "not an RVMD result" in rvmd("update q.zarr part-*.nc")[2]


@pytest.mark.parametrize("name", ["1", "2", "3", "3-filled", "4", "4-streamed", "5"])
def test_results_of_every_format_grow(rvmd, name):
    shutil.unpack_archive(STORED / f"format-{name}.zip")
    data, modes = open_zarr("snapshots.zarr").load(), open_zarr("modes.zarr").load()
    dim, step = modes.time_dim, np.diff(modes[modes.time_dim]).min()
    later = data.isel({dim: slice(6)})
    later[dim] = data[dim].values[-1] + step * np.arange(1, 7)
    write_zarr(later.drop_encoding(), "later.zarr")
    status, out, _ = rvmd("update modes.zarr later.zarr")
    assert status == 0 and "Added" in out
    with unwarned():
        expected = modes.rvmd.update(later)
    xr.testing.assert_allclose(open_zarr("modes.zarr").load(), expected)
    assert modes.rvmd.forecast(5).skill.max() > 0.5
    assert modes.rvmd.growth().sizes["oscillation"] and "relation" in modes.rvmd.coupling().dims
    strongest = modes.rvmd.select(frequency=modes.frequency[modes.energy.argmax("mode")].item())
    rest, part = strongest.rvmd.remove_from(data), strongest.rvmd.reconstruct()
    for variable, values in part.items() if isinstance(part, xr.Dataset) else [(part.name, part)]:
        xr.testing.assert_allclose((rest[variable] + values.fillna(0)), data[variable], atol=1e-4)


def test_forecast_prints_a_table_and_saves_a_result(rvmd, old):
    status, out, _ = rvmd("forecast m.zarr --steps 24 -o ahead.zarr")
    assert status == 0 and out.splitlines()[-2].split()[:2] == ["24", "119"]
    field = open_zarr("ahead.zarr").rvmd.reconstruct(add_mean=True).q
    np.testing.assert_allclose(field, DATA[96:], atol=0.15)
    assert "exists" in rvmd("forecast m.zarr --steps 2 -o ahead.zarr")[2]
    assert "would replace" in rvmd("forecast m.zarr --steps 2 -o m.zarr --overwrite")[2]


def test_filter_writes_the_rest_or_the_kept_part(rvmd, old):
    choice = f"--frequency {old.frequency[1].item():.3f}: --time 10:50"
    assert "Removed the modes" in rvmd(f"filter m.zarr part-[0-7].nc {choice} -o rest.zarr")[1]
    assert "Kept the modes" in rvmd(f"filter m.zarr --keep {choice} -o kept.zarr")[1]
    rest, kept = open_zarr("rest.zarr").q, open_zarr("kept.zarr").q
    xr.testing.assert_allclose(rest + kept, DATA[10:51])
    assert 0.1 * DATA.std() < kept.std() < 0.8 * DATA.std()
    assert "the periods are" in rvmd("filter m.zarr part-0.nc --period 1000 -o none.zarr")[2]
    assert "or pass --keep" in rvmd("filter m.zarr -o none.zarr")[2]


def test_the_kept_part_obeys_the_same_selection_as_the_rest(rvmd):
    both = xr.Dataset({"q": DATA, "r": 2 * DATA})
    both.to_netcdf("both.nc")
    assert rvmd("decompose both.nc -o m.zarr")[0] == 0
    choice = "--var r --isel x=1:4 --time 10:50"
    assert rvmd(f"filter m.zarr --keep {choice} -o kept.zarr")[0] == 0
    expected = open_zarr("m.zarr").rvmd.reconstruct()[["r"]].isel(x=slice(1, 4), time=slice(10, 51))
    xr.testing.assert_allclose(open_zarr("kept.zarr"), expected)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("part-0.nc --keep", "--keep without any"),
        ("--keep --dt 2", "--dt says how to read"),
        ("--keep --time-axis 0", "--time-axis says how to read"),
        ("--keep --var p", "var must be among ['q']"),
    ],
)
def test_keeping_refuses_what_it_would_ignore(rvmd, old, extra, message):
    status, _, error = rvmd(f"filter m.zarr {extra} -o kept.zarr")
    assert status == 1 and message in error
    assert not Path("kept.zarr").exists()

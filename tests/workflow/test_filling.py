"""``missing="fill"``, against the same data without gaps and against plain least squares."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import gappy_fields as gappy
from benchmarks.mixed_fields import red
from rvmd_dask import RVMDWarning
from rvmd_dask.cli import commands, main
from rvmd_dask.engine.field import InvalidRanges, Preprocessing
from rvmd_dask.engine.reductions import gaps
from rvmd_dask.engine.reductions.panels import Tile
from rvmd_dask.io.checkpoint import Checkpoint
from rvmd_dask.solver.filling import Filling
from tests.support import METHODS, assert_same_modes, counted, unwarned, wake, waves

pytestmark = pytest.mark.filterwarnings("ignore::rvmd_dask.RVMDWarning")


def with_gaps(data, share=0.3, seed=0):
    return data.where(~gappy.scattered(data, share, seed))


def norm(data):
    return np.sqrt(sum(float((abs(each) ** 2).sum()) for each in data.values()))


def assert_like_the_whole(whole, part, energy=0.02, field=0.03, **options):
    expected, modes = (
        whole.rvmd.decompose(**options),
        part.rvmd.decompose(missing="fill", **options),
    )
    assert float(modes.energy.sum() / expected.energy.sum()) == pytest.approx(1, abs=energy)
    ours, truth = (each.rvmd.reconstruct() for each in (modes, expected))
    if isinstance(truth, xr.DataArray):
        ours, truth = ours.to_dataset(name="q"), truth.to_dataset(name="q")
    assert norm(ours - truth) < field * norm(truth)
    return modes


@pytest.fixture(scope="module")
def filled():
    data = with_gaps(waves())
    with unwarned():
        return data, data.rvmd.decompose(missing="fill")


@given(
    seed=st.integers(0, 999),
    count=st.integers(0, 4),
    share=st.floats(0, 0.7),
    is_complex=st.booleans(),
)
def test_each_gap_gets_its_points_ridge_regression(seed, count, share, is_complex):
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    filling = Filling(numbers(count, 12), rng.uniform(0.1, 1, count), 0.3, 0.1)
    values, times = numbers(12, 9) + 100, rng.uniform(0.5, 2, 12)
    values[rng.random(values.shape) < share] = np.nan
    preprocessing = Preprocessing(time_weights=times, filling=filling)
    steps, described = (
        [(slice(0, 12), values)],
        (values.dtype, InvalidRanges(), 2**20, preprocessing),
    )
    tile = Tile((slice(0, 9),), (12, 9), np.ones(9), steps, *described, cells=((9,),))
    filled = gaps.filled(tile, next(tile.panels()))
    panel = np.where(False if filled.absent is None else filled.absent, np.nan, filled.values)
    panel += tile.shift
    basis = np.c_[np.ones(12), filling.series.conj().T]
    for ours, own in zip(panel.T, values.T, strict=True):
        seen = ~np.isnan(own)
        if seen.sum() <= count:
            assert np.isnan(ours).all()
            continue
        roots = np.sqrt(times[seen])
        system = np.r_[basis[seen] * roots[:, None], np.diag(np.sqrt(np.r_[0, filling.ridge]))]
        fit = np.linalg.lstsq(system, np.r_[own[seen] * roots, np.zeros(count + 1)])[0]
        np.testing.assert_allclose(ours, np.where(seen, own, basis @ fit), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_waves_keep_their_energy_with_every_operator(method):
    data = gappy.three_waves(0, 200, (12, 20))
    modes = assert_like_the_whole(data, with_gaps(data), method=method)
    assert modes.filling_reads < 8
    noise = 0.1 / float(data.std("time").mean())
    assert modes.held_out_error == pytest.approx(noise, rel=0.15)


@pytest.mark.slow
def test_half_of_the_wake_under_clouds():
    u = wake().u.isel(x=slice(None, None, 2), y=slice(None, None, 2))
    assert_like_the_whole(u, u.where(~gappy.clouds(u, 0.5, 0)), energy=0.1, field=0.1)


@pytest.mark.slow
def test_gauges_bridge_long_outages_with_more_oscillations_than_patterns():
    data = gappy.tide_gauges(1, 2000, 6)
    assert_like_the_whole(data, data.where(~gappy.outages(data, 1)), energy=0.03, field=0.08)


@pytest.mark.slow
def test_a_line_beneath_more_patterns_than_a_filling_has_keeps_its_energy():
    rng, t = np.random.default_rng(0), np.arange(1500)
    patterns = np.linalg.qr(rng.normal(size=(300, 61)))[0].T
    line = np.outer(0.7 * np.cos(2 * np.pi * 0.31 * t), patterns[-1])
    data = xr.DataArray(red(rng, 0.9, (60, 1500)).T @ patterns[:-1] + line, dims=("time", "x"))
    modes = with_gaps(data).rvmd.decompose(missing="fill")
    assert modes.frequency.values == pytest.approx([0.31], abs=1e-4)
    phi, c = modes.phi.values[0], modes.coefficient.values[:, 0]
    assert np.vdot(np.outer(c, phi), line) / np.vdot(line, line) == pytest.approx(1, abs=0.1)


def test_weights_masks_and_several_variables():
    a, b = waves(), 50 * waves(seed=1, y=12)
    whole = xr.Dataset({"a": a.where(a.x > 0.2), "b": b})
    part = whole.assign(a=with_gaps(whole.a), b=with_gaps(b, 0.2, 1).where(b.time // 10 != 4))
    weights = {"a": a.x.where(a.x < 1, 0), "b": 2}
    modes = assert_like_the_whole(whole, part, weights=weights, standardize=True)
    assert (modes.masked_points, modes.lost_frames) == (24, 0)
    assert modes.missing_values == part.a[..., 2:-1].isnull().sum() + part.b.isnull().sum()


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda q: q.where(q.time % 7 != 3), {}),
        (lambda q: q.isel(time=np.sort(np.random.default_rng(0).permutation(192)[:150])), {}),
        (
            lambda q: q.isel(time=np.cumsum([2, 3, 2, 1] * 23)).assign_coords(
                time=lambda d: d.time + d.time % 3 / 9
            ),
            {},
        ),
        (
            lambda q: xr.concat(
                [q[:96], q[96:176].assign_coords(time=q.time[:80].values)], "run", join="outer"
            ),
            {"runs": "run"},
        ),
        (lambda q: q + 1j * q.roll(time=3, x=1), {}),
        (lambda q: q + 3, {"center": False, "n_modes": 4}),
        (lambda q: (q + 1e3).astype("f4"), {"precision": "single"}),
        (lambda q: q, {"boundary": "periodic"}),
    ],
    ids=["lost", "gaps", "uneven", "runs", "complex", "uncentred", "single", "periodic"],
)
def test_any_times_and_numbers(change, options):
    data = change(waves(192))
    assert_like_the_whole(data, with_gaps(data), **{"n_modes": 3} | options)


@pytest.mark.parametrize("chunks", [{"y": 1, "x": 3}, {"time": 1}])
def test_chunks_do_not_matter(filled, chunks):
    data, expected = filled
    with dask.config.set({"array.chunk-size": "4 KiB"}):
        modes = data.chunk(chunks).rvmd.decompose(missing="fill").compute()
    assert_same_modes(modes, expected, 1e-6)
    np.testing.assert_allclose(modes.observed_overlap, expected.observed_overlap, atol=1e-6)


@pytest.mark.slow
def test_on_a_cluster_from_snapshots_and_within_the_plan(filled, client, tmp_path):
    data, expected = filled
    for chunks in ({"time": 4}, {"y": 4}):
        lazy, store = counted(data, tmp_path / str(*chunks), **chunks)
        modes = lazy.rvmd.decompose(missing="fill")
        assert max(store.take().values()) <= lazy.rvmd.plan(missing="fill").passes
        assert_same_modes(modes, expected, 1e-6)


def test_reads_are_counted_and_shown(filled, tmp_path, capsys):
    data, store = counted(filled[0], tmp_path, y=4)
    assert "about 6 more passes, at most 11" in repr(data.rvmd.plan(missing="fill"))
    prepared = data.rvmd.prepare(missing="fill", progress=True)
    reads = set(store.take().values())
    modes = prepared.decompose(2)
    assert reads == {1 + modes.filling_reads}
    assert f"filling its gaps (trial {modes.filling_reads - 1})" in capsys.readouterr().err
    assert not store.take()
    modes.compute()
    assert set(store.take().values()) == {1}


def test_data_without_gaps_costs_no_further_read(tmp_path):
    whole = waves().where(lambda q: (q.x > 0.2) & (q.time != 5))
    data, store = counted(whole, tmp_path, y=4)
    modes = data.rvmd.decompose(missing="fill")
    assert set(store.take().values()) == {1}
    assert_same_modes(modes, whole.rvmd.decompose())
    assert "held_out_error" not in modes.attrs


def test_a_point_with_too_few_values_is_masked_and_counted():
    data = with_gaps(waves())
    data[2:, 3, 4] = data[1:, 5, 6] = data[:, 0, 0] = np.nan
    data[:2, 3, 4] = data[:1, 5, 6] = 1
    with pytest.warns(RVMDWarning, match=r"held out by \d.\d% .* masked 2 point\(s\)"):
        modes = data.rvmd.decompose(missing="fill")
    assert (modes.sparse_points, modes.masked_points) == (2, 3)
    assert np.argwhere(modes.phi.isnull().any("mode").values).tolist() == [[0, 0], [3, 4], [5, 6]]


def test_one_gap():
    data = waves()
    part = data.copy()
    part[40, 3, 4] = np.nan
    assert_like_the_whole(data, part, energy=1e-4, field=1e-3)


@pytest.mark.slow
def test_spare_modes_do_not_grow_on_the_filling():
    spare = []
    for seed in range(1, 4):
        data = gappy.three_waves(seed, 200, (12, 20), noise=0.5)
        whole = data.rvmd.decompose(12)
        modes = data.where(~gappy.clouds(data, 0.45, seed)).rvmd.decompose(12, missing="fill")
        assert 0.9 < modes.energy.sum() / whole.energy.sum() < 1.02
        spare.append(np.sort(modes.energy)[:7].sum() / np.sort(whole.energy)[:7].sum())
    # With gaps or without, a spare mode now and then splits a wave instead of fitting noise.
    assert np.median(spare) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_periodic_clouds_make_no_oscillation_of_red_noise(seed):
    rng, t, x = np.random.default_rng(seed), np.arange(600)[:, None], np.linspace(0, 1, 80)
    values = red(rng, 0.95, (3, 600)).T @ np.cos(np.pi * np.outer(range(3), x))
    data = xr.DataArray(values + 0.1 * rng.normal(size=values.shape), dims=("time", "x"))
    data = data.where(np.cos(2 * np.pi * (0.1137 * t - x)) < 0.3)
    assert (data.rvmd.decompose(missing="mean", tol=1e-2).p_value < 0.05).any()
    assert not (data.rvmd.decompose(4, missing="fill", tol=1e-2).p_value < 0.05).any()


def test_a_filled_line_is_no_more_significant_than_without_gaps():
    rng = np.random.default_rng(0)
    line = np.outer(np.cos(2 * np.pi * 0.2113 * np.arange(600)), rng.choice([-0.23, 0.23], 40))
    data = xr.DataArray(line + rng.normal(size=line.shape), dims=("time", "x"))
    whole, modes = data.rvmd.decompose(), with_gaps(data).rvmd.decompose(missing="fill")
    assert whole.p_value.item() < modes.p_value.item() < 0.05


def test_the_command_reads_once_more_to_write(filled, tmp_path, monkeypatch, capsys, cluster):
    data, store = counted(filled[0], tmp_path, y=4)
    monkeypatch.setattr(commands, "open_snapshots", lambda *_, **__: data.to_dataset())
    line = ["decompose", tmp_path / "counted.zarr", "-o", tmp_path / "m.zarr", "--missing", "fill"]
    assert main([*map(str, line), "--scheduler", cluster.scheduler_address]) == 0
    assert "held out" in capsys.readouterr().err
    stored = xr.open_zarr(tmp_path / "m.zarr")
    ours, expected = (each.rvmd.reconstruction_error() for each in (stored, filled[1]))
    xr.testing.assert_allclose(ours, expected, atol=1e-6)
    assert set(store.take().values()) == {stored.filling_reads + 2}


def test_white_noise_is_filled_with_its_means():
    data = with_gaps(
        xr.DataArray(np.random.default_rng(0).normal(size=(200, 60)), dims=("time", "x"))
    )
    with pytest.warns(RVMDWarning, match="no pattern foretells"):
        modes = data.rvmd.decompose(2, missing="fill")
    assert modes.held_out_error == 1
    assert_same_modes(modes, data.rvmd.decompose(2, missing="mean"), 1e-3)
    assert not data.rvmd.decompose(missing="fill").sizes["mode"]


def test_the_filled_field_is_lazy(filled):
    data = filled[0].chunk(y=4)
    whole = data.fillna(data.rvmd.decompose(missing="fill").rvmd.reconstruct(add_mean=True))
    assert whole.chunks
    assert float((whole - waves()).where(data.isnull()).std()) < 0.06


@pytest.mark.parametrize("mode", [[1, 2, 3], [3, 1], 2])
def test_the_error_counts_only_observed_values(mode):
    a = with_gaps(waves() + 1j * waves(seed=2)).where(lambda q: q.time != 9)
    data = xr.Dataset({"a": a, "b": 9 * with_gaps(waves(seed=1, y=12)).where(a.time != 9)})
    weights = {"a": 1 + a.x, "b": 1}
    modes = data.rvmd.decompose(3, missing="fill", weights=weights, standardize=True).sel(mode=mode)

    def size(fields):
        scaled = (abs(fields[n] / modes[f"data_scale_{n}"]) ** 2 * w for n, w in weights.items())
        return np.sqrt(sum(each.sum(set(each.dims) - {"time"}, min_count=1) for each in scaled))

    error = size(data - modes.rvmd.reconstruct(add_mean=True))
    whole = size({name: data[name] - modes[f"time_mean_{name}"] for name in data})
    found = modes.rvmd.reconstruction_error()
    np.testing.assert_allclose(found.error, error, rtol=1e-8)
    np.testing.assert_allclose(found.relative_error, error / whole, rtol=1e-8)


@pytest.mark.slow
@given(seed=st.integers(0, 999), is_complex=st.booleans())
def test_project_is_least_squares_on_what_each_snapshot_has(seed, is_complex):
    data = waves(24, 0.3, seed, x=30) + (1j * waves(24, 0.3, seed + 1, x=30) if is_complex else 0)
    roots = np.sqrt(1 + data.x.values)
    pod, part = data.rvmd.prepare(weights=1 + data.x).pod(3), with_gaps(data, 0.4, seed)
    ours = pod.rvmd.project(part.chunk(time=7, x=11))
    for found, snapshot in zip(ours.values, (part - pod.time_mean).values * roots, strict=True):
        seen = ~np.isnan(snapshot)
        expected = np.linalg.lstsq((pod.phi.values * roots).T[seen], snapshot[seen])[0]
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_project_bridges_snapshots_that_have_too_little(clean_modes):
    part = with_gaps(waves(), 0.5)
    part[40:43, 1:] = part[40:43, :, 1:] = np.nan
    error = abs(clean_modes.rvmd.project(part) - clean_modes.coefficient).max("time")
    assert (error < 0.05 * abs(clean_modes.coefficient).max("time")).all()


@pytest.mark.parametrize("killed_after", [1, 5, 10])
def test_a_checkpoint_resumes_between_trial_reads(filled, tmp_path, monkeypatch, killed_after):
    (data, store), saves, save = counted(filled[0], tmp_path, y=4), [], Checkpoint.save_reading

    def fragile(self, reading):
        save(self, reading)
        saves.append(reading.trials.count)
        if len(saves) > killed_after:
            raise KeyboardInterrupt

    options = {"missing": "fill", "checkpoint": tmp_path / "checkpoint"}
    with dask.config.set({"array.chunk-size": "32 KiB"}):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpoint, "save_reading", fragile)
            data.rvmd.decompose(**options)
        store.take()
        modes = data.rvmd.decompose(**options)
    sampled = 1
    assert max(store.take().values()) <= sampled + 1 + modes.filling_reads - saves[-1]
    assert_same_modes(modes, filled[1], 1e-6)
    assert modes.held_out_error == pytest.approx(filled[1].held_out_error)


@pytest.mark.parametrize(("length", "sampled"), [(25, 3), (800, 40)])
def test_a_twentieth_of_the_snapshots_is_held_out_or_else_one_for_each_interval(length, sampled):
    is_gap = np.random.default_rng(0).random((length, 400)) < 0.5
    held_out = gaps._choose_held_out(~is_gap, is_gap)
    assert not (held_out & is_gap).any()
    assert (held_out.mean(axis=1) > 0.18).sum() == sampled

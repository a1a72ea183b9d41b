"""Forecasts of observed records against baselines, with the modes fitted on earlier data only.

    python -m benchmarks.hindcasts [rmm] [tides] [nino] [carbon] [revision] [coverage]

The records are those that tests/support.py looks for. `tides` needs UTide.
"""

import sys

import numpy as np

from benchmarks.mixed_fields import KINDS, field_of, groups_of, mixed_field
from tests import records
from tests.support import unwarned


def forecasts(data, fits, origins, steps, **options):
    """Yield each origin, and the field (steps, ...) that follows it, by the latest modes."""
    modes, pending = None, list(fits)
    for origin in origins:
        if pending and origin >= pending[0]:
            modes = data[:origin].rvmd.decompose(**options)
            pending = [each for each in pending if each > origin]
        ahead = modes.rvmd.update(data[:origin]).rvmd.forecast(steps)
        yield origin, ahead.rvmd.reconstruct(add_mean=True).values


def linear_inverse_model(past, steps):
    """Penland and Sardeshmukh's model, from the covariances at lags 0 and 1, on all channels."""
    mean = past.mean(axis=0)
    x = past - mean
    propagator = np.linalg.lstsq(x[:-1], x[1:])[0]
    return mean + np.array(
        [x[-1] @ np.linalg.matrix_power(propagator, 1 + n) for n in range(steps)]
    )


def errors(data, found, baseline, channel=slice(None)):
    """Return the root mean square errors (2, steps) of our forecasts and of the baseline's."""
    values, squares = data.values.reshape(len(data), -1), []
    for origin, ours in found:
        both = np.array([ours.reshape(len(ours), -1), baseline(values[:origin], len(ours))])
        squares.append(((both - values[origin : origin + len(ours)]) ** 2)[..., channel])
    return np.sqrt(np.nanmean(squares, axis=(0, 3)))


def show(name, rms, leads):
    print(name, *(f"\n  lead {n}: {rms[0, n - 1]:.3f} for {rms[1, n - 1]:.3f}" for n in leads))
    print(f"  the largest ratio of any lead: {np.max(rms[0] / rms[1]):.2f}", flush=True)


def rmm_errors(count=200):
    data = records.rmm()
    origins = np.linspace(10_000, len(data) - 20, count).astype(int)
    return errors(data, forecasts(data, [0, 12_000, 14_000], origins, 20), linear_inverse_model)


def rmm():
    show("RMM, for a linear inverse model", rmm_errors(), (1, 2, 5, 10, 15, 20))


def tides():
    import utide

    data, steps = records.honolulu(), 30 * 24
    dates = np.datetime64("2010-01-01") + np.arange(len(data)) * np.timedelta64(1, "h")

    def harmonic_analysis(past, steps, is_shifted=False):
        options = {"lat": 21.3, "trend": False, "conf_int": "none", "verbose": False}
        fit = utide.solve(dates[: len(past)], past[:, 0], **options)
        later = dates[len(past) - 24 : len(past) + steps]
        level = utide.reconstruct(later, fit, min_SNR=0, verbose=False).h[:, None]
        return level[24:] + is_shifted * (past[-24:] - level[:24]).mean()

    origins = np.arange(4380, len(data) - steps, 200)
    found = list(forecasts(data, origins, origins, steps))
    shifted = errors(data, found, lambda *given: harmonic_analysis(*given, True))[1]
    squares = np.vstack([errors(data, found, harmonic_analysis), shifted]) ** 2
    print("Honolulu in mm, for UTide, and for UTide with the last day's mean residual kept")
    for first, last in (1, 1), (2, 14), (15, 30), (1, 30):
        ours, theirs, kept = np.sqrt(squares[:, 24 * (first - 1) : 24 * last].mean(axis=1))
        print(f"  days {first} to {last}: {ours:.0f} for {theirs:.0f} and {kept:.0f}", flush=True)


def nino_errors():
    data = records.known("climate_indices")
    data = data / data[:300].std("time")
    origins = np.arange(300, len(data) - 12, 2)
    return errors(data, forecasts(data, origins[::12], origins, 12), linear_inverse_model, [0])


def nino():
    show("Niño 3.4, standardised, for a linear inverse model", nino_errors(), (1, 3, 6, 12))


def last_year_plus_rise(past, steps, years=5):
    """The same month of the last year, plus the mean yearly rise of the last five."""
    rise = (past[-12:].mean() - past[-12 * years - 12 : -12 * years].mean()) / years
    ahead = np.arange(steps)
    return past[-12:][ahead % 12] + rise * (1 + ahead[:, None] // 12)


def carbon_errors():
    data = records.known("carbon_dioxide")
    origins = np.arange(360, len(data) - 24, 5)
    return errors(data, forecasts(data, origins, origins, 24), last_year_plus_rise)


def carbon():
    show("Carbon dioxide in ppm, for last year plus the rise", carbon_errors(), (1, 6, 12, 18, 24))


def newest_revision(count=100):
    """Return the root mean square revision of the MJO's newest field, relative to that field."""
    data = records.rmm()
    modes = data[:10_000].rvmd.decompose()
    labels = modes.rvmd.select(period=slice(30, 90)).mode
    final = modes.rvmd.update(data).sel(mode=labels).coefficient.values
    ends = np.linspace(10_100, len(data) - 500, count).astype(int)
    first = [modes.rvmd.update(data[: end + 1]).sel(mode=labels).coefficient[-1] for end in ends]
    return np.linalg.norm(first - final[ends]) / np.linalg.norm(final[ends])


def revision():
    print(f"The MJO's newest value is revised by {newest_revision():.0%}", flush=True)


def covered(data, origin, steps, **options):
    """Return the modes of the whole data, and where (steps, K) two errors cover them."""
    modes = data[:origin].rvmd.decompose(**options)
    ahead, later = modes.rvmd.forecast(steps), modes.rvmd.update(data)
    miss = abs(ahead.coefficient.values - later.coefficient.values[origin : origin + steps])
    return modes, miss < 2 * ahead.coefficient_error.values


def coverage():
    print("Two errors of a forecast cover the later coefficient")
    for name, data, steps in [
        ("RMM", records.rmm(), 20),
        ("Honolulu", records.honolulu(), 720),
        ("climate indices", records.known("climate_indices"), 12),
        ("carbon dioxide", records.known("carbon_dioxide"), 24),
    ]:
        origins = np.linspace(0.6 * len(data), len(data) - 2 * steps, 20).astype(int)
        shares = [covered(data, origin, steps)[1].mean() for origin in origins]
        print(f"  {name}: {np.mean(shares):.0%}", flush=True)
    by_kind = {kind: [] for kind in KINDS}
    for field in (mixed_field(seed, 2048) for seed in range(20_000, 20_060)):
        modes, is_covered = covered(field.data, 1700, 100)
        groups = groups_of(modes)
        for own in field.planted:
            misses = [np.linalg.norm(field_of(modes, rows) - own.field[:1700]) for rows in groups]
            by_kind[own.kind].append(is_covered[:, groups[np.argmin(misses)]].mean())
    print("  synthetic:", *(f"{kind} {np.mean(each):.0%}" for kind, each in by_kind.items()))


if __name__ == "__main__":
    parts = {each.__name__: each for each in (rmm, tides, nino, carbon, revision, coverage)}
    with unwarned():
        for part in sys.argv[1:] or parts:
            parts[part]()

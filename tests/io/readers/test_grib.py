import eccodes
import numpy as np
import pytest

from rvmd_dask import RVMDWarning, open_snapshots
from tests.support import assert_two_tones, two_tones

Q = two_tones(72)
T2M, U10 = {"paramId": 167}, {"paramId": 165}


def message(values, start, step, **keys):
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    when = Q.indexes["time"][start]
    keys = {"Ni": 5, "Nj": 4, "dataDate": int(f"{when:%Y%m%d}"), "dataTime": 100 * when.hour} | keys
    eccodes.codes_set_key_vals(handle, keys | {"step": step, "bitsPerValue": 16})
    eccodes.codes_set_values(handle, values.values.ravel())
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def test_fields_on_different_levels(tmp_path):
    messages = [message(Q[n], n, 0, **T2M) + message(-Q[n], n, 0, **U10) for n in range(12)]
    (path := tmp_path / "a.grib").write_bytes(b"".join(messages))
    with open_snapshots(path) as data:
        np.testing.assert_allclose(data.t2m, Q[:12], atol=1e-3)
        np.testing.assert_allclose(data.u10, -Q[:12], atol=1e-3)
        assert {float(data.heightAboveGround), float(data.heightAboveGround_u10)} == {2, 10}


def test_a_field_at_other_times_is_announced(tmp_path):
    messages = [message(Q[n], n, 0, **T2M) for n in range(6)]
    messages += [message(Q[n], n, 0, **U10) for n in (0, 3)]
    (path := tmp_path / "a.grib").write_bytes(b"".join(messages))
    with pytest.warns(RVMDWarning, match="'u10' is left out"):
        assert list(open_snapshots(path)) == ["t2m"]
    np.testing.assert_allclose(open_snapshots(path, var="u10").u10, Q[[0, 3]], atol=1e-3)


@pytest.mark.parametrize("lost", [2, 30, 200])
def test_a_truncated_file_is_refused(tmp_path, lost):
    (tmp_path / "a.grib").write_bytes(b"".join(message(Q[n], n, 0) for n in range(6))[:-lost])
    with pytest.raises(ValueError, match="a.grib.*truncated"):
        open_snapshots(tmp_path / "a.grib")


@pytest.mark.parametrize(("steps", "in_a_file"), [(72, 1), (12, 1), (1, 1), (12, 12)])
def test_a_file_per_step_or_per_forecast(tmp_path, steps, in_a_file):
    for index, snapshot in enumerate(Q):
        with open(tmp_path / f"{100 - index // in_a_file}.grib", "ab") as file:
            file.write(message(snapshot, index - index % steps, index % steps))
    with open_snapshots(tmp_path / "*.grib") as data:
        np.testing.assert_array_equal(data.valid_time, Q.time)
        assert_two_tones(data.rvmd.decompose(2))

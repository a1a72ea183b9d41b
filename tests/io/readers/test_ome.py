"""OME-TIFF, whose metadata says which picture each page of each file is."""

import fsspec
import numpy as np
import pytest
import tifffile

from rvmd_dask import open_snapshots

VALUES = 10 * np.arange(4)[:, None] + np.arange(2)  # by time and channel
PLANES = list(np.ndindex(VALUES.shape))


def ome(name, content):
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:uuid:{name}">{content}</OME>'


def image(files, times=4):
    """Describe a recording. ``files`` has the time and the channel of each page of each file."""
    entries = "".join(
        f'<TiffData IFD="{page}" FirstT="{time}" FirstC="{channel}" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for name, planes in files.items()
        for page, (time, channel) in enumerate(planes)
    )
    return (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" SizeX="7" '
        f'SizeY="5" SizeZ="1" SizeC="2" SizeT="{times}" TimeIncrement="0.5">{entries}</Pixels>'
        "</Image>"
    )


def write(path, values, description):
    with tifffile.TiffWriter(path) as file:
        for index, value in enumerate(values):
            stated = None if index else description
            file.write(np.full((5, 7), value, "u1"), description=stated, metadata=None)


def recording(home, files, holder=None):
    """Write the metadata into every file, or only into the file ``holder``."""
    for name, planes in files.items():
        pointer = f'<BinaryOnly MetadataFile="{holder}" UUID="urn:uuid:{holder}"/>'
        content = image(files) if holder in (None, name) else pointer
        write(home / name, [VALUES[each] for each in planes], ome(name, content))
    if holder and holder not in files:
        (home / holder).write_text(ome(holder, image(files)))


def assert_whole(path):
    data = open_snapshots(path).intensity
    assert data.chunks and data.dims == ("time", "channel", "y", "x")
    np.testing.assert_array_equal(data[..., 0, 0], VALUES)
    np.testing.assert_array_equal(data.time, np.arange(4) / 2)


def test_pages_in_another_order_than_the_dimensions(tmp_path):
    recording(tmp_path, {"a.tif": PLANES[::2] + PLANES[1::2]})
    assert_whole(tmp_path / "a.tif")
    assert_whole((tmp_path / "a.tif").rename(tmp_path / "renamed.tif"))
    with fsspec.open(url := f"memory://{tmp_path.name}/a.tif", "wb") as remote:
        remote.write((tmp_path / "renamed.tif").read_bytes())
    assert_whole(url)


SPLITS = {
    "by time": {"0.tif": PLANES[:4], "1.tif": PLANES[4:]},
    "by channel": {"0.tif": PLANES[::2], "1.tif": PLANES[1::2]},
    "by picture": {f"{index}.tif": [each] for index, each in enumerate(PLANES[::-1])},
}


@pytest.mark.parametrize("holder", [None, "0.tif", "1.tif", "a.companion.ome"])
@pytest.mark.parametrize("split", SPLITS)
def test_any_file_of_a_recording_gives_all_of_it(tmp_path, split, holder):
    recording(tmp_path, SPLITS[split], holder)
    for name in ("*.tif", "0.tif", "1.tif"):
        assert_whole(tmp_path / name)
    (tmp_path / "link").symlink_to(tmp_path)
    assert_whole(tmp_path / "link" / "*.tif")


@pytest.mark.parametrize(
    ("holder", "message"), [("0.tif", "lacks 4 of the 8 pictures"), ("1.tif", "needs the metadata")]
)
def test_a_missing_file_is_not_read_as_zeros(tmp_path, holder, message):
    recording(tmp_path, SPLITS["by time"], holder)
    (tmp_path / "1.tif").unlink()
    with pytest.raises(ValueError, match=message):
        open_snapshots(tmp_path / "*.tif")


def test_each_file_of_one_time_has_its_own_order(tmp_path):
    for time, values in enumerate(VALUES):
        name, channels = f"{time}.tif", [time % 2, 1 - time % 2]
        stated = image({name: [(0, each) for each in channels]}, times=1)
        write(tmp_path / name, values[channels], ome(name, stated))
    assert_whole(tmp_path / "*.tif")


def test_several_positions_are_refused(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for _ in range(2):
            file.write(np.ones((6, 5, 7), "u1"), metadata={"axes": "TYX"})
    with pytest.raises(ValueError, match="several images"):
        open_snapshots(tmp_path / "a.ome.tif")


def test_a_cut_file_is_refused(tmp_path):
    recording(tmp_path, SPLITS["by time"], "0.tif")
    whole = (tmp_path / "1.tif").read_bytes()
    for size in (len(whole) // 2, len(whole) - 20):
        (tmp_path / "1.tif").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated|lacks"):
            open_snapshots(tmp_path / "*.tif").load()

"""Synthetic pictures, video and sound, written by the libraries' own writers."""

import sys

import av
import imagecodecs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import soundfile
import tifffile
from PIL import Image

from rvmd_dask import open_snapshots

T, ROW, COLUMN = np.ogrid[:48, :16, :32]
# A wave in the upper half only.
LIGHT = 0.5 + 0.4 * (ROW < 8) * np.cos(2 * np.pi * (COLUMN / 16 - T / 8))
EIGHT, SIXTEEN = (255 * LIGHT).astype("u1"), (65535 * LIGHT).astype("u2")
COLOUR = np.stack([SIXTEEN, SIXTEEN // 2, 65535 - SIXTEEN], axis=-1)


def pillow(path, frame, **options):
    Image.fromarray(frame).save(path, **options)


def turned(path, frame):
    exif = Image.Exif()
    exif[274] = 6
    pillow(path, np.rot90(frame), exif=exif)


SEQUENCES = {
    "a.png": (EIGHT, pillow),
    "sixteen.png": (SIXTEEN, pillow),
    "colour.png": (COLOUR, lambda path, frame: path.write_bytes(imagecodecs.png_encode(frame))),
    "equal channels.png": (EIGHT, lambda path, frame: pillow(path, np.stack([frame] * 3, -1))),
    "turned.png": (EIGHT, turned),
    "a.bmp": (EIGHT, pillow),
    "lzw.tif": (SIXTEEN, lambda path, frame: tifffile.imwrite(path, frame, compression="lzw")),
    "big-endian.tif": (SIXTEEN, lambda path, frame: tifffile.imwrite(path, frame, byteorder=">")),
    "colour.tif": (COLOUR, tifffile.imwrite),
    "from the bottom.tif": (
        SIXTEEN,
        lambda path, frame: tifffile.imwrite(path, frame[::-1], extratags=[(274, "H", 1, 4)]),
    ),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_a_sequence_keeps_every_bit(tmp_path, name):
    values, write = SEQUENCES[name]
    for index, frame in enumerate(values[:12]):
        write(tmp_path / f"{index}{name}", frame)
    data = open_snapshots(tmp_path / "*", dt=0.5).intensity
    assert (data.dtype, bool(data.chunks), data.time[-1]) == (values.dtype, True, 5.5)
    np.testing.assert_array_equal(data, values[:12])


def appended(path):
    for frame in SIXTEEN:
        tifffile.imwrite(path, frame, append=True)


STACKS = {
    "at once": lambda path: tifffile.imwrite(path, SIXTEEN, compression="zlib"),
    "page by page": appended,
    "Pillow": lambda path: pillow(
        path, SIXTEEN[0], save_all=True, append_images=list(map(Image.fromarray, SIXTEEN[1:]))
    ),
    "ImageJ's one page": lambda path: tifffile.imwrite(path, SIXTEEN, imagej=True, truncate=True),
}


@pytest.mark.parametrize("kind", STACKS)
def test_the_pages_of_a_tiff(tmp_path, kind):
    STACKS[kind](tmp_path / "a.tif")
    np.testing.assert_array_equal(open_snapshots(tmp_path / "a.tif").intensity, SIXTEEN)
    (tmp_path / "b.tif").write_bytes(
        (whole := (tmp_path / "a.tif").read_bytes())[: len(whole) // 2]
    )
    with pytest.raises(ValueError, match="b.tif.*truncated"):
        open_snapshots(tmp_path / "b.tif").compute()


def test_imagej_gives_the_interval_and_the_channels(tmp_path):
    stack, stated = np.moveaxis(COLOUR[..., :2], -1, 1), {"axes": "TCYX", "finterval": 0.01}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata=stated)
    data = open_snapshots(tmp_path / "a.tif")
    np.testing.assert_array_equal(data.intensity.transpose("time", "channel", "y", "x"), stack)
    modes = data.rvmd.decompose(2)
    np.testing.assert_allclose(modes.frequency, 12.5, rtol=1e-3)
    assert modes.time_unit == "second"


def test_figures_are_the_right_way_up(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", SIXTEEN)
    figure = open_snapshots(tmp_path / "a.tif").rvmd.decompose(2).rvmd.plot.spatial()
    figure.canvas.draw()
    pixels, box = np.array(figure.canvas.buffer_rgba())[::-1], figure.axes[0].get_window_extent()
    plt.close(figure)
    lower, upper = (
        pixels[int(box.y0 + share * box.height), int(box.x0) + 3 : int(box.x1) - 3, :3].std(axis=0)
        for share in (0.25, 0.75)
    )
    assert lower.max() < 2 and upper.max() > 30


def test_a_frame_of_another_size_is_named(tmp_path):
    for index, frame in enumerate(EIGHT[:5]):
        pillow(tmp_path / f"{index}.png", frame[: 8 if index == 2 else None])
    with pytest.raises(ValueError, match=r"2.png has a picture of \(8, 32\)"):
        open_snapshots(tmp_path / "*.png").compute()


def video(path, values, codec, pixels, rate=240, lost=(), **options):
    with av.open(str(path), "w", container_options=options) as container:
        stream = container.add_stream(codec, rate, width=32, height=16, pix_fmt=pixels)
        stream.codec_context.gop_size = 10
        for index, picture in enumerate(values):
            form = "gray" if picture.itemsize == 1 else "gray16le"
            frame = av.VideoFrame.from_ndarray(picture, form)
            frame.pts = index
            container.mux([] if index in lost else stream.encode(frame))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("name", "values", "codec", "pixels", "error"),
    [
        ("a.avi", EIGHT, "rawvideo", "gray", 0),
        ("a.mkv", SIXTEEN, "ffv1", "gray16le", 0),
        ("a.mp4", EIGHT, "libx264", "yuv420p", 8),
        ("a.avi", EIGHT, "libx264", "yuv420p", 8),
        ("a.mov", EIGHT, "mjpeg", "yuvj420p", 8),
    ],
)
def test_video_with_its_frame_rate(tmp_path, name, values, codec, pixels, error):
    data = open_snapshots(video(tmp_path / name, values, codec, pixels))
    assert data.intensity.data.npartitions == 8
    assert np.abs(data.intensity.values - values.astype(float)).mean(axis=(1, 2)).max() <= error
    np.testing.assert_allclose(data.time, np.arange(48) / 240, atol=1e-9)
    assert data.time.units == "second"


def test_dropped_frames_are_gaps_and_a_cut_is_refused(tmp_path):
    path = video(tmp_path / "a.mp4", EIGHT, "mjpeg", "yuvj420p", lost=[5], movflags="faststart")
    data = open_snapshots(path, time=slice(None, 7 / 240))
    np.testing.assert_allclose(240 * data.time, [0, 1, 2, 3, 4, 6, 7])
    for whole in (path, video(tmp_path / "a.avi", EIGHT, "rawvideo", "gray")):
        whole.write_bytes(whole.read_bytes()[:-3000])
        with pytest.raises(ValueError, match="truncated"):
            open_snapshots(whole)


SOUND = 0.5 * np.sin(2 * np.pi * 440 * np.arange(2000)[:, None] / 8000 + np.arange(3))


@pytest.mark.parametrize(
    ("name", "kind", "error"),
    [("a.wav", "PCM_16", 4e-5), ("a.wav", "FLOAT", 1e-7), ("a.flac", "PCM_24", 2e-7)],
)
def test_sound_with_its_sample_rate(tmp_path, tiny_tasks, name, kind, error):
    soundfile.write(path := tmp_path / name, SOUND, 8000, kind)
    data = open_snapshots(path)
    assert data.sound.data.npartitions > 1
    np.testing.assert_allclose(data.sound, SOUND, atol=error)
    assert (data.time[8], data.time.units) == (0.001, "second")
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(ValueError, match=f"{name}.*truncated"):
        open_snapshots(path).compute()


def test_all_reach_a_worker(client, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", SIXTEEN)
    soundfile.write(tmp_path / "a.flac", SOUND, 8000)
    video(tmp_path / "a.mkv", SIXTEEN, "ffv1", "gray16le")
    for name, frequency in {"a.tif": 0.125, "a.flac": 440, "a.mkv": 30}.items():
        modes = open_snapshots(tmp_path / name).rvmd.decompose(2)
        np.testing.assert_allclose(modes.frequency, frequency, rtol=1e-3)


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [
        (b"II*\0", "tifffile", "images"),
        (b"fLaC", "soundfile", "audio"),
        (b"RIFF....AVI ", "av", "video"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, start, module, extra):
    (tmp_path / "file").write_bytes(start + bytes(20))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"rvmd-dask\[{extra}\]"):
        open_snapshots(tmp_path / "file")

"""Synthetic pictures, video and sound, written by the libraries' own writers."""

import contextlib
import itertools
import logging
import os
import struct
import sys
from concurrent.futures import ThreadPoolExecutor

import av
import imagecodecs
import lvpyio
import matplotlib.pyplot as plt
import numpy as np
import pytest
import soundfile
import tifffile
from PIL import Image

from rvmd_dask import open_snapshots
from rvmd_dask.common.locations import Location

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


@pytest.mark.parametrize("name", ["a.png", "colour.png", "lzw.tif"])
def test_a_read_opens_each_image_once(tmp_path, monkeypatch, name):
    values, write = SEQUENCES[name]
    for index, frame in enumerate(values[:3]):
        write(tmp_path / f"{index}{name}", frame)
    data, opened = open_snapshots(tmp_path / "*").intensity, []
    filesystem = type(Location.of(tmp_path).fs)
    original = filesystem._open

    def counting(self, path, *arguments, **options):
        opened.append(os.path.basename(path))
        return original(self, path, *arguments, **options)

    monkeypatch.setattr(filesystem, "_open", counting)
    # Nothing may be fetched beside the one open stream.
    monkeypatch.setattr(Location, "part", None)
    monkeypatch.setattr(Location, "read", None)
    np.testing.assert_array_equal(data, values[:3])
    assert sorted(opened) == [f"{index}{name}" for index in range(3)]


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


CHANNELS = np.stack([SIXTEEN, SIXTEEN // 4], 1)
DEPTHS = np.stack([SIXTEEN // k for k in (1, 2, 3)], 1)


@pytest.mark.parametrize(
    ("name", "stored", "options", "layer"),
    [
        ("a.ome.tif", CHANNELS, {"metadata": {"axes": "TCYX"}}, "channel"),
        ("a.ome.tif", DEPTHS.swapaxes(0, 1), {"metadata": {"axes": "ZTYX"}}, "z"),
        ("a.tif", CHANNELS, {}, "layer_1"),
    ],
)
def test_channels_and_depths_are_no_times(tmp_path, name, stored, options, layer):
    tifffile.imwrite(tmp_path / name, stored, photometric="minisblack", **options)
    data = open_snapshots(tmp_path / name).intensity
    assert data.dims == ("time", layer, "y", "x")
    np.testing.assert_array_equal(data, DEPTHS if layer == "z" else CHANNELS)


@pytest.mark.filterwarnings("ignore:The 3 pages of each file are read as depths")
@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize(("axes", "values"), [("CYX", CHANNELS), ("ZYX", DEPTHS)])
def test_a_file_for_each_time_may_have_layers(tmp_path, kind, axes, values):
    for index, frame in enumerate(values[:5]):
        options = {kind: True, "photometric": "minisblack", "metadata": {"axes": axes}}
        tifffile.imwrite(tmp_path / f"t{index}.tif", frame, **options)
    np.testing.assert_array_equal(open_snapshots(tmp_path / "*").intensity, values[:5])
    tifffile.imwrite(tmp_path / "t2.tif", values[2, 0])
    with pytest.raises(ValueError, match="t2.tif has other depths or channels"):
        open_snapshots(tmp_path / "*").compute()


@pytest.mark.parametrize(
    ("kind", "stated"),
    [
        ("ome", {"TimeIncrement": 0.01}),
        ("ome", {"TimeIncrement": 10_000, "TimeIncrementUnit": "µs"}),
        ("imagej", {"finterval": 10_000, "tunit": "usec"}),
    ],
)
def test_a_stated_time_step_is_used(tmp_path, kind, stated):
    tifffile.imwrite(tmp_path / "a.tif", SIXTEEN, metadata={"axes": "TYX"} | stated, **{kind: True})
    time = open_snapshots(tmp_path / "a.tif").time
    assert (time[1], time.units) == (pytest.approx(0.01), "second")


def test_palettes_bands_and_thumbnails(tmp_path):
    order = np.random.default_rng(0).permutation(256).astype("u2")
    palette = {"photometric": "palette", "colormap": np.tile(256 * order, (3, 1))}
    tifffile.imwrite(tmp_path / "palette.tif", order.argsort().astype("u1")[EIGHT], **palette)
    bands = np.moveaxis(CHANNELS, 1, -1)
    tifffile.imwrite(tmp_path / "bands.tif", bands, photometric="minisblack", planarconfig="contig")
    with tifffile.TiffWriter(tmp_path / "thumbnails.tif") as file:
        for frame in SIXTEEN:
            file.write(frame, metadata=None)
            file.write(frame[::4, ::4], subfiletype=1, metadata=None)
    for name, values in {"palette": EIGHT, "bands": bands, "thumbnails": SIXTEEN}.items():
        np.testing.assert_array_equal(open_snapshots(tmp_path / f"{name}.tif").intensity, values)


def test_a_tiff_with_fewer_pictures_than_it_declares_is_refused_when_opened(tmp_path):
    for name in "abc":
        options = {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}}
        tifffile.imwrite(tmp_path / f"run_{name}.tif", SIXTEEN, **options)
    os.truncate(tmp_path / "run_b.tif", SIXTEEN.nbytes // 2)
    with pytest.raises(ValueError, match="run_b.tif: it has 23 of the 48 pictures"):
        open_snapshots(tmp_path / "run_*")
    stated = '{"shape": [9000000, 16, 32], "truncated": true}'
    tifffile.imwrite(tmp_path / "a.tif", SIXTEEN[:8], description=stated, metadata=None)
    with pytest.raises(ValueError, match="it has 8 of the 9,000,000 pictures"):
        open_snapshots(tmp_path / "a.tif")


@pytest.mark.parametrize("rate", [30, 960, 5000])
def test_matroska_has_its_true_rate_and_its_whole_length(tmp_path, rate):
    path = video(tmp_path / "a.mkv", EIGHT, "ffv1", "gray", rate)
    data = open_snapshots(path)
    np.testing.assert_allclose(data.time, np.arange(48) / rate)
    np.testing.assert_array_equal(data.intensity, EIGHT)
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(ValueError, match=r"ends after \d+ frames.*truncated"):
        open_snapshots(path)


def spoil_a_key_frame(path):
    """Damage a key frame so that the decoder notices, and return its index and the next one's."""
    whole = path.read_bytes()
    with av.open(str(path)) as container:
        keys = [(p.pos, p.size) for p in container.demux(video=0) if p.size and p.is_keyframe]
    with av.open(str(path)) as container:
        numbers = [n for n, frame in enumerate(container.decode(video=0)) if frame.key_frame]
    for share, (key, (start, size)) in itertools.product((2, 3, 4, 5), enumerate(keys[1:-1], 1)):
        start, length = start + size // share, size // 3
        path.write_bytes(whole[:start] + bytes(length) + whole[start + length :])
        with av.open(str(path)) as container, contextlib.suppress(av.FFmpegError):
            corrupt = [n for n, frame in enumerate(container.decode(video=0)) if frame.is_corrupt]
            if corrupt == [numbers[key]] and numbers[key + 1] > numbers[key] + 2:
                return numbers[key : key + 2]
    raise AssertionError("the decoder noticed no damage")


def test_a_frame_that_the_decoder_finds_corrupt_is_named(tmp_path):
    noise = np.random.default_rng(0).integers(0, 30, EIGHT.shape, "u1")
    path = video(tmp_path / "a.mp4", EIGHT // 2 + noise, "libx264", "yuv420p")
    spoilt, following = spoil_a_key_frame(path)
    frames = open_snapshots(path).intensity
    with pytest.raises(ValueError, match=f"Frame {spoilt} of .* cannot be decoded"):
        frames[: spoilt + 1].compute()
    with pytest.raises(ValueError, match=f"Frame {spoilt + 1} of"):  # which is built on that one
        open_snapshots(path, time=slice((spoilt + 0.5) / 240, (spoilt + 1.5) / 240)).compute()
    after = open_snapshots(path, time=slice((following - 0.5) / 240, None)).intensity
    assert abs(after - (EIGHT // 2 + noise)[following:].astype(float)).mean() < 10


@pytest.mark.parametrize(("turns", "is_mirrored"), [(0, True), (1, False), (2, False), (3, True)])
def test_video_is_turned_and_mirrored_as_it_says(tmp_path, turns, is_mirrored):
    with av.open(str(tmp_path / "a.mov"), "w") as container:
        stream = container.add_stream("png", 30, width=32, height=16, pix_fmt="gray")
        if not hasattr(stream, "set_display_rotation"):
            pytest.skip("This PyAV cannot write a display matrix")
        stream.set_display_rotation(90 * turns, hflip=is_mirrored)
        for picture in EIGHT[:3]:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "gray")))
        container.mux(stream.encode())
    expected = np.rot90(EIGHT[:3], turns, (1, 2))[..., :: -1 if is_mirrored else 1]
    np.testing.assert_array_equal(open_snapshots(tmp_path / "a.mov").intensity, expected)


def test_an_avi_with_a_palette_has_its_grey_levels(tmp_path):
    palette = np.c_[np.full(256, 255), np.repeat(np.arange(256)[::-1, None], 3, 1)].astype("u1")
    with av.open(str(tmp_path / "a.avi"), "w") as container:
        stream = container.add_stream("rawvideo", 30, width=32, height=16, pix_fmt="pal8")
        for picture in EIGHT:
            container.mux(stream.encode(av.VideoFrame.from_ndarray((~picture, palette), "pal8")))
    np.testing.assert_array_equal(open_snapshots(tmp_path / "a.avi").intensity, EIGHT)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.cih", "#Camera Information Header\nRecord Rate(fps) : 4000\n"),
        ("a.cihx", "\0\1<cih><recordRate>8000</recordRate><skipFrame>2</skipFrame></cih>"),
    ],
)
def test_the_cameras_header_gives_the_rate_of_slow_motion(tmp_path, name, text):
    path = video(tmp_path / "a.avi", EIGHT, "ffv1", "gray", 30)
    assert "container's rate of 30" in open_snapshots(path).rvmd.plan().description
    (tmp_path / name).write_text(text)
    np.testing.assert_allclose(open_snapshots(path).time, np.arange(48) / 4000)


def sparse_wav(path, samples, declared):
    """Write 64 channels of float zeros, as a sparse file that takes no room on disk."""
    form = struct.pack("<IHHIIHH", 16, 3, 64, 48000, 48000 * 256, 256, 32)
    whole, own = (struct.pack("<I", min(size, 2**32 - 1)) for size in (declared + 36, declared))
    path.write_bytes(b"RIFF" + whole + b"WAVEfmt " + form + b"data" + own)
    os.truncate(path, 44 + samples * 256)
    return path


@pytest.mark.parametrize(
    ("samples", "declared", "message"),
    [
        (1000, 10**7 * 256, "it has 256,000 of its 2,560,000,000 bytes"),
        (2 * 10**7, 2 * 10**7 * 256 % 2**32, "Convert it to RF64"),
        (2 * 10**7, 2**32 - 1, "Convert it to RF64"),
        (10**7, 2**31 - 1, "Convert it to RF64"),
    ],
)
def test_a_wav_file_is_never_shortened_in_silence(tmp_path, samples, declared, message):
    with pytest.raises(ValueError, match=message):
        open_snapshots(sparse_wav(tmp_path / "a.wav", samples, declared))
    assert open_snapshots(sparse_wav(tmp_path / "a.wav", 1000, 2**32 - 1)).sizes["time"] == 1000


def test_the_declared_lengths_of_rf64_and_flac_are_checked(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", SOUND, 8000, "PCM_24", format="RF64")
    np.testing.assert_allclose(open_snapshots(path).sound, SOUND, atol=2e-7)
    os.truncate(path, 9000)
    with pytest.raises(ValueError, match="of its 18,000 bytes of sound"):
        open_snapshots(path)
    soundfile.write(path := tmp_path / "a.flac", SOUND, 8000)
    content = bytearray(path.read_bytes())
    content[22:26] = bytes(4)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="does not state its length"):
        open_snapshots(path)


HEADERS = {
    "a.cih": "Record Rate(fps) : 4000\nTotal Frame : 48\nImage Width : 32\nImage Height : 16\n"
    "Color Bit : {}\n",
    "a.cihx": "<cih><recordInfo><recordRate>4000</recordRate></recordInfo><totalFrame>48"
    "</totalFrame><imageDataInfo><resolution><width>32</width><height>16</height></resolution>"
    "<colorInfo><bit>{}</bit></colorInfo></imageDataInfo></cih>",
}


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize(
    ("bits", "values"), [(8, EIGHT), (12, SIXTEEN >> 4), (16, SIXTEEN), (48, COLOUR)]
)
def test_photrons_raw_frames(tmp_path, header, bits, values):
    packed = "".join(f"{value:03x}" for value in values.ravel().tolist()) if bits == 12 else ""
    (path := tmp_path / "a.mraw").write_bytes(bytes.fromhex(packed) or values.tobytes())
    with pytest.raises(ValueError, match="needs both the frames"):
        open_snapshots(path)
    (tmp_path / header).write_text(HEADERS[header].format(bits))
    for name in ("a.mraw", header, "a.*"):
        data = open_snapshots(tmp_path / name)
        np.testing.assert_array_equal(data.intensity, values)
        assert (data.time[4], data.time.units) == (0.001, "second")
    os.truncate(path, 5000)
    with pytest.raises(ValueError, match="5,000 bytes, and its header declares"):
        open_snapshots(path)


def cine(path, pictures, every=1, packing=0, timed=None, times=None, is_bayer=False):
    """Write a recording at 4000 frames a second, in the layout that Vision Research describes."""
    count, height, width = pictures.shape
    setup, size = bytearray(5700), pictures[0].nbytes
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    struct.pack_into("<I", setup, 768, 4000)
    struct.pack_into("<I", setup, 896, 8 * pictures.itemsize)
    struct.pack_into("<I", setup, 808, 3 * is_bayer)
    times = np.arange(count) * every / 4000 if times is None else times
    ticks = (1_700_000_000 << 32) + np.round(times * 2**32).astype("<u8")
    ticks = ticks[:timed]
    blocks = struct.pack("<IH6x", 12, 1003) + struct.pack("<IH2x", 8 + ticks.nbytes, 1002)
    blocks += ticks.tobytes()
    index = 84 + len(setup) + len(blocks)
    parts = [
        struct.pack("<2s3H7I8x", b"CI", 44, 2 * is_bayer, 1, 0, count, 0, count, 44, 84, index),
        struct.pack("<3I2H2I16x", 40, width, height, 1, 8 * pictures.itemsize, packing, size),
        setup + blocks,
        (index + 8 * count + (8 + size) * np.arange(count, dtype="<i8")).tobytes(),
        *(struct.pack("<2I", 8, size) + each[::-1].tobytes() for each in pictures),
    ]
    path.write_bytes(b"".join(parts))
    return path


@pytest.mark.parametrize(("pictures", "every"), [(EIGHT, 1), (SIXTEEN, 5)])
def test_a_phantom_recording_has_the_rate_of_the_frames_that_were_saved(tmp_path, pictures, every):
    data = open_snapshots(path := cine(tmp_path / "a.cine", pictures, every))
    np.testing.assert_array_equal(data.intensity, pictures)
    np.testing.assert_allclose(data.time, np.arange(48) * every / 4000)
    for size in (100, 6000, path.stat().st_size // 2, path.stat().st_size - 10):
        os.truncate(cine(path, pictures), size)
        with pytest.raises(ValueError, match="Cannot read.*a.cine"):
            open_snapshots(path)
    with pytest.raises(ValueError, match="packed pixels. Save it unpacked"):
        open_snapshots(cine(path, pictures, packing=256))


def test_a_phantom_recording_that_times_only_its_first_frames(tmp_path):
    data = open_snapshots(cine(tmp_path / "a.cine", EIGHT, every=2, timed=21))
    np.testing.assert_allclose(data.time, np.arange(48) / 2000)


def test_a_phantom_recording_has_each_frames_own_time(tmp_path):
    times = np.cumsum(np.r_[0, [1e-4] * 24, [2e-4] * 23])
    data = open_snapshots(cine(tmp_path / "a.cine", EIGHT, times=times))
    np.testing.assert_allclose(data.time, times, atol=1e-9)
    for options in ({"times": times, "timed": 40}, {"times": 0 * times}):
        with pytest.raises(ValueError, match="time stamps of .* do not rise, or are uneven"):
            open_snapshots(cine(tmp_path / "a.cine", EIGHT, **options))


def test_the_rounding_of_a_phantoms_time_stamps_is_undone(tmp_path):
    times = np.round(np.arange(48) / 35_000, 6)
    data = open_snapshots(cine(tmp_path / "a.cine", EIGHT, times=times))
    np.testing.assert_allclose(np.diff(data.time), times[-1] / 47, rtol=1e-6)


@pytest.mark.parametrize("colour", [(1001, 2002, 3003), (1001, 1001, 1001)])
def test_a_phantoms_colour_keeps_every_bit(tmp_path, colour):
    red, green, blue = colour
    mosaic = (np.tile([[green, blue], [red, green]], (8, 16)) + T).astype("u2")
    data = open_snapshots(cine(tmp_path / "a.cine", mosaic, is_bayer=True)).intensity
    assert data.dtype == "u2"
    expected = (T + 0 * ROW + 0 * COLUMN)[..., None] + colour
    np.testing.assert_array_equal(data, expected[..., 0] if red == blue else expected)


def davis(directory, values, extension, has_times=True):
    for index, each in enumerate(values):
        buffer, scale = lvpyio.arrays_to_buffer(each), lvpyio.Scale
        x, y, speed = scale(0.1, 1, "mm"), scale(-0.1, 5, "mm"), scale(2, 0, "m/s")
        buffer[0].scales = lvpyio.Scales(x, y, scale(), speed)
        if extension == "vc7":
            buffer[0].grid = lvpyio.Grid(8, 8, 1)
        if has_times:
            buffer[0].attributes["AcqTimeSeries"] = f"{250.0 * index} µs"
        lvpyio.write_buffer(buffer, f"{directory}/B{index + 1:05}.{extension}")
    return directory / f"*.{extension}"


def test_davis_vectors_are_calibrated_masked_and_timed(tmp_path):
    vectors = np.ma.zeros(LIGHT.shape, lvpyio.vec2c)
    vectors["u"], vectors["v"] = LIGHT, 1
    vectors[:, 0, 0] = np.ma.masked
    data = open_snapshots(davis(tmp_path, vectors, "vc7"))
    np.testing.assert_allclose(data.u, 2 * vectors["u"].filled(np.nan), rtol=1e-6)
    assert data.v[3, 1, 1] == -2  # the rows run down, and y runs up
    np.testing.assert_allclose([data.x[:2], data.y[:2]], [[1.4, 2.2], [4.6, 3.8]])
    assert (data.u.units, data.x.units, data.time.units) == ("m/s", "mm", "second")
    np.testing.assert_allclose(data.u.rvmd.decompose(2).frequency, 500, rtol=0.01)
    # Without its last byte lvpyio still reads it, but without its calibration.
    os.truncate(cut := tmp_path / "B00007.vc7", cut.stat().st_size - 1)
    with pytest.raises(ValueError, match="B00007.vc7 has another grid or calibration"):
        open_snapshots(tmp_path / "*.vc7")
    os.truncate(cut, 100)
    with pytest.raises(ValueError, match="Cannot read.*B00007.vc7"):
        open_snapshots(tmp_path / "*.vc7", dt=1).load()


def test_davis_pictures_without_times_take_dt(tmp_path):
    data = open_snapshots(davis(tmp_path, SIXTEEN, "im7", has_times=False), dt=0.5)
    np.testing.assert_array_equal(data.intensity, 2.0 * SIXTEEN)
    np.testing.assert_array_equal(data.time, np.arange(48) / 2)


def test_what_tifffile_logs_in_another_thread_is_not_blamed_on_this_file(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", SIXTEEN)
    parse, passed_on = tifffile.TiffFile, []

    def parse_while_another_file_fails(*arguments, **keywords):
        record = logging.makeLogRecord({"levelname": "ERROR", "msg": "TiffPages are cut short"})
        with ThreadPoolExecutor(1) as pool:
            passed_on.append(pool.submit(tifffile.logger().filter, record).result())
        return parse(*arguments, **keywords)

    monkeypatch.setattr(tifffile, "TiffFile", parse_while_another_file_fails)
    np.testing.assert_array_equal(open_snapshots(tmp_path / "a.tif").intensity, SIXTEEN)
    assert passed_on and all(passed_on)

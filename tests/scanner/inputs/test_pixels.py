import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from scanner.errors import InputError
from scanner.inputs.candidates import draw
from scanner.inputs.decoding import decode
from scanner.inputs.geometry import Geometry
from scanner.inputs.pixel_range import measure
from scanner.inputs.stores import Disk

RAMP = np.arange(256.0).reshape(16, 16, 1)


def read(items, stated=None):
    whites = measure(items, "the set", stated).whites
    return np.array([np.asarray(decode(item, whites)) for item in items], float)


@pytest.mark.parametrize(
    ("name", "mode"),
    [("a.PNG", m) for m in ("L", "P", "RGBA", "LA", "I;16")]
    + [("a.JpG", "CMYK"), ("a.webp", "RGB"), ("a.bmp", "RGB"), ("a.tiff", "I;16"), ("ü.ppm", "RGB")]
    + [("a.avif", "RGB"), ("a.gif", "L"), ("a.tif", "F"), ("a.tif", "I")],
)
def test_every_format_and_mode_gives_the_same_grey(tmp_path, name, mode):
    deep = Image.fromarray(np.full((5, 9), 102 * 257, np.uint16))
    (deep if mode == "I;16" else Image.new("L", (9, 5), 102).convert(mode)).save(tmp_path / name)
    (files,) = draw(str(tmp_path), 8, 0).by_label.values()
    pixels = Geometry().fit(decode(files[0], measure(files, "").whites), (3, 4, 4))
    assert pixels.shape == (3, 4, 4) and np.abs(pixels - 102.0).max() <= 2


def test_exif_rotation_is_applied(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (8, 4)).save(tmp_path / "a.jpg", exif=exif)
    assert decode(*Disk(tmp_path).fetch(["a.jpg"]), {}).size == (4, 8)


@given(
    st.sampled_from([("f2", 1), ("f4", 1), ("f8", 255), ("f4", 4095), ("i8", 255), ("i4", 65535)])
    | st.tuples(st.just("u2"), st.sampled_from([255, 1023, 4095, 16383, 65535])),
    st.floats(0.6, 1.0),
)
def test_the_whole_set_decides_the_range(kind, brightest):
    dtype, white = kind
    images = [RAMP * share for share in (brightest, 0.5, 0.3, 0.2, 0.1, 0.003)]
    stored = [(image / 255 * white).astype(dtype) for image in images]
    assert np.abs(read(stored) - np.array(images)[..., 0]).max() <= 1.01


@pytest.mark.parametrize("white", [1, 255])
def test_rounding_just_past_either_end(white):
    assert np.abs(read([(RAMP / 255 * 1.02 - 0.01) * white]) - RAMP[..., 0]).max() <= 3


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ([RAMP / 127.5 - 1], "normalised"),
        ([RAMP / 16], "0 to 15.9.*--pixel-max"),
        ([(RAMP * 20).astype(np.uint16)], "16-bit.*bit depth"),
        ([RAMP, RAMP / 255], "mix two ranges"),
        ([(RAMP * 16).astype(np.uint16), (RAMP * 256).astype(np.uint16)], "mix two ranges"),
        ([RAMP * np.nan], "NaN"),
    ],
)
def test_an_unclear_range_is_refused(images, message):
    with pytest.raises(InputError, match=message):
        read(images)


def test_the_user_can_state_it(tmp_path):
    assert np.array_equal(read([RAMP * 20], stated=5100)[0], RAMP[..., 0])
    Image.new("L", (2, 2), 3).save(tmp_path / "a.png")
    assert read(Disk(tmp_path).fetch(["a.png"]), stated=15).max() == 51


def test_twelve_bit_colour_keeps_its_low_bytes(tmp_path):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    colour = np.concatenate([RAMP, 255 - RAMP, RAMP // 2], 2)
    rows = b"".join(b"\0" + row.tobytes() for row in np.rint(colour / 255 * 4095).astype(">u2"))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 16, 16, 16, 2, 0, 0, 0))
    (tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    )
    assert np.array_equal(read(Disk(tmp_path).fetch(["a.png"]))[0], colour)

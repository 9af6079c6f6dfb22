"""Thermal and other pictures of measured values, and the causes of those that cannot be read."""

import struct
from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image
from scenes import read

from scusum.sources.discovery.recordings import discover
from scusum.sources.images.scale import scale_of
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Footage

SCENE = np.tile(np.arange(20, 84), (64, 1))
SCALED = Preprocessing(None, scale=(0, 255))


def write_tiff(path, pages, order="<", tags=None):
    """By hand, since neither library writes every kind."""
    content = (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(order + "I", 8)
    for number, page in enumerate(pages):
        data, bands = page.astype(page.dtype.newbyteorder(order)).tobytes(), page[0, 0].size
        own = {256: page.shape[1], 257: len(page), 258: 8 * page.itemsize, 259: 1, 262: 1 + (bands == 3), 277: bands}
        own |= {273: 0, 278: len(page), 279: len(data), 339: " uif".index(page.dtype.kind)} | (tags or {})
        own[273] = len(content) + 6 + 12 * len(own)
        content += struct.pack(order + "H", len(own))
        content += b"".join(struct.pack(order + "HHII", tag, 4, 1, own[tag]) for tag in sorted(own))
        content += struct.pack(order + "I", (own[273] + len(data)) * (number + 1 < len(pages))) + data
    path.write_bytes(content)
    return path


def greys(path, preprocessing=SCALED):
    observations, gaps = read(path, preprocessing)
    assert gaps == []
    return [each.values[..., 1] for each in observations]


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["f4", "f8", "i2", "i4", "u4"])
def test_values_come_to_the_scale(tmp_path, kind, order, count):
    pages = [SCENE + 10 * n for n in range(count)]
    assert np.array_equal(greys(write_tiff(tmp_path / "a.tif", [each.astype(kind) for each in pages], order)), pages)


def test_colour_keeps_its_bands(tmp_path):
    colour = np.dstack([SCENE, SCENE + 1, SCENE + 2])
    assert np.array_equal(read(write_tiff(tmp_path / "a.tif", [colour.astype("f4")]), SCALED)[0][0].values, colour)


def test_files_that_only_one_library_decodes(tmp_path):
    Image.fromarray(SCENE.astype("u1")).save(tmp_path / "1.tif", compression="lzma")
    Image.fromarray(SCENE.astype("f4") + 1).save(tmp_path / "2.tif", compression="zstd")
    Image.fromarray(SCENE.astype("u1") + 2).save(tmp_path / "3.png", "TGA")
    (tmp_path / "4.ppm").write_bytes(cv2.imencode(".pfm", np.dstack([SCENE + 3] * 3).astype("f4"))[1].tobytes())
    assert np.array_equal(greys(tmp_path), [SCENE + n for n in range(4)])


def test_missing_pixels_count_for_nothing(tmp_path):
    large = SCENE.repeat(2, 0).repeat(2, 1).astype("f4")
    large[::2, ::2], large[1::2, ::2], large[:2] = np.nan, -3.4e38, np.inf
    path = write_tiff(tmp_path / "a.tif", [large])
    (grey,) = greys(path)
    assert np.array_equal(grey[1:], SCENE[1:]) and not grey[0].any()
    assert scale_of(discover([Footage(str(path))]), Preprocessing()) == pytest.approx((4.25, 98.75), abs=0.06)


def test_the_stated_value_for_no_data_is_missing(tmp_path):
    Image.fromarray(np.where(SCENE < 43, -9999, SCENE).astype("f4")).save(tmp_path / "a.tif", tiffinfo={42113: "-9999"})
    assert scale_of(discover([Footage(str(tmp_path))]), Preprocessing()) == (33, 93)


def test_the_scale_is_of_what_is_watched(tmp_path):
    path = write_tiff(tmp_path / "a.tif", [(SCENE + 100 * n).astype("f4") for n in range(3)])
    first, seen = discover([Footage(str(path), end=1)]), Preprocessing(1, crop=(0, 0, 41 / 64, 1))
    assert scale_of(first, seen) == (10, 70)
    assert scale_of(first, replace(seen, masks=((0, 0, 20 / 64, 1),))) == (35, 65)
    assert scale_of(discover([Footage(str(write_tiff(path, [SCENE.astype("u2")])))]), seen) is None


@pytest.mark.parametrize(
    ("page", "tags", "cause"),
    [
        (SCENE.astype("f2"), {}, "16-bit float pixels"),
        (np.dstack([SCENE] * 5).astype("f4"), {}, "5 bands of 32-bit float"),
        (np.dstack([SCENE] * 2).astype("i2"), {}, "2 bands of 16-bit signed"),
        (np.dstack([SCENE] * 3).astype("f4"), {284: 2}, "a plane for each colour"),
        (SCENE.astype("u1"), {259: 34887}, "compressed with LERC"),
        (SCENE.astype("f4"), {}, "take their scale from the normal footage"),
    ],
)
@pytest.mark.parametrize("count", [1, 2])
def test_a_sound_file_that_is_not_read_gets_its_cause(tmp_path, page, tags, cause, count):
    observations, (gap,) = read(write_tiff(tmp_path / "a.tif", [page] * count, tags=tags))
    assert not observations and cause in gap.reason and "damaged" not in gap.reason


def test_another_format_under_a_known_ending_and_a_file_that_is_cut(tmp_path):
    (tmp_path / "a.jpg").write_bytes(b"\0\0\0\x18ftypheic" + bytes(99))
    assert "is in HEIC" in read(tmp_path / "a.jpg")[1][0].reason
    path = write_tiff(tmp_path / "a.tif", [SCENE.astype("f4")])
    path.write_bytes(path.read_bytes()[:-900])
    assert "cut short" in read(path, SCALED)[1][0].reason

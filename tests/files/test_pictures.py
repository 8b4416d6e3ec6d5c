"""Most pictures here are written by tifffile or byte by byte, and so independently of Pillow."""

import itertools
import struct
import zlib

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis.extra.numpy import arrays
from PIL import Image

from torch_iista.files.pictures import read_picture
from torch_iista.lightning import Images
from torch_iista.lightning.data.photographs import read_all

#: Thirds are exact at every even depth, and this has no symmetry.
GREY = (
    np.array([[0, 1, 2, 3, 3, 1], [2, 2, 0, 1, 3, 0], [1, 3, 3, 0, 2, 2], [3, 0, 1, 1, 0, 2]]) / 3
)
BYTES = np.uint8(GREY * 255)
HOLES = np.where(BYTES == 85, np.nan, GREY)
ALPHA = np.where(BYTES == 85, np.uint8([0, 1, 128, 200, 254, 0]), 255)
#: What a viewer does to the stored rows for each value of the orientation tag.
SHOWN = {
    1: lambda a: a,
    2: np.fliplr,
    3: lambda a: np.rot90(a, 2),
    4: np.flipud,
    5: np.transpose,
    6: lambda a: np.rot90(a, -1),
    7: lambda a: np.rot90(a, 2).T,
    8: np.rot90,
}


def check(path, expected, tolerance=1e-6):
    np.testing.assert_allclose(read_picture(path, lambda *size: None), expected, atol=tolerance)


def packed_rows(samples, bits):
    digits = (samples.reshape(len(samples), -1, 1).astype(int) >> np.arange(bits)[::-1]) & 1
    return [row.tobytes() for row in np.packbits(digits.reshape(len(samples), -1), axis=1)]


def write_png(path, samples, bits, colour_type, **chunks):
    header = struct.pack(">IIBBxxx", *samples.shape[1::-1], bits, colour_type)
    pixels = zlib.compress(b"".join(b"\0" + row for row in packed_rows(samples, bits)))
    content = b"\x89PNG\r\n\x1a\n"
    for name, data in {"IHDR": header, **chunks, "IDAT": pixels, "IEND": b""}.items():
        body = name.encode() + data
        content += struct.pack(">I", len(data)) + body + struct.pack(">I", zlib.crc32(body))
    path.write_bytes(content)


def write_packed_tiff(path, samples, bits, photometric, planes=1):
    pixels, (height, width) = b"".join(packed_rows(samples, bits)), samples.shape
    tags = {256: width, 257: height, 258: bits, 262: photometric, 273: 8, 279: len(pixels)}
    entries = [struct.pack("<HHIH2x", tag, 3, 1, n) for tag, n in (tags | {284: planes}).items()]
    header = b"II*\0" + struct.pack("<I", 8 + len(pixels))
    path.write_bytes(header + pixels + struct.pack("<H", 7) + b"".join(entries) + bytes(4))


@pytest.mark.parametrize("orientation", SHOWN)
def test_every_orientation_in_every_format(tmp_path, orientation):
    expected, path = SHOWN[orientation](GREY), tmp_path / "a.tif"
    xmp = f'<rdf:Description tiff:Orientation="{orientation}"/>'.encode()
    tags = [(274, "H", 1, orientation), (700, "B", len(xmp), xmp)]
    for samples, options, count in itertools.product(
        [BYTES, np.uint16(GREY * 65535), np.float32(GREY), np.dstack([BYTES] * 3)],
        [{}, {"compression": "zlib"}, {"rowsperstrip": 1}, {"tile": (16, 16)}],
        [1, 2],
    ):
        tifffile.imwrite(path, samples, extratags=tags[:count], **options)
        check(path, expected)
    tifffile.imwrite(path, np.dstack([BYTES] * 3 + [ALPHA]), extratags=tags)
    check(path, SHOWN[orientation](HOLES))
    exif = Image.Exif()
    exif[274] = orientation
    for name in ("a.png", "a.jpg", "a.webp"):
        Image.fromarray(BYTES).save(tmp_path / name, exif=exif, lossless=True, quality=100)
        check(tmp_path / name, expected, 0.01)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
def test_a_tiff_is_read_rightly_or_refused(tmp_path, dtype, compression, order):
    white = 1 if dtype[0] == "f" else np.iinfo(dtype).max
    grey, inverse = ((each * white).astype(dtype) for each in (GREY, 1 - GREY))
    forms = {
        "grey": (grey, {}),
        "inverse": (inverse, {"photometric": "miniswhite"}),
        "colour": (np.dstack([grey] * 3), {"photometric": "rgb"}),
        "planes": (np.stack([grey] * 3), {"photometric": "rgb", "planarconfig": "separate"}),
        "ink": (np.dstack([inverse] * 3 + [0 * grey]), {"photometric": "separated"}),
    }
    read = set()
    for name, (samples, options) in forms.items():
        path = tmp_path / f"{name}.tif"
        tifffile.imwrite(path, samples, byteorder=order, compression=compression, **options)
        try:
            check(path, GREY, 1.01 / min(white, 255) if dtype[0] != "f" else 1e-3)
            read.add(name)
        except ValueError as error:
            assert "not supported" in str(error)
    needed = {"u1": {*forms}, "u2": {*forms} - ({"inverse", "ink"} if order == ">" else set())}
    needed |= {"f4": {"grey", "inverse"}, "i1": {"grey"}, "i2": {"grey"}, "i4": {"grey"}}
    assert read >= needed.get(dtype, set())


@pytest.mark.parametrize("planes", [1, 2])
@pytest.mark.parametrize(("bits", "inverse"), [*itertools.product([1, 2, 4, 8], [0, 1]), (12, 0)])
def test_packed_tiffs(tmp_path, bits, inverse, planes):
    white = 2**bits - 1
    samples = np.round(GREY * white)
    stored = white - samples if inverse else samples
    write_packed_tiff(path := tmp_path / "a.tif", stored, bits, 1 - inverse, planes)
    check(path, samples / white)


def test_other_colour_spaces_and_depths(tmp_path):
    path, flat = tmp_path / "a.tif", np.full_like(BYTES, 128)
    tifffile.imwrite(path, np.dstack([BYTES, flat, flat]), photometric="ycbcr", subsampling=(1, 1))
    check(path, GREY)
    palette = np.tile(np.arange(65535, -1, -257, dtype=np.uint16), (3, 1))
    tifffile.imwrite(path, 255 - BYTES, photometric="palette", colormap=palette)
    check(path, GREY)
    lightness = np.uint8([0, 92, 178, 255])[BYTES // 85]  # L* of sRGB's thirds, out of 255
    tifffile.imwrite(path, np.dstack([lightness, 0 * flat, 0 * flat]), photometric="cielab")
    check(path, GREY, 0.01)
    tifffile.imwrite(path, np.int32(GREY * 65535))
    check(path, GREY)
    for white in (3, 255, 4095, 65535):
        samples = (GREY * white).astype(">u2" if white > 255 else "u1")
        (path := tmp_path / "a.pgm").write_bytes(b"P5 6 4 %d\n" % white + samples.tobytes())
        check(path, GREY)


@pytest.mark.parametrize("samples", [np.int16(GREY * 99 - 9), np.float32(GREY * 255)])
def test_pixels_out_of_range_are_refused(tmp_path, samples):
    tifffile.imwrite(path := tmp_path / "a.tif", samples)
    with pytest.raises(ValueError, match=r"a\.tif .* do not lie in \[0, "):
        read_all([path], 1)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_every_transparency_of_a_png(tmp_path, bits):
    path, white = tmp_path / "a.png", 2**bits - 1
    grey, key = np.round(GREY * white), max(1, white // 3)
    write_png(path, grey, bits, 0, tRNS=struct.pack(">H", key))
    check(path, np.where(grey == key, np.nan, grey / white))
    if bits >= 8:
        write_png(path, np.dstack([grey] * 3), bits, 2, tRNS=struct.pack(">H", key) * 3)
        check(path, HOLES)
        for colour_type, channels in {4: 1, 6: 3}.items():
            write_png(path, np.dstack([grey] * channels + [ALPHA / 255 * white]), bits, colour_type)
            check(path, HOLES)
    if 2 <= bits <= 8:
        palette = np.uint8([0, 85, 170, 255]).repeat(3).tobytes()
        for opacities in (b"\xff\x00", b"\xff\x80\xff"):
            write_png(path, BYTES // 85, bits, 3, PLTE=palette, tRNS=opacities)
            check(path, HOLES)


def test_transparency_in_other_formats(tmp_path):
    Image.fromarray(np.dstack([BYTES] * 3 + [ALPHA])).save(tmp_path / "a.webp", lossless=True)
    check(tmp_path / "a.webp", HOLES)
    path = tmp_path / "a.tif"
    for channels, alpha, scale, planes in [
        *itertools.product(
            [3], ["assocalpha", "unassalpha"], [np.uint8(1), np.uint16(257)], [0, 1]
        ),
        (1, "unassalpha", np.uint8(1), 0),
    ]:
        tifffile.imwrite(
            path,
            np.stack([BYTES] * channels + [ALPHA], 0 if planes else 2) * scale,
            photometric="rgb" if channels == 3 else "minisblack",
            planarconfig="separate" if planes else "contig",
            extrasamples=[alpha],
        )
        check(path, HOLES)
    for samples, no_data in [
        (BYTES, "85"),
        (np.dstack([BYTES] * 3) * np.uint16(257), "21845"),
        (np.float32(np.nan_to_num(HOLES, nan=-9999)), "-9999"),
        (np.float32(HOLES), "nan"),
    ]:
        tifffile.imwrite(path, samples, extratags=[(42113, "s", 0, no_data)])
        check(path, HOLES)


def test_grey_and_alpha_in_separate_planes_are_refused(tmp_path):
    options = {"photometric": "minisblack", "planarconfig": "separate", "extrasamples": [2]}
    tifffile.imwrite(path := tmp_path / "a.tif", np.stack([BYTES, ALPHA]), **options)
    with pytest.raises(ValueError, match="separate planes are not supported"):
        read_all([path], 1)


def test_later_pages_of_a_tiff_are_ignored_unless_they_mask_the_first(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.stack([BYTES, ALPHA]), photometric="minisblack")
    check(path, GREY)
    with tifffile.TiffWriter(path) as file:
        file.write(BYTES)
        file.write(ALPHA == 255, photometric="mask", subfiletype=4)
    with pytest.raises(ValueError, match="transparency is on a separate page"):
        read_all([path], 1)


@given(hidden=arrays(bool, GREY.shape).filter(np.any))
def test_the_largest_opaque_rectangle_is_kept(tmp_path_factory, hidden):
    path, numbers = tmp_path_factory.getbasetemp() / "holes.png", np.arange(24).reshape(4, 6)
    write_png(path, np.dstack([numbers, 255 * ~hidden]), 8, 4)
    spans = ([slice(a, b) for a in range(n) for b in range(a + 2, n + 1)] for n in hidden.shape)
    opaque = [numbers[box] for box in itertools.product(*spans) if not hidden[box].any()]
    if not opaque:
        with pytest.raises(ValueError, match=r"every patch of side 2 .* transparent"):
            read_all([path], 2)
        return
    with pytest.warns(UserWarning, match="largest opaque rectangle"):
        kept = (read_all([path], 2)[0] * 255).round().tolist()
    largest = max(box.size for box in opaque)
    assert kept in [box.tolist() for box in opaque if box.size == largest]


def test_hidden_pixels_reach_neither_training_nor_scoring(tmp_path):
    random = np.random.default_rng(0)
    disc = np.hypot(*np.indices((24, 24)) - 12) < 11
    for name in "abc":  # what is shown is dark, and what is hidden is white
        grey = np.where(disc, random.integers(10, size=disc.shape), 255)
        write_png(tmp_path / f"{name}.png", np.dstack([grey, 255 * disc]), 8, 4)
    with pytest.warns(UserWarning, match="transparent"):
        data = Images(str(tmp_path), patch=4)
    for patches in (data.signals(random, 2000), data.validation.target, data.test.target):
        assert 0 < patches.abs().max() < 10 / 255

"""TIFF pictures. Pillow decodes them, but leaves much of what their tags mean to its caller."""

import sys
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image, TiffImagePlugin
from PIL.ExifTags import Base as Tag

_WHITE_IS_ZERO, _YCBCR = 0, 6  # photometric interpretations
_SIGNED, _FLOAT = 2, 3  # sample formats
_SEPARATE_PLANES = 2
_MASK_PAGE = 4  # a bit of NewSubfileType
_GDAL_NO_DATA = 42113


class Decoded(NamedTuple):
    """An upright picture, its samples, the values of black and white, and that of "no data"."""

    image: Image.Image
    samples: np.ndarray
    levels: tuple[int, int]
    hidden_value: np.ndarray | None


def decode_tiff(image: Any, file: IO[bytes]) -> Decoded:
    """Decode the first page of a TIFF, which Pillow has opened from ``file`` as ``image``."""
    tags = dict(image.tag_v2)
    _refuse_mask_page(image.tag_v2.next, file)
    photometric = tags.get(Tag.PhotometricInterpretation)
    in_planes = tags.get(Tag.PlanarConfiguration) == _SEPARATE_PLANES
    if in_planes and len(image.getbands()) == 2:  # Pillow would lose the alpha
        raise ValueError("grey and alpha in separate planes are not supported. Save it as a PNG")
    if in_planes or photometric == _YCBCR:
        image = _open_with_libtiff(file)
    decoder, _, _, (raw_mode, *_) = image.tile[0]
    samples = np.asarray(image)  # loading a TIFF turns it upright

    bits, kind = tags.get(Tag.BitsPerSample, (1,))[0], tags.get(Tag.SampleFormat, (1,))[0]
    # Pillow holds signed bytes as unsigned, and all of 32 bits as signed.
    if kind == _SIGNED:
        samples = samples.astype(f"i{bits // 8}")
    elif image.mode == "I":
        samples = samples.astype(np.uint32)
    # libtiff has put these in the machine's byte order, and Pillow then reads them as big-endian.
    twice = decoder == "libtiff" and raw_mode in ("I;16BS", "I;32BS", "F;32BF")
    if twice and sys.byteorder == "little":
        samples = samples.byteswap()

    white = 1 if kind == _FLOAT else 2 ** (bits - (kind == _SIGNED)) - 1
    if bits == 32 and kind != _FLOAT and samples.max() <= 65535:
        white = 65535  # 16-bit pixels in a wider type, which would otherwise all be black
    levels = (white, 0) if photometric == _WHITE_IS_ZERO else (0, white)
    return Decoded(image, samples, levels, _no_data(tags, samples, white))


def _open_with_libtiff(file: IO[bytes]) -> Image.Image:
    """Pillow's own decoder misreads YCbCr, and separate planes unless they are plain bytes."""
    before, TiffImagePlugin.READ_LIBTIFF = TiffImagePlugin.READ_LIBTIFF, True
    try:
        return Image.open(file, formats=["TIFF"])
    finally:
        TiffImagePlugin.READ_LIBTIFF = before


def _refuse_mask_page(offset: int, file: IO[bytes]) -> None:
    """A transparency mask may be the next page, at ``offset``. Pillow cannot decode one."""
    if not offset:
        return
    file.seek(0)
    header = file.read(16)
    page = TiffImagePlugin.ImageFileDirectory_v2(header if header[2] == 43 else header[:8])
    file.seek(offset)
    page.load(file)
    if page.get(Tag.NewSubfileType, 0) & _MASK_PAGE:
        raise ValueError("its transparency is on a separate page. Save it with an alpha channel")


def _no_data(tags: dict[int, Any], samples: np.ndarray, white: int) -> np.ndarray | None:
    """The sample with which a map or a satellite picture marks a gap, as Pillow decodes it."""
    if _GDAL_NO_DATA not in tags:
        return None
    value = float(tags[_GDAL_NO_DATA])
    if samples.dtype.kind == "f":
        return np.array(value, samples.dtype)
    if samples.dtype not in (np.uint8, np.bool_) or Tag.ColorMap in tags:
        return np.array(value)
    if tags.get(Tag.PhotometricInterpretation) == _WHITE_IS_ZERO:
        value = white - value
    if samples.dtype == np.uint8:
        value = value // 256 if white > 255 else value * (255 // white)
    return np.array(value)

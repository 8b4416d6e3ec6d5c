"""Picture files as upright arrays, in which hidden pixels are NaN.

The first frame is read, from 0 for black to 1 for white, without colour profiles. Grey pictures
keep their depth, and those with colour or alpha are read at 8 bits.

- **Integers** are white at the largest value of their declared depth, so 12-bit values in a 16-bit
  file look dark. A 32-bit picture with nothing above 65,535 counts as 16-bit, since it would
  otherwise be black. A TIFF that declares white to be zero is inverted.
- **Negative pixels**, and floats above 1, are refused.
- **Hidden pixels** are those that are even partly transparent, NaN, or a GeoTIFF's "no data".
  Training cuts the picture to its largest rectangle without any, with a warning, and refuses it if
  no patch fits.
- **TIFFs that Pillow cannot decode** are refused. They include 16-bit and 64-bit floats, colour in
  floats, grey with alpha at 16 bits or in separate planes, and a transparency mask on its own page.
"""

from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageOps

from torch_iista.files.formats.tiff import decode_tiff

#: Named, because Pillow hands some other formats to outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "PPM")
_PNG_DEPTH_OFFSET = 24


def read_picture(
    path: Path, check_size: Callable[[int, int], None], colour: bool = False
) -> np.ndarray:
    """Read the first picture in a PNG, JPEG, TIFF, BMP, WebP, PGM or PPM file.

    Args:
        path: The file.
        check_size: Called with the width and height before any pixel is decoded. It may raise a
            ``ValueError`` to refuse the picture.
        colour: Whether to give red, green and blue, as (3, height, width), in place of grey.

    Returns:
        A float32 array (height, width), the way up that the picture is shown, from 0 for black to
        1 for white. A pixel that is not wholly opaque, or is marked as having no data, is NaN.

    Raises:
        ValueError: If the file is damaged or unsupported, or its pixels are out of range.
    """
    try:
        # Given a name, Pillow maps the file, and then scrambles a TIFF that is stored on its side.
        with path.open("rb") as file:
            image = Image.open(file, formats=_FORMATS)
            check_size(*image.size)
            return _pixels(image, file, colour)
    except Image.UnidentifiedImageError as error:
        raise ValueError(
            f"{path} cannot be used as a picture: it is damaged, or its format or kind of pixel is "
            "not supported. Save it as a PNG, with 8 or 16 bits for each channel."
        ) from error
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be used as a picture: {error}") from error


def _pixels(image: Image.Image, file: IO[bytes], colour: bool) -> np.ndarray:
    if image.format == "TIFF":
        image, samples, (black, white), hidden_value = decode_tiff(image, file)
    else:
        image = ImageOps.exif_transpose(image)
        samples, (black, white) = np.asarray(image), (0, 1 if image.mode == "F" else 65535)
        hidden_value = _transparent_colour(image, file)
    hidden = _alpha(image) < 255
    if hidden_value is not None:
        hidden |= (np.atleast_3d(samples) == hidden_value).all(2)
    # Pillow's conversion to grey would clip pixels that are deeper, or signed.
    if samples.dtype in (np.uint8, np.bool_):
        samples, (black, white) = _in_eight_bits(image, colour), (0, 255)
    pixels = (samples.astype(np.float32) - np.float32(black)) / np.float32(white - black)
    pixels[hidden] = np.nan
    if (pixels < 0).any() or (pixels > 1).any():
        raise ValueError(f"its pixels do not lie in [0, {max(black, white)}]")
    if colour:
        return np.broadcast_to(np.atleast_3d(pixels), (*hidden.shape, 3)).transpose(2, 0, 1).copy()
    return pixels


def _in_eight_bits(image: Image.Image, colour: bool) -> np.ndarray:
    if image.mode == "La":
        return np.asarray(image.getchannel(0))
    if image.mode in ("P", "PA", "LAB"):
        image = image.convert("RGBA")
    return np.asarray(image.convert("RGB" if colour else "L"))


def _alpha(image: Image.Image) -> np.ndarray:
    """Each pixel's opacity up to 255, from a channel or a palette."""
    if image.mode == "P":
        image = image.convert("RGBA")
    if image.mode in ("LA", "La", "PA", "RGBA", "RGBa"):
        return np.asarray(image.split()[-1])
    return np.full((image.height, image.width), 255, np.uint8)


def _transparent_colour(image: Image.Image, file: IO[bytes]) -> np.ndarray | None:
    """The one colour that a PNG without a palette may call transparent, as Pillow decodes it."""
    if image.mode == "P" or "transparency" not in image.info:
        return None
    colour = np.array(image.info["transparency"])
    file.seek(_PNG_DEPTH_OFFSET)
    bits = file.read(1)[0]
    # Pillow brings these pixels to 8 bits, but leaves the transparent colour as it is stored.
    if bits == 16 and image.mode == "RGB":
        return colour >> 8
    if bits in (2, 4):
        return (colour & (2**bits - 1)) * (255 // (2**bits - 1))
    return colour > 0 if bits == 1 else colour

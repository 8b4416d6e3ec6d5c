"""Picture files as grey arrays in [0, 1], and random patches of them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageOps
from torch import Tensor

from torch_iista.extras import require
from torch_iista.files.limits import check_bytes

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".pgm", ".ppm")
#: Named, because Pillow hands some other formats to outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "PPM")
_BUNDLED = (
    "brick.png china.jpg clock_motion.png coffee.png ihc.png motorcycle_left.png page.png text.png",
    "coins.png rocket.jpg",
    "astronaut.png camera.png chelsea.png flower.jpg",
)


def bundled() -> list[list[Path]]:
    """Training, validation and test photographs that come with scikit-image and scikit-learn."""
    skimage, sklearn = (
        Path(require(name, "images").__path__[0]) for name in ("skimage", "sklearn")
    )
    folders = dict.fromkeys(("china.jpg", "flower.jpg"), sklearn / "datasets" / "images")
    return [
        [folders.get(name, skimage / "data") / name for name in part.split()] for part in _BUNDLED
    ]


def find(folder: str) -> list[Path]:
    """The pictures in a folder and its subfolders, without hidden ones."""
    if not Path(folder).is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    return sorted(
        path
        for path in Path(folder).rglob("*")
        if path.suffix.lower() in _SUFFIXES
        and path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )


def read_all(paths: Sequence[Path], smallest: int) -> list[Tensor]:
    pictures, pixels = [], 0
    for path in paths:
        try:
            with Image.open(path, formats=_FORMATS) as image:
                pixels += image.width * image.height
                check_bytes(4 * pixels, "with those before it, this picture")
                if min(image.size) < smallest:
                    raise ValueError(f"its size {image.size} is under a patch's side, {smallest}")
                pictures.append(_grey(ImageOps.exif_transpose(image)))
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            raise ValueError(f"{path} cannot be used as a picture: {error}") from error
    return pictures


def _grey(image: Image.Image) -> Tensor:
    # Pillow's conversion to grey would clip deeper pixels at 255.
    white = 1 if image.mode == "F" else 65535 if image.mode.startswith("I") else 255
    pixels = np.array(image.convert("L") if white == 255 else image, np.float32) / white
    if not 0 <= pixels.min() <= pixels.max() <= 1:
        raise ValueError(f"its pixels do not lie in [0, {white}]")
    return torch.from_numpy(pixels)


class PatchSampler:
    """Patches from anywhere in any picture, in any of their eight turns and reflections."""

    def __init__(self, pictures: Sequence[Tensor], side: int) -> None:
        self.side, self.pixels = side, torch.cat([picture.flatten() for picture in pictures])
        self.shapes = np.array([picture.shape for picture in pictures])
        self.offsets = self.shapes.prod(1).cumsum() - self.shapes.prod(1)
        grid = np.indices((side, side))
        turns = [np.rot90(each, k, (1, 2)) for each in (grid, grid[:, ::-1]) for k in range(4)]
        self.rows, self.columns = np.stack(turns, 1).reshape(2, 8, -1)

    def __call__(self, random: Generator, count: int) -> Tensor:
        picture, turn = (
            random.integers(len(self.shapes), size=count),
            random.integers(8, size=count),
        )
        top, left = random.integers(self.shapes[picture] - self.side + 1).T
        width = self.shapes[picture, 1]
        corner = self.offsets[picture] + top * width + left
        return self.pixels[corner[:, None] + self.rows[turn] * width[:, None] + self.columns[turn]]

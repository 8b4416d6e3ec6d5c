"""Picture files as arrays in [0, 1], and random patches of them."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_iista.files.limits import check_bytes
from torch_iista.files.pictures import read_picture
from torch_iista.lightning.data.inputs import split
from torch_iista.support.extras import require

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".pgm", ".ppm")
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


def in_parts(folder: str | None, random: Generator, held_out: float, most: int) -> list[list[Path]]:
    """A folder's pictures for training, validation and test, or the bundled ones if it is None.

    Validation and test each get the share `held_out`, but no more than `most` pictures.
    """
    if folder is None:
        return bundled()
    found = find(folder)
    share = min(held_out, most / max(len(found), 1))
    parts = split(random, len(found), share, f"pictures in {folder}")
    return [[found[index] for index in part] for part in parts]


def read_all(paths: Sequence[Path], smallest: int, colour: bool = False) -> list[Tensor]:
    """Read pictures as upright grey tensors (height, width), from 0 for black to 1 for white.

    A picture with transparent pixels is cut to its largest opaque rectangle, with a warning, so
    that nothing is trained or scored on what a viewer would not show.

    Args:
        paths: The files.
        smallest: The least height and width that a picture may have, which is a patch's side.
        colour: Whether to read them as (3, height, width) instead.
    """
    pictures, cut, pixels = [], [], 0

    def check_size(width: int, height: int) -> None:
        numbers = pixels + width * height * (3 if colour else 1)
        check_bytes(4 * numbers, "with those before it, this picture")
        if min(width, height) < smallest:
            raise ValueError(f"its size {width, height} is under a patch's side, {smallest}")

    for path in paths:
        picture = read_picture(path, check_size, colour)
        if (hidden := np.isnan(picture)).any():
            picture = picture[
                (..., *_largest_rectangle(~hidden[0] if colour else ~hidden, smallest))
            ].copy()
            cut.append(path)
        if not picture.size:
            raise ValueError(
                f"{path} cannot be used as a picture: every patch of side {smallest} in it has "
                "transparent pixels. Remove the file, or save it without transparency."
            )
        pixels += picture.size
        pictures.append(torch.from_numpy(picture))
    if cut:
        others = f" and {len(cut) - 1} more" if len(cut) > 1 else ""
        warnings.warn(
            f"{cut[0]}{others}: some pixels are transparent, so only the largest opaque rectangle "
            "is used.",
            stacklevel=2,
        )
    return pictures


def _largest_rectangle(opaque: np.ndarray, smallest: int) -> tuple[slice, slice]:
    """The largest all-true rectangle with no side under ``smallest``. It is empty if none is."""
    width = opaque.shape[1]
    columns = np.arange(width)
    # Each pixel of a row has a rectangle: as tall as the run above it, and as wide as that allows.
    height, left, right = np.zeros(width, int), np.zeros(width, int), np.full(width, width)
    best, largest = (slice(0), slice(0)), 0
    for bottom, row in enumerate(opaque, 1):
        run_start = np.maximum.accumulate(np.where(row, 0, columns + 1))
        run_end = np.minimum.accumulate(np.where(row, width, columns)[::-1])[::-1]
        height = np.where(row, height + 1, 0)
        left = np.where(row, np.maximum(left, run_start), 0)
        right = np.where(row, np.minimum(right, run_end), width)
        area = height * (right - left) * (np.minimum(height, right - left) >= smallest)
        if area[j := area.argmax()] > largest:
            best, largest = (slice(bottom - height[j], bottom), slice(left[j], right[j])), area[j]
    return best


class PatchSampler:
    """Patches from anywhere in any picture, in any of their eight turns and reflections.

    Calling it with a random generator and a count gives that many patches, each as one row.

    Args:
        pictures: Each is (height, width), or each has channels first. None has a side under
            ``side``.
        side: The height and width of a patch.
    """

    def __init__(self, pictures: Sequence[Tensor], side: int) -> None:
        self.side, self.pixels = side, torch.cat([picture.flatten(-2) for picture in pictures], -1)
        self.shapes = np.array([picture.shape[-2:] for picture in pictures])
        self.offsets = self.shapes.prod(1).cumsum() - self.shapes.prod(1)
        grid = np.indices((side, side))
        turns = [np.rot90(each, k, (1, 2)) for each in (grid, grid[:, ::-1]) for k in range(4)]
        self.rows, self.columns = np.stack(turns, 1).reshape(2, 8, -1)

    def __call__(self, random: Generator, count: int) -> Tensor:
        picture = random.integers(len(self.shapes), size=count)
        turn = random.integers(8, size=count)
        top, left = random.integers(self.shapes[picture] - self.side + 1).T
        width = self.shapes[picture, 1]
        corner = self.offsets[picture] + top * width + left
        places = corner[:, None] + self.rows[turn] * width[:, None] + self.columns[turn]
        return self.pixels[..., places].movedim(-2, 0).flatten(1)

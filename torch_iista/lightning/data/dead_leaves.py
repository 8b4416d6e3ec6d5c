"""Synthetic photographs: textured shapes that hide each other, seen through a camera.

Shapes whose sizes follow a power law have the statistics of photographs, and networks that train
on them restore real ones (Achddou, Gousseau and Ladjal, 2021). No number here is taken from a
picture. The ranges were chosen by how well short runs restored validation photographs.
"""

import io
import math
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy import ndimage
from torch import Tensor

from torch_iista.deepinv.frame import cosines

#: The side of a texture, which repeats beyond it.
_TILE = 256
_CORNERS = 24


def dead_leaves(random: Generator, count: int, side: int) -> list[Tensor]:
    """Colour pictures (3, side, side), from 0 to 1."""
    makers = (_cloud, _cloud, _pattern, _litter, _litter)
    textures = [makers[i % len(makers)](random) for i in range(max(5, count // 8))]
    bank = np.stack([_standardized(each) for each in textures])
    return [_photographed(random, _scene(random, 2 * side, bank)) for _ in range(count)]


def _scene(random: Generator, side: int, textures: np.ndarray) -> np.ndarray:
    """The leaves in their light. Some stand before a blurred scene, or on a plain ground."""
    leaf, count = _leaves(random, side, between(random, 2, 60), side)
    scene = _painted(random, leaf, count, textures)
    if (kind := random.random()) < 0.3:
        front, count = _leaves(random, side, between(random, 8, 60), side / 2, cover=0.7)
        spread = between(random, 1.5, 8)
        scene = ndimage.gaussian_filter(scene, (0, spread, spread), truncate=3)
        scene = np.where(front > 0, _painted(random, front, count, textures), scene)
    elif kind < 0.36:  # like stars or print
        smallest, cover = between(random, 1, 8), between(random, 0.02, 0.5)
        front, _ = _leaves(random, side, smallest, smallest * between(random, 2, 20), cover)
        scene = np.where(front > 0, scene, 0.1 * scene + [[[random.normal(0, 3)]], [[0]], [[0]]])
    scene[0] += between(random, 0.03, 0.5) * _noise(random, side, 2.6) + random.normal(-0.3, 0.7)
    return 1 / (1 + np.exp(-np.tensordot(3**0.5 * cosines(3).numpy().T, scene, 1)))


def _leaves(
    random: Generator, side: int, smallest: float, largest: float, cover: float = 3.0
) -> tuple[np.ndarray, int]:
    """For each pixel, the number of the leaf on top, and how many numbers there are."""
    radii = smallest / np.sqrt(random.uniform((smallest / largest) ** 2, 1, 6000))
    radii = radii[: 1 + np.searchsorted(np.cumsum(2 * radii**2), cover * 2 * side**2)]
    count, is_built = len(radii), random.random() < 0.3
    turns = np.linspace(0, 2 * math.pi, _CORNERS, endpoint=False)
    phases = random.uniform(0, 2 * math.pi, (count, 4, 1))
    orders = np.arange(2, 6)[:, None]
    bumps = random.normal(0, 0.3, (count, 4, 1)) / orders * np.cos(orders * turns + phases)
    round_ = np.exp(bumps.sum(1) + 1j * turns)
    square = np.exp(1j * turns) / np.maximum(abs(np.cos(turns)), abs(np.sin(turns)))
    outlines = np.where(random.random((count, 1)) < (0.8 if is_built else 0.15), square, round_)
    is_thin = random.random(count) < random.uniform(0, 0.5)
    stretch = np.where(is_thin, between(random, 2, 10, count), between(random, 1, 1.8, count))
    outlines = outlines.real * stretch[:, None] + 1j * outlines.imag / stretch[:, None]
    upright = random.normal(0, 0.06) if random.random() < 0.5 else random.uniform(0, math.pi)
    angles = upright + between(random, 0.01 if is_built else 0.15, 2) * random.normal(size=count)
    angles += is_built * math.pi / 2 * (random.random(count) < 0.4)
    centres = random.uniform(-0.2 * side, 1.2 * side, (count, 2)) @ [1, 1j]
    corners = centres[:, None] + (radii * np.exp(1j * angles))[:, None] * outlines
    canvas = Image.new("I", (side, side))
    pen = ImageDraw.Draw(canvas)
    for number, outline in enumerate(corners.view(float).tolist(), 1):
        pen.polygon(outline, number)
    leaf = np.asarray(canvas)
    if not is_built:  # things that grow have ragged edges
        slope, reach = random.uniform(1.4, 2.4), between(random, 1, 10)
        shifts = np.stack([reach * _noise(random, side, slope) for _ in range(2)])
        leaf = ndimage.map_coordinates(
            leaf, np.indices(leaf.shape) + shifts, order=0, mode="mirror"
        )
    return leaf, count + 1


def _painted(random: Generator, leaf: np.ndarray, count: int, textures: np.ndarray) -> np.ndarray:
    """Brightness and two hues. Each leaf has a colour, a shading, and mostly a texture."""
    rows, columns = np.indices(leaf.shape, np.float32)
    place = columns + 1j * rows
    areas = np.bincount(leaf.ravel(), minlength=count).clip(1)
    middles = [np.bincount(leaf.ravel(), each.ravel(), count) / areas for each in (columns, rows)]
    place = place - (middles[0] + 1j * middles[1]).astype(np.complex64)[leaf]

    def per_leaf(values: np.ndarray) -> np.ndarray:
        return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)[..., leaf]

    def directions() -> np.ndarray:
        return np.exp(1j * random.uniform(0, 2 * math.pi, count))

    contrast = between(random, 0.2, 1.3)
    slopes = directions() * random.normal(0, 0.3 * contrast, count) / np.sqrt(areas + 20)
    # A scene has a few materials, each of which covers many leaves.
    kinds = int(random.integers(2, 9))
    material = random.integers(kinds, size=count)
    angles = random.integers(4, size=kinds) * math.pi / 2
    angles += random.normal(size=kinds) * between(random, 0.01, 3)
    frames = (between(random, 0.45, 2.2, kinds) * np.exp(1j * angles))[material]
    seen = place * per_leaf(frames) + per_leaf(_TILE * directions())
    tile = random.integers(len(textures), size=kinds)[material][leaf]
    texture = _sampled(textures, tile, seen.imag, seen.real)
    roughness = per_leaf(random.uniform(-0.6, 0.8, kinds).clip(0)[material])
    texture = texture + roughness * _noise(random, len(leaf), random.uniform(0.2, 0.8))
    depths = between(random, 0.05, 1, kinds)
    depths *= np.where(random.random(kinds) < 0.25, 0.1, 1)
    brightness = 0.7 * contrast * (random.normal(size=kinds)[material] + random.normal(size=count))
    detail = (place * per_leaf(slopes)).real + per_leaf(depths[material]) * texture
    saturation = between(random, 0.03, 0.35)
    hues = random.normal(size=(2, 1)) + random.normal(size=(2, kinds))[:, material]
    hues = saturation * (hues + random.uniform(0.1, 0.6) * random.normal(size=(2, count)))
    tints = saturation * random.normal(0, 0.5, (2, kinds))[:, material]
    return np.concatenate(
        [[per_leaf(brightness) + detail], per_leaf(hues) + per_leaf(tints) * detail]
    )


def _sampled(
    tiles: np.ndarray, tile: np.ndarray, row: np.ndarray, column: np.ndarray
) -> np.ndarray:
    """Bilinear, with each tile repeated."""
    top, left = np.floor(row), np.floor(column)
    down, right, top, left = row - top, column - left, top.astype(int), left.astype(int)
    return sum(  # type: ignore[return-value]
        tiles[tile, (top + i) % _TILE, (left + j) % _TILE]
        * (abs(1 - i - down) * abs(1 - j - right))
        for i in (0, 1)
        for j in (0, 1)
    )


def _noise(random: Generator, side: int, slope: float, stretch: float = 1.0) -> np.ndarray:
    """Its amplitude falls as the frequency to the power `slope`."""
    rows, columns = np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)
    amplitudes = (rows**2 + (stretch * columns) ** 2 + (2 / side) ** 2) ** (-slope / 2)
    white = np.fft.rfft2(random.standard_normal((side, side), np.float32))
    return _standardized(np.fft.irfft2(amplitudes.astype(np.float32) * white, (side, side)))


def _cloud(random: Generator) -> np.ndarray:
    """Stone, fur or water: noise that is stretched, bent, and stronger in some places."""
    stretch = between(random, 1, 12) if random.random() < 0.6 else 1
    field = _noise(random, _TILE, random.uniform(0.3, 1.4), stretch)
    field = (field, abs(field), np.tanh(2 * field), np.exp(field / 2))[random.integers(4)]
    return _bent(random, _standardized(field)) * np.exp(0.4 * _noise(random, _TILE, 1.8))


def _pattern(random: Generator) -> np.ndarray:
    """Stripes, or a grid of them."""

    def stripes() -> np.ndarray:
        periods = round(_TILE / between(random, 6, 50))
        wave = np.sin(2 * math.pi * periods * np.arange(_TILE) / _TILE) + random.uniform(-0.9, 0.9)
        return np.tanh(between(random, 0.5, 8) * wave) * np.ones((_TILE, 1))

    first, second = stripes(), stripes().T
    field = (first, first, first + second, np.maximum(first, second))[random.integers(4)]
    field = _standardized(field) + random.uniform(0.1, 0.8) * _noise(random, _TILE, 1.0)
    return _bent(random, field) * np.exp(0.3 * _noise(random, _TILE, 2.0))


def _litter(random: Generator) -> np.ndarray:
    """Gravel, grass or foliage: leaves once more, but small."""
    smallest = between(random, 1.5, 5)
    leaf, count = _leaves(random, _TILE, smallest, smallest * between(random, 2, 10))
    greys = random.normal(size=count) * np.exp(random.uniform(0, 0.6) * random.normal(size=count))
    return greys[leaf] + random.uniform(0.1, 0.7) * _noise(random, _TILE, 1.2)


def _bent(random: Generator, field: np.ndarray) -> np.ndarray:
    reach = between(random, 0.1, 12)
    shifts = np.stack([reach * _noise(random, _TILE, 2.8) for _ in range(2)])
    return ndimage.map_coordinates(
        field, np.indices(field.shape) + shifts, order=1, mode="grid-wrap"
    )


def _photographed(random: Generator, scene: np.ndarray) -> Tensor:
    """At half the size, through a lens, a sensor, and often sharpening and compression."""
    spread = between(random, 0.35, 1.2)
    scene = ndimage.gaussian_filter(scene, (0, spread, spread))
    picture = np.mean([scene[:, i::2, j::2] for i in (0, 1) for j in (0, 1)], 0)
    grain = between(random, 0.15, 3) / 255 * random.standard_normal(picture.shape[1:])
    picture = picture + grain + (_film_grain(random, picture) if random.random() < 0.2 else 0)
    if random.random() < 0.6:
        radius = random.uniform(0.6, 1.2)
        unsharp = ndimage.gaussian_filter(picture, (0, radius, radius))
        picture = picture + random.uniform(0.2, 1.5) * (picture - unsharp)
    picture = (picture - 0.5) * random.uniform(1, 1.15) + 0.5
    image = Image.fromarray((255 * picture.clip(0, 1)).round().astype(np.uint8).transpose(1, 2, 0))
    if random.random() < 0.5:
        image.save(file := io.BytesIO(), "JPEG", quality=int(random.integers(80, 99)))
        image = Image.open(file)
    return torch.from_numpy(np.array(image)).permute(2, 0, 1) / 255


def _film_grain(random: Generator, picture: np.ndarray) -> np.ndarray:
    """Unlike noise, it is coarser than a pixel, alike in all colours, and follows the light."""
    white, radius = random.standard_normal(picture.shape), random.uniform(0.6, 1.0)
    mixed = random.standard_normal(picture.shape[1:]) + random.uniform(0, 0.8) * white
    grain = _standardized(ndimage.gaussian_filter(mixed, (0, radius, radius)))
    response = (picture.mean(0) + 0.05) ** random.uniform(-0.4, 0.6)
    return between(random, 1, 7) / 255 * grain * response / response.mean()


def between(random: Generator, low: float, high: float, size: int | None = None) -> Any:
    """Evenly spread in the logarithm."""
    return np.exp(random.uniform(math.log(low), math.log(high), size))


def _standardized(field: np.ndarray) -> np.ndarray:
    return ((field - field.mean()) / field.std()).astype(np.float32)

"""Dictionaries that people have, each with signals to encode."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import spams
import torch
from scipy.io import loadmat
from skimage import color, data, util
from torch import Tensor

from torch_iista import Convolution
from torch_iista.lightning import learn_dictionary

EVENT_NOISE = 0.005


@dataclass(frozen=True)
class Case:
    name: str
    A: np.ndarray
    y: np.ndarray
    k: int
    #: The true codes, or None where only the fit can be judged.
    x: np.ndarray | None = None
    nonnegative: bool = False

    def part(self, rows: slice) -> "Case":
        return replace(self, y=self.y[rows], x=None if self.x is None else self.x[rows])

    def error(self, codes: np.ndarray) -> float:
        """The NMSE of the codes in dB, or that of the fit if there are no true codes."""
        found, truth = (codes @ self.A.T, self.y) if self.x is None else (codes, self.x)
        return 10 * np.log10(np.sum((found - truth) ** 2) / np.sum(truth**2))

    def recovered(self, codes: np.ndarray) -> float:
        """The share of codes that are within 10% of the true ones."""
        return np.mean(
            np.linalg.norm(codes - self.x, axis=1) < 0.1 * np.linalg.norm(self.x, axis=1)
        )


def unit(A: np.ndarray) -> np.ndarray:
    return A / np.linalg.norm(A, axis=0)


def cosines(atoms: int = 16) -> np.ndarray:
    """The overcomplete DCT for 8 x 8 patches."""
    D = np.cos(np.pi * np.outer(np.arange(8), np.arange(atoms)) / atoms)
    D[:, 1:] -= D[:, 1:].mean(0)
    return unit(np.kron(D, D))


def patches(picture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The 8 x 8 blocks of a picture that are not flat, each less its mean, in random order."""
    blocks = util.view_as_blocks(picture, (8, 8)).reshape(-1, 64)
    blocks = random.permutation(blocks[blocks.std(1) > 1e-6])
    return blocks - blocks.mean(1, keepdims=True)


def planted(
    name: str, A: np.ndarray, k: int, snr_db: float, count: int, nonnegative: bool = False
) -> Case:
    """Codes with k sizes from 0.5 to 1.5 at random places, and their noisy measurements."""
    random, n = np.random.default_rng(1), A.shape[1]
    values = random.uniform(0.5, 1.5, (count, k))
    values *= 1 if nonnegative else random.choice([-1, 1], (count, k))
    x = np.zeros((count, n))
    np.put_along_axis(x, random.random((count, n)).argsort(1)[:, :k], values, 1)
    y = x @ A.T
    y += y.std(1, keepdims=True) * 10 ** (-snr_db / 20) * random.standard_normal(y.shape)
    return Case(name, A, y, k, x, nonnegative)


def patch_cases() -> Iterator[Case]:
    random = np.random.default_rng(0)
    y = patches(data.camera() / 255, random)
    yield Case("DCT, 64 × 256", cosines(), y, 8)
    others = np.asfortranarray(unit(patches(color.rgb2gray(data.astronaut()), random).T))
    learned = spams.trainDL(others, K=256, lambda1=0.15, iter=60, numThreads=1, verbose=False)
    yield Case("learned, 64 × 256", unit(learned), y, 8)


def planted_cases(count: int, spectra: Path | None) -> Iterator[Case]:
    for width in (2, 4):
        t = (np.arange(200)[:, None] - np.arange(200)) / width
        yield planted(
            f"Ricker, width {width}", unit((1 - t**2) * np.exp(-(t**2) / 2)), 8, 30, count
        )
    if spectra:
        library = loadmat(spectra / "USGS_1995_Library.mat")["datalib"][:, 3::2]
        yield planted("minerals", library, 3, 40, count, nonnegative=True)
    yield planted("polynomial terms", np.vander(np.linspace(-1, 1, 100), 16), 4, 60, count)


def language_case(folder: Path) -> Case:
    """MiniLM's activations, in atoms that were learned briefly from others."""
    coder = learn_dictionary(np.load(folder / "block3_train.npy")[:40_000], 1536, 32, steps=200)
    y = np.load(folder / "block3_test.npy")[:2000] - coder.offset.numpy(force=True)
    return Case("MiniLM, 384 × 1,536", coder.atoms.numpy(force=True).copy(), y, 32)


def events(size: tuple[int, ...]) -> tuple[Convolution, Tensor, Tensor]:
    """Three smooth filters on two channels, a code of events that may overlap, and its signal."""
    torch.manual_seed(0)
    filters = torch.randn(3, 2, *[(31, 7, 5)[len(size) - 1]] * len(size))
    for dim in range(2, filters.ndim):
        filters = filters + filters.roll(1, dim) + filters.roll(-1, dim)
    A = Convolution(filters / filters.flatten(1).norm(dim=1).view(-1, *[1] * (1 + len(size))))
    x = (torch.rand(3, *size) < 1 / 300) * (0.5 + torch.rand(3, *size))
    return A, x, A(x) + EVENT_NOISE * torch.randn(2, *size)

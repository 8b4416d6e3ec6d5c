"""Three problems whose codes or atoms have a structure, for `configs/simulated/`.

Each is a matrix with unit-norm columns, and a function that draws measurements with their codes.
`lines.py` holds a fourth, which also needs a loss of its own.
"""

import numpy as np
from numpy.random import Generator

CELLS = np.arange(128)
Pair = tuple[np.ndarray, np.ndarray]


def unit_columns(A: np.ndarray) -> np.ndarray:
    return A / np.linalg.norm(A, axis=0)


def ricker(peak: float) -> np.ndarray:
    """A wavelet at each cell, whose spectrum peaks at `peak` cycles a sample."""
    t = np.pi * peak * (CELLS[:, None] - CELLS)
    return unit_columns((1 - 2 * t**2) * np.exp(-(t**2)))


GAUSSIAN = unit_columns(np.random.default_rng(0).normal(size=(48, 128)))
#: Each of 64 pixels lies between two cells, and sees them through a blur of 2.5 cells.
BLUR = unit_columns(np.exp(-(((CELLS[::2, None] + 0.5 - CELLS) / 2.5) ** 2) / 2))
RICKER = ricker(0.08)


def measured(A: np.ndarray, x: np.ndarray, snr_db: float, random: Generator) -> Pair:
    clean = x @ A.T
    level = clean.std(-1, keepdims=True) * 10 ** (-snr_db / 20)
    return clean + level * random.normal(size=clean.shape), x


def runs(
    count: int,
    random: Generator,
    number: int = 3,
    lengths: tuple[int, int] = (4, 11),
    snr_db: float = 30,
) -> Pair:
    """Three runs of 4 to 11 neighbours, which may overlap and wrap round."""
    starts = random.integers(128, size=(count, number, 1))
    used = ((CELLS - starts) % 128 < random.integers(*lengths, starts.shape, endpoint=True)).any(1)
    return measured(GAUSSIAN, used * random.normal(size=used.shape), snr_db, random)


def emitters(count: int, random: Generator) -> Pair:
    """Points of light under a microscope."""
    used = random.random((count, 128)) < 0.04
    return measured(BLUR, used * random.uniform(0.5, 1.5, used.shape), 25, random)


def seismic(count: int, random: Generator) -> Pair:
    """The echoes of a few layers of rock."""
    used = random.random((count, 128)) < 0.05
    return measured(RICKER, used * random.normal(size=used.shape), 25, random)

"""Random matrices, sparse codes and noise."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

#: A number, or the ends of a range from which each signal draws its own.
Range = float | tuple[float, float]
SignalModel = Literal["gaussian", "paper", "nonnegative"]


def gaussian_matrix(random: Generator, m: int, n: int, condition: float | None = None) -> Tensor:
    """Unit-norm columns. Before they are scaled, the singular values span `condition`."""
    A = torch.from_numpy(random.standard_normal((m, n)))
    if condition is not None:
        if not 1 <= condition < math.inf:
            raise ValueError(f"condition must be finite and at least 1, not {condition}")
        U, _, Vh = torch.linalg.svd(A, full_matrices=False)
        A = U * torch.logspace(0, -math.log10(condition), min(m, n), dtype=A.dtype) @ Vh
    return (A / A.norm(dim=0)).float()


def sparse_codes(
    random: Generator, count: int, n: int, density: Range, model: SignalModel = "gaussian"
) -> Tensor:
    """(count, n) codes.

    In "gaussian" ones each entry is N(0, 1) with probability `density`, and "nonnegative" ones
    are their sizes. The "paper"'s have a fixed number of entries, of either sign and size 1 to 2.
    """
    densities, chance = _draw(random, density, count), random.random((count, n), np.float32)
    if model == "paper":
        support = chance.argsort(-1) < np.maximum(1, np.round(densities * n))
        signed = random.uniform(-1, 1, support.sum())
        values = signed + np.copysign(1, signed)
    else:
        support = chance < densities
        values = random.standard_normal(support.sum())
    x = np.zeros((count, n), np.float32)
    x[support] = np.abs(values) if model == "nonnegative" else values
    return torch.from_numpy(x)


def add_noise(random: Generator, clean: Tensor, snr_db: Range | None) -> Tensor:
    """Adds white noise of std(signal)·10^(−SNR/20) to each row."""
    if snr_db is None or snr_db == math.inf:
        return clean
    level = 10 ** (-_draw(random, snr_db, len(clean)) / 20)
    noise = torch.from_numpy(random.standard_normal(clean.shape, np.float32) * level)
    return clean + noise * clean.std(-1, correction=0, keepdim=True)


def check_density(name: str, density: Range | None) -> None:
    _check(name, density, "in (0, 1]", lambda end: 0 < end <= 1)


def check_snr(name: str, snr_db: Range | None) -> None:
    if snr_db != math.inf:
        _check(name, snr_db, "in [-100, 300] dB", lambda end: -100 <= end <= 300)


def describe(value: Range) -> str:
    return " to ".join(f"{end:g}" for end in np.atleast_1d(value))


def describe_noise(snr_db: Range | None) -> str:
    return "no noise" if snr_db in (None, math.inf) else f"SNR {describe(snr_db or 0)} dB"


def _check(name: str, value: Range | None, where: str, allowed: Callable[[float], bool]) -> None:
    ends = [] if value is None else list(np.atleast_1d(value))
    if len(ends) > 2 or ends != sorted(ends) or not all(map(allowed, ends)):
        raise ValueError(f"{name} must be a number or [low, high] {where}, not {value}")


def _draw(random: Generator, value: Range, count: int) -> np.ndarray:
    ends = np.atleast_1d(value)
    return random.uniform(ends[0], ends[-1], (count, 1)).astype(np.float32)

"""Random matrices, sparse codes and noise."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

#: A number, or the ends of a range from which each signal draws its own.
Range = float | tuple[float, float]
SignalModel = Literal["gaussian", "paper", "nonnegative"]


def gaussian_matrix(
    random: Generator, m: int, n: int, condition: float | None = None, is_complex: bool = False
) -> Tensor:
    """Unit-norm columns. Before they are scaled, the singular values span `condition`."""
    A = torch.from_numpy(_normal(random, (m, n), is_complex))
    if condition is not None:
        if not 1 <= condition < math.inf:
            raise ValueError(f"condition must be finite and at least 1, not {condition}")
        U, _, Vh = torch.linalg.svd(A, full_matrices=False)
        A = U * torch.logspace(0, -math.log10(condition), min(m, n), dtype=A.real.dtype) @ Vh
    return (A / A.norm(dim=0)).to(torch.complex64 if is_complex else torch.float32)


def sparse_codes(
    random: Generator,
    count: int,
    n: int,
    density: Range,
    model: SignalModel = "gaussian",
    group_size: int = 1,
    is_complex: bool = False,
) -> Tensor:
    """(count, n) codes, in which each run of `group_size` entries is zero together.

    In "gaussian" ones each entry is N(0, 1) with probability `density`, and "nonnegative" ones
    are their sizes. The "paper"'s have a fixed number of entries, of any phase and size 1 to 2.
    """
    groups = n // group_size
    densities, chance = _draw(random, density, count), random.random((count, groups), np.float32)
    if model == "paper":
        used = chance.argsort(-1) < np.maximum(1, np.round(densities * groups))
    else:
        used = chance < densities
    support = used.repeat(group_size, -1)
    if model != "paper":
        values = _normal(random, support.sum(), is_complex)
    else:
        values = random.uniform(-1, 1, support.sum())
        values += np.copysign(1, values)
        if is_complex:
            values = values * np.exp(1j * np.pi * random.random(len(values)))
    x = np.zeros((count, n), np.complex64 if is_complex else np.float32)
    x[support] = np.abs(values) if model == "nonnegative" else values
    return torch.from_numpy(x)


def add_noise(random: Generator, clean: Tensor, snr_db: Range | None) -> Tensor:
    """Adds white noise of std(signal)·10^(−SNR/20) to each row."""
    if snr_db is None or snr_db == math.inf:
        return clean
    level = 10 ** (-_draw(random, snr_db, len(clean)) / 20)
    noise = torch.from_numpy(_normal(random, clean.shape, clean.is_complex(), np.float32) * level)
    return clean + noise * clean.std(-1, correction=0, keepdim=True)


def check_density(name: str, density: Range | None) -> None:
    _check(name, density, "in (0, 1]", lambda end: 0 < end <= 1)


def check_ratio(name: str, ratio: Range) -> None:
    _check(name, ratio, "above 0", lambda end: 0 < end < math.inf)


def denser(density: Range, ratio: Range) -> Range:
    """The range from the product of the low ends to that of the high ends, and at most 1.

    >>> denser(0.1, 1.1), denser(0.1, (1.1, 20))
    (0.11, (0.11, 1.0))
    """
    if ratio == 1:
        return density
    ends = np.atleast_1d(density)[[0, -1]] * np.atleast_1d(ratio)[[0, -1]]
    low, high = ends.clip(max=1).round(12).tolist()
    return low if low == high else (low, high)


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


def _normal(random: Generator, shape: Any, is_complex: bool, dtype: Any = np.float64) -> np.ndarray:
    """Entries of variance 1, which complex ones share between their two parts."""
    real = random.standard_normal(shape, dtype)
    return (real + 1j * random.standard_normal(shape, dtype)) / 2**0.5 if is_complex else real


def _draw(random: Generator, value: Range, count: int) -> np.ndarray:
    ends = np.atleast_1d(value)
    return random.uniform(ends[0], ends[-1], (count, 1)).astype(np.float32)

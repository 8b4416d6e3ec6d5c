"""Seeded recovery problems on both sides of the phase transition, with their true codes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from torch_iista import GroupSparsity
from torch_iista.prox import NonNegative, Prox, SoftThreshold

GROUP = 4


def cosines(m: int, n: int) -> Tensor:
    return torch.cos(math.pi * torch.randperm(n)[:m, None] * (torch.arange(n) + 0.5) / n)


def ill_conditioned(m: int, n: int, condition: float = 50) -> Tensor:
    left, _, right = torch.linalg.svd(torch.randn(m, n), full_matrices=False)
    return left * torch.logspace(0, -math.log10(condition), m) @ right


def neighbours(m: int, n: int) -> Tensor:
    """Each atom is correlated with the next at 0.9."""
    lags = (torch.arange(n)[:, None] - torch.arange(n)).abs()
    return torch.randn(m, n) @ torch.linalg.cholesky(0.9**lags).T


def fourier(m: int, n: int) -> Tensor:
    return torch.fft.fft(torch.eye(n))[torch.randperm(n)[:m]]


def lags(m: int, n: int) -> Tensor:
    """From each of n cells to each of m samples that are spread over them."""
    return torch.linspace(0, n - 1, m)[:, None] - torch.arange(n)


def ricker(n: int) -> Tensor:
    squared = (0.12 * math.pi * lags(n, n)) ** 2
    return (1 - 2 * squared) * (-squared).exp()


MATRICES: dict[str, Callable[[], Tensor]] = {
    "Gaussian, 12 × 28": lambda: torch.randn(12, 28),
    "Gaussian, 30 × 60": lambda: torch.randn(30, 60),
    "Gaussian, 100 × 200": lambda: torch.randn(100, 200),
    "Gaussian, 60 × 40": lambda: torch.randn(60, 40),
    "cosines, 64 × 256": lambda: cosines(64, 256),
    "condition 50, 64 × 128": lambda: ill_conditioned(64, 128),
    "positive, 64 × 128": lambda: torch.rand(64, 128),
    "neighbours, 48 × 144": lambda: neighbours(48, 144),
    "Fourier, 32 × 96": lambda: fourier(32, 96),
}
SIMILAR: dict[str, Callable[[], Tensor]] = {
    "DCT, 48 × 144": lambda: (
        math.pi / 144 * torch.outer(torch.arange(48) + 0.5, torch.arange(144.0))
    ).cos(),
    "blur, 64 × 96": lambda: (-((lags(64, 96) / 1.5) ** 2) / 2).exp(),
    "Ricker, 96 × 96": lambda: ricker(96),
    "steps, 64 × 64": lambda: torch.ones(64, 64).tril(),
    "condition 1,000, 64 × 128": lambda: ill_conditioned(64, 128, 1000),
}
CODES: dict[str, Prox] = {
    "Gaussian": SoftThreshold(),
    "of one size": SoftThreshold(),
    "non-negative": NonNegative(),
    "in groups": GroupSparsity(GROUP),
}
SNRS_DB = (math.inf, 40, 25, 15, 5)
#: Where ranges of width 0.3 start: the non-zeros, over the most that ℓ₁ minimisation recovers.
LOADS = (0.0, 0.3, 0.6, 0.9, 1.2)


def transition(m: int, n: int) -> float:
    """The most non-zeros that ℓ₁ minimisation recovers (Donoho and Tanner), for m up to 0.9·n."""
    share, z = min(m / n, 0.9), torch.linspace(0.01, 5, 500)
    excess = (1 + z**2) * torch.special.ndtr(-z) - z * (-(z**2) / 2).exp() / math.sqrt(2 * math.pi)
    return n * ((share - 2 * excess) / (1 + z**2 - 2 * excess)).max().item()


@dataclass(frozen=True)
class Case:
    """One matrix and a batch of signals, with every load and every noise level in it."""

    A: Tensor
    prox: Prox
    x: Tensor
    y: Tensor
    noise: Tensor
    snr_db: Tensor
    #: The relative error of least squares on the true support.
    oracle: Tensor

    @classmethod
    def draw(cls, matrix: str, code: str, dtype: torch.dtype, copies: int, seed: int) -> "Case":
        torch.manual_seed(seed)
        A = (MATRICES | SIMILAR)[matrix]()
        A = A.to(dtype.to_complex() if A.is_complex() else dtype)
        loads, snr_db = torch.tensor([*product(LOADS, SNRS_DB)] * copies, dtype=dtype).T
        # Similar atoms allow far fewer non-zeros than their shape suggests.
        most = transition(*A.shape) / (3 if matrix in SIMILAR else 1)
        x = _codes(code, (loads + 0.3 * torch.rand(len(loads))) * most, A)
        clean = x.to(A) @ A.T
        noise = clean.abs().square().mean(1).sqrt() * 10 ** (-snr_db / 20)
        y = clean + noise[:, None] * torch.randn_like(clean)
        return cls(A, CODES[code], x, y, noise, snr_db, _error(_oracle(A, x, y), x))

    def is_right(self, found: Tensor) -> Tensor:
        return _error(found, self.x) <= 0.3

    def is_wrong(self, found: Tensor) -> Tensor:
        return ~self.is_right(found) & ~(_error(found, self.x) <= 10 * self.oracle)

    def rivals_the_truth(self, found: Tensor) -> Tensor:
        """Whether a code fits y as well as the true one, with no more atoms."""
        left, true = ((self.y - x.to(self.A) @ self.A.T).norm(dim=1) for x in (found, self.x))
        rounding = 10 * torch.finfo(left.dtype).eps * self.y.norm(dim=1)
        return (left <= true + rounding) & (found.count_nonzero(1) <= self.x.count_nonzero(1))


def _codes(kind: str, counts: Tensor, A: Tensor) -> Tensor:
    size = GROUP if kind == "in groups" else 1
    ranks = torch.rand(len(counts), A.shape[1] // size).argsort()
    support = (ranks < (counts[:, None] / size).round().clamp(min=1)).repeat_interleave(size, 1)
    x = torch.randn(support.shape, dtype=A.dtype)
    if kind == "of one size":
        x = x.sgn() * (1 + torch.rand(x.shape))
    return (x.abs() if kind == "non-negative" else x) * support


def _oracle(A: Tensor, x: Tensor, y: Tensor) -> Tensor:
    if A.is_complex() and not x.is_complex():
        A, y = torch.cat([A.real, A.imag]), torch.cat([y.real, y.imag], 1)
    fits = torch.zeros_like(x)
    for fit, code, signal in zip(fits, x, y, strict=True):
        fit[code != 0] = torch.linalg.lstsq(A[:, code != 0], signal).solution
    return fits


def _error(found: Tensor, x: Tensor) -> Tensor:
    return (found - x).norm(dim=1) / x.norm(dim=1)

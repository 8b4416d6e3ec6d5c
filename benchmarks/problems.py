"""Random problems of other sizes than the benchmark."""

import torch
from torch import Tensor


def paper_problem(count: int) -> tuple[Tensor, Tensor]:
    """The paper's 150 x 200 matrix in float64, and the measurements of `count` signals."""
    torch.manual_seed(0)
    A = torch.randn(150, 200, dtype=torch.float64) / 150**0.5
    values = (1 + torch.rand(count, 10, dtype=A.dtype)) * torch.randn(count, 10).sign()
    x = A.new_zeros(count, 200).scatter(1, torch.rand(count, 200).argsort()[:, :10], values)
    return A, x @ A.T


def gaussian_problem(m: int, n: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """A, y and x at any size, with the benchmark's m/5 non-zero entries."""
    torch.manual_seed(0)
    A = torch.nn.functional.normalize(torch.randn(m, n), dim=0)
    x = torch.randn(count, n) * (torch.rand(count, n) < m / 5 / n)
    return A, x @ A.T, x
